"""SARIF 2.1.0, in the subset and within the limits that GitHub's code scanning accepts."""

from __future__ import annotations

import hashlib
import re
from collections import Counter
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any
from urllib.parse import quote

from faultloc_instrument.runs.run import Edit, TestResult

from ..ranking import Ranking, Suspect
from .caveats import all_warnings, notes
from .changes import Cause, base_note, causes, message_lines, suspect_at, untouched
from .failures import failing_tests, failure_text, place_of
from .findings import confidence, headline, leading, reasons, span, statement
from .quoting import json_text
from .text import brief, printable

_MAX_RESULTS = 25_000  # GitHub refuses a run with more
_RELATED_TESTS = 5
_FINGERPRINT = "faultlocStatement/v1"  # GitHub computes `primaryLocationLineHash` itself, and warns about any other
_LEVELS = {"high": "warning", "medium": "warning", "low": "note"}
_HELP = (
    "faultloc compares the statements that failing and passing tests ran, and ranks those most likely to need a "
    "change. A suspect is a lead, not a proven defect: read them in order of rank, with the failing tests beside "
    "them. They go away when the tests pass."
)
_SUSPECT = {
    "id": "suspect",
    "name": "SuspectStatement",
    "shortDescription": {"text": "Statement that may make tests fail"},
    "fullDescription": {"text": "This statement is among the likeliest causes of the failing tests."},
    "help": {"text": _HELP, "markdown": _HELP},
    "defaultConfiguration": {"level": "warning"},
    "properties": {"tags": ["correctness", "testing"], "precision": "medium", "problem.severity": "warning"},
}
_EDIT_HELP = (
    "faultloc undid parts of the change and ran the failing tests again. They pass without this edit, so the fault is "
    "in it or in code that it brings into use."
)
_EDIT = {
    "id": "breaking-edit",
    "name": "BreakingEdit",
    "shortDescription": {"text": "Edit that makes tests fail"},
    "fullDescription": {"text": "Failing tests pass when this edit is undone."},
    "help": {"text": _EDIT_HELP, "markdown": _EDIT_HELP},
    "defaultConfiguration": {"level": "error"},
    "properties": {"tags": ["correctness", "testing"], "precision": "very-high", "problem.severity": "error"},
}
_RULES = [_SUSPECT, _EDIT]


def render(ranking: Ranking, top: int | None) -> str:
    """A log of the edits that broke tests, and the other leading suspects. An empty one closes alerts."""
    results = [_edit(ranking, cause, edit) for cause in causes(ranking) for edit in cause.edits]
    rules = _RULES if results else [_SUSPECT]
    suspects = untouched(ranking, leading(ranking, top)[:_MAX_RESULTS])
    names = _fingerprints(ranking, suspects)
    results += [
        {**_suspect(ranking, suspect), "partialFingerprints": {_FINGERPRINT: names[suspect.path, suspect.line]}}
        for suspect in suspects
    ]
    remarks = {"warning": all_warnings(ranking), "note": [base_note(ranking), *notes(ranking)]}
    notifications = [
        {"level": level, "message": _message(printable(text))}
        for level, texts in remarks.items()
        for text in filter(None, texts)
    ]
    run = {
        "tool": {"driver": {"name": "faultloc", "version": version("faultloc"), "rules": rules}},
        "invocations": [{"executionSuccessful": True, "toolExecutionNotifications": notifications}],
        "columnKind": "unicodeCodePoints",
        "results": results[:_MAX_RESULTS],
        "properties": {
            "model": printable(ranking.model),
            "tests": {"passed": ranking.passed, "failed": len(ranking.failures), "skipped": ranking.skipped},
            "extent": ranking.extent,
            "unrun": ranking.unrun,
        },
    }
    log = {"$schema": "https://json.schemastore.org/sarif-2.1.0.json", "version": "2.1.0", "runs": [run]}
    return json_text(log, indent=2) + "\n"


