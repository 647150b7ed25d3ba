"""A logistic regression in each subclass of each symbol, fitted once EM has ended (Nath 2015, section 8.3.1)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from faultloc_engine.core.arrays import Floats
from faultloc_engine.core.inputs import numbers_of
from faultloc_engine.core.parts import Indices
from faultloc_engine.errors import EngineError

_SHRINKAGE = 1.0  # The precision of a Gaussian prior on the weights of standardised features.
_NEGLIGIBLE = 1e-6  # A node with less weight in a subclass is left out of its regression.


@dataclass(frozen=True)
class SubclassRegressions:
    """`weights` is (symbols + 1, subclasses, 1 + features), intercept first; the last row serves unseen symbols."""

    weights: Floats
    fill: Floats
    """What stands in for each feature where it is missing: its mean in training."""

    @classmethod
    def fit(
        cls, features: Floats, labels: Floats, members: Sequence[Indices], posterior: Floats, *, balanced: bool
    ) -> Self:
        """Fit to `features` (nodes, features), given each symbol's nodes and `posterior` (nodes, subclasses).

        With `balanced`, each is scikit-learn's regression with balanced class weights, as in the dissertation. That
        discards the subclass's own rate of positives, so the outputs are scores and not probabilities. Otherwise each
        is shrunk towards one regression on all the nodes.
        """
        fill = np.nansum(features, axis=0) / np.maximum(np.sum(~np.isnan(features), axis=0), 1)
        features = np.where(np.isnan(features), fill, features)
        scale = np.where(np.ptp(features, axis=0) > 0, features.std(axis=0), 1.0)
        design = np.column_stack([np.ones(len(labels)), (features - fill) / scale])
        labelled = np.flatnonzero(~np.isnan(labels))
        shared = _newton(design[labelled], labels[labelled], np.ones(len(labelled)), np.zeros(design.shape[1]))
        base_rate = (labels[labelled].sum() + 0.5) / (len(labelled) + 1)

        def regress(nodes: Indices, subclass: int) -> Floats:
            nodes = nodes[(posterior[nodes, subclass] > _NEGLIGIBLE) & ~np.isnan(labels[nodes])]
            if balanced:
                return _balanced(features[nodes], labels[nodes], posterior[nodes, subclass], base_rate)
            fitted = _newton(design[nodes], labels[nodes], posterior[nodes, subclass], shared)
            slopes = fitted[1:] / scale
            return np.concatenate([[fitted[0] - slopes @ fill], slopes])

        subclasses = range(posterior.shape[1])
        return cls(np.array([[regress(nodes, k) for k in subclasses] for nodes in [*members, labelled]]), fill)

    def predict(self, features: Floats, symbols: Indices) -> Floats:
        """P(label | subclass, features), as (nodes, subclasses)."""
        design = np.column_stack([np.ones(len(symbols)), np.where(np.isnan(features), self.fill, features)])
        return _sigmoid(np.einsum("nkf,nf->nk", self.weights[symbols], design))

    def to_dict(self) -> dict[str, Any]:
        return {"weights": self.weights.tolist(), "fill": self.fill.tolist()}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], shape: tuple[int, int, int]) -> Self:
        weights, fill = numbers_of(data["weights"], "The regressions"), numbers_of(data["fill"], "The regressions")
        if weights.shape != shape or fill.shape != (shape[2] - 1,) or not np.isfinite(weights.sum() + fill.sum()):
            raise EngineError(f"The regressions need finite weights of shape {shape}, not {weights.shape}.")
        return cls(weights, fill)


def _sigmoid(logits: Floats) -> Floats:
    return np.asarray(np.exp(-np.logaddexp(0, -logits)))


def _newton(design: Floats, labels: Floats, weights: Floats, centre: Floats) -> Floats:
    """Weighted logistic regression under a Gaussian prior about `centre`, which scikit-learn cannot express."""

    def loss(point: Floats) -> float:
        logits = design @ point
        return float(
            weights @ (np.logaddexp(0, logits) - labels * logits) + _SHRINKAGE / 2 * np.sum((point - centre) ** 2)
        )

    point, current = centre, loss(centre)
    for _ in range(100):
        predicted = _sigmoid(design @ point)
        gradient = design.T @ (weights * (predicted - labels)) + _SHRINKAGE * (point - centre)
        hessian = (design.T * (weights * predicted * (1 - predicted))) @ design + _SHRINKAGE * np.eye(len(point))
        step = np.linalg.solve(hessian, gradient)
        if gradient @ step < 1e-10 * (1 + current):
            break
        while (trial := loss(point - step)) > current:
            step /= 2
        point, current = point - step, trial
    return point


def _balanced(features: Floats, labels: Floats, weights: Floats, base_rate: float) -> Floats:
    if not features.shape[1] or len(np.unique(labels)) < 2:
        # There is nothing to separate, so the subclass predicts its smoothed rate.
        rate = (weights @ labels + base_rate) / (weights.sum() + 1)
        return np.concatenate([[np.log(rate / (1 - rate))], np.zeros(features.shape[1])])
    from sklearn.linear_model import LogisticRegression

    fitted = LogisticRegression(class_weight="balanced", max_iter=1000).fit(features, labels, sample_weight=weights)
    return np.concatenate([fitted.intercept_, fitted.coef_[0]])
