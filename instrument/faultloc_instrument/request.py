"""What a caller asks of a collector, whatever the language."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from .runs.run import Run

Progress = Callable[[str, int, int], None]
"""Called with a phase ("Running tests"), the steps done, and their total (0 while it is unknown)."""


def no_progress(phase: str, done: int, total: int) -> None:
    """Report nothing."""


@dataclass(frozen=True)
class Quick:
    """What a collector needs in order to stop after a sample of the tests.

    leaders: the first few suspects of a run, best first; none if its failures tell nothing of the code.
    pattern: the tests that the user says fail, as for `--failing`.
    last_run: the file of an earlier run, which tells what failed then.
    """

    leaders: Callable[[Run], Sequence[Hashable]]
    pattern: str | None = None
    last_run: Path | None = None


@dataclass(frozen=True)
class Request:
    """Which tests to run, and how.

    root: the project's folder, resolved.
    folder: the member of a workspace whose tests are run, relative to `root`; empty for `root` itself.
    python: the project's interpreter; found by itself if `None`.
    test_args: passed on to the test runner.
    timeout: seconds for each test; the collector's default if `None`.
    build, test_list: a build command and a file of test commands, for C projects with no known build system.
    only: run just the tests with these ids; ids that no longer exist are passed over.
    trace: gather coverage. Without it only outcomes and tracebacks come back, sooner.
    recheck: run failed tests again, to notice flaky ones and the code that caches hid from them.
    env: added to the tests' environment.
    jobs: how many tests may run at once. If `None`, one for each core in C, and as the project has it in Python.
    isolate: find the edits since the base that make tests fail. since: that base; found by itself if `None`.
    quick: run the failing tests and a sample of the others.
    provisional: called now and then with the run so far, once a test has failed. If it is given, Ctrl-C ends the
        tests, and the collector returns what it has. Neither this nor `quick` applies together with `only`.
    """

    root: Path
    python: Path | None = None
    test_args: tuple[str, ...] = ()
    timeout: float | None = None
    build: str | None = None
    test_list: Path | None = None
    only: tuple[str, ...] | None = None
    trace: bool = True
    recheck: bool = True
    env: Mapping[str, str] = field(default_factory=dict)
    jobs: int | None = None
    isolate: bool = False
    since: str | None = None
    progress: Progress = no_progress
    folder: str = ""
    quick: Quick | None = None
    provisional: Callable[[Run], None] | None = None
