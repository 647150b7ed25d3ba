"""The terminal report: the failing tests and the leading suspects, on one screen."""

from __future__ import annotations

import io
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from rich.console import Console
from rich.style import Style
from rich.syntax import Syntax
from rich.text import Text

from faultloc_instrument.runs.run import TestResult

from ..ranking import Ranking, Suspect
from .text import counted, inert_in_logs, printable, score_text

_SHOWN_TESTS = 5
_SHOWN_IN_GROUP = 3
_SOURCE_LINES = 2
_LANGUAGES = {".py": "python", ".c": "c", ".h": "c"}  # guessing loads every lexer


class _Screen(NamedTuple):
    root: Path | None
    width: int
    colour: bool


def render(ranking: Ranking, top: int, root: Path | None = None, width: int = 120, colour: bool = False) -> str:
    """The report as text. With `colour` it is highlighted, and with a `root` each place is a link."""
    return printed(_rows(ranking, top, _Screen(root, width, colour)), width, colour)


def printed(rows: Iterable[Text], width: int, colour: bool) -> str:
    """Styled rows as text, with or without the terminal's escapes."""
    buffer = io.StringIO()
    console = Console(file=buffer, width=width, force_terminal=colour, color_system="standard" if colour else None)
    for row in rows:
        console.print(row, soft_wrap=True)
    return inert_in_logs(buffer.getvalue())


def _rows(ranking: Ranking, top: int, screen: _Screen) -> Iterator[Text]:
    width = screen.width
    tally = f"{ranking.passed:,} passed" + (f", {ranking.skipped:,} skipped" if ranking.skipped else "")
    if ranking.failures:
        yield Text.assemble((f"{counted(len(ranking.failures), 'test')} failed", "bold red"), f", {tally}")
    else:
        yield Text.assemble(("Nothing failed", "bold green"), f": {tally}.")
    if not ranking.groups:
        yield from _failures(ranking.failures, _SHOWN_TESTS, width)
    for number, group in enumerate(ranking.groups, 1):
        yield Text()
        yield Text(f"Likely cause {number} of {len(ranking.groups)}: {counted(len(group.tests), 'test')}", "bold")
        yield from _failures([ranking.failures[test] for test in group.tests], 2, width)
        yield from _suspects(ranking, group.lines, min(top or _SHOWN_IN_GROUP, _SHOWN_IN_GROUP), screen, False)
        if not group.lines:
            yield Text("  None of the project's code ran.", "dim")
    if ranking.lines:
        yield Text()
        if ranking.groups:
            yield Text("All failures together", "bold")
        yield from _suspects(ranking, ranking.lines, top, screen, True)
        best = ranking.lines[0]
        meaning = "chance of being the fault" if ranking.calibrated else "score"
        yield Text()
        footer = f"Ranked by {meaning} ({ranking.model}). More: faultloc explain {best.path}:{best.line}"
        yield Text(printable(footer), "dim")


def _failures(tests: Sequence[TestResult], shown: int, width: int) -> Iterator[Text]:
    for test in tests[:shown]:
        name = Text.assemble(("  FAILED ", "red"), printable(test.id), (" (flaky)" * test.flaky, "yellow"))
        message = printable(test.message.strip().partition("\n")[0])
        yield _fitted(name + Text(f"  {message}", "dim"), max(width, name.cell_len))
    if len(tests) > shown:
        yield Text(f"  and {len(tests) - shown:,} more", "dim")


def _suspects(ranking: Ranking, lines: Sequence[Suspect], top: int, screen: _Screen, reasons: bool) -> Iterator[Text]:
    root, width, colour = screen
    shown, sharing = lines[: top or None], Counter(suspect.rank for suspect in lines)
    for suspect in shown:
        link = Style(link=(root / suspect.path).as_uri()) if root else Style()
        heading = Text.assemble(
            (f"{'=' * (sharing[suspect.rank] > 1)}{suspect.rank}".rjust(4), "bold"),
            (score_text(ranking, suspect).rjust(7), "bold yellow"),
            "  ",
            (f"{printable(suspect.path)}:{suspect.line}", Style(color="cyan") + link),
            (f"  in {printable(suspect.function)}" if suspect.function else "", "dim"),
        )
        code = source_lines(ranking, suspect, _SOURCE_LINES, colour)
        if not reasons:
            yield _fitted(Text("  ").join([heading, *code[:1]]), max(width, heading.cell_len))
            continue
        yield heading
        yield from (_fitted(Text(" " * 13) + line, width) for line in code)
        yield _fitted(Text(" " * 13 + printable(_reason(suspect.why, width - 13)), "dim"), width)
        if suspect.hint:
            yield Text(" " * 13 + printable(f"hint: {suspect.hint}"), "green")
    if shown and (hidden := sum(suspect.rank == shown[-1].rank for suspect in lines[len(shown) :])):
        yield Text(f"{'':13}and {hidden:,} more tied at rank {shown[-1].rank}", "dim")


def _reason(why: Sequence[str], width: int) -> str:
    """As many whole reasons as fit."""
    count = next((count for count in range(len(why), 1, -1) if len("; ".join(why[:count])) <= width), 1)
    return "; ".join(why[:count])


def source_lines(ranking: Ranking, suspect: Suspect, most: int, colour: bool) -> list[Text]:
    """A statement's first lines, highlighted and without their common indent."""
    lines = ranking.sources.get(suspect.path, "").split("\n", suspect.end_line)[suspect.line - 1 : suspect.end_line]
    lines = [line[:400].expandtabs(4).replace("\f", "").rstrip() for line in lines]
    indent = min((len(line) - len(line.lstrip()) for line in lines if line), default=0)
    code = "\n".join(printable(line[indent:]) for line in lines[:most])
    text = Text(code)
    if colour:  # a lexer takes long to build
        language = _LANGUAGES.get(Path(suspect.path).suffix) or Syntax.guess_lexer(suspect.path)
        text = Syntax(code, language, theme="ansi_dark").highlight(code)
    rows = list(text.split())
    if rows and len(lines) > most:
        rows[-1].append(" …", "dim")
    return rows


def _fitted(text: Text, width: int) -> Text:
    text.truncate(width, overflow="ellipsis")
    return text
