"""Trying changes to C code: each is laid over the private copy, which is then rebuilt incrementally."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

from ..c.assemble import assemble
from ..c.build import Build
from ..c.collect import results_of, select
from ..c.frameworks import SEPARATOR
from ..c.schedule import DEFAULT_TIMEOUT, Attempt, Pool
from ..errors import CollectionError
from ..project.copy import PrivateCopy, open_copy
from ..request import Request, no_progress
from ..runs.run import Run, TestResult
from ..system.files import encoding_of, read_bytes
from .bench import MEMORY_BYTES, Bench, Change


@contextmanager
def open_bench(request: Request, run: Run) -> Iterator[Bench]:
    """A bench on the project's copy, where the build that gave `run` is usually still in place."""
    with open_copy(request.root, request.env) as copy:
        build = Build(replace(request, progress=no_progress), copy)
        build.update()
        yield _CBench(build)


def encoded(copy: PrivateCopy, path: str, text: str) -> bytes:
    """New text for one of the project's files, in that file's encoding."""
    return text.encode(encoding_of(read_bytes(copy.root / path)), "replace")


class _CBench:
    def __init__(self, build: Build) -> None:
        self._build = build
        self._sound = True
        self._seconds: dict[str, float] = {}

    def run(
        self, change: Change | None, tests: Mapping[str, float], stop_after: int, deadline: float
    ) -> list[TestResult] | None:
        if time.monotonic() >= deadline:
            return []
        if not self._apply(change):
            return None
        attempts: dict[str, Attempt] = {}
        with Pool({**self._build.tools.env, "FAULTLOC_MEMORY": str(MEMORY_BYTES)}, 1) as pool:
            asked: set[str] = set()
            for name in tests:
                if name in asked or not (chosen := select(self._build.tests, [name])):
                    continue
                program = next((test.id for test in chosen if test.wanted), name)
                names = [other for other in tests if other == name or other.startswith(program + SEPARATOR)]
                asked.update(names)
                limit = 1 + 2 * sum(map(tests.__getitem__, names))  # those are CPU seconds, and the machine may be busy
                if program != name:  # a case may need its whole program
                    limit += 3 * self._seconds.get(program, DEFAULT_TIMEOUT)
                if (left := deadline - time.monotonic()) <= 0:
                    break
                whole = self._attempt(pool, program, names, min(limit, left))
                if whole.execution.timed_out and left < limit:
                    break
                if change is None or (program not in self._seconds and not whole.cut_short):
                    self._seconds[program] = max(whole.execution.seconds, self._seconds.get(program, 0))
                attempts |= {one.test.id: one for one in results_of([whole], names)}
                hung = any(one.execution.timed_out for one in (whole, *whole.cases))
                if hung or sum(one.outcome == "failed" for one in attempts.values()) >= stop_after:
                    break
        done = [attempts[name] for name in tests if name in attempts]
        return list(assemble(self._build, done, {}, trace=False).tests)

    def _attempt(self, pool: Pool, program: str, names: list[str], limit: float) -> Attempt:
        """Run one test for these of its cases, with its fixtures."""
        chosen = select(self._build.tests, names)
        done = pool.run(
            chosen, lambda test, on: self._build.splitter(limit if test.id == program else None).run(test, on)
        )
        return next((one for one in done if one.test.id == program), done[0])

    def _apply(self, change: Change | None) -> bool:
        """Build the project with this change and no other; false if that cannot be done."""
        copy, overlay = self._build.copy, {}
        if change:
            if change.path not in copy.originals:
                return False
            if change.text != change.tree.source.text:
                overlay[change.path] = encoded(copy, change.path, change.text)
        if overlay != copy.overlay or not self._sound:
            copy.overlay, self._sound = overlay, False
            try:
                self._build.update()
            except CollectionError:
                return False
            self._sound = True
        return True
