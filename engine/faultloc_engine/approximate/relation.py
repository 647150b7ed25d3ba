"""A relation held as hypercubes, for use on its own."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from faultloc_engine.approximate import cubes
from faultloc_engine.approximate.cubes import Budget, Cube
from faultloc_engine.approximate.formation import form
from faultloc_engine.core.arrays import Ints
from faultloc_engine.core.inputs import is_frame, is_graph, tuples_of
from faultloc_engine.errors import ModelError

MAX_CONSTANT = 10_000_000


class Hypercubes:
    """A set of tuples of indices over named variables, as a union of disjoint products of sets.

    >>> likes = Hypercubes.form([[0, 0], [0, 1], [1, 0], [1, 1], [2, 2]], ["person", "film"])
    >>> sorted(likes.sets())
    [([0, 1], [0, 1]), ([2], [2])]
    """

    def __init__(self, variables: Sequence[str], parts: Iterable[Cube]) -> None:
        self.variables, self._cubes = tuple(variables), cubes.merged(parts)

    @classmethod
    def form(cls, rows: ArrayLike, variables: Sequence[str], *, noise: int = 0) -> "Hypercubes":
        """Cover the rows by Algorithm 3. With `noise`, each region may be wrong about that many tuples."""
        if is_frame(rows) or is_graph(rows):
            rows = tuples_of(rows, "the relation", list(variables) if is_frame(rows) else None).rows
        table = np.asarray(rows) if np.size(rows) else np.empty((0, len(variables)), np.int64)
        if table.ndim != 2 or table.shape[1] != len(variables) or len(set(variables)) != len(variables):
            raise ModelError(
                f"The rows have the shape {table.shape}. Give one column for each of {list(variables)}, all different."
            )
        if table.dtype.kind not in "iu" or (table < 0).any() or (table > MAX_CONSTANT).any():
            raise ModelError(f"The rows must hold indices from 0 to {MAX_CONSTANT:,}. Number the constants first.")
        table = np.unique(table.astype(np.int64), axis=0)
        shape = (table.max(axis=0, initial=0) + 1).tolist()
        return cls(variables, form(table, np.zeros(len(table), np.int64), shape, variables, noise, Budget()).get(0, ()))

    def join(self, other: "Hypercubes") -> "Hypercubes":
        """The natural join: on shared variables, each pair of hypercubes meets in the intersection of its sets."""
        variables = tuple(dict.fromkeys(self.variables + other.variables))
        anything = (-1,) * (len(variables) - len(self.variables))
        left, right = ((cube + anything, None) for cube in self._cubes), ((cube, None) for cube in other._cubes)
        axes = [variables.index(name) for name in other.variables]
        return Hypercubes(variables, (cube for cube, _, _ in cubes.join(left, right, axes, Budget())))

    def project(self, variables: Sequence[str]) -> dict[int, "Hypercubes"]:
        """The projection onto some variables, split by how many tuples project to each of its own."""
        if len(set(variables) & set(self.variables)) != len(variables):
            raise ModelError(f"Cannot project onto {list(variables)}. Give some of {list(self.variables)}, each once.")
        axes, whole = [self.variables.index(name) for name in variables], (0,) * len(variables)
        pieces: dict[Cube, Counter[None]] = defaultdict(Counter)
        for cube in self._cubes:
            for piece, count in cubes.project(cube, axes, self.variables):
                pieces[piece][None] += count
                whole = tuple(map(int.__or__, whole, piece))
        by_count = defaultdict(list)
        for cell, counts in cubes.overlay(whole, pieces, variables, Budget()):
            by_count[counts[None]].append(cell)
        return {count: Hypercubes(variables, by_count[count]) for count in sorted(by_count) if count}

    def sets(self) -> list[tuple[list[int], ...]]:
        """Each hypercube, as one list of indices for each variable."""
        return [tuple(cubes.members(constants).tolist() for constants in cube) for cube in self._cubes]

    def rows(self) -> Ints:
        """All tuples, listed."""
        empty = np.empty((0, len(self.variables)), np.int64)
        return np.concatenate([empty, *(cubes.tuples(cube, self.variables) for cube in self._cubes)])

    def __repr__(self) -> str:
        return f"Hypercubes({', '.join(self.variables)}: {len(self._cubes)} hypercubes)"
