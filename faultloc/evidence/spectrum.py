"""The candidates for a set of failing tests, and which tests ran each of them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from faultloc_instrument.runs.run import Ids, distinct
from faultloc_instrument.trees import Facts, Statement

from .definitions import Links, link_definitions
from .statements import Place, Program

Words = NDArray[np.uint64]
_ROUNDS = 5
_MENTION = re.compile(r"\w+(?:\.\w+)*\(\)|\w+")
_TESTED = re.compile(r"::(?:Test(\w+)|(\w+?)Test(?:s|Case)?)(?=::)")
_WIRING = frozenset({"class", "decorator", "function", "import"})


class Spectrum:
    """The candidates are the product's statements that one of `suspects` (tests) ran or depends on, in source order.

    Only the files that hold them are parsed. `failing` is `suspects`, or empty when those tests passed. Other
    failing tests of the run take no part. Coverage is kept as bits, 64 tests to a word. `first_passing` gives the
    position in `passing` of the first test that ran each candidate, or one past them all.
    """

    def __init__(self, program: Program, suspects: Sequence[int]) -> None:
        self.program, self.run = program, program.run
        self.failing = [test for test in suspects if self.run.tests[test].outcome == "failed"]
        self.passing = self.run.having("passed")

        touched = np.zeros(self.run.offsets[-1], bool)
        for test in suspects:
            touched[self._lines(test)] = True
        executed = program.places(np.flatnonzero(touched).astype(np.int32))
        links = link_definitions(program, executed, self._mentions())
        places = sorted({*executed, *(definition for _, definition in links.edges)})
        coverage = _Coverage(program, places, links)
        self._failing_bits = coverage.bits([self._lines(test) for test in self.failing])
        passing_bits = coverage.bits([self.run.covered[test] for test in self.passing])

        reached = (self._failing_bits if self.failing else passing_bits).any(axis=0)
        keep = np.flatnonzero(reached & np.array([not self.run.sources[place.file].is_test for place in places], bool))
        self._failing_bits = self._failing_bits[:, keep]
        self.places = [places[column] for column in keep.tolist()]
        self.index = {place: candidate for candidate, place in enumerate(self.places)}
        self.statements: list[Statement] = [program.statement(place) for place in self.places]
        self.failed = np.bitwise_count(self._failing_bits).sum(axis=0, dtype=np.int64)
        self.passed = np.bitwise_count(passing_bits).sum(axis=0, dtype=np.int64)[keep]
        self.first_passing = _first_set(passing_bits)[keep]
        ran = set(executed)
        self.inherited = np.array([place not in ran for place in self.places], bool)
        pairs = [(self.index[u], self.index[d]) for u, d in links.edges if u in self.index and d in self.index]
        self.users, self.definitions = np.array(pairs, np.intp).reshape(-1, 2).T

    def __len__(self) -> int:
        return len(self.places)

    def _lines(self, test: int) -> Ids:
        framed = self.program.framed(test)
        return distinct(np.concatenate((self.run.covered[test], framed))) if len(framed) else self.run.covered[test]

    def _mentions(self) -> dict[Place, set[str]]:
        """The names in each failure's first line, such as `Cart` and `Cart.add()`, by the place where it arose.

        `TestCart` mentions `Cart` too: a class of data alone may be looked up by a key, and so show in no statement.
        """
        mentions: dict[Place, set[str]] = {}
        for test in (self.run.tests[position] for position in self.failing):
            places = (self.program.locate(frame.path, frame.line) for frame in reversed(test.frames))
            if place := next(filter(None, places), None):
                mentions.setdefault(place, set()).update(_MENTION.findall(test.message.partition("\n")[0][:500]))
                mentions[place].update(before or after for before, after in _TESTED.findall(test.id))
        return mentions

    @cached_property
    def facts(self) -> list[Facts]:
        """What each candidate mentions."""
        return [self.program.facts(place) for place in self.places]

    @cached_property
    def wiring(self) -> NDArray[np.bool_]:
        """The inherited candidates that hold no value of their own: imports, and headers without defaults."""
        bare = np.array(
            [s.symbol in _WIRING and "=" not in f.operators for s, f in zip(self.statements, self.facts, strict=True)],
            bool,
        )
        return np.asarray(self.inherited & bare)

    def failing_rows(self, rows: Sequence[int]) -> NDArray[np.bool_]:
        """(rows, candidates): what these tests, given as positions in `failing`, ran."""
        result = np.empty((len(rows), len(self)), bool)
        for at, row in enumerate(rows):
            result[at] = self._failing_bits[row // 64] & np.uint64(1 << row % 64)
        return result

    def find(self, path: str, line: int) -> int | None:
        """The candidate that holds a line, if one does."""
        place = self.program.locate(path, line)
        return self.index.get(place) if place else None

    def stack(self, test: int) -> tuple[int, ...]:
        """The candidates in a test's traceback, innermost first."""
        found = (self.find(frame.path, frame.line) for frame in reversed(self.run.tests[test].frames))
        return tuple(dict.fromkeys(candidate for candidate in found if candidate is not None))


def _first_set(bits: Words) -> NDArray[np.int64]:
    """For each column, how many bits come before the first that is set."""
    first = np.full(bits.shape[1], 64 * len(bits))
    for row, word in reversed(list(enumerate(bits))):
        first[word > 0] = 64 * row + np.bitwise_count(~word & (word - np.uint64(1)))[word > 0].astype(np.int64)
    return first


class _Coverage:
    """Turns tests' line ids into bits for each place, and hands them on along the links to definitions."""

    def __init__(self, program: Program, places: Sequence[Place], links: Links) -> None:
        self.size = len(places)
        column = {place: number for number, place in enumerate(places)}
        offsets = program.run.offsets
        self.column_of_line = np.full(offsets[-1], self.size, np.intp)  # the last column takes all other lines
        for file in {place.file for place in places}:
            tree = program.tree(file)
            columns = np.array([column.get(Place(file, at), self.size) for at in range(len(tree.statements))])
            self.column_of_line[offsets[file] : offsets[file + 1]] = columns[tree.owner[1:]]
        edges = np.array(sorted((column[to], column[user]) for user, to in links.edges), np.intp).reshape(-1, 2)
        self.definitions, self.starts = np.unique(edges[:, 0], return_index=True)
        self.users = edges[:, 1]
        owned = [(column[place], column.get(owner, self.size)) for place, owner in links.owned.items()]
        self.owned, self.owners = np.array(owned, np.intp).reshape(-1, 2).T
        # An attribute must not vouch for its own class.
        self.users[np.isin(edges[:, 1] * (self.size + 1) + edges[:, 0], self.owned * (self.size + 1) + self.owners)] = (
            self.size
        )

    def bits(self, tests: Sequence[Ids]) -> Words:
        """(words, places)"""
        bits = np.zeros((-(-len(tests) // 64), self.size + 1), np.uint64)
        for row, ids in enumerate(tests):
            bits[row // 64][self.column_of_line[ids]] |= np.uint64(1 << row % 64)
        bits[:, self.size] = 0
        for word in bits if len(self.users) else ():
            for _ in range(_ROUNDS):
                word[self.definitions] |= np.bitwise_or.reduceat(word[self.users], self.starts)
                word[self.owned] &= word[self.owners]
        return bits[:, : self.size]
