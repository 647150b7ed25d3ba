"""The text that shows over a suspect or an edit."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from lsprotocol import types

from faultloc_instrument.runs.run import TestResult

from ..reports.caveats import doubt_note, extent_note
from ..reports.changes import base_note, diff_lines, origin, proof_at
from ..reports.failures import failing_tests, remarks
from ..reports.findings import reasons
from ..reports.quoting import block, code, prose
from ..reports.text import printable, score_text
from .project import Mark
from .views import Change, View, short_name

_TESTS = 3
_DIFF_LINES = 10
_VALUE = re.compile(r"(`[^`]+` (?:=|was)) (.+?)(?: (here; .*))?")


class _Writer(NamedTuple):
    words: Callable[[str], str]
    literal: Callable[[str], str]
    bold: Callable[[str], str]
    diff: Callable[[list[str]], str]


_MARKDOWN = _Writer(prose, code, "**{}**".format, lambda lines: block(lines, "diff"))
_PLAIN = _Writer(printable, printable, str, lambda lines: "\n".join(map(printable, lines)))


def hover(view: View, change: Change | None, mark: Mark | None, markdown: bool) -> types.Hover | None:
    """The edit on a line, and all the evidence for the suspect there."""
    if not (place := mark.place if mark else change and change.place):
        return None
    write = _MARKDOWN if markdown else _PLAIN
    parts = [*(_change(view, change, write) if change else ()), *(_suspect(view, mark, write) if mark else ())]
    if change:
        parts.append(f"Pass without it: {_names(change.cause.tests, len(change.cause.tests), write)}")
    elif mark and (tests := failing_tests(view.ranking, mark.suspect)):
        parts.append(f"Failing: {_names(tests, mark.suspect.failed, write)}")
    notes = base_note(view.ranking) if change else "", extent_note(view.ranking)
    parts.append(write.words(" ".join((*notes, doubt_note(view.ranking, view.project.left_over))).strip()))
    if place.span.edited:
        parts.append("This statement was edited after the tests ran.")
    kind = types.MarkupKind.Markdown if markdown else types.MarkupKind.PlainText
    return types.Hover(types.MarkupContent(kind, "\n\n".join(filter(None, parts))), view.range(place))


def _change(view: View, change: Change, write: _Writer) -> Iterator[str]:
    proof = write.words(proof_at(view.ranking, change.cause, change.edit))
    yield f"{write.bold('faultloc')}: {proof} ({write.words(origin(change.edit))})"
    if lines := diff_lines(change.edit, _DIFF_LINES):
        yield write.diff(lines)


def _suspect(view: View, mark: Mark, write: _Writer) -> Iterator[str]:
    suspect, score = mark.suspect, score_text(view.ranking, mark.suspect)
    meaning = f"{score} chance of holding the fault" if view.ranking.calibrated else f"score {score}"
    yield f"{write.bold(f'faultloc: suspect {suspect.rank} of {view.project.size:,}')}, {meaning}"
    why = suspect.why or [reasons(suspect._replace(hint="", values=()))]
    rows = (*(_value(phrase, write) for phrase in suspect.values), *map(write.words, why))
    yield "\n".join(f"- {row}" for row in rows)
    if suspect.hint:
        yield f"Hint: {write.words(suspect.hint)}"


def _value(phrase: str, write: _Writer) -> str:
    """A value is one piece of code, however many words it has.

    >>> _value("`to` was [1, 2] here; never in 3 passing tests", _MARKDOWN), _value("`n` = {'a': 1}", _MARKDOWN)
    ('`to` was `[1, 2]` here; never in 3 passing tests', "`n` = `{'a': 1}`")
    """
    if not (parts := _VALUE.fullmatch(phrase)):
        return write.words(phrase)
    return f"{write.words(parts[1])} {write.literal(parts[2])} {write.words(parts[3] or '')}".rstrip()


def _names(tests: Sequence[TestResult], count: int, write: _Writer) -> str:
    names = [f"{write.literal(short_name(test))} {remarks(test)}".rstrip() for test in tests[:_TESTS]]
    return ", ".join(names) + f" and {count - len(names):,} more" * (count > len(names))
