"""Adapting the shipped model to one project, and judging whether that helped."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

from ..models.learned import LearnedModel
from ..models.training import adapt
from .evaluation.validation import apply_models
from .examples import Labelled

FEWEST_BUGS = 9


@dataclass(frozen=True)
class Adaptation:
    """`model` has learned from all the bugs. `shipped` and `adapted` are mean measures on the `latest` third of them.

    For those measures the adaptation saw only the earlier bugs. They are empty if there are too few bugs to judge.
    """

    model: LearnedModel
    latest: int
    shipped: dict[str, float]
    adapted: dict[str, float]

    @property
    def is_better(self) -> bool:
        """Whether the mean reciprocal rank rose."""
        return bool(self.latest) and self.adapted["mrr"] > self.shipped["mrr"] + 1e-9


def adapt_to(shipped: LearnedModel, bugs: Sequence[Labelled]) -> Adaptation:
    """Adapt a model to a project's bugs."""
    bugs = sorted(bugs, key=lambda labelled: labelled.bug.time)
    model = adapt(shipped, [bug.example for bug in bugs])
    if len(bugs) < FEWEST_BUGS:
        return Adaptation(model, 0, {}, {})
    cut = len(bugs) - len(bugs) // 3
    rivals = {"shipped": shipped, "adapted": adapt(shipped, [bug.example for bug in bugs[:cut]])}
    results = apply_models(rivals, bugs[cut:], deep=False)
    means = ({key: fmean(row[key] for row in results[name]) for key in ("top_1", "top_5", "mrr")} for name in rivals)
    return Adaptation(model, len(bugs) - cut, *means)
