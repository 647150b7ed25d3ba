"""Failing tests in words: what went wrong, and where."""

from __future__ import annotations

import re
from collections.abc import Sequence

from faultloc_instrument.runs.run import Frame, Stack, TestResult

from ..ranking import Ranking, Suspect
from .text import brief, printable

_AT_BASE = {"failed": "already failed", "new": "new"}
_BARE = re.compile(r"assert (not )?\(?(True|False|None)\)?")
_WHERE = re.compile(r"\+ +where (?:True|False|None) = (.+)")


def failing_tests(ranking: Ranking, suspect: Suspect) -> list[TestResult]:
    """The first few failing tests that ran a suspect."""
    return [ranking.failures[position] for position in suspect.tests]


def symptom(test: TestResult) -> str:
    """A failure's message on one line: its first, and the next where the first tells nothing alone.

    A crash's message names no place, so that is put before it.
    """
    first, *more = (line.strip() for line in test.message.strip().split("\n", 2))
    if first.startswith("AssertionError: assert "):
        first = first.removeprefix("AssertionError: ")
    if more and first.endswith(":"):
        first = f"{first} {more[0]}"
    elif more and _BARE.fullmatch(first) and (where := _WHERE.fullmatch(more[0])):
        first = f"{first}, from {where[1]}"
    text = brief(first)
    if (frame := crash_site(test)) and (place := printable(f"{frame.path}:{frame.line}")) not in text:
        return f"{place}: {text or test.kind}"
    return text


def remarks(test: TestResult) -> str:
    """`(already failed)`, `(new, flaky)`, or nothing."""
    words = [_AT_BASE.get(test.at_base), test.flaky and "flaky", test.doubt >= 0.2 and "unsure"]
    return f"({listed})" if (listed := ", ".join(word for word in words if word)) else ""


def failure_text(name: str, test: TestResult) -> str:
    """`test_total failed: assert 8 == 12`."""
    verb = "already failed at the base" if test.at_base == "failed" else "failed"
    new = " (new)" if test.at_base == "new" else ""
    return f"{brief(name)}{new} {verb}" + (f": {text}" if (text := symptom(test)) else "")


def crash_site(test: TestResult) -> Frame | None:
    """The innermost frame in the project, for a test that crashed or hung."""
    return innermost(test.frames) if test.kind in ("crash", "timeout") else None


def innermost(frames: Sequence[Frame]) -> Frame | None:
    """The last of these frames that is in the project."""
    return next((frame for frame in reversed(frames) if frame.line > 0 and is_inside(frame.path)), None)


def stacks_of(test: TestResult) -> list[Stack]:
    """A failure's own stack, labelled by how it ended, and then its further ones."""
    label = {"crash": "crashed here", "timeout": "hung here"}.get(test.kind, "failed here")
    return [stack for stack in (Stack(label, test.frames), *test.stacks) if stack.frames]


def frame_text(frame: Frame) -> str:
    """`lib.c:2 in get`. A frame in a library may have no line."""
    place = f"{frame.path}:{frame.line}" if frame.line > 0 else frame.path
    return printable(" in ".join(part for part in (place, frame.function) if part))


def place_of(test: TestResult) -> tuple[str, int] | None:
    """Where in the project to look at a failure: the failing line of the test, else wherever it is known to be."""
    inside = [frame for frame in test.frames if frame.line > 0 and is_inside(frame.path)]
    if own := [frame for frame in inside if frame.path == test.path]:
        return own[0].path, own[0].line
    if is_inside(test.path):
        return test.path, max(test.line, 1)
    return (inside[0].path, inside[0].line) if inside else None


def is_inside(path: str) -> bool:
    """Whether a frame's path is that of a file in the project."""
    return bool(path) and not path.startswith(("/", "<", "../"))
