"""Seeding faults: make a small mistake in code that the tests run, and keep it if a passing test then fails."""

from __future__ import annotations

import hashlib
import time
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import count as counting
from itertools import islice
from random import Random

import numpy as np

from faultloc_instrument.collect import collect, run_tests
from faultloc_instrument.errors import CollectionError, FaultlocError
from faultloc_instrument.experiments.reach import Reach
from faultloc_instrument.request import Request, no_progress
from faultloc_instrument.runs.run import Run, Source, distinct
from faultloc_instrument.runs.splice import carried_over, spliced
from faultloc_instrument.system.git import git
from faultloc_instrument.trees import parse

from .checkout import checkout, head_of
from .corpus import Bug, Corpus, Faults, faults_as_text
from .harvest import Skip, Summary, harvest, project_name
from .labels import blamed_lines
from .mining import is_mended
from .mutations import Mutant, Mutator
from .parallel import Workers

ATTEMPTS_FOR_EACH = 20
_BARREN_PASSES = 5
_SLOWDOWN = 10
_HANGS = 4


@dataclass(frozen=True)
class _Ground:
    """The commit that faults are planted in, the tests that pass there, and how long it took to run them."""

    request: Request
    commit: str
    time: int
    clean: Run
    seconds: float


class _OutOfTime(Exception):
    pass


def seed_faults(
    request: Request,
    corpus: Corpus,
    count: int,
    workers: Workers,
    seed: int = 0,
    commit: str = "",
    places: Collection[str] = (),
) -> Summary:
    """Plant faults in copies of `commit`, or of HEAD, one at a time, until `count` of them make a test fail.

    The same `seed` gives the same faults, so a run that was killed goes on, and a larger `count` adds to a smaller.
    `places` holds the labels that an earlier run kept, such as `shop/cart.py:3`, and spares the attempts elsewhere.
    """
    commit = commit or head_of(request.root)
    if places and corpus.folder.is_dir():
        stored = [bug for bug in corpus.bugs() if bug.origin == "seeded" and bug.commit == commit]
        if sum(faults_as_text(bug.faults) in places for bug in stored) >= count:
            return Summary(count)
    ground = _survey(request, commit)
    mutants: Iterator[Mutant] = islice(_mutants(ground.clean, seed), ATTEMPTS_FOR_EACH * (count + 1))
    if places:
        mutants = (mutant for mutant in mutants if faults_as_text(_faults(ground.clean, mutant)) in places)
    summary = Summary()

    def progress(phase: str, done: int, total: int) -> None:
        request.progress("Seeding faults", summary.kept + sum(map(corpus.has, batch)), count)

    while batch := {_name(ground, mutant): mutant for mutant in islice(mutants, count - summary.kept)}:
        summary.absorb(harvest(corpus, batch, partial(_attempt, ground), workers, progress))
    return summary


def _survey(request: Request, commit: str) -> _Ground:
    with checkout(request, commit) as copy:
        started = time.monotonic()
        run = collect(replace(copy.request, progress=request.progress, recheck=False))
        seconds, committed = time.monotonic() - started, int(git(copy.request.root, "log", "-1", "--format=%ct"))
    if not run.having("passed"):
        failure = next((f" {test.id} failed with {test.message[:300]}" for test in run.tests if test.message), "")
        raise CollectionError(
            f"No test passes in a fresh checkout of {request.root}, so no planted fault could make one fail. "
            f"Commit what the tests need, or choose their environment with --python.{failure}",
            "no-passing-tests",
        )
    clean = run.keeping([position for position, test in enumerate(run.tests) if test.outcome != "failed"])
    return _Ground(replace(request, progress=no_progress), commit, committed, clean, seconds)


