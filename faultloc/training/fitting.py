"""Training the default model, with its settings chosen by cross-validation, and adapting it to a project."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from faultloc_engine.tractable import TFLM, Forest

from ..evidence.formulas import Floats
from ..evidence.neighbours import Indices
from ..evidence.trial_signals import TRIAL_SIGNALS
from ..models import softmax
from ..models.base import Example, Learner, folds
from ..models.learned import CONTEXT, LearnedModel, centred, context_of, has_trials, log_subclasses
from ..models.paper import PaperModel
from ..models.rspn import RspnModel
from ..models.softmax import Lists
from ..models.tempering import Tempering, fit_tempering

PENALTIES = (30.0, 100.0, 300.0)
DEPARTURE_PENALTIES = (200.0, 800.0)
SUBCLASSES = (2, 3, 4)
ADAPTATION_PENALTY = 60.0
TRIAL_PENALTY = 2.0
KNOWN_PENALTY, NEW_PENALTY = 2000.0, 200.0
"""In `retrain`: how firmly a signal is held to the earlier model's weight, and a new one to 0.

The first is high because the earlier model has seen seeded faults too. Those are like everyday slips, while mined fixes
alone lean towards blaming conditions. Lower values fit mined fixes slightly better, and planted slips worse.
"""
EXPECTED = {
    "cause_closeness": 1.2,
    "swallowed_closeness": 0.5,
    "handles_error": 0.5,
    "freed_here": 2.5,
    "allocated_here": 0.8,
    "c_header": -0.8,
    "table_size": -0.8,
    "table_length": -0.5,
}
"""Some signals arise in too few bugs to be learned from nothing. These are shrunk towards such log odds, and not 0."""
EXPECTED_WITHIN = 0.1  # the standard deviation that `retrain` allows them before it has seen a bug
_FOLDS = 4
_SAMPLED = 100
_EM_NODES = 40_000
_EM_ITERATIONS = 15
Settings = tuple[float | Floats, float | Floats, Floats]
"""The two penalties of `softmax.fit`, and their centre."""


@dataclass(frozen=True)
class _Table:
    """The bugs whose fault is a candidate, as the regressions see them. `rows` are the candidates drawn from each."""

    examples: list[Example]
    signals: tuple[str, ...]
    scale: Floats
    rows: list[Indices]
    lists: Lists
    fold: Indices

    def expected(self, subclasses: int) -> Floats:
        return np.tile([EXPECTED.get(name, 0.0) for name in self.signals] * self.scale, (subclasses, 1))

    def under(self, tflm: TFLM | None) -> Lists:
        pairs = zip(self.examples, self.rows, strict=True)
        prior = np.concatenate([log_subclasses(tflm, example.case)[kept] for example, kept in pairs])
        return self.lists.under(self.lists.log_prior + prior)


@dataclass(frozen=True)
class _Trained:
    """One choice of settings, with the log odds that each bug's candidates got while it was left out."""

    tflm: TFLM | None
    lists: Lists
    settings: Settings
    left_out: Floats
    losses: Floats

    @property
    def subclasses(self) -> int:
        return int(self.lists.log_prior.shape[1])


def train(examples: Sequence[Example], subclasses: Sequence[int] = SUBCLASSES) -> LearnedModel:
    """Learn from scratch. Subclasses are kept only if they lower the left-out loss by more than its standard error."""
    table = _table(examples, {})
    penalty, plain = _plain(table)
    tried = [plain]
    for count in subclasses if len(table.examples) >= 10 * _FOLDS else ():
        lists = table.under(tflm := _subclasses(table.examples, count))
        for departure in DEPARTURE_PENALTIES:
            tried.append(_validate(tflm, lists, table.fold, (penalty, departure, table.expected(count))))
    best = min(tried, key=lambda trained: trained.losses.sum())
    if (gains := plain.losses - best.losses).mean() <= gains.std() / np.sqrt(len(gains)):
        best = plain
    losses = {
        str(count): round(min(float(trained.losses.mean()) for trained in tried if trained.subclasses == count), 4)
        for count in sorted({trained.subclasses for trained in tried})
    }
    chosen = {"penalty": penalty, "departure_penalty": best.settings[1], "left_out_loss": losses}
    return _model(examples, table, [best], None, chosen)


def retrain(earlier: LearnedModel, examples: Sequence[Example]) -> LearnedModel:
    """Learn all signals, with the weights shrunk towards those of an `earlier` model, whose subclasses stay.

    That keeps what it learned from bugs that are not at hand. It may have seen those that are, so leaving them out
    now proves little: the penalties are fixed, and the probabilities are calibrated as much on a model from scratch.
    """
    table = _table(examples, dict(zip(earlier.signals, earlier.scale.tolist(), strict=True)))
    known = [table.signals.index(name) for name in earlier.signals]
    centre, penalty = table.expected(len(earlier.weights)), np.full(len(table.signals), NEW_PENALTY)
    centre[:, known], penalty[known] = earlier.weights, KNOWN_PENALTY
    assumed = np.isin(table.signals, list(EXPECTED.keys() - earlier.signals))
    penalty[assumed] = (EXPECTED_WITHIN * table.scale[assumed]) ** -2
    best = _validate(earlier.tflm, table.under(earlier.tflm), table.fold, (penalty, 4 * penalty, centre))
    chosen = {"penalty": KNOWN_PENALTY, "departure_penalty": 4 * KNOWN_PENALTY, "retrained": True}
    return _model(examples, table, [best, _plain(table)[1]], earlier, chosen)


TRAINERS: dict[str, Callable[[Sequence[Example]], Learner]] = {
    LearnedModel.kind: train,
    PaperModel.kind: PaperModel.fit,
    RspnModel.kind: RspnModel.fit,
}
"""For each kind of model, what learns it from nothing but the examples."""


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


