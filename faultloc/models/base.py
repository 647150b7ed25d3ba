"""What every model offers, and what it learns from."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from ..evidence.case import Case
from ..evidence.formulas import Floats


class Example(NamedTuple):
    """A case with its answer. Examples of one `group` are alike, so cross-validation keeps them together."""

    case: Case
    faulty: NDArray[np.bool_]
    group: str


class Model(Protocol):
    """Scores the candidates of a case. If `calibrated`, the scores are probabilities."""

    calibrated: ClassVar[bool]
    uses_signals: ClassVar[bool]

    def scores(self, case: Case) -> Floats:
        """One score for each candidate; higher is more suspect."""

    def contributions(self, case: Case, candidates: Sequence[int]) -> dict[str, Floats]:
        """How far each signal moved these candidates' log odds from the average; empty if coverage alone decides."""


class Learner(Model, Protocol):
    """A model that `training/fitting.py` trains, and that is stored under its `kind`."""

    kind: ClassVar[str]

    def to_dict(self) -> dict[str, Any]:
        """The learned numbers, as JSON data."""

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        """The inverse of `to_dict`."""


def folds(examples: Sequence[Example], count: int) -> NDArray[np.intp]:
    """A fold for each example. Groups stay whole, unless there are too few of them to fill the folds."""
    groups = [example.group for example in examples]
    if len(set(groups)) < count:
        return np.arange(len(examples)) * count // max(len(examples), 1)
    sizes, fold_of = np.zeros(count), {}
    for group in sorted(set(groups), key=lambda group: (-groups.count(group), group)):
        fold_of[group] = int(sizes.argmin())
        sizes[fold_of[group]] += groups.count(group)
    return np.array([fold_of[group] for group in groups], np.intp)
