"""Writes down where tests and shared fixtures begin and end, whichever program runs them."""

from __future__ import annotations

import functools
import sys
import unittest.case
import unittest.util
from _thread import RLock
from collections.abc import Iterable
from typing import Any, Callable

from .failures import describe
from .journal import real
from .recorder import Recorder
from .swallowed import Raised
from .watch import Watcher, values_in_traceback

MOST_WITH_VALUES = 20  # failures whose traceback is searched for the values of variables

# These run a project's `__repr__` just to word a failure. Only failing tests would reach those lines.
_EXPLAINERS = ((unittest.util, "safe_repr"), (unittest.case, "safe_repr"), (unittest.TestCase, "_formatMessage"))


class Sitting:
    """One run of one test. Its records lie between the offsets `start` and `stop` of the journal.

    `fixtures` has the scopes of the shared fixtures that it used. A `shared` test ran at the same time as others, so
    its lines cannot be told from theirs.
    """

    def __init__(self, scope: int, path: str, result: dict[str, Any], start: int) -> None:
        self.scope, self.path, self.result = scope, path, result
        self.start = self.stop = start
        self.began = real.clock()
        self.fixtures: set[int] = set()
        self.shared = False


class Witness:
    """The part of a process that runs tests which writes its journal. It changes no outcome.

    In a process that reruns tests, `attempt` is the kind of rerun, and `raised` and `watcher` may gather more.
    """

    def __init__(self, recorder: Recorder) -> None:
        self.recorder = recorder
        self.attempt = "test"
        self.raised: Raised | None = None
        self.watcher: Watcher | None = None
        self.open: dict[str, Sitting] = {}
        self.ended: dict[str, Sitting] = {}
        self.failed: dict[str, dict[str, Any]] = {}
        self.setup_seconds: dict[int, float] = {}  # of shared fixtures, by scope
        self.between = 0  # the scope of what runs in no test, once tests have begun
        self._common = 0  # the scope of the tests that are running together
        self._lock = RLock()
        self._fixtures: dict[Any, int] = {}  # the scope of each shared fixture's present value
        self._left: dict[object, tuple[int, float]] = {}
        self._muted = False
        self._startup = recorder.new_scope()
        recorder.switch(self._startup, ("begin", self._startup, "startup", "", "", 0))
        self.mute(_EXPLAINERS)

    @property
    def running(self) -> bool:
        """Whether a test is under way."""
        return bool(self.open)

    @property
    def takes_values(self) -> bool:
        settings = self.recorder.settings
        return bool(settings["trace"] and settings["recheck"] and settings.get("values", True))

    def mute(self, functions: Iterable[tuple[object, str]]) -> None:
        """Leave out the lines that run within these functions, each given by its owner and name."""
        for owner, name in functions if self.recorder.settings["trace"] else ():
            if hasattr(owner, name):
                setattr(owner, name, self.unrecorded(getattr(owner, name)))

    def unrecorded(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function`, but the lines that it runs count for no test."""

        @functools.wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            if self._muted:
                return function(*arguments, **keywords)
            self.recorder.flush()
            self._muted = True
            try:
                return function(*arguments, **keywords)
            finally:
                self._muted = False
                self.recorder.flush(keep=False)

        return call

    def describe(self, error: BaseException) -> dict[str, Any]:
        """The fields of a result that describe a failure."""
        failure: dict[str, Any] = self.unrecorded(describe)(error, self.recorder.project)
        if self.takes_values and self.attempt == "test" and len(self.failed) < MOST_WITH_VALUES:
            failure["values"] = values_in_traceback(error, self.recorder.project)
        return failure

    def end_startup(self, error: BaseException | None = None, path: str = "") -> None:
        """The test runner has started, or died of `error` in importing the file at `path`."""
        if self._startup:
            result: dict[str, Any] = {"outcome": "passed"}
            if error is not None:
                result = {**self.describe(error), "outcome": "failed"}
                result["path"] = self.recorder.project.relative(path) or ""
            self.recorder.switch(0, ("end", self._startup, result))
            self._startup, self.recorder.is_starting = 0, False

    def started(self, about: dict[str, str]) -> None:
        """End the start, and note what runs the tests."""
        self.end_startup()
        tracer = self.recorder.tracer
        about = {"version": sys.version.split()[0], **about, "tracer": tracer.name}
        self.recorder.flush(("note", "about", about), ("note", "survives_crash", tracer.survives_crash))

    def collected(self, tests: list[str]) -> None:
        """These tests are about to run."""
        self.between = self.between or self.recorder.new_scope()
        self.recorder.switch(self.between, ("note", "collected", tests))

    def finished(self, status: int) -> None:
        """The session is over."""
        self.recorder.flush(("note", "status", status), ("note", "finished", real.getpid()))

    def begin(self, test: str, path: str, line: int, **facts: object) -> dict[str, Any]:
        """A test begins. Returns its result, which says "passed" until the caller changes it."""
        recorder = self.recorder
        with self._lock:
            scope = recorder.new_scope()
            if self.open and not self._common:
                self._common = recorder.new_scope()
                for other in self.open:
                    self.share(other, self._common)
            recorder.switch(self._common or scope, ("begin", scope, self.attempt, test, path, line))
            sitting = self.open[test] = Sitting(scope, path, {"outcome": "passed", **facts}, recorder.journal.size)
            if self._common:
                self.share(test, self._common)
        recorder.resume()
        return sitting.result

    def share(self, test: str, scope: int) -> None:
        """An open test ran in this scope, and other tests may have too."""
        sitting = self.open[test]
        sitting.shared = sitting.result["shared"] = True
        self.recorder.journal.write(("uses", sitting.scope, [scope]))

    def end(self, test: str) -> None:
        """A test has ended, with the result that `begin` gave."""
        with self._lock:
            sitting = self.ended[test] = self.open.pop(test)
            result = sitting.result
            result["seconds"] = real.clock() - sitting.began
            if self.watcher:
                result["values"] = self.watcher.take()
            if result["outcome"] == "failed":
                self.failed[test] = result
                if self.raised:
                    result["swallowed"] = self.raised.swallowed(result)
            if not self.open:
                self._common = 0
            self.recorder.switch(self._common or self.between, ("end", sitting.scope, result))
            sitting.stop = self.recorder.journal.size

    def begin_fixture(self, fixture: object, *, again: bool = False) -> None:
        """Something that several tests share is being set up, or `again`, torn down."""
        recorder = self.recorder
        if not again:
            self._fixtures[fixture] = recorder.new_scope()
        scope = self._fixtures[fixture]
        records = [("uses", recorder.scope, [scope])] if self.open and not again else []
        self._left[fixture] = recorder.switch(scope, *records), real.clock()

    def end_fixture(self, fixture: object) -> None:
        """That has ended. Nothing happens if it never began."""
        if fixture in self._left:
            left, began = self._left.pop(fixture)
            self.setup_seconds.setdefault(self._fixtures[fixture], real.clock() - began)
            self.recorder.switch(left)

    def use_fixtures(self, fixtures: Iterable[object], test: str | None = None) -> None:
        """The lines of those that are shared count for an open test, by default the one that began last."""
        sitting = self.open.get(test or next(reversed(self.open), ""))
        scopes = {self._fixtures[fixture] for fixture in fixtures if fixture in self._fixtures}
        if sitting and not scopes <= sitting.fixtures:
            self.recorder.journal.write(("uses", sitting.scope, list(scopes - sitting.fixtures)))
            sitting.fixtures |= scopes

    def seconds_alone(self, test: str) -> float:
        """About how long a test that has ended would take in a new process, at most."""
        sitting = self.ended[test]
        return float(sitting.result["seconds"] + sum(self.setup_seconds.get(scope, 0.0) for scope in sitting.fixtures))
