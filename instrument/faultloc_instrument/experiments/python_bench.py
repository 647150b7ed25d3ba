"""The bench for Python: one pytest that stays up, and forks for each experiment."""

from __future__ import annotations

import json
import os
import shutil
import socket
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any

from ..errors import InputError
from ..python.exchange import Exchange
from ..python.redirect import Redirection
from ..python.suites import Suite, suite_for
from ..request import Request
from ..runs.run import Ids, Run, TestResult
from ..runs.runfile import test_from_json
from ..system.git import git
from ..system.processes import ProcessTree
from ..trees import Statement, Tree
from .bench import MEMORY_BYTES, Change
from .reach import Reach

_GUEST = Path(__file__).parents[1] / "python" / "guest" / "experiments"
_PLUGINS = ("faultloc_guest.experiments.plugin",)
_GRACE = 0.25  # for the guest to report what it has when the time is up


@contextmanager
def open_bench(request: Request, run: Run, in_copy: Redirection | None = None) -> Iterator[Forks]:
    """Start pytest on a project. A small change exists only in the memory of its forks.

    The tests cannot write to the project's files, unless they run `in_copy`, a private one. There, no one has asked
    for small changes, so an experiment with one is given up before it has any effect outside the copy.
    """
    suite = suite_for(request, run)
    ours, theirs = socket.socketpair()
    with ours, theirs, TemporaryDirectory(prefix="faultloc-", ignore_cleanup_errors=True) as name:
        folder = Path(name).resolve()
        exchange = Exchange(folder, request.root, managed=True, runner=suite.runner, cwd=suite.cwd)
        exchange.configure(trace=False, recheck=False)
        exchange.configure(only=None, jobs=1, serial=True, all_unittest_files=True, done=[], fatal=[], earlier={})
        shutil.copytree(_GUEST, folder / "boot" / "faultloc_guest" / _GUEST.name)
        (folder / "tmp").mkdir()  # an experiment that is killed cannot tidy up
        environment = exchange.environment(suite.python, {**suite.request.env, "TMPDIR": str(folder / "tmp")})
        command = exchange.command(suite.python, suite.request.test_args, _PLUGINS)
        with (
            open(theirs.detach(), "rb") as link,
            ProcessTree(command, cwd=suite.cwd, env=environment, stdin=link),
            ours.makefile("rb") as answers,
        ):
            link.close()
            bench = Forks(request, suite, run, ours, answers, in_copy.test_id if in_copy else str)
            places = {"root": str(request.root), "basetemp": str(folder / "tmp" / "pytest")}
            protected = [] if in_copy else _own_files(request.root, run)
            bench.send({**places, "protected": protected, "fenced": bool(in_copy), "memory": MEMORY_BYTES})
            yield bench


def _own_files(root: Path, run: Run) -> list[str]:
    tracked = b""
    with suppress(InputError):
        tracked = git(root, "ls-files", "-z")
    return [*run.index, *os.fsdecode(tracked).split("\0")]


