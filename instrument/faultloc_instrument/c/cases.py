"""Running a test and splitting it into cases: by the stretches of one run, or else one case at a time."""

from __future__ import annotations

import re
import shlex
from bisect import bisect_left, bisect_right
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from .blame import Blame, blame
from .calls import Calls
from .frameworks import (
    FRAMEWORKS,
    SEPARATOR,
    SKIPPED,
    Framework,
    case_of,
    passed_among_others,
    with_arguments,
)
from .journal import Kind, growth_of
from .launcher import Execution, Launcher
from .programs import Programs, Spot
from .schedule import Attempt, attempt, limit_of
from .stretches import Stretch, stretches_of
from .suite import TestCommand

_FEW = 3  # for more cases than this, one run of the whole program is usually quicker
_MOST_BY_ONE = 2000
_POSITIONAL = re.compile(r":\d+( #\d+)?$| #\d+| after ")


class Splitter:
    """Runs tests. `dependent` is a file that lists the tests whose cases were seen to need one another."""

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
            return self._split(attempt(test, launcher, self._timeout), launcher)
        framework, cases = self._framework(test), []
        by_one = test.id not in self._dependent and (not framework or framework.forks or len(test.wanted) <= _FEW)
        for name in test.wanted if by_one else ():
            case = case_of(test, name, framework)
            one = attempt(case if framework else replace(case, rules=test.rules), launcher, self._timeout)
            if not framework and one.execution.cases is None:  # it could not be told, and so it ran whole
                return self._keep_wanted(self._split(replace(one, test=test), launcher))
            if not framework:
                one = attempt(case, launcher, self._timeout, one.execution)
            if not _ran_nothing(one, framework):
                cases.append(one)
            elif framework:  # it may be a stretch that the framework knows by another name
                break
        else:
            if by_one:
                failed = any(case.outcome == "failed" for case in cases)
                return Attempt(test, Execution(), "failed" if failed else "passed", "", cases, single=True)
        return self._keep_wanted(self._split(attempt(test, launcher, self._timeout), launcher))

    def _keep_wanted(self, whole: Attempt) -> Attempt:
        """A stretch that is not there this time shares the verdict of the whole, unless the whole says it is gone."""
        found, cases = {case.test.id: case for case in whole.cases}, []
        explained = not whole.cut_short and any(
            one.outcome == "failed" and one.test.id != whole.test.id for one in whole.cases
        )
        for name in whole.test.wanted:
            if (full := f"{whole.test.id}{SEPARATOR}{name}") in found:
                cases.append(found[full])
            elif not found or _POSITIONAL.search(name) or (whole.outcome == "failed" and not explained):
                same = replace(whole, test=replace(whole.test, id=full), cases=[])
                cases.append(replace(same, outcome="passed", reason="") if explained else same)
        return replace(whole, cases=cases)

    def _framework(self, test: TestCommand) -> Framework | None:
        """The framework of a test that starts one program, so that more arguments would reach that."""
        words = list(test.argv)
        if words[1:2] == ["-c"] and len(words) == 3:
            words = shlex.split(words[2]) if re.fullmatch(r"[\w\s./=:,+-]+", words[2]) else []
        paths = [test.cwd / word for word in words if "/" in word and "=" not in word]
        program = self._programs.at(paths[-1]) or self._programs.at(paths[0]) if paths else None
        return FRAMEWORKS.get(program.framework) if program else None

    def _split(self, whole: Attempt, launcher: Launcher) -> Attempt:
        test, execution = whole.test, whole.execution
        if whole.outcome != "skipped" and not test.rules.expect_failure and not test.verdict:
            calls = Calls(execution.events, self._programs)
            whole.cut_short = any(event.kind == Kind.END and event.value < 0 for event in execution.events)
            whole.cut_short |= execution.timed_out or any(
                node.last == len(calls.events) - 1 for process in calls.processes for node in process.children
            )
            if self._by_stretches:
                whole.cases = _cases(whole, calls)
            if execution.cases:
                self._complete_offered(whole, launcher)
            elif (not whole.cases or whole.cut_short) and (framework := self._framework(test)):
                self._complete(whole, framework, launcher)
            elif whole.outcome == "failed" and whole.cases and (framework := self._framework(test)):
                self._try_alone(whole, framework, launcher)
            if [case.test.id.count(SEPARATOR) > test.id.count(SEPARATOR) for case in whole.cases] == [True]:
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
            whole.single = True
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
        """Find out whether the first failed cases fail alone too, since later runs may select them."""
        failed = [case for case in whole.cases if case.outcome == "failed" and case.test.id != whole.test.id]
        for case in failed[:_FEW] if whole.test.id not in self._dependent and not whole.test.wanted else ():
            alone = case_of(whole.test, case.test.id[len(whole.test.id + SEPARATOR) :], framework)
            if attempt(alone, launcher, self._timeout).outcome != "failed":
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


