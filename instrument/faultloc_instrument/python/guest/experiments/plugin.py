"""The pytest plugin that serves experiments. One pytest start-up serves them all, in three kinds of process.

The *origin* stops pytest just before the first conftest file, so that none of the project is imported, and takes
orders. It forks one *warm* process, which imports the project, collects test files as they are asked for, and forks
an *experiment* for each order; that swaps code objects and runs the tests. A change to code that runs on import
cannot be made so. Its experiment is forked from the origin, and imports the changed project itself. So is
every experiment that undoes edits, for which the files of a private copy are changed on disk. An experiment that
*screens* swaps in many changes, one after the other, and runs a test under each.

It is loaded beside the collector's own plugin, so that tests are found and configured as they were for the run.

PYTEST_DONT_REWRITE
"""

from __future__ import annotations

import gc
import importlib
import os
import sys
import warnings
from collections.abc import Generator, Iterator
from contextlib import suppress
from typing import Any, NoReturn

import pytest

from .. import startup
from .cases import with_edited_cases
from .fixtures import skip_barren
from .forks import Channel, Message, allow, confine, cpu_seconds, leave, refuse, split, supervise
from .guard import guard, with_folders
from .libraries import environment, fork_with, import_all, installed_modules, standard_modules
from .outcomes import Outcomes, failure
from .swap import ChangedImport, Functions, Swaps, compiles, is_imported, put_in


