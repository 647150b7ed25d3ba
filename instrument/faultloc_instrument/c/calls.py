"""The tree of a test's processes and of the calls among its own functions, and which of those calls are cases."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from itertools import accumulate
from statistics import median

from .journal import Event, Kind
from .programs import Programs, Spot, plain_name

_FIXTURE = re.compile(r"set_?up|tear_?down|clean_?up|(^|_)(init|fini|reset|before|after)(_each|_all)?$", re.IGNORECASE)
_TEST_LIKE = re.compile(r"(?i:(?<![a-z])(u?test|should_|spec_)|^(t|tc|it)_)|[a-z]Test")
_HELPER = re.compile(r"assert|fail|check|report|print|result|summar|regist|add|pre$|post$|begin|start|end$", re.I)
_REGISTERS = re.compile(r"(make|create|add|register|build|get)\w*(test|suite)|\w*_(register|add)_?test", re.IGNORECASE)


@dataclass(eq=False, slots=True)
class Node:
    """A process, if `function` is 0, or else one call of a test function. It spans the events `first` to `last`.

    `steps` are the positions of the events in which it called the product itself.
    """

    function: int
    site: int
    first: int
    last: int = -1
    children: list[Node] = field(default_factory=list)
    steps: list[int] = field(default_factory=list)


class Calls:
    """`processes` are those that no other instrumented process started."""

    def __init__(self, events: list[Event], programs: Programs) -> None:
        self.events, self.programs = events, programs
        self.processes: list[Node] = []
        self._sites: dict[int, set[int]] = defaultdict(set)
        self._callees: dict[int, set[int]] = defaultdict(set)
        self._times: Counter[int] = Counter()
        self._names: dict[int, str] = {0: ""}
        self._work = list(accumulate(event.calls for event in events))
        under_way: dict[int, list[Node]] = {}
        for at, event in enumerate(events):
            nodes = under_way.get(event.pid, [])
            if event.kind == Kind.START:
                above = under_way.get(event.value)
                (above[-1].children if above else self.processes).append(node := Node(0, 0, at))
                nodes = under_way[event.pid] = [node]
            elif nodes and event.kind == Kind.ENTER:
                nodes[-1].children.append(node := Node(event.value, event.site, at))
                nodes.append(node)
                self._sites[event.value].add(event.site)
                self._callees[event.site].add(event.value)
                self._times[event.value] += 1
            elif nodes and event.site and event.kind != Kind.LEAVE:
                nodes[-1].steps.append(at)
            for node in nodes:
                node.last = at
            if event.kind == Kind.LEAVE and len(nodes) > 1:
                nodes.pop()
        single = [times for function, times in self._times.items() if len(self._sites[function]) == 1]
        self._usual_times = median(single) if single else 1

    def spot(self, node: Node) -> Spot:
        """Where a call's function is written."""
        return self.programs.function(node.function)

    def name(self, node: Node) -> str:
        """The name of a call's function."""
        if node.function not in self._names:
            self._names[node.function] = plain_name(self.spot(node).symbol)
        return self._names[node.function]

    def works(self, first: int, last: int) -> bool:
        """Whether the product was called after one event and up to another."""
        return self._work[last] > self._work[first]

    def cut_short(self) -> bool:
        """Whether a process was ended by a signal, or the run ended within a test function."""
        killed = any(event.kind == Kind.END and event.value < 0 for event in self.events)
        return killed or any(node.last == len(self.events) - 1 for one in self.processes for node in one.children)

    def never_reached(self, node: Node) -> bool:
        """Whether functions that are written below this one never ran, as when a runner stops at a failure."""
        own, tag = self.spot(node), node.function >> 32
        return any(
            spot.path == own.path and spot.line > own.line and (tag << 32 | offset) not in self._times
            for offset, spot in self.programs.get(tag).tests.items()
            if bool(_TEST_LIKE.search(plain_name(spot.symbol))) == bool(_TEST_LIKE.search(self.name(node)))
        )

    def cases(self, node: Node) -> list[Node]:
        """The calls below a node that are test cases.

        A case is a function that uses the product and is called from one place, whereas a helper is called from many.
        A function that mostly calls such functions is a suite or a runner, and they are the cases.
        """
        inner = self._candidates(node)
        return inner if len(inner) > 1 and self._holds_most(node, inner) else []

    def _candidates(self, node: Node) -> list[Node]:
        found = []
        for child in node.children:
            inner = self._candidates(child) if child.children else []
            found += [child] if self._may_be_case(child) and not self._is_suite(child, inner) else inner
        return found

    def _may_be_case(self, node: Node) -> bool:
        name = self.name(node)
        if (
            name in ("", "main")
            or _REGISTERS.match(name)
            or len(self._sites[node.function]) > 1 + bool(_TEST_LIKE.search(name))
        ):
            return False
        if _TEST_LIKE.search(name) and not _HELPER.search(name) and not _FIXTURE.search(name):
            return True
        is_fixture = _FIXTURE.search(name) and self._times[node.function] > self._usual_times
        often = self._times[node.function] > 3 * self._usual_times and not _TEST_LIKE.search(name)
        is_named_fixture = _FIXTURE.search(name) and not _TEST_LIKE.search(name)
        return not (is_fixture or is_named_fixture or often) and self.works(node.first, node.last)

    def _is_suite(self, node: Node, inner: list[Node]) -> bool:
        distinct = {one.function: one for one in inner if self.works(one.first, one.last)}
        named = sum(bool(_TEST_LIKE.search(self.name(one))) for one in distinct.values())
        if any(len(self._callees[one.site]) > 1 for one in inner) and not node.steps:  # it calls them from a table
            return True
        if len(distinct) < 2:  # a suite of one, or a loop over a table of inputs
            return bool(named) and not node.steps and bool(re.search("suite|run|all", self.name(node), re.IGNORECASE))
        plain = not _TEST_LIKE.search(self.name(node)) or re.search("suite|run|all|main", self.name(node), re.I)
        return bool(2 * named > len(distinct) or (plain and len(distinct) > 2)) and self._holds_most(node, inner)

    def _holds_most(self, node: Node, inner: list[Node]) -> bool:
        """Whether most of the places from which a node calls the product are within these calls."""

        def sites(one: Node) -> set[int]:
            own = {event.site for event in self.events[one.first + 1 : one.last + 1] if event.kind == Kind.CALL}
            return own or {one.function}

        within = set().union(*map(sites, inner))
        return len(within) >= len(sites(node) - within)
