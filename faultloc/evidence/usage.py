"""Counting the tests that ran each statement, or that used it through a definition or a cache."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from faultloc_instrument.runs.run import Ids

from .caches import Cache
from .definitions import Links
from .formulas import Counts, Floats
from .statements import Place, Program

Bits = NDArray[np.uint64]
"""For each statement, one bit for each of 64 tests."""
_ROUNDS = 5


class Tally(NamedTuple):
    """For each statement, how many of some tests `ran` it, and how many `used` it, which includes running it.

    `doubt` adds up the chances that the outcomes of those that used it are wrong. `first` is the position of the first
    that used it, or one past them all.
    """

    ran: Counts
    used: Counts
    doubt: Floats
    first: Counts

    def of(self, kept: NDArray[np.intp]) -> Tally:
        """Only these statements."""
        return Tally(self.ran[kept], self.used[kept], self.doubt[kept], self.first[kept])


class _Edges:
    """Pairs of columns, by which users hand their bits on to definitions."""

    def __init__(self, pairs: NDArray[np.intp]) -> None:
        self.definitions, self.starts = np.unique(pairs[:, 0], return_index=True)
        self.users = pairs[:, 1]

    def hand_on(self, bits: Bits) -> None:
        if len(self.users):
            bits[self.definitions] |= np.bitwise_or.reduceat(bits[self.users], self.starts)


class Usage:
    """Turns tests' line ids into bits for each place, 64 tests at a time."""

    def __init__(self, program: Program, places: Sequence[Place], links: Links, caches: Sequence[Cache]) -> None:
        self.size = size = len(places)
        offsets = program.run.offsets
        by_file = {file: np.full(len(program.tree(file).statements), size) for file in {p.file for p in places}}
        for number, (file, position) in enumerate(places):
            by_file[file][position] = number
        self.column_of_line = np.full(offsets[-1], size, np.intp)  # the last column takes all other lines
        for file, numbers in by_file.items():
            self.column_of_line[offsets[file] : offsets[file + 1]] = numbers[program.tree(file).owner[1:]]

        def columns(some: Iterable[Place]) -> NDArray[np.intp]:
            return np.array([by_file[file][position] if file in by_file else size for file, position in some], np.intp)

        self.owned, self.owners = columns(links.owned), columns(links.owned.values())
        # An attribute must not vouch for its own class.
        edges = [(to, user) for user, to in links.edges if links.owned.get(user) != to]
        pairs = columns(place for edge in sorted(edges) for place in edge).reshape(-1, 2)
        self.first_edges = _Edges(pairs)
        self.later_edges = _Edges(pairs[np.isin(pairs[:, 1], pairs[:, 0]) | np.isin(pairs[:, 0], self.owned)])
        self.caches = [tuple(map(columns, cache[1:])) for cache in caches]

    def words(self, tests: Sequence[Ids]) -> Iterator[tuple[Bits, Bits]]:
        """For each 64 of the tests, who ran each place and who used it."""
        for start in range(0, len(tests), 64):
            ran = np.zeros(self.size + 1, np.uint64)
            for row, ids in enumerate(tests[start : start + 64]):
                ran[self.column_of_line[ids]] |= np.uint64(1 << row)
            ran[self.size] = 0
            used = ran.copy()
            for askers, fill, body, callees in self.caches:
                hits = np.bitwise_or.reduce(ran[askers]) & ~np.bitwise_or.reduce(ran[fill])
                used[body[ran[body] & hits == 0]] |= hits  # what such tests do run is no part of the filling
                used[callees] |= hits
            for round_ in range(_ROUNDS):
                (self.later_edges if round_ else self.first_edges).hand_on(used)
                used[self.owned] &= used[self.owners]
            yield ran[: self.size], used[: self.size]

    def tally(self, words: Iterable[tuple[Bits, Bits]], doubts: Sequence[float]) -> Tally:
        """Add up the words of some tests, given the doubt of each."""
        ran, used = np.zeros((2, self.size), np.int64)
        doubt, first = np.zeros(self.size), np.full(self.size, len(doubts))
        for number, (running, using) in enumerate(words):
            fresh = np.flatnonzero((used == 0) & (using > 0))
            first[fresh] = 64 * number + np.bitwise_count(~using[fresh] & (using[fresh] - np.uint64(1))).astype(int)
            ran += np.bitwise_count(running)
            used += np.bitwise_count(using)
            for row, chance in enumerate(doubts[64 * number : 64 * number + 64]):
                if chance:
                    doubt += chance * (using & np.uint64(1 << row) > 0)
        return Tally(ran, used, doubt, first)
