"""Which base each failing test passed at, and what the search from there found."""

from __future__ import annotations

import re
import time
from collections.abc import Collection, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cache

from ...errors import FaultlocError
from ...project.base import Bases, find_bases, named_base
from ...project.changes import changes_since, is_prose, read_objects
from ...request import Request
from ...runs.run import AtBase, Base, Run, TestResult
from ...runs.wording import listing
from ...trees.tree import grammar_for
from .cures import Cures
from .edits import other_edits, proven_edits, texts_of
from .experiments import Experiments
from .mixtures import OutOfTime
from .order import Order

LEAST_BUDGET, MOST_BUDGET = 30.0, 120.0
_MOST_TESTS = 500
_TEST_SECONDS = 0.4  # of failing tests in one experiment, or a tenth of what the run took
_COMPILED = (".c", ".h", ".cc", ".cpp", ".hpp", ".pyx", ".pxd", ".rs", ".f90", ".go")


def with_changes(
    request: Request, run: Run, seconds: float, budget: float | None = None, tests: Collection[str] | None = None
) -> Run:
    """The run with its base and the edits since; and, if `request.isolate`, with the edits that break its tests.

    Experiments end after `budget` seconds; by default after the `seconds` that the run took, within limits. What
    cannot be done costs only its own result, and a warning says why. The user's files and repository are only read.
    `tests` limits the work to the failing tests with these ids.
    """
    failing = [test for test in run.tests if test.outcome == "failed" and not test.flaky and not test.obstacle]
    failing = [test for test in failing if tests is None or test.id in tests]
    if not failing:
        return run
    since = named_base(request.root, request.since) if request.since else None
    if not (bases := find_bases(request.root)):
        return run
    budget = budget or min(max(LEAST_BUDGET, seconds), MOST_BUDGET)
    with ExitStack() as stack:
        experiments = Experiments(request, run, time.monotonic() + budget, stack)
        investigation = _Investigation(
            request, run, experiments, _affordable(failing, max(_TEST_SECONDS, seconds / 10))
        )
        try:
            investigation.carry_out(bases, since)
        except OutOfTime:
            investigation.notes.append(f"its {budget:g} s ran out. Give it more with --budget, or a nearer --since")
        except KeyboardInterrupt:
            investigation.notes.append("it was interrupted")
        except (FaultlocError, OSError) as error:
            investigation.notes.append(" ".join(str(error).split()).rstrip("."))
    return investigation.result()


def _affordable(failing: Sequence[TestResult], seconds: float) -> list[str]:
    """The quickest of the tests, as many as one experiment has time for."""
    chosen: list[str] = []
    total = 0.0
    for test in sorted(failing, key=lambda test: (test.kind == "timeout", round(test.seconds, 1)))[:_MOST_TESTS]:
        total += 1 if test.kind == "timeout" else test.seconds
        if len(chosen) > (test.kind != "timeout") * 2 and total > seconds:
            break
        chosen.append(test.id)
    return chosen


