"""Runs failed tests again, each alone in a fork of a process that has only collected.

That shows the code which caches hid from a test, and whether its failure is flaky or depends on the tests before it.
"""

from __future__ import annotations

import marshal
import os
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pytest

from .journal import real
from .observer import Observer

MOST_TESTS = 20
LEAST_SECONDS, SHARE_OF_SUITE = 3.0, 0.1
_REPORTERS = ("TerminalReporter", "WorkerInteractor", "LogXML", "ReportLogPlugin")
_PASSED, _FAILED = 0, 1


class Rechecker:
    """Made after collection, when it sets a clean process aside; `run` after the last test."""

    def __init__(self, observer: Observer, items: list[pytest.Item]) -> None:
        self._observer = observer
        self._recorder = observer.recorder
        self._items = {item.nodeid: item for item in items}
        self._started = real.clock()
        orders, ordering = os.pipe()
        answers, answering = os.pipe()
        pid = self._fork()
        if pid == 0:
            with _then_exit():
                os.close(ordering)
                os.close(answers)
                if self._fork() == 0:  # a grandchild, so that tests which wait for their children do not find it
                    self._serve(orders, answering)
        os.waitpid(pid, 0)
        os.close(orders)
        os.close(answering)
        self._orders, self._answers = open(ordering, "wb", 0), open(answers, "rb", 0)  # noqa: SIM115

    def run(self, earlier: dict[str, dict[str, Any]]) -> None:
        """Rerun what failed here, and what failed in `earlier` processes that then died."""
        settings = self._recorder.settings
        allowed = max(LEAST_SECONDS, SHARE_OF_SUITE * (real.clock() - self._started))
        deadline, count = real.clock() + allowed, 0
        for test, result in {**earlier, **self._observer.failed}.items():
            if test not in self._items:
                continue
            seconds = result.get("seconds", 0.0)
            if result.get("lost"):
                self._order(test, "salvage", result["lost"])
            elif settings["recheck"] and result["kind"] != "timeout" and real.clock() + seconds < deadline:
                count += 1
                if count > MOST_TESTS:
                    continue
                limit = min(settings["timeout"], 5 * seconds + 2 * allowed)
                # If it passes alone, see whether it still fails in the state that the other tests left here.
                if self._order(test, "alone", limit) == _PASSED and test not in earlier:
                    if self._rerun(test, "after", limit) == _FAILED:
                        self._order(test, "alone", limit)

    def close(self) -> None:
        """Let the clean process end."""
        try:
            self._orders.write(marshal.dumps(None))  # forks that tests left behind may hold the pipe open
        except OSError:
            pass
        self._orders.close()
        self._answers.close()

    def _order(self, test: str, attempt: str, limit: float) -> int | None:
        try:
            self._orders.write(marshal.dumps((test, attempt, limit)))
            answer = self._answers.read(1)
        except OSError:
            return None
        return answer[0] if answer else None

    def _serve(self, orders: int, answering: int) -> None:
        nowhere = os.open(os.devnull, os.O_RDWR)
        for descriptor in (0, 1, 2):
            os.dup2(nowhere, descriptor)
        with open(orders, "rb") as stream:
            while order := marshal.load(stream):
                os.write(answering, bytes([self._rerun(*order)]))

    def _rerun(self, test: str, attempt: str, limit: float) -> int:
        pid = self._fork(crash_proof=attempt == "salvage")
        if pid == 0:
            with _then_exit():
                item = self._items[test]
                self._isolate(item.config)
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
        for plugin in config.pluginmanager.get_plugins():
            if type(plugin).__name__ in _REPORTERS:
                for hook in config.pluginmanager.get_hookcallers(plugin):
                    if hook.name.startswith("pytest_runtest_log"):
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
