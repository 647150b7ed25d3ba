"""Mining a git history: run each fix's tests on the code before it, and keep those that the fix makes pass."""

from __future__ import annotations

import re
import time
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path

from faultloc_instrument.collect import collect, run_tests
from faultloc_instrument.errors import FaultlocError
from faultloc_instrument.project.commit_copy import remedy_for_missing_files
from faultloc_instrument.project.history import DAY, parse_patches
from faultloc_instrument.project.layout import is_test_path
from faultloc_instrument.request import Request, no_progress
from faultloc_instrument.runs.run import Run, Source, TestResult
from faultloc_instrument.runs.wording import listing
from faultloc_instrument.system.files import decode
from faultloc_instrument.system.git import PATCH_FLAGS, GitError, git
from faultloc_instrument.trees import parse

from .checkout import INCOMPLETE, Checkout, checkout, head_of
from .corpus import Bug, Corpus, Faults
from .features import is_feature
from .fixes import Fix, find_fixes
from .harvest import Skip, Summary, harvest, project_name
from .labels import blamed_lines, is_listing
from .parallel import Workers

MAX_FAULTS = 10
_HANG_FACTOR = 20


def mine(request: Request, corpus: Corpus, limit: int, workers: Workers) -> Summary:
    """Try the newest `limit` fixes (0: all) of the project at `request.root`."""
    head_of(request.root)
    request.progress("Reading the history", 0, 0)
    fixes, passed_over = find_fixes(request.root, limit)
    summary = try_fixes(request, corpus, fixes, workers)
    summary.skipped.update(passed_over)
    if INCOMPLETE in summary.skipped:
        summary.examples.setdefault(INCOMPLETE, remedy_for_missing_files(request.root))
    return summary


def try_fixes(request: Request, corpus: Corpus, fixes: Iterable[Fix], workers: Workers) -> Summary:
    """Add to the corpus those of these fixes that make a failing test pass."""
    jobs = {name_of(request.root, fix): fix for fix in fixes}
    attempt = partial(_attempt, replace(request, progress=no_progress))
    return harvest(corpus, jobs, attempt, workers, request.progress)


def name_of(root: Path, fix: Fix) -> str:
    """The name of a fix's bug in a corpus."""
    return f"{project_name(root)}-{fix.commit[:12]}"


def label(root: Path, fix: Fix) -> Bug | Skip:
    """What a fix blames. It is read from git alone, so labels can be made anew without running a test."""
    try:
        faults, omission, files = _blame(root, fix)
        tests = [path for path in fix.rest if is_test_path(path)]
        written = re.findall(r"^\+(?!\+\+ )(.*)", decode(_patch(root, fix, tests)), re.MULTILINE) if tests else []
    except GitError:
        return Skip(INCOMPLETE, remedy_for_missing_files(root), lasting=False)
    if not faults:
        return Skip("changes no existing statement")
    if sum(map(len, faults.values())) > MAX_FAULTS:
        return Skip(f"changes over {MAX_FAULTS} statements")
    feature = is_feature(fix.subject, files, "\n".join(written))
    name, project = name_of(root, fix), project_name(root)
    return Bug(name, project, faults, "mined", fix.commit, fix.commit[:12], fix.time, omission, feature=feature)


def _attempt(request: Request, fix: Fix) -> tuple[Bug, Run] | Skip:
    bug = label(request.root, fix)
    if isinstance(bug, Skip):
        return bug
    lacking: list[str] = []
    place = request.root
    try:
        with checkout(request, fix.parent) as before:
            lacking, place = before.copy.lacking, before.request.root
            run = _reproduce(before, fix)
    except FaultlocError as error:
        reason = INCOMPLETE if error.slug == "incomplete-clone" else "its tests could not be run"
        # A remedy must name the user's folder: the checkout is gone by the time that it is read.
        run = Skip(reason, str(error).replace(str(place), str(request.root))[:500], lasting=False)
    if not isinstance(run, Skip):
        return bug, _as_of(run, fix.time)
    if lacking:  # whatever the tests said, they may have said it for want of these
        remedy = f"{listing(lacking)}. Run `git submodule update --init --recursive`, without --depth."
        return Skip("needs a submodule's commit that this clone lacks", remedy, lasting=False)
    return run


def _as_of(run: Run, moment: int) -> Run:
    """The run with its commits as old as they were when the bug was fixed."""
    if not run.history:
        return run
    since = int(time.time() - moment) // DAY
    commits = tuple(replace(commit, days=max(commit.days - since, 0)) for commit in run.history.commits)
    return replace(run, history=replace(run.history, commits=commits))


def _patch(root: Path, fix: Fix, paths: Iterable[str], *flags: str) -> bytes:
    literal = (f":(literal){path}" for path in paths)
    return git(root, "diff-tree", "-r", "--patch", *PATCH_FLAGS, *flags, fix.parent, fix.commit, "--", *literal)


def _blame(root: Path, fix: Fix) -> tuple[Faults, bool, list[tuple[Source, Source]]]:
    """The faulty lines, whether the fix only inserts code, and each changed file before and after."""

    def source(commit: str, path: str) -> Source:
        return Source(path, decode(git(root, "cat-file", "blob", f"{commit}:./{path}")) if path else "")

    # Code that is only indented, under a new `if` or `try`, was not at fault, unless nothing else changed.
    for spacing in (("--ignore-all-space",), ()):
        faults, omission, files, only_listings = {}, True, [], set()
        for change in parse_patches(b"\0\n" + _patch(root, fix, fix.code, *spacing))[0].changes:
            before, after = source(fix.parent, change.old), source(fix.commit, change.new)
            files.append((before, after))
            if change.old and change.new:
                changed, neighbours = blamed_lines(before, after, change.hunks)
                if changed | neighbours:
                    faults[change.old] = tuple(sorted(changed | neighbours))
                    tree = parse(before)
                    if all(is_listing(tree, tree.owner[line]) for line in faults[change.old]):
                        only_listings.add(change.old)
                    else:
                        omission = omission and not changed
        if faults:
            break
    others = {path: lines for path, lines in faults.items() if path not in only_listings}
    return others or faults, omission and bool(others), files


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
    outcomes = {test.id: test for test in after.tests}
    imports_now = any(test.outcome == "passed" for test in after.tests)
    fixed = {
        test.id
        for test in failing
        if (is_mended(test, outcomes[test.id]) if test.id in outcomes else test.kind == "import" and imports_now)
    }
    if not fixed:
        if broken := [test for test in after.tests if test.kind == "import"]:  # the environment may lack a package
            return Skip("its tests could not be imported", broken[0].message[:500], lasting=False)
        return Skip("the same tests fail after the fix", f"{failing[0].id}: {failing[0].message[:300]}")
    return before.keeping([i for i, test in enumerate(before.tests) if test.outcome != "failed" or test.id in fixed])


def is_mended(before: TestResult, after: TestResult) -> bool:
    """Whether a failed test now passes. If it ran out of time it must now be quick, or a busy machine may be why."""
    return after.outcome == "passed" and (before.kind != "timeout" or after.seconds * _HANG_FACTOR < before.seconds)


def _is_new_api(test: TestResult) -> bool:
    """A test module that imports a name which does not exist yet asks for a feature, and shows no bug."""
    return test.kind == "import" and (not test.frames or is_test_path(test.frames[-1].path))
