"""Splitting one run of a test into stretches: its cases, the checks of a long function, or a script's processes."""

from __future__ import annotations

import os
import re
from bisect import bisect_right
from collections import Counter
from dataclasses import dataclass, field

from ..runs.run import Outcome
from .calls import Calls, Node
from .checks import Check, built_on, checks_of, label
from .frameworks import title_of
from .journal import Kind
from .programs import Spot

Span = tuple[int, int]
"""The events after the first position and up to the second."""

POSITIONAL = re.compile(r":\d+( #\d+)?$| #\d+| after ")
"""Matches the name of a stretch that goes by its place in a run, and that no framework could select."""

_ANNOUNCED = re.compile(r"\[ RUN +\] (\S+)")
_VERDICT = re.compile(r"\b(ok|pass(ed)?|fail(ed)?)\b", re.IGNORECASE)
_FEWEST_CHECKS = 4
_LONG_FUNCTION = 25  # places from which it calls
_FEWEST_PROCESSES = 3
_OWN_WORK = 3  # so many calls between two cases are more than the set-up of the second


@dataclass(eq=False)
class Stretch:
    """A part of a run. It begins after event `first`; its own code runs within `core`, which ends it.

    It builds on the events in `needs`. `text` is the part of the output that is known to be its own, and `outcome`
    what a framework said of it.
    """

    name: str
    first: int
    core: Span
    home: Spot | None = None
    node: Node | None = None
    checks: list[Check] = field(default_factory=list)
    needs: list[Span] = field(default_factory=list)
    text: Span | None = None
    outcome: Outcome | None = None

    def spans(self, until: int | None = None) -> list[Span]:
        """All that may have had a part in its verdict, if that was reached at event `until` or else at its end."""
        return [*self.needs, (self.first, self.core[1] if until is None else until)]

    def earlier(self) -> list[Span]:
        """The checks of its function that it builds on."""
        own = next((n for n, check in enumerate(self.checks) if check.last == self.core[1]), -1)
        return [(check.first, check.last) for check in built_on(self.checks[: own + 1])] if own > 0 else []


def stretches_of(calls: Calls, output: str) -> list[Stretch]:
    """The stretches of a run, in order. Calls of one function share a name, and are one case."""
    if not calls.events or calls.events[0].at < 0:
        return []
    if announced := _announced(calls, output):
        return announced
    stops = [event.at for event in calls.events[1:]] + [len(output)]
    printed = [
        stop > event.at and bool(_VERDICT.search(output, event.at, stop))
        for event, stop in zip(calls.events, stops, strict=True)
    ]
    if len(calls.processes) == 1:
        return _within(calls.processes[0], calls, printed)
    return _of_script(calls, printed)


def _announced(calls: Calls, output: str) -> list[Stretch]:
    """The cases of a framework that prints `[ RUN      ] name` before each."""
    starts = list(_ANNOUNCED.finditer(output))
    offsets = [event.at for event in calls.events]
    found = []
    for start, stop in zip(starts, [*(one.start() for one in starts[1:]), len(output)], strict=False):
        ending = re.compile(rf"\[ +(OK|FAILED|SKIPPED|ERROR) +\] {re.escape(start[1])}(?![^\s,])")
        end = ending.search(output, start.end(), stop)
        first, last = (bisect_right(offsets, at) - 1 for at in (start.start(), end.start() if end else stop))
        entered = (event.value for event in calls.events[first + 1 : last + 1] if event.kind == Kind.ENTER)
        spots = [spot for spot in map(calls.programs.function, entered) if not re.search("set_?up", spot.symbol, re.I)]
        words: dict[str, Outcome] = {"OK": "passed", "SKIPPED": "skipped"}
        outcome = words.get(end[1] if end else "", "failed")
        text = (start.end(), end.start() if end else stop)
        found.append(Stretch(start[1], first, (first, last), next(iter(spots), None), text=text, outcome=outcome))
    return found


