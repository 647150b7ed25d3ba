"""SARIF 2.1.0, in the subset and within the limits that GitHub's code scanning accepts."""

from __future__ import annotations

import hashlib
import re
from collections import Counter
from importlib.metadata import version
from typing import Any
from urllib.parse import quote

from ..ranking import Ranking, Suspect
from .findings import brief, confidence, failing_tests, failure_text, headline, place_of, reasons, statement
from .quoting import json_text
from .text import printable

_MAX_RESULTS = 25_000  # GitHub refuses a run with more
_RELATED_TESTS = 5
_LEVELS = {"high": "warning", "medium": "warning", "low": "note"}
_HELP = (
    "faultloc compares the statements that failing and passing tests ran, and ranks those most likely to need a "
    "change. A suspect is a lead, not a proven defect: read them in order of rank, with the failing tests beside "
    "them. They go away when the tests pass."
)
_RULE = {
    "id": "suspect",
    "name": "SuspectStatement",
    "shortDescription": {"text": "Statement that may make tests fail"},
    "fullDescription": {"text": "This statement is among the likeliest causes of the failing tests."},
    "help": {"text": _HELP, "markdown": _HELP},
    "defaultConfiguration": {"level": "warning"},
    "properties": {"tags": ["correctness", "testing"], "precision": "medium", "problem.severity": "warning"},
}


def render(ranking: Ranking, top: int) -> str:
    """A log with one result for each of the first `top` suspects. With no suspect, it closes earlier alerts."""
    suspects = ranking.top(top)[:_MAX_RESULTS]
    fingerprints = _fingerprints(ranking, suspects)
    notifications = [{"level": "warning", "message": _message(printable(warning))} for warning in ranking.warnings]
    run = {
        "tool": {"driver": {"name": "faultloc", "version": version("faultloc"), "rules": [_RULE]}},
        "invocations": [{"executionSuccessful": True, "toolExecutionNotifications": notifications}],
        "columnKind": "unicodeCodePoints",
        "results": [_result(ranking, suspect, fingerprints[suspect.path, suspect.line]) for suspect in suspects],
        "properties": {
            "model": printable(ranking.model),
            "tests": {"passed": ranking.passed, "failed": len(ranking.failures), "skipped": ranking.skipped},
        },
    }
    log = {"$schema": "https://json.schemastore.org/sarif-2.1.0.json", "version": "2.1.0", "runs": [run]}
    return json_text(log, indent=2) + "\n"


def _result(ranking: Ranking, suspect: Suspect, fingerprint: str) -> dict[str, Any]:
    lines = statement(ranking, suspect) or ("",)
    region = {
        "startLine": suspect.line,
        "startColumn": len(lines[0]) - len(lines[0].lstrip()) + 1,
        "endLine": suspect.end_line,
        "endColumn": len(lines[-1].rstrip()) + 1,
    }
    location = _location(suspect.path, region)
    if suspect.function:
        location["logicalLocations"] = [{"fullyQualifiedName": printable(suspect.function), "kind": "function"}]
    message = _message(f"{headline(ranking, suspect)}: {reasons(suspect)}")
    placed = [(test, place) for test in failing_tests(ranking, suspect) if (place := place_of(test))]
    related, links = [], []
    for number, (test, (path, line)) in enumerate(placed[:_RELATED_TESTS], 1):
        failure = _message(failure_text(test.id, test))
        related.append({"id": number, **_location(path, {"startLine": line}), "message": failure})
        links.append(f"[{_escape(brief(test.id))}]({number})")
    if links:  # GitHub shows a related location only where the message links to it
        message["text"] += f"\nFailing: {', '.join(links)}"
    return {
        "ruleId": _RULE["id"],
        "ruleIndex": 0,
        "level": _LEVELS[confidence(ranking, suspect)],
        "message": message,
        "locations": [location],
        "relatedLocations": related,
        "partialFingerprints": {"primaryLocationLineHash": fingerprint},
        "properties": {key: getattr(suspect, key) for key in ("rank", "score", "failed", "passed")},
    }


def _location(path: str, region: dict[str, int]) -> dict[str, Any]:
    uri = quote(path, errors="surrogateescape")
    return {"physicalLocation": {"artifactLocation": {"uri": uri, "uriBaseId": "%SRCROOT%"}, "region": region}}


def _fingerprints(ranking: Ranking, suspects: tuple[Suspect, ...]) -> dict[tuple[str, int], str]:
    """Name each statement by its function and text, which outlast edits above it; twins are numbered downwards."""
    paths = {suspect.path for suspect in suspects}
    seen: Counter[str] = Counter()
    names = {}
    for suspect in sorted((each for each in ranking.lines if each.path in paths), key=lambda each: each.line):
        words = [suspect.path, suspect.function, *" ".join(statement(ranking, suspect)).split()]
        digest = hashlib.sha256("\0".join(words).encode(errors="replace")).hexdigest()[:16]
        seen[digest] += 1
        names[suspect.path, suspect.line] = f"{digest}:{seen[digest]}"
    return names


def _message(text: str) -> dict[str, str]:
    return {"text": _escape(text)}


def _escape(text: str) -> str:
    """Even in plain text, square brackets make a link (section 3.11.6) and braces a placeholder (3.11.5)."""
    return re.sub(r"[\\\[\]]", r"\\\g<0>", text).replace("{", "{{").replace("}", "}}")
