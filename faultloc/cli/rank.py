"""`faultloc rank` and `faultloc collect`."""

from __future__ import annotations

import importlib
import shutil
import signal
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from faultloc_instrument.runs.masked import masked
from faultloc_instrument.runs.runfile import save_run
from faultloc_instrument.system.files import write_text

from ..pipeline.gathering import gather, provisional_rankings
from ..ranking import Level, Ranking, Suspect
from ..reports import caveats
from ..reports.text import counted
from ..settings import OutputFormat, Settings
from . import options
from .terminal import progress_display, say, warn


@options.gathers
def rank(
    context: typer.Context,
    path: options.Project = None,
    model: options.ModelName = None,
    top: Annotated[int | None, typer.Option(min=0, metavar="N", help="How many suspects to show; 0 for all.")] = None,
    by: Annotated[Level | None, typer.Option(help="What to rank.")] = None,
    deep: options.Deep = None,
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
        model=model, top=top, by=by, deep=deep, failing=failing, anyway=anyway, format=format
    )
    if sources:  # the settings may be a stranger's, and --deep would run what they name
        settings = settings.overridden(deep=bool(deep), quick=False)
        for flag in filter(gathering.get, ("since", "quick", "isolate")):
            warn(f"--{flag} has no effect with --from, which runs no tests. Give it to `faultloc collect`.")
    rank_and_show(settings, sources or [], output)
    if not sources and (settings.build or settings.test_list):
        from .keep import offer_to_keep

        offer_to_keep(settings)


def rank_and_show(settings: Settings, sources: list[Path], output: Path | None) -> None:
    """Gather a run or read one, rank it, and print the result."""
    with progress_display() as progress, provisional_rankings(settings, progress.show) as provisional:
        gathered = None if sources else gather(settings, progress, provisional)
        from ..pipeline import steps

        run = gathered or steps.read_runs(sources, settings.root)
        ranking = steps.conclude(run, settings, progress)
    shows_the_rest = settings.format == "table" and not output
    for warning in ranking.warnings if shows_the_rest else caveats.all_warnings(ranking):
        warn(warning)
    if not shows_the_rest:
        for note in caveats.notes(ranking) + ([] if ranking.failures else [caveats.no_suspects(ranking)]):
            say(note)
    report = _render(ranking, settings, on_terminal=not output and sys.stdout.isatty())
    if output:
        write_text(output, report)
    else:
        sys.stdout.write(report)
    if run.extent == "interrupted" and not sources:
        raise typer.Exit(128 + signal.SIGINT)


def _render(ranking: Ranking, settings: Settings, on_terminal: bool) -> str:
    if settings.format not in ("table", "html") and not settings.values:
        ranking = _without_values(ranking)
    if settings.format != "html":  # the page has its own switch
        ranking = ranking.by(settings.by)
    if settings.format in ("github", "sarif"):
        from ..reports.github import in_checkout

        ranking = in_checkout(ranking, settings.root)
    if settings.format == "table":
        from ..reports import table

        size, links = shutil.get_terminal_size((120, 24)), settings.root if on_terminal else None
        return table.render(ranking, settings.top, links, size.columns, on_terminal, size.lines)
    return str(importlib.import_module(f"faultloc.reports.{settings.format}").render(ranking, settings.top))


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
        run = masked(gather(settings, progress))
    for warning in run.warnings:
        warn(warning)
    if note := caveats.interpreter_note(Ranking("", False, 0, 0, (), (), setup=run.setup)):
        say(note)
    save_run(run, output, settings.values)
    say(f"Saved {counted(len(run.tests), 'test')}, {len(run.having('failed')):,} of them failed, in {output}.")
