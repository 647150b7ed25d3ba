"""Training the default model, with its settings chosen by cross-validation, and adapting it to a project."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from faultloc_engine.tractable import TFLM, Forest

from ..evidence.formulas import Floats
from ..evidence.neighbours import Indices
from ..evidence.trial_signals import TRIAL_SIGNALS
from . import softmax
from .base import Example, folds
from .hedge import fit_hedge
from .learned import CONTEXT, LearnedModel, centred, context_of, has_trials, log_subclasses
from .softmax import Lists

PENALTIES = (30.0, 100.0, 300.0)
DEPARTURE_PENALTIES = (200.0, 800.0)
SUBCLASSES = (2, 3, 4)
ADAPTATION_PENALTY = 60.0
TRIAL_PENALTY = 2.0
_FOLDS = 4
_SAMPLED = 100
_EM_NODES = 40_000
_EM_ITERATIONS = 15


@dataclass(frozen=True)
class _Trained:
    """One choice of settings, with the log odds that each bug's candidates got while it was left out."""

    tflm: TFLM | None
    lists: Lists
    penalty: float
    departure_penalty: float
    left_out: Floats
    losses: Floats


def train(examples: Sequence[Example], subclasses: Sequence[int] = SUBCLASSES) -> LearnedModel:
    """Learn from scratch. Subclasses are kept only if they lower the left-out loss by more than its standard error."""
    usable = [example for example in examples if example.faulty.any()]
    signals = tuple(name for name in usable[0].case.signals if name not in TRIAL_SIGNALS)
    features = [centred(example.case, signals) for example in usable]
    scale = _scale(features)
    rows, lists = _sample(usable, [block / scale for block in features])
    fold = folds(usable, _FOLDS)

    plain = min((_validate(None, lists, fold, penalty) for penalty in PENALTIES), key=lambda t: t.losses.sum())
    tried = [plain]
    for count in subclasses if len(usable) >= 10 * _FOLDS else ():
        tflm = _subclasses(usable, count)
        prior = np.concatenate([log_subclasses(tflm, e.case)[kept] for e, kept in zip(usable, rows, strict=True)])
        latent = lists.under(lists.log_prior + prior)
        tried += [_validate(tflm, latent, fold, plain.penalty, departure) for departure in DEPARTURE_PENALTIES]
    best = min(tried, key=lambda trained: trained.losses.sum())
    if (gains := plain.losses - best.losses).mean() <= gains.std() / np.sqrt(len(gains)):
        best = plain

    trials = np.concatenate([_trial_features(e)[kept] for e, kept in zip(usable, rows, strict=True)])
    second = replace(lists, features=np.column_stack((best.left_out, trials)))
    sharpness = float(_reweigh(replace(second, features=second.features[:, :1]), np.ones(1))[0])
    with_trials = np.array([has_trials(example.case) for example in usable])
    trial_weights = np.array([sharpness, *[0.0] * len(TRIAL_SIGNALS)])
    if with_trials.any():
        trial_weights = _reweigh(second.of(with_trials), trial_weights)
    return LearnedModel(
        signals,
        scale.astype(float),
        softmax.fit(best.lists, best.penalty, best.departure_penalty),
        best.tflm,
        sharpness,
        reach=(len(usable) + 1) / (len(examples) + 2),
        trial_weights=dict(zip(("base", *TRIAL_SIGNALS), trial_weights.tolist(), strict=True)),
        hedge=fit_hedge(lists, sharpness * best.left_out),
        chosen={
            "subclasses": best.lists.log_prior.shape[1],
            "penalty": best.penalty,
            "departure_penalty": best.departure_penalty,
            "left_out_loss": {
                str(count): round(min(float(t.losses.mean()) for t in tried if t.lists.log_prior.shape[1] == count), 4)
                for count in sorted({trained.lists.log_prior.shape[1] for trained in tried})
            },
        },
    )


