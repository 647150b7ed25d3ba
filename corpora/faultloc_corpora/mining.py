"""Mining a git history: run each fix's tests on the code before it, and keep those that the fix makes pass."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from faultloc_instrument.collect import collect, run_tests
from faultloc_instrument.errors import FaultlocError
from faultloc_instrument.project.history import parse_patches
from faultloc_instrument.project.layout import is_test_path
from faultloc_instrument.request import Request, no_progress
from faultloc_instrument.runs.run import Run, Source, TestResult
from faultloc_instrument.system.files import decode
from faultloc_instrument.system.git import PATCH_FLAGS

from .checkout import Checkout, checkout, head_of
from .corpus import Bug, Corpus, Faults
from .fixes import Fix, find_fixes
from .harvest import Skip, Summary, harvest, project_name
from .labels import blamed_lines
from .parallel import Workers

MAX_FAULTS = 10


def mine(request: Request, corpus: Corpus, limit: int, workers: Workers) -> Summary:
    """Try the newest `limit` fixes (0: all) of the project at `request.root`."""
    head_of(request.root)
    request.progress("Reading the history", 0, 0)
    fixes, passed_over = find_fixes(request.root, limit)
    jobs = {_name(request, fix): fix for fix in fixes}
    attempt = partial(_attempt, replace(request, progress=no_progress))
    summary = harvest(corpus, jobs, attempt, workers, request.progress)
    summary.skipped.update(passed_over)
    return summary


def _name(request: Request, fix: Fix) -> str:
    return f"{project_name(request.root)}-{fix.commit[:12]}"


def _attempt(request: Request, fix: Fix) -> tuple[Bug, Run] | Skip:
    try:
        with checkout(request, fix.parent) as copy:
            faults, omission = _label(copy, fix)
            if not faults:
                return Skip("changes no existing statement")
            if sum(map(len, faults.values())) > MAX_FAULTS:
                return Skip(f"changes over {MAX_FAULTS} statements")
            run = _reproduce(copy, fix)
    except FaultlocError as error:
        return Skip("its tests could not be run", str(error)[:500], lasting=False)
    if isinstance(run, Skip):
        return run
    name, project = _name(request, fix), project_name(request.root)
    return Bug(name, project, faults, "mined", fix.commit, fix.commit[:12], fix.time, omission), run


def _label(copy: Checkout, fix: Fix) -> tuple[Faults, bool]:
    """The faulty lines, and whether the fix only inserts code."""
    # Code that is only indented, under a new `if` or `try`, was not at fault, unless nothing else changed.
    for spacing in (("--ignore-all-space",), ()):
        paths = (f":(literal){path}" for path in fix.code)
        patch = copy.git("diff-tree", "-r", "--patch", *PATCH_FLAGS, *spacing, fix.parent, fix.commit, "--", *paths)
        faults, omission = {}, True
        for change in parse_patches(b"\0\n" + patch)[0].changes:
            if change.old and change.new:
                before = Source(change.old, decode(copy.git("cat-file", "blob", f"{fix.parent}:./{change.old}")))
                after = Source(change.new, decode(copy.git("cat-file", "blob", f"{fix.commit}:./{change.new}")))
                changed, neighbours = blamed_lines(before, after, change.hunks)
                omission = omission and not changed
                if changed | neighbours:
                    faults[change.old] = tuple(sorted(changed | neighbours))
        if faults:
            break
    return faults, omission


def _reproduce(copy: Checkout, fix: Fix) -> Run | Skip:
    """The run before the fix, less the tests that fail for other reasons. HEAD stays at the parent throughout."""
    copy.take(fix.commit, fix.rest)
    before = collect(copy.request)
    failing = [test for test in before.tests if test.outcome == "failed" and not test.flaky and not _is_new_api(test)]
    if not failing:
        broken = [test for test in before.tests if test.kind == "import"]
        if broken and not before.having("passed"):
            return Skip("its tests could not be imported", broken[0].message[:500], lasting=False)
        return Skip("no test fails before the fix")
    copy.take(fix.commit, fix.code)
    after = run_tests(replace(copy.request, only=tuple(test.id for test in failing), trace=False, recheck=False))
    outcomes = {test.id: test.outcome for test in after.tests}
    imports_now = any(test.outcome == "passed" for test in after.tests)
    fixed = {
        test.id
        for test in failing
        if outcomes.get(test.id) == "passed" or (test.kind == "import" and test.id not in outcomes and imports_now)
    }
    if not fixed:
        return Skip("the same tests fail after the fix", f"{failing[0].id}: {failing[0].message[:300]}")
    return before.keeping([i for i, test in enumerate(before.tests) if test.outcome != "failed" or test.id in fixed])


def _is_new_api(test: TestResult) -> bool:
    """A test module that imports a name which does not exist yet asks for a feature, and shows no bug."""
    return test.kind == "import" and (not test.frames or is_test_path(test.frames[-1].path))
