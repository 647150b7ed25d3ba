"""Suspects in the terminal: each with its code and reasons, and neighbours of one function in a single excerpt."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise

from rich.text import Text

from ..ranking import Ranking, Suspect
from .findings import span
from .rows import Screen, packed
from .text import printable, score_text

MARGIN = 11
_NEAR = 12
_NEIGHBOURS = 3
_STATEMENT_LINES = 2


def neighbourhoods(suspects: Sequence[Suspect]) -> list[list[Suspect]]:
    """Put each suspect with a better one that is near it in the same function. The best of each list comes first."""
    found: list[list[Suspect]] = []
    for suspect in suspects:
        for group in found:
            best = group[0]
            same = (best.path, best.function) == (suspect.path, suspect.function)
            if same and abs(best.at - suspect.at) <= (_NEAR if best.function else 2) and len(group) <= _NEIGHBOURS:
                group.append(suspect)
                break
        else:
            found.append([suspect])
    return found


def heading(ranking: Ranking, suspect: Suspect, tied: bool, screen: Screen) -> Text:
    """` 1    44%  shop/pricing.py:15  in bulk_discount`. The place is never cut."""
    row = Text.assemble(
        (f"{'=' * tied}{suspect.rank}".rjust(2), "bold"),
        (score_text(ranking, suspect).rjust(7), "bold yellow"),
        "  ",
        screen.place(suspect.path, suspect.at),
    )
    if not suspect.function or row.cell_len + 10 > screen.width:
        return row
    return screen.fitted(row + Text(f"  in {printable(suspect.function)}", "dim"))


def one_row(ranking: Ranking, suspect: Suspect, tied: bool, screen: Screen) -> Text:
    """A suspect's heading, and as much of its code as fits beside that."""
    row = heading(ranking, suspect._replace(function=""), tied, screen)
    code = screen.code(ranking, suspect.path, [suspect.at]).values()
    return screen.fitted(Text("  ").join([row, *code])) if row.cell_len + 10 <= screen.width else row


def excerpt(ranking: Ranking, group: Sequence[Suspect], screen: Screen, prose_rows: int) -> Iterator[Text]:
    """The code of a neighbourhood, and for its best suspect the values, reasons and hint on `prose_rows` rows each."""
    best = group[0]
    yield from _code(ranking, group, screen)
    room = screen.width - MARGIN
    # How the passing tests differ comes after a semicolon. It is the point of such a value, so it is not cut.
    contrasts, plain = ([value for value in best.values if ("; " in value) == has] for has in (True, False))
    for value in [*contrasts, *packed(plain, ", ", room)][:prose_rows]:
        yield from screen.wrapped(value, "magenta", MARGIN, 2 if value in contrasts else 1)
    yield from screen.wrapped(_whole_ones(best.why, room * prose_rows), "dim", MARGIN, prose_rows)
    if hinted := next((suspect for suspect in group if suspect.hint), None):
        label = "hint" if hinted is best else f"hint for line {hinted.at}"
        yield from screen.wrapped(f"{label}: {hinted.hint}", "green", MARGIN, prose_rows + 1)


def _code(ranking: Ranking, group: Sequence[Suspect], screen: Screen) -> Iterator[Text]:
    best = group[0]
    first, last = span(best)
    scores = {suspect.at: score_text(ranking, suspect) for suspect in reversed(group[1:])}
    numbers = {*scores, best.line, *range(first, min(last, first + _STATEMENT_LINES - 1) + 1)}
    numbers |= {before + 1 for before, after in pairwise(sorted(numbers)) if after - before == 2}
    code = screen.code(ranking, best.path, sorted(numbers))
    digits = len(str(max(numbers)))
    for number, line in code.items():
        if not line and number not in scores:
            continue
        row = Text.assemble(
            (scores.get(number, "").rjust(MARGIN - 2), "yellow"),
            "  ",
            (">" if number == best.at else " ", "bold"),
            (f" {number:{digits}}  ", "dim"),
            line,
        )
        if number < max(last, *code) and number + 1 not in code:
            row.append(" …", "dim")
        yield screen.fitted(row)


def _whole_ones(parts: Sequence[str], room: int) -> str:
    """As many whole parts as fit, allowing for the space that is lost where a row breaks."""
    slack = 8 if room > 120 else 0
    count = next((count for count in range(len(parts), 1, -1) if len("; ".join(parts[:count])) <= room - slack), 1)
    return "; ".join(parts[:count])
