"""Regressions trained for ranking: the conditional likelihood of a bug's fault among that bug's candidates.

    odds(i) = Σ_k q(i, k) · exp(x(i) · w(k) + offset(i))        P(i is the fault) = odds(i) / Σ_j odds(j)

`q(i, k)` is the probability that candidate `i` has subclass `k`, and `w(k)` is a shared vector plus the subclass's own
departure from it. A fix may change several statements; finding any of them counts, so their probabilities add up.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..evidence.formulas import Floats
from ..evidence.neighbours import Indices

_ITERATIONS = 150
_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Lists:
    """The candidates of many bugs, one bug after another. Each bug has a faulty one.

    `features` is (candidates, features). `log_prior` is (candidates, subclasses): log q plus the offset.
    """

    features: NDArray[np.floating]
    log_prior: Floats
    faulty: NDArray[np.bool_]
    sizes: Indices

    @property
    def offsets(self) -> Floats:
        """Each candidate's offset, without its subclass probabilities."""
        return np.asarray(np.logaddexp.reduce(self.log_prior, axis=1))

    def of(self, bugs: NDArray[np.bool_]) -> Lists:
        """Only these bugs."""
        rows = np.repeat(bugs, self.sizes)
        return Lists(self.features[rows], self.log_prior[rows], self.faulty[rows], self.sizes[bugs])

    def under(self, log_prior: Floats) -> Lists:
        """The same candidates, with other subclass probabilities."""
        return replace(self, log_prior=log_prior)

    @classmethod
    def join(cls, parts: Sequence[tuple[NDArray[np.floating], Floats, NDArray[np.bool_]]]) -> Lists:
        """From each bug's features, log prior and faults."""
        features, log_prior, faulty = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        return cls(features, log_prior, faulty, np.array([len(part[2]) for part in parts]))


def log_odds(features: NDArray[np.floating], log_prior: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Each candidate's log odds, and each subclass's share in them. `weights` is (subclasses, features)."""
    terms = (features @ weights.T.astype(features.dtype) + log_prior).T.copy()
    top = terms.max(axis=0)
    shares = np.exp(terms - top)
    total = shares.sum(axis=0)
    return top + np.log(total), (shares / total).T


def softmax(scores: Floats, sizes: Indices) -> tuple[Floats, Floats]:
    """Probabilities within each run of `sizes` scores, and each run's log normaliser."""
    starts = np.cumsum(sizes) - sizes
    top = np.maximum.reduceat(scores, starts)
    odds = np.exp(scores - np.repeat(top, sizes))
    total = np.add.reduceat(odds, starts)
    return odds / np.repeat(total, sizes), top + np.log(total)


def loss(lists: Lists, weights: Floats) -> tuple[Floats, Floats]:
    """Each bug's negative log-likelihood, and the gradient of their sum."""
    scores, shares = log_odds(lists.features, lists.log_prior, weights)
    among_all, log_all = softmax(scores, lists.sizes)
    among_faults, log_faults = softmax(np.where(lists.faulty, scores, -np.inf), lists.sizes)
    pull = (shares * (among_all - among_faults)[:, None]).astype(lists.features.dtype)
    return log_all - log_faults, (pull.T @ lists.features).astype(float)


def fit(
    lists: Lists,
    penalty: float | Floats,
    departure_penalty: float | Floats = 1.0,
    centre: Floats | None = None,
    start: Floats | None = None,
) -> Floats:
    """The weights (subclasses, features) that minimise the loss plus two L2 penalties.

    `penalty` pulls the shared vector, and `departure_penalty` each subclass's departure from it, towards `centre`'s.
    Each may differ from feature to feature.
    """
    from scipy.optimize import minimize

    shape = (lists.log_prior.shape[1], lists.features.shape[1])
    origin = np.zeros(shape) if centre is None else centre
    # In these units both penalties are 1, which also conditions the problem well.
    units = np.vstack((penalty * np.ones(shape[1]), np.full(shape, departure_penalty))) ** -0.5
    units[1:] *= shape[0] > 1

    def weights_at(point: Floats) -> Floats:
        moves = point.reshape(units.shape) * units
        return np.asarray(origin + moves[0] + moves[1:])

    def objective(point: Floats) -> tuple[float, Floats]:
        losses, gradient = loss(lists, weights_at(point))
        return float(losses.sum() + point @ point / 2), (
            np.vstack((gradient.sum(axis=0), gradient)) * units
        ).ravel() + point

    first = np.zeros(units.shape)
    if start is not None:
        first[0] = (start - origin).mean(axis=0) / units[0]
    options = {"maxiter": _ITERATIONS, "ftol": _TOLERANCE}
    return weights_at(minimize(objective, first.ravel(), jac=True, method="L-BFGS-B", options=options).x)
