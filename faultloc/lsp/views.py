"""A project's ranking in the protocol's terms: where its edits and suspects are now, and their diagnostics."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from lsprotocol import types
from pygls.workspace import PositionCodec

from faultloc_instrument.runs.run import Edit, TestResult

from ..ranking import Ranking, Suspect
from ..reports.changes import Cause, causes, origin, proof_at
from ..reports.failures import failing_tests, failure_text, place_of
from ..reports.findings import confidence, headline, reasons
from ..reports.text import brief, printable
from .documents import stamp_of
from .project import Mark, Place, Project

LISTED = 30
LISTED_IN_GROUP = 5
LISTED_GROUPS = 10
_RELATED = 5
_LEAST_SHARE = 0.05  # of the best score; below it a diagnostic is noise
_SEVERITIES = {
    "high": types.DiagnosticSeverity.Error,
    "medium": types.DiagnosticSeverity.Warning,
    "low": types.DiagnosticSeverity.Information,
}


class Change(NamedTuple):
    """An edit that broke tests, at its present place. It has none if its lines or its file are gone."""

    cause: Cause
    edit: Edit
    place: Place | None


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

    def location(self, place: Place) -> types.Location:
        """The document, and the range in it."""
        return types.Location(place.uri, self.range(place))

    def location_of(self, test: TestResult) -> types.Location | None:
        """Where a test failed, if that is known."""
        place = self._place_of(test)
        return place and self.location(place)

    @cached_property
    def changes(self) -> list[Change]:
        """The edits that broke tests, less those that the user has ruled out."""
        return [
            Change(cause, edit, self.project.place(edit.path, max(edit.line, 1), max(edit.end_line, edit.line, 1)))
            for cause in causes(self.ranking)
            for edit in cause.edits
            if not self.project.is_dismissed(edit)
        ]

    def stops(self) -> list[Place]:
        """Where "next suspect" goes: the edits, and then the suspects that begin elsewhere."""
        edits = [change.place for change in self.changes if change.place]
        taken = {(place.uri, place.span.first) for place in edits}
        places = (mark.place for mark in self.project.marks(self.ranking.lines))
        return edits + [place for place in places if (place.uri, place.span.first) not in taken]

    def diagnostics(self) -> Iterator[tuple[str, types.Diagnostic]]:
        """The edits, the leading suspects, and the best of each failure group, with their documents."""
        if not self.limit:
            return
        for change in self.changes:
            yield from self._edit_diagnostic(change)
        best = self.ranking.lines[0].score if self.ranking.lines else 0
        floor = min(_LEAST_SHARE * best, best)
        leaders = [(suspect, "") for suspect in self.ranking.top(self.limit) if suspect.score >= floor]
        for number, group in enumerate(self.ranking.groups[:LISTED_GROUPS], 1):
            leaders += [(suspect, f" of failure group {number}") for suspect in group.lines[:1]]
        seen = {(edit.path, edit.line) for _, edit, _ in self.changes if edit.line == edit.end_line}
        for suspect, among in leaders:
            if (suspect.path, suspect.at) not in seen:
                seen.add((suspect.path, suspect.at))
                for mark in self.project.marks([suspect]):
                    yield mark.place.uri, self._suspect_diagnostic(mark, among)

    def is_shown(self, suspect: Suspect) -> bool:
        """Whether a statement gets hover text and code actions: on the many others they would only be in the way."""
        suspects = list(self.ranking.top(max(LISTED, self.limit)))
        for group in self.ranking.groups[:LISTED_GROUPS]:
            suspects += group.lines[:LISTED_IN_GROUP]
        return any((each.path, each.line) == (suspect.path, suspect.line) for each in suspects)

    def _edit_diagnostic(self, change: Change) -> Iterator[tuple[str, types.Diagnostic]]:
        cause, edit, place = change
        message = f"{proof_at(self.ranking, cause, edit)} ({origin(edit)})"
        if place and place.span.edited:
            message += "; changed again since the tests ran"
        elif not place and not stamp_of(self.project.root / edit.path):  # a deleted file's mark goes on the test
            place, message = self._place_of(cause.tests[0]), f"{printable(edit.path)} was deleted. {message}"
        if place:
            others = [each.place for each in self.changes if each.cause is cause and each is not change and each.place]
            related = [
                types.DiagnosticRelatedInformation(self.location(other), "Undone together with it")
                for other in others[:_RELATED]
            ]
            level = "low" if place.span.edited else "high"
            yield place.uri, self._diagnostic(place, message, level, related + self._related(cause.tests))

    def _suspect_diagnostic(self, mark: Mark, among: str) -> types.Diagnostic:
        suspect, edited = mark.suspect, mark.place.span.edited
        remark = ", edited since the tests ran" * edited + ", provisional" * (self.ranking.extent == "provisional")
        evidence = reasons(suspect._replace(why=suspect.why[:1], values=()))
        message = f"{headline(self.ranking, suspect)}{among}{remark}: {evidence}"
        level = "low" if edited else confidence(self.ranking, suspect)
        return self._diagnostic(mark.place, message, level, self._related(failing_tests(self.ranking, suspect)))

    def _diagnostic(
        self, place: Place, message: str, level: str, related: list[types.DiagnosticRelatedInformation]
    ) -> types.Diagnostic:
        severity = _SEVERITIES[level]
        return types.Diagnostic(self.range(place), message, severity, source="faultloc", related_information=related)

    def _related(self, tests: Sequence[TestResult]) -> list[types.DiagnosticRelatedInformation]:
        return [
            types.DiagnosticRelatedInformation(location, failure_text(short_name(test), test))
            for test in tests[:_RELATED]
            if (location := self.location_of(test))
        ]

    def _place_of(self, test: TestResult) -> Place | None:
        known = place_of(test)
        return known and self.project.place(known[0], known[1], known[1])


def short_name(test: TestResult) -> str:
    """A test's id without its file."""
    return brief(test.id.partition("::")[2] or test.id, 100)
