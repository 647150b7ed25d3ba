"""Which blocks ran, given counters on only the arcs outside a spanning tree.

What flows into a block flows out of it. So the count of a tree arc is the net measured flow into the subtree below
it, and with the blocks in depth-first order one cumulative sum gives them all.

That rule fails for a function that was interrupted by a crash: one pass went into a block and never came out, and
gcov credits it to lines that never ran. Here the stack says where those passes ended, and they are taken out first.
"""

from __future__ import annotations

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .notes import Function, Notes, UnreadableError, read_counts

_MAX_CHOICES = 40
_IMPLAUSIBLE = 2**36  # no test runs a line so often, so this is what an overrun wrote

Counts = NDArray[np.int64]
Floats = NDArray[np.float64]
_TreeArc = tuple[int, int, int, int, int]
"""The range of block numbers below an arc, its direction (1 if it points up), its source and its target."""


class Stop(NamedTuple):
    """`times` passes through a function were at this place when their process ended.

    A `sudden` stop, unlike a crash or a call, may come between a jump and the update of its counter.
    """

    place: int
    times: int
    sudden: bool = False


class Flow:
    """The flow graphs of one object file. `locate` turns a function's lines into the caller's numbers, or -1."""

    def __init__(self, notes: Notes, locate: Callable[[Function], list[int]]) -> None:
        self.by_clang = notes.by_clang
        self.spans: dict[bytes, tuple[int, int]] = {}
        measured: list[tuple[int, int]] = []
        tree: list[_TreeArc] = []
        blocks: list[int] = []
        places: list[int] = []
        self._size = 0
        self._starts = [0]
        for function in notes.functions:
            self.spans[function.key] = (8 * len(measured), 8 * (len(measured) + len(function.measured)))
            try:
                number = _number_blocks(function, self._size, tree)
                measured += [(number[source], number[target]) for source, target in function.measured]
                blocks += [number[block] for block, _, _ in function.lines]
            except IndexError as error:
                raise UnreadableError("it is damaged") from error
            places += locate(function)
            self._size += function.blocks
            self._starts.append(self._size)
        self._sources, self._targets = np.array(measured, np.intp).reshape(-1, 2).T.copy()
        columns = np.array(tree, np.intp).reshape(-1, 5).T.copy()
        self._first, self._last, self._sign, self._tree_sources, self._tree_targets = columns
        self._entries = np.array([start // 8 for start, stop in self.spans.values() if stop > start], np.intp)
        known = np.array(places, np.int64) >= 0
        self._blocks, self.places = np.array(blocks, np.intp)[known], np.array(places, np.int64)[known]

    def executed(self, data: bytes, stops: Sequence[Stop] = ()) -> Counts:
        """The places that ran, with repeats, given the content of a `.gcda` file."""
        counts = np.frombuffer(read_counts(data, self.spans, 8 * len(self._sources)), "<i8").astype(np.float64)
        return self._executed(counts, stops)

    def grown(self, positions: Counts, amounts: Counts, stops: Sequence[Stop] = ()) -> Counts:
        """The places that ran in a stretch in which the counters at these positions grew by so much."""
        counts = np.bincount(positions, amounts, len(self._sources)).astype(np.float64)
        if not self.by_clang:  # a stretch ends within the last call of a function, whose way out then opens the next
            few = np.add.reduceat(counts != 0, self._entries, dtype=np.intp) == 1
            counts[self._of_functions(few & (counts[self._entries] == 0))] = 0
        return self._executed(counts, stops)

    def _of_functions(self, chosen: NDArray[np.bool_]) -> NDArray[np.bool_]:
        return np.repeat(chosen, np.diff(self._entries, append=len(self._sources)))

    def _executed(self, counts: Floats, stops: Sequence[Stop]) -> Counts:
        if (wrong := (counts < 0) | (counts > _IMPLAUSIBLE)).any():
            counts[self._of_functions(np.logical_or.reduceat(wrong, self._entries))] = 0
        cuts: list[tuple[int, int]] = []
        unreached = np.zeros(len(self.places)) if stops else 0
        for stop in sorted(stops, key=lambda stop: stop.sudden):
            entries = np.flatnonzero(self.places == stop.place)[:_MAX_CHOICES].tolist()
            choices = [(entry, int(self._blocks[entry])) for entry in entries]
            if stop.sudden:
                choices += [(entry, other) for entry, block in choices for other in self._around(block)]
            if len(choices) > 1:
                choices.sort(key=lambda pair: self._misfit(counts, [*cuts, (pair[1], stop.times)], pair[0]))
            for entry, block in choices[:1]:
                cuts.append((block, stop.times))
                later = (self._blocks == self._blocks[entry]) & (self.places != stop.place)
                later[:entry] = False
                unreached = unreached + stop.times * later * (block == self._blocks[entry])
        blocks = self._solve(counts, cuts)[1]
        for block, _ in cuts:
            if not counts[self._within(block)].any():  # it was under way, so its counters were overwritten
                blocks[self._dominators(block)] = np.inf
        return self.places[blocks[self._blocks] > unreached]

    def _span(self, block: int) -> tuple[int, int]:
        function = bisect_right(self._starts, block)
        return self._starts[function - 1], self._starts[function]

    def _within(self, block: int) -> NDArray[np.bool_]:
        """Which counters belong to the function of a block."""
        start, stop = self._span(block)
        return (self._sources >= start) & (self._sources < stop)

    def _dominators(self, block: int) -> list[int]:
        """The blocks that lie on every way from its function's entry to a block."""
        entry, stop = self._span(block)
        onward = defaultdict(list)
        for sources, targets in ((self._sources, self._targets), (self._tree_sources, self._tree_targets)):
            own = (sources >= entry) & (sources < stop)
            for source, target in zip(sources[own].tolist(), targets[own].tolist(), strict=True):
                onward[source].append(target)

        def way(avoided: int) -> list[int]:
            ways = {entry: [entry]}
            for at in (queue := [entry]):
                for target in onward[at]:
                    if target not in ways and target != avoided:
                        ways[target] = [*ways[at], target]
                        queue.append(target)
            return ways.get(block, [])

        return [other for other in way(-1) if other == entry or not way(other)]

    def _solve(self, counts: Floats, cuts: Sequence[tuple[int, int]]) -> tuple[Floats, Floats]:
        """The counts of the tree arcs and of the blocks, if so many passes ended in each of the blocks in `cuts`."""
        if cuts and self.by_clang:  # clang counts a block's only way out as soon as the block is entered
            counts = counts.copy()
            for block, times in cuts:
                if block not in self._tree_sources and np.count_nonzero(way_out := self._sources == block) == 1:
                    counts[way_out] -= times
        inflow = np.bincount(self._targets, counts, self._size)
        excess = inflow - np.bincount(self._sources, counts, self._size)
        for block, times in cuts:
            excess[block] -= times
        sums = np.concatenate(([0.0], np.cumsum(excess)))
        arcs = (sums[self._last] - sums[self._first]) * self._sign
        return arcs, np.asarray(inflow + np.bincount(self._tree_targets, arcs, self._size), np.float64)

    def _around(self, block: int) -> list[int]:
        """The blocks that are at most two arcs away."""
        sources = np.concatenate((self._sources, self._tree_sources))
        targets = np.concatenate((self._targets, self._tree_targets))
        near = np.array([block])
        for _ in range(2):
            near = np.unique(np.concatenate((near, sources[np.isin(targets, near)], targets[np.isin(sources, near)])))
        return [other for other in near[:_MAX_CHOICES].tolist() if other != block]

    def _misfit(self, counts: Floats, cuts: Sequence[tuple[int, int]], entry: int) -> tuple[float, int]:
        """Several blocks may fit a line. Prefer the one that leaves no count negative, then the fewest blocks run."""
        arcs, blocks = self._solve(counts, cuts)
        lacking = max(0, cuts[-1][1] - blocks[cuts[-1][0]]) + max(0, 1 - blocks[self._blocks[entry]])
        return lacking - arcs[arcs < 0].sum() - blocks[blocks < 0].sum(), int((blocks > 0).sum())


def _number_blocks(function: Function, base: int, arcs: list[_TreeArc]) -> list[int]:
    """Number a function's blocks depth first from `base`, and add its tree to `arcs`. The entry need not balance."""
    neighbours: list[list[tuple[int, int]]] = [[] for _ in range(function.blocks)]
    for source, target in function.tree:
        neighbours[source].append((target, -1))
        neighbours[target].append((source, 1))
    number = [-1] * function.blocks
    order: list[tuple[int, int, int]] = []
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
            source, target = (block, parent) if sign > 0 else (parent, block)
            arcs.append((number[block], number[block] + size[block], sign, number[source], number[target]))
    return number
