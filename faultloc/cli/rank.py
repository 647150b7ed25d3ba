"""`faultloc rank` and `faultloc collect`."""

from __future__ import annotations

import importlib
import shutil
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from faultloc_instrument.runs.runfile import save_run
from faultloc_instrument.system.files import write_text

from ..models import find_model
from ..pipeline import steps
from ..ranking import Level, Ranking, Suspect
from ..reports import table
from ..reports.text import counted
from ..settings import OutputFormat, Settings
from . import options
from .terminal import progress_display, say, warn

_DEFAULT_TOP = {"json": 0, "html": 0}


@options.gathers
def rank(
    context: typer.Context,
    path: options.Project = None,
    model: options.ModelName = None,
    top: Annotated[int | None, typer.Option(min=0, metavar="N", help="How many suspects to show; 0 for all.")] = None,
    by: Annotated[Level | None, typer.Option(help="What to rank.")] = None,
    deep: options.Deep = None,
    budget: options.Budget = None,
    failing: Annotated[
        str | None, typer.Option(metavar="PATTERN", help="Use only the failing tests whose id holds or matches this.")
    ] = None,
    anyway: Annotated[bool | None, typer.Option("--anyway", help="Rank even if every test passes.")] = None,
    sources: Annotated[
        list[Path] | None,
        typer.Option(
            "--from", metavar="RUN", help="Run no tests: read a saved run, or another tool's data. Repeatable."
        ),
    ] = None,
    format: Annotated[OutputFormat | None, typer.Option(help="The form of the result.")] = None,
    output: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the result here.")] = None,
    **gathering: Any,
) -> None:
    """Run the tests, and show which lines to look at first. Arguments after -- go to the test runner."""
    settings = options.settings_for(context, path, **gathering).overridden(
        model=model, top=top, by=by, deep=deep, budget=budget, failing=failing, anyway=anyway, format=format
    )
    if sources:  # the settings may be a stranger's, and --deep would run what they name
        settings = settings.overridden(deep=bool(deep))
    rank_and_show(settings, sources or [], output)


def rank_and_show(settings: Settings, sources: list[Path], output: Path | None) -> None:
    """Gather a run or read one, rank it, and print the result."""
    find_model(settings.model, settings.root)  # a misspelt name should not cost a run of the tests
    with progress_display() as progress:
        run = steps.read_runs(sources, settings.root) if sources else steps.gather(settings, progress)
        ranking = steps.conclude(run, settings, progress)
    for warning in ranking.warnings:
        warn(warning)
    if not ranking.failures and (output or settings.format != "table"):
        say(f"Nothing failed: {ranking.passed:,} passed.")
    report = _render(ranking, settings, on_terminal=not output and sys.stdout.isatty())
    if output:
        write_text(output, report)
    else:
        sys.stdout.write(report)


def _render(ranking: Ranking, settings: Settings, on_terminal: bool) -> str:
    top = _DEFAULT_TOP.get(settings.format, 10) if settings.top is None else settings.top
    if settings.format not in ("table", "html") and not settings.values:
        ranking = _without_values(ranking)
    if settings.format != "html":  # the page has its own switch
        ranking = ranking.by(settings.by)
    if settings.format in ("github", "sarif"):
        from ..reports.github import in_checkout

        ranking = in_checkout(ranking, settings.root)
    if settings.format == "table" and on_terminal:
        return table.render(ranking, top, settings.root, shutil.get_terminal_size().columns, colour=True)
    return str(importlib.import_module(f"faultloc.reports.{settings.format}").render(ranking, top))


def _without_values(ranking: Ranking) -> Ranking:
    """The formats for CI get uploaded, and a variable may hold what should not be."""

    def strip(lines: Sequence[Suspect]) -> tuple[Suspect, ...]:
        return tuple(suspect._replace(values=()) if suspect.values else suspect for suspect in lines)

    groups = tuple(replace(group, lines=strip(group.lines)) for group in ranking.groups)
    return replace(ranking, lines=strip(ranking.lines), groups=groups)


@options.gathers
def collect(
    context: typer.Context,
    output: Annotated[Path, typer.Option(metavar="RUN", help="Where to save the run.")],
    path: options.Project = None,
    **gathering: Any,
) -> None:
    """Run the tests and save what they did, for `rank --from`. Arguments after -- go to the test runner."""
    settings = options.settings_for(context, path, **gathering)
    with progress_display() as progress:
        run = steps.gather(settings, progress)
    for warning in run.warnings:
        warn(warning)
    save_run(run, output, settings.values)
    say(f"Saved {counted(len(run.tests), 'test')}, {len(run.having('failed')):,} of them failed, in {output}.")
