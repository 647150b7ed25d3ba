"""Grouping failing tests by their likely cause."""

from __future__ import annotations

import numpy as np

from .formulas import Floats, ratio
from .neighbours import spread_out
from .spectrum import Spectrum

MAX_GROUPS = 6
_CLUSTERED = 200
_LIKENESS = 0.07


def group_failures(spectrum: Spectrum) -> list[list[int]]:
    """Split `spectrum.failing` into groups, the largest first.

    Tests are alike when they share statements that few passing tests run, or fail at the same place in the product.
    So are those that ran none of it. Groups merge by average linkage while their likeness reaches `_LIKENESS`.
    """
    count = len(spectrum.failing)
    if count < 2:
        return [spectrum.failing]
    sample = spread_out(count, _CLUSTERED)
    profiles = _profiles(spectrum, sample)
    places = np.array([next(iter(spectrum.stack(spectrum.failing[row])), -1) for row in sample])
    likeness = np.maximum(profiles @ profiles.T, (places[:, None] == places) & (places >= 0))
    idle = ~profiles.any(axis=1)
    labels = _merged(np.maximum(likeness, np.outer(idle, idle)))
    if count > len(sample):  # each test joins the group of the sampled one that it is most like
        nearest = [(_profiles(spectrum, rows) @ profiles.T).argmax(axis=1) for rows in _batches(count)]
        labels = labels[np.concatenate(nearest)]
    groups = [[spectrum.failing[row] for row in np.flatnonzero(labels == label)] for label in np.unique(labels)]
    return sorted(groups, key=lambda group: (-len(group), group))


def _batches(count: int) -> list[list[int]]:
    return [list(range(start, min(start + _CLUSTERED, count))) for start in range(0, count, _CLUSTERED)]


def _profiles(spectrum: Spectrum, rows: list[int]) -> Floats:
    weighted = spectrum.failing_rows(rows) * (~spectrum.valueless / (1 + spectrum.passed) ** 0.75).astype(np.float32)
    return np.asarray(weighted / np.maximum(np.linalg.norm(weighted, axis=1, keepdims=True), 1e-12))


def _merged(likeness: Floats) -> np.ndarray:
    labels, sizes, totals = np.arange(len(likeness)), np.ones(len(likeness)), likeness.astype(float)
    for remaining in range(len(likeness), 1, -1):
        pairs = np.outer(sizes, sizes)
        average = np.where(np.triu(pairs, 1) > 0, ratio(totals, pairs), -1)
        kept, gone = np.unravel_index(average.argmax(), average.shape)
        if average[kept, gone] < _LIKENESS and remaining <= MAX_GROUPS:
            break
        labels[labels == gone] = kept
        totals[kept] += totals[gone]
        totals[:, kept] += totals[:, gone]
        sizes[kept], sizes[gone] = sizes[kept] + sizes[gone], 0
    return labels
