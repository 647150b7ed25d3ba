"""Adapting the shipped model to one project, and judging whether that helped."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import fmean

import numpy as np

from ..evidence.formulas import Floats
from ..models.learned import LearnedModel
from .evaluation.validation import apply_models
from .examples import Labelled
from .fitting import adapt

MOST_LUCK = 0.05
FEWEST_BUGS = 15
"""A third of them are compared, and even five gains out of five come by luck once in 32 times."""
_FLIPS = 14


@dataclass(frozen=True)
class Adaptation:
    """`model` has learned from all the bugs. `shipped` and `adapted` are mean measures on the `latest` third of them.

    For those measures the adaptation saw only the earlier bugs. They are empty if there are too few bugs to judge.
    The fault's rank `rose` in some of the latest bugs and `fell` in others; `luck` is the p-value of the gain.
    """

    model: LearnedModel
    latest: int = 0
    shipped: dict[str, float] = field(default_factory=dict)
    adapted: dict[str, float] = field(default_factory=dict)
    rose: int = 0
    fell: int = 0
    luck: float = 1.0

    @property
    def is_better(self) -> bool:
        """Whether the mean reciprocal rank rose by more than luck explains."""
        return self.luck <= MOST_LUCK


def adapt_to(shipped: LearnedModel, bugs: Sequence[Labelled]) -> Adaptation:
    """Adapt a model to a project's bugs."""
    bugs = sorted(bugs, key=lambda labelled: labelled.bug.time)
    model = adapt(shipped, [bug.example for bug in bugs])
    if len(bugs) < FEWEST_BUGS:
        return Adaptation(model)
    cut = len(bugs) - len(bugs) // 3
    rivals = {"shipped": shipped, "adapted": adapt(shipped, [bug.example for bug in bugs[:cut]])}
    before, after = apply_models(rivals, bugs[cut:], deep=False).values()
    gains = np.round([new["mrr"] - old["mrr"] for old, new in zip(before, after, strict=True)], 9)
    return Adaptation(
        model, len(gains), _means(before), _means(after), int((gains > 0).sum()), int((gains < 0).sum()), luck_of(gains)
    )


def _means(rows: list[dict[str, float]]) -> dict[str, float]:
    return {key: fmean(row[key] for row in rows) for key in ("top_1", "top_5", "mrr")}


def luck_of(gains: Floats) -> float:
    """The chance of so large a total if each gain were as likely to be a loss: Fisher's paired permutation test.

    It is exact for up to 14 gains that are not 0, and otherwise tries 2**14 choices of signs.

    >>> luck_of(np.array([0.5, 0.5, 0.0, 0.2, 0.1]))
    0.0625
    """
    gains = gains[gains != 0]
    if len(gains) <= _FLIPS:
        flipped = np.arange(2 ** len(gains))[:, None] >> np.arange(len(gains)) & 1
    else:
        flipped = np.random.default_rng(0).integers(2, size=(2**_FLIPS, len(gains)), dtype=np.int8)
    return float(np.mean(flipped @ gains <= 1e-12))
