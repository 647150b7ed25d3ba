"""Turns an exception into plain data: the kind of failure, a message and frames."""

from __future__ import annotations

import os
import re
import sys
from types import TracebackType
from typing import Any

from .project import Project

MESSAGE_LIMIT = 4000
DOCTEST = "<doctest "
_OUTER_FRAMES, _INNER_FRAMES = 30, 120  # what is kept of a runaway recursion
_MOST_LINKS = 8
_RUNNER_PACKAGES = {"_pytest", "pytest", "pluggy", "xdist", "pytest_asyncio", "doctest", "importlib", "runpy"}
_WRAPPERS = {"CollectError", "ConftestImportFailure", "UsageError"}
_PLACE = r'(?m)File "(.+?)", line (\d+)(?:, in (\S+))?|(?<!\S)([^\s:"]+\.py):(\d+)(?::? in (\w+))?'
_GUEST = os.path.dirname(__file__)


class Timeout(BaseException):
    """Raised in a test that has run for too long. It is no `Exception`, so that retry loops let it through."""


def describe(error: BaseException, project: Project) -> dict[str, Any]:
    """`kind`, `message` and `frames` (outermost first) of the exception that ended a test.

    `stacks` has a label, frames and a message for each exception that led to it, the nearest first.
    """
    error = _unwrapped(error)
    frames, last = _frames_within(error, project)
    stacks: list[tuple[str, list[tuple[str, int, str]], str]] = []
    seen = [error, last]
    while len(stacks) < _MOST_LINKS and (link := _link_before(last)) and not any(link[1] is old for old in seen):
        inner, last = _frames_within(link[1], project)
        stacks.append((link[0], inner, _shortened(_headline(last), MESSAGE_LIMIT // 4)))
        seen += [link[1], last]
    grouped = _is_a(error, "BaseExceptionGroup")
    notes = [f"Caused by {_shortened(_headline(seen[1]), MESSAGE_LIMIT // 4)}"] if grouped else []
    notes += [f"{label.capitalize()} {message}" for label, _, message in stacks[-1:]]
    ending = "".join(f"\n{note}" for note in notes)
    message = _shortened(_headline(error), MESSAGE_LIMIT - len(ending)) + ending
    failure: dict[str, Any] = {"kind": _kind(error), "message": message, "frames": frames, "stacks": stacks}
    if _is_doctest_failure(error):  # the test is placed at the example that failed
        failure.update(("line", line) for path, line, _ in frames if path.startswith(DOCTEST) and path.endswith(".py>"))
    if isinstance(last, ImportError) and isinstance(last.path, str):
        failure["lacking"] = project.relative(last.path)  # the module that has no such name
    return failure


def describe_report(report: Any, failure: dict[str, Any] | None, project: Project) -> dict[str, Any]:
    """The same for a failed report of pytest's, given what `describe` made of its exception, if it had one.

    A plugin may fail a test with only a text, or with an exception of its own. The frames then come from that text.
    """
    if failure and (failure["stacks"] or "line" in failure or any(p[:1] not in "/<" for p, _, _ in failure["frames"])):
        return failure
    text = str(report.longrepr)
    frames = []
    for found in re.finditer(_PLACE, text[-10 * MESSAGE_LIMIT :]):
        name, line, function = found.group(1, 2, 3) if found[1] else found.group(4, 5, 6)
        if path := project.relative(name):
            frames.append((path, int(line), function or ""))
    if failure:
        return {**failure, "frames": frames[-_INNER_FRAMES:] or failure["frames"]}
    kind = "assertion" if report.when in ("setup", "call", "teardown") else "crash"  # of the fork that a plugin made
    message = f"{'Crash' if kind == 'crash' else 'Failed'}: {text.strip()[-MESSAGE_LIMIT + 10 :]}"
    return {"kind": kind, "message": message, "frames": frames[-_INNER_FRAMES:]}


def _unwrapped(error: BaseException) -> BaseException:
    """The user's exception, out of those in which pytest and doctest wrap it."""
    while True:
        kind = type(error)
        inner = None
        if kind.__module__.startswith(("_pytest", "pytest")):
            if kind.__name__ in _WRAPPERS:
                inner = error.__cause__ or error.__context__
            elif kind.__name__ == "MultipleDoctestFailures":
                inner = vars(error)["failures"][0]
        if inner is None:
            return error
        error = inner


def _frames_within(error: BaseException, project: Project) -> tuple[list[tuple[str, int, str]], BaseException]:
    """An exception's frames. If it only holds others, as a group does, also those of the first, which is returned."""
    frames = _frames(error, project)
    for _ in range(_MOST_LINKS):
        if _is_a(error, "BaseExceptionGroup"):
            error = error.exceptions[0]  # type: ignore[attr-defined]
        elif _is_doctest_failure(error) and "exc_info" in vars(error):
            error = vars(error)["exc_info"][1]
        else:
            break
        frames += _frames(error, project)
    del frames[_OUTER_FRAMES:-_INNER_FRAMES]
    return frames, error


def _link_before(error: BaseException) -> tuple[str, BaseException] | None:
    """The exception that led to this one, and how. `raise ... from None` hides it from a reader, but it did happen."""
    if error.__cause__ is not None:
        return "caused by", error.__cause__
    if error.__context__ is None or isinstance(error, Timeout):
        return None
    return "caused by" if error.__suppress_context__ else "while handling", error.__context__


def frames_of(entry: TracebackType | None, project: Project) -> list[tuple[str, int, str]]:
    """The path, line and function of each entry of a traceback, without the test runner's."""
    frames = []
    while entry is not None:
        code, names = entry.tb_frame.f_code, entry.tb_frame.f_globals
        path = project.relative(code.co_filename)
        package = str(names.get("__name__")).partition(".")[0]
        hidden = package in _RUNNER_PACKAGES or "__unittest" in names
        if path or not (hidden or code.co_filename.startswith((_GUEST, "<frozen importlib"))):
            frames.append((path or str(code.co_filename), entry.tb_lineno or code.co_firstlineno, str(code.co_name)))
        entry = entry.tb_next
    return frames


def _frames(error: BaseException, project: Project) -> list[tuple[str, int, str]]:
    frames = frames_of(error.__traceback__, project)
    if isinstance(error, SyntaxError) and isinstance(error.filename, str) and isinstance(error.lineno, int):
        frames.append((project.relative(error.filename) or str(error.filename), max(error.lineno, 1), "<module>"))
    if _is_doctest_failure(error):
        test, example = vars(error)["test"], vars(error)["example"]
        if test.filename and test.lineno is not None:
            path = project.relative(str(test.filename)) or str(test.filename)
            # An example is a test. Under its module's own path, it would look like the product code that failed.
            path = f"{DOCTEST}{path}>" if path.endswith(".py") else path
            frames.append((path, test.lineno + example.lineno + 1, str(test.name)))
    return frames


def _kind(error: BaseException) -> str:
    if isinstance(error, Timeout) or (_is_a(error, "Failed") and _text(error).startswith("Timeout")):
        return "timeout"  # the second is pytest-timeout's
    asserted = isinstance(error, AssertionError) or _is_a(error, "Failed") or _is_a(error, "DocTestFailure")
    return "assertion" if asserted else "error"


def _headline(error: BaseException) -> str:
    name = type(error).__name__
    if _is_doctest_failure(error):
        example = vars(error)["example"]
        source, expected = example.source.strip(), example.want.strip()
        if "exc_info" in vars(error):
            return f"{_headline(vars(error)['exc_info'][1])}\nExample: {source}\nExpected: {expected}"
        return f"{name}: {source}\nExpected: {expected}\nGot: {vars(error)['got'].strip()}"
    text = _text(error)
    if name == "FixtureLookupError":
        text = f"fixture {vars(error).get('argname')!r} not found"
    return f"{name}: {text}" if text else name


def _text(error: BaseException) -> str:
    try:
        return str(error)
    except Exception:
        return "<its __str__ failed>"


def _shortened(text: str, limit: int) -> str:
    return text if len(text) <= limit else text[: limit - 1] + "…"


def _is_a(error: BaseException, name: str) -> bool:
    return any(kind.__name__ == name for kind in type(error).__mro__)


def _is_doctest_failure(error: BaseException) -> bool:
    doctest = sys.modules.get("doctest")
    return doctest is not None and isinstance(error, (doctest.DocTestFailure, doctest.UnexpectedException))
