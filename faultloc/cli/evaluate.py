"""`faultloc eval`."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Annotated, Literal

import typer

from . import options
from .terminal import progress_display


def evaluate(
    corpora: Annotated[list[Path], typer.Argument(metavar="CORPUS...", help="The bugs to measure on.")],
    models: Annotated[
        list[str] | None,
        typer.Option(
            "--model",
            metavar="NAME|FILE",
            help="Repeatable. default, paper and rspn are trained anew for each part left out; shipped, a formula or a "
            "file is measured as it is.",
        ),
    ] = None,
    leave_out: Annotated[
        Literal["project", "version"] | None, typer.Option(help="If left out: project, where there are several.")
    ] = None,
    train_on: Annotated[
        list[Path] | None, typer.Option(metavar="CORPUS", help="Train on these bugs instead. Repeatable.")
    ] = None,
    format: Annotated[Literal["table", "json"], typer.Option(help="JSON adds each project's figures.")] = "table",
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Compare models side by side, on bugs that they were not trained on."""
    from faultloc_corpora.parallel import Workers

    from ..models import LEARNERS, find_model
    from ..reports import evaluation
    from ..training.evaluation.compare import compare
    from ..training.examples import label_bugs, part_for_training, read_bugs

    for name in set(models or ()) - {"shipped", *LEARNERS}:
        find_model(name)
    workers = Workers(jobs, scheduler)
    measured = read_bugs(corpora)
    training = read_bugs(train_on) if train_on else measured
    bugs = {bug.run_file: bug for bug in (*measured, *training)}
    sample = part_for_training if not models or "default" in models else None
    with progress_display() as progress:
        labelled = dict(zip(bugs, label_bugs(list(bugs.values()), workers, progress, sample), strict=True))
        chosen, taught = ([labelled[bug.run_file] for bug in part] for part in (measured, training))
        summary = compare(models or (), chosen, taught, leave_out, workers, progress)
    print(json.dumps(summary) + "\n" if format == "json" else evaluation.render(summary), end="")
