"""Running a project's tests for `rank` and `collect`. Whatever ranks is imported only once the tests have started."""

from __future__ import annotations

import importlib
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING

from faultloc_instrument.collect import collect
from faultloc_instrument.errors import InputError
from faultloc_instrument.request import Progress, Quick
from faultloc_instrument.runs.masked import masked
from faultloc_instrument.runs.run import Run
from faultloc_instrument.runs.runfile import save_run
from faultloc_instrument.system.files import state_folder

from .. import state
from ..ranking import Ranking
from ..settings import Settings

if TYPE_CHECKING:
    from faultloc_instrument.experiments.isolation import Isolator

    from ..models.base import Model

_NEEDED_LATER = (
    *("faultloc.pipeline.steps", "faultloc.reports.table", "faultloc_instrument.experiments.isolation"),
    *("faultloc_instrument.python.blindspots", "faultloc_instrument.python.obstacles"),
)


def gather(settings: Settings, progress: Progress, provisional: Callable[[Run], None] | None = None) -> Run:
    """Run the tests, find the edits that break them, and keep the run in the project's state folder.

    `provisional` is for a caller that will rank the run: see `Request`, and `provisional_rankings`.
    """

    @cache
    def model() -> Model:
        from ..models import find_model

        for name in _NEEDED_LATER:
            importlib.import_module(name)
        return find_model(settings.model, settings.root)[1]

    @cache
    def isolator() -> Isolator:
        from faultloc_instrument.experiments.isolation import Isolator

        made = stack.enter_context(Isolator(request, settings.budget, _rivals))
        made.anticipate()
        return made

    def meanwhile(phase: str, done: int, total: int) -> None:
        progress(phase, done, total)
        if provisional and settings.isolate:
            isolator()
        if provisional:
            model()

    def leaders(run: Run) -> list[tuple[str, int]]:
        from . import quick

        isolator().prepare(run)
        return quick.leaders(model(), settings.failing, run)

    def with_edits(run: Run) -> None:
        assert provisional
        provisional(_isolated(run, isolator(), settings, 0))
        isolator().prepare(run)

    if settings.model and provisional:  # a misspelt name should not cost a run of the tests
        model()
    if settings.since:
        from faultloc_instrument.project.base import named_base

        named_base(settings.root, settings.since)
    request = replace(settings.request(meanwhile), isolate=settings.isolate, since=settings.since)
    sample = Quick(leaders, settings.failing, state.run_file(settings.root)) if settings.quick else None
    with ExitStack() as stack:
        started = time.monotonic()
        run = collect(replace(request, quick=sample, provisional=with_edits if provisional else None))
        if run.extent == "interrupted" and not run.having("failed"):
            return run  # the last run tells more
        if run.having("failed"):  # after Ctrl-C no more tests are run, but the user's edits still count
            run = _isolated(run, isolator(), settings, time.monotonic() - started)
    if settings.reuse and not settings.quick:
        run = replace(run, warnings=(*run.warnings, "--reuse runs the whole suite. For a quicker answer, use --quick."))
    with suppress(InputError):  # a project that cannot be written to can still be ranked
        state_folder(settings.root)
        save_run(masked(run), state.run_file(settings.root), settings.values)
    return run


@contextmanager
def provisional_rankings(settings: Settings, show: Callable[[Ranking], None]) -> Iterator[Callable[[Run], None]]:
    """Something that ranks a run under way, for `show` and the editor. The final ranking is to be saved in the block.

    If the block fails, the last provisional ranking stays, marked so that the editor waits for no other.
    """
    shown: list[Ranking] = []

    def rank(run: Run) -> None:
        from .steps import rank_provisionally

        if ranking := rank_provisionally(run, settings):
            shown[:] = [ranking]
            show(ranking)

    try:
        yield rank
    except BaseException:
        for ranking in shown:
            with suppress(InputError):
                state.save_ranking(settings.root, replace(ranking, extent="interrupted"))
        raise


def _rivals(run: Run) -> dict[tuple[str, int], float]:
    from .localize import rivals

    return rivals(run)


def _isolated(run: Run, isolator: Isolator, settings: Settings, seconds: float) -> Run:
    from .steps import selected

    try:
        chosen = selected(run, settings)
    except InputError:  # which is raised again when the run is ranked, after it has been saved
        return run
    tests = [chosen.tests[test].id for test in chosen.having("failed")] if settings.failing else None
    return isolator.with_changes(run, seconds, tests)
