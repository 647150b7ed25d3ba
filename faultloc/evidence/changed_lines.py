"""The statements and lines that the user's change touched."""

from __future__ import annotations

from bisect import bisect_left
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from faultloc_instrument.project.inert import only_reports
from faultloc_instrument.project.layout import is_test_path
from faultloc_instrument.runs.run import Run, Trial
from faultloc_instrument.trees import Statement

from ..ranking import Suspect
from .changed_rows import Row, checks_output, rows_of
from .statements import Place, Program

_MOST_DATA_LINES = 200
_ACTIVE = frozenset({"if", "elif", "while", "assign", "update", "expression"})


@dataclass
class Changed:
    """A changed statement, or a line of another kind of file. `suspect` is the model's entry, if it has one.

    A deletion may stand at a line that no test ran, and a line may have no code; then `nearest` is the closest suspect
    in its function.
    `signs` words what `slip_signs.py` noticed, and `parameters` are those that a function's header has gained.
    A routine one was edited only as several others were. One that is not touched should have been: see `forgotten.py`.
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
    is_routine: bool = False

    def cures(self, tests: Collection[str]) -> list[Row]:
        """Its lines that have to be undone for these tests to pass."""
        return [row for row in self.rows if tests and set(tests).issubset(row.edit.tests)]

    def side(self, which: str) -> str:
        """The "old" or the "new" text of its rows."""
        return "\n".join(getattr(row, which) or "" for row in self.rows)

    def focus(self, tests: Collection[str]) -> int:
        """The changed line to point at: one that the cure rewrites, or else the model's own choice, or the first.

        A line that only holds what the cure's old lines held, as when a clause was put before it, comes last.
        """
        cured, preferred = self.cures(tests), self.suspect.focus if self.suspect else 0
        before = ["".join((row.old or "").split()) for row in cured]

        def doubts(row: Row) -> tuple[int, ...]:
            is_kept = bool(row.new) and any("".join((row.new or "").split()) in old for old in before)
            return row.inert, row.familiar or is_kept, bool(cured) and row.old is None, row.line != preferred, row.line

        return min(cured or self.rows, key=doubts).line

    @property
    def inert(self) -> bool:
        return all(row.inert for row in self.rows)


def changed_lines(program: Program, suspects: Sequence[Suspect], proven: Collection[str]) -> list[Changed]:
    """What the edits touched and the failing tests may depend on. Edits that cure one of `proven` always count."""
    run = program.run
    paths = {edit.path for edit in run.edits}
    ranked = {(suspect.path, suspect.line): suspect for suspect in suspects if suspect.path in paths}
    prints_matter = checks_output(program)
    framed = {(frame.path, frame.line) for test in run.having("failed") for frame in run.tests[test].frames}
    on_import = np.zeros(run.offsets[-1], bool)
    on_import[run.startup] = True
    found: dict[tuple[str, int], Changed] = {}
    counts: Counter[str] = Counter()
    for row in rows_of(run, prints_matter):
        path, is_cure = row.edit.path, not set(row.edit.tests).isdisjoint(proven)
        file = run.index.get(path)
        place = program.locate(path, row.line)
        if place and row.renested and (own := program.statement(place)).symbol == "else" and own.last_line > own.line:
            place = Place(place.file, place.position + 1)  # no test is seen to run an `else`, but its first statement
        statement = program.statement(place) if place else None
        line, end_line = (statement.line, statement.end_line) if statement else (row.line, row.line)
        is_test = is_test_path(path) if file is None else run.sources[file].is_test
        suspect = ranked.get((path, line))
        is_unseen = place and (row.new is None or is_compiled_away(program, place))
        nearest = suspect or (_nearest(program, place, ranked) if place and is_unseen else None)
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


def repairs_of(run: Run, changed: Sequence[Changed]) -> Iterator[Trial]:
    """The trials that succeeded. A deleted line may work in several places, and counts for the one where it stood."""
    for trial in (trial for trial in (*run.repairs, *run.trials) if trial.repairs):
        lost = trial.change.partition("`")[2].rpartition("`")[0] if trial.change.startswith("put back ") else ""
        rows = ((one, row) for one in changed if lost and one.path == trial.path for row in one.rows)
        lines = [one.line for one, row in rows if row.new is None and lost in (row.old or "")]
        yield replace(trial, line=min(lines, key=lambda line: abs(line - trial.line), default=trial.line))


def is_compiled_away(program: Program, place: Place) -> bool:
    """Whether a statement of a function that should do something has no code, as `if (a > a)` has none."""
    statement, executable = program.statement(place), program.run.sources[place.file].executable
    if not executable or not statement.scope or statement.symbol not in _ACTIVE:
        return False
    at = bisect_left(executable, statement.line)
    return at == len(executable) or executable[at] > statement.end_line


def _nearest(program: Program, place: Place, ranked: Mapping[tuple[str, int], Suspect]) -> Suspect | None:
    path, statement = program.run.sources[place.file].path, program.statement(place)
    function = program.statement(Place(place.file, statement.scope))
    lines = (
        range(function.line, function.last_line + 1) if statement.scope else (statement.line - 1, statement.line - 2)
    )
    line = min((n for n in lines if (path, n) in ranked), key=lambda n: abs(n - statement.line), default=0)
    return ranked.get((path, line))
