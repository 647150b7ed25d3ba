"""The steps of `faultloc rank` that run no suite: read runs, rank one, and remember the result."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from faultloc_instrument.collect import SUFFIXES
from faultloc_instrument.errors import FaultlocError, InputError
from faultloc_instrument.project.history import read_log, with_history
from faultloc_instrument.request import Progress, no_progress
from faultloc_instrument.runs.masked import masked
from faultloc_instrument.runs.run import Run
from faultloc_instrument.runs.runfile import is_run_file, load_run
from faultloc_instrument.sampling.sampler import matches

from .. import state
from ..evidence.candidates import select_failing
from ..models import find_model
from ..models.learned import LearnedModel
from ..ranking import Ranking
from ..reports import table
from ..reports.text import inert_in_logs, printable_lines
from ..settings import Settings, load_settings
from .localize import rank_run


def selected(run: Run, settings: Settings) -> Run:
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
    run = selected(run, settings)
    deepen = None
    if settings.deep and run.having("failed") and run.extent != "interrupted":
        from .deep import with_trials

        deepen = partial(with_trials, run, settings.request(progress), settings.budget)
        if not isinstance(model, LearnedModel):
            run = replace(run, warnings=(*run.warnings, f"With {name}, --deep gives hints but does not rerank."))
    progress("Ranking", 0, 0)
    try:
        ranking = rank_run(masked(run), name, model, settings.anyway, deepen)
    except KeyboardInterrupt:
        if not deepen:
            raise
        run = replace(run, warnings=(*run.warnings, "--deep was interrupted, so this ranks without it."))
        ranking = rank_run(masked(run), name, model, settings.anyway)
    try:
        if ranking.failures or run.extent != "interrupted":
            state.save_ranking(settings.root, ranking)
    except InputError as error:
        return replace(ranking, warnings=(*ranking.warnings, f"{error} `explain` and editors will not see this."))
    return ranking


def rank_provisionally(run: Run, settings: Settings) -> Ranking | None:
    """Rank a run that is still under way, and keep that for the editor; if there is a line to show."""
    try:
        ranking = rank_run(masked(select_failing(run, settings.failing)), *find_model(settings.model, settings.root))
    except FaultlocError:  # the final ranking will say what is wrong, if it still is
        return None
    if not ranking.lines:
        return None
    with suppress(InputError):
        state.save_ranking(settings.root, ranking)
    return ranking


def present(run: Run, root: Path, width: int = 120, colour: bool = False) -> str:
    """Rank a run that pytest itself recorded, and return the text for its summary."""
    try:
        settings = replace(load_settings(root), deep=False, quick=False)
        ranking = conclude(_with_own_history(run, root), settings)
    except FaultlocError as error:
        return inert_in_logs(printable_lines(f"faultloc could not rank: {error}\n"))
    notes = "".join(printable_lines(f"warning: {warning}\n") for warning in (*settings.warnings, *ranking.warnings))
    return inert_in_logs(notes) + table.render(ranking.by(settings.by), settings.top, root, width, colour)
