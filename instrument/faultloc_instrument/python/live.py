"""Recording in a pytest that the user started, for `pytest --faultloc`. It runs as it always does, and is watched."""

from __future__ import annotations

import os
import sys
import time
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import pytest

from .exchange import Exchange

if TYPE_CHECKING:
    from ..runs.run import Outcome, Run


def join_recording(config: pytest.Config) -> bool:
    """Whether this pytest is part of a recording that another process finishes: faultloc's, or xdist's controller's."""
    recorder = getattr(sys.modules.get("faultloc_guest.startup"), "recorder", None)
    if recorder is None or recorder.is_child:
        return False
    if not recorder.settings["managed"]:
        _observe(config, recorder)
    return True


class Recording:
    """Begins at once; `finish` gives the run, and `close` must follow.

    Before Python 3.12 a process has room for one tracer. If pytest-cov or a debugger needs it, the tests are left
    alone, and `finish` runs them a second time in another process.
    """

    def __init__(self, config: pytest.Config, root: Path) -> None:
        self._config, self._root = config, root
        self._outcomes: dict[str, Outcome] = {}  # kept only for a second run
        self._recorder: Any = None
        self._started = time.time()
        self._folder = TemporaryDirectory(prefix="faultloc-", ignore_cleanup_errors=True)
        self._saved = {name: os.environ.get(name) for name in ("PYTHONPATH", "FAULTLOC_OWNER")}
        traced = sys.gettrace() is not None or getattr(config.known_args_namespace, "cov_source", None)
        if "faultloc_guest" in sys.modules or (traced and sys.version_info < (3, 12)):
            config.pluginmanager.register(self)
            return
        exchange = Exchange(Path(self._folder.name).resolve(), root, managed=False)
        os.environ["PYTHONPATH"] = exchange.python_path(os.environ)
        os.environ.pop("FAULTLOC_OWNER", None)
        sys.path.insert(0, str(exchange.folder / "boot"))
        try:
            self._recorder = import_module("faultloc_guest.startup").start(str(exchange.folder))
        finally:
            sys.path.remove(str(exchange.folder / "boot"))
        _observe(config, self._recorder)

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if report.outcome in ("failed", "skipped") and self._outcomes.get(report.nodeid) != "failed":
            self._outcomes[report.nodeid] = report.outcome
        self._outcomes.setdefault(report.nodeid, "passed")

    def pytest_collectreport(self, report: pytest.CollectReport) -> None:
        if report.failed:
            self._outcomes[report.nodeid] = "failed"

    def finish(self) -> Run:
        """The run so far. Raises `CollectionError` if the tests that failed ran none of the project's code."""
        if self._recorder:
            self._recorder.stop()
        # NumPy comes in only now, so that the tests met the process as it would have been.
        from ..request import Request
        from ..runs.run import TestResult, build_run
        from .assemble import assemble
        from .collect import collect_python, with_findings
        from .journals import Journals
        from .postmortem import settle_unended
        from .refusals import require_something_to_rank
        from .suites import own_suite

        suite = own_suite(self._root)
        if self._recorder:
            journals = Journals(Path(self._recorder.folder))
            journals.close()
            settle_unended(journals, self._root)  # under xdist, a session outlives a test that kills its worker
            run = with_findings(assemble(journals, self._root), journals, suite, self._started)
            run = replace(run, setup={**run.setup, "python": sys.executable})
        elif "failed" not in self._outcomes.values():
            run = build_run((), ((TestResult(test, outcome), {}) for test, outcome in self._outcomes.items()))
        else:
            invoked = self._config.invocation_params
            arguments = tuple(map(str, invoked.args)) if invoked.dir.resolve() == self._root else ()
            run = collect_python(Request(self._root, Path(sys.executable), arguments, only=tuple(self._outcomes)))
            note = "Another tool was tracing this process, so faultloc ran the tests a second time for their lines."
            run = replace(run, warnings=(*run.warnings, note))
        require_something_to_rank(run, suite)
        return run

    def close(self) -> None:
        """Stop tracing, and put the environment back."""
        if self._recorder:
            self._recorder.stop()
        for name, value in self._saved.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
        self._folder.cleanup()


def _observe(config: pytest.Config, recorder: Any) -> None:
    observer = import_module("faultloc_guest.observer").Observer(recorder)
    config.pluginmanager.register(observer)
    config.pluginmanager.register(import_module("faultloc_guest.retest").PytestRechecker(observer))
