"""`--quick`: the tests that fail, and then a sample of the others until the ranking settles."""

from __future__ import annotations

import math
import re
import statistics
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from hashlib import blake2b
from typing import Protocol

from ..errors import InputError
from ..request import Quick
from ..runs.run import Run, TestResult
from ..runs.wording import listing
from .known import Known, unit_of

MOST_KNOWN = 100
FEWEST_FILES, SHARE_OF_FILES = 8, 1 / 4
SHARE_OF_TESTS, SHARE_IF_CHEAP, FEWEST_IF_CHEAP, CHEAP_SECONDS = 1 / 10, 1 / 3, 20, 0.5
LEAST_PATIENCE, PATIENCE_PER_MEDIAN = 1.0, 5
_FIRST_BATCH_AT_MOST = 100
_AFTER_FIRST_FAILURE, _SECONDS_AFTER_FIRST_FAILURE = 10, 1.0
_MOST_UNTELLING = 10


class Suite(Protocol):
    """What a collector offers. `files` are the test files, if they can be loaded one by one."""

    files: Sequence[str]

    def load(self, files: Collection[str] | None) -> list[str]:
        """Start afresh with these files, or with all, and give the ids of their tests in the suite's order."""

    def run(self, tests: Sequence[str], *, patience: float | None = None, until_failure: bool = False) -> list[str]:
        """Run loaded tests, and give those that were started. One that outlasts `patience` seconds has no result."""

    def confirm(self) -> bool:
        """End what `load` began, and check the failures. False if one turned out to be flaky, or no failure at all."""

    def results(self) -> Mapping[str, TestResult]:
        """The outcome and time of each test so far, and of each file that could not be loaded."""

    def so_far(self) -> Run:
        """All that has been gathered."""

    def left_out(self) -> int:
        """About how many tests the files hold that were not loaded."""

    def texts(self) -> Mapping[str, str]:
        """The text of each test file, or whatever tells most of each test program."""


