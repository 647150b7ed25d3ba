"""Making test cases of the stretches of a run, each with its portion of the output, counters and stacks."""

from __future__ import annotations

import re
from bisect import bisect_left, bisect_right
from collections import defaultdict
from dataclasses import replace

from .blame import Blame, blame
from .calls import Calls
from .frameworks import (
    FRAMEWORKS,
    SEPARATOR,
    SKIPPED,
    case_of,
)
from .journal import Kind, growth_of
from .launcher import Execution
from .programs import Spot
from .schedule import Attempt
from .stretches import POSITIONAL, Stretch, stretches_of

_MOST_TRACED = 50  # failed checks whose earlier ones are sought, each time among all; a loop may fail thousands


def cases_of(whole: Attempt, calls: Calls) -> list[Attempt]:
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
        self._last, self._failures = stretches[-1], 0
        self._may_skip = bool(re.search(SKIPPED, whole.execution.output))
        self._framework = FRAMEWORKS.get(
            next((calls.programs.get(one.value >> 32).framework for one in calls.events if one.kind == Kind.ENTER), "")
        )

    def _attempt(self, stretch: Stretch, spans: list[tuple[int, int]], output: str = "") -> Attempt:
        events = self._calls.events
        chosen = [event for first, last in spans for event in events[first + 1 : last + 1]]
        test = replace(self._whole.test, id=f"{self._whole.test.id}{SEPARATOR}{stretch.name}", wanted=())
        if self._framework and test.direct and not POSITIONAL.search(stretch.name):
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
        self._failures += 1
        earlier = stretch.earlier() if self._failures <= _MOST_TRACED else []
        case = self._attempt(stretch, [*earlier, *stretch.spans(until)], whole.output[start:stop])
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
