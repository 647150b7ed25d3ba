"""The pytest plugin for `--quick` and `--jobs`: it loads the files and runs the tests that the host orders.

PYTEST_DONT_REWRITE
"""

from __future__ import annotations

import sys
from contextlib import suppress

import pytest

from . import startup
from .orders import LATER, Orders

assert startup.recorder is not None
_recorder = startup.recorder
_orders = Orders(_recorder.settings["orders"])

if sys.argv[1:3] == ["-p", __name__]:
    del sys.argv[1:3]


def pytest_load_initial_conftests(early_config: pytest.Config, args: list[str]) -> None:
    """A project that uses xdist has fixtures that tell its workers apart, so there xdist does the sharing."""
    if getattr(early_config.known_args_namespace, "numprocesses", None) and not _recorder.settings["serial"]:
        if _orders.worker:
            sys.exit(0)
        args.append(f"--numprocesses={_orders.workers}")


@pytest.hookimpl(tryfirst=True)
def pytest_make_collect_report(collector: pytest.Collector) -> pytest.CollectReport | None:
    if isinstance(collector, pytest.File) and not isinstance(collector, pytest.Package):
        path = _recorder.project.relative(str(getattr(collector, "path", None) or collector.fspath))
        if not _orders.wants(path or collector.nodeid, collector.nodeid):
            return pytest.CollectReport(collector.nodeid, "passed", None, [])
    return None


def pytest_runtestloop(session: pytest.Session) -> bool | None:
    """Take the place of pytest's own loop. A plugin that has a loop of its own, as xdist does, comes first."""
    if session.config.option.collectonly or hasattr(session.config, "workerinput"):
        return None
    items = {item.nodeid: item for item in session.items}
    announced: pytest.Item | None = None
    for test, following in _orders.follow(list(items), lambda: session.testsfailed):
        item = items[test]
        if announced not in (None, item):
            _tear_down(session, item)
        announced = _stand_in(session, item) if following == LATER else items.get(following or "")
        item.config.hook.pytest_runtest_protocol(item=item, nextitem=announced)
        if session.shouldfail or session.shouldstop:
            raise session.Interrupted(session.shouldfail or session.shouldstop)
    _tear_down(session, None)
    if session.testsfailed and _orders.workers > 1:
        _orders.take_turn()
    return True


@pytest.hookimpl(tryfirst=True)
def pytest_sessionfinish() -> None:
    _orders.end_turn()


def _stand_in(session: pytest.Session, item: pytest.Item) -> pytest.Item | None:
    """Any other test, so that the session's fixtures stay; of another file if possible, so that this file's go."""
    others = [other for other in (*session.items[:1], *session.items[-1:]) if other is not item]
    return max(others, key=lambda other: other.location[0] != item.location[0], default=None)


def _tear_down(session: pytest.Session, before: pytest.Item | None) -> None:
    """Take down the fixtures that were kept for a test which did not come."""
    with suppress(Exception, pytest.fail.Exception, pytest.skip.Exception):
        session._setupstate.teardown_exact(before)
