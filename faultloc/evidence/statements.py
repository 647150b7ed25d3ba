"""A run's statements, parsed file by file when they are first needed."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from faultloc_instrument.runs.run import Ids, Run, Source
from faultloc_instrument.trees import Facts, Statement, Tree, parse


class Place(NamedTuple):
    """A statement: its file's position in the run, and its own in the file's tree."""

    file: int
    position: int


class Program:
    """The trees of one run. `executed` marks the line ids that anything ran, or that stand in a traceback."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.executed = np.zeros(run.offsets[-1], bool)
        for ids in (run.startup, *run.covered, *map(self.framed, run.having("failed"))):
            self.executed[ids] = True
        self._trees: dict[int, Tree] = {}

    def tree(self, file: int) -> Tree:
        """One file's tree, in which every executed line has a statement."""
        if file not in self._trees:
            source = self.run.sources[file]
            lines = (np.flatnonzero(self.executed[self.run.offsets[file] : self.run.offsets[file + 1]]) + 1).tolist()
            tree = _parsed(source.path, source.text)
            self._trees[file] = tree if all(tree.owner[line] for line in lines) else parse(source, lines)
        return self._trees[file]

    def statement(self, place: Place) -> Statement:
        """The statement at a place."""
        return self.tree(place.file).statements[place.position]

    def facts(self, place: Place) -> Facts:
        """What the statement at a place mentions."""
        return self.tree(place.file).facts(place.position)

    def locate(self, path: str, line: int) -> Place | None:
        """The statement that holds a line, if any does."""
        if (file := self.run.index.get(path)) is None:
            return None
        owner = self.tree(file).owner
        return Place(file, owner[line]) if 0 < line < len(owner) and owner[line] else None

    def places(self, ids: Ids) -> list[Place]:
        """The statements that hold these sorted line ids, each once."""
        found: list[Place] = []
        for path, lines in self.run.by_path(ids).items():
            file = self.run.index[path]
            owner = self.tree(file).owner
            found += [Place(file, position) for position in dict.fromkeys(owner[n] for n in lines.tolist()) if position]
        return found

    def framed(self, test: int) -> Ids:
        """The line ids in a test's traceback. They ran, even if a crash lost the record of it."""
        run = self.run
        ids = [
            run.offsets[file] + frame.line - 1
            for frame in run.tests[test].frames
            if (file := run.index.get(frame.path)) is not None and 0 < frame.line <= len(run.sources[file].lines)
        ]
        return np.array(ids, np.int32)


# One project's bugs share most of their files, and parsing is most of the cost of reading a corpus.
@lru_cache(maxsize=256)
def _parsed(path: str, text: str) -> Tree:
    return parse(Source(path, text))
