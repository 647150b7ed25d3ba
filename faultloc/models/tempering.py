"""Turning log odds into probabilities that allow for the failures whose evidence misleads.

One softmax grows certain as the signals pile up. Yet some faults lie far from where everything points, however
clearly it points. A mixture of a sharp softmax and a flat one says so. Even then a first suspect that stands far above
the rest is right less often than it seems, and one in a crowd more often, so a second step corrects its probability
by a logistic regression, and moves the others' along. Neither step changes the order of two candidates.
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
_POWERS = (0.3, 2.0)  # suspects that tie cannot be parted by any power
_SUREST = 0.999


class Tempering(NamedTuple):
    """The log odds are multiplied by `flat` for a `share` of failures, and by `sharp` for the rest.

    Then the first suspect's own log odds are multiplied by `slope`, and `shift` is added.
    """

    sharp: float = 1.0
    flat: float = 1.0
    share: float = 0.0
    slope: float = 1.0
    shift: float = 0.0

    def probabilities(self, scores: Floats) -> Floats:
        """The probabilities of one failure's candidates, given their log odds."""
        mixed = self.mixed(scores, np.array([len(scores)]))
        if (self.slope, self.shift) == (1, 0):
            return mixed
        wanted = 1 / (1 + np.exp(-self.slope * _logit(mixed.max()) - self.shift))
        relative, (low, high) = mixed / mixed.max(), _POWERS
        for _ in range(30):  # the higher the power that all are raised to, the more goes to the first
            power = (low + high) / 2
            odds = relative**power
            low, high = (power, high) if 1 / odds.sum() < wanted else (low, power)
        return np.asarray(odds / odds.sum())

    def mixed(self, scores: Floats, sizes: Indices, offsets: Floats | float = 0.0) -> Floats:
        """The first step alone, within each run of `sizes` log odds. `offsets` are added to those, and never scaled."""
        sharp, flat = (softmax(scores * factor + offsets, sizes)[0] for factor in (self.sharp, self.flat))
        return (1 - self.share) * sharp + self.share * flat


def fit_tempering(lists: Lists, scores: Floats) -> Tempering:
    """The tempering under which the faults are likeliest, given left-out log odds. Few bugs leave it near `_START`."""
    from scipy.optimize import minimize

    offsets, starts = lists.offsets, np.cumsum(lists.sizes) - lists.sizes

    def loss(point: Floats) -> float:
        found = np.add.reduceat(Tempering(*point).mixed(scores, lists.sizes, offsets) * lists.faulty, starts)
        return float(_PENALTY * np.square(point - _START).sum() - np.log(found + 1e-300).sum())

    mixture = minimize(loss, _START, method="L-BFGS-B", bounds=_BOUNDS).x.tolist()
    first = starts + [part.argmax() for part in np.split(scores, starts[1:])]
    said = _logit(Tempering(*mixture).mixed(scores, lists.sizes, offsets)[first])
    sign = np.where(lists.faulty[first], -1, 1)

    def loss_of_first(point: Floats) -> float:
        return float(np.square(point - (1, 0)).sum() + np.logaddexp(0, sign * (point[0] * said + point[1])).sum())

    return Tempering(*mixture, *minimize(loss_of_first, (1, 0), bounds=((0.2, 2), (-2, 2))).x.tolist())


def _logit(chance: Floats) -> Floats:
    chance = np.minimum(chance, _SUREST)
    return np.asarray(np.log(chance / (1 - chance)))
