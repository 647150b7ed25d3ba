"""The plugin for a pytest that faultloc started (`-p faultloc_guest.plugin`): it steers, and an `Observer` watches.

PYTEST_DONT_REWRITE
"""

from __future__ import annotations

import atexit
import faulthandler
import os
import re
import signal
from pathlib import Path
from typing import Any

import pytest
from _pytest.assertion import rewrite

from . import bytecode, startup
from .failures import Timeout
from .observer import Observer, Wrapper
from .recheck import Rechecker

assert startup.recorder is not None
_recorder = startup.recorder
_settings = _recorder.settings
_observer = Observer(_recorder)
_items: list[pytest.Item] = []  # all that were collected, whether or not they run in this process
_done = frozenset(_settings["done"])
_only = None if _settings["only"] is None else frozenset(_settings["only"])
_only_files = None if _only is None else {test.partition("::")[0] for test in _only}
_UNITTEST_FILE = re.compile(r"test\w*\.py")

bytecode.install_for_pytest(_settings["bytecode"], rewrite)
atexit.register(lambda: _observer.end_startup(_recorder.failed_import))


def _time_out(number: int, frame: object) -> None:
    if _observer.running:
        raise Timeout(f"still running after {_settings['timeout']:g} s")


def _watch_for_death() -> None:
    """Have a crash, or the host's signal that time is up, leave the stack beside the journal."""
    stack = os.open(f"{_recorder.journal.stem}.stack", os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)
    faulthandler.enable(stack, all_threads=False)
    faulthandler.unregister(signal.SIGXCPU)
    try:
        signal.signal(signal.SIGXCPU, _time_out)
    except ValueError:  # old versions of xdist may run tests outside the main thread
        pass
    faulthandler.register(signal.SIGXCPU, stack, all_threads=False, chain=True)


_watch_for_death()


@pytest.hookimpl(hookwrapper=True, tryfirst=True)
def pytest_load_initial_conftests(early_config: pytest.Config) -> Wrapper:
    early_config.known_args_namespace.cov_source = []  # pytest-cov would displace the tracer and write .coverage
    outcome = yield
    if outcome.excinfo and outcome.excinfo[0].__name__ == "ConftestImportFailure":
        _observer.end_startup(outcome.excinfo[1], str(outcome.excinfo[1].path))


@pytest.hookimpl(hookwrapper=True, tryfirst=True)
def pytest_cmdline_main(config: pytest.Config) -> Wrapper:
    """Overrule the settings that would stop the run early, wait for a person, or write reports into the project."""
    overruled = {
        "maxfail": 0,
        "continue_on_collection_errors": True,
        "tbstyle": "native",  # the cheapest; no one reads pytest's own report
        "color": "no",
        "cov_source": [],
        **dict.fromkeys(("stepwise", "stepwise_skip", "usepdb", "trace", "looponfail", "json_report"), False),
        **dict.fromkeys(("xmlpath", "htmlpath", "report_log", "allure_report_dir", "basetemp"), None),
        "log_file": os.devnull,
    }
    if hasattr(config, "workerinput"):
        del overruled["basetemp"]
    elif _settings["serial"]:
        overruled.update(numprocesses=0, dist="no", tx=[])
    elif _settings["jobs"]:
        overruled["maxprocesses"] = _settings["jobs"]
    for name, value in overruled.items():
        if hasattr(config.option, name):
            setattr(config.option, name, value)
    vars(config)["_inicache"]["cache_dir"] = os.path.join(_recorder.folder, "pytest-cache")
    config.pluginmanager.register(_observer, "faultloc-observer")
    yield


@pytest.hookimpl(trylast=True)
def pytest_configure(config: pytest.Config) -> None:
    _watch_for_death()  # pytest has just pointed faulthandler at standard error


@pytest.hookimpl(hookwrapper=True, tryfirst=True)
def pytest_collection(session: pytest.Session) -> Wrapper:
    config = session.config
    if _settings["all_unittest_files"] or not _has_settings(config):
        config.pluginmanager.register(_UnittestFiles(), "faultloc-unittest")
    yield


def _has_settings(config: pytest.Config) -> bool:
    try:
        return config.inipath is not None and b"pytest" in config.inipath.name.encode() + config.inipath.read_bytes()
    except OSError:
        return False


class _UnittestFiles:
    """Adds the files that `python -m unittest` would find and pytest's patterns miss, such as `tests.py`."""

    @pytest.hookimpl(hookwrapper=True)
    def pytest_collect_file(self, file_path: Path, parent: pytest.Collector) -> Wrapper:
        found = (yield).get_result()
        if _UNITTEST_FILE.fullmatch(file_path.name) and not any(type(node) is pytest.Module for node in found):
            if re.search(rb"(?ms)^class \w+\([^)]*(Test|Case).*^\s+(async )?def test", file_path.read_bytes()):
                found.append(pytest.Module.from_parent(parent, path=file_path))


@pytest.hookimpl(tryfirst=True)
def pytest_make_collect_report(collector: pytest.Collector) -> pytest.CollectReport | None:
    """Do not import a file that killed an earlier process, or that holds no wanted test."""
    unwanted = _only_files is not None and collector.nodeid not in _only_files
    if collector.nodeid in _settings["fatal"] or (
        unwanted and isinstance(collector, pytest.File) and not isinstance(collector, pytest.Package)
    ):
        return pytest.CollectReport(collector.nodeid, "passed", None, [])
    return None


@pytest.hookimpl(hookwrapper=True, tryfirst=True)
def pytest_collection_modifyitems(items: list[pytest.Item]) -> Wrapper:
    yield
    _items[:] = [item for item in items if _only is None or item.nodeid in _only]
    items[:] = [item for item in _items if item.nodeid not in _done]


@pytest.hookimpl(hookwrapper=True, tryfirst=True)
def pytest_runtestloop(session: pytest.Session) -> Wrapper:
    earlier: dict[str, dict[str, Any]] = _settings["earlier"]
    rechecker = Rechecker(_observer, _items) if _items and (_settings["recheck"] or earlier) else None
    outcome = yield
    if rechecker:
        if not outcome.excinfo or not issubclass(outcome.excinfo[0], KeyboardInterrupt):
            rechecker.run(earlier)
        rechecker.close()


@pytest.hookimpl(hookwrapper=True, tryfirst=True)
def pytest_sessionfinish(session: pytest.Session) -> Wrapper:
    yield
    _recorder.flush(("note", "finished", os.getpid()))
