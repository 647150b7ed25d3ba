"""Collecting a run from a C project."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from ..errors import CollectionError
from ..project.copy import open_copy
from ..request import Request
from ..runs.run import Run
from ..runs.wording import listing
from .assemble import assemble
from .build import Build
from .frameworks import MANY_CASES, SEPARATOR, case_of
from .launcher import Launcher
from .schedule import Attempt, Pool, attempt, attempt_by_cases
from .suite import TestCommand, with_fixtures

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
    tests = select(build.tests, request.only)

    def work(test: TestCommand, launcher: Launcher) -> Attempt:
        named = request.only is not None  # an id that is asked for comes back as it is
        return (attempt if named else attempt_by_cases)(test, launcher, request.timeout)

    with Pool(build.tools.env, max(1, min(build.jobs, len(tests))), build.copy.tree) as pool:
        wholes = pool.run(tests, work, lambda done: request.progress("Running tests", done, len(tests)))
        attempts = [one for whole in wholes for one in whole.cases or [whole]]
        warnings = _recheck(attempts, build, pool, request) if request.recheck else []
    needed = {name for test in tests for name in test.needs}
    fixtures = {whole.test.id: whole for whole in wholes if whole.test.id in needed}
    if request.only is not None:
        asked = set(request.only)
        attempts = [one for one in attempts if one.test.id in asked and not one.found_no_case]
    run = assemble(build, attempts, fixtures, request.trace)
    if request.trace and request.only is None:
        _require_coverage(run)
        warnings += _doubts(attempts)
    setup = {"language": "c", "build": build.system.name if build.system else "command"}
    return replace(run, warnings=(*build.warnings, *run.warnings, *warnings), setup=setup)


def select(tests: Sequence[TestCommand], ids: Sequence[str] | None) -> list[TestCommand]:
    """The tests and cases with these ids, and their fixtures; all tests for `None`."""
    if ids is None:
        return list(tests)
    known = {test.id for test in tests}
    cases: dict[str, list[str]] = {}
    for name in dict.fromkeys(ids):
        whole, _, case = name.rpartition(SEPARATOR)
        if name not in known and whole in known:
            cases.setdefault(whole, []).append(case)
    asked, chosen = set(ids), []
    for test in with_fixtures(tests, [*ids, *cases]):
        # The cases of one program may share files, so they take turns.
        chosen += [replace(case_of(test, case), locks=test.locks | {test.id}) for case in cases.get(test.id, ())]
        if test.id in asked or test.id not in cases:
            chosen.append(test)
    parts = {whole: tuple(f"{whole}{SEPARATOR}{case}" for case in names) for whole, names in cases.items()}
    return [
        replace(test, after=test.after + tuple(part for name in test.after for part in parts.get(name, ())))
        for test in chosen
    ]


def _recheck(attempts: list[Attempt], build: Build, pool: Pool, request: Request) -> list[str]:
    """Run the first failed tests again, one at a time; and the others too, if any of those passes now."""
    positions = {
        one.test.id: position
        for position, one in enumerate(attempts)
        if one.outcome == "failed" and not one.execution.timed_out and not one.test.verdict
    }
    failed, passed = list(positions), []
    for batch in (failed[:_RECHECKED], failed[_RECHECKED:]):
        if not batch:
            break
        request.progress("Running failed tests again", 0, 0)
        for again in pool.run(select(build.tests, batch), partial(attempt, timeout=request.timeout), jobs=1):
            if again.test.id in batch and again.outcome == "passed":
                passed.append(again.test.id)
                position = positions[again.test.id]
                attempts[position] = replace(again if len(pool.launchers) > 1 else attempts[position], flaky=True)
        if not passed:
            break
    if not passed:
        return []
    if len(pool.launchers) == 1:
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


def _doubts(attempts: Sequence[Attempt]) -> list[str]:
    failed = [one for one in attempts if one.outcome == "failed"]
    warnings = [
        f"{one.test.id} counts as one test, so the ranking is coarser: {one.coarse}." for one in failed if one.coarse
    ]
    whole = [
        one.test.id
        for one in failed
        if not one.coarse
        and "FAULTLOC_CASE" not in one.test.env
        and (len(attempts) == 1 or MANY_CASES.search(one.execution.output[-4000:]))
    ]
    if whole:
        warnings.append(
            f"The cases within {listing(whole)} cannot be listed and selected, so each program counts as one test and "
            "the ranking is coarser. If it can run one case, list a command for each with --test-list."
        )
    if silent := [one.test.id for one in failed if not one.execution.counters and one.execution.seconds]:
        warnings.append(
            f"No coverage came from {listing(silent)}: it ran none of the project's code, was ended by SIGKILL, "
            "or cleared its environment."
        )
    return warnings
