"""The plugin for a pytest that faultloc started (`-p faultloc_guest.plugin`): it steers, and an `Observer` watches.

PYTEST_DONT_REWRITE
"""

from __future__ import annotations

import gc
import os
import re
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import pytest

from . import startup
from .lastwords import LastWords
from .observer import Observer, Wrapper
from .retest import PytestRechecker

assert startup.recorder is not None
_recorder = startup.recorder
_settings = _recorder.settings
_observer = Observer(_recorder)
_rechecker = PytestRechecker(_observer, _settings["earlier"])
_last_words = LastWords(_observer.witness)
_done = frozenset(_settings["done"])
_only = None if _settings["only"] is None else frozenset(_settings["only"])
_only_files = None if _only is None or _settings.get("all_files") else {test.partition("::")[0] for test in _only}
_UNITTEST_FILE = re.compile(r"\w*[tT]est\w*\.py" if _settings["all_unittest_files"] else r"test\w*\.py")
_UNITTEST_TEXT = re.compile(rb"(?ms)^class \w+\([^)]*(Test|Case).*?^\s+(async )?def test")
_COV_OPTIONS: dict[str, dict[str, Any]] = {
    **{f"--cov{end}": {"nargs": "?"} for end in ("", "-report", "-config", "-context", "-fail-under", "-precision")},
    **{flag: {"action": "store_true"} for flag in ("--cov-branch", "--cov-append", "--no-cov", "--no-cov-on-fail")},
}
# Options that leave out the tests which no recent change affects, or which passed last time: by name, the flag.
_SELECTING = {
    **dict.fromkeys(("testmon", "testmon_nocollect", "testmon_forceselect"), "--testmon"),
    **{name: f"--{name}" for name in ("lf", "picked", "skippy", "impacted", "tach")},
    "incremental": "--inc",
}

if sys.argv[1:3] == ["-p", __name__]:
    del sys.argv[1:3]  # code under test may parse the command line


@pytest.hookimpl(hookwrapper=True, tryfirst=True)
def pytest_load_initial_conftests(early_config: pytest.Config, parser: pytest.Parser, args: list[str]) -> Wrapper:
    has_pytest_cov = hasattr(early_config.known_args_namespace, "cov_source")
    early_config.known_args_namespace.cov_source = []  # pytest-cov would displace the tracer and write .coverage
    outcome = yield
    if outcome.excinfo and outcome.excinfo[0].__name__ == "ConftestImportFailure":
        _observer.witness.end_startup(outcome.excinfo[1], str(outcome.excinfo[1].path))
    if not has_pytest_cov:  # the project's settings may ask for it all the same
        for option in {argument.partition("=")[0] for argument in args} & _COV_OPTIONS.keys():
            with suppress(Exception):  # a conftest.py has an option of that name
                parser.addoption(option, **_COV_OPTIONS[option])


@pytest.hookimpl(hookwrapper=True, tryfirst=True)
def pytest_cmdline_main(config: pytest.Config) -> Wrapper:
    """Overrule the settings that would stop the run early, wait for a person, or write reports into the project."""
    overruled: dict[str, object] = {
        "maxfail": 0,
        "continue_on_collection_errors": True,
        "tbstyle": "native",  # the cheapest; no one reads pytest's own report
        "color": "no",
        "no_header": True,  # listing the plugins' versions reads every one's metadata
        "cov_source": [],
        **dict.fromkeys(("stepwise", "stepwise_skip", "usepdb", "trace", "looponfail", "json_report"), False),
        **dict.fromkeys(("xmlpath", "htmlpath", "report_log", "allure_report_dir", "basetemp"), None),
        **dict.fromkeys((*_SELECTING, "store_durations"), False),
        "no-testmon": True,
        "log_file": os.devnull,
        "benchmark_storage": f"file://{_recorder.folder}/benchmarks",
    }
    if hasattr(config, "workerinput"):
        del overruled["basetemp"]
    elif _settings["serial"]:
        overruled.update(numprocesses=0, dist="no", tx=[])
    elif _settings["jobs"]:
        overruled["maxprocesses"] = _settings["jobs"]
    if getattr(config.option, "codspeed", None):
        os.environ.setdefault("CODSPEED_PROFILE_FOLDER", f"{_recorder.folder}/codspeed")
    selecting = {flag for name, flag in _SELECTING.items() if getattr(config.option, name, None)}
    if getattr(config.option, "picked", None) == "first":  # which only orders the tests
        selecting.remove("--picked")
    if selecting and _only is None:
        _recorder.flush(("note", "overruled", sorted(selecting)))
    for name, value in overruled.items():
        if hasattr(config.option, name):
            setattr(config.option, name, value)
    vars(config)["_inicache"]["cache_dir"] = os.path.join(_recorder.folder, "pytest-cache")
    config.pluginmanager.register(_observer, "faultloc-observer")
    config.pluginmanager.register(_rechecker, "faultloc-rechecker")
    yield


@pytest.hookimpl(trylast=True)
def pytest_configure(config: pytest.Config) -> None:
    _last_words.arm()  # pytest has just pointed faulthandler at standard error
    reporter: Any = config.pluginmanager.get_plugin("terminalreporter")
    with suppress(AttributeError):
        reporter.showfspath = False  # finding the file's name for each test takes a twentieth of a quick one


def pytest_unconfigure() -> None:
    gc.freeze()  # the sweeps for garbage on the way out can take a fifth of the whole run; exit handlers still run


@pytest.hookimpl(hookwrapper=True, tryfirst=True)
def pytest_collection(session: pytest.Session) -> Wrapper:
    config = session.config
    if hasattr(pytest, "version_tuple") and (_settings["all_unittest_files"] or not _has_settings(config)):
        config.pluginmanager.register(_UnittestFiles(), "faultloc-unittest")
    yield


def _has_settings(config: pytest.Config) -> bool:
    """Whether the project has told pytest anything. If so, pytest finds the tests that its authors mean to run."""
    path = config.inipath
    return path is not None and (path.name != "pyproject.toml" or b"tool.pytest" in path.read_bytes())


class _UnittestFiles:
    """Adds the files that `python -m unittest` would find and pytest's patterns miss, such as `tests.py`."""

    @pytest.hookimpl(hookwrapper=True)
    def pytest_collect_file(self, file_path: Path, parent: pytest.Collector) -> Wrapper:
        outcome = yield
        if outcome.excinfo or not _UNITTEST_FILE.fullmatch(file_path.name):
            return
        found = outcome.get_result()
        if not any(type(node) is pytest.Module for node in found) and _UNITTEST_TEXT.search(file_path.read_bytes()):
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
def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> Wrapper:
    yield
    wanted = [item for item in items if _only is None or item.nodeid in _only]
    _observer.items.update((item.nodeid, item) for item in wanted)
    if dropped := [item for item in items if item.nodeid in _done or item.nodeid not in _observer.items]:
        items[:] = [item for item in wanted if item.nodeid not in _done]
        config.hook.pytest_deselected(items=dropped)  # plugins that group tests keep lists of their own
