"""`faultloc train`."""

from __future__ import annotations

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from faultloc_instrument.errors import InputError
from faultloc_instrument.system.files import state_folder

from .. import state
from ..models import find_model, save_model
from ..reports.text import counted, printable
from . import options
from .mine import describe
from .terminal import progress_display, say

if TYPE_CHECKING:
    from ..training.adaptation import Adaptation
    from ..training.examples import Labelled


def train(
    context: typer.Context,
    corpora: Annotated[list[Path] | None, typer.Argument(metavar="[CORPUS]...", help="The bugs to learn from.")] = None,
    output: Annotated[Path | None, typer.Option(metavar="MODEL", help="Write the model here.")] = None,
    model: Annotated[Literal["default", "paper", "rspn"], typer.Option(help="The kind of model.")] = "default",
    adapt: Annotated[bool, typer.Option("--adapt", help="Start from the shipped model, also with --output.")] = False,
    limit: options.Limit = options.DEFAULT_LIMIT,
    python: options.Python = None,
    timeout: options.Timeout = None,
    build: options.Build = None,
    test_list: options.TestList = None,
    jobs: options.Jobs = None,
) -> None:
    """Learn from bugs.

    With no corpus, mine this repository, which runs the tests of its old commits. With a corpus and --output, train a
    new model. Otherwise adapt the shipped model, and use the result here if it is clearly better on the latest bugs.
    """
    from faultloc_corpora.checkout import head_of
    from faultloc_corpora.corpus import Corpus
    from faultloc_corpora.mining import mine
    from faultloc_corpora.parallel import Workers

    from ..training.examples import examples_of, label_bugs, part_for_training, read_bugs
    from ..training.fitting import TRAINERS

    if model != "default" and (adapt or not output):
        raise InputError(f"Only the default model adapts. To train {model}, give --output MODEL and no --adapt.")
    settings = options.settings_for(context, None, python=python, timeout=timeout, build=build, test_list=test_list)
    anew = model != "default" or bool(corpora and output and not adapt)
    with_parts, workers = anew and model == "default", Workers(jobs)
    if not corpora:
        corpora = [state.corpus_folder(settings.root)]
        head_of(settings.root)
        state_folder(settings.root)
        with progress_display() as progress:
            summary = mine(settings.request(progress), Corpus(corpora[0]), limit, workers)
        say(describe(summary, corpora[0]))
        if not summary.kept and not any(corpora[0].glob("*.run")):
            print("No bug was found to learn from, so the shipped model stays in use. To plant some:")
            print("  faultloc mine --seed-faults 50 --output .faultloc/corpus && faultloc train")
            raise typer.Exit(2 if output else 0)
    with progress_display() as progress:
        bugs = label_bugs(read_bugs(corpora), workers, progress, part_for_training if with_parts else None)
        if not any(bug.example.faulty.any() for bug in bugs):
            raise InputError(
                "In none of these bugs did a failing test reach the fault. Mine or seed more.", "no-signal"
            )
        progress("Training", 0, 0)
        if anew and output:
            save_model(output, TRAINERS[model](examples_of(bugs)), _projects(bugs))
            report = [f"Trained the {model} model on {counted(len(bugs), 'bug')}, and wrote {output}."]
        else:
            report = _adapt(bugs, settings.root, output)
    print("\n".join(map(printable, report)))


def _projects(bugs: list[Labelled]) -> dict[str, int]:
    return dict(Counter(bug.bug.project for bug in bugs))


def _verdict(result: Adaptation) -> str:
    if result.adapted["mrr"] <= result.shipped["mrr"]:
        return "That is no gain."
    chance = f"{result.luck:.0%}" if result.luck >= 0.01 else "under 1%"
    return (
        f"Luck alone would give such a gain {chance} of the time{'' if result.is_better else ', which is too often'}."
    )


def _adapt(bugs: list[Labelled], root: Path, output: Path | None) -> list[str]:
    from ..models.learned import LearnedModel
    from ..training.adaptation import FEWEST_BUGS, adapt_to

    shipped = find_model("default")[1]
    assert isinstance(shipped, LearnedModel)
    result = adapt_to(shipped, bugs)
    if result.latest:
        report = [f"On the latest {result.latest} of {len(bugs)} bugs, after adapting to the earlier ones:"]
        for name, means in (("shipped", result.shipped), ("adapted", result.adapted)):
            report.append(f"  {name}  Top-1 {means['top_1']:4.0%}  Top-5 {means['top_5']:4.0%}  MRR {means['mrr']:.3f}")
        report.append(f"  The fault rose in {result.rose} and fell in {result.fell}. {_verdict(result)}")
    else:
        report = [f"With {counted(len(bugs), 'bug')} the two models cannot be compared; that takes {FEWEST_BUGS}."]
    if output:
        save_model(output, result.model, _projects(bugs))
        return [*report, f"Wrote the adapted model to {output}."]
    if not result.is_better:
        in_use = "model adapted earlier" if state.model_file(root).is_file() else "shipped model"
        return [*report, f"The {in_use} stays in use."]
    state_folder(root)
    save_model(state.model_file(root), result.model, _projects(bugs))
    return [
        *report,
        f"The adapted model is better, and is used here from now on. To undo: delete {state.model_file(root)}",
    ]
