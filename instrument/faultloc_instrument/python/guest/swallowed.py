"""Remembers the exceptions that passed through the project's code in one test, including those that were caught."""

from __future__ import annotations

from types import TracebackType
from typing import Any

from .failures import frames_of
from .project import Project

MOST_KEPT = 20
MOST_EVENTS = 5000  # a parser that backtracks may raise millions
_CONTROL_FLOW = (StopIteration, StopAsyncIteration, GeneratorExit)
# With these exceptions, these methods only tell their caller "no", as for `hasattr`.
_REFUSALS = {("__getattr__", "AttributeError"), ("__getattribute__", "AttributeError"), ("__getitem__", "IndexError")}


class Raised:
    """`see` is called for each of the project's frames that an exception reaches, so last for the one that catches it.

    It keeps plain data, because a reference to an exception would keep the objects of its frames alive.
    """

    def __init__(self, project: Project) -> None:
        self._project = project
        self._events = 0
        self._by_origin: dict[tuple[str, object], tuple[str, list[tuple[str, int, str]]]] = {}

    def see(self, error: BaseException, traceback: TracebackType | None) -> None:
        """Note how far `error` has come."""
        if self._events >= MOST_EVENTS or isinstance(error, _CONTROL_FLOW):
            return
        frames = frames_of(traceback, self._project)
        self._events += len(frames)
        if frames:
            name = type(error).__name__
            text = ", ".join(part[:200] for part in BaseException.args.__get__(error)[:3] if type(part) is str)  # type: ignore[attr-defined]
            self._by_origin.pop((name, frames[-1]), None)
            self._by_origin[name, frames[-1]] = (f"{name}: {text}" if text else name, frames)

    def swallowed(self, failure: dict[str, Any]) -> list[tuple[str, list[tuple[str, int, str]], str]]:
        """As stacks, the latest first: those that are no part of the failure, and were not caught by an import."""
        known = [failure.get("frames", []), *(frames for _, frames, _ in failure.get("stacks", ()))]
        origins = {frames[-1] for frames in known if frames}
        return [
            ("swallowed", frames, message)
            for (name, origin), (message, frames) in reversed(self._by_origin.items())
            if origin not in origins and frames[0][2] != "<module>" and (frames[0][2], name) not in _REFUSALS
        ][:MOST_KEPT]
