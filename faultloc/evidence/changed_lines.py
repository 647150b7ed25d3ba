"""The statements and lines that the user's change touched."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby

import numpy as np

from faultloc_instrument.project.hunks import paired
from faultloc_instrument.project.inert import is_inert, only_reports, renames, tokens
from faultloc_instrument.project.layout import is_test_path
from faultloc_instrument.runs.run import Edit, TestResult
from faultloc_instrument.trees import Statement

from ..ranking import Suspect
from .statements import Place, Program

_MOST_DATA_LINES, _LOOKED_AT = 200, 20
_OUTPUT = re.compile(r"\bcap(sys|fd|log)|std(out|err)\b|assert(No)?Logs|\.output\b")


@dataclass
class Changed:
    """A changed statement, or a line of another kind of file. `suspect` is the model's entry, if it has one.

    A deletion may stand at a line that no test ran; then `nearest` is the closest suspect in its function.
    `signs` words what `slip_signs.py` noticed, and `parameters` are those that a function's header has gained.
    One that is not touched should have been: see `forgotten.py`.
    """

    path: str
    line: int
    end_line: int
    place: Place | None
    statement: Statement | None
    suspect: Suspect | None
    is_test: bool
    rows: list[Row] = field(default_factory=list)
    nearest: Suspect | None = None
    reached_from: Changed | None = None
    signs: dict[str, str] = field(default_factory=dict)
    parameters: list[str] = field(default_factory=list)
    is_touched: bool = True

    def cures(self, tests: Collection[str]) -> list[Row]:
        """Its lines that have to be undone for these tests to pass."""
        return [row for row in self.rows if tests and set(tests).issubset(row.edit.tests)]

    def focus(self, tests: Collection[str]) -> int:
        """The changed line to point at: one that the cure rewrites, or else the model's own choice, or the first."""
        cured, preferred = self.cures(tests), self.suspect.focus if self.suspect else 0

        def doubts(row: Row) -> tuple[int, ...]:
            return row.inert, row.familiar, bool(cured) and row.old is None, row.line != preferred, row.line

        return min(cured or self.rows, key=doubts).line

    @property
    def inert(self) -> bool:
        return all(row.inert for row in self.rows)


@dataclass
class Row:
    """One changed line, with the old line that it took the place of. `new` is `None` where lines were only deleted.

    A `familiar` line was only moved, indented or touched by a rename.
    """

    edit: Edit
    line: int
    old: str | None
    new: str | None
    inert: bool = False
    familiar: bool = False


def changed_lines(program: Program, suspects: Sequence[Suspect], proven: Collection[str]) -> list[Changed]:
    """What the edits touched and the failing tests may depend on. Edits that cure one of `proven` always count."""
    run = program.run
    paths = {edit.path for edit in run.edits}
    ranked = {(suspect.path, suspect.line): suspect for suspect in suspects if suspect.path in paths}
    rows = [row for edit in run.edits for row in _rows(edit)]
    _mark_familiar(rows)
    prints_matter = _checks_output(program)
    for row in rows if prints_matter else ():
        row.inert = row.inert and not any(only_reports(line) for line in (row.new or row.old or "").split("\n"))
    framed = {(frame.path, frame.line) for test in run.having("failed") for frame in run.tests[test].frames}
    on_import = np.zeros(run.offsets[-1], bool)
    on_import[run.startup] = True
    found: dict[tuple[str, int], Changed] = {}
    counts: Counter[str] = Counter()
    for row in rows:
        path, is_cure = row.edit.path, not set(row.edit.tests).isdisjoint(proven)
        file = run.index.get(path)
        place = program.locate(path, row.line)
        statement = program.statement(place) if place else None
        line, end_line = (statement.line, statement.end_line) if statement else (row.line, row.line)
        is_test = is_test_path(path) if file is None else run.sources[file].is_test
        suspect = ranked.get((path, line))
        nearest = suspect or (_nearest(program, place, ranked) if place and row.new is None else None)
        counts[path] += 1
        if file is None:
            counts_as = counts[path] <= _MOST_DATA_LINES and not row.inert and not (is_test and row.old is None)
        elif is_test:  # every line of a new test is changed, so that says nothing against it
            counts_as = bool(row.old and row.new) and any((path, n) in framed for n in range(line, end_line + 1))
        else:  # a function that only an import calls is no suspect of the model's
            in_body = place and statement and statement.scope not in (0, place.position)
            counts_as = bool(place and in_body and on_import[program.ids(place)].any())
        if nearest or counts_as or is_cure:
            changed = found.setdefault((path, line), Changed(path, line, end_line, place, statement, suspect, is_test))
            changed.rows.append(row)
            changed.nearest = changed.nearest or nearest
    for changed in found.values():
        if changed.statement and changed.statement.symbol == "call" and not prints_matter:
            source = run.sources[run.index[changed.path]]
            for row in changed.rows if only_reports(source.lines[changed.line - 1]) else ():
                row.inert = row.inert or row.old is None
    return list(found.values())


