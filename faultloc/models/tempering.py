"""Turning log odds into probabilities that allow for the failures whose evidence misleads.

One softmax grows certain as the signals pile up. Yet some faults lie far from where everything points, however
clearly it points. A mixture of a sharp softmax and a flat one says so, and never changes the order of two candidates.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..evidence.formulas import Floats
from ..evidence.neighbours import Indices
from .softmax import Lists, softmax

_START = (1.25, 0.8, 0.45)
_BOUNDS = ((0.7, 3.0), (0.1, 1.0), (0.0, 0.8))
_PENALTY = 10.0
_WEIGHT_OF_FIRST = 3.0


class Tempering(NamedTuple):
    """The log odds are multiplied by `flat` for a `share` of failures, and by `sharp` for the rest."""

    sharp: float = 1.0
    flat: float = 1.0
    share: float = 0.0

    def probabilities(self, scores: Floats, sizes: Indices, offsets: Floats | float = 0.0) -> Floats:
        """The probabilities within each run of `sizes` log odds. `offsets` are added to those, and never scaled."""
        sharp, flat = (softmax(scores * factor + offsets, sizes)[0] for factor in (self.sharp, self.flat))
        return (1 - self.share) * sharp + self.share * flat


def fit_tempering(lists: Lists, scores: Floats) -> Tempering:
    """The tempering under which the faults are likeliest, given left-out log odds. Few bugs leave it near `_START`.

    The figure that users judge is that of the first suspect, so how well it foretold a hit or a miss counts extra.
    """
    from scipy.optimize import minimize

    offsets, starts = lists.offsets, np.cumsum(lists.sizes) - lists.sizes
    first = starts + [part.argmax() for part in np.split(scores, starts[1:])]

    def loss(point: Floats) -> float:
        chances = Tempering(*point).probabilities(scores, lists.sizes, offsets)
        found = np.add.reduceat(chances * lists.faulty, starts)
        foretold = np.where(lists.faulty[first], chances[first], np.maximum(1 - chances[first], 0))
        likelihood = np.log(found + 1e-300).sum() + _WEIGHT_OF_FIRST * np.log(foretold + 1e-9).sum()
        return float(_PENALTY * np.square(point - _START).sum() - likelihood)

    return Tempering(*minimize(loss, _START, method="L-BFGS-B", bounds=_BOUNDS).x.tolist())
