"""Wording that all outputs share, and the one place where users' text is made harmless to a terminal."""

from __future__ import annotations

import re

from faultloc_instrument.runs.wording import counted as counted

from ..ranking import Ranking, Suspect

# Control characters, surrogates, and those that reorder or break the text around them.
_UNPRINTABLE = re.compile("[\x00-\x08\x0a-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_COMMAND = re.compile(r"##(vso)?\[|^[^\S\n]*::", re.MULTILINE)


def printable(text: str) -> str:
    """One line, in which every control character shows as its escape."""
    return _UNPRINTABLE.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def inert_in_logs(text: str) -> str:
    """Defuse CI commands: `##[` anywhere, and `::` at the start of a line. GitHub obeys them in any output."""
    return _COMMAND.sub(lambda match: f"{match[0][:-1]}\\{match[0][-1]}", text)


def printable_lines(text: str) -> str:
    """Like `printable`, but line ends stay."""
    return "\n".join(map(printable, text.split("\n")))


def score_text(ranking: Ranking, suspect: Suspect) -> str:
    """A probability as a percentage; a formula's score as a number."""
    score = suspect.score
    if not ranking.calibrated:
        return f"{score:.2f}" if abs(score) < 100 else f"{score:.0f}"
    score = min(score, 0.99)  # rounding must not promise certainty
    return f"{score:.0%}" if score >= 0.095 else f"{score:.1%}" if score >= 0.001 else "<0.1%"


def brief(text: str, limit: int = 200) -> str:
    """The first line of a text, printable and cut to about `limit` characters."""
    line = text.strip().partition("\n")[0]
    return printable(line[:limit]) + ("…" if len(line) > limit else "")


def short_commit(commit: str) -> str:
    """A commit's id as people write it."""
    return commit[:7] if re.fullmatch("[0-9a-f]{40,64}", commit) else brief(commit)
