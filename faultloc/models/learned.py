"""The default model: a TFLM whose subclass regressions rank the candidates of one failure."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from faultloc_engine.tractable import TFLM
from faultloc_instrument.errors import InputError

from ..evidence.case import Case
from ..evidence.formulas import Floats
from .base import Example
from .hedge import Hedge
from .softmax import log_odds

CONTEXT = {"ochiai_relative": "gaussian", "in_traceback": "gaussian", "test_like_statement": "gaussian"}
"""The attributes of the tree's nodes. Through them a statement's subclass depends on the statements around it."""

EDIT_PRIOR = 0.5
"""Before any evidence, the chance that uncommitted changes are to blame. Assumed: no history records such changes."""


@dataclass(frozen=True)
class LearnedModel:
    """P(statement is the fault) = reach · odds / Σ odds, with the odds of `softmax.py` raised to `sharpness`.

    `tflm` gives each candidate's subclass probabilities; it is `None` for one subclass. `weights` is (subclasses,
    signals), for signals centred on their mean in the case and divided by `scale`. `reach` is how often the fault is
    among the candidates at all. With trials, the log odds are weighed again together with the trials' signals, by
    `trial_weights`. The `hedge` then tempers the result. `chosen` records the settings that cross-validation picked.
    """

    signals: tuple[str, ...]
    scale: Floats
    weights: Floats
    tflm: TFLM | None
    sharpness: float
    reach: float
    trial_weights: dict[str, float]
    hedge: Hedge
    chosen: dict[str, Any]

    kind: ClassVar[str] = "default"
    calibrated: ClassVar[bool] = True
    uses_signals: ClassVar[bool] = True

    @classmethod
    def fit(cls, examples: Sequence[Example]) -> LearnedModel:
        from .training import train

        return train(examples)

    def scores(self, case: Case) -> Floats:
        scores = self.base_scores(case)[0] * self._weight_of_base(case) + sum(self._of_trials(case).values())
        odds = self.hedge.probabilities(scores, np.array([len(case)])) * np.exp(sum(_of_edits(case).values()))
        return np.asarray(self.reach * odds / odds.sum())

    def base_scores(self, case: Case) -> tuple[Floats, Floats]:
        """The log odds before trials and edits count, and each subclass's share in them."""
        return log_odds(centred(case, self.signals) / self.scale, log_subclasses(self.tflm, case), self.weights)

    def contributions(self, case: Case) -> dict[str, Floats]:
        moved = centred(case, self.signals) / self.scale * (self.base_scores(case)[1] @ self.weights)
        own = dict(zip(self.signals, moved.T * self._weight_of_base(case), strict=True))
        return own | self._of_trials(case) | _of_edits(case)

    def _weight_of_base(self, case: Case) -> float:
        return self.trial_weights["base"] if has_trials(case) else self.sharpness

    def _of_trials(self, case: Case) -> dict[str, Floats]:
        if not has_trials(case):
            return {}
        names = [name for name in self.trial_weights if name != "base"]
        _require(case, names)
        return {name: case.signals[name].astype(float) * self.trial_weights[name] for name in names}

    def to_dict(self) -> dict[str, Any]:
        return {
            "signals": {
                name: {"scale": _short(self.scale[at]), "weights": list(map(_short, self.weights[:, at]))}
                for at, name in enumerate(self.signals)
            },
            "trial_weights": {name: _short(weight) for name, weight in self.trial_weights.items()},
            "hedge": {name: _short(number) for name, number in self.hedge._asdict().items()},
            "sharpness": _short(self.sharpness),
            "reach": _short(self.reach),
            "chosen": self.chosen,
            "tflm": self.tflm.to_dict() if self.tflm else None,
        }

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        signals = data["signals"]
        model = cls(
            signals=tuple(signals),
            scale=np.array([signal["scale"] for signal in signals.values()], float),
            weights=np.array([signal["weights"] for signal in signals.values()], float).T,
            tflm=TFLM.from_dict(data["tflm"]) if data["tflm"] else None,
            sharpness=float(data["sharpness"]),
            reach=float(data["reach"]),
            trial_weights={name: float(data["trial_weights"][name]) for name in ("base", *data["trial_weights"])},
            hedge=Hedge(**{name: float(number) for name, number in dict(data.get("hedge", {})).items()}),
            chosen=dict(data["chosen"]),
        )
        others = [*model.trial_weights.values(), *model.hedge, model.sharpness]
        numbers = np.concatenate((model.scale, model.weights.ravel(), others))
        shape = (model.tflm.n_subclasses if model.tflm else 1, len(signals))
        sound = (np.abs(numbers) < 1e9).all() and (model.scale > 1e-9).all() and 0 < model.reach <= 1
        if not sound or not 0 <= model.hedge.share <= 1 or model.weights.shape != shape:
            raise ValueError("its numbers do not fit together")
        return model


def _short(number: float) -> float:
    return float(f"{number:.6g}")


def _of_edits(case: Case) -> dict[str, Floats]:
    """The prior is a mixture: even over the edited statements, or even over all."""
    if not case.edited.any():
        return {}
    return {"edited": case.edited * np.log1p(EDIT_PRIOR / (1 - EDIT_PRIOR) / case.edited.mean())}


def _require(case: Case, signals: Sequence[str]) -> None:
    if unknown := set(signals) - case.signals.keys():
        raise InputError(f"The model needs the signal {min(unknown)!r}, which is new to this faultloc. Upgrade it.")


def has_trials(case: Case) -> bool:
    """Whether `--deep` tried any change in this case."""
    return bool(case.signals["tried"].any())


def centred(case: Case, signals: Sequence[str]) -> NDArray[np.float32]:
    """(candidates, signals), less each signal's mean."""
    _require(case, signals)
    columns = np.array([case.signals[name] for name in signals])
    return np.asarray((columns - columns.mean(axis=1, keepdims=True)).T)


def context_of(case: Case) -> dict[str, Floats]:
    """The attributes of each node of the case's forest; 0 for statements that are no candidates."""
    return {name: case.on_nodes(case.signals[name]) for name in CONTEXT}


def log_subclasses(tflm: TFLM | None, case: Case) -> Floats:
    """(candidates, subclasses): the log probability of each subclass, given the whole tree."""
    if tflm is None:
        return np.zeros((len(case), 1))
    return np.log(tflm.marginals(case.forest, context_of(case)).subclasses[case.nodes] + 1e-9)
