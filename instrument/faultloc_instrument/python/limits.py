"""Stopping tests that take too long."""

from __future__ import annotations

import math
import signal
import time
from collections.abc import Sequence

from ..system.processes import is_running, send_signal
from .exchange import DEFAULT_TIMEOUT
from .journals import Journals, Process, Step

LEAST_IMPORT_TIMEOUT = 30.0  # a short limit for tests must not cut off a heavy import
SHORTENED_TIMEOUT = 10.0  # the least that the default limit falls to, once a test has hung
_GRACE = 2.0  # for a test to give way to the timeout signal


class Limits:
    """`timeout` is the user's limit for a test. While `patience` is set, no test gets more seconds than that."""

    def __init__(self, journals: Journals, timeout: float | None) -> None:
        self.timeout = self._for_tests = timeout or DEFAULT_TIMEOUT
        self.patience: float | None = None
        self._journals = journals
        self._adapts = timeout is None

    def enforce(self, processes: Sequence[Process]) -> None:
        """First ask a test to stop, so that its fixtures are torn down and the process can go on; then kill."""
        for process in processes:
            if process.steps and not process.steps[-1].is_rerun and not process.dead:
                self._enforce(process.steps[-1], time.monotonic())

    def _enforce(self, step: Step, now: float) -> None:
        limit = max(self.timeout, LEAST_IMPORT_TIMEOUT)
        if step.kind == "test":
            limit = min(self._for_tests, self.patience or math.inf)
        if now - step.since < (_GRACE if step.stopped_after else limit):
            return
        if not is_running(step.process.pid):  # a worker that crashed long ago
            step.process.dead = True
        elif not step.stopped_after:
            step.stopped_after, step.since = limit, now
            send_signal(step.process.pid, signal.SIGXCPU)
            if self._adapts and not self.patience:  # one endless loop often catches dozens of tests
                ended = (other.result for other in self._journals.steps if other.result and not other.stopped_after)
                slowest = max((result.get("seconds", 0.0) for result in ended), default=0.0)
                self._for_tests = min(self.timeout, max(SHORTENED_TIMEOUT, math.ceil(5 * slowest)))
        else:
            step.process.dead = True
            send_signal(step.process.pid, signal.SIGKILL)
