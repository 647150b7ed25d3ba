"""Records tests that run without pytest, by `python -m unittest`, `manage.py test` or a script of the project's.

The project's own command finds and orders the tests, and sets up whatever they need. When it comes to run its suite,
this module runs the tests in its stead, and writes the same journal as the pytest plugin does.
"""

from __future__ import annotations

import gc
import inspect
import sys
import threading
import unittest
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from . import djangotests
from .lastwords import LastWords
from .loading import Loading
from .orders import Orders
from .recheck import Rechecker
from .recorder import Recorder
from .witness import Witness

Result = dict[str, Any]


class Session:
    """`install` lies in wait for the outermost suite. Suites that tests run within themselves are left alone."""

    def __init__(self, recorder: Recorder) -> None:
        self.witness = Witness(recorder)
        self.tests: dict[str, Any] = {}
        self._recorder, self._settings = recorder, recorder.settings
        self._first_scope = recorder.scope
        self._orders = Orders(plan) if (plan := self._settings.get("orders")) else None
        self._loading = Loading(self.witness, self._orders, self.loaded)
        self._fixtures: Any = unittest.TestSuite()  # for its methods that set classes and modules up
        self._outcomes: Any = _Outcomes(self.witness)
        self._broken: dict[object, Result] = {}  # how the setting up of a class or a module ended, if not well
        self._script = recorder.project.relative(sys.argv[0]) or ""
        self._open_class: type | None = None
        self._has_begun = False

    def install(self) -> None:
        run, hook = unittest.TestSuite.run, sys.excepthook
        last_words = LastWords(self.witness)

        def run_suite(suite: Any, result: Any, debug: bool = False) -> Any:
            if self._loading.is_busy or self._recorder.is_child:
                return run(suite, result, debug)
            self._loading.is_busy = self._has_begun = True
            last_words.arm()  # Django has pointed faulthandler at standard error
            self._run_suite(suite)
            self._loading.is_busy = False
            return result

        def excepthook(kind: Any, error: BaseException, traceback: Any) -> None:
            self.died(error)
            hook(kind, error, traceback)

        unittest.TestSuite.run = run_suite  # type: ignore[method-assign,assignment]
        sys.excepthook = excepthook
        vars(threading)["_register_atexit"](self.end)  # unlike `atexit`, this does not wait for leftover threads
        self._loading.install()
        djangotests.install(self._recorder, self.witness.end_startup, self.died)
        self._recorder.claim_children()

    def loaded(self, file: str, result: Result) -> None:
        """A test module has been imported, with this result."""

    def died(self, error: BaseException) -> Result | None:
        """The command gave up before its first test. That is one failed test, if the project may be to blame."""
        if self._has_begun or self._recorder.is_child:
            return None
        self._has_begun = True
        self.witness.end_startup()
        result = {**self.witness.describe(error), "outcome": "failed"}
        if any(path[0] not in "/<" for path, _, _ in result["frames"]) or type(error).__name__ == "SystemCheckError":
            scope = self._first_scope  # so that it has the lines of all that was imported
            self._recorder.flush(
                ("begin", scope, "startup", self._script or "start-up", self._script, 0), ("end", scope, result)
            )
        return result

    def end(self) -> None:
        if not self._recorder.is_child:
            self.witness.end_startup()
            self.witness.finished(int(bool(self.witness.failed)))
            gc.freeze()  # the sweeps for garbage on the way out are slow, and serve nothing

    def _run_suite(self, suite: unittest.TestSuite) -> None:
        only, done, found = self._settings["only"], set(self._settings["done"]), []
        for test in _flattened(suite):
            name = base = self._id_of(test)
            for number in range(2, sys.maxsize):  # one method may run several times, with different data
                if name not in self.tests:
                    break
                name = f"{base}[{number}]"
            self.tests[name] = test
            found.append(name)
        wanted = found if only is None else list(filter(set(only).__contains__, found))
        rechecker = _Rechecker(self, self._settings["earlier"])
        rechecker.known.update(wanted)
        wanted = [name for name in wanted if name not in done]
        self.witness.started({})
        self.witness.collected(wanted)
        djangotests.disconnect()
        rechecker.set_aside()
        has_ended = False
        try:
            if self._orders:
                self._follow(self._orders, wanted)
            else:
                self.run(iter(wanted))
            djangotests.disconnect()
            has_ended = True
        finally:
            rechecker.finish(rerun=has_ended)
            if self._orders:
                self._orders.end_turn()

    def _follow(self, orders: Orders, tests: list[str]) -> None:
        """Run what the host asks for. The test that it announces may go to another worker, or not be run at all."""
        for name, following in orders.follow(tests, lambda: len(self.witness.failed)):
            self.run_test(name, type(self.tests[following]) if following else None)
        self._outcomes.result = {"outcome": "failed"}  # no test is left to take an error
        self._tear_down(None)
        if self.witness.failed and orders.workers > 1:
            orders.take_turn()

    def run(self, tests: Iterator[str]) -> None:
        """Run these tests. A class or a module is torn down with the last of a row of its tests."""
        following = next(tests, None)
        while (name := following) is not None:
            following = next(tests, None)
            self.run_test(name, None if following is None else type(self.tests[following]))

    def run_test(self, name: str, next_class: type | None) -> Result:
        test = self.tests[name]
        kind, outcomes = type(test), self._outcomes
        result = outcomes.result = self.witness.begin(name, *self._place_of(test), doctest=hasattr(test, "_dt_test"))
        self._tear_down(kind)
        previous = outcomes._previousTestClass
        if previous is None or previous.__module__ != kind.__module__:
            self._shared(kind.__module__, self._fixtures._handleModuleFixture, test)
        if self._open_class is not kind and kind.__module__ not in self._broken:
            outcomes._previousTestClass = None  # or unittest would take it for set up already
            self._shared(kind, self._fixtures._handleClassSetUp, test)
        outcomes._previousTestClass = self._open_class = kind
        self.witness.use_fixtures([kind.__module__, kind])
        if broken := self._broken.get(kind.__module__) or self._broken.get(kind):
            result.update(broken)
        else:
            self._guarded(test)
        self._tear_down(next_class)
        self.witness.end(name)
        return result

    def _tear_down(self, next_class: type | None) -> None:
        """Take down the class and the module that are set up, unless a test of `next_class` needs them."""
        kind = self._outcomes._previousTestClass
        if kind is None or kind is next_class:
            return
        if self._open_class and not {kind, kind.__module__} & self._broken.keys():
            self._shared(kind, self._fixtures._tearDownPreviousClass, None, again=True)
        self._open_class = None
        if next_class is None or next_class.__module__ != kind.__module__:
            self._shared(kind.__module__, self._fixtures._handleModuleTearDown, again=True)
            self._outcomes._previousTestClass = None

    def _shared(self, key: object, step: Any, *arguments: object, again: bool = False) -> None:
        """Set a class or a module up, or `again`, tear it down."""
        self.witness.begin_fixture(key, again=again)
        self._guarded(step, *arguments)
        self.witness.end_fixture(key)
        result = self._outcomes.result
        self._broken.pop(key, None)
        if not again and result["outcome"] != "passed":
            self._broken[key] = dict(result)

    def _guarded(self, function: Any, *arguments: object) -> None:
        try:
            function(*arguments, self._outcomes)
        except BaseException as error:  # unittest lets through those that are no `Exception`, such as a timeout
            self._outcomes.addError(None, (type(error), error, None))

    def _id_of(self, test: Any) -> str:
        """As pytest would have it: `tests/test_cart.py::CartTest::test_total`."""
        if hasattr(test, "_dt_test"):
            return f"{self._place_of(test)[0] or 'doctest'}::{test.id()}"
        kind = type(test)
        name = str(test.id()).removeprefix(f"{kind.__module__}.{kind.__qualname__}.")
        return f"{self._file_of(kind) or kind.__module__}::{kind.__qualname__.replace('.', '::')}::{name}"

    def _file_of(self, kind: type) -> str:
        return self._recorder.project.relative(getattr(sys.modules.get(kind.__module__), "__file__", "") or "") or ""

    def _place_of(self, test: Any) -> tuple[str, int]:
        relative = self._recorder.project.relative
        if hasattr(test, "_dt_test"):
            return relative(test._dt_test.filename or "") or "", (test._dt_test.lineno or 0) + 1
        with suppress(AttributeError, ValueError):
            code = inspect.unwrap(getattr(type(test), test._testMethodName)).__code__
            if path := relative(code.co_filename):
                return path, code.co_firstlineno
        return self._file_of(type(test)), 0


