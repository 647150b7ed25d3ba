"""Which base each failing test passed at, and what the search from there found."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile

from ...errors import FaultlocError
from ...project.base import Bases
from ...project.changes import is_prose
from ...project.layout import is_test_path
from ...request import Request
from ...runs.run import Base, Run
from ...runs.wording import listing
from ...trees.tree import grammar_for
from .cures import Cures
from .edits import other_edits, proven_edits, texts_of
from .experiments import Experiments
from .order import Order
from .verdicts import Verdicts

_FEW_HUNKS = 8  # searched at once, without first asking which commit brought the failure


class Investigation:
    """`_base` is the one to report. Two tests may have broken at different times, so each has its own in `_passed`."""

    def __init__(self, request: Request, run: Run, experiments: Experiments, tests: list[str]) -> None:
        self._request, self._run, self._experiments, self._tests = request, run, experiments, tests
        self._verdicts = Verdicts(request, run, experiments, tests)
        self._changes = self._verdicts.changes
        self._passed: dict[Base, list[str]] = {}
        self._searches: dict[Base, Cures] = {}
        self._explained: set[Base] = set()
        self._base: Base | None = None
        self.notes: list[str] = []

    def carry_out(self, bases: Bases, since: Base | None) -> None:
        dirty = bool(self._changes(bases.head.commit).files)
        ladder = [since] if since else [bases.head] * dirty + list(bases.forks)
        pending = list(self._tests)
        self._base = next(filter(self._is_promising, ladder[:-1]), ladder[-1]) if ladder else None
        for base in ladder:
            pending = self._settle(base, pending)
        if ladder and not self._passed:
            self._base = next(filter(self._is_promising, ladder[:-1]), ladder[-1])
        self._explain(bases)
        at_head = self._verdicts.known(bases.head)
        pending = [test for test in pending if at_head.get(test) != "new" and not self._is_cured(test)]
        if not since and pending:
            # What failed before a branch began is someone else's, unless there is nothing else to look into.
            earlier = self._verdicts.known(ladder[-1]) if bases.forks else {}
            others = self._passed or set(earlier.values()) - {"failed"}
            self._look_back(bases, [test for test in pending if not others or earlier.get(test) != "failed"])
            self._explain(bases)
        if bases.missing and not since and not self._passed and self._request.isolate:
            self.notes.append(bases.missing)
        if self._base and not self._passed and self._request.isolate:
            verdicts = self._verdicts.known(self._base)
            if untried := [test for kind in ("new", "unknown") for test in self._tests if verdicts.get(test) == kind]:
                self._search(self._base).guess(untried[0], verdicts[untried[0]] == "new")

    def _explain(self, bases: Bases) -> None:
        for base in [base for base in self._passed if base not in self._explained]:
            self._explained.add(base)
            tests = [test for test in self._passed[base] if not self._is_cured(test)]
            # In C, each further test program would have to be compiled for every commit that is tried.
            probes = tests[:1] if self._run.setup.get("language") == "c" else tests
            if tests and (nearer := self._nearer(bases, base, probes)) and nearer not in self._searches:
                verdicts, search = self._verdicts.known(nearer), self._search(nearer)
                search.explain([test for test in tests if verdicts.get(test) == "passed"])
                if any(not is_test_path(hunk.file.path) for cure in search.found for hunk in cure.lines):
                    tests = [test for test in tests if verdicts.get(test) != "passed"]
                else:  # a later edit to a test may only have shown the slip of an earlier commit
                    search.found.clear()
            self._search(base).explain([test for test in tests if not self._is_cured(test)])

    def _nearer(self, bases: Bases, base: Base, tests: list[str]) -> Base | None:
        """A later commit at which some of the tests still pass. Commits part a large change where hunks cannot."""
        if (size := len(self._changes(base.commit).hunks)) <= _FEW_HUNKS:
            return None
        later = takewhile(lambda step: step.commit != base.commit, (bases.head, *(step for step, _ in bases.recent)))
        steps = [step for step in later if step is not bases.head or self._changes(step.commit).files]
        found = self._newest_passing(steps, tests)
        return steps[found] if found is not None and len(self._changes(steps[found].commit).hunks) < size else None

    def _newest_passing(self, steps: Sequence[Base], tests: list[str], low: int = -1) -> int | None:
        """The first step after `low` at which one of the tests passes, sought in strides that double and then halve."""

        def passes(step: int) -> bool:
            return "passed" in map(self._verdicts.at(steps[step], tests).get, tests)

        for high in dict.fromkeys(min(low + 2**power, len(steps) - 1) for power in range(6) if low + 1 < len(steps)):
            if passes(high):
                while high - low > 1:
                    middle = (low + high) // 2
                    low, high = (low, middle) if passes(middle) else (middle, high)
                return high
            low = high
        return None

    def _is_promising(self, base: Base) -> bool:
        """Whether the changes since a base may have a part in the failures, though no test passed there."""
        order, hunks = Order(self._run, self._tests[0]), self._changes(base.commit).hunks
        used = any(order.likelihood(hunk) > 0.5 and not order.is_test(hunk) for hunk in hunks)
        return used and not self._verdicts.made_no_difference(base)

    def _search(self, base: Base) -> Cures:
        trusted = [test for test in self._tests if test not in self._experiments.doubtful]
        return self._searches.setdefault(
            base, Cures(self._run, self._experiments, self._changes(base.commit).hunks, trusted)
        )

    def _is_cured(self, test: str) -> bool:
        return any(test in cure.tests for search in self._searches.values() for cure in search.found)

    def _settle(self, base: Base, tests: list[str]) -> list[str]:
        """Make this the base of the tests that pass there. Returns the others."""
        verdicts = self._verdicts.at(base, tests)
        if passed := [test for test in tests if verdicts[test] == "passed"]:
            self._passed[base], self._base = passed, base
        return [test for test in tests if test not in passed]

    def _look_back(self, bases: Bases, tests: list[str]) -> None:
        """Search the recent commits for the newest at which each test passed."""
        positions = [n for n, test in enumerate(self._run.tests) if test.id in tests]
        touched = {path for n in positions for path in self._run.by_path(self._run.covered[n])}
        touched |= self._run.by_path(self._run.startup).keys()
        is_c = self._run.setup.get("language") == "c"

        def may_matter(path: str) -> bool:
            unused = not is_c and grammar_for(path) and path not in touched and (self._request.root / path).exists()
            return not unused and (path in touched or not is_prose(path))

        steps = [base for base, paths in bases.recent if any(map(may_matter, paths))]
        if not steps or not tests:
            return
        written = self._verdicts.written_at(steps, tests)
        on_main = not bases.forks and not self._passed and not (self._base and self._is_promising(self._base))
        if on_main and not all(written) and "new" not in self._verdicts.known(bases.head).values():
            # The change is all that came since the test was added.
            first = steps[[bool(present) for present in written].index(False)]
            self._base = replace(first, chosen_by=f"{first.chosen_by}, from before the test was written")
            self._verdicts.at(first, tests)
        steps = steps[: next((n for n, present in enumerate(written) if not present), len(steps))]
        low = -1  # the tests fail at this step, and at the newer ones
        while tests and low + 1 < len(steps) and self._request.isolate:
            if (high := self._newest_passing(steps, tests, low)) is None:
                oldest = replace(steps[-1], chosen_by=f"{steps[-1].chosen_by}, the oldest commit tried")
                self._base = self._base or oldest
                return
            found = replace(steps[high], chosen_by=f"{steps[high].chosen_by}, the newest commit where it passes")
            tests, low = self._settle(found, tests), high

    def made_no_difference(self) -> bool:
        """Whether the tests fail just as they did at the base. The change may still be a failed try at mending them."""
        return self._base is not None and self._verdicts.made_no_difference(self._base)

    def result(self) -> Run:
        """The run with whatever has been found by now."""
        run, base = self._run, self._base
        flaky = [test for search in self._searches.values() for test in search.flaky]
        cures = [cure for search in self._searches.values() for cure in search.found]
        notes = list(self.notes)
        if not cures:  # what went wrong on the way to an answer no longer matters
            notes += self._verdicts.notes
            if doubtful := self._experiments.doubtful:
                notes.append(f"{listing(doubtful, 2)} did not fail in the same way when run alone in a copy")
        lead = "The search for the edit that broke the tests " + ("is incomplete" if cures else "found none")
        warnings = [f"{lead}: {notes[0]}."] if notes else []
        if flaky:
            warnings.append(f"Flaky (passed and failed on the same code): {listing(flaky)}.")
        run = replace(run, warnings=(*run.warnings, *warnings))
        if base is None:
            return run
        verdicts = dict(self._verdicts.known(base))
        verdicts |= {test: "passed" for tests in self._passed.values() for test in tests}
        tests = tuple(
            replace(test, at_base=verdicts[test.id], flaky=test.id in flaky) if test.id in verdicts else test
            for test in run.tests
        )
        setup = {**run.setup, "experiments": str(self._experiments.count)}
        run = replace(run, tests=tests, base=base, setup=setup)
        try:
            hunks = self._changes(base.commit).hunks
        except FaultlocError:
            return replace(run, base=None)
        root = self._request.root
        edits = [edit for own, search in self._searches.items() for edit in proven_edits(root, own, search.found)]
        edits += other_edits(run, hunks, cures, [cure.tests[0] for cure in cures] or self._tests[:1])
        every = [*hunks, *(hunk for cure in cures for hunk in cure.lines)]
        return replace(run, edits=tuple(edits), edited_texts=texts_of(run, every, edits))
