"""`faultloc engine cluster`."""

from __future__ import annotations

import shutil
import textwrap
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from faultloc_engine.errors import EngineError

from ...reports.text import printable
from ..terminal import progress_display
from .shared import Format, FormatOption, SeedOption, print_json, print_table

if TYPE_CHECKING:
    from faultloc_engine.learning.mhrc import Cluster, Hierarchy

_MEMBERS_SHOWN = 40


def cluster(
    database: Annotated[
        Path, typer.Argument(metavar="DB", help="A .db file. ?Atoms are predicted; unlisted ones are false.")
    ],
    declarations: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A .mln file that gives the types. By default they are guessed.")
    ] = None,
    samples: Annotated[
        int | None, typer.Option(min=1, help="Models to learn and average. By default 5 to 30, by the database's size.")
    ] = None,
    max_cuts: Annotated[
        int, typer.Option(min=0, help="How often a block may be cut again. 0 gives one clustering.")
    ] = 5,
    max_levels: Annotated[int, typer.Option(min=1, help="The height of a hierarchy. 1 gives flat clusterings.")] = 10,
    max_clusters: Annotated[int, typer.Option(min=1, help="The most finest clusters of one type in a block.")] = 48,
    l0: Annotated[float, typer.Option(min=0, help="The penalty for each weight that is not 0.")] = 0.01,
    l1: Annotated[float, typer.Option(min=0, help="The penalty on the size of each weight.")] = 0.1,
    seed: SeedOption = 0,
    top: Annotated[
        int, typer.Option(min=0, help="Clusterings, and rows under each, to print. 0 prints all in full.")
    ] = 10,
    output: Annotated[Path | None, typer.Option("--output", "-o", metavar="MODEL", help="Also save the model.")] = None,
    model: Annotated[Path | None, typer.Option(metavar="FILE", help="Use a saved model, and learn nothing.")] = None,
    output_format: FormatOption = Format.TABLE,
) -> None:
    """Cluster the constants and predicates of a database, and predict its unknown atoms."""
    from faultloc_engine.formats.db import read_db
    from faultloc_engine.formats.mln import read_mln
    from faultloc_engine.learning.mhrc import MHRC

    if output:
        _check_output(output, [database, declarations])
    facts = read_db(database, read_mln(declarations) if declarations else None)
    if model:
        learned = MHRC.load(model)
    else:
        learned = MHRC(
            n_samples=samples,
            max_cuts=max_cuts,
            max_levels=max_levels,
            max_clusters=max_clusters,
            l0=l0,
            l1=l1,
            seed=seed,
        )
        with progress_display() as progress:
            learned.fit(facts, progress=lambda stage, done, total: progress(stage, done, total))
    marginals, hierarchies = learned.predict_unknown(facts), learned.hierarchies()
    if output:
        learned.save(output)

    if output_format is Format.JSON:
        clusterings = [asdict(hierarchy) for hierarchy in hierarchies]
        print_json(
            {"method": "mhrc", "samples": len(learned.scores_), "marginals": marginals, "clusterings": clusterings}
        )
        return
    shown = hierarchies[: top or None]
    for number, hierarchy in enumerate(shown, 1):
        print(f"Clustering {number} of {len(hierarchies)}, which explains {hierarchy.atoms:,} atoms\n")
        _show(hierarchy, top)
    if len(shown) < len(hierarchies):
        print(f"Smaller clusterings not shown: {len(hierarchies) - len(shown)}. --top 0 prints all.\n")
    if marginals:
        ranked = sorted(marginals.items(), key=lambda item: -item[1])
        print_table(["Unknown atom", "Probability"], ((atom, f"{value:.3g}") for atom, value in ranked))
    else:
        print("No atom is unknown. To have one predicted, list it with a question mark: ?Likes(Ana, Bo)")


def _check_output(output: Path, inputs: list[Path | None]) -> None:
    """Refuse before the search, not after it."""
    if output.is_dir() or not output.parent.is_dir():
        raise EngineError(f"Cannot write {output}. Give the name of a file, in a folder that exists.")
    if output.exists() and any(path and path.exists() and output.samefile(path) for path in inputs):
        raise EngineError(f"{output} is an input, and the model would replace it. Give --output another name.")


def _show(hierarchy: Hierarchy, top: int) -> None:
    width = max(shutil.get_terminal_size().columns, 40)
    for tree in hierarchy.trees:
        print(printable(tree.title))
        print(*_branches(tree.root.children or (tree.root,), "", width, _MEMBERS_SHOWN if top else None), sep="\n")
    if combinations := hierarchy.combinations[: top or None]:
        print()
        print_table(
            ["Mostly true", "Probability", "Atoms"],
            (
                (f"{c.predicate}({', '.join(c.arguments)})", f"{c.probability:.2f}", f"{c.atoms:,}")
                for c in combinations
            ),
        )
        if hidden := len(hierarchy.combinations) - len(combinations):
            print(f"and {hidden:,} more")
    print()


def _branches(clusters: tuple[Cluster, ...], indent: str, width: int, limit: int | None) -> Iterator[str]:
    for index, node in enumerate(clusters, 1):
        fork, stem = ("└─", "  ") if index == len(clusters) else ("├─", "│ ")
        if node.children:
            yield f"{indent}{fork}┐"
            yield from _branches(node.children, indent + stem, width, limit)
            continue
        names = [printable(name) for name in node.members[:limit]]
        text = ", ".join(names) + (f" and {hidden:,} more" if (hidden := len(node.members) - len(names)) else "")
        yield from textwrap.wrap(
            text or '""',
            width,
            initial_indent=f"{indent}{fork} {node.label}: ",
            subsequent_indent=f"{indent}{stem} {' ' * len(node.label)}  ",
            break_long_words=False,
            break_on_hyphens=False,
        )
