"""Running a Python project's tests in its own interpreter, with pytest, unittest or Django's runner."""

from __future__ import annotations

import shlex
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from ..errors import CollectionError
from ..request import Request
from ..runs.run import Run, TestResult
from ..runs.wording import listing
from .assemble import assemble
from .exchange import Exchange
from .interpreter import find_interpreter, tool_of
from .journals import Journals
from .refusals import NO_TESTS, last_words, require_something_to_rank, why_nothing_ran
from .remedies import install_command, packaged_folder
from .suites import Suite, suites_for
from .supervisor import Supervisor

__all__ = ["collect_python", "find_interpreter"]

LEAST_UNCOMPILED_SECONDS = 10.0


def collect_python(request: Request) -> Run:
    """Run the tests and record each one's outcome, traceback and lines. Nothing is written into the project.

    A test that hangs or kills its process has failed, keeps the lines it reached, and does not stop the rest.
    A file that cannot be imported is one failed test, whose id is the file's; asked for in `request.only`, that id
    passes once the file imports. Raises `CollectionError` if no test can be run, if the set-up lets none pass, or if
    the failing ones ran none of the project's code.
    """
    suites = suites_for(request)
    run = _collect(suites[0]) if len(suites) == 1 else _collect_members(suites)
    if request.trace and request.only is None:
        require_something_to_rank(run, suites[0])
    return run


def with_findings(run: Run, journals: Journals, suite: Suite, started: float) -> Run:
    """The run, with the failures of its set-up marked and its blind spots named. The tests began at `started`."""
    if not run.having("failed") or not suite.request.trace:
        return run
    from .blindspots import with_blind_spots  # a green suite need not wait for these imports
    from .obstacles import with_obstacles

    return with_blind_spots(with_obstacles(run, suite), journals, suite, started)


def _collect_members(suites: list[Suite]) -> Run:
    """One run of several suites. A member whose tests cannot be run is only a warning if another's have failed."""
    from ..runs.merge import merge_runs

    runs, errors = [], []
    for suite in suites:
        try:
            runs.append((suite.request.folder, _collect(suite)))
        except CollectionError as error:
            errors.append((suite.request.folder or ".", error))
        if runs and runs[-1][1].extent == "interrupted":
            break
    broken = [(name, error) for name, error in errors if error.slug != "no-tests"]
    if not runs or (broken and not any(run.having("failed") for _, run in runs)):
        raise (broken or errors)[0][1]
    run = merge_runs(runs)
    leading = max((part for _, part in runs), key=lambda part: len(part.having("failed")))
    notes = (f"The tests of {name} were not run. {error}" for name, error in broken)
    return replace(run, setup=leading.setup, warnings=(*run.warnings, *notes))


def _collect(suite: Suite) -> Run:
    request, started = _in_runner_ids(suite), time.time()
    with _supervisor(suite, request) as (supervisor, exchange):
        supervisor.refine = lambda part: with_findings(
            _without_script(part, suite), supervisor.journals, suite, started
        )
        supervisor.run()
        if supervisor.status == NO_TESTS and not supervisor.journals.collected and request.only is None:
            exchange.configure(all_unittest_files=True)
            if suite.is_pytest:
                supervisor.run()
        run = supervisor.marked(assemble(supervisor.journals, request.root, request.only))
    if request.only is not None and "about" in supervisor.journals.notes:
        run = _with_mended_starts(run, suite, request.only)
    if not run.tests and (request.only is None or supervisor.status not in (0, NO_TESTS)):
        raise why_nothing_ran(suite, supervisor)
    run = with_findings(_without_script(run, suite), supervisor.journals, suite, started)
    if run.extent != "interrupted" and any(spot.kind == "numba" for spot in run.blind_spots):
        from .uncompiled import with_numba_seen

        seconds = max(LEAST_UNCOMPILED_SECONDS, time.time() - started)
        run = with_numba_seen(run, lambda tests: _run_uncompiled(suite, tests, seconds))
    setup = {**run.setup, "python": str(suite.python), "runner": suite.name}
    if suite.interpreter.chosen_by:
        setup["python_chosen_by"] = suite.interpreter.chosen_by
    warnings = (*run.warnings, *_warnings(run, suite, supervisor, started))
    return replace(_from_root(run, suite), warnings=warnings, setup=setup)


@contextmanager
def _supervisor(suite: Suite, request: Request) -> Iterator[tuple[Supervisor, Exchange]]:
    with TemporaryDirectory(prefix="faultloc-", ignore_cleanup_errors=True) as folder:
        exchange = Exchange(Path(folder).resolve(), request.root, managed=True, runner=suite.runner, cwd=suite.cwd)
        yield Supervisor(suite.python, request, exchange), exchange


