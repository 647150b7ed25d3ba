"""HIERARCHICALCLUSTER (Nath 2015, algorithm 6): levels are built upwards, and their weights learned downwards."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from faultloc_engine.core.arrays import Floats
from faultloc_engine.core.parts import Indices
from faultloc_engine.learning.mhrc.atoms import (
    Atoms,
    Labels,
    Tensor,
    count_cells,
    dense_layout,
    index_by_item,
)
from faultloc_engine.learning.mhrc.clustering import Clustering, Features
from faultloc_engine.learning.mhrc.multicluster import FlatClustering
from faultloc_engine.learning.mhrc.weights import TopLevel, flat_cluster, learn_level


class Penalties(NamedTuple):
    """α0, α1, and β⁺ + β⁻; without the last, the strength of each tensor's fitted Beta prior."""

    l0: float
    l1: float
    smoothing: float | None


def build_hierarchy(
    flat: FlatClustering, penalties: Penalties, max_levels: int, rng: np.random.Generator
) -> Clustering:
    """Put up to `max_levels - 1` levels above `flat`, stopping when one merges nothing, and learn all the weights.

    The prior on assignments plays no part: its product over the levels depends on the finest clusters alone.
    """
    atoms = flat.atoms
    smoothing = (
        flat.priors.sum(axis=1) if penalties.smoothing is None else np.full(len(flat.priors), penalties.smoothing)
    )
    counts = [[_finest_counts(tensor, flat.labels) for tensor in atoms.tensors]]
    totals = np.array([table.reshape(-1, 3).sum(axis=0) for table in counts[0]])
    biases = np.log((totals[:, 0] + flat.priors[:, 0]) / (totals[:, 1] + flat.priors[:, 1]))

    levels = [flat.labels]
    while len(levels) < max_levels:
        sizes = [int(labels.max()) + 1 for labels in levels[-1]]
        top = top_level(atoms, sizes, counts[-1], biases, smoothing, penalties)
        parents = flat_cluster(top, rng)
        if [part.max() + 1 for part in parents] == sizes or not any(part.any() for part in parents):
            break  # A level of one cluster a kind would only repeat the bias.
        levels.append(parents)
        counts.append([_pool(table, tensor, parents) for table, tensor in zip(counts[-1], atoms.tensors, strict=True)])

    features = []
    for index, tensor in enumerate(atoms.tensors):
        weights: list[Floats] = []
        logits = np.full(counts[-1][index].shape[:-1], biases[index])
        for level in reversed(range(len(levels))):
            table = counts[level][index].reshape(-1, 3)
            found = np.empty(len(table))
            learn_level(found, table, logits.ravel(), smoothing[index], penalties.l0, penalties.l1)
            weights.insert(0, found.reshape(logits.shape))
            if level:
                logits = (logits + weights[0])[np.ix_(*(levels[level][kind] for kind in tensor.kinds))]
        features.append(Features(tensor.kinds, float(biases[index]), weights))
    return Clustering(atoms.sources, levels, features)


def top_level(
    atoms: Atoms,
    sizes: Sequence[int],
    counts: Sequence[Floats],
    biases: Floats,
    smoothing: Floats,
    penalties: Penalties,
) -> TopLevel:
    """The cells `counts` of a level with `sizes` clusters of each kind, laid out for `flat_cluster`."""
    occupied = [table[..., :2].any(axis=-1) for table in counts]
    offsets, (starts, strides) = np.cumsum([0, *sizes]), dense_layout(atoms.axes, np.array(sizes))
    cells = index_by_item([np.argwhere(mask) for mask in occupied], atoms.axes, offsets)
    listed = np.concatenate([table[mask] for table, mask in zip(counts, occupied, strict=True)])
    space = np.zeros((starts[-1], 4)), *np.zeros((3, len(listed)), np.intp)
    return TopLevel(cells, listed, offsets, starts, strides, biases, smoothing, penalties.l0, penalties.l1, *space)


def _finest_counts(tensor: Tensor, labels: Labels) -> Floats:
    counts = count_cells(tensor, labels, [int(part.max()) + 1 for part in labels])
    known, arguments = counts.sum(axis=-1), tuple(range(1, len(tensor.kinds)))
    base_rate = (counts[..., 0].sum(axis=arguments, keepdims=True) + 0.5) / (
        known.sum(axis=arguments, keepdims=True) + 1
    )
    return np.concatenate([counts, (known * base_rate)[..., None]], axis=-1)


def _pool(counts: Floats, tensor: Tensor, parents: Sequence[Indices]) -> Floats:
    pooled = np.zeros([*(parents[kind].max() + 1 for kind in tensor.kinds), 3])
    np.add.at(pooled, np.ix_(*(parents[kind] for kind in tensor.kinds)), counts)
    return pooled
