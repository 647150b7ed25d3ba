"""How likely each changed line is to be the fault, given what undoing edits showed."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..evidence.change_signals import FEATURES
from ..evidence.formulas import Floats

SHIPPED = Path(__file__).with_name("shipped") / "changes.json"
# What the examples cannot teach: they hold few debugging prints, parameters that are never read, or wrong indentations.
_BOUNDS = {"inert": (None, -3.0), "copied": (3.0, None), "never_read": (3.0, None), "renested": (3.0, None)}
# Where the weights stay unless examples move them. These were learned on the slips that benchmarks/slips.tsv marks as
# "starting", and are held firmly.
_LEARNED = {
    "model": 0.3, "cure": 2.9, "cure_alone": -0.4, "cure_rewritten": 0.5, "cure_deleted": 0.9, "cure_of_all": 1.3,
    "cure_partial": -1.7, "cure_restores": 1.6, "cure_size": -0.5, "cure_leads_on": -1, "other_cure": -3,
    "support": -0.9, "reached": 0.9, "reached_among": -0.5, "called": 2.2, "read": 1.4, "guard": 1, "beside": 0.6,
    "raised": 1.8, "raises": -0.2, "guards_raised": 1.9, "feeds_raised": 1.2, "feeds_lacking": 1.7, "inert": -3,
    "familiar": -5.6, "copied": 3, "moved": -4, "moved_here": 4, "rewritten": -0.3, "deleted": -0.2, "data": 2.1,
    "data_among": -2.5, "test": 0.8, "test_among": -3.1, "header": -2.5, "top_level": -1.3, "unrun": -0.6,
    "bypassed": -2.3, "setting": 3.3, "condition": -0.1, "bare": -3.5, "constant": 0.8, "calls": -0.4,
    "share": -0.5, "all_failing": 3.4, "passing": -0.5, "ochiai": 0.9, "repaired": 1.2, "repaired_by_exchange": 3.7,
    "repaired_by_both": -2.1, "after_unused": 1.7, "unused_parameter": 1.3, "stray": 2.7, "reads_unset": -2.4,
    "crossed": 3.4, "unsets": 1.1, "lost_return": 2.2, "renested": 3, "never_read": 3, "not_passed_on": 0.7,
}  # fmt: skip
_ASSUMED = {
    "cure_rivalled": 2, "repaired_partly": -2,
    "routine": -2, "untouched": -1, "repaired_in_cure": -1,
    "odd_value": 1, "odd_name": 0.5, "outdated": 5, "not_updated": 2, "warned": 4, "orphans": 2,
    "cure_of_test": -1, "cure_of_new_check": -2, "elsewhere": -3,
}  # fmt: skip
_FIRM, _LOOSE = 10.0, 1.0
# Signs that mislead tend to do so together. So this share of the probability is given as if each said half as much.
_DOUBT = 0.3


class Example(NamedTuple):
    """One slip: the features of its rows, and which of those are faulty."""

    features: Floats
    faulty: NDArray[np.bool_]
    weight: float = 1.0

    def choices(self) -> Iterator[Example]:
        """It teaches whether the fault is in a changed line; and if so, in which."""
        features, faulty, weight = self
        yield Example(np.array([0 * features[-1], features[-1]]), np.array([not faulty[-1], faulty[-1]]), weight)
        if not faulty[-1]:
            yield Example(features[:-1], faulty[:-1], weight)


@dataclass(frozen=True)
class ChangeModel:
    """A weight for each of `FEATURES`: a softmax over the changed lines, and log odds for the row of all others."""

    weights: Floats

    def shares(self, features: Floats) -> Floats:
        """Each row's probability, given that the change brought the fault."""
        scores = features @ self.weights
        elsewhere = _softmax(np.array([0, scores[-1]]))[1]
        lines = (1 - _DOUBT) * _softmax(scores[:-1]) + _DOUBT * _softmax(scores[:-1] / 2)
        return np.append(lines * (1 - elsewhere), elsewhere)

    @classmethod
    def fit(cls, examples: Sequence[Example]) -> ChangeModel:
        """Maximise the likelihood, as it is without the share for doubt."""
        from scipy.optimize import minimize

        start = np.array([(_ASSUMED | _LEARNED).get(name, 0.0) for name in FEATURES], float)
        penalty = np.array([_FIRM if name in _LEARNED else _LOOSE for name in FEATURES])

        choices = [choice for example in examples for choice in example.choices()]

        def loss(weights: Floats) -> tuple[float, Floats]:
            value, slope = penalty @ np.square(weights - start) / 2, penalty * (weights - start)
            for features, faulty, weight in choices:
                shares = _softmax(features @ weights) + 1e-300
                value -= weight * np.log(found := shares[faulty].sum())
                slope = slope + weight * (shares - shares * faulty / found) @ features
            return float(value), slope

        bounds = [_BOUNDS.get(name, (None, None)) for name in FEATURES]
        return cls(minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds).x)

    def save(self, path: Path) -> None:
        weights = {name: round(float(weight), 3) for name, weight in zip(FEATURES, self.weights, strict=True)}
        path.write_text(json.dumps({"weights": weights}, indent=1) + "\n")


def _softmax(scores: Floats) -> Floats:
    odds = np.exp(scores - scores.max())
    return np.asarray(odds / odds.sum())


@cache
def shipped_change_model() -> ChangeModel:
    """The numbers that `benchmarks/changes.py train` learned."""
    content = json.loads(SHIPPED.read_text())
    return ChangeModel(np.array([content["weights"][name] for name in FEATURES]))
