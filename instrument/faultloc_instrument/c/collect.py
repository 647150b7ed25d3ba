"""Collecting a run from a C project."""

from __future__ import annotations

import signal
import sys
from collections.abc import Sequence
from dataclasses import replace

from ..errors import CollectionError
from ..project.copy import open_copy
from ..request import Request
from ..runs.run import Run
from ..runs.wording import listing
from .assemble import assemble
from .build import Build
from .cases import Splitter
from .frameworks import MANY_CASES, SEPARATOR
from .schedule import Attempt, Pool
from .steering import steer
from .suite import TestCommand, with_fixtures

_RECHECKED_SECONDS = 5.0
_RECHECKED = 10


def collect_c(request: Request) -> Run:
    """Build a private copy of the project with coverage, and run each test with counters of its own.

    A test that crashes or hangs has failed, and keeps the lines it reached. One that SIGKILL ends saves nothing, and
    is named in a warning. Raises `CollectionError` if the build fails, has no tests, or gives no coverage.
    """
    if sys.platform != "linux":
        raise CollectionError("Collecting from C needs Linux. Elsewhere, give LCOV files with --from.", "not-linux")
    with open_copy(request.root, request.env) as copy:
        build = Build(request, copy)
        build.update()
        return run_suite(build, request)


def run_suite(build: Build, request: Request) -> Run:
    """Run the tests of a finished build."""
    tests, splitter = select(build.tests, request.only), build.splitter(request.timeout)
    splitter.splits_unasked = request.trace or request.only is None
    needed = {name for test in build.tests for name in test.needs}

    def run_of(wholes: list[Attempt]) -> Run:
        fixtures = {whole.test.id: whole for whole in wholes if whole.test.id in needed}
        run = assemble(build, results_of(wholes, request.only), fixtures, request.trace)
        setup = {"language": "c", "build": build.system.name if build.system else "command"}
        return replace(run, warnings=(*build.warnings, *run.warnings), setup=setup)

    with Pool(build.tools.env, max(1, min(build.jobs, len(tests))), build.copy.tree) as pool:
        steered = steer(request, tests, pool, splitter.run, lambda ids: select(build.tests, ids), run_of)
        wholes = steered.attempts
        warnings = _settle_admissions(wholes) if request.only is None else []
        if request.recheck and not steered.interrupted:
            warnings += _recheck(wholes, build, pool, splitter, request)
    run = run_of(wholes)
    if request.trace and request.only is None:
        _require_coverage(run)
        warnings += _doubts(wholes)
    return steered.marked(replace(run, warnings=(*run.warnings, *warnings)))


def select(tests: Sequence[TestCommand], ids: Sequence[str] | None) -> list[TestCommand]:
    """The tests that have these ids or hold these cases, and their fixtures; all tests for `None`."""
    if ids is None:
        return list(tests)
    known = {test.id for test in tests}
    cases: dict[str, list[str]] = {}
    for name in dict.fromkeys(ids):
        cuts = [at for at in range(len(name)) if name.startswith(SEPARATOR, at) and name[:at] in known]
        if name not in known and cuts:
            cases.setdefault(name[: cuts[-1]], []).append(name[cuts[-1] + len(SEPARATOR) :])
    whole = known.intersection(ids)
    return [
        test if test.id in whole else replace(test, wanted=tuple(cases.get(test.id, ())))
        for test in with_fixtures(tests, [*ids, *cases])
    ]


def results_of(wholes: Sequence[Attempt], ids: Sequence[str] | None) -> list[Attempt]:
    """The cases of these attempts, or themselves where they have none. An id that is asked for comes back as it is."""
    if ids is None:
        return [one for whole in wholes for one in (whole.cases if whole.test.wanted else whole.cases or [whole])]
    asked = set(ids)
    found = {one.test.id: one for whole in wholes for one in (*whole.cases, whole) if one.test.id in asked}
    return list(found.values())