def _table(examples: Sequence[Example], known_scales: dict[str, float]) -> _Table:
    usable = [example for example in examples if example.faulty.any()]
    signals = tuple(name for name in usable[0].case.signals if name not in TRIAL_SIGNALS)
    own = _scale(centred(example.case, signals) for example in usable)
    scale = np.array([known_scales.get(name, value) for name, value in zip(signals, own.tolist(), strict=True)])
    rows, lists = _sample(usable, lambda example: centred(example.case, signals) / scale.astype(np.float32))
    return _Table(usable, signals, scale, rows, lists, folds(usable, _FOLDS))


def _plain(table: _Table) -> tuple[float, _Trained]:
    """The best penalty for one regression, and how that did."""
    tried = {each: _validate(None, table.lists, table.fold, (each, 1.0, table.expected(1))) for each in PENALTIES}
    return min(tried.items(), key=lambda pair: pair[1].losses.sum())


def _model(
    examples: Sequence[Example],
    table: _Table,
    validated: Sequence[_Trained],
    earlier: LearnedModel | None,
    chosen: Mapping[str, object],
) -> LearnedModel:
    """Fit the first of `validated` to all the bugs, and calibrate it on the left-out log odds of them all."""
    best, lists = validated[0], table.lists
    sharpness = [float(_reweigh(replace(lists, features=t.left_out[:, None]), np.ones(1))[0]) for t in validated]

    def tempering(bugs: np.ndarray) -> Tempering:
        chosen, rows = lists.of(bugs), np.repeat(bugs, lists.sizes)
        copies = Lists.join([(chosen.features[:, :0], chosen.log_prior, chosen.faulty)] * len(validated))
        scores = [factor * trained.left_out[rows] for factor, trained in zip(sharpness, validated, strict=True)]
        return fit_tempering(replace(copies, sizes=np.tile(chosen.sizes, len(validated))), np.concatenate(scores))

    known = earlier.trial_weights if earlier else {}
    base = sharpness[0] * (known["base"] / earlier.sharpness if earlier else 1.0)
    trial_weights = np.array([base, *(known.get(name, 0.0) for name in TRIAL_SIGNALS)])
    if (with_trials := np.array([has_trials(example.case) for example in table.examples])).any():
        trials = [_trial_features(example)[kept] for example, kept in zip(table.examples, table.rows, strict=True)]
        second = replace(lists, features=np.column_stack((best.left_out, np.concatenate(trials))))
        trial_weights = _reweigh(second.of(with_trials), trial_weights)

    sampled = np.array([example.case.sampled for example in table.examples])
    whole = [example.faulty.any() for example in examples if not example.case.sampled]
    return LearnedModel(
        table.signals,
        table.scale,
        softmax.fit(best.lists, *best.settings),
        best.tflm,
        sharpness[0],
        findable=(int(sum(whole)) + 1) / (len(whole) + 2),
        trial_weights=dict(zip(("base", *TRIAL_SIGNALS), trial_weights.tolist(), strict=True)),
        tempering=tempering(~sampled | sampled.all()),
        sampled_tempering=tempering(sampled | ~sampled.any()),
        chosen={"subclasses": best.subclasses, **chosen},
    )


def _scale(features: Iterable[np.ndarray]) -> np.ndarray:
    """Halfway, in logs, to unit variance: full standardising would let rare signals take large weights on few bugs."""
    spread = np.sqrt(np.mean([np.mean(block**2, axis=0) for block in features], axis=0))
    return np.asarray(np.sqrt(0.3 * np.maximum(spread, 0.01)), np.float32)


def _sample(examples: Sequence[Example], features: Callable[[Example], np.ndarray]) -> tuple[list[Indices], Lists]:
    """About `_SAMPLED` candidates of each bug, most of them those that a pilot regression likes.

    Each stands for 1/p candidates, p being its chance to be drawn, which keeps each bug's sum of odds unbiased.
    """
    random = np.random.default_rng(0)

    def draw(appeal: Callable[[Example, np.ndarray], Floats]) -> tuple[list[Indices], Lists]:
        rows, parts = [], []
        for example in examples:
            scores = appeal(example, block := features(example))
            chance = np.exp(np.maximum(scores - scores.max(), -12.0))
            for _ in range(6):
                chance = np.minimum(1, chance * _SAMPLED / chance.sum())
            chance[example.faulty | (len(chance) <= _SAMPLED)] = 1
            rows.append(kept := np.flatnonzero(random.random(len(chance)) < chance))
            parts.append((block[kept], -np.log(chance[kept, None]), example.faulty[kept]))
        return rows, Lists.join(parts)

    pilot = softmax.fit(draw(lambda e, _: -0.7 * e.case.signals["ochiai_rank"].astype(float))[1], PENALTIES[-1])
    return draw(lambda _, block: 0.7 * block @ pilot[0])


def _validate(tflm: TFLM | None, lists: Lists, fold: Indices, settings: Settings) -> _Trained:
    left_out, losses, weights = np.zeros(len(lists.faulty)), np.zeros(len(fold)), None
    for number in np.unique(fold) if len(fold) >= _FOLDS else ():
        held = lists.of(fold == number)
        weights = softmax.fit(lists.of(fold != number), *settings, start=weights)
        losses[fold == number] = softmax.loss(held, weights)[0]
        rows = np.repeat(fold == number, lists.sizes)
        left_out[rows] = softmax.log_odds(held.features, held.log_prior, weights)[0] - held.offsets
    return _Trained(tflm, lists, settings, left_out, losses)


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
