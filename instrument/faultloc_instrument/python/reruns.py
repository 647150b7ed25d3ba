"""What the reruns of failed tests add to their first run."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..runs.run import Frame, Ids, Source, Stack, distinct
from .journals import Step

MOST_SWALLOWED = 3
LEAST_LIKENESS = 0.8  # the share of their lines that two tests must have in common


def stacks_of(records: Iterable[Sequence[Any]]) -> tuple[Stack, ...]:
    """Stacks from the guest's triples of label, frames and message."""
    return tuple(
        Stack(label, tuple(Frame(*frame) for frame in frames), message.encode("utf-8", "backslashreplace").decode())
        for label, frames, message in records
    )


def swallowed(reruns: Iterable[Step], sources: Iterable[Source]) -> tuple[Stack, ...]:
    """The last exceptions that went through product code and never reached the test, the latest first."""
    records = next((found for rerun in reruns if (found := (rerun.result or {}).get("swallowed"))), ())
    product = {source.path for source in sources if not source.is_test} if records else ()
    return tuple(stack for stack in stacks_of(records) if stack.frames[0].path in product)[:MOST_SWALLOWED]


def lend_hidden_lines(covered: list[Ids], first_lines: Mapping[int, Ids], rerun: Sequence[int]) -> None:
    """Give each failed test that was not rerun the lines that the rerun of a very similar one brought to light.

    Only some failures are rerun. Without this, code behind a cache would seem to be run by those alone, and so rank
    below the lookup that all of them run. `first_lines` has every failed test's lines before any rerun, by its
    position in `covered`, and `rerun` the positions of those that were rerun.
    """
    hidden = {position: np.setdiff1d(covered[position], first_lines[position], True) for position in rerun}
    if not any(len(lines) for lines in hidden.values()):
        return
    for position in first_lines.keys() - hidden.keys():
        likeness, twin = max((_likeness(first_lines[position], first_lines[other]), other) for other in rerun)
        if likeness >= LEAST_LIKENESS:
            covered[position] = distinct(np.concatenate([covered[position], hidden[twin]]))


def _likeness(one: Ids, other: Ids) -> float:
    shared = len(np.intersect1d(one, other, True))
    return shared / max(len(one) + len(other) - shared, 1)
