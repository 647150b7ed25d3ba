"""Choose the order in which exact inference eliminates the variables."""

import heapq
import math
import random
from collections.abc import Iterable, Sequence

from faultloc_engine.errors import TooLargeError

Clique = tuple[int, ...]
_RETRY_ABOVE = 1 << 20  # entries; below it another try at the order would cost more than it can save
_RETRY_WORK = 2000  # variables ordered again, over all retries


class TooWideError(TooLargeError):
    """No order was found whose tables fit."""

    def __init__(self, variables: int, max_entries: int) -> None:
        super().__init__(variables, max_entries)

    def __str__(self) -> str:
        variables, entries = self.args
        return f"Exact inference needs a table over {variables} or more variables, and over {entries:,} entries in all."


def eliminate(scopes: Iterable[Sequence[int]], cardinality: Sequence[int], max_entries: int) -> list[Clique]:
    """One clique for each variable in the scopes, in elimination order, each sorted in that order too.

    Greedy min-fill (Kjærulff 1990); if the tables come out large, the best of several tries, with random ties and
    with each added edge weighted by its variables' states. Raises `TooWideError` if together the tables would have more
    than `max_entries` entries.
    """
    neighbours: dict[int, set[int]] = {}
    for scope in scopes:
        for variable in scope:
            neighbours.setdefault(variable, set()).update(scope)
    for variable, others in neighbours.items():
        others.discard(variable)

    best, entries = _min_fill(neighbours, cardinality, max_entries, None, weighted=False)
    mixed = len({cardinality[variable] for variable in neighbours}) > 1
    retries = max(min(8, _RETRY_WORK // max(len(neighbours), 1)), mixed)
    for seed in range(retries if entries > min(_RETRY_ABOVE, max_entries) else 0):
        rng = None if mixed and not seed else random.Random(seed)
        cliques, size = _min_fill(neighbours, cardinality, min(entries, max_entries), rng, mixed and seed % 2 == 0)
        if size < entries and len(cliques) == len(neighbours):
            best, entries = cliques, size
    if entries > max_entries:
        raise TooWideError(max(map(len, best)), max_entries)
    position = {clique[0]: at for at, clique in enumerate(best)}
    return [tuple(sorted(clique, key=position.__getitem__)) for clique in best]


def _min_fill(
    graph: dict[int, set[int]], cardinality: Sequence[int], max_entries: int, rng: random.Random | None, weighted: bool
) -> tuple[list[Clique], int]:
    """The cliques and their total entries. Stops as soon as those exceed the limit."""
    neighbours = {variable: set(others) for variable, others in graph.items()}
    hopeless = max_entries.bit_length()

    def score(variable: int) -> tuple[float, float, int]:
        around = neighbours[variable]
        if len(around) > hopeless:
            return math.inf, len(around), variable
        if weighted:
            states = cardinality.__getitem__
            missing = sum(states(v) * (sum(map(states, around - neighbours[v])) - states(v)) for v in around)
        else:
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
