"""Which of a C project's tests run, and when to stop: all of them, a sample for `--quick`, or until Ctrl-C."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

from ..project.workspace import files_under, text_of
from ..request import Quick, Request
from ..runs.run import Run, TestResult
from ..sampling.known import c_records, recall, unit_of
from ..sampling.watch import Watch
from .launcher import Launcher
from .schedule import Attempt, Pool
from .suite import TestCommand

Work = Callable[[TestCommand, Launcher], Attempt]
_SOURCE_SUFFIXES = (".c", ".cc", ".cpp", ".cxx", ".sh", ".py")


class _FailedError(Exception):
    """Ends a batch at its first failure."""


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
        self._ended: dict[str, Attempt] = {}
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

        root, names = self._request.root, set(self.load(None))
        known = recall(c_records(root), quick.last_run)
        known = replace(known, failed=tuple(test if test in names else unit_of(test) for test in known.failed))
        if quick.pattern and not any(matches(name, quick.pattern) for name in names):
            quick = replace(quick, pattern=None)  # it may name a case, and those are known only once a program has run
        sampler = Sampler(self, quick, known, partial(nearness, root, self._request.since, known.last_run))
        sampler.run()
        self._warnings += sampler.warnings

    def _run(self, tests: Sequence[TestCommand], patience: float | None, until_failure: bool) -> list[str]:
        ended: list[Attempt] = []  # appended to by the pool's threads
        kept: list[str] = []
        fixtures = {name for test in tests for name in (*test.needs, *test.cleanups)}

        def work(test: TestCommand, launcher: Launcher) -> Attempt:
            hurried = patience and test.id not in fixtures and patience < (test.timeout or 1e9)
            attempt = self._work(replace(test, timeout=patience) if hurried else test, launcher)
            if not (hurried and any(one.execution.timed_out for one in (attempt, *attempt.cases))):
                ended.append(attempt)
            return attempt

        def report(done: int) -> None:
            """What ends after this has raised was cut short, and is not kept."""
            for attempt in ended[len(kept) :]:
                self._ended[attempt.test.id] = attempt
                kept.append(attempt.test.id)
            failures = sum(attempt.outcome == "failed" for attempt in self._ended.values())
            self._watch.report(len(self._ended), len(self._tests), failures, self.so_far)
            if until_failure and any(self._ended[test].outcome == "failed" for test in kept):
                raise _FailedError

        try:
            attempts = self._pool.run(tests, work, report)
        except _FailedError:
            return kept
        if not patience:  # the pool itself judges those whose fixture failed
            self._ended.update((attempt.test.id, attempt) for attempt in attempts)
        return [test.id for test in tests]

    def load(self, files: Collection[str] | None) -> list[str]:
        return [test.id for test in self._tests]

    def run(self, tests: Sequence[str], *, patience: float | None = None, until_failure: bool = False) -> list[str]:
        place = {test: position for position, test in enumerate(tests)}
        chosen = sorted(self._choose(tests), key=lambda test: place.get(test.id, -1))
        return self._run(chosen, patience, until_failure) if chosen else []

    def confirm(self) -> bool:
        return True

    def results(self) -> Mapping[str, TestResult]:
        return {
            test: TestResult(test, one.outcome, seconds=sum(part.execution.seconds for part in (one, *one.cases)))
            for test, one in self._ended.items()
        }

    def so_far(self) -> Run:
        return self._assemble(self.attempts)

    def left_out(self) -> int:
        return 0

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
