"""Part decompositions (Nath 2015, definition 6): trees of objects, each of a named class, held as flat arrays."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from faultloc_engine.core.inputs import is_graph, refused
from faultloc_engine.errors import EngineError

Indices = NDArray[np.intp]


class Level(NamedTuple):
    """The nodes at one depth. All numbers are positions in `Schedule.order`."""

    span: slice
    parents: Indices
    """The parent of each node; empty for the roots."""
    family_starts: Indices
    """Where each run of siblings begins, counted from the start of `span`."""
    family_parents: Indices
    """The parent of each run."""


class Schedule(NamedTuple):
    """The nodes sorted by depth with siblings side by side, so that a pass handles a level as one array slice."""

    order: Indices
    """The node at each position."""
    position: Indices
    """The position of each node."""
    levels: list[Level]
    """Roots first."""


class Forest:
    """Any number of part decompositions or parse trees. Nodes are numbered from 0, in any order.

    `parents[i]` is the node that `i` is a part of, or -1 for a root. `symbols[i]` is its class or grammar symbol:
    a string, or an index into `names` when that is given. Nothing recurses, so depth is unlimited.

    >>> tree = Forest([-1, 0, 1, 0], ["module", "if", "return", "call"])
    >>> both = Forest.concatenate([tree, tree])
    >>> both.parents.tolist(), both.depths.tolist()
    ([-1, 0, 1, 0, -1, 4, 5, 4], [0, 1, 2, 1, 0, 1, 2, 1])
    """

    def __init__(self, parents: ArrayLike, symbols: ArrayLike, names: Sequence[str] | None = None) -> None:
        self.parents = _indices(parents, "parents")
        if names is None:
            labels: Any = symbols.tolist() if isinstance(symbols, np.ndarray) else symbols
            codes: dict[str, int] = {}
            symbols = [codes.setdefault(label, len(codes)) for label in labels]
            names = list(codes)
        self.symbols = _indices(symbols, "symbols")
        self.names = tuple(names)
        if not all(isinstance(name, str) for name in self.names) or len(set(self.names)) < len(self.names):
            raise EngineError("Symbols must be strings, or indices into `names`, a list of distinct strings.")
        if len(self.symbols) != len(self):
            raise EngineError(f"There are {len(self)} parents but {len(self.symbols)} symbols. Give one a node.")
        _check_range(self.parents, -1, len(self), "parent")
        _check_range(self.symbols, 0, len(self.names), "symbol")
        self.depths, self.root_of = _climb(self.parents)

    def __len__(self) -> int:
        return len(self.parents)

    def __repr__(self) -> str:
        return f"<Forest of {len(self.roots)} trees and {len(self)} nodes>"

    @classmethod
    def concatenate(cls, forests: Iterable["Forest"]) -> Self:
        """One forest with the nodes of each in turn, so per-node arrays join with `numpy.concatenate`."""
        codes: dict[str, int] = {}
        parents, symbols, offset = [np.empty(0, np.intp)], [np.empty(0, np.intp)], 0
        for forest in forests:
            recode = np.array([codes.setdefault(name, len(codes)) for name in forest.names], np.intp)
            symbols.append(recode[forest.symbols])
            parents.append(np.where(forest.parents < 0, -1, forest.parents + offset))
            offset += len(forest)
        return cls(np.concatenate(parents), np.concatenate(symbols), list(codes))

    @cached_property
    def roots(self) -> Indices:
        """The root of each tree, in node order. Results that have one entry a tree follow this order."""
        return np.flatnonzero(self.parents < 0)

    def symbols_in(self, vocabulary: Sequence[str]) -> Indices:
        """Each node's symbol as an index into `vocabulary`, or `len(vocabulary)` if it is not there."""
        codes = {name: code for code, name in enumerate(vocabulary)}
        return np.array([codes.get(name, len(vocabulary)) for name in self.names], np.intp)[self.symbols]

    @cached_property
    def schedule(self) -> Schedule:
        """The order in which passes over the forest visit it."""
        size = len(self)
        order = np.argsort(self.depths * (size + 1) + self.parents, kind="stable")
        position = np.empty(size, np.intp)
        position[order] = np.arange(size)
        ends = np.cumsum(np.bincount(self.depths))
        above = position[self.parents[order]]
        first_root_end = len(self.roots)
        above[:first_root_end] = -1
        starts = np.flatnonzero(above[1:] != above[:-1]) + 1
        cuts, bounds, heads = np.searchsorted(starts, ends).tolist(), ends.tolist(), above[starts]

        nothing = np.empty(0, np.intp)
        levels = [Level(slice(0, first_root_end), nothing, nothing, nothing)]
        for begin, end, first, last in zip(bounds, bounds[1:], cuts, cuts[1:], strict=False):
            levels.append(Level(slice(begin, end), above[begin:end], starts[first:last] - begin, heads[first:last]))
        return Schedule(order, position, levels)


def _indices(values: ArrayLike, what: str) -> Indices:
    if is_graph(values):
        raise refused(values, f"`{what}`", "a list of integers, one for each node")
    array = np.asarray(values)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise EngineError(f"`{what}` must be a flat list of integers, not {array.dtype} of shape {array.shape}.")
    indices = array.astype(np.intp)
    indices.flags.writeable = False  # The schedule is cached.
    return indices


def _check_range(values: Indices, low: int, high: int, what: str) -> None:
    wrong = np.flatnonzero((values < low) | (values >= high))
    if wrong.size:
        raise EngineError(f"Node {wrong[0]} has {what} {values[wrong[0]]}. It must be from {low} to {high - 1}.")


def _climb(parents: Indices) -> tuple[Indices, Indices]:
    """The depth and the root of each node, by pointer doubling: O(nodes * log(depth))."""
    is_part = parents >= 0
    ancestors = np.where(is_part, parents, np.arange(len(parents)))
    depths = is_part.astype(np.intp)
    for _ in range(len(parents).bit_length() + 1):
        if not is_part[ancestors].any():
            return depths, ancestors
        depths += depths[ancestors]
        ancestors = ancestors[ancestors]
    node = ancestors[is_part[ancestors]][0]
    raise EngineError(f"Node {node} is its own ancestor. A part decomposition has no cycles: give each root parent -1.")
