"""The statements and lines that the user's change touched, and what speaks for each as the cause of some failures."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from faultloc_instrument.project.hunks import paired
from faultloc_instrument.project.inert import COMPILED, is_inert, only_reports, renames, tokens
from faultloc_instrument.project.layout import is_test_path
from faultloc_instrument.runs.run import Edit
from faultloc_instrument.trees import Statement

from ..ranking import Suspect
from .formulas import Floats
from .statements import Place, Program

FEATURES = (
    "model",  # the log of its share of what the ranking model gives to all changed statements
    "cure",  # the tests pass once it is undone
    "cure_rewritten",  # ... and it leads to no other changed code, and undoing it puts back a line much like it
    "cure_deleted",  # ... or puts back deleted lines
    "cure_alone",  # ... and nothing else had to be undone
    "cure_of_all",  # ... and every failing test passes then, the new ones too
    "cure_leads_on",  # ... but it calls or encloses other changed code
    "reached",  # changed code that the cure calls, uses or encloses
    "beside",  # in the same function as the cure
    "inert",  # a print, logging, a comment or layout
    "familiar",  # the same line stood in the old code, but for its place, its indentation or a rename
    "rewritten",
    "deleted",
    "data",
    "test",
    "header",  # an import, or the first line of a function or class
    "unrun",  # code that none of the tests ran
    "share",  # of the failing tests that ran it
)
_MOST_DATA_LINES = 200
_HEADERS = frozenset({"import", "function", "class", "decorator", "docstring"})
_LEAST_SHARE = 1e-6


@dataclass
class Changed:
    """A changed statement, or a line of another kind of file. `suspect` is the model's entry, if it has one."""

    path: str
    line: int
    end_line: int
    place: Place | None
    statement: Statement | None
    suspect: Suspect | None
    is_test: bool
    rows: list[_Row] = field(default_factory=list)
    reached_from: Changed | None = None

    def cures(self, tests: Collection[str]) -> list[_Row]:
        """Its lines that have to be undone for these tests to pass."""
        return [row for row in self.rows if tests and set(tests).issubset(row.edit.tests)]

    def focus(self, tests: Collection[str]) -> int:
        """The changed line to point at: the model's own choice if that is one, else the likeliest."""
        rows = self.cures(tests) or self.rows
        preferred = self.suspect.focus if self.suspect else 0
        return min(rows, key=lambda row: (row.inert, row.familiar, row.line != preferred, row.line)).line

    @property
    def inert(self) -> bool:
        return all(row.inert for row in self.rows)


@dataclass
class _Row:
    """One changed line, with the old line that it took the place of. `new` is `None` where lines were only deleted."""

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
    framed = {(frame.path, frame.line) for test in run.having("failed") for frame in run.tests[test].frames}
    found: dict[tuple[str, int], Changed] = {}
    counts: Counter[str] = Counter()
    for row in rows:
        path, is_cure = row.edit.path, not set(row.edit.tests).isdisjoint(proven)
        file = run.index.get(path)
        place = _place_of(program, row, ranked) if file is not None else None
        statement = program.statement(place) if place else None
        line, end_line = (statement.line, statement.end_line) if statement else (row.line, row.line)
        is_test = is_test_path(path) if file is None else run.sources[file].is_test
        suspect = ranked.get((path, line))
        counts[path] += 1
        if file is None:
            counts_as = counts[path] <= _MOST_DATA_LINES and not row.inert and not (is_test and row.old is None)
        else:  # every line of a new test is changed, so that says nothing against it
            counts_as = (
                is_test and bool(row.old and row.new) and any((path, n) in framed for n in range(line, end_line + 1))
            )
        if suspect or counts_as or is_cure:
            changed = Changed(path, line, end_line, place, statement, suspect, is_test)
            found.setdefault((path, line), changed).rows.append(row)
    for changed in found.values():
        if changed.statement and changed.statement.symbol == "call":
            source = run.sources[run.index[changed.path]]
            for row in changed.rows if only_reports(source.lines[changed.line - 1]) else ():
                row.inert = row.inert or row.old is None
    return list(found.values())


def _rows(edit: Edit) -> Iterator[_Row]:
    lines = edit.diff.split("\n")
    old, new = ([line[1:] for line in lines if line.startswith(sign)] for sign in "-+")
    if not old and not new:
        yield _Row(edit, edit.line, None, "")
        return
    layout_only, line, gone = is_inert(edit.path, old, new), edit.line, []
    for before, after in paired(*([f"{text}\n".encode(errors="replace") for text in side] for side in (old, new))):
        was, now = (side.decode().removesuffix("\n") if side else None for side in (before, after))
        if now is None:
            gone.append(was or "")
            continue
        yield _Row(edit, line, was, now, layout_only or is_inert(edit.path, [was or ""], [now]))
        line += 1
    if gone and not layout_only and not is_inert(edit.path, gone, []) and (not new or edit.tests):
        yield _Row(edit, edit.line, "\n".join(gone), None)
    elif not new:
        yield _Row(edit, edit.line, "\n".join(gone), None, inert=True)
    if line <= edit.end_line and new:  # the stored diff was cut short
        yield from (_Row(edit, number, None, "") for number in range(line, edit.end_line + 1))


