"""Running a test and splitting it into cases: by the stretches of one run, or else one case at a time."""

from __future__ import annotations

import re
import shlex
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from .calls import Calls
from .frameworks import (
    FRAMEWORKS,
    SEPARATOR,
    Framework,
    case_of,
    passed_among_others,
    with_arguments,
)
from .journal import Kind
from .launcher import Execution, Launcher
from .portions import cases_of
from .programs import Programs
from .schedule import Attempt, attempt, limit_of
from .stretches import POSITIONAL
from .suite import TestCommand

_FEW = 3  # for more cases than this, one run of the whole program is usually quicker
_MOST_BY_ONE = 2000


class Splitter:
    """Runs tests. `dependent` is a file that lists the tests whose cases were seen to need one another.

    `is_telling` says whether the verdict of a whole program will do for its wanted cases, which is far quicker.
    Unless it `splits_unasked`, a test with no wanted cases stays whole.
    """

    is_telling: Callable[[Attempt], bool] | None = None
    splits_unasked = True

    def __init__(self, programs: Programs, dependent: Path, timeout: float | None, by_stretches: bool = True) -> None:
        self._programs, self._file, self._timeout, self._by_stretches = programs, dependent, timeout, by_stretches
        self._dependent = set(dependent.read_text().splitlines()) if dependent.is_file() else set()

    def note_dependent(self, test: TestCommand) -> None:
        """From now on, and in later runs, never run a case of this test alone."""
        if test.id not in self._dependent:
            self._dependent.add(test.id)
            with self._file.open("a") as stream:
                print(test.id, file=stream)

    def run(self, test: TestCommand, launcher: Launcher) -> Attempt:
        """Run a test. Its `cases` are all that it has, or just those that `test.wanted` names."""
        if not test.wanted or test.verdict:
            whole = attempt(test, launcher, self._timeout)
            return self._split(whole, launcher) if self.splits_unasked else whole
        framework, cases = self._framework(test), []
        if test.id in self._dependent or (framework and not framework.forks and len(test.wanted) > _FEW):
            return self._pick(attempt(test, launcher, self._timeout), launcher)
        for name in test.wanted:
            case = case_of(test, name, framework)
            execution = launcher.run(case, limit_of(test, self._timeout), patient=not (self._timeout or test.timeout))
            if not framework and execution.cases is None:  # the program cannot be told, and so it ran whole
                return self._pick(attempt(test, launcher, self._timeout, execution), launcher)
            one = attempt(case, launcher, self._timeout, execution)
            if not _ran_nothing(one, framework):
                cases.append(one)
            elif framework:  # it may be a stretch that the framework knows by another name
                return self._pick(attempt(test, launcher, self._timeout), launcher)
        failed = any(case.outcome == "failed" for case in cases)
        return Attempt(test, Execution(), "failed" if failed else "passed", "", cases, single=True)

    def _pick(self, whole: Attempt, launcher: Launcher) -> Attempt:
        """Keep the wanted cases of a whole run.

        A stretch that is not there this time shares the verdict of the whole, unless the run shows that it is gone.
        """
        if not (self.is_telling and self.is_telling(whole)):
            whole = self._split(whole, launcher)
        found, cases = {case.test.id: case for case in whole.cases}, []
        explained = not whole.cut_short and any(
            one.outcome == "failed" and one.test.id != whole.test.id for one in whole.cases
        )
        for name in whole.test.wanted:
            if (full := f"{whole.test.id}{SEPARATOR}{name}") in found:
                cases.append(found[full])
            elif not found or POSITIONAL.search(name) or (whole.outcome == "failed" and not explained):
                same = replace(whole, test=replace(whole.test, id=full), cases=[])
                cases.append(replace(same, outcome="passed", reason="") if explained else same)
        return replace(whole, cases=cases)

    def _framework(self, test: TestCommand) -> Framework | None:
        """The framework of a test that starts one program, so that more arguments would reach that."""
        words = list(test.argv)
        if words[1:2] == ["-c"] and len(words) == 3:
            words = shlex.split(words[2]) if re.fullmatch(r"[\w\s./=:,+-]+", words[2]) else []
        paths = [test.cwd / word for word in words if "/" in word and "=" not in word]
        program = next(filter(None, map(self._programs.at, paths)), None)
        return FRAMEWORKS.get(program.framework) if program else None

    def _split(self, whole: Attempt, launcher: Launcher) -> Attempt:
        test, execution = whole.test, whole.execution
        if whole.outcome != "skipped" and not test.rules.expect_failure and not test.verdict:
            calls = Calls(execution.events, self._programs)
            whole.cut_short = execution.timed_out or calls.cut_short()
            whole.cases = cases_of(whole, calls) if self._by_stretches else []
            if execution.cases:
                self._complete_offered(whole, launcher)
            elif framework := self._framework(test):
                functions = {event.value for event in execution.events if event.kind == Kind.ENTER}
                whole.single |= len(functions) == 1 and not whole.cut_short and not framework.forks
                if whole.cut_short or not (whole.cases or whole.single):
                    self._complete(whole, framework, launcher)
                else:
                    self._try_alone(whole, framework, launcher)
            if len(whole.cases) == 1 and not whole.coarse:
                whole.cases, whole.single = [], True
        execution.events = []
        return whole

    def _complete_offered(self, whole: Attempt, launcher: Launcher) -> None:
        """Name the stretches as Unity, cmocka, Check or Criterion do; or else run the cases one at a time."""
        test = whole.test
        kind = (whole.execution.cases or "").partition(" ")[0]
        if kind == "criterion":
            whole.cases = []
            return self._complete(whole, FRAMEWORKS[kind], launcher)
        offered = _offered(whole.execution)
        found = {case.test.id[len(test.id + SEPARATOR) :]: case for case in whole.cases}
        caught = kind == "cmocka" and "exception" in whole.execution.output  # its own handler hides the stack
        if not whole.cut_short and not caught and sorted(found) == sorted(name.rpartition("/")[2] for name in offered):
            whole.cases = [replace(found[name.rpartition("/")[2]], test=case_of(test, name, None)) for name in offered]
            return self._try_alone(whole, None, launcher)
        asking = replace(test, env={**test.env, "FAULTLOC_CASE": ""})
        names = _offered(launcher.run(asking, limit_of(test, self._timeout)))
        return self._one_by_one(whole, names, None, launcher)

    def _complete(self, whole: Attempt, framework: Framework, launcher: Launcher) -> None:
        """Run alone the cases that a crash kept from running, or all if the run could not be split."""
        test = whole.test
        chosen = any(re.match(r"--(gtest_filter|filter|test-case|tc)=|-[tn]$", word) for word in test.argv[1:])
        if chosen and not whole.cases:
            whole.single = "*" not in str(test.argv)
            return
        listed = launcher.run(with_arguments(test, framework.listing), limit_of(test, self._timeout))
        names = list(dict.fromkeys(framework.names(listed.output)))
        seen = {case.test.id for case in whole.cases}
        if len(names) < 2 or len(names) > _MOST_BY_ONE:
            whole.single = len(names) == 1
        elif framework.forks or not seen or test.id in seen:
            self._one_by_one(whole, names, framework, launcher)
        elif not whole.execution.timed_out or len(names) < 100:
            rest = [case for name in names if (case := case_of(test, name, framework)).id not in seen]
            done = (attempt(case, launcher, self._timeout) for case in rest)
            whole.cases += [one for one in done if not _ran_nothing(one, framework)]

    def _try_alone(self, whole: Attempt, framework: Framework | None, launcher: Launcher) -> None:
        """Find out whether the first failed cases and a passed one end alike alone. Later runs may select them."""
        if whole.test.id in self._dependent or whole.test.wanted:
            return
        own = [case for case in whole.cases if case.test.id != whole.test.id]
        failed, passed = ([case for case in own if case.outcome == outcome] for outcome in ("failed", "passed"))
        quickest = sorted(passed, key=lambda case: case.execution.seconds)[: bool(failed)]
        for case in (*failed[:_FEW], *quickest):
            alone = case_of(whole.test, case.test.id[len(whole.test.id + SEPARATOR) :], framework)
            if attempt(alone, launcher, self._timeout).outcome != case.outcome:
                self.note_dependent(whole.test)

    def _one_by_one(self, whole: Attempt, names: list[str], framework: Framework | None, launcher: Launcher) -> None:
        """The cases count only if they agree with the run of the whole."""
        cases = [attempt(case_of(whole.test, name, framework), launcher, self._timeout) for name in names]
        failed = [name for name, case in zip(names, cases, strict=True) if case.outcome == "failed"]
        dependent = any(passed_among_others(name, whole.execution.output) for name in failed)
        if bool(failed) == (whole.outcome == "failed") and not dependent:
            whole.cases = cases
            for case in cases:
                case.execution.events = []
        elif cases:
            self.note_dependent(whole.test)
            whole.coarse = "" if whole.cases else "its cases give other results when they run alone"


def _offered(execution: Execution) -> list[str]:
    return list(dict.fromkeys(row.partition(" ")[2] for row in (execution.cases or "").splitlines()))


def _ran_nothing(one: Attempt, framework: Framework | None) -> bool:
    if framework:
        return bool(re.search(framework.none_ran, one.execution.output, re.MULTILINE))
    return one.outcome == "passed" and not one.execution.cases
