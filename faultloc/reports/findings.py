"""What the terminal, the editors, the HTML report and the CI formats all say about a suspect, so that they agree."""

from __future__ import annotations

from bisect import bisect_right
from functools import lru_cache
from itertools import takewhile
from typing import Literal

from ..ranking import Ranking, Suspect
from .text import counted, printable, score_text

Confidence = Literal["high", "medium", "low"]

_CHANCE_STEPS = (0.01, 0.04, 0.12, 0.3)
_FORMULA_STEPS = (0.3, 0.6, 0.8, 0.95)  # shares of the best score
_TRIVIAL = 0.01
_LEADING = 10


def confidence(ranking: Ranking, suspect: Suspect) -> Confidence:
    """How strongly to point at a suspect. A formula's score is no probability, so it never earns `high`."""
    if not ranking.calibrated:
        return "medium" if suspect.rank == 1 else "low"
    return "high" if suspect.score >= 0.4 else "medium" if suspect.score >= 0.1 else "low"


def heat(ranking: Ranking, score: float, best: float) -> int:
    """A step from 1 to 5 on the colour scale: by the probability itself, or by a formula's share of its `best`."""
    if ranking.calibrated:
        return 1 + bisect_right(_CHANCE_STEPS, score)
    return 1 + bisect_right(_FORMULA_STEPS, score / best if best > 0 else 0)


def leading(ranking: Ranking, top: int | None) -> tuple[Suspect, ...]:
    """The first `top` suspects, or all for 0. For None, up to ten, stopping where the probabilities become trivial."""
    if top is not None:
        return ranking.top(top)
    lines = ranking.lines[:_LEADING]
    if not ranking.calibrated or not lines:
        return lines
    least = min(_TRIVIAL, lines[0].score / 4)
    return tuple(takewhile(lambda suspect: suspect.score >= least, lines))


def headline(ranking: Ranking, suspect: Suspect) -> str:
    """`Suspect 1 (41%)`. There is no `#`, which GitHub would link to an issue."""
    return f"Suspect {suspect.rank} ({score_text(ranking, suspect)})"


def reasons(suspect: Suspect) -> str:
    """The evidence, the values and the hint, as one line of plain text."""
    text = "; ".join(suspect.why) or f"run by {counted(suspect.failed, 'failing test')} and {suspect.passed:,} passing"
    text += f". Values: {'. '.join(suspect.values)}" if suspect.values else ""
    return printable(f"{text}. Hint: {suspect.hint}" if suspect.hint else text)


def span(suspect: Suspect) -> tuple[int, int]:
    """The first and last line to mark: the one line that matters if that is known, else the whole statement."""
    return (suspect.focus, suspect.focus) if suspect.focus else (suspect.line, suspect.end_line)


def statement(ranking: Ranking, suspect: Suspect) -> tuple[str, ...]:
    """The lines of a suspect's `span` as they were when the tests ran; none if the source was not kept."""
    first, last = span(suspect)
    return source(ranking, suspect.path)[first - 1 : last]


def source(ranking: Ranking, path: str) -> tuple[str, ...]:
    """A file's lines as they were when the tests ran; none if it was not kept."""
    return _lines(ranking.sources.get(path, ""))


@lru_cache(maxsize=256)
def _lines(text: str) -> tuple[str, ...]:
    return tuple(text.removesuffix("\n").split("\n")) if text else ()
