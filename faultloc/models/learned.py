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
from .softmax import log_odds
from .tempering import Tempering

CONTEXT = {"ochiai_relative": "gaussian", "in_traceback": "gaussian", "test_like_statement": "gaussian"}
"""The attributes of the tree's nodes. Through them a statement's subclass depends on the statements around it."""

EDIT_PRIOR = 0.5
"""For a run without a base: the chance, before any evidence, that uncommitted changes are to blame. It is assumed."""


@dataclass(frozen=True)
class LearnedModel:
    """P(statement is the fault) = findable · (1 - unseen) · odds / Σ odds, with `softmax.py`'s odds to `sharpness`.

    `tflm` gives each candidate's subclass probabilities; it is `None` for one subclass. `weights` is (subclasses,
    signals), for signals centred on their mean in the case and divided by `scale`. `findable` is how often the fault
    is among the candidates at all, and `unseen` is the case's. With trials, the log odds are weighed again together
    with the trials' signals, by `trial_weights`. A `Tempering` makes probabilities of them; runs of a part of the suite
    have their own. `chosen` records the settings that training picked.

    In a file, `findable` is called "reach", and the temperings "hedge" and "sampled_hedge".
    """

    signals: tuple[str, ...]
    scale: Floats
    weights: Floats
    tflm: TFLM | None
    sharpness: float
    findable: float
    trial_weights: dict[str, float]
    tempering: Tempering
    sampled_tempering: Tempering
    chosen: dict[str, Any]

    kind: ClassVar[str] = "default"
    calibrated: ClassVar[bool] = True
    uses_signals: ClassVar[bool] = True

    def scores(self, case: Case) -> Floats:
        base = log_odds(centred(case, self.signals), log_subclasses(self.tflm, case), self.weights / self.scale)[0]
        scores = _lift_unparsed(case, base) * self._weight_of_base(case) + sum(self._of_trials(case).values())
        tempering = self.sampled_tempering if case.sampled else self.tempering
        odds = tempering.probabilities(scores) * np.exp(sum(_of_edits(case).values()))
        return np.asarray(self.findable * (1 - case.unseen) * odds / odds.sum())

    def contributions(self, case: Case, candidates: Sequence[int]) -> dict[str, Floats]:
        # The subclasses' regressions differ too little to change a reason, so their mean serves.
        slopes, chosen = self.weights.mean(axis=0) / self.scale * self._weight_of_base(case), np.array(candidates, int)
        own = {
            name: (case.signals[name][chosen] - case.signals[name].mean()) * slope
            for name, slope in zip(self.signals, slopes, strict=True)
        }
        return own | {name: moved[chosen] for name, moved in (self._of_trials(case) | _of_edits(case)).items()}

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
            "hedge": {name: _short(number) for name, number in self.tempering._asdict().items()},
            "sampled_hedge": {name: _short(number) for name, number in self.sampled_tempering._asdict().items()},
            "sharpness": _short(self.sharpness),
            "reach": _short(self.findable),
            "chosen": self.chosen,
            "tflm": self.tflm.to_dict() if self.tflm else None,
        }

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        signals, tempering = data["signals"], data.get("hedge", {})
        model = cls(
            signals=tuple(signals),
            scale=np.array([signal["scale"] for signal in signals.values()], float),
            weights=np.array([signal["weights"] for signal in signals.values()], float).T,
            tflm=TFLM.from_dict(data["tflm"]) if data["tflm"] else None,
            sharpness=float(data["sharpness"]),
            findable=float(data["reach"]),
            trial_weights={name: float(data["trial_weights"][name]) for name in ("base", *data["trial_weights"])},
            tempering=_tempering(tempering),
            sampled_tempering=_tempering(data.get("sampled_hedge", tempering)),
            chosen=dict(data["chosen"]),
        )
        others = [*model.trial_weights.values(), *model.tempering, *model.sampled_tempering, model.sharpness]
        numbers = np.concatenate((model.scale, model.weights.ravel(), others))
        shape = (model.tflm.n_subclasses if model.tflm else 1, len(signals))
        sound = (np.abs(numbers) < 1e9).all() and (model.scale > 1e-9).all() and 0 < model.findable <= 1
        if not sound or model.weights.shape != shape:
            raise ValueError("its numbers do not fit together")
        return model


def _tempering(numbers: dict[str, Any]) -> Tempering:
    tempering = Tempering(**{name: float(number) for name, number in dict(numbers).items()})
    if not 0 <= tempering.share <= 1:
        raise ValueError("its numbers do not fit together")
    return tempering


def _short(number: float) -> float:
    return float(f"{number:.6g}")


def _lift_unparsed(case: Case, scores: Floats) -> Floats:
    """Give a line of a template, say, at least the mean odds of the parsed statements whose coverage is as suspect.

    It lacks all the signals of kind and function, and no bug has taught the model to allow for that.
    """
    unparsed, ochiai = case.signals["unparsed"] > 0, case.signals["ochiai"]
    peers = ~unparsed & (case.signals["inherited"] + case.signals["in_traceback"] == 0)
    if not unparsed.any() or not peers.any():
        return scores
    levels, level_of = np.unique(ochiai[peers], return_inverse=True)
    odds = np.bincount(level_of, np.exp(scores[peers] - scores.max())) / np.bincount(level_of)
    floors = np.append(-np.inf, np.log(odds + 1e-300) + scores.max())
    return np.where(unparsed, np.maximum(scores, floors[np.searchsorted(levels, ochiai, "right")]), scores)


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
    columns -= columns.mean(axis=1, keepdims=True)
    return columns.T


def context_of(case: Case) -> dict[str, Floats]:
    """The attributes of each node of the case's forest; 0 for statements that are no candidates."""
    return {name: case.on_nodes(case.signals[name]) for name in CONTEXT}


def log_subclasses(tflm: TFLM | None, case: Case) -> Floats:
    """(candidates, subclasses): the log probability of each subclass, given the whole tree."""
    if tflm is None:
        return np.zeros((len(case), 1))
    return np.log(tflm.marginals(case.forest, context_of(case)).subclasses[case.nodes] + 1e-9)
