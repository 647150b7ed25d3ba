"""`faultloc engine infer`."""

from __future__ import annotations

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from faultloc_engine.errors import EngineError, TooLargeError

from ..terminal import progress_display, warn
from .shared import (
    EvidenceOption,
    Format,
    FormatOption,
    MaxGroundingsOption,
    SeedOption,
    SplitWeightsOption,
    print_json,
    print_table,
)

if TYPE_CHECKING:
    from faultloc_engine import Result

MAX_PRINTED = 10_000_000


class Method(StrEnum):
    AUTO = "auto"
    EXACT = "exact"
    BP = "bp"
    LIFTED_BP = "lifted-bp"
    COUNT = "count"
    MCSAT = "mcsat"
    SEARCH = "search"


def infer(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A .mln, .uai or .bif file, or what `learn` wrote.")],
    evidence: EvidenceOption = None,
    query: Annotated[
        list[str] | None,
        typer.Option(
            "--query",
            "-q",
            metavar="PRED[,PRED]",
            help="Predicates, atoms like Friends(Ana,y), a network's variables, or formulas. By default, all.",
        ),
    ] = None,
    query_file: Annotated[Path | None, typer.Option(metavar="FILE", help="More queries, one a line.")] = None,
    method: Annotated[
        Method, typer.Option(help="auto is exact where that is quick, and checks its answer elsewhere.")
    ] = Method.AUTO,
    most_probable: Annotated[bool, typer.Option("--map", help="Give the most probable world instead.")] = False,
    split_weights: SplitWeightsOption = False,
    damping: Annotated[float | None, typer.Option(help="BP: the share of the old message that is kept.")] = None,
    tolerance: Annotated[float, typer.Option(min=0, help="BP: converged when no log message moves more.")] = 1e-10,
    max_iterations: Annotated[int, typer.Option(min=1, help="BP: give up after this many.")] = 1000,
    potential_tolerance: Annotated[
        float, typer.Option(min=0, help="Lifted BP: merge log potentials that are this close.")
    ] = 0.0,
    levels: Annotated[int | None, typer.Option(min=0, help="Lifted BP: stop after this many refinements.")] = None,
    noise: Annotated[
        int | None, typer.Option(min=0, help="Lifted BP on hypercubes, each wrong about at most this many atoms.")
    ] = None,
    bounds: Annotated[
        bool, typer.Option("--bounds", help="Lifted BP: intervals that hold ground BP's marginals.")
    ] = False,
    samples: Annotated[int, typer.Option(min=1, help="MC-SAT and Gibbs: the number of samples.")] = 10_000,
    seed: SeedOption = 0,
    max_groundings: MaxGroundingsOption = None,
    max_entries: Annotated[
        int | None, typer.Option(min=1, help="Exact inference: the most entries of its tables.")
    ] = None,
    time_limit: Annotated[float | None, typer.Option(metavar="SECONDS", help="--map: how long to search.")] = None,
    output_format: FormatOption = Format.TABLE,
) -> None:
    """Compute the probabilities of atoms given a model and evidence."""
    import faultloc_engine as engine

    loaded = engine.read_model(model)
    if split_weights and isinstance(loaded, engine.MLN):
        loaded = loaded.as_clauses()
    facts: Any = [Path(name) for name in evidence or ()]
    if getattr(loaded, "KIND", "") in ("rspn", "tflm"):
        raise EngineError(f"{model} is about objects and their parts, which no file describes. Call `infer` in Python.")
    if hasattr(loaded, "schema_"):  # rules and trees also take srlearn's files
        from faultloc_engine.learning.relational.inputs import read_relational_evidence

        facts = read_relational_evidence(facts, loaded)  # type: ignore[arg-type]
    queries: Any = [*(query or ()), *[query_file] * bool(query_file)]
    with progress_display() as progress:
        result = engine.infer(
            loaded,
            facts,
            queries,
            method=method.value,
            most_probable=most_probable,
            damping=damping,
            tolerance=tolerance,
            max_iterations=max_iterations,
            potential_tolerance=potential_tolerance,
            levels=levels,
            noise=noise,
            bounds=bounds,
            samples=samples,
            seed=seed,
            max_groundings=max_groundings,
            max_entries=max_entries,
            time_limit=time_limit,
            progress=progress,
        )
    _show(result, most_probable, output_format)


def _show(result: Result, most_probable: bool, output_format: Format) -> None:
    if (size := len(result.marginals)) > MAX_PRINTED:
        raise TooLargeError(
            f"The query has {size:,} unknown atoms, and at most {MAX_PRINTED:,} are printed. "
            "Ask for fewer predicates, or for atoms like Friends(Ana,y)."
        )
    for warning in result.warnings:
        warn(warning)
    true_atoms = [atom for atom, value in result.marginals.items() if value] if most_probable else []
    if output_format is Format.JSON:
        print_json(result.to_dict() | ({"map": true_atoms} if most_probable else {}))
        return
    if most_probable:
        print_table(["True in the most probable world"], ([atom] for atom in true_atoms))
    elif result.lower is not None and result.upper is not None:
        rows = zip(result.marginals.items(), result.lower.items(), result.upper.items(), strict=True)
        cells = ([row[0][0], *(f"{value:.6g}" for _, value in row)] for row in rows)
        print_table(["Atom", "Probability", "BP at least", "BP at most"], cells)
    else:
        print_table(["Atom", "Probability"], ((atom, f"{value:.6g}") for atom, value in result.marginals.items()))
    if result.means:
        print()
        print_table(["Number", "Mean"], ((name, f"{value:.6g}") for name, value in result.means.items()))
    print("\n" + result.summary())
