"""`faultloc patterns`."""

from __future__ import annotations

import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from ..reports.text import counted
from . import options
from .terminal import progress_display

if TYPE_CHECKING:
    from ..training.patterns import Pattern, Patterns, Tally


def patterns(
    corpora: Annotated[list[Path], typer.Argument(metavar="CORPUS...", help="The bugs to learn from.")],
    rules: Annotated[int, typer.Option(min=1, metavar="N", help="The most rules to learn.")] = 5,
    conditions: Annotated[int, typer.Option(min=1, max=6, metavar="N", help="The most conditions in a rule.")] = 3,
    format: Annotated[Literal["table", "json"], typer.Option(help="Text for people, or JSON.")] = "table",
    jobs: options.Jobs = None,
) -> None:
    """Learn a few readable rules on where the bugs sit, and measure each on bugs that were left out."""
    from faultloc_corpora.parallel import Workers

    from ..training.examples import label_bugs, read_bugs
    from ..training.patterns import find_patterns

    bugs = read_bugs(corpora)
    with progress_display() as progress:
        examples = [labelled.example for labelled in label_bugs(bugs, Workers(jobs, None), progress)]
        found = find_patterns(examples, rules, conditions, progress)
    print(json.dumps(_as_json(found)) if format == "json" else _as_text(found))


def _as_json(found: Patterns) -> dict[str, Any]:
    def entry(pattern: Pattern) -> dict[str, Any]:
        return {**asdict(pattern), "support": pattern.training.bugs, "precision": pattern.left_out.precision}

    return {
        "version": 1,
        "bugs": {"training": found.training_bugs, "left_out": found.left_out_bugs},
        "baseline": entry(found.baseline),
        "rules": list(map(entry, found.rules)),
    }


def _as_text(found: Patterns) -> str:
    lines = [
        f"Learned from {counted(found.training_bugs, 'bug')}, and measured on {found.left_out_bugs:,} newer ones.",
        f"Of all statements that failing tests ran in those, {_precision(found.baseline.left_out)}.",
    ]
    for number, rule in enumerate(found.rules, 1):
        lines += ["", f"{number}. A statement that " + "\n   and ".join(rule.conditions)]
        lines.append(f"   Support:  {counted(rule.training.bugs, 'bug')}; {_precision(rule.training)}")
        lines.append(f"   Left out: {counted(rule.left_out.bugs, 'bug')}; {_precision(rule.left_out)}")
    if not found.rules:
        lines += ["", "No rule holds for enough of the bugs. More bugs may show one."]
    return "\n".join(lines)


def _precision(tally: Tally) -> str:
    if tally.precision is None:
        return "no statement matches"
    return f"{tally.faulty:,} of {tally.statements:,} are faulty ({tally.precision:.1%})"
