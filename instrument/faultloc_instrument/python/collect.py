"""Running a Python project's tests under pytest, in the project's own interpreter."""

from __future__ import annotations

import re
import subprocess
import time
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from ..errors import CollectionError
from ..request import Request
from ..runs.run import Run, TestResult
from ..runs.wording import listing
from ..system.processes import describe_status
from .assemble import assemble
from .exchange import Exchange
from .interpreter import find_interpreter
from .supervisor import Supervisor

__all__ = ["collect_python", "find_interpreter"]

_NO_TESTS = 5  # pytest's exit status


def collect_python(request: Request) -> Run:
    """Run the tests and record each one's outcome, traceback and lines. Nothing is written into the project.

    A test that hangs or kills its process has failed, keeps the lines it reached, and does not stop the rest.
    A file that cannot be imported is one failed test, whose id is the file's; asked for in `request.only`, that id
    passes once the file imports. Raises `CollectionError` if no test can be run, or if the failing ones ran none of
    the project's code.
    """
    python = find_interpreter(request.root, request.python)
    started = time.time()
    with TemporaryDirectory(prefix="faultloc-", ignore_cleanup_errors=True) as folder:
        exchange = Exchange(Path(folder).resolve(), request.root, managed=True)
        supervisor = Supervisor(python, request, exchange)
        supervisor.run()
        if supervisor.status == _NO_TESTS and not supervisor.journals.collected and request.only is None:
            exchange.configure(all_unittest_files=True)
            supervisor.run()
        run = supervisor.marked(assemble(supervisor.journals, request.root, request.only))
    if request.only is not None and "about" in supervisor.journals.notes:
        run = _with_mended_conftests(run, request)
    if not run.tests and (request.only is None or supervisor.status not in (0, _NO_TESTS)):
        raise _why_nothing_ran(python, request, supervisor)
    if request.trace and request.only is None:
        require_product_coverage(run, request.root)
    warnings = (*run.warnings, *_warnings(run, request, supervisor, started))
    return replace(run, warnings=warnings, setup={**run.setup, "python": str(python)})


def require_product_coverage(run: Run, root: Path) -> None:
    """Refuse a run with failures in which no line outside the tests ran."""
    if run.having("failed") and all(source.is_test for source in run.sources):
        first = run.tests[run.having("failed")[0]]
        raise CollectionError(
            f"The tests ran none of the code under {root}, so there is nothing to rank. "
            f"{first.id} failed with {first.message.partition(chr(10))[0]}\n"
            "If they import an installed copy of the project, install it with `pip install -e .` instead; if a module "
            "is missing, install it or choose the project's environment with --python; and if the code is elsewhere, "
            "name the folder that holds both it and the tests.",
            "no-coverage",
        )


def _with_mended_conftests(run: Run, request: Request) -> Run:
    """A conftest.py is no collector, so nothing reports one that was asked for and now imports."""
    known = {test.id for test in run.tests}
    mended = tuple(
        TestResult(test, "passed", path=test)
        for test in request.only or ()
        if Path(test).name == "conftest.py" and test in run.index and test not in known
    )
    return replace(run, tests=run.tests + mended, covered=run.covered + (run.startup[:0],) * len(mended))


def _warnings(run: Run, request: Request, supervisor: Supervisor, started: float) -> list[str]:
    warnings = []
    if hung := [test.id for test in run.tests if test.kind == "timeout" and "still running" in test.message]:
        warnings.append(f"Stopped, and counted as failed: {listing(hung)}. If a test is only slow, raise --timeout.")
    if unfinished := supervisor.unfinished:
        warnings.append(f"pytest ended before it ran {listing(unfinished)}. It said: {_last_words(supervisor, 3)}")
    if copies := supervisor.journals.notes.get("copies"):
        warnings.append(
            f"The tests ran on the project's sources, not on the copy installed at {listing(list(copies.values()))}, "
            "which plain pytest would use. `pip install -e .` makes the two the same."
        )
    if changed := [source.path for source in run.sources if _changed_since(request.root / source.path, started)]:
        warnings.append(f"Changed while the tests ran, so line numbers may be off: {listing(changed)}.")
    return warnings


def _changed_since(path: Path, moment: float) -> bool:
    try:
        return moment < path.stat().st_mtime <= time.time()
    except OSError:
        return False


def _why_nothing_ran(python: Path, request: Request, supervisor: Supervisor) -> CollectionError:
    if not supervisor.journals.steps:
        version = _version(python)
        if version is None:
            return CollectionError(
                f"{python} does not run as Python. Name the project's interpreter with --python.", "no-python"
            )
        if version < (3, 9):
            return CollectionError(
                f"{python} is Python {version[0]}.{version[1]}, and faultloc needs 3.9 or newer to run tests in. "
                "Name another interpreter with --python.",
                "old-python",
            )
        if re.search(r"No module named '?pytest'?$", supervisor.output, re.MULTILINE):
            return CollectionError(
                f"pytest is not installed for {python}; faultloc runs unittest tests with it too. "
                f"Run `{python} -m pip install pytest`, or name the project's interpreter with --python.",
                "no-pytest",
            )
    if supervisor.status in (0, _NO_TESTS):
        chosen = f" with the arguments {' '.join(request.test_args)}" if request.test_args else ""
        return CollectionError(
            f"pytest ran no tests in {request.root}{chosen}. Run faultloc in the project's folder, "
            "or name the tests after `--`, as in `faultloc rank -- checks/cart.py`.",
            "no-tests",
        )
    return CollectionError(
        f"pytest {describe_status(supervisor.status)} before it ran a test. "
        f"Make `{python} -m pytest` work in {request.root} first. It said:\n{_last_words(supervisor, 15)}",
        "pytest-failed",
    )


def _last_words(supervisor: Supervisor, lines: int) -> str:
    return "\n".join(supervisor.output.strip().splitlines()[-lines:])


def _version(python: Path) -> tuple[int, int] | None:
    try:
        answer = subprocess.run([python, "-V"], stdin=subprocess.DEVNULL, capture_output=True, timeout=30, check=False)
    except (OSError, subprocess.SubprocessError):
        return None
    found = re.match(rb"Python (\d+)\.(\d+)", answer.stdout + answer.stderr)
    return (int(found[1]), int(found[2])) if found else None
