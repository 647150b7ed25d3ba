"""Forks in which tests run again, and the process that is set aside to make clean ones.

It calls `posix` directly, because gevent and eventlet replace the functions of `os` with ones that wait in their loop.
"""

from __future__ import annotations

import _thread
import marshal
import os
import posix
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, Callable

from .journal import real
from .recorder import Recorder

# Exit statuses that a test is unlikely to exit with by itself. STALLED: the fork waited, and nothing woke it.
PASSED, FAILED, UNKNOWN, NEEDLESS, STALLED = range(81, 86)

Order = dict[str, Any]
"""What to run. Read here: `limit` and `patience`, the seconds that it may take and may sleep; and `crash_proof`."""


class Spare:
    """A copy of this process as it is now, which carries out each order in a fork of its own.

    `carry_out` runs in that fork, and gives its exit status. Raises `OSError` if there can be no more processes.
    """

    def __init__(self, recorder: Recorder, carry_out: Callable[[Order], int]) -> None:
        self._recorder, self._carry_out = recorder, carry_out
        self._lost_threads = _has_threads()
        orders, self._orders = posix.pipe()
        self._answers, answering = posix.pipe()
        pid = self._fork()
        if pid == 0:
            with _then_exit():
                posix.close(self._orders)
                posix.close(self._answers)
                if self._fork() == 0:  # a grandchild, so that tests which wait for their children do not find it
                    self._serve(orders, answering)
        with suppress(ChildProcessError):
            posix.waitpid(pid, 0)
        posix.close(orders)
        posix.close(answering)

    def clean(self, order: Order) -> int:
        """Carry out an order in a process that has run no test."""
        try:
            self._send(order)
            answer = posix.read(self._answers, 1)
        except OSError:
            return UNKNOWN
        return answer[0] if answer else UNKNOWN

    def here(self, order: Order) -> int:
        """Carry out an order in a fork of this process, with whatever its tests have left behind."""
        lost_threads = self._lost_threads or _has_threads()
        try:
            pid = self._fork(crash_proof=order.get("crash_proof", False))
            if pid == 0:
                with _then_exit():
                    if "gevent.hub" in sys.modules:
                        sys.modules["gevent.hub"].reinit()
                    posix._exit(self._carry_out(order))
            return _wait(pid, order["limit"], order["patience"] if lost_threads else order["limit"])
        except OSError:
            return UNKNOWN

    def dismiss(self) -> None:
        """End the spare process."""
        with suppress(OSError):
            self._send(None)  # forks that tests left behind may hold the pipe open
            posix.close(self._orders)
            posix.close(self._answers)

    def _send(self, order: Order | None) -> None:
        data = real.dumps(order)
        while data:
            data = data[posix.write(self._orders, data) :]

    def _serve(self, orders: int, answering: int) -> None:
        with open(orders, "rb") as stream:
            while order := marshal.load(stream):
                posix.write(answering, bytes([self.here(order)]))

    def _fork(self, *, crash_proof: bool = False) -> int:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about threads, which `_wait` deals with
            return self._recorder.fork_runner(crash_proof=crash_proof)


def _wait(pid: int, limit: float, patience: float) -> int:
    """A fork has only one of its parent's threads. If it sleeps for `patience`, it is waiting for one of the others."""
    started = active = looked = real.clock()
    used = None
    while (now := real.clock()) < started + limit and now < active + patience:
        ended, status = posix.waitpid(pid, posix.WNOHANG)
        if ended:
            code = posix.waitstatus_to_exitcode(status)
            return code if PASSED <= code <= STALLED else FAILED
        if now > looked + 0.05:
            looked, before = now, used
            is_runnable, used = _activity(pid)
            active = now if is_runnable or used != before else active
        real.sleep(0.001)
    posix.kill(pid, signal.SIGKILL)
    posix.waitpid(pid, 0)
    return STALLED


def _activity(pid: int) -> tuple[bool, int]:
    """Whether a process wants a processor, and the clock ticks that it has used. Only Linux tells."""
    try:
        with open(f"/proc/{pid}/stat", "rb") as stream:
            fields = stream.read().rpartition(b")")[2].split()
        return fields[0] != b"S", sum(map(int, fields[11:15]))
    except (OSError, IndexError, ValueError):
        return False, 0


def _has_threads() -> bool:
    try:
        return len(os.listdir("/proc/self/task")) > 1  # this counts those of extension modules too
    except OSError:
        return _thread._count() > 0


@contextmanager
def _then_exit() -> Iterator[None]:
    """A fork must never return into the test runner, nor run the exit handlers of its parent."""
    try:
        yield
    finally:
        posix._exit(UNKNOWN)
