"""MULTICLUSTER: flat clusterings that between them explain each atom exactly once (Nath 2015, section 6.3.2).

As in multiple relational clustering (Kok and Domingos 2007), the search is top-down: cluster a block of atoms, cut it
along its clusters, and cluster each piece afresh. A cut often pays only after further cuts, so the tree of blocks grows
past one cut that does not, and is then pruned from the leaves, keeping at each block what has the higher posterior.
"""

from typing import NamedTuple

import numpy as np

from faultloc_engine.core.arrays import Floats
from faultloc_engine.core.parts import Indices
from faultloc_engine.learning.mhrc.atoms import Atoms, renumbered
from faultloc_engine.learning.mhrc.blockmodel import Blockmodel, cluster_limits, log_partition_prior

_SWEEPS_FROM_RANDOM = 12
_SWEEPS_FROM_CLUSTERING = 6
_FIRST_CUTS_TRIED = 2
_FEWEST_ATOMS = 20  # A block with fewer true ones is not cut.


class FlatClustering(NamedTuple):
    """A block and its clusters."""

    atoms: Atoms
    labels: list[Indices]
    priors: Floats
    """(tensors, 2): the Beta prior that suits its cells."""


class MultipleClustering(NamedTuple):
    """Clusterings of disjoint blocks, and their joint log posterior."""

    clusterings: list[FlatClustering]
    score: float


def multicluster(atoms: Atoms, rng: np.random.Generator, *, max_cuts: int, max_clusters: int) -> MultipleClustering:
    """A multiple clustering, from a random start with as many clusters as allowed: merging beats splitting."""
    limits = cluster_limits(atoms, max_clusters)
    start = [rng.permutation(n) % limit for limit, n in zip(limits, atoms.sizes, strict=True)]
    whole = Blockmodel(atoms, start, limits).settle(rng, _SWEEPS_FROM_RANDOM)
    return _best_cuts(whole, rng, max_cuts, attempts=_FIRST_CUTS_TRIED)


def _best_cuts(
    model: Blockmodel, rng: np.random.Generator, max_cuts: int, *, attempts: int = 1, patient: bool = True
) -> MultipleClustering:
    """The block uncut, or cut along the first of `attempts` random kinds that does better in the end."""
    atoms, labels = model.atoms, model.partition()
    uncut = MultipleClustering([FlatClustering(atoms, labels, model.priors.copy())], model.score())
    if not max_cuts or sum(len(tensor.true) for tensor in atoms.tensors) < _FEWEST_ATOMS:
        return uncut
    # Even a single cluster of predicates can be cut away from the other tensors.
    separable = atoms.axes[:, 0].tolist() if len(atoms.tensors) > 1 else []
    kinds = [kind for kind, clusters in enumerate(labels) if clusters.any() or kind in separable]
    for kind in rng.permutation(kinds)[:attempts].tolist():
        sides = _two_sides(model, kind, rng)
        parts, cost = _cut(model, kind, sides, rng), log_partition_prior(np.bincount(sides))
        pays = cost + sum(part.score() for part in parts) > uncut.score
        if pays or patient:
            found = [_best_cuts(part, rng, max_cuts - 1, patient=pays) for part in parts]
            if (score := cost + sum(piece.score for piece in found)) > uncut.score:
                return MultipleClustering([flat for piece in found for flat in piece.clusterings], score)
    return uncut


def _cut(model: Blockmodel, kind: int, sides: Indices, rng: np.random.Generator) -> list[Blockmodel]:
    """The pieces, each clustered again from the clusters and priors that it had."""
    labels, predicate_kinds, parts = model.partition(), model.atoms.axes[:, 0].tolist(), []
    for block, origins in model.atoms.divide(kind, sides):
        old_kinds = [origin.kind for origin in origins]
        priors = model.priors[[predicate_kinds.index(old_kinds[tensor.kinds[0]]) for tensor in block.tensors]]
        start = [renumbered(labels[old][items]) for old, items in origins]
        part = Blockmodel(block, start, np.minimum(model.limits[old_kinds], block.sizes), priors)
        parts.append(part.settle(rng, _SWEEPS_FROM_CLUSTERING))
    return parts


def _two_sides(model: Blockmodel, kind: int, rng: np.random.Generator) -> Indices:
    """The items of `kind` in two clusters that fit the data, starting from a random division of the present ones."""
    labels, limits = model.partition(), model.limits.copy()
    labels[kind] = (rng.permutation(labels[kind].max() + 1) % 2)[labels[kind]]
    limits[kind] = min(limits[kind], 2)
    coarse = Blockmodel(model.atoms, labels, limits, model.priors).settle(rng, 2).partition()[kind]
    return coarse if coarse.any() else labels[kind]
