"""One HTML file that needs nothing else: the ranking as data, and a script that shows it.

The script builds the page from text nodes alone, and the page's content security policy admits no other script and
no request, so nothing in the data can act.
"""

from __future__ import annotations

import base64
import gzip
import hashlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import datetime
from html import escape
from importlib.resources import files
from string import Template
from typing import Any, get_args

from faultloc_instrument.runs.run import Edit, Frame, Stack, TestResult

from ..ranking import Level, Ranking, Suspect
from .caveats import all_warnings, is_green, no_suspects, notes, outcome
from .changes import base_note, causes, diff_lines, origin, proof
from .failures import crash_site, innermost, remarks, stacks_of, symptom
from .findings import heat, reasons, span, statement
from .quoting import json_text
from .text import brief, printable, printable_lines, score_text, short_commit

_SCRIPTS = ("dom.js", "source.js", "evidence.js", "report.js")
_COMPRESS_FROM = 100_000
_PLAIN_ROWS = 20
_DIFF_LINES = 40
_STACKS = 4
# (characters of the message, frames of the stack) for the first failures, and for the rest.
_DETAILED_FAILURES, _DETAILED, _SHORT = 200, (4000, 40), (300, 4)


def render(ranking: Ranking, top: int | None) -> str:
    """The report, with the first `top` suspects, or all."""
    top = top or 0
    style, script = _asset("report.css"), '"use strict";\n' + "".join(map(_asset, _SCRIPTS))
    data = json_text(_Encoder(ranking, top).document())
    if len(data) >= _COMPRESS_FROM:
        data = base64.b64encode(gzip.compress(data.encode(), 6, mtime=0)).decode()
    return Template(_asset("report.html")).substitute(
        policy=f"default-src 'none'; base-uri 'none'; style-src '{_digest(style)}'; script-src '{_digest(script)}'",
        title=_escaped(": ".join(filter(None, (brief(ranking.setup.get("project", "")), outcome(ranking))))),
        opening="\n".join(_plain_opening(ranking)),
        style=style,
        rows="\n".join(_plain_row(ranking, suspect) for suspect in ranking.top(top)[:_PLAIN_ROWS]),
        data=data,
        script=script,
    )


