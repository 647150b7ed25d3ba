"""Choosing what to say of a suspect. Each family of signals words its own, in the module that works them out."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .formulas import Floats

MAX_REASONS = 4
NOTICEABLE = 0.15  # in log odds
Signals = dict[str, ArrayLike]
"""For each signal's name, a value for each candidate."""


class Resemblance(str):
    """The text of a reason that says only that two things have a word in common."""


class Reason(NamedTuple):
    """`word` says what is true of one candidate, with names and numbers; or nothing, if it has nothing specific.

    The reason is given where its `signals`, named with spaces between, raised the score noticeably. Signals that
    measure much the same thing share their credit unevenly, so a reason adds up all such. A reason that is
    `worth_knowing` is given even if the model makes nothing of it, and one that is `always` given is never crowded out.
    """

    signals: str
    word: Callable[[int], str]
    worth_knowing: bool = False
    always: bool = False


class Evidence(NamedTuple):
    """A family of signals, and the reasons that word them. A signal that would tell a reader nothing has no reason."""

    signals: Signals
    reasons: Sequence[Reason] = ()


def reasons_for(
    reasons: Sequence[Reason], contributions: Mapping[str, Floats], candidates: Sequence[int]
) -> list[tuple[str, ...]]:
    """For each candidate its reasons, the weightiest first. `contributions` has one number for each of them."""
    weights = np.zeros((len(reasons), len(candidates)))
    for row, reason in zip(weights, reasons, strict=True):
        row += sum(contributions.get(name, 0.0) for name in reason.signals.split())
        if reason.always or reason.worth_knowing:
            np.maximum(row, NOTICEABLE, out=row)
    rows = []
    for candidate, row in zip(candidates, weights.T, strict=True):
        room, said = MAX_REASONS - sum(reason.always for reason in reasons), []
        for reason in (reasons[at] for at in np.argsort(-row, kind="stable").tolist() if row[at] >= NOTICEABLE):
            if (room or reason.always) and (text := reason.word(candidate)):
                said.append(text)
                room -= not reason.always
        rows.append(tuple(said))
    return rows


def code(text: str, most: int = 40) -> str:
    """A name, or a short piece of code, as reasons show it."""
    return f"`{shortened(text, most)}`"


def shortened(text: str, most: int) -> str:
    """The text on one line, of at most so many characters."""
    text = " ".join(text.split())
    return text if len(text) <= most else text[: most - 3].rstrip() + "..."


def listed(items: Iterable[str]) -> str:
    """
    >>> listed("abc"), listed("a")
    ('a, b and c', 'a')
    """
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last
