"""Failures that may come from how the tests were run: without the tests before them, or beside other tests."""

from __future__ import annotations

import statistics
from collections import defaultdict
from collections.abc import Collection, Sequence

from ..sampling.known import unit_of
from .journals import Journals, Step

LEAST_SECONDS, SHARE_OF_SUITE = 2.0, 0.1


def failed(step: Step) -> bool:
    """Whether a step has ended in failure."""
    return step.result is not None and step.result["outcome"] == "failed"


class Doubts:
    """Which tests to run `again`, in one process and in the suite's order, to see if the `doubted` ones still fail.

    A test is run after those before it in its file, unless they take too long; then it stays `unchecked`. `trusted`
    tests have failed in an ordinary run. `side_by_side` says that several processes ran tests at once.
    """

    def __init__(self, journals: Journals, trusted: Collection[str], side_by_side: bool) -> None:
        self.doubted: set[str] = set()
        self.again: list[str] = []
        self.unchecked: list[str] = []
        steps = [step for step in journals.steps if step.kind == "test" and step.result]
        self._seconds = {step.id: (step.result or {}).get("seconds", 0.0) for step in steps}
        failures = [step for step in steps if failed(step) and step.id not in trusted and not step.stopped_after]
        clash = side_by_side and _passed_when_rerun(journals, {step.id for step in failures})
        files = defaultdict(list)
        for test in journals.collected:
            files[unit_of(test)].append(test)
        budget = max(LEAST_SECONDS, SHARE_OF_SUITE * sum(self._seconds.values()))
        for step in failures:
            file = files[unit_of(step.id)]
            before = file[: file.index(step.id)] if step.id in file else []
            ran = {other.id for other in steps[: steps.index(step)] if other.process is step.process}
            if ran.issuperset(before) and not clash:
                continue
            more = [test for test in (*before, step.id) if test not in self.again]
            if (cost := self._cost(more, file)) <= budget:
                budget -= cost
            elif clash:
                more = [step.id]
            else:
                self.unchecked.append(step.id)
                continue
            self.doubted.add(step.id)
            self.again += more

    def _cost(self, tests: Sequence[str], file: Sequence[str]) -> float:
        usual = statistics.fmean([self._seconds[test] for test in file if test in self._seconds] or [0])
        return float(sum(self._seconds.get(test, usual) for test in tests))


def _passed_when_rerun(journals: Journals, tests: set[str]) -> bool:
    """Whether any of these tests passed each time that it was run again, with no other test running."""
    reruns = [step for step in journals.steps if step.is_rerun and step.id in tests and step.result]
    return bool({step.id for step in reruns} - {step.id for step in reruns if failed(step)})
