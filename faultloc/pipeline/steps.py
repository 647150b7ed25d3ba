"""The steps of `faultloc rank`, which the pytest plugin shares: get a run, rank it, and remember the result."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from faultloc_instrument.collect import SUFFIXES, collect
from faultloc_instrument.errors import FaultlocError, InputError
from faultloc_instrument.project.base import named_base
from faultloc_instrument.project.history import read_log, with_history
from faultloc_instrument.request import Progress, Quick, Request, no_progress
from faultloc_instrument.runs.masked import masked
from faultloc_instrument.runs.run import Run
from faultloc_instrument.runs.runfile import is_run_file, load_run, save_run
from faultloc_instrument.sampling.sampler import matches
from faultloc_instrument.system.files import state_folder

from .. import state
from ..evidence.candidates import select_failing
from ..models import find_model
from ..models.learned import LearnedModel
from ..ranking import Ranking
from ..reports import table
from ..reports.text import inert_in_logs, printable_lines
from ..settings import Settings, load_settings
from .localize import rank_run


def gather(settings: Settings, progress: Progress, show: Callable[[Ranking], None] | None = None) -> Run:
    """Run the tests, find the edits that break them, and keep the run in the project's state folder.

    With `show`, provisional rankings go to that and to the editor, and Ctrl-C ends the tests but not the call.
    """
    request = replace(settings.request(progress), isolate=settings.isolate, since=settings.since)
    if settings.since:
        named_base(settings.root, settings.since)  # a misspelt name should not cost a run of the tests
    started = time.monotonic()
    with _provisional(settings, show) as provisional:
        run = collect(replace(request, quick=_quick(settings), provisional=provisional))
    if run.extent == "interrupted" and not run.having("failed"):
        return run  # the last run tells more
    if run.having("failed") and run.extent != "interrupted":
        run = _isolated(run, request, settings, time.monotonic() - started)
    if settings.reuse:
        run = replace(run, warnings=(*run.warnings, "--reuse runs the whole suite. For a quicker answer, use --quick."))
    with suppress(InputError):  # a project that cannot be written to can still be ranked
        state_folder(settings.root)
        save_run(masked(run), state.run_file(settings.root), settings.values)
    return run


def _quick(settings: Settings) -> Quick | None:
    if not settings.quick:
        return None
    from .quick import leaders

    look = partial(leaders, find_model(settings.model, settings.root)[1], settings.failing)
    return Quick(look, settings.failing, state.run_file(settings.root))


@contextmanager
def _provisional(settings: Settings, show: Callable[[Ranking], None] | None) -> Iterator[Callable[[Run], None] | None]:
    """Something that ranks a run under way. If no final ranking can follow, the editor must not wait for one."""
    saved: list[Ranking] = []

    def rank(run: Run) -> None:
        with suppress(FaultlocError):  # the final ranking will say what is wrong, if it still is
            ranking = rank_run(
                masked(select_failing(run, settings.failing)), *find_model(settings.model, settings.root)
            )
            if ranking.lines and show:
                with suppress(InputError):
                    state.save_ranking(settings.root, ranking)
                    saved[:] = [ranking]
                show(ranking)

    try:
        yield rank if show else None
    except BaseException:
        for ranking in saved:
            with suppress(InputError):
                state.save_ranking(settings.root, replace(ranking, extent="interrupted"))
        raise


def _isolated(run: Run, request: Request, settings: Settings, seconds: float) -> Run:
    from faultloc_instrument.experiments.isolation import with_changes

    try:
        chosen = _selected(run, settings)
    except InputError:  # which is raised again when the run is ranked, after it has been saved
        return run
    tests = [chosen.tests[test].id for test in chosen.having("failed")] if settings.failing else None
    return with_changes(request, run, seconds, settings.budget, tests=tests)


def _selected(run: Run, settings: Settings) -> Run:
    """The run with the failures that `--failing` names. If those tests pass, `--quick` has gone on to find others."""
    pattern = settings.failing
    named = [test.outcome for test in run.tests if pattern and settings.quick and matches(test.id, pattern)]
    return run if named and "failed" not in named else select_failing(run, pattern)


def read_runs(paths: Sequence[Path], root: Path) -> Run:
    """One run from saved runs and other tools' data."""
    if missing := [path for path in paths if not path.exists()]:
        raise InputError(f"There is no {missing[0]}. Save a run with `faultloc collect --output FILE`.", "unreadable")
    named = [(str(path), load_run(path)) for path in paths if is_run_file(path)]
    if foreign := [path for path in paths if not is_run_file(path)]:
        from faultloc_instrument.foreign import read_foreign

        named.append((str(foreign[0]), _with_own_history(read_foreign(foreign, root), root)))
    if len(named) == 1:
        return named[0][1]
    from faultloc_instrument.runs.merge import merge_runs

    return merge_runs(named)


def _with_own_history(run: Run, root: Path) -> Run:
    suffixes = {Path(source.path).suffix for source in run.sources} - {""}
    return with_history(run, read_log(root, sorted(suffixes) or SUFFIXES))


def conclude(run: Run, settings: Settings, progress: Progress = no_progress) -> Ranking:
    """Rank a run, and keep the ranking for `explain` and the editor."""
    name, model = find_model(settings.model, settings.root)
    run = _selected(run, settings)
    if settings.deep and run.having("failed") and run.extent != "interrupted":
        from .deep import deepen

        run = deepen(run, model, settings.request(progress), settings.budget)
        if not isinstance(model, LearnedModel):
            run = replace(run, warnings=(*run.warnings, f"With {name}, --deep gives hints but does not rerank."))
    progress("Ranking", 0, 0)
    ranking = rank_run(masked(run), name, model, settings.anyway)
    try:
        if ranking.failures or run.extent != "interrupted":
            state.save_ranking(settings.root, ranking)
    except InputError as error:
        return replace(ranking, warnings=(*ranking.warnings, f"{error} `explain` and editors will not see this."))
    return ranking


def present(run: Run, root: Path, width: int = 120, colour: bool = False) -> str:
    """Rank a run that pytest itself recorded, and return the text for its summary."""
    try:
        settings = replace(load_settings(root), deep=False)
        ranking = conclude(_with_own_history(run, root), settings)
    except FaultlocError as error:
        return inert_in_logs(printable_lines(f"faultloc could not rank: {error}\n"))
    notes = "".join(printable_lines(f"warning: {warning}\n") for warning in ranking.warnings)
    return inert_in_logs(notes) + table.render(ranking.by(settings.by), settings.top, root, width, colour)
