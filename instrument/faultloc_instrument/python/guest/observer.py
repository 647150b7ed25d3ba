"""The pytest hooks that only watch: they mark where tests, shared fixtures and collectors begin and end."""

from __future__ import annotations

import functools
import sys
import unittest.case
import unittest.util
from collections.abc import Generator
from typing import Any, Callable

import pytest
from _pytest import python
from _pytest.assertion import rewrite
from _pytest.config import PytestPluginManager

from .failures import MESSAGE_LIMIT, describe
from .journal import real
from .recorder import Recorder
from .swallowed import Raised

Wrapper = Generator[None, Any, None]

# These run a project's `__repr__` and `__eq__` just to word a failure. Only failing tests would reach those lines.
_EXPLAINERS = (
    (rewrite, ("_saferepr", "_should_repr_global_name", "_call_reprcompare", "_format_assertmsg")),
    (unittest.util, ("safe_repr",)),
    (unittest.case, ("safe_repr",)),
    (unittest.TestCase, ("_formatMessage",)),
)


class Observer:
    """Writes the journal of a process that runs tests. It changes no outcome."""

    def __init__(self, recorder: Recorder) -> None:
        self.recorder = recorder
        self.attempt = "test"  # in a process that reruns one test, the kind of rerun
        self.raised: Raised | None = None  # in such a process, the exceptions that the tracer reports
        self.running = False
        self.failed: dict[str, dict[str, Any]] = {}
        self._result: dict[str, Any] = {}
        self._failure: dict[str, Any] | None = None
        self._fixtures: dict[Any, int] = {}  # the scope of each shared fixture's present value
        self._left: dict[object, int] = {}
        self._torn_down: list[int] = []
        self._muted = False
        self._startup = recorder.new_scope()
        recorder.switch(self._startup, ("begin", self._startup, "startup", "", "", 0))
        if recorder.settings["trace"]:
            for owner, names in _EXPLAINERS:
                for name in names:
                    if hasattr(owner, name):
                        setattr(owner, name, self._unrecorded(getattr(owner, name)))
            self._hide_lookups()

    def _hide_lookups(self) -> None:
        """Setting up a package asks its `__getattr__` for pytest's own names, and anew for each rerun."""
        if find := getattr(python, "_get_first_non_fixture_func", None):
            vars(python)["_get_first_non_fixture_func"] = self._unrecorded(find)
        consider = PytestPluginManager.consider_module
        quietly = self._unrecorded(consider)

        def consider_module(manager: PytestPluginManager, module: Any) -> Any:
            imports_plugins = "pytest_plugins" in getattr(module, "__dict__", ())
            return (consider if imports_plugins else quietly)(manager, module)

        PytestPluginManager.consider_module = consider_module  # type: ignore[assignment, method-assign]

    def _unrecorded(self, function: Callable[..., Any]) -> Callable[..., Any]:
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

    def end_startup(self, error: BaseException | None = None, path: str = "") -> None:
        """pytest has started, or died of `error` in importing the file at `path`."""
        if self._startup:
            result: dict[str, Any] = {"outcome": "passed"}
            if error is not None:
                result = {**self._unrecorded(describe)(error, self.recorder.project), "outcome": "failed"}
                result["path"] = self.recorder.project.relative(path) or ""
            self.recorder.switch(0, ("end", self._startup, result))
            self._startup, self.recorder.is_starting = 0, False

    @pytest.hookimpl(hookwrapper=True, tryfirst=True)
    def pytest_sessionstart(self, session: pytest.Session) -> Wrapper:
        yield
        self.end_startup()
        tracer = self.recorder.tracer
        about = {"version": sys.version.split()[0], "pytest": pytest.__version__, "tracer": tracer.name}
        self.recorder.flush(("note", "about", about), ("note", "survives_crash", tracer.survives_crash))
        if not session.config.pluginmanager.has_plugin("dsession"):  # xdist's workers are runners themselves
            self.recorder.claim_children()

    @pytest.hookimpl(hookwrapper=True, tryfirst=True)
    def pytest_sessionfinish(self, exitstatus: int) -> Wrapper:
        yield
        self.recorder.flush(("note", "status", int(exitstatus)), ("note", "finished", real.getpid()))

    @pytest.hookimpl(hookwrapper=True, tryfirst=True)
    def pytest_make_collect_report(self, collector: pytest.Collector) -> Wrapper:
        recorder = self.recorder
        scope = recorder.new_scope()
        left = recorder.switch(scope, ("begin", scope, "collect", collector.nodeid, self._path_of(collector), 0))
        recorder.resume()
        outcome = yield
        result: dict[str, Any] = {"outcome": "failed"}
        error = outcome.excinfo[1] if outcome.excinfo else None
        if error is not None:  # as from `sys.exit`: the session ends here
            result["fatal"] = isinstance(collector, pytest.File)
        else:
            report = outcome.get_result()
            result["outcome"] = report.outcome
            if report.failed:
                raised = getattr(getattr(report, "call", None), "excinfo", None)
                error = raised.value if raised else RuntimeError(str(report.longrepr))
        if error is not None:
            result.update(self._unrecorded(describe)(error, recorder.project))
            if type(error).__name__ == "ConftestImportFailure":
                result["path"] = recorder.project.relative(str(vars(error)["path"])) or ""
        recorder.switch(left, ("end", scope, result))

    def pytest_collection_finish(self, session: pytest.Session) -> None:
        self.recorder.flush(("note", "collected", [item.nodeid for item in session.items]))

    @pytest.hookimpl(hookwrapper=True, tryfirst=True)
    def pytest_runtest_protocol(self, item: pytest.Item) -> Wrapper:
        recorder = self.recorder
        scope = recorder.new_scope()
        result = self._result = {"outcome": "passed", "doctest": not isinstance(item, pytest.Function)}
        self._failure = None
        recorder.switch(scope, ("begin", scope, self.attempt, item.nodeid, *self._place_of(item)))
        recorder.resume()
        started, self.running = real.clock(), True
        outcome = yield
        self.running = False
        result["seconds"] = real.clock() - started
        if outcome.excinfo and result["outcome"] != "failed":  # it ended the session, as `pytest.exit` does
            result.update(describe(outcome.excinfo[1], recorder.project), outcome="failed")
            if not recorder.settings["managed"] and isinstance(outcome.excinfo[1], KeyboardInterrupt):
                result["outcome"] = "skipped"
        if result["outcome"] == "failed":
            self.failed[item.nodeid] = result
            if self.raised:
                result["swallowed"] = self.raised.swallowed(result)
        recorder.switch(0, ("end", scope, result))

    @pytest.hookimpl(hookwrapper=True, tryfirst=True)
    def pytest_runtest_makereport(self, item: pytest.Item, call: pytest.CallInfo[None]) -> Wrapper:
        recorder = self.recorder
        raised = call.excinfo is not None or bool(getattr(item, "_excinfo", None))  # unittest's are kept on the item
        if self._fixtures and call.when != "teardown" and (used := self._shared_fixtures_of(item, raised)):
            recorder.journal.write(("uses", recorder.scope, used))
        if call.when == "teardown":
            if raised:
                recorder.journal.write(("uses", recorder.scope, self._torn_down))
            self._torn_down = []
        if raised:
            recorder.flush()
        yield
        self._failure = None if call.excinfo is None else describe(call.excinfo.value, recorder.project)
        if raised:
            recorder.flush(keep=False)  # pytest has printed the arguments of every frame
            recorder.resume()  # a RecursionError in a trace function removes it

    @pytest.hookimpl(trylast=True)
    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        result = self._result
        if not self.running or result["outcome"] == "failed":
            return
        if report.failed:
            text = str(report.longrepr)[-MESSAGE_LIMIT:] if self._failure is None else ""
            result.update(self._failure or {"kind": "assertion", "message": f"Failed: {text}"}, outcome="failed")
        elif report.skipped and not hasattr(report, "context"):  # only a subtest's report has one
            result["outcome"] = "skipped"

    @pytest.hookimpl(hookwrapper=True, tryfirst=True)
    def pytest_fixture_setup(self, fixturedef: Any) -> Wrapper:
        recorder = self.recorder
        if fixturedef.scope == "function" or not recorder.settings["trace"]:
            yield
            return
        scope = self._fixtures[fixturedef] = recorder.new_scope()
        left = recorder.switch(scope, ("uses", recorder.scope, [scope]))
        yield
        recorder.switch(left)

        def begin_teardown() -> None:
            self._left[fixturedef] = recorder.switch(scope)
            self._torn_down.append(scope)

        fixturedef.addfinalizer(begin_teardown)  # the last to be added runs first

    def pytest_fixture_post_finalizer(self, fixturedef: Any) -> None:
        if fixturedef in self._left:
            self.recorder.switch(self._left.pop(fixturedef))

    def _shared_fixtures_of(self, item: pytest.Item, raised: bool) -> list[int]:
        request = getattr(item, "_request", None) or getattr(item, "fixture_request", None)
        fixtures = list(getattr(request, "_fixture_defs", {}).values())
        if raised:  # pytest does not list a fixture that gave an error, and keeps the error in place of a value
            names = getattr(item, "fixturenames", ())
            fixtures += [f for f in self._fixtures if f.argname in names and f.cached_result and f.cached_result[2]]
        return [self._fixtures[fixture] for fixture in fixtures if fixture in self._fixtures]

    def _path_of(self, node: Any) -> str:
        return self.recorder.project.relative(str(getattr(node, "path", None) or node.fspath)) or ""

    def _place_of(self, item: pytest.Item) -> tuple[str, int]:
        """Where the test is written. For an inherited test, that is not the file it was collected from."""
        path, line, _ = item.location
        relative = self.recorder.project.relative(f"{item.config.rootpath}/{path}")
        return (relative, line + 1) if relative and line is not None and line >= 0 else (self._path_of(item), 0)
