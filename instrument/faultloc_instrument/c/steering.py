"""Which of a C project's tests run, and when to stop: all of them, a sample for `--quick`, or until Ctrl-C."""

from __future__ import annotations

import math
import threading
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

from ..project.workspace import files_under, text_of
from ..request import Quick, Request
from ..runs.run import Run, TestResult
from ..sampling.known import c_records, recall
from ..sampling.watch import Watch
from .frameworks import SEPARATOR
from .launcher import Execution, Launcher
from .schedule import Attempt, Pool
from .suite import TestCommand

Work = Callable[[TestCommand, Launcher], Attempt]
_SOURCE_SUFFIXES = (".c", ".cc", ".cpp", ".cxx", ".sh", ".py")


class Steered:
    """Runs tests, and keeps the `attempts` that ended. It is a `Suite` for the sampler."""

    files: Sequence[str] = ()

    def __init__(
        self,
        request: Request,
        tests: Sequence[TestCommand],
        pool: Pool,
        work: Work,
        choose: Callable[[Sequence[str]], list[TestCommand]],
        so_far: Callable[[list[Attempt]], Run],
    ) -> None:
        self._request, self._tests, self._pool, self._work = request, tests, pool, work
        self._choose, self._assemble = choose, so_far
        self._watch = Watch(request)
        self._ended: dict[str, Attempt] = {}  # one with `wanted` cases holds all of its program's that ran so far
        self._cases: dict[str, list[str]] = {}  # the known cases of the programs that are too slow to run whole
        self._first_load = True
        self._unnamed = 0  # the tests that the last run left out, and whose ids it therefore lacks
        self._warnings: list[str] = []

    @property
    def attempts(self) -> list[Attempt]:
        """In the suite's order."""
        return [self._ended[test.id] for test in self._tests if test.id in self._ended]

    @property
    def interrupted(self) -> bool:
        return self._watch.interrupted

    def marked(self, run: Run) -> Run:
        """The run, with how much of the suite it rests on."""
        unrun = len(self._tests) - len(self.attempts)
        if parts := [attempt for attempt in self.attempts if attempt.test.wanted and not self._request.only]:
            unrun += sum(len(self._cases[part.test.id]) - len(part.cases) for part in parts)
            unrun = max(unrun + self._unnamed, 1)
        run = replace(run, warnings=(*run.warnings, *self._warnings))
        return self._watch.marked(run, unrun, sampled=True) if unrun or self.interrupted else run

    def go(self) -> None:
        """Run the tests that the request asks for."""
        with self._watch:
            if self._request.quick and self._request.only is None:
                self._sample(self._request.quick)
            else:
                self._run(self._tests, None, False)

    def _sample(self, quick: Quick) -> None:
        from ..sampling.nearness import nearness
        from ..sampling.sampler import Sampler, matches

        root = self._request.root
        known = recall(c_records(root), quick.last_run)
        selectable, failed = set(known.slow_cases), []
        for name in known.failed:
            programs = [test.id for test in self._tests if name.startswith(test.id + SEPARATOR)]
            if programs and name in selectable:
                self._cases[programs[-1]] = [
                    case for case in known.slow_cases if case.startswith(programs[-1] + SEPARATOR)
                ]
            failed.append(programs[-1] if programs and name not in selectable else name)
        known = replace(known, failed=tuple(name for name in failed if name not in self._cases))
        if self._cases and known.last_run and len(known.tests) == len(known.last_run.tests):
            self._unnamed = known.last_run.unrun
        names = [*(test.id for test in self._tests), *known.failed]
        if quick.pattern and not any(matches(name, quick.pattern) for name in names):
            quick = replace(quick, pattern=None)  # it may name a case, and those are known only once a program has run
        sampler = Sampler(self, quick, known, partial(nearness, root, self._request.since, known.last_run))
        sampler.run()
        self._warnings += sampler.warnings

    def _run(self, tests: Sequence[TestCommand], patience: float | None, until_failure: bool) -> list[str]:
        ended: list[Attempt] = []  # appended to by the pool's threads
        kept: list[Attempt] = []
        halted = threading.Event()
        fixtures = {name for test in tests for name in (*test.needs, *test.cleanups)}

        def work(test: TestCommand, launcher: Launcher) -> Attempt:
            if halted.is_set() and test.id not in fixtures:
                return Attempt(test, Execution(), "skipped", "")
            hurried = patience if test.id not in fixtures and (patience or 0) < (test.timeout or math.inf) else None
            if test.wanted and not self._request.only:
                attempt = self._case_by_case(test, launcher, hurried)
            else:
                attempt = self._work(replace(test, timeout=hurried) if hurried else test, launcher)
                if hurried and any(one.execution.timed_out for one in (attempt, *attempt.cases)):
                    return attempt
            ended.append(attempt)
            if until_failure and attempt.outcome == "failed":
                halted.set()
            return attempt

        def report(done: int) -> None:
            """What ends after this has raised was cut short, and is not kept."""
            for attempt in ended[len(kept) :]:
                self._keep(attempt)
                kept.append(attempt)
            failures = sum(attempt.outcome == "failed" for attempt in self._ended.values())
            self._watch.report(len(self._ended), len(self._tests), failures, self.so_far)

        for attempt in self._pool.run(tests, work, report):
            if attempt.outcome == "failed" and attempt.test.id not in self._ended and not attempt.execution.timed_out:
                self._keep(attempt)  # the pool itself has judged it, as its fixture failed
                kept.append(attempt)
        return [attempt.test.id for attempt in kept]

    def _case_by_case(self, test: TestCommand, launcher: Launcher, patience: float | None) -> Attempt:
        """The program runs whole after all if it cannot select a case, or if a sampled case fails on its own."""
        cases: list[Attempt] = []
        for name in test.wanted:
            one = self._work(replace(test, wanted=(name,), timeout=patience or test.timeout), launcher)
            if patience and any(case.execution.timed_out for case in (one, *one.cases)):
                continue
            if one.execution.seconds or (patience and one.outcome == "failed"):
                return self._work(replace(test, wanted=()), launcher)
            cases += one.cases
        failed = any(case.outcome == "failed" for case in cases)
        return Attempt(test, Execution(), "failed" if failed else "passed", "", cases, single=True)

    def _keep(self, attempt: Attempt) -> None:
        if (earlier := self._ended.get(attempt.test.id)) and attempt.test.wanted and not self._request.only:
            earlier.cases += attempt.cases
        else:
            self._ended[attempt.test.id] = attempt

    def load(self, files: Collection[str] | None) -> list[str]:
        """The first time, slow programs are given as their known cases. A search for new failures runs them whole."""
        cases, self._first_load = self._cases if self._first_load else {}, False
        return [name for test in self._tests for name in cases.get(test.id, [test.id])]

    def run(self, tests: Sequence[str], *, patience: float | None = None, until_failure: bool = False) -> list[str]:
        place, ended = {test: position for position, test in enumerate(tests)}, self.results()
        chosen = self._choose([test for test in tests if test not in ended])
        return self._run(sorted(chosen, key=lambda test: place.get(test.id, -1)), patience, until_failure)

    def results(self) -> Mapping[str, TestResult]:
        found = [one for whole in self._ended.values() for one in ([] if whole.test.wanted else [whole])]
        found += [case for name in self._cases if name in self._ended for case in self._ended[name].cases]
        return {one.test.id: TestResult(one.test.id, one.outcome, seconds=one.execution.seconds) for one in found}

    def confirm(self) -> bool:
        return True

    def so_far(self) -> Run:
        return self._assemble(self.attempts)

    def left_out(self) -> int:
        return self._unnamed

    def texts(self) -> Mapping[str, str]:
        """A test's command, and the sources that are named like the test or a word of the command."""
        sources = defaultdict(list)
        for path in files_under(self._request.root):
            if path.suffix in _SOURCE_SUFFIXES:
                sources[path.stem].append(path)
        read = cache(text_of)
        return {
            test.id: "\n".join((*test.argv, *(read(path) for stem in _stems(test) for path in sources.get(stem, ()))))
            for test in self._tests
        }


def _stems(test: TestCommand) -> set[str]:
    return {Path(word).stem for word in (test.id, *" ".join(test.argv).split())}


def steer(
    request: Request,
    tests: Sequence[TestCommand],
    pool: Pool,
    work: Work,
    choose: Callable[[Sequence[str]], list[TestCommand]],
    so_far: Callable[[list[Attempt]], Run],
) -> Steered:
    """Run the tests. `choose` gives the commands for some ids, and `so_far` makes a run of some attempts."""
    steered = Steered(request, tests, pool, work, choose, so_far)
    steered.go()
    return steered