def _mark_familiar(rows: Sequence[_Row]) -> None:
    words = [(tokens(row.edit.path, row.old or ""), tokens(row.edit.path, row.new or "")) for row in rows]
    renamed = renames(words)
    old_lines = {
        tuple(renamed.get(word, word) for word in tokens(edit.path, line[1:]))
        for edit in {row.edit for row in rows}
        for line in edit.diff.split("\n")
        if line.startswith("-")
    }
    for row, (_, new) in zip(rows, words, strict=True):
        row.familiar = bool(new) and tuple(new) in old_lines


def _place_of(program: Program, row: _Row, ranked: Mapping[tuple[str, int], Suspect]) -> Place | None:
    """The statement of a row. A deletion has one on either side, and takes one that the tests ran."""
    path = row.edit.path
    lines = (row.line, row.line - 1, row.line - 2) if row.new is None and not row.edit.tests else (row.line,)
    places = [place for line in lines if (place := program.locate(path, line))]
    return next((p for p in places if (path, program.statement(p).line) in ranked), places[0] if places else None)


def features_of(program: Program, changed: Sequence[Changed], tests: Collection[str], failing: int) -> Floats:
    """(changed, `FEATURES`). `tests` are those that one cure makes pass, or none; `failing` counts all that count."""
    cure = [one for one in changed if one.cures(tests)]
    _follow(program, changed, cure, tests)
    leading_on = {id(one.reached_from) for one in changed if one.reached_from and not one.inert}
    functions = {(one.path, one.statement.scope) for one in cure if one.statement and one.statement.scope}
    scores = [one.suspect.score for one in changed if one.suspect]
    total = sum(scores) or 1.0
    result = np.zeros((len(changed), len(FEATURES)))
    for at, one in enumerate(changed):
        cured = one.cures(tests)
        rows = cured or one.rows
        telling = [row for row in rows if not row.inert] or rows
        rewritten = any(row.old and row.new and not row.familiar for row in telling)
        deleted = all(row.new is None for row in telling)
        share = one.suspect.score / total if one.suspect else 1 / (len(scores) + 1)
        ends_here = bool(cured) and id(one) not in leading_on
        alone = ends_here and sum(not other.inert for other in cure) <= 1
        values = {
            "model": math.log(max(share, _LEAST_SHARE)),
            "cure": bool(cured),
            "cure_rewritten": ends_here and rewritten,
            "cure_deleted": bool(cured) and deleted,
            "cure_alone": alone,
            "cure_of_all": alone and len(tests) >= failing,
            "cure_leads_on": id(one) in leading_on,
            "reached": one.reached_from is not None and not cured,
            "beside": not cured and one.statement is not None and (one.path, one.statement.scope) in functions,
            "inert": all(row.inert for row in rows),
            "familiar": all(row.familiar for row in telling),
            "rewritten": rewritten,
            "deleted": deleted,
            "data": one.path not in program.run.index,
            "test": one.is_test,
            "header": one.statement is not None and one.statement.symbol in _HEADERS and not deleted,
            "unrun": not one.suspect and one.path in program.run.index and not one.is_test and not deleted,
            "share": min(one.suspect.failed / max(failing, 1), 1) if one.suspect else 1,
        }
        result[at] = [values[name] for name in FEATURES]
    return result


def _follow(program: Program, changed: Sequence[Changed], cure: Sequence[Changed], tests: Collection[str]) -> None:
    """Set `reached_from` on the changed code that the cure leads to, going by names and by nesting.

    A name that the cure's old lines used too leads nowhere, since that code runs without the edit as well.
    """
    named: dict[str, list[Changed]] = {}
    nested: dict[Place, list[Changed]] = {}
    for one in changed:
        unseen = one.path.endswith(COMPILED) and one.path not in program.run.index  # no experiment could rule it out
        one.reached_from = next((other for other in cure if other.place), None) if unseen else None
        if not one.place or not one.statement or one.is_test:
            continue
        names = one.statement.function.split(".")
        names = names[-2:] if names[-1].startswith("__") else names[-1:]
        if not one.statement.scope:  # a constant or an attribute
            names = [word for word in _words(program, one)[:2] if word.isidentifier()]
        for name in names:
            named.setdefault(name, []).append(one)
        above = one.statement.parent
        while above > 0 and above != one.statement.scope:
            nested.setdefault(Place(one.place.file, above), []).append(one)
            above = program.statement(Place(one.place.file, above)).parent
    frontier = [(one, one) for one in cure if one.place]
    while frontier:
        one, origin = frontier.pop()
        assert one.place and one.statement
        is_header = one.statement.symbol in _HEADERS
        words = set(_words(program, one))
        if rows := one.cures(tests):
            words = {word for row in rows for word in tokens(one.path, row.new or "")}
            words -= {word for row in rows for word in tokens(one.path, row.old or "")}
        called = [] if is_header else [other for word in sorted(words) for other in named.get(word, ())]
        for other in (*called, *nested.get(one.place, ())):
            if other.reached_from is None and other is not origin and other is not one:
                other.reached_from = origin
                frontier.append((other, origin))


def _words(program: Program, one: Changed) -> list[str]:
    lines = program.run.sources[program.run.index[one.path]].lines
    return tokens(one.path, "\n".join(lines[one.line - 1 : min(one.end_line, one.line + 30)]))
