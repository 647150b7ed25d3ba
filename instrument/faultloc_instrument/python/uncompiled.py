"""Sees into the functions that Numba compiles, by running their tests once more with the compiler switched off."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from ..errors import InputError
from ..runs.merge import merge_runs
from ..runs.run import Run, TestResult
from .blindspots import NUMBA
from .mentions import Mentions

MOST_TESTS = 200


def with_numba_seen(run: Run, rerun: Callable[[list[str]], Run]) -> Run:
    """Add the lines of compiled functions. `rerun` runs tests as Python, for as long as can be afforded.

    Outcomes stay those of the compiled code. A test that ends otherwise as Python, as one does that overflows an
    integer, or that is too slow, lends no lines. The blind spot remains for those.
    """
    spot = next((spot for spot in run.blind_spots if spot.kind == "numba"), None)
    if spot is None:
        return run
    passing = Mentions(run).follow(NUMBA).users(run.having("passed"))
    quickest = sorted((run.tests[test] for test in passing), key=lambda test: test.seconds)
    second = rerun([*spot.tests, *(test.id for test in quickest)][:MOST_TESTS])
    first = {test.id: test for test in run.tests}
    alike = {n: test for n, test in enumerate(second.tests) if test.id in first and _is_alike(first[test.id], test)}
    try:
        both = merge_runs([("compiled", run), ("interpreted", second.keeping(list(alike)))])
    except InputError:  # a file was saved meanwhile
        return run
    seen = {test.id: test for test in alike.values()}
    tests = tuple(replace(test, frames=seen[test.id].frames) if test.id in seen else test for test in run.tests)
    spots = [other for other in run.blind_spots if other is not spot]
    if unseen := tuple(test for test in spot.tests if test not in seen):
        if any(test.id in unseen and test.outcome == "passed" for test in second.tests):
            remedy = "It fails only when compiled, and passes with NUMBA_DISABLE_JIT=1: check types and overflow."
            spot = replace(spot, remedy=remedy, in_traceback=True)
        spots.append(replace(spot, tests=unseen))
    lines = {"sources": both.sources, "covered": both.covered, "startup": both.startup}
    return replace(run, tests=tests, blind_spots=tuple(spots), **lines)  # type: ignore[arg-type]


def _is_alike(one: TestResult, other: TestResult) -> bool:
    return (one.outcome, one.kind, one.message.partition(":")[0]) == (
        other.outcome,
        other.kind,
        other.message.partition(":")[0],
    )