class Server:
    """`_above` leads to whoever gave this process its order. `_is_fresh` is true in an experiment from the origin."""

    def __init__(self, host: Channel, settings: Message) -> None:
        self._above, self._settings = host, settings
        self._protected = with_folders(settings["root"], settings["protected"])
        self._order: Message = {}
        self._is_fresh = False
        self._import: ChangedImport | None = None
        self._outcomes = Outcomes()
        self._put_off: dict[str, list[pytest.Collector]] = {}
        self._wanted: set[str] | None = None
        self._names: set[str] | None = None
        self._items: dict[str, pytest.Item] = {}
        self._collected: dict[str, Message] = {}
        self._functions: Functions | None = None
        self._import_seconds = 5.0
        self._known_modules: set[str] | None = None  # the origin's, until an experiment has told what else it imports
        self._variables: dict[str, str] | None = None  # the environment in which installed packages were imported early

    @pytest.hookimpl(hookwrapper=True, trylast=True)
    def pytest_load_initial_conftests(self, early_config: pytest.Config) -> Generator[None, Any, None]:
        early_config.pluginmanager.register(self._outcomes)
        skip_barren(early_config.pluginmanager.get_plugins())
        self._take_orders()
        outcome = yield
        if outcome.excinfo and self._is_fresh:
            for test in self._order["tests"]:
                self._above.send({"id": test, **failure(outcome.excinfo[1], "import")})
            self._finish()

    def _take_orders(self) -> None:
        """Be the origin. Returns only in a child, which then goes on with pytest's start-up."""
        warm: Channel | None = None
        self._known_modules = set(sys.modules)
        while order := self._above.receive():
            self._order, answer = order, None
            if not order["fresh"]:
                if warm is None:
                    pid, warm = split()
                    if not pid:
                        self._above = warm
                        return
                with suppress(OSError):  # it is gone if the project cannot be imported
                    warm.send(order)
                    answer = warm.receive()
            if answer:
                self._import_seconds = 1 + 3 * answer["import_seconds"]
                import_all(answer.pop("standard", ()))
            if not answer or "results" not in answer:
                answer = self._afresh()
                if answer and (installed := answer.pop("installed", None)):
                    answer = self._keep_imported(installed[0], installed[1], answer)
                if not answer:
                    return
            standard = answer.pop("standard", ())
            self._above.send(answer)
            import_all(standard)
        leave()

    def _afresh(self) -> Message | None:
        """Carry out the order in a fork of the origin, which gets `None`."""
        change = self._order["change"]
        changed = [change["path"]] if change else self._order.get("changed", ())
        if any(map(is_imported, changed)) or (change and not compiles(change["text"])):
            return {"refused": True}
        gc.freeze()  # a sweep in the child would copy every page that it looks at
        pid, child = split()
        if pid:
            answer = supervise(pid, child, self._order["seconds"])
            self._known_modules = None
            return answer
        self._is_fresh = True
        importlib.invalidate_caches()  # files may have come and gone
        self._become_experiment(child, None)
        allow(child, next(iter(self._order["tests"])), self._import_seconds)
        return None

    def _keep_imported(self, names: list[str], variables: dict[str, str], answer: Message) -> Message | None:
        """Go on as an origin that has imported these modules, if the order then ends just as it did without."""
        assert startup.recorder
        if not (link := fork_with(names, variables, startup.recorder.project)):
            return answer
        self._variables = variables
        if not (again := self._afresh()):
            return None
        if _endings(again) != _endings(answer):
            leave()
        link.send({"taken_over": True})
        return answer

    @pytest.hookimpl(hookwrapper=True, trylast=True)
    def pytest_cmdline_main(self, config: pytest.Config) -> Generator[None, Any, None]:
        vars(config.option).update(basetemp=self._settings["basetemp"], verbose=0, reruns=0, forked=False)
        if not any("::" in argument for argument in config.args):  # pytest insists on finding a test that is named
            self._wanted = {_file(test) for test in self._order["tests"]}
            if "changed" in self._order:
                self._names = {name for test in self._order["tests"] for name in test.partition("[")[0].split("::")}
        yield

    @pytest.hookimpl(tryfirst=True)
    def pytest_make_collect_report(self, collector: pytest.Collector) -> pytest.CollectReport | None:
        """Put off importing a test file until one of its tests is needed."""
        is_file = isinstance(collector, pytest.File) and not isinstance(collector, pytest.Package)
        if not is_file or self._wanted is None or collector.nodeid in self._wanted:
            return None
        self._put_off.setdefault(collector.nodeid, []).append(collector)
        return pytest.CollectReport(collector.nodeid, "passed", None, [])

    @pytest.hookimpl(tryfirst=True)
    def pytest_pycollect_makeitem(self, name: str) -> list[pytest.Item] | None:
        """An experiment that undoes edits needs no other test of the file, and may have thousands."""
        return [] if self._names is not None and name not in self._names else None

    def pytest_collectreport(self, report: pytest.CollectReport) -> None:
        if report.nodeid not in self._put_off:
            self._collected.setdefault(report.nodeid, {"outcome": report.outcome})

    def pytest_exception_interact(self, node: pytest.Item | pytest.Collector, call: pytest.CallInfo[Any]) -> None:
        if isinstance(node, pytest.Collector) and call.excinfo:
            self._collected[node.nodeid] = failure(call.excinfo.value, "import")

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtestloop(self, session: pytest.Session) -> NoReturn:
        self._items = {item.nodeid: item for item in session.items}
        if observer := session.config.pluginmanager.get_plugin("faultloc-observer"):  # no one reads its journal
            session.config.pluginmanager.unregister(observer)
        if self._is_fresh:
            if self._variables not in (None, environment()):  # this mixture may mean them to be imported otherwise
                refuse(self._above)
            self._items = with_edited_cases(self._items, self._order.get("cases", ()))
            self._experiment()
        while order := self._above.receive():
            self._order = order
            self._collect_more(session)
            self._above.send({**self._serve(), "import_seconds": cpu_seconds()})
        leave()

    def _collect_more(self, session: pytest.Session) -> None:
        files = dict.fromkeys(_file(test) for test in self._order["tests"])
        collectors = [collector for file in files for collector in self._put_off.pop(file, ())]
        if collectors and self._wanted is not None:
            self._wanted.update(files)
            with warnings.catch_warnings(record=True):
                items = [item for collector in collectors for item in self._items_of(collector)]
                session.items += items
                session.config.hook.pytest_collection_modifyitems(session=session, config=session.config, items=items)
            self._items.update({item.nodeid: item for item in items})
            self._functions = None

    def _items_of(self, collector: pytest.Collector) -> Iterator[pytest.Item]:
        collector.ihook.pytest_collectstart(collector=collector)
        for node in collector.ihook.pytest_make_collect_report(collector=collector).result:
            if isinstance(node, pytest.Item):
                node.ihook.pytest_itemcollected(item=node)
                yield node
            else:
                yield from self._items_of(node)

    def _serve(self) -> Message:
        """Answer an order in the warm process. An answer without results asks the origin for a fresh import."""
        change, swaps = self._order["change"], None
        self._functions = self._functions or Functions()
        if change:
            try:
                swaps = self._functions.swaps(change["path"], change["before"], change["after"])
            except (SyntaxError, ValueError):
                return {"results": [], "refused": True}
            if swaps is None and is_imported(change["path"]):
                return {}
        pid, child = split()
        if not pid:
            self._become_experiment(child, swaps)
            if "screened" in self._order:
                self._screen(self._functions)
            self._experiment()
        answer = supervise(pid, child, self._order["seconds"])
        # What tests import on first use would otherwise be imported again in every experiment.
        if names := answer.pop("imported", None):
            import_all(names)
            self._functions = None
        if not change and "screened" not in self._order:
            answer["standard"] = standard_modules()
        return answer

    def _become_experiment(self, parent: Channel, swaps: Swaps | None) -> None:
        self._above = parent
        confine(parent, self._settings["memory"])
        put_in(swaps or [])
        to_import = self._order["change"] if swaps is None else None
        self._import = guard(self._settings, self._order, self._protected, parent, to_import)

    def _experiment(self) -> NoReturn:
        known, import_seconds = set(sys.modules), cpu_seconds()
        installed = self._known_modules and "changed" in self._order and installed_modules(self._known_modules)
        variables = environment() if installed else {}
        try:
            for test in self._order["tests"]:
                if test not in self._items and (result := self._result_of_collecting(test)):
                    self._above.send({"id": test, **result})
            items = [(test, self._items[test]) for test in self._order["tests"] if test in self._items]
            self._outcomes.run(items, self._order, self._above)
            imported = [] if self._order["change"] else [name for name in list(sys.modules) if name not in known]
            pays = installed and cpu_seconds() < 2 * import_seconds
            self._finish(imported=imported, installed=(installed, variables) if pays else None)
        finally:
            leave()

    def _screen(self, functions: Functions) -> NoReturn:
        """Each result has its change's position for an id. It is "skipped" if the change cannot be swapped in."""
        try:
            for position, (test, change) in enumerate(self._order["screened"]):
                name, swaps = str(position), None
                with suppress(SyntaxError, ValueError):
                    swaps = functions.swaps(change["path"], change["before"], change["after"])
                if swaps is None or test not in self._items:
                    self._above.send({"id": name, "outcome": "skipped"})
                    continue
                before = [(function, function.__code__) for function, _ in swaps]
                put_in(swaps)
                order = {"tests": {name: self._order["tests"][test]}, "stop_after": 1}
                self._outcomes.run([(name, self._items[test])], order, self._above)
                put_in(before)
            self._finish()
        finally:
            leave()

    def _result_of_collecting(self, test: str) -> Message | None:
        """A file that failed on import counts as a test, and it takes down the tests within it."""
        failures = (result for result in self._collected.values() if result["outcome"] == "failed")
        # A file that was never reached may be in a folder whose conftest file failed, or be that conftest file.
        result = self._collected.get(_file(test)) or next(failures, {"outcome": "passed"})
        return result if result["outcome"] == "failed" or test == _file(test) else None

    def _finish(self, **more: object) -> NoReturn:
        standard = standard_modules() if "changed" in self._order else []
        refused = bool(self._import and not self._import.used)
        self._above.send({"standard": standard, "refused": refused, **more})
        leave()


def _file(test: str) -> str:
    return test.partition("::")[0]


def _endings(answer: Message) -> list[tuple[object, ...]]:
    return [(one["id"], one["outcome"], one.get("kind"), one.get("frames")) for one in answer.get("results", ())]


def pytest_addoption(pluginmanager: pytest.PytestPluginManager) -> None:
    """The first hook that a plugin gets. The host is on standard input, until pytest captures that."""
    link = os.dup(0)
    with open(os.devnull) as nothing:
        os.dup2(nothing.fileno(), 0)
    host = Channel(link, link)
    pluginmanager.register(Server(host, host.receive() or leave()))


@pytest.hookimpl(tryfirst=True)
def pytest_unconfigure() -> None:
    """Reached only if pytest gives up early."""
    leave()
