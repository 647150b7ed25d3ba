"""What the editors, the HTML report and the CI formats all say about a ranking, so that they agree."""

from __future__ import annotations

from bisect import bisect_right
from functools import lru_cache
from typing import Literal

from faultloc_instrument.runs.run import TestResult

from ..ranking import Ranking, Suspect
from .text import counted, printable, score_text

Confidence = Literal["high", "medium", "low"]

# Shares of the best score. Probabilities fall away quickly down a ranking, and a formula's scores slowly.
_HEAT_STEPS = {True: (0.02, 0.08, 0.25, 0.6), False: (0.3, 0.6, 0.8, 0.95)}


def confidence(ranking: Ranking, suspect: Suspect) -> Confidence:
    """How strongly to point at a suspect. A formula's score is no probability, so it never earns `high`."""
    if not ranking.calibrated:
        return "medium" if suspect.rank == 1 else "low"
    return "high" if suspect.score >= 0.4 else "medium" if suspect.score >= 0.1 else "low"


def heat(ranking: Ranking, score: float, best: float) -> int:
    """A step from 1 to 5 on the colour scale, where 5 is about as suspect as the `best` score."""
    return 1 + bisect_right(_HEAT_STEPS[ranking.calibrated], score / best if best > 0 else 0)


def outcome(ranking: Ranking) -> str:
    """`2 failed, 40 passed, 1 skipped`."""
    counts = {"failed": len(ranking.failures), "passed": ranking.passed, "skipped": ranking.skipped}
    return ", ".join(f"{count:,} {word}" for word, count in counts.items() if count) or "no tests"


def headline(ranking: Ranking, suspect: Suspect) -> str:
    """`Suspect 1 (41%)`. There is no `#`, which GitHub would link to an issue."""
    return f"Suspect {suspect.rank} ({score_text(ranking, suspect)})"


def reasons(suspect: Suspect) -> str:
    """The evidence and the hint, as one line of plain text."""
    text = "; ".join(suspect.why) or f"run by {counted(suspect.failed, 'failing test')} and {suspect.passed:,} passing"
    return printable(f"{text}. Hint: {suspect.hint}" if suspect.hint else text)


def brief(text: str, limit: int = 200) -> str:
    """The first line of a text, printable and cut to about `limit` characters."""
    line = text.strip().partition("\n")[0]
    return printable(line[:limit]) + ("…" if len(line) > limit else "")


def failing_tests(ranking: Ranking, suspect: Suspect) -> list[TestResult]:
    """The first few failing tests that ran a suspect."""
    return [ranking.failures[position] for position in suspect.tests]


def failure_text(name: str, test: TestResult) -> str:
    """`test_total failed: assert 8 == 12`."""
    return f"{brief(name)} failed" + (f": {brief(test.message)}" if test.message.strip() else "")


def place_of(test: TestResult) -> tuple[str, int] | None:
    """Where in the project to look at a failure: the failing line of the test, else wherever it is known to be."""
    inside = [frame for frame in test.frames if frame.line > 0 and is_inside(frame.path)]
    if own := [frame for frame in inside if frame.path == test.path]:
        return own[0].path, own[0].line
    if is_inside(test.path):
        return test.path, max(test.line, 1)
    return (inside[0].path, inside[0].line) if inside else None


def is_inside(path: str) -> bool:
    """Whether a frame's path is that of a file in the project."""
    return bool(path) and not path.startswith(("/", "<", "../"))


def statement(ranking: Ranking, suspect: Suspect) -> tuple[str, ...]:
    """A suspect's lines as they were when the tests ran; none if the source was not kept."""
    return _lines(ranking.sources.get(suspect.path, ""))[suspect.line - 1 : suspect.end_line]


@lru_cache(maxsize=256)
def _lines(text: str) -> tuple[str, ...]:
    return tuple(text.split("\n")) if text else ()
