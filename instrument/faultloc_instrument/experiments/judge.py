"""Measuring what one change does to the tests, against what the same tests do without it."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..runs.run import Run, TestResult, Trial
from .bench import Bench, Change

FIRST_FAILING, MOST_FAILING = 3, 20
"""Every change meets the first few failing tests; one that fixes any of them meets more."""
MOST_PASSING, MOST_BROKEN = 20, 3
SAMPLE_SECONDS = 0.5
"""Beyond its first test, a sample holds no more than took this long in the run."""

_LEAST_LIMIT, _SLOWDOWN, _FIXTURE_SECONDS = 0.2, 4, 0.5
_INCIDENTAL = re.compile(r"0x[0-9a-fA-F]{6,}|\.\.\.[0-9a-fx]+>|(?<=faultloc-)[^\s'\"]+")


@dataclass(frozen=True)
class Suspect:
    """A statement's tests, as positions in the run. Any test may depend on a statement that imports ran."""

    failing: list[int]
    passing: list[int]
    indirect: list[int]


class Judge:
    """Runs changes on a bench. A test counts only if it behaves there, unchanged, as it did in the run."""

    def __init__(self, bench: Bench, run: Run, deadline: float) -> None:
        self._bench, self._run, self._deadline = bench, run, deadline
        self._baseline: dict[str, tuple[TestResult, TestResult]] = {}
        self._seconds: dict[str, float] = {}
        self._sound: dict[str, bool] = {}
        self._controls: dict[tuple[object, ...], set[str]] = {}
        usual = np.quantile([run.tests[test].seconds for test in run.having("passed")] or [0], 0.9)
        # A failing test stops early, and may take longer once it passes.
        self._least_limit = max(_LEAST_LIMIT, _SLOWDOWN * float(usual))

    def first_failing(self, suspect: Suspect) -> list[int]:
        """The failing tests that every change to a statement meets, after their baseline has been taken."""
        candidates = suspect.failing[:MOST_FAILING]
        while True:
            chosen = self._sample(test for test in candidates if self._sound.get(self._id(test), True))[:FIRST_FAILING]
            if not (unknown := [test for test in chosen if self._id(test) not in self._sound]):
                return chosen
            self._take_baseline(unknown)

    def _take_baseline(self, tests: list[int]) -> None:
        """Run them twice: what differs between the two, such as a time in the message, shows no change's effect."""
        passes: list[dict[str, TestResult]] = [{}, {}]
        for results in passes:
            left = tests
            while left and (answer := self._try(None, left, len(left))):  # a hang hides the rest
                results.update(answer)
                left = [test for test in left if self._id(test) not in results]
        # Whichever test comes first pays for the shared fixtures.
        slowest = max((result.seconds for result in passes[1].values() if result.kind != "timeout"), default=0.0)
        for test in tests:
            name = self._id(test)
            pair = [results[name] for results in passes if name in results and results[name].outcome == "failed"]
            cut_off = self._run.tests[test].kind != "timeout" and any(result.kind == "timeout" for result in pair)
            self._sound[name] = len(pair) == 2 and not cut_off
            if self._sound[name]:
                self._baseline[name] = pair[0], pair[1]
                self._seconds[name] = slowest

    def trial(self, change: Change, suspect: Suspect, *, hasty: bool = False) -> Trial | None:
        """Try a change on failing tests, and on a sample of passing ones if it fixes any. `None` if none ran.

        If `hasty`, a change that does not fix the first test meets no other.
        """
        tests = self.first_failing(suspect)
        results = self._try(change, tests, 1 if hasty else len(tests))
        if any(result.outcome == "passed" for result in results.values()):
            more = self._sample(test for test in suspect.failing if self._sound.get(self._id(test), True))
            if len(more) > len(results):
                tests = more[:MOST_FAILING]
                results = self._try(change, tests, len(tests)) or results
            failing = self._failing_without(change, tests)
            results = {name: result for name, result in results.items() if name in failing}
        if not results:
            return None
        fixed = sum(result.outcome == "passed" for result in results.values())
        altered = sum(self.is_altered(result) for result in results.values())
        trial = Trial(change.path, change.statement.line, change.words, change.code, len(results), fixed, altered)
        if not fixed:
            return trial
        nearest = sorted(suspect.passing or suspect.indirect, key=self._distance.__getitem__)
        passing, broken, _ = self._breakage(change, self._sample(nearest)[:MOST_PASSING], MOST_BROKEN)
        complete = len(results) == len(suspect.failing) and passing == len(suspect.passing) + len(suspect.indirect)
        return replace(trial, passing=passing, broken=broken, complete=complete)

    def confirmed(self, trial: Trial, change: Change, suspect: Suspect) -> Trial:
        """Go on to every test that runs the statement, until one is against the change."""
        if trial.failing < len(suspect.failing):
            results = self._try(change, suspect.failing, 1)
            fixed = sum(result.outcome == "passed" for result in results.values())
            if fixed < len(results):
                fixed = max(fixed, trial.fixed)
                return replace(trial, failing=fixed + 1, fixed=fixed)
            if fixed < len(suspect.failing):
                return trial
            # Those that pass here even without the change are tried, but are not to its credit.
            fixed = len(self._failing_without(change, suspect.failing))
            trial = replace(trial, failing=max(fixed, trial.failing), fixed=max(fixed, trial.fixed))
        passing, broken, is_whole = self._breakage(change, sorted(suspect.passing + suspect.indirect), 1)
        return replace(trial, passing=max(passing, trial.passing + broken), broken=broken, complete=is_whole)

    def _breakage(self, change: Change, tests: list[int], most: int) -> tuple[int, int, bool]:
        """How many passing tests were tried, how many broke, and whether none was missed."""
        tried = broken = 0
        while tests and broken < most and (results := self._try(change, tests, most - broken)):
            failed = [test for test in tests if (result := results.get(self._id(test))) and result.outcome == "failed"]
            anyway = self._failing_without(change, failed, presumed=True) if failed else set()
            tried += len(results) - len(anyway)
            broken += len(failed) - len(anyway)
            tests = [test for test in tests if self._id(test) not in results]
            if any(result.kind == "timeout" and name not in anyway for name, result in results.items()):
                break
        return tried, broken, not tests

    def _failing_without(self, change: Change, tests: list[int], *, presumed: bool = False) -> set[str]:
        """Which tests fail when tried just so, but unchanged. `presumed` is the answer for those that do not run."""
        key = (change.path, change.statement.line, *tests)
        if key not in self._controls:
            failing, left = set(), tests
            while left and (results := self._try(change.control(), left, len(left))):
                failing |= {name for name, result in results.items() if result.outcome == "failed"}
                left = [test for test in left if self._id(test) not in results]
            self._controls[key] = failing | {self._id(test) for test in left if presumed}
        return self._controls[key]

    def _try(self, change: Change | None, tests: Sequence[int], stop_after: int) -> dict[str, TestResult]:
        limits: dict[str, float] = {}
        for test in (self._run.tests[position] for position in tests):
            if test.kind == "timeout":
                seconds = 0.0
            elif test.id in self._baseline:
                seconds = max(self._seconds[test.id], test.seconds)  # the run's includes waiting
            else:  # the run's time may lack that of shared fixtures, which an experiment's first test sets up anew
                seconds = test.seconds + _FIXTURE_SECONDS / (_SLOWDOWN if limits else 1)
            limits[test.id] = self._least_limit + _SLOWDOWN * seconds
        results = self._bench.run(change, limits, stop_after, self._deadline) if limits else None
        return {result.id: result for result in results or () if result.id in limits}

    def seconds(self, test: str) -> float:
        """How long a test took in its baseline."""
        return self._seconds[test]

    def is_altered(self, result: TestResult) -> bool:
        """Whether a test that does not pass ends otherwise than in its baseline."""
        if result.outcome != "failed" or result.id not in self._baseline:
            return result.outcome == "skipped"
        first, second = map(_symptoms, self._baseline[result.id])
        return any(a == b != now for a, b, now in zip(first, second, _symptoms(result), strict=True))

    def _sample(self, tests: Iterable[int]) -> list[int]:
        chosen: list[int] = []
        total = 0.0
        for test in tests:
            if not chosen or total + self._run.tests[test].seconds <= SAMPLE_SECONDS:
                chosen.append(test)
                total += self._run.tests[test].seconds
        return chosen

    def _id(self, test: int) -> str:
        return self._run.tests[test].id

    @cached_property
    def _distance(self) -> list[float]:
        """The Jaccard distance of each test's lines from those of the failing tests."""
        suspicious = np.zeros(self._run.offsets[-1], bool)
        for test in self._run.having("failed"):
            suspicious[self._run.covered[test]] = True
        size = int(suspicious.sum())
        shared = (int(np.count_nonzero(suspicious[ids])) for ids in self._run.covered)
        return [1 - both / max(size + len(ids) - both, 1) for both, ids in zip(shared, self._run.covered, strict=True)]


def _symptoms(result: TestResult) -> tuple[object, ...]:
    """How a test failed: the kind, the exception's type, its message, and where it was raised."""
    inside = [(frame.path, frame.line) for frame in result.frames if not frame.path.startswith(("/", "<"))]
    message = _INCIDENTAL.sub("", result.message)
    return result.kind, message.partition(":")[0], message, inside[:1], inside[-1:]
