"""The pytest hooks that only watch: they tell a `Witness` of tests, shared fixtures and collectors."""

from __future__ import annotations

import dis
import inspect
import marshal
from collections.abc import Generator
from typing import Any

import pytest
from _pytest import python
from _pytest.assertion import rewrite
from _pytest.config import PytestPluginManager

from .command import rerun_command
from .failures import describe_report
from .journal import HIT, real
from .recorder import Recorder
from .witness import Witness

Wrapper = Generator[None, Any, None]

# These run the project's `__repr__` and `__eq__` to word a failure, or its `__getattr__` to look for pytest's names.
_MUTED = (
    *((rewrite, name) for name in ("_saferepr", "_should_repr_global_name", "_call_reprcompare", "_format_assertmsg")),
    (python, "_get_first_non_fixture_func"),
)
# A report carries its failure under this name, because plugins log reports late, or in another process.
_CARRIED = "faultloc_failure"


class Observer:
    """A pytest plugin. Outcomes come from the reports that pytest logs, as they do for pytest's own summary.

    A test usually lasts for one call of `pytest_runtest_protocol`. Plugins that run tests concurrently may never call
    that, and then it lasts from its first sign of life to the report of its outcome.
    """

    def __init__(self, recorder: Recorder) -> None:
        self.recorder = recorder
        self.witness = Witness(recorder)
        self.items: dict[str, pytest.Item] = {}
        self._in_protocol: set[str] = set()
        self._relays = False  # this is xdist's controller, whose workers write their own journals
        self._shared: dict[Any, None] = {}
        self._torn_down: list[Any] = []
        self.witness.mute(_MUTED)
        if recorder.settings["trace"]:
            self._mute_plugin_lookups()

    def _mute_plugin_lookups(self) -> None:
        consider = PytestPluginManager.consider_module
        quietly = self.witness.unrecorded(consider)

        def consider_module(manager: PytestPluginManager, module: Any) -> Any:
            imports_plugins = "pytest_plugins" in getattr(module, "__dict__", ())
            return (consider if imports_plugins else quietly)(manager, module)

        PytestPluginManager.consider_module = consider_module  # type: ignore[assignment, method-assign]

    @property
    def _is_bystander(self) -> bool:
        """Whether another process records the tests. A fork that a plugin made sends its reports to its parent."""
        return self._relays or self.recorder.is_child

    @pytest.hookimpl(hookwrapper=True, tryfirst=True)
    def pytest_sessionstart(self, session: pytest.Session) -> Wrapper:
        yield
        self.witness.started({"pytest": pytest.__version__})
        self._relays = session.config.pluginmanager.has_plugin("dsession")
        if not self._relays:
            self.recorder.claim_children()
        if not hasattr(session.config, "workerinput"):
            self.recorder.flush(("note", "command", rerun_command(session.config, self.recorder.settings)))

    @pytest.hookimpl(hookwrapper=True, tryfirst=True)
    def pytest_sessionfinish(self, session: pytest.Session) -> Wrapper:
        yield
        if not hasattr(session.config, "workerinput"):
            self.recorder.flush(("tally", *self.witness.unrecorded(_tally)(session.config, self.witness)))
        self.witness.finished(int(session.exitstatus))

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
            result.update(self.witness.describe(error))
            if type(error).__name__ == "ConftestImportFailure":
                result["path"] = recorder.project.relative(str(vars(error)["path"])) or ""
        recorder.switch(left, ("end", scope, result))

    def pytest_collection_finish(self, session: pytest.Session) -> None:
        self.items.update((item.nodeid, item) for item in session.items)
        self.witness.collected([item.nodeid for item in session.items])
        self.recorder.keep_hits_of(self.witness.between)

    @pytest.hookimpl(hookwrapper=True, tryfirst=True)
    def pytest_runtest_protocol(self, item: pytest.Item) -> Wrapper:
        test, witness = item.nodeid, self.witness
        if self._is_bystander or test in witness.open:  # a plugin may call this hook from within itself
            yield
            return
        self._in_protocol.add(test)
        result = self._begin(test, item)
        if self.recorder.kept_hits and self._ran_early(item):
            witness.share(test, witness.between)
        outcome = yield
        if outcome.excinfo and result["outcome"] != "failed":  # it ended the session, as `pytest.exit` does
            result.update(witness.describe(outcome.excinfo[1]), outcome="failed")
            if not self.recorder.settings["managed"] and isinstance(outcome.excinfo[1], KeyboardInterrupt):
                result["outcome"] = "skipped"
        self._in_protocol.discard(test)
        witness.end(test)

    def _begin(self, test: str, item: pytest.Item | None) -> dict[str, Any]:
        place = self._place_of(item) if item else ("", 0)
        return self.witness.begin(test, *place, doctest=not isinstance(item, pytest.Function))

    def _ran_early(self, item: pytest.Item) -> bool:
        """Whether the test's function has run already, outside any test, and only its result is being reported now."""
        function = getattr(item, "function", None)
        code = inspect.unwrap(function).__code__ if inspect.isfunction(function) else None
        number = code and self.recorder.numbers.get(code.co_filename)
        if not (code and number):
            return False
        return any(HIT.pack(line, number) in self.recorder.kept_hits for _, line in dis.findlinestarts(code) if line)

    def pytest_runtest_logstart(self, nodeid: str) -> None:
        if nodeid not in self.witness.open and not self._is_bystander:
            self._begin(nodeid, self.items.get(nodeid))
            self.witness.share(nodeid, self.witness.between)

    @pytest.hookimpl(hookwrapper=True, tryfirst=True)
    def pytest_runtest_makereport(self, item: pytest.Item, call: pytest.CallInfo[None]) -> Wrapper:
        recorder, witness = self.recorder, self.witness
        raised = call.excinfo is not None or bool(getattr(item, "_excinfo", None))  # unittest's are kept on the item
        if call.when == "teardown":
            witness.use_fixtures(self._torn_down if raised else (), item.nodeid)
            self._torn_down = []
        elif self._shared:
            witness.use_fixtures(self._fixtures_of(item, raised), item.nodeid)
        if raised:
            recorder.flush()
        outcome = yield
        if raised:
            recorder.flush(keep=False)  # pytest has printed the arguments of every frame
            recorder.resume()  # a RecursionError in a trace function removes it
        error = getattr(call.excinfo, "value", None)
        if isinstance(error, BaseException) and not outcome.excinfo and not outcome.get_result().skipped:
            setattr(outcome.get_result(), _CARRIED, real.dumps(witness.describe(error)).hex())

    @pytest.hookimpl(hookwrapper=True, tryfirst=True)
    def pytest_runtest_logreport(self, report: pytest.TestReport) -> Wrapper:
        if self._is_bystander:
            yield
            return
        carried = vars(report).pop(_CARRIED, None)
        yield
        test, is_subtest = report.nodeid, hasattr(report, "context")
        if test in self.witness.ended and test not in self.witness.open:
            return  # if such a late report changes the outcome, the tally at the end will show it
        self.pytest_runtest_logstart(test)
        result = self.witness.open[test].result
        is_final = report.outcome in ("passed", "failed", "skipped")
        if not is_final:  # "rerun": the attempt so far does not count
            for key in result.keys() - {"doctest", "shared"}:
                del result[key]
            result["outcome"] = "passed"
        elif report.failed and result["outcome"] != "failed":
            failure = marshal.loads(bytes.fromhex(carried)) if carried else None
            result.update(describe_report(report, failure, self.recorder.project), outcome="failed", reported=True)
        elif report.skipped and result["outcome"] != "failed" and not is_subtest:
            result["outcome"] = "skipped"
        goes_on = is_subtest or not is_final or (report.when == "setup" and report.passed)
        if test not in self._in_protocol and not goes_on:
            self.witness.end(test)

    @pytest.hookimpl(hookwrapper=True, tryfirst=True)
    def pytest_fixture_setup(self, fixturedef: Any) -> Wrapper:
        if fixturedef.scope == "function" or not self.recorder.settings["trace"] or self._is_bystander:
            yield
            return
        self._shared[fixturedef] = None
        self.witness.begin_fixture(fixturedef)
        yield
        self.witness.end_fixture(fixturedef)

        def begin_teardown() -> None:
            if not self._is_bystander:
                self.witness.begin_fixture(fixturedef, again=True)
                self._torn_down.append(fixturedef)

        fixturedef.addfinalizer(begin_teardown)  # the last to be added runs first

    def pytest_fixture_post_finalizer(self, fixturedef: Any) -> None:
        self.witness.end_fixture(fixturedef)

    def _fixtures_of(self, item: pytest.Item, raised: bool) -> list[Any]:
        request = getattr(item, "_request", None) or getattr(item, "fixture_request", None)
        fixtures = list(getattr(request, "_fixture_defs", {}).values())
        if raised:  # pytest does not list a fixture that gave an error, and keeps the error in place of a value
            names = getattr(item, "fixturenames", ())
            fixtures += [f for f in self._shared if f.argname in names and f.cached_result and f.cached_result[2]]
        return fixtures

    def _path_of(self, node: Any) -> str:
        return self.recorder.project.relative(str(getattr(node, "path", None) or node.fspath)) or ""

    def _place_of(self, item: pytest.Item) -> tuple[str, int]:
        """Where the test is written. For an inherited test, that is not the file it was collected from."""
        path, line, _ = item.location
        relative = self.recorder.project.relative(f"{item.config.rootpath}/{path}")
        return (relative, line + 1) if relative and line is not None and line >= 0 else (self._path_of(item), 0)


def _tally(config: pytest.Config, witness: Witness) -> tuple[list[str], dict[str, dict[str, Any]]]:
    """What pytest's own summary counts: the tests that passed, and a result for each that failed."""
    stats = getattr(config.pluginmanager.get_plugin("terminalreporter"), "stats", {})
    failed: dict[str, dict[str, Any]] = {}
    for report in (report for reports in stats.values() for report in reports):
        if getattr(report, "when", "collect") != "collect" and report.failed and report.nodeid not in failed:
            is_known = report.nodeid in witness.failed
            failed[report.nodeid] = {} if is_known else describe_report(report, None, witness.recorder.project)
    return [report.nodeid for report in stats.get("passed", ()) if report.nodeid not in failed], failed
