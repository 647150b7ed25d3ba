"""A Python project's tests, as `--quick` steers them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Protocol

from ..project.workspace import files_under, text_of
from ..runs.run import Run, TestResult
from ..sampling.known import Known, unit_of
from .doubts import failed
from .journals import Journals, Step
from .limits import Limits
from .session import Session

_TEST_FILE = re.compile(r"(test.*|.*_test)\.py")
_TEST = re.compile(r"(?m)^[ \t]*(?:async )?def test")


class Runner(Protocol):
    """What is needed of the `Supervisor`."""

    journals: Journals
    limits: Limits

    def start(self, files: Collection[str] | None, again: Collection[str]) -> Session: ...
    def stop(self) -> bool: ...
    def to_rerun(self) -> Collection[str]: ...
    def check_doubts(self, trusted: Collection[str], some_files: bool) -> list[str]: ...
    def forget(self, unwanted: Callable[[Step], object]) -> None: ...
    def so_far(self) -> Run: ...


class SampledSuite:
    """A `Suite` for the sampler. Its tests are run from `folder`. `unfinished` were asked for, and never started."""

    def __init__(self, runner: Runner, root: Path, folder: Path, known: Known) -> None:
        self.unfinished: list[str] = []
        self._runner, self._root, self._folder = runner, root, folder
        self._counts = Counter(map(unit_of, known.tests))
        found = (path.relative_to(folder).as_posix() for path in files_under(folder) if _TEST_FILE.fullmatch(path.name))
        self.files: Sequence[str] = sorted({*found, *(name for name in self._counts if (folder / name).is_file())})
        self._wanted: Collection[str] | None = None
        self._again = set(known.failed)  # run although they have ended before
        self._expected = set(known.failed)  # known to fail, or named by the user
        self._session: Session | None = None

    def load(self, files: Collection[str] | None) -> list[str]:
        prefix = self._folder.relative_to(self._root)
        self._wanted = None if files is None else {*files, *((prefix / name).as_posix() for name in files)}
        self._runner.stop()
        return self.reload()

    def reload(self) -> list[str]:
        """Start the runner. A file may kill the process that loads it; the next one does without that file."""
        while True:
            self._session = self._runner.start(self._wanted, self._again)
            tests = self._session.loaded()
            if self._session.takes_orders or not self._runner.stop():
                return tests

    def run(self, tests: Sequence[str], *, patience: float | None = None, until_failure: bool = False) -> list[str]:
        self._again.update(() if patience or until_failure else tests)
        if not (patience or until_failure or self._runner.journals.tests_ended):
            self._expected.update(tests)
        started: dict[str, None] = {}
        while self._session and (waiting := [test for test in tests if test not in started]):
            if not self._session.takes_orders:
                self._runner.stop()
                waiting = list(filter(set(self.reload()).__contains__, waiting))
            steps, before = self._runner.journals.steps, len(self._runner.journals.steps)
            self._runner.limits.patience = patience
            self._session.order(waiting, until_failure, last=until_failure)  # a search ends with its session
            self._runner.limits.patience = None
            if not self._session.takes_orders:
                self._runner.stop()
            new = [step for step in steps[before:] if step.kind == "test"]
            started.update(dict.fromkeys(step.id for step in new))
            if patience:  # a shared fixture that was given up raises the same error for the next test
                slow = {step.id for step in new if step.stopped_after or (step.result or {}).get("kind") == "timeout"}
                self._forget(slow)
            if not new:
                self.unfinished += waiting
            if not new or (until_failure and any(map(failed, new))):
                break
        return list(started)

    def confirm(self) -> bool:
        self._runner.stop()
        if self._runner.to_rerun():
            self.reload()
            self._runner.stop()
        cleared, failures = self._runner.check_doubts(self._expected, bool(self.unloaded)), self._failures()
        reruns = (step for step in self._runner.journals.steps if step.is_rerun and step.id in failures)
        return not cleared and all(map(failed, reruns))

    def _failures(self) -> set[str]:
        return {test.id for test in self.results().values() if test.outcome == "failed"}

    def _forget(self, tests: set[str]) -> None:
        self._runner.forget(lambda step: step.id in tests)

    def results(self) -> Mapping[str, TestResult]:
        found: dict[str, TestResult] = {}
        for step in self._runner.journals.steps:
            if step.result and not step.is_rerun and (step.kind == "test" or step.result["outcome"] == "failed"):
                found[step.id] = TestResult(step.id, step.result["outcome"], seconds=step.result.get("seconds", 0.0))
        return found

    def so_far(self) -> Run:
        return self._runner.so_far()

    @property
    def unloaded(self) -> list[str]:
        """The files, from the root, in which the runner would have looked for tests."""
        return self._session.left_out if self._session else []

    def left_out(self) -> int:
        prefix = self._folder.relative_to(self._root).as_posix() + "/"
        names = [path.removeprefix(prefix) for path in self.unloaded]
        return sum(self._counts[name] or len(_TEST.findall(self._texts.get(name, ""))) for name in names)

    def texts(self) -> Mapping[str, str]:
        return self._texts

    @cached_property
    def _texts(self) -> dict[str, str]:
        return {name: text_of(self._folder / name) for name in self.files}
