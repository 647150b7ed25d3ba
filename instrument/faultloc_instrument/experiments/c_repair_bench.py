"""Trying small repairs to C code: one build holds them all, and each process is told which one to follow."""

from __future__ import annotations

import re
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import islice

from ..c.build import Build
from ..c.collect import results_of, select
from ..c.frameworks import SEPARATOR
from ..c.schedule import Attempt, Pool
from ..c.suite import TestCommand
from ..errors import CollectionError
from ..runs.run import Run, TestResult, switches_off
from .bench import MEMORY_BYTES, Change
from .c_bench import encoded
from .operators import changes_for
from .switches import Switches, can_switch

_PLACE = re.compile(r"[\w-]+\.\w+(:|\(| line )\d+")
_FIRST, _LEAST = 72, 20  # changes to the likeliest statement, and to any
_BUILDS = 16  # one that fails ends early, at the first such file, and tells which changes to leave out


@contextmanager
def open_repair_bench(today: Build, run: Run) -> Iterator[_Switchboard]:
    """In the copy where `today` built the code as it is. See c/guest/fence.c for what the tests may not do there."""
    own = {"FAULTLOC_MEMORY": str(MEMORY_BYTES), **dict.fromkeys(("TMPDIR", "TEMP"), str(today.copy.tree))}
    for name in ("ASAN_OPTIONS", "UBSAN_OPTIONS"):  # naming a report's frames takes longer than many tests
        own[name] = f"{today.tools.env.get(name, '')}:symbolize=0"
    with Pool({**today.tools.env, **own}, 1, today.copy.tree) as pool:
        yield _Switchboard(today, run, pool)


class _Switchboard:
    """A `RepairBench`. `_seconds` is how long each program that is built took in the run, but for cases that hung."""

    shares_process, most_trials = False, 1024

    def __init__(self, today: Build, run: Run, pool: Pool) -> None:
        self._build, self._run, self._pool = today, run, pool
        self._numbers: dict[object, int] = {}
        self._seconds: dict[str, float] = {}

    def usable(self, offers: Sequence[Iterator[Change]], deadline: float) -> Sequence[Iterator[Change]]:
        chosen = [
            list(islice(filter(can_switch, offer), max(_FIRST - 3 * n, _LEAST))) for n, offer in enumerate(offers)
        ]
        controls = (other for own in chosen for one in own[:1] for other in changes_for(one.tree, one.statement))
        wanted = [one for own in chosen for one in own]
        wanted += (one for one in controls if switches_off(one.words) and can_switch(one))
        self._compile(dict(enumerate({one.key: one for one in wanted}.values(), 1)), deadline)
        return [(one for one in own if one.key in self._numbers) for own in chosen]

    def _compile(self, changes: dict[int, Change], deadline: float) -> None:
        today, copy = self._build, self._build.copy
        tests = select(today.tests, [self._run.tests[test].id for test in self._run.having("failed")])
        spared = today.unused_by(tests)
        changes = {number: change for number, change in changes.items() if change.path in copy.originals}
        for _ in range(_BUILDS):
            if not changes or time.monotonic() >= deadline:
                return
            switches, build, is_built = Switches(changes), Build(today.request, copy, spared), False
            copy.overlay = {path: encoded(copy, path, text) for path, text in switches.texts.items()}
            with suppress(CollectionError):
                build.update()
                is_built = True
            refused = switches.refused("\n".join(build.tools.said))
            changes = {number: changes[number] for number in sorted(switches.numbers - refused) if is_built or refused}
            if is_built:
                self._build, self._numbers = build, {change.key: number for number, change in changes.items()}
                self._seconds = {test.id: self._took(test) for test in build.tests if not build.is_spared(test)}
                return

    def _took(self, program: TestCommand) -> float:
        own = (test for test in self._run.tests if (test.id + SEPARATOR).startswith(program.id + SEPARATOR))
        return sum(test.seconds for test in own if test.kind != "timeout")

    def can_screen(self, change: Change, test: str) -> bool:
        return True

    def screen(
        self, tries: Sequence[tuple[Change, str]], limits: Mapping[str, float], deadline: float
    ) -> list[TestResult | None]:
        answers = (self.run(change, {test: limits[test]}, 1, deadline) for change, test in tries)
        return [answer[0] if answer else None for answer in answers]

    def run(
        self, change: Change | None, tests: Mapping[str, float], stop_after: int, deadline: float
    ) -> list[TestResult] | None:
        is_control = change is None or change.key == change.control().key
        if (number := 0 if is_control or not change else self._numbers.get(change.key)) is None:
            return None
        found: dict[str, Attempt] = {}
        for program in select(self._build.tests, list(tests)):
            names = [name for name in tests if (name + SEPARATOR).startswith(program.id + SEPARATOR)]
            if sum(one.outcome == "failed" for one in found.values()) >= stop_after or time.monotonic() >= deadline:
                break
            if names and program.id in self._seconds:  # a case may need its whole program
                limit = max(map(tests.__getitem__, names)) + 2 * self._seconds[program.id]
                found |= {one.test.id: one for one in self._attempts(names, number, limit, deadline)}
        return [
            TestResult(name, one.outcome, seconds=one.execution.seconds)
            for name in tests
            if (one := found.get(name)) and time.monotonic() < deadline
        ]

    def _attempts(self, names: list[str], number: int, limit: float, deadline: float) -> list[Attempt]:
        """`limit` is in CPU seconds, since the machine may be busy."""
        order = {"FAULTLOC_CHANGE": f"{number} {round(1000 * limit) + 1} {self._build.copy.tree}"}
        splitter = self._build.splitter(min(1 + 3 * limit, max(deadline - time.monotonic(), 0.01)))
        splitter.is_telling, splitter.splits_unasked = lambda whole: self._is_telling(whole, names), False
        tests = [replace(test, env={**test.env, **order}) for test in select(self._build.tests, names)]
        return results_of(self._pool.run(tests, splitter.run), names)

    def _is_telling(self, whole: Attempt, names: list[str]) -> bool:
        """A program that passes needs no closer look. Nor does one that still shows how each of the tests failed."""
        if whole.outcome == "passed":
            return True
        tests = [test for test in self._run.tests if test.id in names]
        if any(test.outcome != "failed" for test in tests):
            return False
        if whole.execution.timed_out:
            return len(tests) == 1  # even if the test itself came through, this is no repair
        places = [_PLACE.search(test.message) for test in tests]
        return all(place and re.search(rf"{re.escape(place[0])}\b", whole.execution.output) for place in places)