class Forks:
    """The host's end of the link to that pytest. It is a `RepairBench`. `rename` gives a test's id there."""

    shares_process, most_trials = True, 384

    def __init__(
        self,
        request: Request,
        suite: Suite,
        run: Run,
        link: socket.socket,
        answers: IO[bytes],
        rename: Callable[[str], str],
    ) -> None:
        self._request, self._suite, self._root = request, suite, request.root
        self._run, self._link, self._answers = run, link, answers
        self._rename, self._is_up = rename, True

    def turn_to(self, run: Run) -> bool:
        """Serve a later state of the run, before any experiment. False if its failures are in another suite."""
        self._run = run
        return suite_for(self._request, run).cwd == self._suite.cwd

    @cached_property
    def _covered(self) -> dict[str, Ids]:
        return {test.id: ids for test, ids in zip(self._run.tests, self._run.covered, strict=True)}

    @cached_property
    def _cases(self) -> dict[str, list[str]]:
        cases = defaultdict(list)
        for test in self._run.tests:
            cases[test.id.partition("[")[0]].append(test.id)
        return cases

    def _local(self, test: str) -> str:
        return self._rename(self._suite.local(test))

    def send(self, message: Mapping[str, Any]) -> None:
        try:
            self._link.sendall(json.dumps(message).encode() + b"\n")
        except OSError:
            self._is_up = False

    def run(
        self, change: Change | None, tests: Mapping[str, float], stop_after: int, deadline: float
    ) -> list[TestResult] | None:
        if not tests:
            return []
        fresh = any("::" not in test for test in tests) or (change is not None and self._needs_import(change, tests))
        sent = change and {**self._excerpts(change), "text": change.text}
        answer = self._ask(tests, deadline, stop_after=stop_after, fresh=fresh, change=sent)
        return None if answer.get("refused") else answer["results"]

    def usable(self, offers: Sequence[Iterator[Change]], deadline: float) -> Sequence[Iterator[Change]]:
        return offers

    def screen(
        self, tries: Sequence[tuple[Change, str]], limits: Mapping[str, float], deadline: float
    ) -> list[TestResult | None]:
        """All in one fork: far quicker, but one change may leave things behind for the next."""
        screened = [(self._local(test), self._excerpts(change)) for change, test in tries]
        found = {result.id: result for result in self._ask(limits, deadline, screened=screened)["results"]}
        results = [replace(found[str(n)], id=test) for n, (_, test) in enumerate(tries) if str(n) in found]
        return [None if result.outcome == "skipped" else result for result in results] or [None]

    def can_screen(self, change: Change, test: str) -> bool:
        """Whether a change needs no new import."""
        return self._suite.is_pytest and "::" in test and not self._needs_import(change, [test])

    def _excerpts(self, change: Change) -> dict[str, str]:
        return {
            "path": str(self._root / change.path),
            "before": excerpt(change.tree, change.statement, change.tree.source.lines),
            "after": excerpt(change.tree, change.statement, change.text.split("\n")),
        }

    def run_afresh(self, changed: list[str], tests: Mapping[str, float], deadline: float) -> list[TestResult] | None:
        """Import the project as it is on disk now, and run the tests.

        `None` means that it cannot be done here, as when pytest itself has imported one of the `changed` files.
        """
        names = {test.partition("[")[0] for test in tests if "[" in test}
        cases = [list(map(self._local, self._cases[name])) for name in names]
        answer = self._ask(tests, deadline, fresh=True, changed=changed, cases=cases)
        return None if answer.get("refused") or not self._is_up else answer["results"]

    def _ask(self, tests: Mapping[str, float], deadline: float, **more: object) -> dict[str, Any]:
        """The answer to an order. It has no `results` if the time is up, or if pytest is gone."""
        if not self._is_up or (seconds := deadline - time.monotonic()) <= 0:
            return {"results": []}
        self._link.settimeout(min(seconds, 10**6) + _GRACE)
        ids = {self._local(test): test for test in tests}
        order = {"stop_after": len(tests), "seconds": seconds, "fresh": False, "change": None, **more}
        self.send({**order, "tests": {local: tests[test] for local, test in ids.items()}})
        try:
            answer = json.loads(self._answers.readline())
        except (OSError, ValueError):  # pytest has died, or is still importing when the time is up
            self._is_up = False
            return {"results": []}
        results = ({**result, "id": ids.get(result["id"], result["id"])} for result in answer.get("results", ()))
        return {**answer, "results": list(map(test_from_json, results))}

    def _needs_import(self, change: Change, tests: Collection[str]) -> bool:
        """Swapping code is enough for tests that run the statement themselves, but not for what imports made of it."""
        if not _outermost_function(change.tree, change.statement):
            return True
        reach = Reach.of(self._run, change.tree, change.statement)
        return reach.within(self._run.startup) and not all(reach.within(self._covered[test]) for test in tests)


def _outermost_function(tree: Tree, statement: Statement) -> Statement | None:
    """The outermost function in whose body a statement is. A header, with its defaults, is in no body of its own."""
    found = None
    while statement.parent > 0:
        statement = tree.statements[statement.parent]
        if statement.symbol == "function":
            found = statement
    return found


def excerpt(tree: Tree, statement: Statement, lines: list[str]) -> str:
    """Just enough of a file to compile the function around a statement: a big file takes longer than most tests.

    Lines keep their numbers, and classes their names, on which private names and `super()` depend.
    """
    function = _outermost_function(tree, statement)
    if not function or not function.node:
        return ""
    whole = function.node.parent
    first = whole.start_point[0] if whole and whole.type == "decorated_definition" else function.line - 1
    kept = [""] * first + lines[first : function.last_line]
    above = function
    while above.parent > 0:
        above = tree.statements[above.parent]
        header = lines[above.line - 1]
        indent = header[: len(header) - len(header.lstrip())]
        if not any(line and len(line) - len(line.lstrip()) <= len(indent) for line in kept[above.line : first]):
            name = above.function.rpartition(".")[2]
            kept[above.line - 1] = indent + (f"class {name}:" if above.symbol == "class" else "if __name__:")
    return "\n".join(kept) + "\n"
