"""The TFLM as Nath (2015, section 8.4.2) configured it, kept for comparison.

Hard EM on a Gaussian Tarantula score and a Bernoulli fault indicator, then a logistic regression with balanced
class weights in each subclass. Balancing discards each subclass's rate of faults, so the scores are no probabilities.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from faultloc_engine.tractable import TFLM, Forest

from ..evidence.case import Case
from ..evidence.formulas import Floats, tarantula
from ..evidence.neighbours import spread_out
from .base import Example, folds

_ITERATIONS = 100
_FOLDS = 2
_CHOOSING_BUGS = 150


@dataclass(frozen=True)
class PaperModel:
    """Knows the tree and the Tarantula score, and nothing else."""

    tflm: TFLM
    kind: ClassVar[str] = "paper"
    calibrated: ClassVar[bool] = False
    uses_signals: ClassVar[bool] = False

    @classmethod
    def fit(cls, examples: Sequence[Example]) -> Self:
        """Choose 1 to 4 subclasses by the share of candidates that left-out bugs let one skip."""
        examples = [example for example in examples if example.faulty.any() and not example.case.sampled]
        sample = [examples[at] for at in spread_out(len(examples), _CHOOSING_BUGS)]
        fold = folds(sample, _FOLDS)

        def skipped(subclasses: int) -> float:
            total = 0.0
            for left_out in range(_FOLDS if len(sample) >= _FOLDS else 0):
                model = cls._fit([e for e, f in zip(sample, fold, strict=True) if f != left_out], subclasses)
                for case, faulty, _ in (e for e, f in zip(sample, fold, strict=True) if f == left_out):
                    scores = model.scores(case)
                    total += float(np.mean(scores < scores[faulty].max()))
            return total

        return cls._fit(examples, max(range(1, 5), key=skipped))

    @classmethod
    def _fit(cls, examples: Sequence[Example], subclasses: int) -> Self:
        tflm = TFLM(
            {"suspiciousness": "gaussian", "buggy": "bernoulli"},
            n_subclasses=subclasses,
            em="hard",
            max_iter=_ITERATIONS,
            tol=0,
            target="buggy",
            regression="balanced",
        )
        values = {
            "suspiciousness": np.concatenate([_suspiciousness(example.case) for example in examples]),
            "buggy": np.concatenate([example.case.on_nodes(example.faulty) for example in examples]),
        }
        return cls(tflm.fit(Forest.concatenate(example.case.forest for example in examples), values))

    def scores(self, case: Case) -> Floats:
        return self.tflm.predict_proba(case.forest, {"suspiciousness": _suspiciousness(case)})[case.nodes]

    def contributions(self, case: Case, candidates: Sequence[int]) -> dict[str, Floats]:
        return {}

    def to_dict(self) -> dict[str, Any]:
        return self.tflm.to_dict()

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        return cls(TFLM.from_dict(data))


def _suspiciousness(case: Case) -> Floats:
    """A compound statement takes the highest score among its lines, as in the dissertation."""
    values = case.on_nodes(np.where(case.valueless, 0.0, case.formula(tarantula)))
    schedule = case.forest.schedule
    for level in reversed(schedule.levels[1:]):
        np.maximum.at(values, schedule.order[level.parents], values[schedule.order[level.span]])
    return values
