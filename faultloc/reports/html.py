"""One HTML file that needs nothing else: the ranking as data, and a script that shows it.

The script builds the page from text nodes alone, and the page's content security policy admits no other script and
no request, so nothing in the data can act.
"""

from __future__ import annotations

import base64
import gzip
import hashlib
from collections.abc import Sequence
from html import escape
from importlib.resources import files
from string import Template
from typing import Any, get_args

from faultloc_instrument.runs.run import TestResult

from ..ranking import Level, Ranking, Suspect
from .caveats import outcome
from .findings import heat, reasons, statement
from .quoting import json_text
from .text import brief, printable, printable_lines, score_text

_SCRIPTS = ("dom.js", "source.js", "evidence.js", "report.js")
_COMPRESS_FROM = 100_000
_PLAIN_ROWS = 20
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
        outcome=outcome(ranking),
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
        sources = [(self._id(path), self._id(text)) for path, text in ranking.sources.items() if path in self._paths]
        return {
            "model": printable(ranking.model),
            "calibrated": ranking.calibrated,
            "passed": ranking.passed,
            "skipped": ranking.skipped,
            "warnings": [printable_lines(warning) for warning in ranking.warnings],
            "groups": [group.tests for group in ranking.groups],
            "views": views,
            "failures": failures,
            "sources": sources,
            "strings": [printable_lines(text) for text in self._strings],
        }

    def _suspects(self, ordered: Sequence[Suspect]) -> list[tuple[object, ...]]:
        suspects = ordered[: self._top or None]
        self._paths.update(suspect.path for suspect in suspects)
        best = suspects[0].score if suspects else 0
        return [
            (
                suspect.rank,
                self._id(suspect.path),
                suspect.line,
                suspect.end_line - suspect.line,
                self._id(suspect.function),
                self._id(score_text(self._ranking, suspect)),
                round(100 * suspect.score / best) if best > 0 else 0,
                heat(self._ranking, suspect.score, best),
                suspect.failed,
                suspect.passed,
                [self._id(reason) for reason in suspect.why],
                suspect.tests,
                self._id(suspect.hint),
            )
            for suspect in suspects
        ]

    def _failure(self, test: TestResult, characters: int, depth: int) -> tuple[object, ...]:
        message = test.message[:characters] + ("…" if len(test.message) > characters else "")
        kept = test.frames if len(test.frames) <= depth else (test.frames[0], *test.frames[1 - depth :])
        self._paths.update(frame.path for frame in kept)
        frames = [(self._id(frame.path), frame.line, self._id(frame.function)) for frame in kept]
        kind = f"{test.kind}, flaky" if test.flaky else test.kind
        return brief(test.id, 500), self._id(kind), self._id(message), frames, len(test.frames) - len(kept)

    def _id(self, text: str) -> int:
        return self._strings.setdefault(text, len(self._strings))


def _plain_row(ranking: Ranking, suspect: Suspect) -> str:
    """A row of the table for viewers that run no script, such as a CI server's preview."""
    source = brief("\n".join(statement(ranking, suspect)))
    place = printable(f"{suspect.path}:{suspect.line}")
    cells = (str(suspect.rank), score_text(ranking, suspect), place, source, reasons(suspect))
    return "<tr>" + "".join(f"<td>{escape(cell).replace('##[', '##&#91;')}</td>" for cell in cells) + "</tr>"


def _asset(name: str) -> str:
    return (files("faultloc.reports") / "assets" / name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
