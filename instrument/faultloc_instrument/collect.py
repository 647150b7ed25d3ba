"""The one way in: choose the collector for a project, run it, and add what git knows."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from .errors import FaultlocError, InputError
from .project.history import read_log, with_history
from .project.language import language_of
from .python.collect import collect_python
from .request import Quick, Request
from .runs.run import Run
from .system.git import git
from .trees.tree import GRAMMARS

SUFFIXES = tuple(suffix for grammar in GRAMMARS for suffix in grammar.suffixes)


def run_tests(request: Request) -> Run:
    """Run a project's tests with the collector that suits it."""
    if not request.root.is_dir():
        raise InputError(f"{request.root} is not a folder. Give the project's folder.", "no-project")
    if not request.folder and language_of(request) == "c":
        from .c.collect import collect_c  # a Python project need not wait for its import

        return collect_c(request)
    return collect_python(request)


def collect(request: Request) -> Run:
    """Run the tests, and read the history of their lines meanwhile."""
    with ThreadPoolExecutor(1) as pool:
        log = pool.submit(read_log, request.root, SUFFIXES)
        origin = pool.submit(origin_of, request.root)

        def with_log(run: Run) -> Run:
            return with_history(run, log.result()) if log.done() else run

        def leaders(quick: Quick, run: Run) -> Sequence[Hashable]:
            found = quick.leaders(run)
            pool.submit(with_log, run)  # the log remembers the files that it has traced
            return found

        if provisional := request.provisional:
            request = replace(request, provisional=lambda run: provisional(with_log(run)))
        if quick := request.quick:
            request = replace(request, quick=replace(quick, leaders=partial(leaders, quick)))
        run = run_tests(request)
    return with_history(replace(run, setup={**run.setup, **origin.result()}), log.result())


def origin_of(root: Path) -> dict[str, str]:
    """Where and when a run is made, for `Run.setup`: the project's name, the date, and the commit if there is one."""
    origin = {"project": root.name, "date": datetime.now(UTC).isoformat(timespec="seconds")}
    with suppress(FaultlocError):
        origin["commit"] = git(root, "rev-parse", "--verify", "HEAD").decode().strip()
    return origin
