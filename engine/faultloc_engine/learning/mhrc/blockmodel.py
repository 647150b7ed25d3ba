"""One flat clustering of the predicates and constants of a block (Nath 2015, section 6.2.3), and the search over it."""

import math
from typing import Self

import numpy as np

from faultloc_engine.core.arrays import Floats
from faultloc_engine.core.parts import Indices
from faultloc_engine.learning.mhrc import moves
from faultloc_engine.learning.mhrc.atoms import Atoms, Labels, count_cells, dense_layout, renumbered

MAX_CELLS = 2**20


class Blockmodel:
    """A clustering scored by its posterior, with the probability of each cell integrated out.

        log posterior = Σ_cells log B(a + true, b + false) / B(a, b) + Σ_kinds log CRP(partition)

    Each tensor's a and b, and each kind's Chinese restaurant process, follow the data by empirical Bayes.
    `limits` is the most clusters that each kind may have.
    """

    def __init__(self, atoms: Atoms, labels: Labels, limits: Indices, priors: Floats | None = None) -> None:
        self.atoms, self.limits = atoms, limits
        extents = limits + 1
        starts, strides = dense_layout(atoms.axes, extents)
        counts = [count_cells(tensor, labels, extents.tolist()).reshape(-1, 2) for tensor in atoms.tensors]
        self._state = moves.State(
            labels=np.concatenate(labels),
            kind_of=atoms.kind_of,
            members=np.array([np.bincount(part, minlength=extents.max()) for part in labels]),
            spare=limits,
            axes=atoms.axes,
            starts=starts,
            strides=strides,
            counts=np.concatenate(counts).astype(np.intp),
            priors=np.full((len(counts), 2), 0.3) if priors is None else priors.copy(),
            concentrations=np.sqrt(atoms.sizes),
            log_gammas=np.empty((len(counts), 3, moves.TABLE_SIZE)),
            table_size=int(min(max(table.sum() for table in counts) + 1, moves.TABLE_SIZE)),
            listed=atoms.listed[0],
            truth=atoms.listed[1],
            queue=np.zeros(sum(atoms.sizes), np.intp),
            profile=np.empty((2 * starts[-1] + 2, 5), np.intp),
        )

    @property
    def priors(self) -> Floats:
        """(tensors, 2): a and b."""
        return self._state.priors

    def partition(self) -> list[Indices]:
        """The labels of each kind, numbered without gaps."""
        return [renumbered(labels) for labels in self.atoms.by_kind(self._state.labels)]

    def score(self) -> float:
        """The log posterior, up to a constant."""
        prior = sum(map(log_partition_prior, self._state.members, self._state.concentrations))
        return prior + sum(moves.evidence(self._state, tensor, a, b) for tensor, (a, b) in enumerate(self.priors))

    def settle(self, rng: np.random.Generator, sweeps: int) -> Self:
        """Sweep over the items that many times."""
        for sweep in range(sweeps):
            # Merging comes only after the items have sorted themselves, since clusters that do not fit look alike.
            moves.sweep(self._state, sweeps // 3 <= sweep < sweeps - 1, int(rng.integers(2**31)))
        return self


def log_partition_prior(sizes: Indices, concentration: float = 1.0) -> float:
    """The log-probability of one partition with clusters of `sizes`, under the Chinese restaurant process."""
    seated = [size for size in sizes.tolist() if size]
    tables = sum(math.log(concentration) + math.lgamma(size) for size in seated)
    return tables + math.lgamma(concentration) - math.lgamma(concentration + sum(seated))


def cluster_limits(atoms: Atoms, max_clusters: int) -> Indices:
    """The most clusters of each kind: up to `max_clusters`, and fewer if the table of cells would get too large."""
    limits = np.clip(atoms.sizes, 1, max_clusters)
    for tensor in atoms.tensors:
        kinds = list(tensor.kinds)
        while math.prod((limits[kinds] + 1).tolist()) > MAX_CELLS // len(atoms.tensors) and limits[kinds].max() > 2:
            limits[kinds[limits[kinds].argmax()]] -= 1
    return np.asarray(limits)
