"""A database as clustering sees it: sparse three-valued tensors, in which the predicate is one more argument.

The things that get clustered are *items*, and only items of one *kind* may share a cluster. Each type of constant is a
kind. So are the predicates that have the same argument types; together they make one `Tensor`.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from faultloc_engine.core.arrays import Floats
from faultloc_engine.core.parts import Indices

Labels = Sequence[Indices]
"""For each kind, the cluster of each item."""


class Tensor(NamedTuple):
    """The atoms of predicates with the same argument types. Atoms that are not listed are false."""

    kinds: tuple[int, ...]
    """The kind on each axis, the predicates' first."""
    true: Indices
    """(atoms, axes)"""
    unknown: Indices
    """(atoms, axes)"""


class Incidence(NamedTuple):
    """Rows that mention items, indexed by item. Items of all kinds are numbered together, kind after kind."""

    items: Indices
    """(rows, axes), padded with -1."""
    tensor: Indices
    """The tensor of each row."""
    starts: Indices
    rows: Indices
    """`rows[starts[i]:starts[i + 1]]` mention item i, each listed once."""


class Source(NamedTuple):
    """Which items of the whole database make up one kind of a block."""

    kind: int
    items: Indices
    """Ascending."""


@dataclass(frozen=True)
class Atoms:
    """A whole database or a block of it: its kinds, and the tensors over them."""

    sources: tuple[Source, ...]
    tensors: tuple[Tensor, ...]

    @cached_property
    def sizes(self) -> list[int]:
        """The number of items of each kind."""
        return [len(source.items) for source in self.sources]

    @cached_property
    def offsets(self) -> Indices:
        """The number of the first item of each kind, and last the total."""
        return np.cumsum([0, *self.sizes])

    @cached_property
    def axes(self) -> Indices:
        """(tensors, axes): the kind on each axis, padded with -1."""
        width = max(len(tensor.kinds) for tensor in self.tensors)
        return np.array([[*tensor.kinds] + [-1] * (width - len(tensor.kinds)) for tensor in self.tensors], np.intp)

    @cached_property
    def kind_of(self) -> Indices:
        """The kind of each item."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_property
    def listed(self) -> tuple[Incidence, NDArray[np.bool_]]:
        """The true and unknown atoms by item, and which of them are true."""
        blocks = [np.concatenate([tensor.true, tensor.unknown]) for tensor in self.tensors]
        truth = [np.arange(len(block)) < len(tensor.true) for block, tensor in zip(blocks, self.tensors, strict=True)]
        return index_by_item(blocks, self.axes, self.offsets), np.concatenate(truth)

    def by_kind(self, per_item: Indices) -> list[Indices]:
        """An array over all items, cut into one a kind."""
        return np.split(per_item, self.offsets[1:-1])

    def divide(self, kind: int, sides: Indices) -> Iterator[tuple["Atoms", list[Source]]]:
        """Cut the atoms into blocks by the side, 0 or 1, of each item of `kind`. Every atom lands in exactly one.

        A relation between two items of the kind gives four blocks. In the two that run across, the rows and the columns
        become kinds of their own. Each block comes with the origin of its kinds in `self`.
        """
        pieces: dict[tuple[int, ...], list[tuple[Tensor, list[tuple[int, int]]]]] = {}
        for tensor in self.tensors:
            choices = [np.unique(sides).tolist() if other == kind else [-1] for other in tensor.kinds]
            for combination in itertools.product(*choices):
                pattern = tuple(side for side in combination if side >= 0)
                key = pattern[:1] if len(set(pattern)) == 1 else pattern
                pieces.setdefault(key, []).append((tensor, list(zip(tensor.kinds, combination, strict=True))))

        renumber = np.where(sides == 1, np.cumsum(sides), np.cumsum(1 - sides)) - 1

        def select(rows: Indices, axes: list[tuple[int, int]]) -> Indices:
            rows = rows.copy()
            for axis, (_, side) in enumerate(axes):
                if side >= 0:
                    rows = rows[sides[rows[:, axis]] == side]
                    rows[:, axis] = renumber[rows[:, axis]]
            return rows

        for block in pieces.values():
            kinds = list(dict.fromkeys(axis for _, axes in block for axis in axes))
            origins = [
                Source(old, np.arange(self.sizes[old]) if side < 0 else np.flatnonzero(sides == side))
                for old, side in kinds
            ]
            sources = [Source(self.sources[old].kind, self.sources[old].items[items]) for old, items in origins]
            tensors = [
                Tensor(tuple(map(kinds.index, axes)), select(tensor.true, axes), select(tensor.unknown, axes))
                for tensor, axes in block
            ]
            yield Atoms(tuple(sources), tuple(tensors)), origins


def count_cells(tensor: Tensor, labels: Labels, n_clusters: Sequence[int]) -> Floats:
    """The true and false atoms of each cluster combination, as (*clusters on each axis, 2)."""
    shape = tuple(n_clusters[kind] for kind in tensor.kinds)

    def tally(atoms: Indices) -> Indices:
        cells = np.ravel_multi_index([labels[kind][atoms[:, axis]] for axis, kind in enumerate(tensor.kinds)], shape)
        return np.bincount(cells, minlength=math.prod(shape)).reshape(shape)

    members = [np.bincount(labels[kind], minlength=n_clusters[kind]) for kind in tensor.kinds]
    total = reduce(np.multiply.outer, [counts.astype(np.float64) for counts in members])
    true = tally(tensor.true)
    return np.stack([true, total - true - tally(tensor.unknown)], axis=-1)


def index_by_item(blocks: Sequence[Indices], axes: Indices, offsets: Indices) -> Incidence:
    """Index one block of rows for each tensor; a row holds an item on each axis, numbered within its kind."""
    items = np.full((sum(map(len, blocks)), axes.shape[1]), -1, np.intp)
    tensor = np.repeat(np.arange(len(blocks)), [len(block) for block in blocks])
    for index, block in enumerate(blocks):
        items[tensor == index, : block.shape[1]] = block + offsets[axes[index, : block.shape[1]]]
    first = items >= 0
    for axis in range(1, axes.shape[1]):
        first[:, axis] &= np.all(items[:, :axis] != items[:, [axis]], axis=1)
    mentioned = items[first]
    starts = np.cumsum(np.bincount(mentioned + 1, minlength=offsets[-1] + 1))
    return Incidence(items, tensor, starts, np.nonzero(first)[0][np.argsort(mentioned, kind="stable")])


def dense_layout(axes: Indices, extents: Indices) -> tuple[Indices, Indices]:
    """Lay the tensors' cells end to end: where each tensor starts (and last the total), and its axes' strides."""
    lengths = np.where(axes >= 0, extents[axes], 1)
    volumes = np.cumprod(lengths[:, ::-1], axis=1)[:, ::-1]
    return np.cumsum([0, *volumes[:, 0]]), np.ascontiguousarray(volumes // lengths)


def renumbered(labels: Indices) -> Indices:
    """The same clusters, numbered from 0 without gaps."""
    return np.asarray(np.cumsum(np.bincount(labels) > 0)[labels] - 1)
