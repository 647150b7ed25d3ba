"""One project's stored ranking, what the user has ruled out, and where the suspects are now."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from faultloc_instrument.runs.run import Edit

from .. import state
from ..ranking import Ranking, Suspect
from ..reports.caveats import left_over
from ..reports.changes import touches
from ..reports.findings import span
from .documents import Documents, Stamp, real, stamp_of
from .edits import LineMap, Span

_HEAD = 500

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

    `ranking` is the stored one given the user's facts, or `None` if there is none or it was cleared. It holds only the
    leading suspects, so that a new fact costs the same whatever the project's size. `size` counts them all, and
    `left_over` is the chance that the fault is in none.
    """

    def __init__(self, root: Path, documents: Documents) -> None:
        self.root = root
        self.ranking: Ranking | None = None
        self.size = 0
        self.left_over: float | None = None
        self.stamp: Stamp = None
        self.facts: list[Fact] = []
        self._documents = documents
        self._stored: Ranking | None = None
        self._stored_left_over: float | None = None
        self._positions: dict[str, dict[int, int]] = {}  # in the stored ranking, by path and line
        self._fine: Fact = frozenset()
        self._files: dict[str, tuple[Path, str]] = {}
        self._ranked_text: dict[str, list[str]] = {}
        self._maps: dict[str, tuple[list[str], LineMap]] = {}

    def refresh(self) -> bool:
        """Load the ranking if it is new, and say if it was. A damaged one raises `InputError`, once."""
        if (stamp := stamp_of(state.ranking_file(self.root))) == self.stamp:
            return False
        self.stamp, previous, facts = stamp, self._stored, self.facts
        self.clear()
        self._stored = state.load_ranking(self.root)
        if self._stored:
            self._stored_left_over = left_over(self._stored)
            for position, suspect in enumerate(self._stored.lines):
                self._positions.setdefault(suspect.path, {})[suspect.line] = position
            self.facts = _carried_over(facts, previous, self._stored) if previous else []
        self._condition()
        return True

    def clear(self) -> None:
        """Show nothing until the next ranking."""
        self.ranking = self._stored = None
        self.facts, self._positions, self._files, self._ranked_text, self._maps = [], {}, {}, {}, {}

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
            if place := self.place(suspect.path, *span(suspect)):
                yield Mark(suspect, place)

    def paths_of(self, file: Path) -> set[str]:
        """The ranking's names for the file with this real path, if that has a suspect or an edit."""
        edited = (edit.path for edit in self.ranking.changes) if self.ranking else ()
        return {path for path in (*self._positions, *edited) if self._file(path)[0] == file}

    def marks_in(self, file: Path) -> list[Mark]:
        """All suspects of the file with this real path, best first."""
        if not self.ranking:
            return []
        paths = self.paths_of(file)
        reranked = {(each.path, each.line): each for each in self.ranking.lines if each.path in paths}
        found = (each for path in paths for each in self._stored_in(path) if (path, each.line) not in self._fine)
        return list(self.marks(reranked.get((each.path, each.line), each) for each in found))

    def is_dismissed(self, edit: Edit) -> bool:
        """Whether the user has ruled out every statement that an edit lies in."""
        if not self._fine:
            return False
        held = {(each.path, each.line) for each in self._stored_in(edit.path) if touches(edit, each)}
        return bool(held) and held <= self._fine

    def place(self, path: str, line: int, end_line: int) -> Place | None:
        """Where some lines, counted from 1 when the tests ran, are now."""
        file, uri = self._file(path)
        lines = self._documents.lines(file)
        if path not in self._maps or self._maps[path][0] is not lines:
            if path not in self._ranked_text:  # a ranking need not hold the text of tests
                text = self._stored.sources.get(path) if self._stored else None
                self._ranked_text[path] = self._documents.saved(file) if text is None else text.split("\n")
            self._maps[path] = lines, LineMap(self._ranked_text[path], lines)
        now = self._maps[path][1].span(line, end_line)
        return now and Place(self._documents.uri(file) or uri, now, lines)

    def _stored_in(self, path: str) -> list[Suspect]:
        lines = self._stored.lines if self._stored else ()
        return [lines[position] for position in self._positions.get(path, {}).values()]

    def _file(self, path: str) -> tuple[Path, str]:
        """A file's real path, and its URI."""
        if path not in self._files:
            self._files[path] = real(self.root / path), Path(os.path.normpath(self.root / path)).as_uri()
        return self._files[path]

    def _condition(self) -> None:
        if not (stored := self._stored):
            return
        fine = self._fine = frozenset().union(*self.facts)
        out = [at for path, line in fine if (at := self._positions.get(path, {}).get(line)) is not None]
        end = _HEAD + len(out)
        # Those that are ruled out further down come along, since their probability is shared among the rest.
        head = replace(stored, lines=(*stored.lines[:end], *(stored.lines[at] for at in out if at >= end)))
        self.ranking = head.given_fine(lambda suspect: (suspect.path, suspect.line) in fine) if fine else head
        self.size = len(stored.lines) - len(out)
        kept = max(1 - sum(stored.lines[at].score for at in out), 1e-12)
        self.left_over = self._stored_left_over and self._stored_left_over / kept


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
            now = maps[suspect.path].span(suspect.line, suspect.end_line)
            if now and not now.edited:
                moved[key] = suspect.path, now.first + 1
    carried = (frozenset(moved[key] for key in fact if key in moved) for fact in facts)
    return [fact for fact in carried if fact]
