"""Turns an exception into plain data: the kind of failure, a message and frames."""

from __future__ import annotations

import os
import sys
from typing import Any

from .project import Project

MESSAGE_LIMIT = 4000
_OUTER_FRAMES, _INNER_FRAMES = 30, 120  # what is kept of a runaway recursion
_RUNNER_PACKAGES = {"_pytest", "pytest", "pluggy", "xdist", "pytest_asyncio", "doctest", "importlib", "runpy"}
_WRAPPERS = {"CollectError", "ConftestImportFailure", "UsageError"}
_GUEST = os.path.dirname(__file__)


class Timeout(BaseException):
    """Raised in a test that has run for too long. It is no `Exception`, so that retry loops let it through."""


def describe(error: BaseException, project: Project) -> dict[str, Any]:
    """`kind`, `message` and `frames` (outermost first, the root cause's last) of a failure."""
    error = _unwrapped(error)
    chain = _chain(error)
    frames: list[tuple[str, int, str]] = []
    for link in chain:
        frames += _frames(link, project)
    if len(frames) > _OUTER_FRAMES + _INNER_FRAMES:
        del frames[_OUTER_FRAMES:-_INNER_FRAMES]
    message = _headline(error)
    if len(chain) > 1:
        cause = "\nCaused by " + _shortened(_headline(chain[-1]), MESSAGE_LIMIT // 4)
        message = _shortened(message, MESSAGE_LIMIT - len(cause)) + cause
    failure: dict[str, Any] = {"kind": _kind(error), "message": _shortened(message, MESSAGE_LIMIT), "frames": frames}
    if isinstance(chain[-1], ImportError) and isinstance(chain[-1].path, str):
        failure["lacking"] = project.relative(chain[-1].path)  # the module that has no such name
    return failure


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


def _chain(error: BaseException) -> list[BaseException]:
    chain: list[BaseException] = []
    link: BaseException | None = error
    while link is not None and len(chain) < 20 and not any(link is earlier for earlier in chain):
        chain.append(link)
        if _is_a(link, "BaseExceptionGroup"):
            link = link.exceptions[0]  # type: ignore[attr-defined]
        elif _is_a(link, "UnexpectedException") and hasattr(link, "exc_info"):
            link = link.exc_info[1]
        elif link.__cause__ is not None or link.__suppress_context__ or isinstance(link, Timeout):
            link = link.__cause__
        else:
            link = link.__context__
    return chain


def _frames(error: BaseException, project: Project) -> list[tuple[str, int, str]]:
    frames = []
    entry = error.__traceback__
    while entry is not None:
        code, names = entry.tb_frame.f_code, entry.tb_frame.f_globals
        path = project.relative(code.co_filename)
        package = str(names.get("__name__")).partition(".")[0]
        hidden = package in _RUNNER_PACKAGES or "__unittest" in names
        if path or not (hidden or code.co_filename.startswith((_GUEST, "<frozen importlib"))):
            frames.append((path or str(code.co_filename), entry.tb_lineno or code.co_firstlineno, str(code.co_name)))
        entry = entry.tb_next
    if isinstance(error, SyntaxError) and isinstance(error.filename, str) and isinstance(error.lineno, int):
        frames.append((project.relative(error.filename) or str(error.filename), max(error.lineno, 1), "<module>"))
    if _is_doctest_failure(error):
        test, example = vars(error)["test"], vars(error)["example"]
        if test.filename and test.lineno is not None:
            filename = str(test.filename)
            frames.append((project.relative(filename) or filename, test.lineno + example.lineno + 1, str(test.name)))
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
        got = vars(error)["got"] if "got" in vars(error) else _headline(vars(error)["exc_info"][1])
        return f"{name}: {example.source.strip()}\nExpected: {example.want.strip()}\nGot: {got.strip()}"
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
