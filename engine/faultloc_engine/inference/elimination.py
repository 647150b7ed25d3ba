"""Choose the order in which exact inference eliminates the variables."""

import heapq
import math
import random
from collections.abc import Iterable, Sequence

from faultloc_engine.errors import TooLargeError

Clique = tuple[int, ...]
_RETRY_ABOVE = 1 << 20  # entries; below it another try at the order would cost more than it can save
_RETRY_WORK = 2000  # variables ordered again, over all retries


def eliminate(scopes: Iterable[Sequence[int]], cardinality: Sequence[int], max_entries: int) -> list[Clique]:
    """One clique for each variable in the scopes, in elimination order, each sorted in that order too.

    Greedy min-fill (Kjærulff 1990); if the tables come out large, the best of several tries with random ties. Raises
    `TooLargeError` if together they would have more than `max_entries` entries.
    """
    neighbours: dict[int, set[int]] = {}
    for scope in scopes:
        for variable in scope:
            neighbours.setdefault(variable, set()).update(scope)
    for variable, others in neighbours.items():
        others.discard(variable)

    best, entries = _min_fill(neighbours, cardinality, max_entries, None)
    for seed in range(min(8, _RETRY_WORK // max(len(neighbours), 1)) if entries > _RETRY_ABOVE else 0):
        cliques, size = _min_fill(neighbours, cardinality, min(entries, max_entries), random.Random(seed))
        if size < entries and len(cliques) == len(neighbours):
            best, entries = cliques, size
    if entries > max_entries:
        raise TooLargeError(
            f"Exact inference needs a table over {max(map(len, best))} or more variables, and over {max_entries:,} "
            "entries in all, which is the limit. Use count, lifted-bp, bp or mcsat."
        )
    position = {clique[0]: at for at, clique in enumerate(best)}
    return [tuple(sorted(clique, key=position.__getitem__)) for clique in best]


def _min_fill(
    graph: dict[int, set[int]], cardinality: Sequence[int], max_entries: int, rng: random.Random | None
) -> tuple[list[Clique], int]:
    """The cliques and their total entries. Stops as soon as those exceed the limit."""
    neighbours = {variable: set(others) for variable, others in graph.items()}
    hopeless = max_entries.bit_length()

    def score(variable: int) -> tuple[float, float, int]:
        around = neighbours[variable]
        if len(around) > hopeless:
            return math.inf, len(around), variable
        missing = sum(len(around - neighbours[other]) - 1 for other in around)
        return missing, rng.random() if rng else len(around), variable

    scores = {variable: score(variable) for variable in neighbours}
    heap = sorted(scores.values())
    cliques: list[Clique] = []
    entries = 0
    while heap and entries <= max_entries:
        top = heapq.heappop(heap)
        variable = top[2]
        if scores.get(variable) != top:
            continue
        del scores[variable]
        around = neighbours.pop(variable)
        cliques.append((variable, *around))
        entries += math.prod(cardinality[member] for member in cliques[-1])
        if entries > max_entries:
            break
        changed = set(around)
        for other in around:
            neighbours[other].discard(variable)
        for other in around:
            for added in around - neighbours[other] - {other}:
                changed |= neighbours[other] & neighbours[added]
                neighbours[other].add(added)
        for other in changed:
            scores[other] = score(other)
            heapq.heappush(heap, scores[other])
    return cliques, entries