class Sampler:
    """`run` steers a suite. `near` scores test files or programs, given with their text, by nearness to the changes."""

    def __init__(
        self,
        suite: Suite,
        quick: Quick,
        known: Known,
        near: Callable[[Mapping[str, str]], Counter[str]] = lambda texts: Counter(),
        seed: int = 0,
    ) -> None:
        self.expected: list[str] = []  # the tests that were run first, because they should fail
        self._suite, self._quick, self._known, self._near, self._seed = suite, quick, known, near, seed
        self._loaded: list[str] = []
        self._has_all = False
        self._passed_over = 0
        self._looks: list[Sequence[Hashable]] = []

    def run(self) -> None:
        """Find failing tests, and sample the others. If there are none, that takes the whole suite."""
        found = self._run_expected() or self._search()
        while found:
            self._sample()
            found = not self._suite.confirm() and not self._has_leaders() and self._search()

    @property
    def warnings(self) -> list[str]:
        """What the user should know of the tests that were expected to fail."""
        results = self._suite.results()
        outcomes = {results[test].outcome for test in self.expected if test in results}
        if "passed" in outcomes and "failed" not in outcomes:
            which = f"that match {self._quick.pattern!r}" if self._quick.pattern else "that failed last time"
            return [f"The tests {which} pass now, so --quick went on to the others: {listing(self.expected, 3)}."]
        if self._passed_over:
            return [f"--quick ran {MOST_KNOWN} of the {MOST_KNOWN + self._passed_over:,} tests that failed last time."]
        return []

    def _load(self, files: Iterable[str] | None) -> None:
        """Load these files and a fixed random choice of the others, to sample from."""
        others = self._shuffled(self._suite.files)
        wanted = {*(files or ()), *others[: max(FEWEST_FILES, math.ceil(SHARE_OF_FILES * len(others)))]}
        self._has_all = files is None or wanted.issuperset(others)
        self._loaded = self._suite.load(None if self._has_all else wanted)

    def _shuffled(self, names: Iterable[str]) -> list[str]:
        """In an order that looks random and is the same each time, so that the same failure gets the same answer."""
        return sorted(names, key=lambda name: blake2b(f"{self._seed} {name}".encode(errors="replace")).digest())

    def _run_expected(self) -> bool:
        """Run the tests that failed last time, or that the user named. Returns whether there is something to rank."""
        pattern = self._quick.pattern
        failed = {test for test in self._known.failed if not pattern or matches(test, pattern)}
        if not failed and not pattern:
            return False
        self._load({*map(unit_of, failed)} if failed else self._files_for(pattern or ""))
        self.expected = [test for test in self._loaded if test in failed or unit_of(test) in failed]
        if len(self.expected) > MOST_KNOWN:
            self._passed_over = max(len(failed.intersection(self.expected)) - MOST_KNOWN, 0)
            self.expected = self._in_order(_from_each_file_in_turn(self.expected)[:MOST_KNOWN])
        if pattern and not self.expected:
            self.expected = self._matching(pattern)
        self._suite.run(self.expected)
        return self._has_leaders()

    def _files_for(self, pattern: str) -> set[str]:
        named = {unit_of(test) for test in (*self._known.tests, *self._suite.files) if matches(test, pattern)}
        words = re.findall(r"\w+", pattern.partition("[")[0].rpartition("::")[2])
        return named or {name for name, text in self._suite.texts().items() if all(word in text for word in words)}

    def _matching(self, pattern: str) -> list[str]:
        while not any(matches(test, pattern) for test in (*self._loaded, *self._suite.results())):
            if self._has_all and self._loaded:
                remedy = f"Give part of an id, such as: {listing(self._loaded, 3)}"
                raise InputError(f"No test matches {pattern!r}. {remedy}", "no-match")
            if self._has_all:
                break
            self._load(None)
        return [test for test in self._loaded if matches(test, pattern)]

    def _search(self) -> bool:
        """Run whole files, the nearest to the changes first, until a test fails. Returns whether one did."""
        scores = self._near(self._suite.texts())
        most = max(FEWEST_FILES, math.ceil(SHARE_OF_FILES * len(self._suite.files)))
        nearest = [*dict(scores.most_common(most)), *map(unit_of, self.expected)] if scores else None
        untelling = 0
        for files in (nearest, None):
            self._load(files)
            ended = self._suite.results()
            waiting = sorted((test for test in self._loaded if test not in ended), key=lambda t: -scores[unit_of(t)])
            if self._suite.files:  # a test that passed alone may fail in the state that the others leave
                waiting += [t for t in self._in_order(self.expected) if t in ended and ended[t].outcome == "passed"]
            while not self._has_leaders():
                if not (started := set(self._suite.run(waiting, until_failure=untelling < _MOST_UNTELLING))):
                    break
                waiting, untelling = [test for test in waiting if test not in started], untelling + 1
            else:
                self._run_neighbours(waiting)
                return True
            if self._has_all:
                break
        return False

    def _run_neighbours(self, waiting: list[str]) -> None:
        """The tests that follow a failing one often fail too, and each further failure narrows the search."""
        results = self._suite.results().values()
        failing = {unit_of(test.id) for test in results if test.outcome == "failed"}
        seconds = statistics.fmean([test.seconds for test in results] or [0])
        most = min(_AFTER_FIRST_FAILURE, int(_SECONDS_AFTER_FIRST_FAILURE / max(seconds, 1e-3)))
        self._suite.run([test for test in waiting[:most] if unit_of(test) in failing])

    def _sample(self) -> None:
        """Run other tests in batches that double the sample, until the ranking settles or the sample is large enough.

        That is a tenth of the suite, or more if the tests take next to no time. Looking at the ranking takes time too,
        so it is not done where the rest of the sample would be over as soon.
        """
        size, results = len(self._loaded) + self._suite.left_out(), self._suite.results()
        times = [test.seconds for test in results.values() if test.outcome == "passed"]
        failing = [test.seconds for test in results.values() if test.outcome == "failed"]
        tried, looked = {*results, *self._known.failed}, len(times)
        usual, most = math.ceil(SHARE_OF_TESTS * size), max(FEWEST_IF_CHEAP, math.ceil(SHARE_IF_CHEAP * size))
        first = min(math.ceil(usual / 4), _FIRST_BATCH_AT_MOST)
        while True:
            mean = max(statistics.fmean(times or [CHEAP_SECONDS]), 1e-6)
            missing = max(usual, min(most, int(CHEAP_SECONDS / mean))) - len(times)
            if missing <= 0:
                return
            if len(times) > looked and missing * mean > CHEAP_SECONDS:
                looked = len(times)
                if self._has_leaders() and self._has_settled() and len(times) >= min(usual // 2, 4 * first):
                    return
            others = self._shuffled(test for test in self._loaded if test not in tried)
            if not (batch := others[: min(max(len(times), first), missing)]):
                if self._has_all or len(times) >= usual // 2:
                    return
                self._load(None)
                continue
            patience = max(LEAST_PATIENCE, PATIENCE_PER_MEDIAN * statistics.median(times or failing or [0]))
            self._suite.run(self._in_order(batch), patience=patience)
            results = self._suite.results()
            tried.update(batch)
            times += [results[test].seconds if test in results else patience for test in batch]

    def _in_order(self, tests: Iterable[str]) -> list[str]:
        chosen = set(tests)
        return [test for test in self._loaded if test in chosen]

    def _has_leaders(self) -> bool:
        """Look at the ranking. It is empty while no test has failed for a reason that lies in the code."""
        if not any(test.outcome == "failed" for test in self._suite.results().values()):
            return False
        self._looks.append(self._quick.leaders(self._suite.so_far()))
        return bool(self._looks[-1])

    def _has_settled(self) -> bool:
        """Whether the last three rankings had the same leading statements, and the same one first."""
        last = self._looks[-3:]
        return len(last) == 3 and all(last) and len({(look[0], frozenset(look)) for look in last}) == 1


def matches(test: str, pattern: str) -> bool:
    """Whether a test's id holds the pattern, or matches it as a glob."""
    return pattern in test or fnmatchcase(test, f"*{pattern}*")


def _from_each_file_in_turn(tests: Sequence[str]) -> list[str]:
    seen: Counter[str] = Counter()
    turns = {}
    for test in tests:
        turns[test] = seen[unit_of(test)]
        seen[unit_of(test)] += 1
    return sorted(tests, key=turns.__getitem__)
