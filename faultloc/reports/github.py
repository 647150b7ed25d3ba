"""Workflow commands that make GitHub Actions annotate the suspects."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path

from faultloc_instrument.runs.run import TestResult

from ..ranking import Ranking, Suspect
from .findings import brief, confidence, failing_tests, failure_text, headline, is_inside, outcome, reasons
from .text import printable

_LISTED_TESTS = 3
_IN_MESSAGE = {ord("%"): "%25", ord("\r"): "%0D", ord("\n"): "%0A"}
_IN_PROPERTY = _IN_MESSAGE | {ord(":"): "%3A", ord(","): "%2C"}


def render(ranking: Ranking, top: int) -> str:
    """One annotation for each of the first `top` suspects, and one for each warning."""
    lines = [f"faultloc: {outcome(ranking)}"]
    lines += [_annotation(ranking, suspect) for suspect in ranking.top(top)]
    lines += [_command("warning", printable(warning), title="faultloc") for warning in ranking.warnings]
    return "\n".join(lines) + "\n"


def in_checkout(ranking: Ranking, root: Path) -> Ranking:
    """In GitHub Actions, the ranking with paths from the repository's root, where annotations and SARIF need them."""
    checkout = os.environ.get("GITHUB_WORKSPACE")
    if not checkout or (top := Path(checkout).resolve()) not in root.resolve().parents:
        return ranking
    prefix = root.resolve().relative_to(top).as_posix()

    def moved(path: str) -> str:
        return f"{prefix}/{path}" if is_inside(path) else path

    def moved_test(test: TestResult) -> TestResult:
        frames = tuple(replace(frame, path=moved(frame.path)) for frame in test.frames)
        return replace(test, path=moved(test.path), frames=frames)

    return replace(
        ranking,
        lines=tuple(suspect._replace(path=moved(suspect.path)) for suspect in ranking.lines),
        groups=(),  # neither format shows them
        failures=tuple(map(moved_test, ranking.failures)),
        sources={moved(path): text for path, text in ranking.sources.items()},
    )


def _annotation(ranking: Ranking, suspect: Suspect) -> str:
    # A log shows only the message, so it names the place too.
    message = [f"{printable(suspect.path)}:{suspect.line}: {reasons(suspect)}"]
    tests = failing_tests(ranking, suspect)[:_LISTED_TESTS]
    message += [failure_text(test.id, test) for test in tests]
    if tests and suspect.failed > len(tests):
        message.append(f"and {suspect.failed - len(tests):,} more")
    return _command(
        "notice" if confidence(ranking, suspect) == "low" else "warning",
        "\n".join(message),
        file=printable(suspect.path),
        line=str(suspect.line),
        endLine=str(suspect.end_line),
        title=f"faultloc: {headline(ranking, suspect)}"
        + (f" in {brief(suspect.function)}" if suspect.function else ""),
    )


def _command(name: str, message: str, **properties: str) -> str:
    listed = ",".join(f"{key}={value.translate(_IN_PROPERTY)}" for key, value in properties.items())
    return f"::{name} {listed}::{message.translate(_IN_MESSAGE)}".replace("##[", "##\\[")
