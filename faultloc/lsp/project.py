"""One project's stored ranking, what the user has ruled out, and where the suspects are now."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from .. import state
from ..ranking import Ranking, Suspect
from .documents import Documents, Stamp, real, stamp_of
from .edits import LineMap, Span

Fact = frozenset[tuple[str, int]]
"""The statements, by path and line, that one "is fine" ruled out."""


class Place(NamedTuple):
    """Some lines of a document as it is now. `lines` is the whole document."""

    uri: str
    span: Span
    lines: list[str]


class Mark(NamedTuple):
    """A suspect at its present place."""

    suspect: Suspect
    place: Place


class Project:
    """A folder that has, or may come to have, a ranking.

    `ranking` is the stored one given the user's facts, or `None` if there is none or it was cleared.
    """

    def __init__(self, root: Path, documents: Documents) -> None:
        self.root = root
        self.ranking: Ranking | None = None
        self.stamp: Stamp = None
        self.facts: list[Fact] = []
        self._documents = documents
        self._stored: Ranking | None = None
        self._real: dict[str, Path] = {}
        self._ranked_text: dict[str, list[str]] = {}
        self._maps: dict[str, tuple[list[str], LineMap]] = {}

    def refresh(self) -> bool:
        """Load the ranking if it is new, and say if it was. A damaged one raises `InputError`, once."""
        if (stamp := stamp_of(state.ranking_file(self.root))) == self.stamp:
            return False
        self.stamp, previous, facts = stamp, self._stored, self.facts
        self.clear()
        self._stored = state.load_ranking(self.root)
        if previous and self._stored:
            self.facts = _carried_over(facts, previous, self._stored)
        self._condition()
        return True

    def clear(self) -> None:
        """Show nothing until the next ranking."""
        self.ranking = self._stored = None
        self.facts, self._real, self._ranked_text, self._maps = [], {}, {}, {}

    def rule_out(self, suspects: Iterable[Suspect]) -> None:
        """Rank again, given that these are not the fault."""
        self.facts.append(frozenset((suspect.path, suspect.line) for suspect in suspects))
        self._condition()

    def undo(self) -> None:
        """Take back the last fact."""
        del self.facts[-1:]
        self._condition()

    def marks(self, suspects: Iterable[Suspect]) -> Iterator[Mark]:
        """The suspects that are still in their files."""
        for suspect in suspects:
            if place := self.place(suspect.path, suspect.line, suspect.end_line):
                yield Mark(suspect, place)

    def marks_in(self, file: Path) -> list[Mark]:
        """All suspects of the file with this real path, best first."""
        lines = self.ranking.lines if self.ranking else ()
        paths = {path for path in {suspect.path for suspect in lines} if self._file(path) == file}
        return list(self.marks(suspect for suspect in lines if suspect.path in paths))

    def place(self, path: str, line: int, end_line: int) -> Place | None:
        """Where some lines, counted from 1 when the tests ran, are now."""
        file = self._file(path)
        lines = self._documents.lines(file)
        if path not in self._maps or self._maps[path][0] is not lines:
            if path not in self._ranked_text:  # a ranking need not hold the text of tests
                text = self._stored.sources.get(path) if self._stored else None
                self._ranked_text[path] = self._documents.saved(file) if text is None else text.split("\n")
            self._maps[path] = lines, LineMap(self._ranked_text[path], lines)
        span = self._maps[path][1].span(line, end_line)
        return span and Place(self._documents.uri(file) or (self.root / path).as_uri(), span, lines)

    def _file(self, path: str) -> Path:
        if path not in self._real:
            self._real[path] = real(self.root / path)
        return self._real[path]

    def _condition(self) -> None:
        self.ranking = self._stored
        if self._stored and (fine := frozenset().union(*self.facts)):
            self.ranking = self._stored.given_fine(lambda suspect: (suspect.path, suspect.line) in fine)


def _carried_over(facts: list[Fact], old: Ranking, new: Ranking) -> list[Fact]:
    """A statement stays fine while it is unchanged and one of the same tests still fails."""
    if not facts or {test.id for test in old.failures}.isdisjoint(test.id for test in new.failures):
        return []
    fine = frozenset().union(*facts)
    paths = {path for path, _ in fine} & old.sources.keys() & new.sources.keys()
    maps = {path: LineMap(old.sources[path].split("\n"), new.sources[path].split("\n")) for path in paths}
    moved = {}
    for suspect in old.lines:
        if (key := (suspect.path, suspect.line)) in fine and suspect.path in maps:
            span = maps[suspect.path].span(suspect.line, suspect.end_line)
            if span and not span.edited:
                moved[key] = suspect.path, span.first + 1
    carried = (frozenset(moved[key] for key in fact if key in moved) for fact in facts)
    return [fact for fact in carried if fact]
