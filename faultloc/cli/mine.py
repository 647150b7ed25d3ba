"""`faultloc mine`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..reports.text import counted, printable
from . import options
from .terminal import progress_display

if TYPE_CHECKING:
    from faultloc_corpora.harvest import Summary


def mine(
    context: typer.Context,
    output: Annotated[Path, typer.Option(metavar="CORPUS", help="The corpus folder; a second run adds to it.")],
    repo: options.Project = None,
    limit: options.Limit = options.DEFAULT_LIMIT,
    seed_faults: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Plant N faults by mutation instead of mining fixes.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="Chooses the planted faults.")] = 0,
    deep: options.Deep = None,
    budget: options.Budget = None,
    model: options.ModelName = None,
    python: options.Python = None,
    timeout: options.Timeout = None,
    build: options.Build = None,
    test_list: options.TestList = None,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Turn a git history into a corpus of labelled bugs. It runs old commits' tests, in temporary checkouts."""
    from faultloc_corpora import mining
    from faultloc_corpora.corpus import Corpus
    from faultloc_corpora.parallel import Workers

    settings = options.settings_for(
        context, repo, python=python, timeout=timeout, build=build, test_list=test_list, model=model, budget=budget
    )
    corpus, workers = Corpus(output), Workers(jobs, scheduler)
    with progress_display() as progress:
        request = settings.request(progress)
        if seed_faults:
            from faultloc_corpora import seeding

            summary = seeding.seed_faults(request, corpus, seed_faults, workers, seed)
        else:
            summary = mining.mine(request, corpus, limit, workers)
        if deep:
            from ..pipeline.deep import deepen_corpus

            deepen_corpus(settings, corpus, workers, progress)
    print(describe(summary, output), end="")


def describe(summary: Summary, folder: Path) -> str:
    """How many bugs were kept, and why the rest were not."""
    rows = [f"{counted(summary.kept, 'bug')} in {folder}."]
    if summary.skipped:
        rows.append("Skipped:")
    for reason, count in summary.skipped.most_common():
        rows.append(f"{count:7,}  {reason}")
        if reason in summary.examples:
            rows.append(f"{'':9}such as {' '.join(summary.examples[reason].split())[:400]}")
    return "".join(printable(row) + "\n" for row in rows)
