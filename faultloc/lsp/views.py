"""A project's ranking in the protocol's terms: diagnostics, hover text, and the list that our own clients show."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

from lsprotocol import types
from pygls.workspace import PositionCodec

from faultloc_instrument.runs.run import TestResult

from ..ranking import Ranking, Suspect
from ..reports.caveats import outcome
from ..reports.failures import failing_tests, failure_text, place_of
from ..reports.findings import confidence, headline, heat, reasons
from ..reports.quoting import code, prose
from ..reports.text import brief, counted, printable, score_text
from .project import Mark, Place, Project

_LISTED = 30
_LISTED_IN_GROUP = 5
_LISTED_GROUPS = 10
_LISTED_FAILURES = 100
_RELATED_TESTS = 5
_HOVER_TESTS = 3
_LEAST_SHARE = 0.05  # of the best score; below it a diagnostic is noise
_SEVERITIES = {
    "high": types.DiagnosticSeverity.Error,
    "medium": types.DiagnosticSeverity.Warning,
    "low": types.DiagnosticSeverity.Information,
}


@dataclass(frozen=True)
class View:
    """`codec` counts columns as the client does, and `limit` is the setting `diagnostics`."""

    project: Project
    ranking: Ranking
    codec: PositionCodec
    limit: int

    def range(self, place: Place) -> types.Range:
        """From the first character of a statement to its last."""
        first, last = place.lines[place.span.first], place.lines[place.span.last]
        indent = first[: len(first) - len(first.lstrip())]
        start = types.Position(place.span.first, self.codec.client_num_units(indent))
        end = types.Position(place.span.last, self.codec.client_num_units(last.rstrip()))
        return types.Range(start, max(start, end))

    def diagnostics(self) -> Iterator[tuple[str, types.Diagnostic]]:
        """The leading suspects, and the best of each failure group, with their documents."""
        if not self.limit or not self.ranking.lines:
            return
        floor = min(_LEAST_SHARE * self.ranking.lines[0].score, self.ranking.lines[0].score)
        leaders = [(suspect, "") for suspect in self.ranking.top(self.limit) if suspect.score >= floor]
        for number, group in enumerate(self.ranking.groups[:_LISTED_GROUPS], 1):
            leaders += [(suspect, f" of failure group {number}") for suspect in group.lines[:1]]
        seen = set()
        for suspect, among in leaders:
            if (suspect.path, suspect.line) not in seen:
                seen.add((suspect.path, suspect.line))
                for mark in self.project.marks([suspect]):
                    yield mark.place.uri, self._diagnostic(mark, among)

    def shown(self) -> set[tuple[str, int]]:
        """The statements that get hover text and code actions: the many others would only be in the way."""
        suspects = list(self.ranking.top(max(_LISTED, self.limit)))
        for group in self.ranking.groups[:_LISTED_GROUPS]:
            suspects += group.lines[:_LISTED_IN_GROUP]
        return {(suspect.path, suspect.line) for suspect in suspects}

    def hover(self, mark: Mark, markdown: bool) -> types.Hover:
        """All the evidence for one suspect."""
        suspect = mark.suspect
        words, literal = (prose, code) if markdown else (printable, printable)
        score = score_text(self.ranking, suspect)
        title = f"faultloc: suspect {suspect.rank} of {len(self.ranking.lines):,}"
        meaning = f"{score} chance of holding the fault" if self.ranking.calibrated else f"score {score}"
        parts = [f"**{title}**, {meaning}" if markdown else f"{title}, {meaning}"]
        parts.append("\n".join(f"- {words(reason)}" for reason in suspect.why or [reasons(suspect._replace(hint=""))]))
        if suspect.hint:
            parts.append(f"Hint: {words(suspect.hint)}")
        if tests := failing_tests(self.ranking, suspect)[:_HOVER_TESTS]:
            more = f" and {suspect.failed - len(tests):,} more" if suspect.failed > len(tests) else ""
            parts.append(f"Failing: {', '.join(literal(_short_name(test)) for test in tests)}{more}")
        if mark.place.span.edited:
            parts.append("This statement was edited after the tests ran.")
        kind = types.MarkupKind.Markdown if markdown else types.MarkupKind.PlainText
        return types.Hover(types.MarkupContent(kind, "\n\n".join(parts)), self.range(mark.place))

    def listing(self) -> dict[str, Any]:
        """The content of the `faultloc/ranking` notification."""
        ranking = self.ranking
        return {
            "state": "failing" if ranking.failures else "passing",
            "summary": outcome(ranking),
            "failed": len(ranking.failures),
            "ruledOut": len(self.project.facts),
            "warnings": [brief(warning, 500) for warning in ranking.warnings],
            "suspects": self._entries(ranking.lines, _LISTED),
            "groups": [
                {
                    "summary": f"{counted(len(group.tests), 'test')}: "
                    + ", ".join(_short_name(ranking.failures[position]) for position in group.tests[:3]),
                    "suspects": self._entries(group.lines, _LISTED_IN_GROUP),
                }
                for group in ranking.groups[:_LISTED_GROUPS]
            ],
            "failures": [
                {
                    "id": brief(test.id),
                    "name": _short_name(test),
                    "message": brief(test.message),
                    "location": self._location_of(test),
                }
                for test in ranking.failures[:_LISTED_FAILURES]
            ],
        }

    def _entries(self, suspects: tuple[Suspect, ...], count: int) -> list[dict[str, Any]]:
        return [
            {
                "location": types.Location(place.uri, self.range(place)),
                "path": printable(suspect.path),
                "function": printable(suspect.function),
                "text": brief(" ".join(line.strip() for line in place.lines[place.span.first : place.span.last + 1])),
                "rank": suspect.rank,
                "score": score_text(self.ranking, suspect),
                "heat": heat(self.ranking, suspect.score, suspects[0].score),
                "why": reasons(suspect),
            }
            for suspect, place in islice(self.project.marks(suspects), count)
        ]

    def _diagnostic(self, mark: Mark, among: str) -> types.Diagnostic:
        suspect, edited = mark.suspect, mark.place.span.edited
        evidence = reasons(suspect._replace(why=suspect.why[:1]))
        related = [
            types.DiagnosticRelatedInformation(location, failure_text(_short_name(test), test))
            for test in failing_tests(self.ranking, suspect)[:_RELATED_TESTS]
            if (location := self._location_of(test))
        ]
        return types.Diagnostic(
            self.range(mark.place),
            f"{headline(self.ranking, suspect)}{among}{', edited since the tests ran' if edited else ''}: {evidence}",
            _SEVERITIES["low" if edited else confidence(self.ranking, suspect)],
            source="faultloc",
            related_information=related,
        )

    def _location_of(self, test: TestResult) -> types.Location | None:
        if (known := place_of(test)) and (place := self.project.place(known[0], known[1], known[1])):
            return types.Location(place.uri, self.range(place))
        return None


def _short_name(test: TestResult) -> str:
    return brief(test.id.partition("::")[2] or test.id, 100)
