"""How well one ranking did. Ties count as their exact expectation over all orders, and a missing fault as a miss."""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.typing import NDArray

from ...evidence.formulas import Floats
from ...evidence.neighbours import Indices
from ...pipeline.suspects import settled
from ..examples import Labelled

TOP = (1, 3, 5, 10)
READ_LINES = 5
MEASURES = (*(f"top_{k}" for k in TOP), "mrr", "within_5_lines", "function_top_1", "fraction_skipped")
Mask = NDArray[np.bool_]


def measure(labelled: Labelled, scores: Floats, calibrated: bool) -> dict[str, float]:
    """All of `MEASURES`, and `confidence`, the top score."""
    scores, faulty = settled(scores), labelled.example.faulty
    ranks, chances = first_fault(scores, faulty)
    result = {f"top_{k}": float(chances[ranks <= k].sum()) for k in TOP}
    result["mrr"] = float((chances / ranks).sum())
    result["within_5_lines"] = within_lines(scores, faulty, labelled.lengths, READ_LINES)
    result["function_top_1"] = _function_top_1(labelled, scores, calibrated)
    result["fraction_skipped"] = fraction_skipped(scores, faulty, labelled.executable, labelled.program_size)
    result["confidence"] = float(scores.max())
    return result


def first_fault(scores: Floats, faulty: Mask) -> tuple[Indices, Floats]:
    """The ranks that the first faulty statement can have, and the chance of each.

    >>> first_fault(np.array([3.0, 2, 2]), np.array([False, False, True]))
    (array([2, 3]), array([0.5, 0.5]))
    """
    if not faulty.any():
        return np.empty(0, np.intp), np.empty(0)
    above, tied = _around_best(scores, faulty)
    size, faults = int(tied.sum()), int((tied & faulty).sum())
    hit = faults / (size - np.arange(size - faults + 1))
    missed_so_far = np.concatenate(([1.0], np.cumprod(1 - hit)[:-1]))
    return above.sum() + 1 + np.arange(len(hit)), hit * missed_so_far


def within_lines(scores: Floats, faulty: Mask, lengths: Indices, budget: int) -> float:
    """The chance of meeting the fault within `budget` physical lines, if it is on any line of its statement alike."""
    if not faulty.any():
        return 0.0
    above, tied = _around_best(scores, faulty)
    faults = lengths[tied & faulty]

    @cache
    def chance(left: int, innocent: tuple[int, ...]) -> float:
        if left <= 0:
            return 0.0
        total = float(np.minimum(left / faults, 1).sum())
        for length, count in enumerate(innocent):
            if count:
                total += count * chance(left - length, (*innocent[:length], count - 1, *innocent[length + 1 :]))
        return total / (len(faults) + sum(innocent))

    innocent = np.bincount(np.minimum(lengths[tied & ~faulty], budget))
    return chance(budget - int(lengths[above].sum()), tuple(innocent.tolist()))


def fraction_skipped(scores: Floats, faulty: Mask, executable: Indices, program_size: int) -> float:
    """The share of the program's executable lines that rank below the first fault (Nath 2015, section 8.4.2)."""
    if not faulty.any() or not program_size:
        return 0.0
    above, tied = _around_best(scores, faulty)
    faults = executable[tied & faulty]
    read = executable[above].sum() + executable[tied & ~faulty].sum() / (len(faults) + 1) + faults.mean()
    return float(1 - read / program_size)


def _around_best(scores: Floats, faulty: Mask) -> tuple[Mask, Mask]:
    best = scores[faulty].max()
    return scores > best, scores == best


def _function_top_1(labelled: Labelled, scores: Floats, calibrated: bool) -> float:
    totals = np.zeros(labelled.function.max() + 1) if calibrated else np.full(labelled.function.max() + 1, -np.inf)
    (np.add if calibrated else np.maximum).at(totals, labelled.function, scores)
    faulty = np.bincount(labelled.function, labelled.in_faulty_function) > 0
    return float(faulty[totals == totals.max()].mean())
