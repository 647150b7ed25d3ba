"""Reading the guests' journals, while they are written and afterwards. `guest/journal.py` gives the format."""

from __future__ import annotations

import marshal
import os
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..system.processes import is_running
from .guest.journal import SCOPE

if TYPE_CHECKING:
    from numpy.typing import NDArray

Scope = tuple[str, int]
"""A runner's name, and its number for a test, a shared fixture or a collector."""

Hits = list[tuple["Process", bytes]]


@dataclass(eq=False)
class Step:
    """A test, a rerun of one, a collector, or pytest's own start. `result` is `None` until it ends."""

    scope: Scope
    kind: str
    id: str
    path: str
    line: int
    process: Process
    result: dict[str, Any] | None = None
    since: float = field(default_factory=time.monotonic)  # when the host saw it begin, or asked it to stop
    stopped_after: float = 0.0  # the time limit, once it has passed that

    @property
    def is_rerun(self) -> bool:
        return self.kind not in ("test", "collect", "startup")


@dataclass(eq=False)
class Process:
    """How far one journal has been read. `files[n]` is the run-wide number of the process's file `n`."""

    journal: Path
    owner: str = ""
    position: int = 0
    files: list[int] = field(default_factory=lambda: [-1])
    steps: list[Step] = field(default_factory=list)  # those under way, outermost first
    imports: list[list[tuple[Scope, bytes]]] = field(default_factory=list)  # the hits of each import under way
    finished: bool = False  # it reached the end of its session
    dead: bool = False
    closed: bool = False
    _numbering: NDArray[np.int64] | None = None

    @property
    def numbering(self) -> NDArray[np.int64]:
        """`files`, and then -1 for any number beyond."""
        if self._numbering is None or len(self._numbering) != len(self.files) + 1:
            self._numbering = np.array([*self.files, -1], np.int64)
        return self._numbering

    @property
    def pid(self) -> int:
        return int(self.journal.stem.split("-")[1])


