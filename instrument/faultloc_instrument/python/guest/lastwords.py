"""Has a runner leave its stack beside its journal when it crashes, exits abruptly, or is told that time is up."""

from __future__ import annotations

import faulthandler
import os
import signal
import sys
from contextlib import suppress
from typing import TYPE_CHECKING, NoReturn

from .failures import Timeout
from .journal import real

if TYPE_CHECKING:
    from .witness import Witness

TIME_IS_UP = signal.SIGXCPU  # not SIGALRM, which tests and pytest-timeout use
_NO_C_STACK = {"c_stack": False} if sys.version_info >= (3, 14) else {}  # walking it can hang or crash again


class LastWords:
    """`arm` may be called again after something else has taken over faulthandler."""

    def __init__(self, witness: Witness) -> None:
        self._witness = witness
        self._pid = real.getpid()
        self._stack = os.open(f"{witness.recorder.journal.stem}.stack", os.O_WRONLY | os.O_CREAT, 0o600)
        os.register_at_fork(after_in_child=self._disarm)
        leave = os._exit

        def _exit(status: int) -> NoReturn:
            if real.getpid() == self._pid:
                with suppress(OSError):
                    real.write(self._stack, b"Fatal Python error: os._exit\n")
                    faulthandler.dump_traceback(self._stack, all_threads=False)
            leave(status)

        _exit.__module__, _exit.__qualname__ = "os", "_exit"  # so that it can still be pickled
        os._exit = _exit
        self.arm()

    def arm(self) -> None:
        """Point faulthandler at the stack file, and let the host's signal interrupt a test."""
        faulthandler.enable(self._stack, all_threads=False, **_NO_C_STACK)
        faulthandler.unregister(TIME_IS_UP)
        with suppress(ValueError):  # old versions of xdist may run tests outside the main thread
            signal.signal(TIME_IS_UP, self._time_out)
        faulthandler.register(TIME_IS_UP, self._stack, all_threads=False, chain=True)

    def _disarm(self) -> None:
        faulthandler.disable()
        faulthandler.unregister(TIME_IS_UP)
        if signal.getsignal(TIME_IS_UP) == self._time_out:
            signal.signal(TIME_IS_UP, signal.SIG_DFL)

    def _time_out(self, number: int, frame: object) -> None:
        if self._witness.running:
            raise Timeout("still running when its time was up")
