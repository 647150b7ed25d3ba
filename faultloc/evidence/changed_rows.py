"""The lines of the user's edits, old beside new, and which of them changed only in looks or in place."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise

from faultloc_instrument.project.hunks import indent, paired
from faultloc_instrument.project.inert import is_inert, only_reports, renames, tokens
from faultloc_instrument.runs.run import Edit, Run, TestResult

from .statements import Program

_LOOKED_AT = 20  # failures
_OUTPUT = re.compile(r"\bcap(sys|fd|log)|std(out|err)\b|assert(No)?Logs|\.output\b")


@dataclass
class Row:
    """One changed line, with the old line that it took the place of. `new` is `None` where lines were only deleted.

    A `familiar` line was only moved, indented or touched by a rename. A `renested` one is not: it follows the same line
    as before, but at another depth.
    """

    edit: Edit
    line: int
    old: str | None
    new: str | None
    inert: bool = False
    familiar: bool = False
    renested: bool = False


def rows_of(run: Run, prints_matter: bool) -> list[Row]:
    """The rows of all the run's edits."""
    rows = [row for edit in run.edits for row in _rows(edit)]
    _mark_familiar(rows)
    for path in {row.edit.path for row in rows if row.familiar}:
        if path.endswith(".py") and path in run.index:
            _mark_renested([row for row in rows if row.edit.path == path], run.sources[run.index[path]].lines)
    for row in rows if prints_matter else ():
        row.inert = row.inert and not any(map(only_reports, (row.new or row.old or "").split("\n")))
    return rows


def checks_output(program: Program) -> bool:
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


def _mark_renested(rows: Sequence[Row], lines: Sequence[str]) -> None:
    """For the rows of one Python file, which now has these lines."""
    steps: dict[tuple[str, str], set[int]] = defaultdict(set)
    for edit in {row.edit for row in rows}:
        old = [line[1:] for line in edit.diff.split("\n") if line.startswith("-")]
        for above, line in pairwise(filter(_is_code, [*lines[max(edit.line - 4, 0) : edit.line - 1], *old])):
            steps[above.strip(), line.strip()].add(indent(line) - indent(above))
    for row in (row for row in rows if row.familiar and row.new):
        line, above = row.new or "", next(filter(_is_code, reversed(lines[: row.line - 1])), "")
        is_free = above.rstrip()[-1:] in "([{,:\\" or line.lstrip()[0] in ")]}"  # any depth would mean the same
        if not is_free and (before := steps.get((above.strip(), line.strip()))):
            row.renested = indent(line) - indent(above) not in before
            row.familiar = not row.renested


def _is_code(line: str) -> bool:
    return line.lstrip()[:1] not in ("", "#")
