"""Looking on while tests run: progress, provisional answers, and a Ctrl-C that keeps what has been gathered."""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from types import FrameType, TracebackType
from typing import Self

from ..request import Request
from ..runs.run import Run

_QUICK_DELAY = 2.0  # seconds; a sample that ends sooner needs no provisional answer
_LEAST_PAUSE, _PAUSE_PER_COST = 2.0, 20


class Watch:
    """A collector runs its tests inside the `with` block, and calls `report` several times a second.

    If the request takes provisional answers, Ctrl-C is held back until the next call, where the collector's records
    are in order. That call raises `KeyboardInterrupt`, which ends the block and no more. A second Ctrl-C is not held.

    Even a provisional answer that no one has time to read pays: it parses the sources while the tests still run.
    """

    def __init__(self, request: Request) -> None:
        self._request = request
        self._provisional = request.provisional if request.only is None else None
        self._presses = 0
        self._holds = False
        self._due: float | None = None
        self._shown = 0, 0

    @property
    def interrupted(self) -> bool:
        return self._presses > 0

    def __enter__(self) -> Self:
        in_charge = threading.current_thread() is threading.main_thread()
        if self._provisional and in_charge and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, self._pressed)
            self._holds = True
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> bool:
        if self._holds:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            self._holds = False
        return isinstance(error, KeyboardInterrupt) and self._presses == 1

    def _pressed(self, number: int, frame: FrameType | None) -> None:
        self._presses += 1
        if self._presses > 1:
            raise KeyboardInterrupt

    def report(self, done: int, total: int, failed: int, so_far: Callable[[], Run]) -> None:
        """Say how many tests have ended, of how many (0 while they are collected), and how many of them failed."""
        if self.interrupted:
            raise KeyboardInterrupt
        done = min(done, total)
        if self._request.quick and total:  # no one knows yet how many will run
            self._request.progress("Running a sample of the tests", done, 0)
        else:
            self._request.progress("Running tests" if total else "Collecting tests", done, total)
        now = time.monotonic()
        if not total or not self._provisional:
            return
        if failed and self._due is None:
            self._due = now + _QUICK_DELAY * bool(self._request.quick)
        has_news = failed > self._shown[0] or done >= 2 * self._shown[1] + 10
        if failed and self._due is not None and now >= self._due and has_news and (done < total or not self._shown[0]):
            self._provisional(replace(so_far(), extent="provisional", unrun=total - done))
            self._shown, cost = (failed, done), time.monotonic() - now
            self._due = now + max(_LEAST_PAUSE, _PAUSE_PER_COST * cost)

    def marked(self, run: Run, unrun: int, sampled: bool = False) -> Run:
        """The run, with how much of the suite it rests on. Ctrl-C before the first result stays a Ctrl-C."""
        if self.interrupted and not run.tests:
            raise KeyboardInterrupt
        return replace(
            run, extent="interrupted" if self.interrupted else "sampled" if sampled else "whole", unrun=unrun
        )
