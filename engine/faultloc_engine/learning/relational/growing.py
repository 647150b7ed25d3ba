"""Grow a tree best leaf first, and the scores that choose its tests.

A score sees sums of per-example statistics: `passed` (tests, statistics) over the examples that pass each test, and
`total` (statistics,) over all that reach the node. It gives each test's gain, and a test needs more than 0.
"""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from faultloc_engine.core.arrays import Bools, Floats
from faultloc_engine.learning.relational.conjunctions import Candidates
from faultloc_engine.learning.relational.literals import Body
from faultloc_engine.learning.relational.tree import Node, Split

Score = Callable[[Floats, Floats], Floats]
MAX_DEPTH = 100
_TIE = 1e-9


class Limits(NamedTuple):
    max_depth: int
    max_leaves: int
    min_leaf: int


def grow(
    candidates: Callable[[Body], Iterator[Candidates]],
    statistics: Floats,
    score: Score,
    value: Callable[[Bools], Floats],
    limits: Limits,
    *,
    present: Bools | None = None,
    choose: Callable[[int], Bools] | None = None,
) -> tuple[Node, Floats]:
    """A tree, and its value for each example. `value` gives a node's from the mask of its examples.

    Only the examples that are `present` count, and of n tests only those of the mask `choose(n)`.
    Blockeel and De Raedt (1998), "Top-down Induction of First-order Logical Decision Trees".
    """
    counted = np.ones(len(statistics), np.bool_) if present is None else present
    columns = np.column_stack([counted, statistics * counted[:, None]])
    fitted = np.zeros((len(statistics), len(value(counted))))
    waiting: list[tuple[float, int, Node, Split, Bools, Bools, Body, int]] = []
    order = itertools.count()

    def leaf(here: Bools, path: Body, depth: int, final: bool) -> Node:
        node = Node(value(here & counted), int((here & counted).sum()))
        fitted[here] = node.value
        local = columns * here[:, None]
        pure = not np.ptp(statistics[here & counted], axis=0).any() if node.support else True
        if final or pure or depth >= limits.max_depth or node.support < 2 * limits.min_leaf:
            return node
        best, total = None, local.sum(axis=0)
        for block in candidates(path):
            sums = block.covers @ local
            allowed = np.minimum(sums[:, 0], node.support - sums[:, 0]) >= limits.min_leaf
            tests = np.flatnonzero(allowed & choose(len(sums)) if choose else allowed)
            gains = score(sums[tests, 1:], total[1:])
            if len(tests) and gains.max() > (best[0] * (1 + _TIE) if best else _TIE):
                best = float(gains.max()), block, int(tests[np.argmax(gains >= gains.max() * (1 - _TIE))])
        if best:
            gain, block, at = best
            passed = block.covers[[at]].toarray()[0] > 0
            heapq.heappush(waiting, (-gain, next(order), node, block.split(at), here, passed, path, depth + 1))
        return node

    root = leaf(np.ones(len(statistics), np.bool_), (), 0, limits.max_leaves < 2)
    for leaves in range(2, limits.max_leaves + 1):
        if not waiting:
            break
        _, _, node, split, here, passed, path, depth = heapq.heappop(waiting)
        final = leaves == limits.max_leaves
        node.split = split
        node.branches = leaf(here & passed, path + split.bound, depth, final), leaf(here & ~passed, path, depth, final)
    return root, fitted


def information_gain(passed: Floats, total: Floats) -> Floats:
    """The fall in entropy times the number of examples. The statistics are each example's class probabilities."""

    def entropy(counts: Floats) -> Floats:
        counts = np.maximum(counts, 0)
        return np.asarray(special.entr(counts).sum(axis=-1) - special.entr(counts.sum(axis=-1)))

    return np.asarray(entropy(total) - entropy(passed) - entropy(total - passed) - 1e-12 * total.sum())


def newton_gain(l2: float) -> Score:
    """The gain of a second-order step,  Σ G² / (H + l2),  from gradients followed by as many curvatures.

    With curvatures of 1 and no penalty, it is the fall in squared error.
    """

    def quality(sums: Floats) -> Floats:
        gradients, curvatures = np.split(sums, 2, axis=-1)
        return np.asarray((gradients**2 / np.maximum(curvatures + l2, 1e-12)).sum(axis=-1))

    return lambda passed, total: quality(passed) + quality(total - passed) - quality(total)


def chi_square(alpha: float) -> Score:
    """Pearson's χ² of a test against the class, for tests that are significant at the level `alpha`.

    With two classes it has Yates's correction, without which one odd example would pass for a pattern.
    """

    def score(passed: Floats, total: Floats) -> Floats:
        passed, total = passed[:, total > 0], total[total > 0]
        share = passed.sum(axis=1, keepdims=True) / total.sum()
        deviation = np.maximum(np.abs(passed - share * total) - 0.5 * (len(total) == 2), 0)
        statistic = (deviation**2 / (share * (1 - share) * total)).sum(axis=1)
        return np.where(special.chdtrc(len(total) - 1, statistic) < alpha, statistic, 0.0)

    return score
