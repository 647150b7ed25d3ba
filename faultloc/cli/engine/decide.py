"""`faultloc engine decide`."""

from __future__ import annotations

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from ..terminal import progress_display, warn
from .shared import (
    EvidenceOption,
    Format,
    FormatOption,
    MaxGroundingsOption,
    SplitWeightsOption,
    print_json,
    print_table,
)


class Search(StrEnum):
    AUTO = "auto"
    GREEDY = "greedy"
    LIFTED = "lifted"
    EXHAUSTIVE = "exhaustive"


class Inference(StrEnum):
    EFBP = "efbp"
    EFBP_STAR = "efbp-star"
    BP = "bp"
    LIFTED_BP = "lifted-bp"
    EXACT = "exact"


def decide(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A .mln file with `action` and `utility` lines.")],
    evidence: EvidenceOption = None,
    query: Annotated[
        list[str] | None,
        typer.Option(
            "--query",
            "-q",
            metavar="PRED[,PRED]",
            help="The predicates whose unlisted atoms are unknown, not false. By default, those of the utilities.",
        ),
    ] = None,
    search: Annotated[
        Search, typer.Option(help="auto is exhaustive if the choices are few, else greedy.")
    ] = Search.AUTO,
    inference: Annotated[Inference, typer.Option(help="How each move is judged.")] = Inference.EFBP,
    threshold: Annotated[float, typer.Option(help="EFBP: smaller changes of a log message are not passed on.")] = 1e-4,
    levels: Annotated[int, typer.Option(min=0, help="Lifted search and lifted BP: the number of refinements.")] = 1,
    time_limit: Annotated[float | None, typer.Option(metavar="SECONDS", help="Give the best found by then.")] = None,
    split_weights: SplitWeightsOption = False,
    max_groundings: MaxGroundingsOption = None,
    output_format: FormatOption = Format.TABLE,
) -> None:
    """Choose the actions of maximum expected utility."""
    from faultloc_engine.decisions import DecisionNetwork
    from faultloc_engine.formats.evidence import read_evidence
    from faultloc_engine.formats.mln import read_mln

    with progress_display() as progress:
        progress("Reading and grounding", 0, 0)
        loaded = read_mln(model).as_clauses() if split_weights else read_mln(model)
        facts = read_evidence(evidence or (), loaded)
        decision = DecisionNetwork(loaded, facts, query=query or None, max_groundings=max_groundings).decide(
            search=search.value,
            inference=inference.value,
            threshold=threshold,
            levels=levels,
            time_limit=time_limit,
            progress=progress,
        )
    for warning in decision.warnings:
        warn(warning)
    if output_format is Format.JSON:
        print_json(decision.to_dict())
        return
    print_table(["Action"], [[action] for action in decision.actions or ["(none)"]])
    source = "exact" if decision.inference == "exact" else "by BP"
    print(f"\nExpected utility: {decision.expected_utility:.10g} ({source})")
    print(f"Search: {decision.search}, {decision.evaluations:,} choices judged with {decision.inference}")