class _Investigation:
    """`_base` is the one to report. Two tests may have broken at different times, so each has its own in `_passed`."""

    def __init__(self, request: Request, run: Run, experiments: Experiments, tests: list[str]) -> None:
        self._request, self._run, self._experiments, self._tests = request, run, experiments, tests
        self._by_id = {test.id: test for test in run.tests if test.outcome == "failed"}
        self._changes = cache(lambda commit: changes_since(request.root, commit))
        self._verdicts: dict[str, dict[str, AtBase]] = {}
        self._unchanged: set[tuple[str, str]] = set()  # commits and tests that fail there in the very same words
        self._passed: dict[Base, list[str]] = {}
        self._searches: dict[Base, Cures] = {}
        self._base: Base | None = None
        self.notes: list[str] = []

    def carry_out(self, bases: Bases, since: Base | None) -> None:
        dirty = bool(self._changes(bases.head.commit).files)
        ladder = [since] if since else [bases.head] * dirty + list(bases.forks)
        pending = list(self._tests)
        self._base = self._likeliest(ladder)
        for base in ladder:
            pending = self._settle(base, pending)
        known = any(set(self._verdicts.get(base.commit, {}).values()) - {"failed"} for base in ladder[-1:])
        on_branch = bool(bases.forks) and (self._passed or known)
        if not since and pending:
            # On a branch, what failed before it is someone else's; but a test that the branch added may have passed.
            earlier = self._verdicts.get(ladder[-1].commit, {}) if on_branch else {}
            self._look_back(bases, [test for test in pending if earlier.get(test) != "failed"])
        if bases.missing and not since and not self._passed:
            self.notes.append(bases.missing)
        for base, tests in self._passed.items():
            self._search(base).explain([test for test in tests if not self._is_cured(test)])
        if self._base and not self._passed and self._request.isolate:
            verdicts = self._verdicts.get(self._base.commit, {})
            if new := [test for test in self._tests if verdicts.get(test) == "new"]:
                self._search(self._base).guess(new[0])

    def _likeliest(self, ladder: list[Base]) -> Base | None:
        """The base to report if no test passes at any: the nearest since which something that the test uses changed."""
        if len(ladder) < 2:
            return next(iter(ladder), None)
        order = Order(self._run, self._tests[0])
        for base in ladder[:-1]:
            if any(
                order.likelihood(hunk) > 0.5 and not order.is_test(hunk) for hunk in self._changes(base.commit).hunks
            ):
                return base
        return ladder[-1]

    def _search(self, base: Base) -> Cures:
        trusted = [test for test in self._tests if test not in self._experiments.doubtful]
        return self._searches.setdefault(
            base, Cures(self._run, self._experiments, self._changes(base.commit).hunks, trusted)
        )

    def _is_cured(self, test: str) -> bool:
        return any(test in cure.tests for search in self._searches.values() for cure in search.found)

    def _settle(self, base: Base, tests: list[str]) -> list[str]:
        """Make this the base of the tests that pass there. Returns the others."""
        verdicts = self._verdicts_at(base, tests)
        if passed := [test for test in tests if verdicts[test] == "passed"]:
            self._passed[base], self._base = passed, base
        return [test for test in tests if test not in passed]

    def _verdicts_at(self, base: Base, tests: list[str]) -> dict[str, AtBase]:
        verdicts = self._verdicts.setdefault(base.commit, {})
        asked = [test for test in tests if test not in verdicts]
        written = self._written_at([base], asked)[0]
        verdicts |= {test: "unknown" if test in written else "new" for test in asked}
        if not written or not self._request.isolate:
            return verdicts
        changes = self._changes(base.commit)
        written = self._experiments.trusted(self._tests, changes.hunks)
        written = [test for test in written if test in asked and verdicts[test] == "unknown"]
        results = self._experiments.results(changes.hunks, written) if written else {}
        stale = list(changes.fixed)
        if self._run.setup.get("language") != "c":
            stale += [file.path for file in changes.files if file.path.endswith(_COMPILED)]
        for test in written if self._experiments.built else ():
            result, now = results.get(test), self._by_id[test]
            if result is None or result.outcome != "failed":
                verdicts[test] = "passed" if result and result.outcome == "passed" else "new"
            elif stale:
                self._note(f"the changes to {listing(stale, 3)} cannot be undone in a copy")
            elif result.kind != "import" or now.kind == "import":
                verdicts[test] = "failed"
                if result.message.partition("\n")[0] == now.message.partition("\n")[0]:
                    self._unchanged.add((base.commit, test))
            else:
                self._note(f"the tests cannot be imported at {base.commit}")
        if not self._experiments.built:
            self._note(f"the project does not build at {base.commit}")
        return verdicts

    def _note(self, text: str) -> None:
        if not self.notes:
            self.notes.append(text)

    def _written_at(self, bases: Sequence[Base], tests: Sequence[str]) -> list[list[str]]:
        """For each base, the tests that may exist there. A test does not if its file or its name is missing."""
        paths = {test: path for test in tests if (path := self._by_id[test].path) in self._run.index}
        names = [f"{base.commit}:./{path}" for base in bases for path in dict.fromkeys(paths.values())]
        texts = dict(zip(names, read_objects(self._request.root, names), strict=True))

        def exists(base: Base, test: str) -> bool:
            if test not in paths:
                return True
            if (text := texts[f"{base.commit}:./{paths[test]}"]) is None:  # or else git ignores the file
                return all(file.path != paths[test] for file in self._changes(bases[-1].commit).files)
            name = re.split(r"::|[./]", test.partition("[")[0])[-1]
            written = re.compile(rf"\b{re.escape(name)}\b")
            today = self._run.sources[self._run.index[paths[test]]].text
            return "::" not in test or not written.search(today) or bool(written.search(text.decode("latin-1")))

        return [[test for test in tests if exists(base, test)] for base in bases]

    def _look_back(self, bases: Bases, tests: list[str]) -> None:
        """Search the recent commits for the newest at which each test passed, in steps that double and then halve."""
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
        written = self._written_at(steps, tests)
        if self._base is None and not all(written):  # the change is all since the test was added
            first = steps[[bool(present) for present in written].index(False)]
            self._base = replace(first, chosen_by=f"{first.chosen_by}, from before the test was written")
            self._verdicts_at(first, tests)
        steps = steps[: next((n for n, present in enumerate(written) if not present), len(steps))]
        low = -1  # the tests fail at this step, and at the newer ones
        while tests and low + 1 < len(steps) and self._request.isolate:

            def passes(step: int) -> bool:
                return "passed" in map(self._verdicts_at(steps[step], tests).get, tests)  # noqa: B023

            probes = dict.fromkeys(min(low + 2**power, len(steps) - 1) for power in range(6))
            high = None
            for probe in probes:
                if passes(probe):
                    high = probe
                    break
                low = probe
            if high is None:
                oldest = replace(steps[-1], chosen_by=f"{steps[-1].chosen_by}, the oldest commit tried")
                self._base = self._base or oldest
                return
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (low, middle) if passes(middle) else (middle, high)
            found = replace(steps[high], chosen_by=f"{steps[high].chosen_by}, the newest commit where it passes")
            tests, low = self._settle(found, tests), high

    def result(self) -> Run:
        """The run with whatever has been found by now."""
        run, base = self._run, self._base
        flaky = [test for search in self._searches.values() for test in search.flaky]
        cures = [cure for search in self._searches.values() for cure in search.found]
        notes = self.notes
        if doubtful := self._experiments.doubtful:
            notes.append(f"{listing(doubtful, 2)} did not fail in the same way when run alone in a copy")
        if cures:  # what went wrong on the way to an answer no longer matters
            notes = [note for note in notes if note.startswith(("it ", "its "))]
        lead = "The search for the edit that broke the tests " + ("is incomplete" if cures else "found none")
        warnings = [f"{lead}: {notes[0]}."] if notes else []
        if flaky:
            warnings.append(f"Flaky (passed and failed on the same code): {listing(flaky)}.")
        run = replace(run, warnings=(*run.warnings, *warnings))
        if base is None:
            return run
        verdicts = dict(self._verdicts.get(base.commit, {}))
        verdicts |= {test: "passed" for tests in self._passed.values() for test in tests}
        tests = tuple(
            replace(test, at_base=verdicts[test.id], flaky=test.id in flaky) if test.id in verdicts else test
            for test in run.tests
        )
        setup = {**run.setup, "experiments": str(self._experiments.count)}
        run = replace(run, tests=tests, base=base, setup=setup)
        if all((base.commit, test) in self._unchanged for test in self._tests):
            return run  # the changes had no part in these failures
        try:
            hunks = self._changes(base.commit).hunks
        except FaultlocError:
            return replace(run, base=None)
        root = self._request.root
        edits = [edit for own, search in self._searches.items() for edit in proven_edits(root, own, search.found)]
        edits += other_edits(run, hunks, cures, Order(run, self._tests[0]))
        every = [*hunks, *(hunk for cure in cures for hunk in cure.lines)]
        return replace(run, edits=tuple(edits), edited_texts=texts_of(run, every, edits))