def _checks_output(program: Program) -> bool:
    """Whether each failing test reads what is printed or logged, as far as its own function shows."""

    def does(test: TestResult) -> bool:
        if not (place := program.locate(test.path, test.line)):
            return False
        statements = program.tree(place.file).statements
        function = next((one for one in statements[place.position :] if one.symbol != "decorator"), statements[0])
        lines = program.run.sources[place.file].lines[test.line - 1 : function.last_line]
        return test.kind == "assertion" and any(map(_OUTPUT.search, lines))

    return all(does(program.run.tests[test]) for test in program.run.having("failed")[:_LOOKED_AT])


def _rows(edit: Edit) -> Iterator[Row]:
    lines = edit.diff.split("\n")
    old, new = ([line[1:] for line in lines if line.startswith(sign)] for sign in "-+")
    if not old and not new:
        yield Row(edit, edit.line, None, "")
        return
    layout_only, line = is_inert(edit.path, old, new), edit.line
    sides = ([f"{text}\n".encode(errors="replace") for text in side] for side in (old, new))
    pairs = ([side.decode().removesuffix("\n") if side else None for side in pair] for pair in paired(*sides))
    for is_gone, run in groupby(pairs, lambda pair: pair[1] is None):
        if is_gone:
            gone = [was or "" for was, _ in run]
            inert = layout_only or is_inert(edit.path, gone, [])
            if not (inert and new):
                yield Row(edit, min(line, edit.end_line), "\n".join(gone), None, inert)
            continue
        for was, now in run:
            yield Row(edit, line, was, now, layout_only or is_inert(edit.path, [was or ""], [now or ""]))
            line += 1
    if line <= edit.end_line and new:  # the stored diff was cut short
        yield from (Row(edit, number, None, "") for number in range(line, edit.end_line + 1))


def _mark_familiar(rows: Sequence[Row]) -> None:
    words = [(tokens(row.edit.path, row.old or ""), tokens(row.edit.path, row.new or "")) for row in rows]
    renamed = renames(words)
    old_lines = {
        tuple(renamed.get(word, word) for word in tokens(edit.path, line[1:]))
        for edit in {row.edit for row in rows}
        for line in edit.diff.split("\n")
        if line.startswith("-")
    }
    new_lines = {tuple(new) for _, new in words} | {()}
    for row, (_, new) in zip(rows, words, strict=True):
        if row.new is None:
            gone = (tokens(row.edit.path, line) for line in (row.old or "").split("\n"))
            row.familiar = all(tuple(renamed.get(word, word) for word in line) in new_lines for line in gone)
        else:
            row.familiar = bool(new) and tuple(new) in old_lines


def _nearest(program: Program, place: Place, ranked: Mapping[tuple[str, int], Suspect]) -> Suspect | None:
    path, statement = program.run.sources[place.file].path, program.statement(place)
    function = program.statement(Place(place.file, statement.scope))
    lines = (
        range(function.line, function.last_line + 1) if statement.scope else (statement.line - 1, statement.line - 2)
    )
    line = min((n for n in lines if (path, n) in ranked), key=lambda n: abs(n - statement.line), default=0)
    return ranked.get((path, line))
