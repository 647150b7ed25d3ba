"""Which blocks ran, given counters on only the arcs outside a spanning tree (Knuth and Stevenson, 1973).

What flows into a block flows out of it. So the count of a tree arc is the net measured flow into the subtree below
it, and with the blocks in depth-first order one cumulative sum gives them all.

That rule fails for a function that was interrupted by a crash: one pass went into a block and never came out, and
gcov credits it to lines that never ran. Here the stack says where those passes ended, and they are taken out first.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .notes import Function, Notes, UnreadableError, read_counts

Counts = NDArray[np.int64]


class Stop(NamedTuple):
    """`times` passes through a function were at this place when their process ended."""

    place: int
    times: int


class Flow:
    """The flow graphs of one object file. `locate` turns a function's lines into the caller's numbers, or -1."""

    def __init__(self, notes: Notes, locate: Callable[[Function], list[int]]) -> None:
        self.version = notes.version
        self._spans: dict[bytes, tuple[int, int]] = {}
        measured: list[tuple[int, int]] = []
        tree: list[tuple[int, int, int, int]] = []
        blocks: list[int] = []
        places: list[int] = []
        self._size = 0
        for function in notes.functions:
            self._spans[function.key] = (8 * len(measured), 8 * (len(measured) + len(function.measured)))
            try:
                number = _number_blocks(function, self._size, tree)
                measured += [(number[source], number[target]) for source, target in function.measured]
                blocks += [number[block] for block, _, _ in function.lines]
            except IndexError as error:
                raise UnreadableError("it is damaged") from error
            places += locate(function)
            self._size += function.blocks
        self._sources, self._targets = np.array(measured, np.intp).reshape(-1, 2).T.copy()
        self._first, self._last, self._sign, self._tree_targets = np.array(tree, np.intp).reshape(-1, 4).T.copy()
        known = np.array(places, np.int64) >= 0
        self._blocks, self.places = np.array(blocks, np.intp)[known], np.array(places, np.int64)[known]

    def executed(self, data: bytes, stops: Sequence[Stop] = ()) -> Counts:
        """The places that ran, with repeats, given the content of a `.gcda` file."""
        counts = np.frombuffer(read_counts(data, self._spans, 8 * len(self._sources)), "<i8").astype(np.float64)
        inflow = np.bincount(self._targets, counts, self._size).astype(np.float64)
        excess = inflow - np.bincount(self._sources, counts, self._size)
        unreached = np.zeros(len(self.places))
        for stop in stops:
            if len(entries := np.flatnonzero(self.places == stop.place)):
                entry = min(entries[:40], key=lambda at: self._misfit(excess, inflow, self._blocks[at], stop.times))
                excess[self._blocks[entry]] -= stop.times
                later = np.flatnonzero(self._blocks == self._blocks[entry])
                unreached[later[(later > entry) & (self.places[later] != stop.place)]] += stop.times
        return self.places[self._block_counts(self._arcs(excess), inflow)[self._blocks] > unreached]

    def _arcs(self, excess: NDArray[np.float64]) -> NDArray[np.float64]:
        sums = np.concatenate(([0], np.cumsum(excess)))
        return np.asarray((sums[self._last] - sums[self._first]) * self._sign)

    def _block_counts(self, arcs: NDArray[np.float64], inflow: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.asarray(inflow + np.bincount(self._tree_targets, arcs, self._size))

    def _misfit(
        self, excess: NDArray[np.float64], inflow: NDArray[np.float64], block: int, times: int
    ) -> tuple[float, int]:
        """A line can have several blocks. Prefer the one that leaves no arc negative, and then the fewest blocks run."""
        excess = excess.copy()
        excess[block] -= times
        arcs = self._arcs(excess)
        counts = self._block_counts(arcs, inflow)
        return -float(arcs[arcs < 0].sum()) + max(0, times - counts[block]), int((counts > 0).sum())


def _number_blocks(function: Function, base: int, arcs: list[tuple[int, int, int, int]]) -> list[int]:
    """Number a function's blocks depth first from `base`.

    The entry and the exit are roots, which need not balance. For each tree arc, `arcs` gains the range of numbers
    below it, its direction (1 if it points up) and its target.
    """
    neighbours: list[list[tuple[int, int]]] = [[] for _ in range(function.blocks)]
    for source, target in function.tree:
        neighbours[source].append((target, -1))
        neighbours[target].append((source, 1))
    number, order = [-1] * function.blocks, []
    stack = [(block, -1, 0) for block in reversed(range(function.blocks))]
    while stack:
        block, parent, sign = stack.pop()
        if number[block] < 0:
            number[block] = base + len(order)
            order.append((block, parent, sign))
            stack += [(other, block, way) for other, way in neighbours[block] if number[other] < 0]
    size = [1] * function.blocks
    for block, parent, sign in reversed(order):
        if parent >= 0:
            size[parent] += size[block]
            arcs.append((number[block], number[block] + size[block], sign, number[parent if sign > 0 else block]))
    return number