def _run_uncompiled(suite: Suite, tests: list[str], seconds: float) -> Run:
    """Run tests with Numba's compiler off, and keep those that end within `seconds`."""
    deadline = time.monotonic() + seconds

    def progress(phase: str, done: int, total: int) -> None:
        if time.monotonic() > deadline:
            raise TimeoutError
        suite.request.progress("Running tests without Numba", done, total)

    env = {**suite.request.env, "NUMBA_DISABLE_JIT": "1"}
    request = replace(suite.request, only=tuple(tests), recheck=False, timeout=seconds / 3, env=env, progress=progress)
    with _supervisor(suite, request) as (supervisor, _):
        with suppress(TimeoutError):
            supervisor.run()
        supervisor.journals.close()
        return _without_script(assemble(supervisor.journals, request.root, request.only), suite)


def _in_runner_ids(suite: Suite) -> Request:
    request = suite.request
    return request if request.only is None else replace(request, only=tuple(map(suite.local, request.only)))


def _from_root(run: Run, suite: Suite) -> Run:
    """Give the tests ids and commands that hold in the root, wherever they ran."""
    folder = suite.cwd.relative_to(suite.request.root)
    if suite.is_pytest and not folder.parts and not suite.variables:
        return run

    def moved(test: TestResult) -> TestResult:
        command = test.command
        if not suite.is_pytest and test.outcome == "failed":
            command = suite.command_for(test.id)
        command = command and " ".join([*suite.variables, command])
        if command and folder.parts:
            command = f"cd {shlex.quote(str(folder))} && {command}"
        return replace(test, id=suite.qualified(test.id), command=command)

    return replace(
        run,
        tests=tuple(map(moved, run.tests)),
        blind_spots=tuple(replace(spot, tests=tuple(map(suite.qualified, spot.tests))) for spot in run.blind_spots),
        values=tuple(replace(value, test=suite.qualified(value.test)) for value in run.values),
    )


def _without_script(run: Run, suite: Suite) -> Run:
    """A script that starts the tests, such as `manage.py`, is test code, though early failures pass through it."""
    if not suite.script:
        return run
    return replace(run, sources=tuple(replace(s, is_test=True) if s.path == suite.script else s for s in run.sources))


def _with_mended_starts(run: Run, suite: Suite, only: tuple[str, ...]) -> Run:
    """A failure before the first test is named after a `conftest.py` or a script. Nothing reports that it is gone."""
    known = {test.id for test in run.tests}
    files = (path for test in only if "::" not in test and test not in known for path in [suite.qualified(test)])
    mended = tuple(
        TestResult(path, "passed", path=path)
        for path in files
        if (Path(path).name == "conftest.py" and path in run.index) or not suite.is_pytest
        if path not in known
    )
    return replace(run, tests=run.tests + mended, covered=run.covered + (run.startup[:0],) * len(mended))


def _warnings(run: Run, suite: Suite, supervisor: Supervisor, started: float) -> list[str]:
    root, warnings = suite.request.root, []
    if hung := [test.id for test in run.tests if test.kind == "timeout" and "still running" in test.message]:
        warnings.append(f"Stopped, and counted as failed: {listing(hung)}. If a test is only slow, raise --timeout.")
    if unfinished := supervisor.unfinished:
        warnings.append(f"{suite.name} ended before it ran {listing(unfinished)}. It said: {last_words(supervisor, 3)}")
    if suite.left_out:
        needed = ["pytest", *["pytest-django"] * (suite.name != "unittest")]
        files, install = [str(file.relative_to(root)) for file in suite.left_out], install_command(suite, *needed)
        warnings.append(f"{suite.name} cannot run the tests in {listing(files)}. For those, run `{install}`.")
    copies = supervisor.journals.notes.get("copies")
    if copies and not tool_of(suite.python)[0]:  # tox and nox install the sources anew for each run
        homes = dict.fromkeys(packaged_folder(Path(source), root) for source in copies)
        remedy = f" To make the two the same, run `{install_command(suite, *filter(None, homes))}`." * any(homes)
        warnings.append(
            f"The tests ran on the project's sources, not on the copy installed at {listing(list(copies.values()))}, "
            f"which plain {suite.name} would use.{remedy}"
        )
    if changed := [source.path for source in run.sources if _changed_since(root / source.path, started)]:
        warnings.append(f"Changed while the tests ran, so line numbers may be off: {listing(changed)}.")
    return warnings


def _changed_since(path: Path, moment: float) -> bool:
    try:
        return moment < path.stat().st_mtime <= time.time()
    except OSError:
        return False