def _cases(whole: Attempt, calls: Calls) -> list[Attempt]:
    """A run's stretches as attempts. If none can be blamed for a failure, the whole stays, beside unsure passes."""
    stretches = stretches_of(calls, whole.execution.output)
    if not stretches:
        return []
    blamed = blame(stretches, calls, whole.execution.output) if whole.outcome == "failed" else {}
    by_name: dict[str, list[Stretch]] = defaultdict(list)
    for stretch in stretches:
        by_name[stretch.name].append(stretch)
    if len(by_name) == 1 and (blamed or whole.outcome == "passed"):
        whole.single = not whole.cut_short and bool(stretches[0].outcome)
        return []
    maker = _Maker(whole, calls, stretches, whole.execution.seconds / len(by_name))
    cases = []
    for own in by_name.values():
        failed = next((stretch for stretch in own if stretch in blamed), None)
        cases.append(maker.failed(failed, blamed[failed]) if failed else maker.passed(own))
    if whole.outcome != "failed" or blamed:
        return cases
    # A test that stops at its first failure does so in its last stretch, so that one is not counted as passing.
    whole.coarse = f"its output does not show which of its {len(cases)} parts failed"
    return [replace(whole), *(replace(case, doubt=1 / len(cases)) for case in cases[:-1])]


class _Maker:
    """Gives each stretch its part of a run's output, counters and stacks."""

    def __init__(self, whole: Attempt, calls: Calls, stretches: list[Stretch], seconds: float) -> None:
        self._whole, self._calls, self._seconds = whole, calls, seconds
        self._starts = [stretch.core[0] for stretch in stretches]
        self._last = stretches[-1]
        self._may_skip = bool(re.search(SKIPPED, whole.execution.output))
        self._framework = FRAMEWORKS.get(
            next((calls.programs.get(one.value >> 32).framework for one in calls.events if one.kind == Kind.ENTER), "")
        )

    def _attempt(self, stretch: Stretch, spans: list[tuple[int, int]], output: str = "") -> Attempt:
        events = self._calls.events
        chosen = [event for first, last in spans for event in events[first + 1 : last + 1]]
        test = replace(self._whole.test, id=f"{self._whole.test.id}{SEPARATOR}{stretch.name}", wanted=())
        if self._framework and test.direct and not _POSITIONAL.search(stretch.name):
            test = replace(test, command=case_of(self._whole.test, stretch.name, self._framework).command)
        execution = Execution(output=output, seconds=self._seconds, growth=growth_of(chosen))
        return Attempt(test, execution, "passed", "", home=stretch.home)

    def _text(self, stretch: Stretch) -> tuple[int, int]:
        events, following = self._calls.events, bisect_right(self._starts, stretch.core[0])
        end = events[self._starts[following]].at if following < len(self._starts) else len(self._whole.execution.output)
        return stretch.text or (events[stretch.core[0]].at, end)

    def passed(self, stretches: list[Stretch]) -> Attempt:
        case = self._attempt(stretches[0], list(dict.fromkeys(span for one in stretches for span in one.spans())))
        own = self._whole.execution.output[slice(*self._text(stretches[0]))] if self._may_skip else ""
        if stretches[0].outcome == "skipped" or (not stretches[0].outcome and re.search(r":IGNORE\b|^SKIP \w+", own)):
            case.outcome = "skipped"
        return case

    def failed(self, stretch: Stretch, how: Blame) -> Attempt:
        whole, events = self._whole.execution, self._calls.events
        start, stop = self._text(stretch)
        if how.said >= 0:
            is_process = stretch.node is not None and not stretch.node.function  # a script first says which it was
            inside = start <= how.said < stop
            start, stop = start if inside and is_process else how.said, stop if inside else len(whole.output)
        until = (
            len(events) - 1 if stretch is self._last and stretch.text and how.until >= len(events) - 2 else how.until
        )
        case = self._attempt(stretch, [*stretch.earlier(), *stretch.spans(until)], whole.output[start:stop])
        own = events[stretch.first + 1 : until + 1]
        marks = {f" {event.pid} {event.number}\n" for event in own if event.kind >= Kind.CAUGHT}
        case.execution.stacks = [text for text in whole.stacks if any(mark in text[:80] for mark in marks)]
        case.execution.timed_out = whole.timed_out and any(text.startswith("stop") for text in case.execution.stacks)
        case.execution.status = next((event.value for event in own if event.kind >= Kind.CAUGHT and event.value), 1)
        if case.execution.timed_out or (case.execution.status < 0 and stretch is self._last):
            case.reason = self._whole.reason
        case.outcome, case.doubt = "failed", max(how.doubt, self._whole.doubt if how.said < 0 else 0)
        case.stop = self._stop(stretch, how)
        return case

    def _stop(self, stretch: Stretch, how: Blame) -> Spot | None:
        """The line of the test at which it failed, as far as its own calls show."""
        if stretch.checks:
            return stretch.home
        if not stretch.node or not stretch.node.function or how.until >= stretch.core[1]:
            return None
        steps = sorted([*stretch.node.steps, *(child.first for child in stretch.node.children)])
        if not (before := steps[: bisect_left(steps, how.until + 1)]):
            return None
        site = self._calls.events[before[-1]].site
        return self._calls.programs.lines([site])[site]
