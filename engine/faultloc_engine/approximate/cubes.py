"""Hypercubes: products of sets of constants, and how to join, project and split them without listing their tuples.

A set is an integer whose bit i says that constant i belongs to it. `kinds` gives each axis a type; axes of one type
must hold *different* constants. That keeps `Friends(x, y)` apart from `Friends(x, x)`, which grounds to other factors.
"""

import functools
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import TypeVar

import numpy as np

from faultloc_engine.core.arrays import Ints
from faultloc_engine.errors import TooLargeError

Cube = tuple[int, ...]
Kinds = Sequence[Hashable]
Left = TypeVar("Left")
Right = TypeVar("Right")
Key = TypeVar("Key", bound=Hashable)


class Budget:
    """Refuses work on hypercubes once it is clear that they do not compress."""

    def __init__(self, steps: float = math.inf) -> None:
        self.steps = steps

    def spend(self, steps: int) -> None:
        self.steps -= steps
        if self.steps < 0:
            raise TooLargeError(
                "The evidence has too little block structure to be held as hypercubes. "
                "Allow more noise, or leave the noise out and limit the levels."
            )


def bits(indices: Ints) -> int:
    flags = np.zeros(indices.max(initial=0) + 1, np.bool_)
    flags[indices] = True
    return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little")


def members(constants: int) -> Ints:
    packed = np.frombuffer(constants.to_bytes(constants.bit_length() // 8 + 1, "little"), np.uint8)
    return np.flatnonzero(np.unpackbits(packed, bitorder="little"))


def tuples(cube: Cube, kinds: Kinds) -> Ints:
    """The rows that a hypercube stands for."""
    rows = np.zeros((1, 0), np.int64)
    for axis, column in enumerate(map(members, cube)):
        rows = np.column_stack([np.repeat(rows, len(column), axis=0), np.tile(column, len(rows))])
        same = [before for before in range(axis) if kinds[before] == kinds[axis]]
        rows = rows[(rows[:, same] != rows[:, [axis]]).all(axis=1)]
    return rows


@functools.cache
def partitions(kinds: tuple[Hashable, ...]) -> list[tuple[int, ...]]:
    """Every way to say which axes hold the same constant: a class for each axis, numbered by first member."""
    if not kinds:
        return [()]
    return [
        (*rest, label)
        for rest in partitions(kinds[:-1])
        for label in range(max(rest, default=-1) + 2)
        if label not in rest or kinds[rest.index(label)] == kinds[-1]
    ]


def size(cube: Cube, kinds: Kinds, taken: Sequence[tuple[int, Hashable]] = ()) -> int:
    """The number of tuples, by inclusion and exclusion over the axes that could coincide.

    Each (set, kind) of `taken` uses up one of that set's constants. The set must lie wholly inside or outside every
    axis of its kind, so that it does not matter which.
    """
    total = 0
    for labels in partitions(tuple(kinds)):
        term = 1
        for label in range(max(labels, default=-1) + 1):
            axes = [axis for axis, own in enumerate(labels) if own == label]
            common = functools.reduce(int.__and__, (cube[axis] for axis in axes))
            free = common.bit_count() - sum(kind == kinds[axes[0]] and bool(used & common) for used, kind in taken)
            term *= free * (-1) ** (len(axes) - 1) * math.factorial(len(axes) - 1)
        total += term
    return total


def join(
    left: Iterable[tuple[Cube, Left]], right: Iterable[tuple[Cube, Right]], axes: Sequence[int], budget: Budget
) -> Iterator[tuple[Cube, Left, Right]]:
    """The non-empty intersections of two lists of tagged hypercubes. The right ones span only `axes` of the left.

    An index on the first shared axis keeps most pairs that do not meet from being tried.
    """
    index: dict[int, list[tuple[Cube, Right]]] = defaultdict(list)
    for entry in right:
        index[entry[0][0] if axes else 1].append(entry)
    partners: dict[int, list[tuple[Cube, Right]]] = {}
    for cube, tag in left:
        first = cube[axes[0]] if axes else 1
        if first not in partners:
            budget.spend(len(index) // 16)
            partners[first] = [entry for key, entries in index.items() if key & first for entry in entries]
        budget.spend(len(partners[first]))
        for other, other_tag in partners[first]:
            joined = list(cube)
            for axis, constants in zip(axes, other, strict=True):
                joined[axis] &= constants
            if all(joined):
                yield tuple(joined), tag, other_tag


def project(cube: Cube, axes: Sequence[int], kinds: Kinds) -> Iterator[tuple[Cube, int]]:
    """Disjoint hypercubes over `axes`, each with the number of tuples that project to every one of its own."""
    dropped = [axis for axis in range(len(cube)) if axis not in axes]
    cells = []
    for axis in axes:
        parts = [cube[axis]]
        for other in (cube[other] for other in dropped if kinds[other] == kinds[axis]):
            parts = [part for whole in parts for part in (whole & other, whole & ~other) if part]
        cells.append(parts)
    kept, rest, rest_kinds = (
        [kinds[axis] for axis in axes],
        tuple(cube[a] for a in dropped),
        [kinds[a] for a in dropped],
    )
    for cell in itertools.product(*cells):
        if size(cell, kept) and (count := size(rest, rest_kinds, list(zip(cell, kept, strict=True)))):
            yield cell, count


def outside(cube: Cube, inner: Cube) -> Iterator[Cube]:
    """Disjoint hypercubes that cover `cube` less `inner`, which lies within it."""
    for axis, (whole, part) in enumerate(zip(cube, inner, strict=True)):
        if whole != part:
            yield (*inner[:axis], whole & ~part, *cube[axis + 1 :])


def overlay(
    whole: Cube, pieces: Mapping[Cube, Counter[Key]], kinds: Kinds, budget: Budget
) -> list[tuple[Cube, Counter[Key]]]:
    """Split a hypercube until each part is inside or outside every piece, and add up the pieces' counts on each."""
    cells: list[tuple[Cube, Counter[Key]]] = [(whole, Counter())]
    for piece, counts in pieces.items():
        budget.spend(len(cells))
        finer = []
        for cell, own in cells:
            common = tuple(map(int.__and__, cell, piece))
            if all(common) and size(common, kinds):
                finer += [(common, own + counts), *((rest, own) for rest in outside(cell, common) if size(rest, kinds))]
            else:
                finer.append((cell, own))
        cells = finer
    return cells


def merged(cubes: Iterable[Cube]) -> list[Cube]:
    """Disjoint hypercubes, with those that differ on one axis only joined, until no such pair is left."""
    result = list(cubes)
    before = math.inf
    while 1 < len(result) < before:
        before = len(result)
        for axis in range(len(result[0])):
            unions: dict[Cube, int] = defaultdict(int)
            for cube in result:
                unions[cube[:axis] + cube[axis + 1 :]] |= cube[axis]
            result = [(*rest[:axis], union, *rest[axis:]) for rest, union in unions.items()]
    return result
