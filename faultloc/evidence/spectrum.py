"""The candidates for a set of failing tests, and which tests ran each of them."""

from __future__ import annotations

import copy
import re
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import groupby
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from faultloc_instrument.runs.run import Frame, Ids, Run, distinct
from faultloc_instrument.trees import Facts, Statement

from .caches import find_caches
from .definitions import link_definitions
from .formulas import Floats
from .statements import Place, Program
from .usage import Usage

_MENTION = re.compile(r"\w+(?:\.\w+)*\(\)|\w+")
_TESTED = re.compile(r"::(?:Test(\w+)|(\w+?)Test(?:s|Case)?)(?=::)")
_HEADERS_AND_IMPORTS = frozenset({"class", "decorator", "function", "import"})
UNREAD = Facts(size=8)
"""Stands for the facts of a statement that is not studied: of a usual size, and mentioning nothing."""


class Spectrum:
    """The candidates are the product's statements that one of `suspects` (tests) ran or used, in source order.

    A test uses the constants and headers that its statements depend on, and the code behind the caches that it found
    filled. A candidate that was only used, and never run, is `inherited`. Only files with candidates are parsed.

    `failing` is `suspects`, or empty when those tests passed. Other failing tests of the run take no part. `failed`
    and `passed` count the tests that ran or used each candidate; the two tallies tell more. `memo` is for whatever is
    costly to work out from the spectrum.
    """

    def __init__(self, program: Program, suspects: Sequence[int]) -> None:
        self.program, self.run = program, program.run
        self.failing = [test for test in suspects if self.run.tests[test].outcome == "failed"]
        self.passing = self.run.having("passed")
        self.memo: dict[str, Any] = {}

        touched = np.zeros(self.run.offsets[-1], bool)
        for test in suspects:
            touched[self._lines(test)] = True
        executed = program.places(np.flatnonzero(touched).astype(np.int32))
        studied = [place for place in executed if program.is_studied(place.file, program.statement(place))]
        links = link_definitions(program, studied, frozenset(executed), self._mentions())
        caches = find_caches(program, studied)
        behind = {place: cache.name for cache in caches for place in (*cache.body, *cache.callees)}
        filling = (place for cache in caches for place in cache.fill)
        used = (definition for _, definition in links.edges)
        places = sorted(dict.fromkeys((*executed, *behind, *filling, *used)))

        usage = Usage(program, places, links, caches)
        words = list(usage.words([self._lines(test) for test in self.failing]))
        failed = usage.tally(words, self.doubts(self.failing))
        passed = usage.tally(usage.words([self.run.covered[test] for test in self.passing]), self.doubts(self.passing))
        leading = failed if self.failing else passed
        statements = [program.statement(place) for place in places]
        # Doctest runners point into a docstring, but what fails there is the code that it calls.
        is_code = np.array([statement.symbol != "docstring" for statement in statements], bool)
        is_ranked = np.array([program.is_ranked[place.file] for place in places], bool)
        keep = np.flatnonzero((leading.used > 0) & is_code & is_ranked)

        self._failing_bits = [bits[keep] for _, bits in words]
        self.failing_tally, self.passing_tally = failed.of(keep), passed.of(keep)
        self.failed, self.passed = self.failing_tally.used, self.passing_tally.used
        self.inherited: NDArray[np.bool_] = leading.ran[keep] == 0
        self.places = [places[column] for column in keep.tolist()]
        self.index = {place: candidate for candidate, place in enumerate(self.places)}
        self.statements: list[Statement] = [statements[column] for column in keep.tolist()]
        pairs = [(self.index[u], self.index[d]) for u, d in links.edges if u in self.index and d in self.index]
        self.users, self.definitions = np.array(pairs, np.intp).reshape(-1, 2).T
        hit = self.failed + self.passed > self.failing_tally.ran + self.passing_tally.ran
        self.cached = {at: name for p, name in behind.items() if (at := self.index.get(p)) is not None and hit[at]}
        """For each candidate whose result some test got from a cache, the name of the function with that cache."""

    def __len__(self) -> int:
        return len(self.places)

    def about(self, run: Run) -> Spectrum:
        """The same spectrum, for a run with the same sources, tests and coverage. It may have trials now, say."""
        spectrum = copy.copy(self)
        spectrum.run, spectrum.program = run, self.program.about(run)
        return spectrum

    def doubts(self, tests: Iterable[int]) -> list[float]:
        """The chance that the outcome of each of these tests is wrong."""
        return [self.run.tests[test].doubt for test in tests]

    def expected_counts(self) -> tuple[Floats, Floats, float, float]:
        """`failed`, `passed` and the numbers of such tests. One with a doubt of 0.2 counts 0.2 as the other kind."""
        moved = self.passing_tally.doubt - self.failing_tally.doubt if self.failing else np.zeros(len(self))
        total = sum(self.doubts(self.passing)) - sum(self.doubts(self.failing)) if self.failing else 0.0
        failed, passed = np.maximum(self.failed + moved, 0), np.maximum(self.passed - moved, 0)
        return failed, passed, len(self.failing) + total, len(self.passing) - total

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
    def by_file(self) -> dict[int, list[int]]:
        """The positions of the candidates in each file's tree."""
        return {file: [place.position for place in places] for file, places in groupby(self.places, itemgetter(0))}

    @cached_property
    def spans(self) -> NDArray[np.int64]:
        """(candidates, 2): the id of each candidate's first line, and of the line after its last."""
        lines = np.array([[s.line - 1 for s in self.statements], [s.end_line for s in self.statements]], np.int64)
        return np.asarray((lines + self.run.offsets[[place.file for place in self.places]]).T)

    @cached_property
    def studied(self) -> list[int]:
        """The candidates whose facts count: all of them, unless the run is very large."""
        pairs = enumerate(zip(self.places, self.statements, strict=True))
        return [candidate for candidate, (place, statement) in pairs if self.program.is_studied(place.file, statement)]

    @cached_property
    def facts(self) -> list[Facts]:
        """What each candidate mentions."""
        facts = [UNREAD] * len(self)
        for candidate in self.studied:
            facts[candidate] = self.program.facts(self.places[candidate])
        return facts

    @cached_property
    def valueless(self) -> NDArray[np.bool_]:
        """The inherited candidates that hold no value of their own: imports, and headers without defaults."""
        bare = np.zeros(len(self), bool)
        for at in np.flatnonzero(self.inherited).tolist():
            bare[at] = self.statements[at].symbol in _HEADERS_AND_IMPORTS and "=" not in self.facts[at].operators
        return bare

    def failing_rows(self, rows: Sequence[int], candidates: Sequence[int] | None = None) -> NDArray[np.bool_]:
        """(rows, candidates): what these tests, given as positions in `failing`, ran or used."""
        chosen = slice(None) if candidates is None else np.array(candidates, np.intp)
        result = np.empty((len(rows), len(self if candidates is None else candidates)), bool)
        for at, row in enumerate(rows):
            result[at] = self._failing_bits[row // 64][chosen] & np.uint64(1 << row % 64)
        return result

    def path(self, candidate: int) -> str:
        """The path of a candidate's file."""
        return self.run.sources[self.places[candidate].file].path

    def find(self, path: str, line: int) -> int | None:
        """The candidate that holds a line, if one does."""
        place = self.program.locate(path, line)
        return self.index.get(place) if place else None

    def among(self, frames: Sequence[Frame]) -> tuple[int, ...]:
        """The candidates in a stack, innermost first."""
        found = (self.find(frame.path, frame.line) for frame in reversed(frames))
        return tuple(dict.fromkeys(candidate for candidate in found if candidate is not None))

    def stack(self, test: int) -> tuple[int, ...]:
        """The candidates in a test's traceback, innermost first."""
        return self.among(self.run.tests[test].frames)