def _settle_admissions(wholes: list[Attempt]) -> list[str]:
    """Warn of tests that print a failure and exit with 0. Beside real failures, only a count of failures fails one."""
    warnings = []
    others = any(whole.outcome == "failed" and not whole.admitted for whole in wholes)
    for whole in (whole for whole in wholes if whole.admitted):
        excused = others and whole.doubt > 0.1
        warnings.append(
            f"{whole.test.id} exits with 0, but prints a failure: {whole.admitted[:100]!r}. "
            f"It counts as {'passed' if excused else 'failed'}; make it exit with another status when it fails."
        )
        for one in (whole, *whole.cases) if excused else ():
            one.outcome = "passed" if one.outcome == "failed" else one.outcome
    return warnings[:3]


def _recheck(wholes: list[Attempt], build: Build, pool: Pool, splitter: Splitter, request: Request) -> list[str]:
    """Run the first failed tests again, one at a time; and the others too, if any of those passes now."""
    parallel = len(pool.launchers) > 1
    failed = [
        position
        for position, whole in enumerate(wholes)
        if whole.outcome == "failed" and not whole.execution.timed_out and not whole.test.verdict
        if parallel or not whole.cases or whole.execution.seconds < _RECHECKED_SECONDS
    ]
    passed: list[str] = []
    for batch in (failed[:_RECHECKED], failed[_RECHECKED:]):
        if not batch:
            break
        request.progress("Running failed tests again", 0, 0)
        positions = {wholes[position].test.id: position for position in batch}
        wanted = {name: wholes[position].test.wanted for name, position in positions.items()}
        tests = [replace(test, wanted=wanted.get(test.id, ())) for test in select(build.tests, list(positions))]
        for again in pool.run(tests, splitter.run, jobs=1):
            if (position := positions.get(again.test.id)) is None:
                continue
            first = wholes[position]
            now = {one.test.id: one for one in again.cases or [again]}
            for one in first.cases or [first]:
                later = now.get(one.test.id, again)
                if one.outcome == "failed" and later.outcome == "passed":
                    passed.append(one.test.id)
                    one.flaky = later.flaky = True
            if parallel and any(one.flaky for one in (again, *again.cases)):
                wholes[position] = again
        if not passed:
            break
    if not passed:
        return []
    if not parallel:
        return [f"Flaky (failed, then passed when run again): {listing(passed)}."]
    return [f"Flaky or unsafe in parallel (failed, then passed alone, and counted as passing): {listing(passed)}."]


def _require_coverage(run: Run) -> None:
    failed = run.having("failed")
    if failed and not any(source.executable and not source.is_test for source in run.sources):
        first = run.tests[failed[0]]
        cause = "only test code" if any(map(len, run.covered)) else "no code that was built with coverage"
        raise CollectionError(
            f"The tests ran {cause}, so there is nothing to rank. {first.id} failed: {first.message[:500]}\n"
            "The build must compile the project with gcc or clang, and the tests must run the programs that it makes, "
            "not installed ones. Test commands start at the top of a copy of the project.",
            "no-coverage",
        )


def _doubts(wholes: Sequence[Attempt]) -> list[str]:
    failed = [one for one in wholes if one.outcome == "failed"]
    warnings = [
        f"{one.test.id} counts as one test, so the ranking is coarser: {one.coarse}." for one in failed if one.coarse
    ]
    unsplit = [
        one.test.id
        for one in failed
        if not (one.coarse or one.cases or one.single)
        and (len(wholes) == 1 or MANY_CASES.search(one.execution.output[-4000:]))
    ]
    if unsplit:
        warnings.append(
            f"No cases could be told apart within {listing(unsplit)}, so each program counts as one test and the "
            "ranking is coarser. If it can run one case, list a command for each with --test-list."
        )
    lost = [one for one in failed if one.execution.status == -signal.SIGKILL or one.execution.growth is None]
    if silent := [one.test.id for one in lost if not one.execution.counters and one.execution.seconds]:
        warnings.append(
            f"No coverage came from {listing(silent)}: it ran none of the project's code, was ended by SIGKILL, "
            "or cleared its environment."
        )
    return warnings