def _flattened(suite: Iterable[Any]) -> Iterator[Any]:
    """The tests, less those that unittest makes up to stand for a module which it could not import."""
    for test in suite:
        if isinstance(test, unittest.BaseTestSuite):
            yield from _flattened(test)
        elif type(test).__module__ != "unittest.loader":
            yield test


class _Outcomes(unittest.TestResult):
    """Puts the first failure of the test that is running, of a subtest or of a fixture, into `result`."""

    def __init__(self, witness: Witness) -> None:
        super().__init__()
        self.result: Result = {}
        self._witness = witness

    def addError(self, test: Any, err: Any) -> None:
        if self.result["outcome"] != "failed":
            self.result.update(self._witness.describe(err[1]), outcome="failed")
        self._witness.recorder.resume()  # a RecursionError in a trace function removes it

    addFailure = addError

    def addSubTest(self, test: Any, subtest: Any, err: Any) -> None:
        if err is not None:
            self.addError(test, err)

    def addSkip(self, test: Any, reason: Any) -> None:
        if self.result["outcome"] == "passed" and not hasattr(test, "test_case"):  # which only a subtest has
            self.result["outcome"] = "skipped"

    def addExpectedFailure(self, test: Any, err: Any) -> None:
        self.addSkip(test, "")

    def addUnexpectedSuccess(self, test: Any) -> None:
        self.result.update(outcome="failed", kind="assertion", message="Failed: Unexpected success")


class _Rechecker(Rechecker):
    def __init__(self, session: Session, earlier: dict[str, Result]) -> None:
        super().__init__(session.witness, earlier)
        self._session = session

    def run(self, tests: Iterator[str]) -> None:
        self._session.run(tests)
