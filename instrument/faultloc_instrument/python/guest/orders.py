"""Runs the tests that the host asks for, batch by batch, and shares them with other processes. It needs no pytest.

The files in the folder of orders, with W for a worker's number and B for a batch's:

    ready-W       the tests that the worker has loaded, and the files that it left out
    batch-B       from the host: the tests, the workers that take part, and how to run them; or None, to end
    claims-B/N    the Nth test of the batch is taken. Only one process can make a file, so only one takes it
    halt-B        a test has failed, in a batch that stops at the first failure
    done-B-W      the worker has no more to do in this batch
"""

from __future__ import annotations

import fcntl
import marshal
import posix
from collections.abc import Iterator, Sequence
from itertools import count, groupby, takewhile
from types import SimpleNamespace
from typing import Any, Callable

from .journal import real

WORKER = "FAULTLOC_WORKER"
LATER = ""  # stands for the next test, if that is not yet known

_files = SimpleNamespace(read=posix.read, rename=posix.rename, listdir=posix.listdir, loads=marshal.loads)


class Orders:
    """`plan` is the setting "orders": the `folder`, the number of `workers`, and the test `files` to load or `None`."""

    def __init__(self, plan: dict[str, Any]) -> None:
        self.worker = int(real.environ.get(WORKER, "0"))
        self.workers: int = plan["workers"]
        self._folder: str = plan["folder"]
        self._wanted = None if plan["files"] is None else frozenset(plan["files"])
        self._left_out: list[str] = []
        self._turn: int | None = None

    def wants(self, path: str, *other_names: str) -> bool:
        """Whether to load the test file at this path from the project's root. Ids may spell it in other ways."""
        if self._wanted is None or not self._wanted.isdisjoint((path, *other_names)):
            return True
        self._left_out.append(path)
        return False

    def follow(self, tests: Sequence[str], failures: Callable[[], int]) -> Iterator[tuple[str, str | None]]:
        """Each test to run, and the one that is likely to follow: `None` after the last, and `LATER` if none is known.

        `tests` are the ids of those that are loaded, and `failures` counts the tests that have failed so far.
        """
        publish(f"{self._folder}/ready-{self.worker}", (list(tests), self._left_out))
        for number in count():
            if (batch := self._await(f"batch-{number}")) is None:
                return
            if self.worker in batch["workers"]:
                before, halt = failures(), f"{self._folder}/halt-{number}"
                wanted, is_shared = batch["tests"], len(batch["workers"]) > 1
                claims = f"{self._folder}/claims-{number}"
                for at in _share(wanted, claims) if is_shared else range(len(wanted)):
                    if batch["until_failure"] and _exists(halt):
                        break
                    if at + 1 < len(wanted) and not (is_shared and _exists(f"{claims}/{at + 1}")):
                        yield wanted[at], wanted[at + 1]
                    else:
                        is_over = batch["last"] and (not is_shared or len(_files.listdir(claims)) == len(wanted))
                        yield wanted[at], None if is_over else LATER
                    if batch["until_failure"] and failures() > before:
                        _create(halt)
            _create(f"{self._folder}/done-{number}-{self.worker}")

    def take_turn(self) -> None:
        """Wait until no other worker reruns its failures, which may have come from running side by side."""
        self._turn = real.open(f"{self._folder}/turn", posix.O_WRONLY | posix.O_CREAT, 0o600)
        fcntl.lockf(self._turn, fcntl.LOCK_EX)

    def end_turn(self) -> None:
        """Let the next worker rerun its failures."""
        if self._turn is not None:
            real.close(self._turn)
            self._turn = None

    def _await(self, name: str) -> Any:
        path, started = f"{self._folder}/{name}", real.clock()
        while not _exists(path):
            real.sleep(min(0.05, 0.001 + (real.clock() - started) / 50))
        handle = real.open(path, posix.O_RDONLY)
        try:
            return _files.loads(b"".join(iter(lambda: _files.read(handle, 2**20), b"")))
        finally:
            real.close(handle)


def _share(tests: list[str], claims: str) -> Iterator[int]:
    """Take whole files while any is free, since their tests may share state; then half of what another has left."""

    def taken_from(positions: range) -> Iterator[int]:
        return takewhile(lambda at: _create(f"{claims}/{at}"), positions)

    for positions in _stretches([test.partition("::")[0] for test in tests]):
        yield from taken_from(positions)
    while True:
        claimed = set(map(int, _files.listdir(claims)))
        free = [part for part in _stretches([at in claimed for at in range(len(tests))]) if part[0] not in claimed]
        if not free:
            return
        longest = max(free, key=len)
        middle = longest[len(longest) // 2]
        classes = _stretches([tests[at].partition("[")[0].rpartition("::")[0] for at in longest])
        starts = [longest.start + part.start for part in classes[1:]] or [middle]
        yield from taken_from(range(min(starts, key=lambda start: abs(start - middle)), longest.stop))


def publish(path: str, content: object) -> None:
    """Write a file so that its reader never sees a part of it."""
    data = real.dumps(content, 4)
    handle = real.open(f"{path}.draft", posix.O_WRONLY | posix.O_CREAT | posix.O_TRUNC, 0o600)
    try:
        while data:
            data = data[real.write(handle, data) :]
    finally:
        real.close(handle)
    _files.rename(f"{path}.draft", path)


def _stretches(keys: Sequence[object]) -> list[range]:
    """The positions of each series of equal keys."""
    groups = (list(group) for _, group in groupby(range(len(keys)), keys.__getitem__))
    return [range(group[0], group[-1] + 1) for group in groups]


def _create(path: str) -> bool:
    try:
        real.close(real.open(path, posix.O_WRONLY | posix.O_CREAT | posix.O_EXCL, 0o600))
    except FileExistsError:
        return False
    return True


def _exists(path: str) -> bool:
    try:
        real.stat(path)
    except FileNotFoundError:
        return False
    return True
