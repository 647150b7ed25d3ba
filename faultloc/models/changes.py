"""How likely each changed line is to be the fault, given what undoing edits showed."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..evidence.change_signals import FEATURES
from ..evidence.formulas import Floats

SHIPPED = Path(__file__).with_name("shipped") / "changes.json"
# In the benchmark the change always holds the fault. A user's change or new test may only bring an old bug to light.
MOST_PROVEN, MOST_PRIOR = 0.98, 0.9
_PENALTY = 1.0
# What planted slips cannot teach: they hold few debugging prints, and none is an edit left out or a wrong indentation.
_BOUNDS = {"inert": (None, -3.0), "copied": (3.0, None), "never_read": (3.0, None), "renested": (3.0, None)}
# Where the weights stay unless examples move them. The last three rows are assumed; the others were learned on the
# slips that benchmarks/slips.tsv marks as "starting".
_START = {
    "model": 0.3, "cure": 3.4, "cure_alone": 0.1, "cure_rewritten": 0.4, "cure_deleted": 0.9,
    "cure_of_all": 0.5, "cure_partial": -2.1, "cure_size": -0.4, "cure_leads_on": -0.2, "support": -2.4,
    "reached": 0.8, "called": 1, "guard": 0.7, "beside": 0.7, "raised": 1.8, "guards_raised": 1.1,
    "feeds_raised": 1.7, "inert": -3, "familiar": -3, "rewritten": -0.5, "deleted": -0.7, "data": 1.6,
    "test": -0.3, "header": -3.4, "top_level": -1.8, "unrun": -1.9, "setting": 3.6, "condition": 0.4,
    "bare": -3, "constant": 1.7, "calls": -0.5, "share": 0.5, "all_failing": 3.5, "passing": -0.9,
    "ochiai": 0.5, "repaired": 2, "after_unused": 1.1, "stray": 3.1, "reads_unset": -1.9,
    "repaired_by_exchange": 3, "repaired_by_both": -2, "other_cure": -3, "raises": -1,
    "moved": -4, "moved_here": 4, "bypassed": -2, "unused_parameter": 1, "data_among": -2, "read": 1,
    "never_read": 4, "not_passed_on": 2, "renested": 4, "copied": 3, "test_among": -3,
}  # fmt: skip


@dataclass(frozen=True)
class ChangeModel:
    """A softmax over the changed lines, with one weight for each of `FEATURES`.

    `proven` is how often the fault is among them when undoing an edit cured a test, and `prior` how often otherwise.
    """

    weights: Floats
    proven: float
    prior: float

    def shares(self, features: Floats) -> Floats:
        """Each line's probability, given that the fault is in one of them."""
        odds = np.exp((scores := features @ self.weights) - scores.max())
        return np.asarray(odds / odds.sum())

    @classmethod
    def fit(cls, examples: Sequence[tuple[Floats, NDArray[np.bool_]]]) -> ChangeModel:
        """Learn from slips, each given as the features of its changed lines and which of those are faulty."""
        from scipy.optimize import minimize

        start = np.array([_START.get(name, 0.0) for name in FEATURES], float)
        usable = [(features, faulty) for features, faulty in examples if faulty.any()]

        def loss(weights: Floats) -> tuple[float, Floats]:
            value, slope = _PENALTY * np.square(weights - start).sum() / 2, _PENALTY * (weights - start)
            for features, faulty in usable:
                shares = cls(weights, 1, 1).shares(features) + 1e-300
                value -= np.log(found := shares[faulty].sum())
                slope = slope + (shares - shares * faulty / found) @ features
            return float(value), slope

        def how_often(with_cure: bool) -> float:
            hits = [faulty.any() for rows, faulty in examples if rows[:, FEATURES.index("cure")].any() == with_cure]
            return float(sum(hits) + 1) / (len(hits) + 2)

        bounds = [_BOUNDS.get(name, (None, None)) for name in FEATURES]
        weights = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds).x
        return cls(weights, min(how_often(True), MOST_PROVEN), min(how_often(False), MOST_PRIOR))

    def save(self, path: Path) -> None:
        weights = {name: round(float(weight), 3) for name, weight in zip(FEATURES, self.weights, strict=True)}
        content = {"proven": round(self.proven, 3), "prior": round(self.prior, 3), "weights": weights}
        path.write_text(json.dumps(content, indent=1) + "\n")


@cache
def shipped_change_model() -> ChangeModel:
    """The numbers that `benchmarks/changes.py train` learned."""
    content = json.loads(SHIPPED.read_text())
    return ChangeModel(np.array([content["weights"][name] for name in FEATURES]), content["proven"], content["prior"])