def _edit(ranking: Ranking, cause: Cause, edit: Edit) -> dict[str, Any]:
    lines = message_lines(ranking, cause, edit)
    location = _location(edit.path, {"startLine": max(edit.line, 1), "endLine": max(edit.line, edit.end_line, 1)})
    best = suspect_at(ranking, edit) or Suspect(0, edit.path, edit.line, edit.end_line, "", 0.0, 0, 0, ())
    properties = {"commit": printable(edit.commit), **_figures(best)}
    return _result(_EDIT, "error", "\n".join(map(printable, lines)), location, cause.tests, properties)


def _suspect(ranking: Ranking, suspect: Suspect) -> dict[str, Any]:
    first, last = span(suspect)
    lines = statement(ranking, suspect) or ("",)
    region = {
        "startLine": first,
        "startColumn": len(lines[0]) - len(lines[0].lstrip()) + 1,
        "endLine": last,
        "endColumn": len(lines[-1].rstrip()) + 1,
    }
    location = _location(suspect.path, region)
    if suspect.function:
        location["logicalLocations"] = [{"fullyQualifiedName": printable(suspect.function), "kind": "function"}]
    level, text = _LEVELS[confidence(ranking, suspect)], f"{headline(ranking, suspect)}: {reasons(suspect)}"
    return _result(_SUSPECT, level, text, location, failing_tests(ranking, suspect), _figures(suspect))


def _figures(suspect: Suspect) -> dict[str, Any]:
    return {key: getattr(suspect, key) for key in ("rank", "score", "failed", "passed")}


def _result(
    rule: dict[str, Any],
    level: str,
    text: str,
    location: dict[str, Any],
    tests: Sequence[TestResult],
    properties: dict[str, Any],
) -> dict[str, Any]:
    message = _message(text)
    placed = [(test, place) for test in tests if (place := place_of(test))]
    related, links = [], []
    for number, (test, (path, line)) in enumerate(placed[:_RELATED_TESTS], 1):
        failure = _message(failure_text(test.id, test))
        related.append({"id": number, **_location(path, {"startLine": line}), "message": failure})
        links.append(f"[{_escape(brief(test.id))}]({number})")
    if links:  # GitHub shows a related location only where the message links to it
        message["text"] += f"\nFailing: {', '.join(links)}"
    return {
        "ruleId": rule["id"],
        "ruleIndex": _RULES.index(rule),
        "level": level,
        "message": message,
        "locations": [location],
        "relatedLocations": related,
        "properties": properties,
    }


def _location(path: str, region: dict[str, int]) -> dict[str, Any]:
    uri = quote(path, errors="surrogateescape")
    return {"physicalLocation": {"artifactLocation": {"uri": uri, "uriBaseId": "%SRCROOT%"}, "region": region}}


def _fingerprints(ranking: Ranking, suspects: Sequence[Suspect]) -> dict[tuple[str, int], str]:
    """Name each statement by its function and text, which outlast edits above it; twins are numbered downwards."""
    paths = {suspect.path for suspect in suspects}
    seen: Counter[str] = Counter()
    names = {}
    for suspect in sorted((each for each in ranking.lines if each.path in paths), key=lambda each: each.line):
        words = [suspect.path, suspect.function, *" ".join(statement(ranking, suspect._replace(focus=0))).split()]
        digest = hashlib.sha256("\0".join(words).encode(errors="replace")).hexdigest()[:16]
        seen[digest] += 1
        names[suspect.path, suspect.line] = f"{digest}:{seen[digest]}"
    return names


def _message(text: str) -> dict[str, str]:
    return {"text": _escape(text)}


def _escape(text: str) -> str:
    """Even in plain text, square brackets make a link (section 3.11.6) and braces a placeholder (3.11.5)."""
    return re.sub(r"[\\\[\]]", r"\\\g<0>", text).replace("{", "{{").replace("}", "}}")
