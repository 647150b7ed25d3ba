"""The closed-form weight of a cluster combination under the l0 and l1 penalties (Nath 2015, section 6.3.1), and the
search for the next level of a hierarchy, which relearns such weights at every step.

Cells have three counts here: true atoms, false atoms, and how many would be true at their predicates' base rates.
The last sets the ratio of the two smoothing counts.
"""

import math
from typing import NamedTuple

import numpy as np

from faultloc_engine.core.arrays import Floats, runs
from faultloc_engine.core.compiled import kernel
from faultloc_engine.core.parts import Indices
from faultloc_engine.learning.mhrc.atoms import Incidence, renumbered

_MAX_SWEEPS = 20


@kernel
def _log_likelihood(true: float, false: float, logit: float) -> float:
    return true * logit - (true + false) * (max(logit, 0.0) + math.log1p(math.exp(-abs(logit))))


@kernel
def best_weight(true: float, false: float, inherited: float, l0: float, l1: float) -> tuple[float, float]:
    """The w that maximises the following, and the maximum. Both counts are smoothed, so positive.

        true · log σ(inherited + w) + false · log σ(-inherited - w) - l0 · [w ≠ 0] - l1 · |w|

    Where w ≠ 0 the derivative vanishes at σ(inherited + w) = (true - l1 · sign w) / (true + false).
    """
    unchanged = _log_likelihood(true, false, inherited)
    surplus = true - (true + false) / (1 + math.exp(-inherited))
    if abs(surplus) <= l1:
        return 0.0, unchanged
    pull = math.copysign(l1, surplus)
    weight = math.log((true - pull) / (false + pull)) - inherited
    changed = _log_likelihood(true, false, inherited + weight) - l0 - l1 * abs(weight)
    return (weight, changed) if changed > unchanged else (0.0, unchanged)


@kernel
def _fit_cell(
    counts: Floats, cell: int, inherited: float, smoothing: float, l0: float, l1: float
) -> tuple[float, float]:
    true, false = counts[cell, 0], counts[cell, 1]
    if true + false == 0:
        return 0.0, 0.0
    rate = counts[cell, 2] / (true + false)
    return best_weight(true + smoothing * rate, false + smoothing * (1 - rate), inherited, l0, l1)


@kernel
def learn_level(weights: Floats, counts: Floats, inherited: Floats, smoothing: float, l0: float, l1: float) -> None:
    """Fill in the weight of each cell of `counts` (cells, 3), given the sum of its ancestors' weights."""
    for cell in range(len(counts)):
        weights[cell] = _fit_cell(counts, cell, inherited[cell], smoothing, l0, l1)[0]


class TopLevel(NamedTuple):
    """The present top of a hierarchy, whose clusters are the items for the next level."""

    cells: Incidence
    counts: Floats
    offsets: Indices
    starts: Indices
    strides: Indices
    biases: Floats
    """For each tensor, the logit that the next level inherits."""
    smoothing: Floats
    l0: float
    l1: float
    pooled: Floats
    """(cells of the next level, 4): working space for their counts, which are left at 0, and their weights."""
    above: Indices
    """Working space, one entry a cell, as are `touched` and `seen`."""
    touched: Indices
    seen: Indices


@kernel
def objective(top: TopLevel, parents: Indices, cells: Indices) -> float:
    """The penalised log-likelihood of `cells` under a new level `parents`, with its weights and theirs relearned.

    `cells` must include all the siblings of each.
    """
    items, tensors, counts, strides = top.cells.items, top.cells.tensor, top.counts, top.strides
    pooled, above = top.pooled, top.above
    for index, cell in enumerate(cells):
        parent = top.starts[tensors[cell]]
        for axis in range(items.shape[1]):
            if items[cell, axis] >= 0:
                parent += strides[tensors[cell], axis] * parents[items[cell, axis]]
        above[index] = parent
        for column in range(3):
            pooled[parent, column] += counts[cell, column]
    total = 0.0
    for index, cell in enumerate(cells):
        parent, bias, smoothing = above[index], top.biases[tensors[cell]], top.smoothing[tensors[cell]]
        if pooled[parent, 0] + pooled[parent, 1] > 0:  # Its first child: learn its weight, and keep only that.
            weight = _fit_cell(pooled, parent, bias, smoothing, top.l0, top.l1)[0]
            total -= top.l0 * (weight != 0) + top.l1 * abs(weight)
            pooled[parent, 0] = pooled[parent, 1] = pooled[parent, 2] = 0
            pooled[parent, 3] = weight
        total += _fit_cell(counts, cell, bias + pooled[parent, 3], smoothing, top.l0, top.l1)[1]
    return total


@kernel
def _move(top: TopLevel, parents: Indices, item: int, first: int, last: int) -> bool:
    """Put `item` in the cluster where the objective is highest. The items of its kind run from `first` to `last`."""
    starts, rows, touched, seen = top.cells.starts, top.cells.rows, top.touched, top.seen
    # A cluster is numbered after one of its members, so an item's own number is free once it has left its cluster.
    own, home = item - first, parents[item]
    if home == own:
        for peer in range(first, last + 1):
            if peer != item and parents[peer] == own:
                home = peer - first if home == own else home
                parents[peer] = home
    best, best_gain = own, 0.0
    for cluster in range(last + 1 - first):
        if cluster == own or parents[first + cluster] != cluster:
            continue
        length, parents[item] = 0, cluster
        for peer in range(first, last + 1):
            if parents[peer] == cluster:
                for cell in rows[starts[peer] : starts[peer + 1]]:
                    if not seen[cell]:
                        seen[cell], touched[length] = 1, cell
                        length += 1
        for cell in touched[:length]:
            seen[cell] = 0
        gain = objective(top, parents, touched[:length])
        parents[item] = own
        # The margin settles ties, which rounding would otherwise keep reopening.
        gain += (1e-7 if cluster == home else -1e-7) - objective(top, parents, touched[:length])
        if gain > best_gain:
            best, best_gain = cluster, gain
    parents[item] = best
    return bool(best != home)


def flat_cluster(top: TopLevel, rng: np.random.Generator) -> list[Indices]:
    """FLATCLUSTER: start from singletons, and move each item to its best cluster until none moves."""
    sizes = np.diff(top.offsets)
    kind_of, parents = runs(sizes)
    order = [
        (item, top.offsets[kind_of[item]], top.offsets[kind_of[item] + 1] - 1) for item in rng.permutation(len(parents))
    ]
    for _ in range(_MAX_SWEEPS):
        if not sum(_move(top, parents, *move) for move in order):
            break
    return [renumbered(part) for part in np.split(parents, top.offsets[1:-1])]
