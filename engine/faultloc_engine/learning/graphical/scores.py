"""How well a variable's parents explain it: BIC, AIC and BDeu, for one family or for all its extensions at once."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.special import gammaln, xlogy

from faultloc_engine.core.arrays import Floats, offsets
from faultloc_engine.learning.graphical.expectation import Scope
from faultloc_engine.learning.graphical.samples import Samples

SCORES = ("bic", "aic", "bdeu")
MAX_FAMILY = 100_000  # entries of a table that the search will try
_MAX_INDICATORS = 1 << 26  # rows times states, up to which one product counts all extensions


def penalty(score: str, shape: Sequence[int], size: float) -> float:
    """What BIC or AIC charges for the free parameters of a family whose child is last."""
    return math.prod(shape[:-1]) * (shape[-1] - 1) * (1.0 if score == "aic" else math.log(size) / 2)


class FamilyScores:
    """The score of each variable given a set of parents, on complete rows. Each is counted once."""

    def __init__(self, samples: Samples, score: str, sample_size: float) -> None:
        self.samples, self.score, self.sample_size = samples, score, sample_size
        self.size, self.cardinality = float(samples.weights.sum()), samples.cardinality
        self._known: dict[Scope, float] = {}
        self._extended: dict[Scope, Floats] = {}
        self._starts = offsets(np.array(self.cardinality))
        self._indicators: Floats | None = None

    def __call__(self, child: int, parents: Scope) -> float:
        family = (*sorted(parents), child)
        if family not in self._known:
            self._known[family] = self._of(self.samples.counts(family))
        return self._known[family]

    def total(self, parents: Sequence[Scope]) -> float:
        return sum(self(child, own) for child, own in enumerate(parents))

    def extended(self, child: int, parents: Scope) -> Floats:
        """The score with each variable as one more parent; -inf for the family's own, and for too large a table."""
        family = (*sorted(parents), child)
        if family not in self._extended:
            fits = math.prod(self.cardinality[v] for v in family) * np.array(self.cardinality) <= MAX_FAMILY
            fits[list(family)] = False
            scores = np.full(len(fits), -np.inf)
            if fits.any() and len(self.samples) * self._starts[-1] <= _MAX_INDICATORS:
                scores[fits] = self._all_at_once(family)[fits]
            else:
                scores[fits] = [self(child, (*parents, other)) for other in np.flatnonzero(fits).tolist()]
            self._extended[family] = scores
        return self._extended[family]

    def _of(self, counts: Floats) -> float:
        sums = counts.sum(axis=-1)
        if self.score != "bdeu":
            fit = xlogy(counts, counts).sum() - xlogy(sums, sums).sum()
            return float(fit) - penalty(self.score, counts.shape, self.size)
        cell, row = self.sample_size / counts.size, self.sample_size / sums.size
        return float((gammaln(counts + cell) - gammaln(cell)).sum() - (gammaln(sums + row) - gammaln(row)).sum())

    def _all_at_once(self, family: Scope) -> Floats:
        """Count the family's joint states against every state of every variable, in one sparse product."""
        samples, shape, starts = self.samples, self.samples.shape(family), self._starts[:-1]
        if self._indicators is None:
            whole = self.size < 2**24 and (samples.weights % 1 == 0).all()  # then single precision is exact
            self._indicators = np.zeros((len(samples), self._starts[-1]), np.float32 if whole else np.float64)
            np.put_along_axis(self._indicators, samples.codes + starts, 1, axis=1)
        columns = (
            samples.weights.astype(self._indicators.dtype),
            samples.joint_states(family),
            np.arange(len(samples) + 1),
        )
        by_row = sparse.csc_array(columns, shape=(math.prod(shape), len(samples)))
        counts = (by_row @ self._indicators).astype(np.float64).reshape(-1, shape[-1], self._starts[-1])
        sums, widths = counts.sum(axis=1), np.array(self.cardinality)
        if self.score != "bdeu":
            fit = (counts * np.log(counts + (counts == 0))).sum(axis=(0, 1)) - xlogy(sums, sums).sum(axis=0)
            return np.asarray(np.add.reduceat(fit, starts) - widths * penalty(self.score, shape, self.size))
        row = self.sample_size / (len(sums) * np.repeat(widths, widths))
        cells = (gammaln(counts + row / shape[-1]) - gammaln(row / shape[-1])).sum(axis=(0, 1))
        return np.asarray(np.add.reduceat(cells - (gammaln(sums + row) - gammaln(row)).sum(axis=0), starts))
