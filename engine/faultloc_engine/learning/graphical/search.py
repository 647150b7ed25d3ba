"""Search for the directed acyclic graph of highest score, by hill climbing with a tabu list.

Scores are sums over families, so a move changes at most two terms. A matrix holds the change that adding or removing
each arc would make, and a move recomputes one or two of its columns (Heckerman, Geiger and Chickering 1995).
"""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from faultloc_engine.core.arrays import Bools
from faultloc_engine.core.progress import Progress, silent
from faultloc_engine.learning.graphical.expectation import Scope
from faultloc_engine.learning.graphical.scores import MAX_FAMILY, FamilyScores

_BETTER = 1e-7
_TIE = 1e-8  # an arc and its reverse often score the same, and rounding should not choose between them


def hill_climb(
    scores: FamilyScores,
    start: Sequence[Scope],
    max_parents: int,
    tabu: int,
    restarts: int,
    rng: np.random.Generator,
    progress: Progress = silent,
) -> list[Scope]:
    """Each variable's parents in the best graph found.

    A climb takes the best addition, removal or reversal of an arc. At a local optimum it goes on for up to `tabu` moves
    without touching a pair that it has just changed. Each restart climbs again from the best graph, after cutting the
    arcs around a few random variables.
    """
    arcs = np.zeros((len(start), len(start)), np.bool_)  # [parent, child]
    for child, parents in enumerate(start):
        arcs[list(parents), child] = True
    progress("Searching for arcs", 0, 1 + restarts)
    best, best_score = _climb(scores, arcs, max_parents, tabu)
    for done in range(1, 1 + restarts):
        progress("Searching for arcs", done, 1 + restarts)
        shaken = rng.random(len(start)) < 0.25
        arcs = best & ~shaken & ~shaken[:, None]
        # Reversing what is left of some arcs lets a whole chain turn round, which single moves cannot do.
        for parent, child in rng.permutation(np.argwhere(arcs))[: len(start) // 2]:
            if _reversible(arcs, _reach(arcs))[parent, child] and _has_room(scores, arcs, child, parent, max_parents):
                arcs[parent, child], arcs[child, parent] = False, True
        found, score = _climb(scores, arcs, max_parents, tabu)
        if score > best_score + _BETTER:
            best, best_score = found, score
    return [_parents(best, child) for child in range(len(start))]


def _climb(scores: FamilyScores, arcs: Bools, max_parents: int, tabu: int) -> tuple[Bools, float]:
    size = len(arcs)
    change = np.full((size, size), -np.inf)

    def update(child: int) -> None:
        parents = _parents(arcs, child)
        change[:, child] = scores.extended(child, parents) if len(parents) < max_parents else -np.inf
        for gone in parents:
            change[gone, child] = scores(child, tuple(parent for parent in parents if parent != gone))
        change[:, child] -= scores(child, parents)

    for child in range(size):
        update(child)
    score = scores.total([_parents(arcs, child) for child in range(size)])
    best, best_score = arcs.copy(), score
    recent: deque[tuple[int, int]] = deque(maxlen=tabu)
    since_best = 0
    while True:
        reach = _reach(arcs)
        moves = np.stack(
            [np.where(arcs | ~reach.T, change, -np.inf), np.where(_reversible(arcs, reach), change + change.T, -np.inf)]
        )
        if score + moves.max() <= best_score + _BETTER:
            for first, second in recent:
                moves[:, first, second] = moves[:, second, first] = -np.inf
            if (since_best := since_best + 1) > tabu or moves.max() == -np.inf:
                return best, best_score
        reverse, parent, child = map(int, np.unravel_index((moves >= moves.max() - _TIE).argmax(), moves.shape))
        score += moves[reverse, parent, child]
        arcs[parent, child] ^= True
        arcs[child, parent] = reverse
        for changed in (child, parent)[: 1 + reverse]:
            update(changed)
        if since_best:
            recent.append((parent, child))
        if score > best_score + _BETTER:
            best, best_score, since_best = arcs.copy(), score, 0


def _parents(arcs: Bools, child: int) -> Scope:
    return tuple(np.flatnonzero(arcs[:, child]).tolist())


def _has_room(scores: FamilyScores, arcs: Bools, parent: int, child: int, max_parents: int) -> bool:
    family = (*_parents(arcs, child), parent, child)
    return len(family) <= max_parents + 1 and math.prod(scores.cardinality[v] for v in family) <= MAX_FAMILY


def _reach(arcs: Bools) -> Bools:
    """[a, b]: whether a path of one or more arcs leads from a to b."""
    reach = arcs.astype(np.float32)
    while ((wider := np.minimum(reach + reach @ reach, 1)) != reach).any():
        reach = wider
    return reach > 0


def _reversible(arcs: Bools, reach: Bools) -> Bools:
    return np.asarray(arcs & (arcs.astype(np.float32) @ reach.astype(np.float32) == 0))