class Journals:
    """All that the processes of one run have recorded."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.paths: dict[str, int] = {}
        self.steps: list[Step] = []
        self.tests_ended = 0
        self.notes: dict[str, Any] = {}
        self.collected: dict[str, None] = {}
        self.passed_for_pytest: dict[str, None] = {}
        self.failed_for_pytest: dict[str, dict[str, Any]] = {}  # a result is empty if a step has it
        self.hits: defaultdict[Scope, Hits] = defaultdict(list)
        self.import_hits: defaultdict[Scope, Hits] = defaultdict(list)  # of imports that succeeded within the scope
        self.uses: defaultdict[Scope, set[Scope]] = defaultdict(set)
        self.unseen: list[tuple[Any, ...]] = []  # a scope, then facts about code that ran there untraced
        self._begun: set[str] = set()
        self._processes: dict[str, dict[str, Process]] = {"runner": {}, "child": {}}

    def poll(self) -> list[Process]:
        """Read what the runners have added, and return them."""
        return [self._read(process) for process in self._open("runner")]

    def catch_up(self) -> None:
        """Like `poll`, but also read the processes that tests started, so that a run can be made while pytest runs."""
        self.poll()
        for process in self._open("child"):
            (self._read if is_running(process.pid) else self._close)(process)

    def close(self) -> None:
        """Read everything, with the hits left in live files. The processes so far must have ended."""
        for process in [*self._open("runner"), *self._open("child")]:
            self._close(process)
        self._add_unrecorded()

    def _add_unrecorded(self) -> None:
        """A step without lines for each test in pytest's summary that no journal has."""
        for test in {**self.failed_for_pytest, **self.passed_for_pytest}:
            if test not in self._begun:
                self._begun.add(test)
                failure = self.failed_for_pytest.get(test)
                result: dict[str, Any] = {"outcome": "passed"} if failure is None else {**failure, "outcome": "failed"}
                result.update(seconds=0.0, unrecorded=True)
                nowhere = Process(self.folder, finished=True)
                self.steps.append(Step(("", -1), "test", test, test.partition("::")[0], 0, nowhere, result))

    def _close(self, process: Process) -> Process:
        self._read(process)
        self._add_hits(process, *_left_over(process.journal.with_suffix(".live")))
        while process.imports:
            self._end_import(process, succeeded=False)
        process.closed = True
        return process

    def decode(self, hits: Hits) -> NDArray[np.int64]:
        """Hits as an array of shape (n, 2): the line, and the file's number in `paths` (-1 if it has none)."""
        by_process: defaultdict[Process, list[bytes]] = defaultdict(list)
        for process, data in hits:
            by_process[process].append(data)
        parts = [np.empty((0, 2), np.int64)]
        for process, chunks in by_process.items():
            pairs = np.frombuffer(b"".join(chunks), "<u4").reshape(-1, 2).astype(np.int64)
            pairs[:, 1] = process.numbering.take(pairs[:, 1], mode="clip")
            parts.append(pairs)
        return np.concatenate(parts)

    def _open(self, role: str) -> list[Process]:
        """The processes in this role that are not closed, oldest first."""
        known = self._processes[role]
        new = [name for name in os.listdir(self.folder / role) if name.endswith(".journal") and name not in known]
        for name in sorted(new, key=lambda name: int(Path(name).stem.split("-")[2])):
            known[name] = Process(self.folder / role / name)
        return [process for process in known.values() if not process.closed]

    def _read(self, process: Process) -> Process:
        for record in _new_records(process):
            match record:
                case ("lines", scope, data):
                    self._add_hits(process, scope, data)
                case ("begin", scope, kind, name, path, line):
                    self.steps.append(Step((process.owner, scope), kind, name, path, line, process))
                    process.steps.append(self.steps[-1])
                    self._begun.add(name)
                case ("end", scope, result):
                    for step in [step for step in process.steps if step.scope[1] == scope]:
                        process.steps.remove(step)  # not always the last, as tests may run concurrently
                        step.result = result
                        self.tests_ended += step.kind == "test"
                case ("tally", passed, failed):
                    self.passed_for_pytest.update(dict.fromkeys(passed))
                    self.failed_for_pytest.update(failed)
                case ("uses", scope, others):
                    self.uses[process.owner, scope].update((process.owner, other) for other in others)
                case ("file", _, path):
                    process.files.append(self.paths.setdefault(path, len(self.paths)))
                case ("unseen", scope, *facts):
                    self.unseen.append(((process.owner, scope), *facts))
                case ("import",):
                    process.imports.append([])
                case ("imported", succeeded) if process.imports:
                    self._end_import(process, succeeded)
                case ("owner", name):
                    process.owner = name
                case ("note", "collected", ids):
                    self.collected.update(dict.fromkeys(ids))
                case ("note", "finished", _):
                    process.finished = True
                case ("note", key, value):
                    self.notes[key] = value
        return process

    def _add_hits(self, process: Process, scope: int, data: bytes) -> None:
        if process.imports:
            process.imports[-1].append(((process.owner, scope), data))
        elif data:
            self.hits[process.owner, scope].append((process, data))

    def _end_import(self, process: Process, succeeded: bool) -> None:
        """An import that failed is part of whatever asked for it."""
        for scope, data in process.imports.pop():
            if succeeded:
                self.import_hits[scope].append((process, data))
            else:
                self._add_hits(process, scope[1], data)


def _new_records(process: Process) -> Iterator[tuple[Any, ...]]:
    with process.journal.open("rb") as stream:
        stream.seek(process.position)
        data = stream.read()
    start = 0
    while (end := start + 4 + int.from_bytes(data[start : start + 4], "little")) <= len(data):
        try:
            yield marshal.loads(data[start + 4 : end])
        except (ValueError, EOFError, TypeError):  # cut short by a full disk
            break
        start = end
    process.position += start


def _left_over(live: Path) -> tuple[int, bytes]:
    """The scope that a process was in when it ended, and the hits that it had not yet moved to its journal."""
    try:
        with live.open("rb") as stream:
            header, data = stream.read(SCOPE.size), b""
            while (block := stream.read(2**14)).strip(b"\0"):
                data += block
        live.unlink()
    except OSError:
        return 0, b""
    hits = np.frombuffer(data, "<u8")
    return int.from_bytes(header, "little"), hits[hits != 0].tobytes()
