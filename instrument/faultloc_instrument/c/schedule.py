"""Running a suite in parallel, in the order and with the exclusions that its runner asks for."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from pathlib import Path

from ..runs.run import Outcome
from .launcher import Execution, Launcher
from .output import admitted_failure
from .programs import Spot
from .suite import TestCommand

DEFAULT_TIMEOUT = 60.0


@dataclass
class Attempt:
    """A test that was run and judged. `cases` stand for it if it could be split; `coarse` says why it could not.

    It is `single` if it is known to hold one case, and `cut_short` if it ended in the middle of one. `home` is where
    a case is written, and `stop` the line of it that failed. `admitted` is the line of output for which a test counts
    as failed although it exited with 0, and `doubt` the chance that the outcome is wrong.
    """

    test: TestCommand
    execution: Execution
    outcome: Outcome
    reason: str
    cases: list[Attempt] = field(default_factory=list)
    coarse: str = ""
    flaky: bool = False
    single: bool = False
    cut_short: bool = False
    home: Spot | None = None
    stop: Spot | None = None
    admitted: str = ""
    doubt: float = 0.0


def limit_of(test: TestCommand, timeout: float | None) -> float:
    """The seconds that a test may take. `timeout` overrides the test's own."""
    return timeout or test.timeout or DEFAULT_TIMEOUT


def attempt(test: TestCommand, launcher: Launcher, timeout: float | None, done: Execution | None = None) -> Attempt:
    """Run one command, unless that is `done`, and judge it."""
    if test.verdict:
        return Attempt(test, Execution(), *test.verdict)
    limit = limit_of(test, timeout)
    execution = done or launcher.run(test, limit, patient=not (timeout or test.timeout))
    if execution.timed_out:
        return Attempt(test, execution, "failed", f"The test was stopped after {limit:g} s.")
    outcome, reason = test.rules.judge(execution.status, execution.output)
    if outcome == "passed" and test.rules.go_by_status and (admitted := admitted_failure(execution.output)):
        reason = "The test exited with status 0, but its output reports a failure."
        return Attempt(test, execution, "failed", reason, admitted=admitted[0], doubt=admitted[1])
    return Attempt(test, execution, outcome, reason)


class Pool:
    """Launchers for `jobs` tests at once. Leaving the `with` block ends every process that they started."""

    def __init__(self, env: Mapping[str, str], jobs: int, tree: Path = Path("/")) -> None:
        contents: dict[bytes, bytes] = {}
        self.launchers = [Launcher(env, tree, contents) for _ in range(jobs)]

    def __enter__(self) -> Pool:
        return self

    def __exit__(self, *_: object) -> None:
        for launcher in self.launchers:
            launcher.close()

    def run(
        self,
        tests: Sequence[TestCommand],
        work: Callable[[TestCommand, Launcher], Attempt],
        report: Callable[[int], None] = lambda done: None,
        jobs: int | None = None,
    ) -> list[Attempt]:
        """Do `work` on every test, and give the attempts in the tests' order."""
        queue, launchers = _Queue(tests), self.launchers[:jobs]

        def serve(launcher: Launcher) -> None:
            while test := queue.take():
                broken = [name for name in test.needs if name in queue.done and queue.done[name].outcome == "failed"]
                if broken:
                    queue.finish(Attempt(test, Execution(), "failed", f"Not run, because {broken[0]} failed."))
                else:
                    queue.finish(work(test, launcher))

        with ThreadPoolExecutor(len(launchers)) as threads:
            futures = [threads.submit(serve, launcher) for launcher in launchers]
            try:
                while True:
                    finished, running = wait(futures, 0.1, FIRST_EXCEPTION)
                    for future in finished:
                        future.result()
                    report(len(queue.done))
                    if not running:
                        return [queue.done[test.id] for test in tests]
            except BaseException:
                queue.abandon()
                for launcher in launchers:
                    launcher.cancel()
                raise


class _Queue:
    """Hands out the first waiting test that may start now."""

    def __init__(self, tests: Sequence[TestCommand]) -> None:
        self.done: dict[str, Attempt] = {}
        self._waiting = {test.id: test for test in tests}
        self._running: dict[str, TestCommand] = {}
        self._changed = threading.Condition()

    def take(self) -> TestCommand | None:
        with self._changed:
            while self._waiting:
                test = next(filter(self._may_start, self._waiting.values()), None)
                if test is None and not self._running:  # tests that wait for each other
                    test = next(iter(self._waiting.values()))
                if test:
                    self._running[test.id] = self._waiting.pop(test.id)
                    return test
                self._changed.wait()
            return None

    def _may_start(self, test: TestCommand) -> bool:
        if any(name in self._waiting or name in self._running for name in test.after):
            return False
        return not any(test.serial or other.serial or test.locks & other.locks for other in self._running.values())

    def finish(self, result: Attempt) -> None:
        with self._changed:
            del self._running[result.test.id]
            self.done[result.test.id] = result
            self._changed.notify_all()

    def abandon(self) -> None:
        with self._changed:
            self._waiting.clear()
            self._changed.notify_all()