class _Encoder:
    """Turns a ranking into rows of numbers over one table of strings, since reasons, paths and messages repeat."""

    def __init__(self, ranking: Ranking, top: int) -> None:
        self._ranking, self._top = ranking, top
        self._strings: dict[str, int] = {}
        self._paths: set[str] = set()

    def document(self) -> dict[str, Any]:
        """What `report.js` reads. Its `decode` names the columns."""
        ranking = self._ranking
        levels: dict[str, Ranking] = {level: ranking.by(level) for level in get_args(Level)}
        views = [{level: self._suspects(view.lines) for level, view in levels.items()}]
        for position in range(len(ranking.groups)):
            views.append({level: self._suspects(view.groups[position].lines) for level, view in levels.items()})
        failures = [
            self._failure(test, *(_DETAILED if position < _DETAILED_FAILURES else _SHORT))
            for position, test in enumerate(ranking.failures)
        ]
        changes = [
            {
                "proof": proof(ranking, cause),
                "tests": [ranking.failures.index(test) for test in cause.tests[:_PLAIN_ROWS]],
                "count": len(cause.tests),
                "edits": [(self._id(edit.path), edit.line, origin(edit), _diff(edit)) for edit in cause.edits],
            }
            for cause in causes(ranking)
        ]
        self._paths.update(edit.path for edit in ranking.changes)
        sources = [(self._id(path), self._id(text)) for path, text in ranking.sources.items() if path in self._paths]
        return {
            "model": printable(ranking.model),
            "calibrated": ranking.calibrated,
            "passed": ranking.passed,
            "skipped": ranking.skipped,
            "unrun": ranking.unrun,
            "about": _about(ranking),
            "warnings": [printable_lines(warning) for warning in all_warnings(ranking)],
            "notes": [note for note in (base_note(ranking), *notes(ranking)) if note],
            "empty": "Nothing failed." if is_green(ranking) else no_suspects(ranking),
            "changes": changes,
            "marks": self._marks(),
            "groups": [group.tests for group in ranking.groups],
            "views": views,
            "failures": failures,
            "sources": sources,
            "strings": [printable_lines(text) for text in self._strings],
        }

    def _suspects(self, ordered: Sequence[Suspect]) -> list[tuple[object, ...]]:
        suspects = ordered[: self._top or None]
        self._paths.update(suspect.path for suspect in suspects)
        best = 1 if self._ranking.calibrated else suspects[0].score if suspects else 0
        return [
            (
                suspect.rank,
                self._id(suspect.path),
                first,
                last - first,
                self._id(suspect.function),
                self._id(score_text(self._ranking, suspect)),
                round(100 * suspect.score / best) if best > 0 else 0,
                heat(self._ranking, suspect.score, best),
                suspect.failed,
                suspect.passed,
                [self._id(reason) for reason in suspect.why],
                suspect.tests,
                self._id(suspect.hint),
                [self._id(value) for value in suspect.values],
            )
            for suspect in suspects
            for first, last in [span(suspect)]
        ]

    def _failure(self, test: TestResult, characters: int, depth: int) -> tuple[object, ...]:
        message = test.message[:characters] + ("…" if len(test.message) > characters else "")
        words = map(self._id, (test.kind, remarks(test), symptom(test), message, test.command))
        return brief(test.id, 500), *words, [self._stack(stack, depth) for stack in stacks_of(test)[:_STACKS]]

    def _stack(self, stack: Stack, depth: int) -> tuple[object, ...]:
        kept = stack.frames if len(stack.frames) <= depth else (stack.frames[0], *stack.frames[1 - depth :])
        self._paths.update(frame.path for frame in kept)
        frames = [(self._id(frame.path), frame.line, self._id(frame.function)) for frame in reversed(kept)]
        return self._id(stack.label), self._id(brief(stack.message)), frames, len(stack.frames) - len(kept)

    def _marks(self) -> list[tuple[int, int, int]]:
        """The lines that get a label in the source: breaking edits, and where a program crashed or freed its memory."""
        marks = [(Frame(edit.path, edit.line), "breaking edit") for edit in self._ranking.changes]
        for test in filter(crash_site, self._ranking.failures[:_DETAILED_FAILURES]):
            marks += [(frame, stack.label) for stack in stacks_of(test) if (frame := innermost(stack.frames))]
        return list(dict.fromkeys((self._id(frame.path), frame.line, self._id(label)) for frame, label in marks))

    def _id(self, text: str) -> int:
        return self._strings.setdefault(text, len(self._strings))


def _about(ranking: Ranking) -> list[str]:
    """The project, its commit and the date of the run, as far as they are known."""
    project, commit, date = (ranking.setup.get(key, "") for key in ("project", "commit", "date"))
    with suppress(ValueError):
        date = f"{datetime.fromisoformat(date):%Y-%m-%d %H:%M %Z}" if "T" in date else date
    return [part for part in (brief(project), commit and f"commit {short_commit(commit)}", brief(date)) if part]


def _diff(edit: Edit) -> list[str]:
    return [printable(line) for line in diff_lines(edit, _DIFF_LINES, 400)]


def _plain_opening(ranking: Ranking) -> Iterator[str]:
    """What stands above the table for viewers that run no script."""
    remarks = (", ".join(_about(ranking)), *all_warnings(ranking), base_note(ranking), *notes(ranking))
    yield from (f"<p>{_escaped(remark)}</p>" for remark in remarks if remark)
    for cause in causes(ranking):
        yield f"<h2>{proof(ranking, cause)}</h2>"
        for edit in cause.edits:
            lines = (f"{edit.path}:{edit.line}, {origin(edit)}", *_diff(edit))
            yield f"<pre>{'&#10;'.join(map(_escaped, lines))}</pre>"


def _plain_row(ranking: Ranking, suspect: Suspect) -> str:
    """A row of the table for viewers that run no script, such as a CI server's preview."""
    source = brief("\n".join(statement(ranking, suspect)))
    place = printable(f"{suspect.path}:{suspect.at}")
    cells = (str(suspect.rank), score_text(ranking, suspect), place, source, reasons(suspect))
    return "<tr>" + "".join(f"<td>{_escaped(cell)}</td>" for cell in cells) + "</tr>"


def _escaped(text: str) -> str:
    return escape(printable(text)).replace("##[", "##&#91;")


def _asset(name: str) -> str:
    return (files("faultloc.reports") / "assets" / name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
