"""The E step: what a model expects of the missing values, for all rows at once on one junction tree."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from faultloc_engine.core.arrays import Floats, Ints, runs
from faultloc_engine.inference.elimination import eliminate
from faultloc_engine.learning.graphical.samples import MISSING, Samples

Scope = tuple[int, ...]

MAX_ENTRIES = 1 << 24
_BATCH_ENTRIES = 1 << 21


class CliqueTree:
    """The cliques of the engine's junction tree, in elimination order, each starting with the variable it eliminates.

    Inference handles one piece of evidence a call. EM has thousands, so here every table has a last axis for the rows.
    """

    def __init__(self, scopes: Sequence[Scope], cardinality: Sequence[int]) -> None:
        self.scopes, self.cardinality = scopes, cardinality
        self.cliques = eliminate([*scopes, *((v,) for v in range(len(cardinality)))], cardinality, MAX_ENTRIES)
        position = {clique[0]: at for at, clique in enumerate(self.cliques)}
        self.parent = [position[clique[1]] if len(clique) > 1 else -1 for clique in self.cliques]
        self.factors: list[list[int]] = [[] for _ in self.cliques]
        for factor, scope in enumerate(scopes):
            self.factors[min(map(position.__getitem__, scope))].append(factor)
        self.entries = sum(math.prod(cardinality[variable] for variable in clique) for clique in self.cliques)

    def expected_counts(self, tables: Sequence[Floats], samples: Samples) -> tuple[list[Floats], float]:
        """Each scope's expected counts, and the weighted sum over the rows of the log of their unnormalised mass."""
        counts, total = [np.zeros(table.shape) for table in tables], 0.0
        for rows in self._batches(len(samples)):
            joints, log_mass = self._collect(tables, samples.codes[rows])
            total += float(samples.weights[rows] @ log_mass)
            for at in reversed(range(len(self.cliques))):
                clique, parent = self.cliques[at], self.parent[at]
                if parent >= 0:
                    joints[at] *= marginal(joints[parent], self.cliques[parent], clique[1:])
                for factor in self.factors[at]:
                    counts[factor] += marginal(joints[at] @ samples.weights[rows], clique, self.scopes[factor])
        return counts, total

    def log_mass(self, tables: Sequence[Floats], codes: Ints) -> Floats:
        """For each row, the log of the total potential of the worlds that agree with it."""
        return np.concatenate([self._collect(tables, codes[rows])[1] for rows in self._batches(len(codes))])

    def log_z(self, tables: Sequence[Floats]) -> float:
        return float(self.log_mass(tables, np.full((1, len(self.cardinality)), MISSING))[0])

    def completions(self, tables: Sequence[Floats], samples: Samples, most: int, rng: np.random.Generator) -> Samples:
        """Complete rows that give the expected counts of any family.

        A row with up to `most` ways to fill it in gets all of them, weighted by their posterior. Any other gets `most`
        stratified draws.
        """
        parts = []
        for rows in self._batches(len(samples)):
            codes, weights = samples.codes[rows], samples.weights[rows]
            conditionals = self._collect(tables, codes)[0]
            ways = np.where(codes == MISSING, np.log(self.cardinality), 0).sum(axis=1)
            source, draws = np.arange(len(codes)), np.where(ways <= math.log(most) + 1e-9, 0, most)
            for clique, conditional in zip(reversed(self.cliques), reversed(conditionals), strict=True):
                p = conditional[(slice(None), *codes[:, clique[1:]].T, source)].T
                reach = np.floor(np.minimum(p.cumsum(axis=1), 1) * draws[:, None] + rng.random((len(p), 1)))
                taken = np.diff(reach, prepend=0, axis=1)
                share = np.where(draws[:, None] > 0, taken / np.maximum(draws, 1)[:, None], p)
                row = runs((share > 0).sum(axis=1))[0]
                codes, source, weights = codes[row], source[row], weights[row] * share[share > 0]
                codes[:, clique[0]], draws = np.nonzero(share)[1], taken[share > 0].astype(np.int64)
            parts.append((codes, weights))
        codes, weights = (np.concatenate(part) for part in zip(*parts, strict=True))
        return Samples(samples.states, codes, weights).distinct()

    def potential(self, at: int, tables: Sequence[Floats]) -> Floats:
        """The product of the tables that one clique holds."""
        clique = self.cliques[at]
        product = np.ones([self.cardinality[variable] for variable in clique])
        for factor in self.factors[at]:
            product *= aligned(tables[factor], self.scopes[factor], clique)
        return product

    def _batches(self, size: int) -> Iterator[slice]:
        step = max(1, _BATCH_ENTRIES // self.entries)
        return (slice(start, start + step) for start in range(0, size, step))

    def _collect(self, tables: Sequence[Floats], codes: Ints) -> tuple[list[Floats], Floats]:
        """The upward pass: P(each clique's variable | the rest of it, the row), and each row's log mass."""
        log_mass = np.zeros(len(codes))
        joints = []
        for at, clique in enumerate(self.cliques):
            column = codes[:, clique[0]]
            allowed = (column == np.arange(self.cardinality[clique[0]])[:, None]) | (column == MISSING)
            joints.append(self.potential(at, tables)[..., None] * aligned(allowed, clique[:1], clique))
        for joint, clique, parent in zip(joints, self.cliques, self.parent, strict=True):
            message = joint.sum(axis=0)
            joint /= np.where(message > 0, message, 1)
            if parent >= 0:
                joints[parent] *= aligned(message, clique[1:], self.cliques[parent])
                # Scaled after each message, since a class with a thousand children would otherwise underflow.
                message = joints[parent].reshape(-1, len(codes)).max(axis=0)
                joints[parent] /= np.where(message > 0, message, 1)
            with np.errstate(divide="ignore"):
                log_mass += np.log(message)
        return joints, log_mass


def aligned(table: np.typing.NDArray[np.generic], scope: Scope, clique: Scope) -> Floats:
    """A table over a scope, with axes that broadcast against a clique's. Further axes stay last."""
    order = sorted(range(len(scope)), key=lambda axis: clique.index(scope[axis]))
    shape = [table.shape[scope.index(variable)] if variable in scope else 1 for variable in clique]
    moved = table.transpose(*order, *range(len(scope), table.ndim))
    return np.asarray(moved.reshape(*shape, *table.shape[len(scope) :]), np.float64)


def marginal(joint: Floats, clique: Scope, scope: Scope) -> Floats:
    """Sum a clique's table down to a scope, in the scope's order. Further axes stay last."""
    kept = [variable for variable in clique if variable in scope]
    summed = np.asarray(joint.sum(axis=tuple(axis for axis, variable in enumerate(clique) if variable not in scope)))
    return summed.transpose([*map(kept.index, scope), *range(len(kept), summed.ndim)])
