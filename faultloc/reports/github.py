"""Workflow commands that make GitHub Actions annotate the edits that broke tests, and the suspects."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from faultloc_instrument.runs.run import Edit, Frame, TestResult

from ..ranking import Ranking, Suspect
from .caveats import all_warnings, notes, outcome
from .changes import Cause, base_note, causes, message_lines, untouched
from .failures import failing_tests, failure_text, is_inside
from .findings import confidence, headline, leading, reasons, span
from .text import brief, printable

_LISTED_TESTS = 3
_IN_MESSAGE = {ord("%"): "%25", ord("\r"): "%0D", ord("\n"): "%0A"}
_IN_PROPERTY = _IN_MESSAGE | {ord(":"): "%3A", ord(","): "%2C"}


def render(ranking: Ranking, top: int | None) -> str:
    """One annotation for each edit that broke a test, for each other leading suspect, and for each warning."""
    remarks = (f"faultloc: {note}" for note in (outcome(ranking), base_note(ranking), *notes(ranking)) if note)
    lines = [_inert(remark) for remark in remarks]
    lines += [_edit(ranking, cause, edit) for cause in causes(ranking) for edit in cause.edits]
    lines += [_suspect(ranking, suspect) for suspect in untouched(ranking, leading(ranking, top))]
    lines += [_command("warning", printable(warning), title="faultloc") for warning in all_warnings(ranking)]
    return "\n".join(lines) + "\n"


def in_checkout(ranking: Ranking, root: Path) -> Ranking:
    """In GitHub Actions, the ranking with paths from the repository's root, where annotations and SARIF need them."""
    checkout = os.environ.get("GITHUB_WORKSPACE")
    if not checkout or (top := Path(checkout).resolve()) not in root.resolve().parents:
        return ranking
    prefix = root.resolve().relative_to(top).as_posix()

    def moved(path: str) -> str:
        if path.startswith("../") and is_inside(sibling := os.path.normpath(f"{prefix}/{path}")):
            return sibling
        return f"{prefix}/{path}" if is_inside(path) else path

    def moved_frames(frames: Sequence[Frame]) -> tuple[Frame, ...]:
        return tuple(replace(frame, path=moved(frame.path)) for frame in frames)

    def moved_test(test: TestResult) -> TestResult:
        stacks = tuple(replace(stack, frames=moved_frames(stack.frames)) for stack in test.stacks)
        return replace(test, path=moved(test.path), frames=moved_frames(test.frames), stacks=stacks)

    return replace(
        ranking,
        lines=tuple(suspect._replace(path=moved(suspect.path)) for suspect in ranking.lines),
        groups=(),  # neither format shows them
        failures=tuple(map(moved_test, ranking.failures)),
        sources={moved(path): text for path, text in ranking.sources.items()},
        changes=tuple(replace(edit, path=moved(edit.path)) for edit in ranking.changes),
    )


def _edit(ranking: Ranking, cause: Cause, edit: Edit) -> str:
    first, *rest = message_lines(ranking, cause, edit)
    message = [f"{edit.path}:{edit.line}: {first}", *rest, *_tests(cause.tests, len(cause.tests))]
    return _annotation("error", message, edit.path, edit.line, edit.end_line, "Tests pass without this edit")


def _suspect(ranking: Ranking, suspect: Suspect) -> str:
    message = [f"{suspect.path}:{suspect.at}: {reasons(suspect)}"]
    message += _tests(failing_tests(ranking, suspect), suspect.failed)
    title = headline(ranking, suspect) + (f" in {brief(suspect.function)}" if suspect.function else "")
    level = "notice" if confidence(ranking, suspect) == "low" else "warning"
    return _annotation(level, message, suspect.path, *span(suspect), title)


def _tests(tests: Sequence[TestResult], count: int) -> list[str]:
    listed = [failure_text(test.id, test) for test in tests[:_LISTED_TESTS]]
    return listed + [f"and {count - len(listed):,} more"] * (0 < len(listed) < count)


def _annotation(level: str, message: Sequence[str], path: str, first: int, last: int, title: str) -> str:
    """A log shows only the message, so that must name the place too."""
    place = {"file": printable(path), "line": str(max(first, 1)), "endLine": str(max(first, last, 1))}
    return _command(level, "\n".join(map(printable, message)), **place, title=f"faultloc: {title}")


def _command(name: str, message: str, **properties: str) -> str:
    listed = ",".join(f"{key}={value.translate(_IN_PROPERTY)}" for key, value in properties.items())
    return _inert(f"::{name} {listed}::{message.translate(_IN_MESSAGE)}")


def _inert(line: str) -> str:
    return line.replace("##[", "##\\[")
