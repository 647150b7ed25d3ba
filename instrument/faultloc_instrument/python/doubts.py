"""Failures that may come from how the tests were run: without the tests or files before them, or beside other tests."""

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

    If only `some_files` were loaded, a test may miss what another file imports or registers. That is checked, with
    `all_files` loaded, for an error, and for any failure that the ordinary run did not have.
    """

    def __init__(self, journals: Journals, trusted: Collection[str], side_by_side: bool, some_files: bool) -> None:
        self.doubted: set[str] = set()
        self.again: list[str] = []
        self.unchecked: list[str] = []
        steps = [step for step in journals.steps if step.kind == "test" and step.result]
        self._seconds = {step.id: (step.result or {}).get("seconds", 0.0) for step in steps}
        failures = [step for step in steps if failed(step) and step.id not in trusted and not step.stopped_after]
        clash = side_by_side and _passed_when_rerun(journals, {step.id for step in failures})
        as_before = any(failed(step) and step.id in trusted for step in steps)
        errors = any((step.result or {}).get("kind") == "error" for step in failures)
        self.all_files = some_files and bool(failures) and (as_before or errors)
        in_any_case = clash or self.all_files
        files = defaultdict(list)
        for test in journals.collected:
            files[unit_of(test)].append(test)
        budget = max(LEAST_SECONDS, SHARE_OF_SUITE * sum(self._seconds.values()))
        for step in failures:
            file = files[unit_of(step.id)]
            before = file[: file.index(step.id)] if step.id in file else []
            ran = {other.id for other in steps[: steps.index(step)] if other.process is step.process}
            if ran.issuperset(before) and not in_any_case:
                continue
            more = [test for test in (*before, step.id) if test not in self.again]
            if (cost := self._cost(more, file)) <= budget:
                budget -= cost
            elif in_any_case:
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
