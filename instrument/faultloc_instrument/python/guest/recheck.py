"""Runs failed tests again, each alone in a fork of a process that has only collected.

That shows the code which caches hid from a test, and whether its failure is flaky, depends on the tests before it,
or comes from being traced.
"""

from __future__ import annotations

import marshal
import os
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any

import pytest

from .caches import filled_caches
from .journal import real
from .observer import Observer, Wrapper
from .swallowed import Raised

MOST_TESTS, MOST_UNTRACED = 20, 5
LEAST_SECONDS, SHARE_OF_SUITE = 3.0, 0.1
MOST_STRETCH = 10.0
BRIEF_SECONDS = 0.2  # a test that is quicker can afford the slow tracer, which also sees exceptions
_REPORTERS = ("TerminalReporter", "WorkerInteractor", "LogXML", "ReportLogPlugin", "PdbInvoke", "PdbTrace")
_PASSED, _FAILED, _NEEDLESS = 0, 1, 2


class Rechecker:
    """A pytest plugin. It sets a clean process aside before the first test, and reruns after the last.

    `items` are all the tests that may be rerun, if the session runs only some of them. `earlier` describes the
    failures of processes that died.
    """

    def __init__(self, observer: Observer, earlier: dict[str, dict[str, Any]] | None = None) -> None:
        self.items: dict[str, pytest.Item] = {}
        self._observer = observer
        self._recorder = observer.recorder
        self._earlier = earlier or {}
        self._made = real.clock(), real.cpu()

    @pytest.hookimpl(hookwrapper=True, tryfirst=True)
    def pytest_runtestloop(self, session: pytest.Session) -> Wrapper:
        self.items.update((item.nodeid, item) for item in session.items)
        wanted = self._recorder.settings["recheck"] or self._earlier
        if not (wanted and self.items and self._set_aside()):
            yield
            return
        started = real.clock()
        # Collecting is all computation, so it shows how much a busy machine stretches time.
        stretch = min(MOST_STRETCH, max(1.0, (started - self._made[0]) / max(real.cpu() - self._made[1], 1e-3)))
        outcome = yield
        try:
            interrupted = outcome.excinfo and issubclass(outcome.excinfo[0], KeyboardInterrupt)
            if not interrupted and not session._setupstate.stack:  # or else fixtures are still set up
                least = self._recorder.settings.get("recheck_seconds", LEAST_SECONDS)
                self._rerun_failures(max(least * stretch, SHARE_OF_SUITE * (real.clock() - started)))
        finally:
            with suppress(OSError):
                self._orders.write(marshal.dumps(None))  # forks that tests left behind may hold the pipe open
                self._orders.close()
                self._answers.close()

    def _set_aside(self) -> bool:
        orders, ordering = os.pipe()
        answers, answering = os.pipe()
        try:
            pid = self._fork()
        except OSError:
            return False
        if pid == 0:
            with _then_exit():
                os.close(ordering)
                os.close(answers)
                if self._fork() == 0:  # a grandchild, so that tests which wait for their children do not find it
                    self._serve(orders, answering)
        with suppress(ChildProcessError):
            os.waitpid(pid, 0)
        os.close(orders)
        os.close(answering)
        self._orders, self._answers = open(ordering, "wb", 0), open(answers, "rb", 0)  # noqa: SIM115
        return True

    def _rerun_failures(self, allowed: float) -> None:
        settings = self._recorder.settings
        failed = {
            test: result for test, result in {**self._earlier, **self._observer.failed}.items() if test in self.items
        }
        for test in (test for test, result in failed.items() if result.get("lost")):
            self._order(test, "salvage", settings["timeout"])
        deadline, limit = real.clock() + allowed, min(settings["timeout"], 2 * allowed)

        def affordable(tests: list[str], most: int) -> Iterator[str]:
            return islice((test for test in tests if real.clock() + failed[test]["seconds"] < deadline), most)

        ended, steady = [test for test in failed if settings["recheck"] and failed[test]["kind"] != "timeout"], []
        for test in affordable(ended, MOST_TESTS):
            alone = self._order(test, "alone", limit, brief=failed[test]["seconds"] < BRIEF_SECONDS)
            if test in self._earlier:
                continue
            if alone == _FAILED:
                steady.append(test)
            # Does it fail again in the state that the other tests left here, and then pass alone once more?
            elif alone == _PASSED and self._rerun(test, "after", limit) == _FAILED:
                self._order(test, "alone", limit)
        for test in affordable(steady, MOST_TESTS if settings["trace"] else 0):
            if self._order(test, "uncached", limit) == _NEEDLESS:
                break
        # A tracer takes stack, memory and time, and some tests measure those.
        for test in affordable(steady, MOST_UNTRACED if settings["trace"] else 0):
            if self._order(test, "untraced", limit) == _PASSED and self._order(test, "alone", limit) == _FAILED:
                self._order(test, "untraced", limit)

    def _order(self, test: str, attempt: str, limit: float, *, brief: bool = False) -> int | None:
        try:
            self._orders.write(marshal.dumps((test, attempt, limit, brief)))
            answer = self._answers.read(1)
        except OSError:
            return None
        return answer[0] if answer else None

    def _serve(self, orders: int, answering: int) -> None:
        with open(orders, "rb") as stream:
            while order := marshal.load(stream):
                os.write(answering, bytes([self._rerun(*order)]))

    def _rerun(self, test: str, attempt: str, limit: float, brief: bool = False) -> int:
        caches = filled_caches(self._recorder.project) if attempt == "uncached" else []  # by imports, as no test ran
        if attempt == "uncached" and not caches:
            return _NEEDLESS
        pid = self._fork(crash_proof=brief or attempt == "salvage")
        if pid == 0:
            with _then_exit():
                item = self.items[test]
                self._isolate(item.config)
                if attempt == "untraced":
                    self._recorder.stop_with_children()
                elif attempt == "alone":
                    self._observer.raised = Raised(self._recorder.project)
                    self._recorder.tracer.report_exceptions(self._observer.raised.see)
                for cache in caches:
                    cache.cache_clear()
                self._observer.attempt = attempt
                self._observer.failed.clear()
                item.ihook.pytest_runtest_protocol(item=item, nextitem=None)
                os._exit(_FAILED if self._observer.failed else _PASSED)
        deadline = real.clock() + limit
        while real.clock() < deadline:
            ended, status = os.waitpid(pid, os.WNOHANG)
            if ended:
                return _PASSED if status == 0 else _FAILED
            real.sleep(0.002)
        os.kill(pid, signal.SIGKILL)
        os.waitpid(pid, 0)
        return _FAILED

    def _isolate(self, config: Any) -> None:
        """Keep a rerun out of the session's reports and temporary folders."""
        nowhere = os.open(os.devnull, os.O_RDWR)
        for descriptor in (0, 1, 2):
            os.dup2(nowhere, descriptor)
        for plugin in config.pluginmanager.get_plugins():
            if type(plugin).__name__ in _REPORTERS:
                for hook in config.pluginmanager.get_hookcallers(plugin):
                    hook._remove_plugin(plugin)
        config.option.usepdb = False
        factory = getattr(config, "_tmp_path_factory", None)
        if factory is not None:
            factory._basetemp = None
            factory._given_basetemp = Path(self._recorder.folder, f"tmp-{real.getpid()}")

    def _fork(self, *, crash_proof: bool = False) -> int:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about threads: a rerun that they block is killed in time
            return self._recorder.fork_runner(crash_proof=crash_proof)


@contextmanager
def _then_exit() -> Iterator[None]:
    """A fork must never return into pytest, nor run the exit handlers of its parent."""
    try:
        yield
    finally:
        os._exit(_FAILED)
