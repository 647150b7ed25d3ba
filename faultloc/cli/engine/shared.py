"""The options that the engine's commands share, and how they print their results."""

import json
import sys
from collections.abc import Iterable, Mapping, Sequence
from enum import StrEnum
from typing import Annotated, Any

import typer

from ...reports.text import printable


class Format(StrEnum):
    TABLE = "table"
    JSON = "json"


FormatOption = Annotated[Format, typer.Option("--format", help="A table for people, or JSON for programs.")]
EvidenceOption = Annotated[
    list[str] | None,
    typer.Option(
        "--evidence",
        "-e",
        metavar="FILE",
        help="Facts: .db, .csv, .tsv, .npy, .npz, or PREDICATE=FILE for a table. May be repeated.",
    ),
]
SplitWeightsOption = Annotated[
    bool, typer.Option("--split-weights", help="Divide each formula's weight among its clauses, as Alchemy does.")
]
MaxGroundingsOption = Annotated[int | None, typer.Option(min=1, help="Refuse a larger ground network.")]
SeedOption = Annotated[int, typer.Option(min=0, help="Seed for the random choices.")]


def print_json(result: Mapping[str, Any]) -> None:
    indent = 1 if len(result.get("marginals", ())) < 10_000 else None  # indenting takes the slow encoder
    print(json.dumps({"version": 1, **result}, indent=indent, allow_nan=False))


def print_table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Plain aligned columns: results run to millions of rows, and are often piped on."""
    lines = [list(headers), *([printable(cell) for cell in row] for row in rows)]
    widths = [max(len(line[at]) for line in lines) for at in range(len(headers))]
    sys.stdout.writelines("  ".join(map(str.ljust, line, widths)).rstrip() + "\n" for line in lines)
