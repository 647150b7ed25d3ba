"""Running tests again under pytest."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import pytest

from .journal import real
from .observer import Observer, Wrapper
from .recheck import Rechecker

# Plugins that would report a rerun as part of the session, or choose its tests.
_UNHOOKED = ("TerminalReporter", "WorkerInteractor", "LogXML", "ReportLogPlugin", "PdbInvoke", "PdbTrace", "Steering")


def _no_report(*arguments: object, **options: object) -> str:
    """Drawing a traceback takes longer than most tests, and no one reads a rerun's."""
    return ""


class PytestRechecker(Rechecker):
    """A pytest plugin. If the session runs only some tests, the observer's `items` must have all that may be rerun."""

    def __init__(self, observer: Observer, earlier: dict[str, dict[str, Any]] | None = None) -> None:
        super().__init__(observer.witness, earlier)
        self._items = observer.items

    @pytest.hookimpl(hookwrapper=True, tryfirst=True)
    def pytest_runtestloop(self, session: pytest.Session) -> Wrapper:
        if self.witness.attempt != "test":
            yield
            return
        self.known.update(self._items)
        self.set_aside()
        outcome = yield
        interrupted = outcome.excinfo and issubclass(outcome.excinfo[0], KeyboardInterrupt)
        unfinished = session._setupstate.stack or self.witness.running  # fixtures are still set up
        self.finish(rerun=not (interrupted or unfinished))

    def run(self, tests: Iterator[str]) -> None:
        item: pytest.Item | None = self._items[next(tests)]
        assert item
        self._isolate(item.config)
        if self.was_shared:  # only the plugin's own loop knows how to run it
            with suppress(Exception):
                item.config.hook.pytest_deselected(items=[other for other in item.session.items if other is not item])
            item.session.items, item.session.testsfailed = [item], 0
            item.config.hook.pytest_runtestloop(session=item.session)
            return
        while item:
            vars(item).update(repr_failure=_no_report, _repr_failure_py=_no_report)
            following = self._items.get(next(tests, ""))
            item.ihook.pytest_runtest_protocol(item=item, nextitem=following)
            item = following

    def _isolate(self, config: Any) -> None:
        """Keep a rerun out of the session's reports and temporary folders."""
        for plugin in config.pluginmanager.get_plugins():
            if any(kind.__name__ in _UNHOOKED for kind in type(plugin).__mro__):
                for hook in config.pluginmanager.get_hookcallers(plugin):
                    hook._remove_plugin(plugin)
        config.option.usepdb = False
        factory = getattr(config, "_tmp_path_factory", None)
        if factory is not None:
            factory._basetemp = None
            factory._given_basetemp = Path(self.witness.recorder.folder, f"tmp-{real.getpid()}")
