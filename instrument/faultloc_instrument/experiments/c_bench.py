"""Trying changes to C code: each is laid over the private copy, which is then rebuilt incrementally."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

from ..c.assemble import assemble
from ..c.build import Build
from ..c.collect import select
from ..c.schedule import Attempt, Pool, attempt
from ..errors import CollectionError
from ..project.copy import open_copy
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


class _CBench:
    def __init__(self, build: Build) -> None:
        self._build = build
        self._sound = True

    def run(
        self, change: Change | None, tests: Mapping[str, float], stop_after: int, deadline: float
    ) -> list[TestResult] | None:
        if time.monotonic() >= deadline:
            return []
        if not self._apply(change):
            return None
        attempts: list[Attempt] = []
        with Pool({**self._build.tools.env, "FAULTLOC_MEMORY": str(MEMORY_BYTES)}, 1) as pool:
            for name, seconds in tests.items():
                limit = 1 + 2 * seconds  # those are CPU seconds, and the machine may be busy
                if (left := deadline - time.monotonic()) <= 0:
                    break
                if not (result := self._attempt(pool, name, min(limit, left))):
                    continue
                if result.execution.timed_out and left < limit:
                    break
                attempts.append(result)
                if result.execution.timed_out or sum(one.outcome == "failed" for one in attempts) >= stop_after:
                    break
        return list(assemble(self._build, attempts, {}, trace=False).tests)

    def _attempt(self, pool: Pool, name: str, limit: float) -> Attempt | None:
        chosen = select(self._build.tests, [name])
        if len(chosen) == 1:
            return attempt(chosen[0], pool.launchers[0], limit)
        done = pool.run(chosen, lambda test, launcher: attempt(test, launcher, limit if test.id == name else None))
        return next((one for one in done if one.test.id == name), None)

    def _apply(self, change: Change | None) -> bool:
        """Build the project with this change and no other; false if that cannot be done."""
        copy, overlay = self._build.copy, {}
        if change:
            if change.path not in copy.originals:
                return False
            encoding = encoding_of(read_bytes(copy.root / change.path))
            if change.text != change.tree.source.text:
                overlay[change.path] = change.text.encode(encoding, "replace")
        if overlay != copy.overlay or not self._sound:
            copy.overlay, self._sound = overlay, False
            try:
                self._build.update()
            except CollectionError:
                return False
            self._sound = True
        return True
