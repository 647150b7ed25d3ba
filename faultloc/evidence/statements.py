"""A run's statements, parsed file by file when they are first needed."""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from faultloc_instrument.runs.run import Ids, Run
from faultloc_instrument.trees import Facts, Statement, Tree, parsed, with_lines

from .formulas import ochiai
from .skimming import skim

LARGE_RUN, STUDIED_LINES = 20_000, 5_000
"""If the failing tests ran more lines than the first, only the functions of so many of the most suspect are studied."""
_OF_MEMORY = ("freed here", "allocated here")


class Place(NamedTuple):
    """A statement: its file's position in the run, and its own in the file's tree."""

    file: int
    position: int


def name_parts(statement: Statement) -> list[str]:
    """The name of a statement's function, after those of what encloses it: `Cart.add` and `Cart::add` have two."""
    return statement.function.replace("::", ".").split(".")


def called_as(statement: Statement) -> str:
    """The name by which a statement's function is called. For a constructor, that is its class's."""
    *outer, name = name_parts(statement)
    return outer[-1] if name == "__init__" and outer else name


class Program:
    """The trees of one run.

    For each line id, `failed` and `passed` count the tests that ran it, and `executed` says whether anything did,
    or it stands in a stack of a failure. The tests' own code is ranked only `with_tests`.
    In a very large run not all functions are *studied*: see `skimming.py`.
    """

    def __init__(self, run: Run, with_tests: bool = False) -> None:
        self.run = run
        self.is_ranked = [with_tests or not source.is_test for source in run.sources]
        self.failed, self.passed = np.zeros((2, run.offsets[-1]), np.int64)
        self.executed = np.zeros(run.offsets[-1], bool)
        framed = np.zeros(run.offsets[-1], bool)
        for position, (test, ids) in enumerate(zip(run.tests, run.covered, strict=True)):
            if test.outcome == "skipped":
                self.executed[ids] = True
            else:
                np.add.at(self.failed if test.outcome == "failed" else self.passed, ids, 1)
            if test.outcome == "failed":
                framed[self.framed(position)] = True
        self.executed |= framed | (self.failed + self.passed > 0)
        self.executed[run.startup] = True
        self._worth_study = self._most_suspect(framed)
        self._trees: dict[int, Tree] = {}
        self._skimmed: dict[int, set[int]] = {}

    def _most_suspect(self, framed: NDArray[np.bool_]) -> NDArray[np.bool_] | None:
        if np.count_nonzero(self.failed) <= LARGE_RUN:
            return None
        tests = len(self.run.having("failed")), len(self.run.having("passed"))
        chosen = framed.copy()
        chosen[np.argsort(-ochiai(self.failed, self.passed, *tests), kind="stable")[:STUDIED_LINES]] = True
        return chosen

    def about(self, run: Run) -> Program:
        """The same trees, for a run with the same sources, tests and coverage."""
        program = copy.copy(self)
        program.run = run
        return program

    def tree(self, file: int) -> Tree:
        """One file's tree, in which every executed line has a statement."""
        if (tree := self._trees.get(file)) is None:
            source, lines = self.run.sources[file], self._lines_in(file, self.executed)
            if self._worth_study is None or source.is_test:
                # In C, the lines that can run tell which branch of an `#if` was compiled.
                live = () if source.path.endswith(".py") else source.executable or tuple(lines)
                tree = with_lines(parsed(source.path, source.text, live), lines)
            else:
                tree, self._skimmed[file] = skim(source, lines, self._lines_in(file, self._worth_study))
            self._trees[file] = tree
        return tree

    def _lines_in(self, file: int, marked: NDArray[np.bool_]) -> list[int]:
        return list((np.flatnonzero(marked[self.run.offsets[file] : self.run.offsets[file + 1]]) + 1).tolist())

    def is_studied(self, file: int, statement: Statement) -> bool:
        """Whether what this statement mentions counts as evidence."""
        return statement.scope not in self._skimmed.get(file, ())

    def statement(self, place: Place) -> Statement:
        """The statement at a place."""
        return self.tree(place.file).statements[place.position]

    def facts(self, place: Place) -> Facts:
        """What the statement at a place mentions."""
        return self.tree(place.file).facts(place.position)

    def text(self, place: Place) -> str:
        """The lines of the statement at a place; of a compound one, its header."""
        statement = self.statement(place)
        return "\n".join(self.run.sources[place.file].lines[statement.line - 1 : statement.end_line])

    def ids(self, place: Place) -> slice:
        """The line ids of the statement at a place."""
        statement, start = self.statement(place), int(self.run.offsets[place.file])
        return slice(start + statement.line - 1, start + statement.end_line)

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
        """The line ids in a test's traceback and sanitizer stacks. They ran, even if a crash lost the record."""
        run, result = self.run, self.run.tests[test]
        ids = [
            run.offsets[file] + frame.line - 1
            for frames in (result.frames, *(stack.frames for stack in result.stacks if stack.label in _OF_MEMORY))
            for frame in frames
            if (file := run.index.get(frame.path)) is not None and 0 < frame.line <= len(run.sources[file].lines)
        ]
        return np.array(ids, np.int32)
