"""All the evidence for one line of a ranking."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

from rich.text import Text

from faultloc_instrument.system.files import read_text

from ..ranking import Ranking, Suspect
from .table import printed, source_lines
from .text import counted, printable, score_text

_SOURCE_LINES = 15
_MESSAGES = 5


def render(ranking: Ranking, path: str, line: int, root: Path, width: int, colour: bool) -> str:
    """The explanation as text."""
    holding = [
        suspect for suspect in ranking.lines if suspect.path == path and suspect.line <= line <= suspect.end_line
    ]
    if holding:
        rows = list(_rows(ranking, max(holding, key=lambda suspect: suspect.line), colour))
    elif ranking.lines:
        rows = [Text(printable(f"{path}:{line} is no suspect: no failing test ran a statement there or uses one."))]
    else:
        rows = [Text("Nothing failed in the last run, so no line is a suspect.")]
    if path in ranking.sources and (root / path).is_file() and read_text(root / path) != ranking.sources[path]:
        rows.append(Text(printable(f"{path} has changed since; these are its lines as they were."), "yellow"))
    return printed(rows, width, colour)


def _rows(ranking: Ranking, suspect: Suspect, colour: bool) -> Iterator[Text]:
    inside = f"  in {printable(suspect.function)}" if suspect.function else ""
    yield Text.assemble((f"{printable(suspect.path)}:{suspect.line}", "bold cyan"), inside)
    for number, code in enumerate(source_lines(ranking, suspect, _SOURCE_LINES, colour), suspect.line):
        yield Text.assemble((f"{number:6}  ", "dim"), code)
    tied = sum(other.rank == suspect.rank for other in ranking.lines) - 1
    yield Text()
    yield Text(
        f"Rank {suspect.rank:,} of {len(ranking.lines):,}{f', tied with {tied:,} more' * (tied > 0)}; "
        f"{'chance of being the fault' if ranking.calibrated else 'score'} {score_text(ranking, suspect)} "
        f"({printable(ranking.model)})."
    )
    yield Text(f"Run by {suspect.failed:,} failing and {counted(suspect.passed, 'passing test')}.")
    yield Text("\nWhy", "bold")
    yield from (Text(f"  {printable(reason)}") for reason in suspect.why)
    if suspect.hint:
        yield Text.assemble(("\nHint, not a fix\n", "bold"), f"  {printable(suspect.hint)}")
    if suspect.tests:
        yield Text("\nFailing tests that ran it", "bold")
    for position, test in enumerate(ranking.failures[number] for number in suspect.tests):
        yield Text(f"  {printable(test.id)}")
        if position < _MESSAGES and test.message:
            yield Text(f"      {printable(test.message.strip().splitlines()[0][:200])}", "dim")
    if suspect.failed > len(suspect.tests):
        yield Text(f"  and {suspect.failed - len(suspect.tests):,} more", "dim")