def _mutants(run: Run, seed: int) -> Iterator[Mutant]:
    """Distinct faults in random statements; no statement has a second before every one has had its turn."""
    tested = np.zeros(run.offsets[-1], bool)
    for test in run.having("passed"):
        tested[run.covered[test]] = True
    imported = run.by_path(run.startup)
    places = []
    for path, lines in run.by_path(distinct(np.flatnonzero(tested).astype(np.int32))).items():
        if not (source := run.sources[run.index[path]]).is_test:
            tree = parse(source)
            mutator, positions = Mutator(tree), {tree.owner[line] for line in lines}
            constants = {tree.owner[line] for line in imported.get(path, ())}
            positions |= {position for position in constants if tree.statements[position].symbol == "assign"}
            places += [(path, position, mutator) for position in positions if position]
    seen: set[Mutant] = set()
    barren = 0
    for turn in counting():
        before = len(seen)
        # Each statement draws for itself, so that a line which is covered only now and then shifts no other.
        for path, position, mutator in sorted(places, key=lambda place: _digest(seed, turn, *place[:2])):
            if (mutant := mutator.choose(position, Random(_digest(position, path, turn, seed)))) and mutant not in seen:
                seen.add(mutant)
                yield mutant
        barren = 0 if len(seen) > before else barren + 1
        if barren == _BARREN_PASSES:
            return


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _name(ground: _Ground, mutant: Mutant) -> str:
    fault = _digest(mutant.path, mutant.first, mutant.last, mutant.rows)
    return f"{project_name(ground.request.root)}-{ground.commit[:8]}-seeded-{fault[:10]}"


def _attempt(ground: _Ground, mutant: Mutant) -> tuple[Bug, Run] | Skip:
    clean, place = ground.clean, f"{mutant.path}:{mutant.line}"
    original = clean.sources[clean.index[mutant.path]]
    # The clean run's history goes with the lines, so the planted one is as old as the one that it replaces.
    expected = carried_over(clean, {mutant.path: mutant.applied(original.lines)})
    if not (faults := _faults(clean, mutant)):
        return Skip("leaves no statement to blame", place)
    try:
        run = _observe(ground, mutant, expected)
    except _OutOfTime:
        return Skip("makes many tests hang", place)
    except FaultlocError as error:
        lasting = isinstance(error, CollectionError)  # the clean checkout ran, so this is the fault's doing
        return Skip("does not build, or its tests could not be run", f"{place}: {str(error)[:500]}", lasting)
    if not run.having("failed"):
        return Skip("makes no test fail", place)
    name, project = _name(ground, mutant), project_name(ground.request.root)
    return Bug(name, project, faults, "seeded", ground.commit, ground.commit[:12], ground.time, not mutant.rows), run


def _faults(clean: Run, mutant: Mutant) -> Faults:
    """An omission blames its neighbours, just as the fix that puts it back would."""
    if mutant.rows:
        return {mutant.path: (mutant.line,)}
    original = clean.sources[clean.index[mutant.path]]
    faulty = Source(mutant.path, mutant.applied(original.lines).text)
    hunk = mutant.first, 0, mutant.first, mutant.last - mutant.first + 1
    lines = set.union(*blamed_lines(faulty, original, [hunk]))
    return {mutant.path: tuple(sorted(lines))} if lines else {}


def _observe(ground: _Ground, mutant: Mutant, expected: Run) -> Run:
    """Run the tests that reach the fault, and take the others from the clean run."""
    clean = ground.clean
    file = clean.index[mutant.path]
    reach = Reach(int(clean.offsets[file]) + mutant.line - 1, int(clean.offsets[file]) + mutant.end_line)
    passing = clean.having("passed")
    tests = [clean.tests[test] for test in (passing if reach.within(clean.startup) else reach.tests(clean, passing))]
    timeout = min(2 + _SLOWDOWN * max((test.seconds for test in tests), default=0), ground.request.timeout or 3600)
    asked = tuple(test.id for test in tests)
    with checkout(ground.request, ground.commit) as copy:
        deadline = time.monotonic() + 3 * ground.seconds + _HANGS * timeout

        def watch(phase: str, done: int, total: int) -> None:
            if time.monotonic() > deadline:
                raise _OutOfTime

        request = replace(copy.request, timeout=timeout)
        copy.overwrite([expected.sources[file]])
        again = run_tests(replace(request, only=asked, progress=watch))
        # A test may fail for want of those that were left out, and then it does so without the fault too.
        failed = tuple(test.id for test in again.tests if test.outcome == "failed" and not test.flaky)
        copy.overwrite([clean.sources[file]])
        control = run_tests(replace(request, only=failed, trace=False, recheck=False)).tests if failed else ()
    with_fault = {test.id: test for test in again.tests}
    caused = {test.id for test in control if test.id in with_fault and is_mended(with_fault[test.id], test)}
    shown = [position for position, test in enumerate(again.tests) if test.outcome != "failed" or test.id in caused]
    return spliced(expected, again.keeping(shown), set(asked))