def adapt(model: LearnedModel, examples: Sequence[Example]) -> LearnedModel:
    """Fit the regressions to a few bugs, shrunk towards the model's own. The rest of the model stays."""
    parts = [
        (centred(case, model.signals) / model.scale, log_subclasses(model.tflm, case), faulty)
        for case, faulty, _ in examples
        if faulty.any()
    ]
    if not parts:
        return model
    return replace(
        model, weights=softmax.fit(Lists.join(parts), ADAPTATION_PENALTY, 4 * ADAPTATION_PENALTY, model.weights)
    )


def _scale(features: Sequence[np.ndarray]) -> np.ndarray:
    """Halfway, in logs, to unit variance: full standardising would let rare signals take large weights on few bugs."""
    spread = np.sqrt(np.mean([np.mean(block**2, axis=0) for block in features], axis=0))
    return np.asarray(np.sqrt(0.3 * np.maximum(spread, 0.01)), np.float32)


def _sample(examples: Sequence[Example], features: Sequence[np.ndarray]) -> tuple[list[Indices], Lists]:
    """About `_SAMPLED` candidates of each bug, most of them those that a pilot regression likes.

    Each stands for 1/p candidates, p being its chance to be drawn, which keeps each bug's sum of odds unbiased.
    """
    random = np.random.default_rng(0)

    def draw(appeal: Sequence[Floats]) -> tuple[list[Indices], Lists]:
        rows, parts = [], []
        for example, block, scores in zip(examples, features, appeal, strict=True):
            chance = np.exp(np.maximum(scores - scores.max(), -12.0))
            for _ in range(6):
                chance = np.minimum(1, chance * _SAMPLED / chance.sum())
            chance[example.faulty | (len(chance) <= _SAMPLED)] = 1
            rows.append(kept := np.flatnonzero(random.random(len(chance)) < chance))
            parts.append((block[kept], -np.log(chance[kept, None]), example.faulty[kept]))
        return rows, Lists.join(parts)

    pilot = softmax.fit(draw([-0.7 * e.case.signals["ochiai_rank"].astype(float) for e in examples])[1], PENALTIES[-1])
    return draw([0.7 * block @ pilot[0] for block in features])


def _validate(tflm: TFLM | None, lists: Lists, fold: Indices, penalty: float, departure: float = 1.0) -> _Trained:
    left_out, losses, weights = np.zeros(len(lists.faulty)), np.zeros(len(fold)), None
    for number in np.unique(fold) if len(fold) >= _FOLDS else ():
        held = lists.of(fold == number)
        weights = softmax.fit(lists.of(fold != number), penalty, departure, start=weights)
        losses[fold == number] = softmax.loss(held, weights)[0]
        rows = np.repeat(fold == number, lists.sizes)
        left_out[rows] = softmax.log_odds(held.features, held.log_prior, weights)[0] - held.offsets
    return _Trained(tflm, lists, penalty, departure, left_out, losses)


def _subclasses(examples: Sequence[Example], count: int) -> TFLM:
    """Soft EM on a sample of the trees. It sees no label, so one fit can serve all the folds."""
    cases = [example.case for example in examples]
    cases = cases[:: -(-sum(len(case.forest) for case in cases) // _EM_NODES)]
    contexts = [context_of(case) for case in cases]
    values = {name: np.concatenate([context[name] for context in contexts]) for name in CONTEXT}
    tflm = TFLM(CONTEXT, n_subclasses=count, max_iter=_EM_ITERATIONS, tol=0, smoothing=20)
    return tflm.fit(Forest.concatenate(case.forest for case in cases), values)


def _trial_features(example: Example) -> Floats:
    return np.array([example.case.signals[name] for name in TRIAL_SIGNALS], float).T


def _reweigh(lists: Lists, centre: Floats) -> Floats:
    """A second regression on left-out log odds, which is what calibrates them. Few bugs leave it near `centre`."""
    # The log odds span a far wider range than the other features, so they are held as tightly only in smaller units.
    units = np.array([0.2, *[1.0] * (len(centre) - 1)])
    scaled = replace(lists, features=lists.features * units)
    return np.asarray(softmax.fit(scaled, TRIAL_PENALTY, centre=(centre / units)[None])[0] * units)
