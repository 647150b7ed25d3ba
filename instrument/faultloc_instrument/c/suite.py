"""A test as a command, and the rules by which test runners judge one."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from ..runs.run import Outcome
from ..system.processes import describe_status

_TAP_RESULT = re.compile(r"^(not )?ok\b[^#\n]*(?:#\s*((?i:skip|todo)))?", re.MULTILINE)
_TAP_PLAN = re.compile(r"^1\.\.(\d+)", re.MULTILINE)


@dataclass(frozen=True)
class Rules:
    """How a command's end is judged. The patterns are searched for in its output.

    A `hard_status` fails even a test that is expected to fail, and so does a signal unless `crash_may_be_expected`.
    A `referee` lets the real runner judge a status and an output. It is spared only TAP that plainly passes.
    """

    expect_failure: bool = False
    crash_may_be_expected: bool = False
    skip_status: int | None = None
    hard_status: int | None = None
    pass_patterns: tuple[str, ...] = ()
    fail_patterns: tuple[str, ...] = ()
    skip_patterns: tuple[str, ...] = ()
    tap: bool = False
    referee: Callable[[int, str], Outcome | None] | None = None

    def judge(self, status: int, output: str) -> tuple[Outcome, str]:
        """The outcome of a command that ended by itself, and the reason if it failed."""
        outcome, reason = self._imitate(status, output)
        plain = self.tap and outcome == "passed" and not self.expect_failure and _is_plain_tap(output)
        if self.referee and not plain and (ruling := self.referee(status, output)) and ruling != outcome:
            return ruling, f"The test {describe_status(status)}, and its runner counts it as failed." * (
                ruling == "failed"
            )
        return outcome, reason

    @property
    def go_by_status(self) -> bool:
        """Whether nothing is asked of the output, or of a failure, so that status 0 is all that passes the test."""
        return not (self.expect_failure or self.pass_patterns or self.fail_patterns or self.tap or self.referee)

    def _imitate(self, status: int, output: str) -> tuple[Outcome, str]:
        if (status < 0 and not self.crash_may_be_expected) or status == self.hard_status:
            return "failed", f"The test {describe_status(status)}."
        if status == self.skip_status or _first_match(self.skip_patterns, output) is not None:
            return "skipped", ""
        reason = ""
        if (pattern := _first_match(self.fail_patterns, output)) is not None:
            reason = f"The output matches the failure pattern {pattern!r}."
        elif self.pass_patterns:
            if _first_match(self.pass_patterns, output) is None:
                reason = f"The output does not match {' or '.join(map(repr, self.pass_patterns))}."
        elif status:
            reason = f"The test {describe_status(status)}."
        elif self.tap:
            outcome, reason = _judge_tap(output)
            if outcome == "skipped":
                return outcome, ""
        if self.expect_failure:
            reason = "" if reason else "The test passed, but is expected to fail."
        return ("failed" if reason else "passed"), reason


def _first_match(patterns: Iterable[str], output: str) -> str | None:
    for pattern in patterns:
        try:
            if re.search(pattern, output, re.DOTALL):
                return pattern
        except re.error:
            if pattern in output:
                return pattern
    return None


def _is_plain_tap(output: str) -> bool:
    """Whether there is one plan, first or last, and `ok` for each number in it."""
    rows = re.findall(r"^(?:ok\b[^#\n]*|1\.\.\d+|(?:not ok|ok|Bail|TAP version (?!13)).*)$", output, re.MULTILINE)
    plans = [row for row in rows[:1] + rows[-1:] if row == f"1..{len(rows) - 1}"]
    results = [row for row in rows if row not in plans]
    numbered = all(re.fullmatch(rf"ok( {n}\b[^#]*| \D[^#]*|)", row) for n, row in enumerate(results, 1))
    return len(plans) == 1 and len(results) == len(rows) - 1 and numbered


def _judge_tap(output: str) -> tuple[Outcome, str]:
    results, plan = list(_TAP_RESULT.finditer(output)), _TAP_PLAN.search(output)
    if bail := re.search(r"^Bail out!.*", output, re.MULTILINE):
        return "failed", bail[0]
    for result in results:
        if result[1] and (result[2] or "").lower() != "todo":
            return "failed", result[0].strip()
    if not plan:
        return "failed", "The test printed no TAP plan, such as `1..3`."
    if int(plan[1]) != len(results):
        return "failed", f"The test planned {plan[1]} results and gave {len(results)}."
    return ("skipped" if all((result[2] or "").lower() == "skip" for result in results) else "passed"), ""


@dataclass(frozen=True)
class TestCommand:
    """One test of a runner.

    `env` is added to the environment, where `None` removes a variable. `after` names the tests that must end first,
    and `needs` those among them that set up its fixtures; `cleanups` take those down. No two tests that share one of
    the `locks` run at once, and none runs beside a `serial` one. A `verdict` stands for a test that is not started.
    If `wanted` names some of its cases, only those are asked for. `command` is how the user runs the test, and `direct`
    how they start its program, both from the project's folder.
    """

    __test__ = False

    id: str
    argv: tuple[str, ...]
    cwd: Path
    env: Mapping[str, str | None] = field(default_factory=dict)
    rules: Rules = Rules()
    timeout: float | None = None
    after: tuple[str, ...] = ()
    needs: tuple[str, ...] = ()
    cleanups: tuple[str, ...] = ()
    locks: frozenset[str] = frozenset()
    serial: bool = False
    verdict: tuple[Outcome, str] | None = None
    wanted: tuple[str, ...] = ()
    command: str = ""
    direct: str = ""


def with_distinct_ids(tests: Iterable[TestCommand]) -> list[TestCommand]:
    """Number the second and later tests of one name."""
    seen: Counter[str] = Counter()
    result = []
    for test in tests:
        seen[test.id] += 1
        result.append(test if seen[test.id] == 1 else replace(test, id=f"{test.id} #{seen[test.id]}"))
    return result


def with_fixtures(tests: Sequence[TestCommand], ids: Iterable[str]) -> list[TestCommand]:
    """The tests with these ids, and those that set up and take down their fixtures, in their first order."""
    by_id = {test.id: test for test in tests}
    chosen: set[str] = set()
    waiting = list(ids)
    while waiting:
        if (name := waiting.pop()) in by_id and name not in chosen:
            chosen.add(name)
            waiting += (*by_id[name].needs, *by_id[name].cleanups)
    return [test for test in tests if test.id in chosen]