def _of_script(calls: Calls, printed: list[bool]) -> list[Stretch]:
    """Each process is a stretch, or has some of its own. Those that run at the same time, as in a pipe, are one."""
    found: list[Stretch] = []
    seen: Counter[str] = Counter()
    files: dict[str, list[Span]] = {}
    for process in calls.processes:
        program, *arguments = calls.events[process.first].command.split("\0")
        if found and process.first < found[-1].core[1]:
            found[-1].core = (found[-1].core[0], max(found[-1].core[1], process.last))
            continue
        name = os.path.basename(program)
        seen[name] += 1
        name += f" #{seen[name]}" * (seen[name] > 1)
        inner = _within(process, calls, printed)
        for stretch in inner:
            stretch.name = f"{name}/{stretch.name}"
        # A process that is given the file of an earlier one may read what that one wrote.
        given = [word for word in arguments if re.search(r"[./]", word) and not word.startswith("-")]
        needs = [span for word in given for span in files.get(word, [])[-1:]]
        span = (process.first, process.last)
        found += inner or [Stretch(name, process.first, span, node=process, needs=needs)]
        for word in given:
            files.setdefault(word, []).append(span)
    programs = {calls.events[one.first].command.partition("\0")[0] for one in calls.processes if one.children}
    has_tests = len(programs) > 1
    return found if len(found) >= _FEWEST_PROCESSES or has_tests else []


def _within(process: Node, calls: Calls, printed: list[bool]) -> list[Stretch]:
    """The stretches of one process."""
    cases = calls.cases(process)
    if not cases:
        node = process
        while (inner := _only_worker(node, calls)) and len(node.steps) < _FEWEST_CHECKS:
            node = inner
        needs = [(process.first, node.first)]
        return _by_checks(node, calls, printed, needs) if node.function else []
    is_loop = len({case.function for case in cases}) == 1
    times = Counter(case.function for case in cases)
    steps = sorted((at, node) for node in _above(process, set(cases)) for at in node.steps)
    found: list[Stretch] = []
    needs, first = [], process.first
    for number, case in enumerate([*cases, None], 1):
        start = case.first if case else process.last
        between = steps[bisect_right(steps, first, key=_position) : bisect_right(steps, start, key=_position)]
        if len({calls.events[at].site for at, _ in between}) >= _OWN_WORK and (found or not case):
            owner = between[0][1]
            name = f"{calls.name(owner)} after {found[-1].name}"
            found.append(Stretch(name, first, (first, between[-1][0]), calls.spot(owner), needs=needs))
            first = between[-1][0]
        if not case:
            break
        if not found:  # what a runner does before its first case, it does for all
            needs, first = [(first, start)] * calls.works(first, start), start
        is_long = len({calls.events[at].site for at in case.steps} | {one.site for one in case.children})
        parts = []
        if is_long >= _LONG_FUNCTION and times[case.function] == 1:
            parts = _by_checks(case, calls, printed, [*needs, (first, start)])
        name = title_of(calls.spot(case)) + f" #{number}" * is_loop
        found += parts or [Stretch(name, first, (start, case.last), calls.spot(case), case, needs=needs)]
        first = case.last
    return found


def _position(step: tuple[int, Node]) -> int:
    return step[0]


def _above(node: Node, cases: set[Node]) -> list[Node]:
    """The calls that lead to cases."""
    below = [found for child in node.children if child not in cases for found in _above(child, cases)]
    return [node, *below] if below or any(child in cases for child in node.children) else []


def _only_worker(node: Node, calls: Calls) -> Node | None:
    working = [child for child in node.children if calls.works(child.first, child.last) or child.steps]
    return working[0] if len(working) == 1 else None


def _by_checks(node: Node, calls: Calls, printed: list[bool], needs: list[Span]) -> list[Stretch]:
    if len(node.steps) + len(node.children) < _FEWEST_CHECKS:
        return []
    checks, home = checks_of(node, calls, printed), calls.spot(node)
    seen: Counter[int] = Counter()
    found = []
    for check in checks if len(checks) >= _FEWEST_CHECKS else ():
        seen[line := label(check)] += 1
        name = f"{title_of(home)}:{line}" + f" #{seen[line]}" * (seen[line] > 1)
        span = (check.first, check.last)
        found.append(Stretch(name, check.first, span, home._replace(line=line), None, checks, needs))
    return found
