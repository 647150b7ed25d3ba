"""Serves experiments for tests that run without pytest.

The interpreter stops before it has begun the project's command, and takes orders. Each experiment is a fork that goes
on with that command, imports the changed project, and runs the tests of its order.
"""

from __future__ import annotations

import importlib
import os
import signal
from collections.abc import Iterator

from ..recorder import Recorder
from ..unittests import Result, Session
from .forks import Channel, Message, allow, confine, cpu_seconds, leave, split, supervise
from .guard import guard, with_folders
from .swap import ChangedImport, compiles, is_imported


def serve(recorder: Recorder) -> Session:
    """Take orders from the host, which is on standard input. Returns only in an experiment."""
    link = os.dup(0)
    with open(os.devnull) as nothing:
        os.dup2(nothing.fileno(), 0)
    host = Channel(link, link)
    settings = host.receive() or leave()
    protected = with_folders(settings["root"], settings["protected"])
    while order := host.receive():
        change = order["change"]
        changed = [change["path"]] if change else order.get("changed", ())
        if any(map(is_imported, changed)) or (change and not compiles(change["text"])):
            host.send({"refused": True})
            continue
        pid, child = split()
        if not pid:
            importlib.invalidate_caches()  # files may have come and gone
            confine(child, settings["memory"])
            changed_import = guard(settings, order, protected, child, change)
            recorder.settings["only"] = list(order["tests"])
            return _Experiment(recorder, order, child, changed_import)
        host.send(supervise(pid, child, order["seconds"]))
    leave()


class _Experiment(Session):
    def __init__(self, recorder: Recorder, order: Message, parent: Channel, changed: ChangedImport | None) -> None:
        super().__init__(recorder)
        self._order, self._parent, self._import = order, parent, changed
        self._open = dict.fromkeys(order["tests"])
        self._failures = 0
        allow(parent, next(iter(order["tests"])), order["seconds"])

    def _report(self, test: str, result: Result) -> None:
        del self._open[test]
        self._failures += result["outcome"] == "failed"
        self._parent.send({**result, "id": test})

    def loaded(self, file: str, result: Result) -> None:
        """A file that fails on import counts as a test, and takes down the tests within it."""
        has_failed = result["outcome"] == "failed"
        within = (file.removesuffix("__init__.py"), f"{file}::") if file.endswith("__init__.py") else f"{file}::"
        for test in [test for test in self._open if test == file or (has_failed and test.startswith(within))]:
            self._report(test, {**result, "kind": "import"} if has_failed else result)

    def died(self, error: BaseException) -> Result | None:
        if result := super().died(error):
            for test in list(self._open):
                self._report(test, {**result, "kind": "import"})
        return result

    def run(self, tests: Iterator[str]) -> None:
        for test in [test for test in self._open if "::" not in test]:  # the command's start, which failed before
            self._report(test, {"outcome": "passed"})
        super().run(test for test in tests if test in self._open and self._failures < self._order["stop_after"])
        signal.setitimer(signal.ITIMER_PROF, 0)  # the command may have databases to remove

    def run_test(self, name: str, next_class: type | None) -> Result:
        allow(self._parent, name, self._order["tests"][name])
        started = cpu_seconds()
        result = super().run_test(name, next_class)
        self._report(name, {**result, "seconds": cpu_seconds() - started})
        return result

    def end(self) -> None:
        self._parent.send({"refused": bool(self._import and not self._import.used)})
        leave()
