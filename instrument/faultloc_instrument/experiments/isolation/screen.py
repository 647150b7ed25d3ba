"""Sifting many small changes quickly, so that only those that make a test pass get an experiment of their own."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from ...runs.run import TestResult
from ..bench import Change, RepairBench
from ..judge import Judge

Try = tuple[Change, str]
"""A change, and the id of a failing test whose baseline the judge has taken."""
BATCH = 16
_LEAST_LIMIT, _SLOWDOWN = 0.05, 4


class Screen:
    """Where changes share a process, one may spoil it for the next, as by filling a cache.

    So each batch ends with the code unchanged. If the test does not then fail as ever, batches are made smaller.
    """

    def __init__(self, bench: RepairBench, judge: Judge, deadline: float) -> None:
        self._bench, self._judge, self._deadline = bench, judge, deadline
        self._size = BATCH

    def results(self, tries: Sequence[Try]) -> Iterator[TestResult | None]:
        """How the test ends under each change; `None` where only a trial can tell."""
        while batch := tries[: self._size]:
            controls = [(batch[0][0].control(), batch[0][1])] * (len(batch) > 1 and self._bench.shares_process)
            limits = {test: _LEAST_LIMIT + _SLOWDOWN * self._judge.seconds(test) for _, test in batch}
            found = self._bench.screen([*batch, *controls], limits, self._deadline)
            if any(one and (one.outcome == "passed" or self._judge.is_altered(one)) for one in found[len(batch) :]):
                self._size = max(self._size // 4, 1)
                continue
            yield from found[: len(batch)]
            tries = tries[min(len(found), len(batch)) :]
