"""Deciding which stretches of a failed run are the ones that failed."""

from __future__ import annotations

import os
import re
from bisect import bisect_left, bisect_right
from dataclasses import dataclass

from .calls import Calls
from .journal import Kind
from .output import MENTION, Complaint, complaints, counted_failures, is_total
from .stretches import Stretch

_MOST_VAGUE = 3
_LEAK_FRAME = re.compile(r"^ +#\d+ 0x\w+ in .*", re.MULTILINE)


@dataclass(frozen=True)
class Blame:
    """A stretch had failed by event `until`, and says so from this offset of the output on, if `said` is not -1."""

    until: int
    said: int = -1
    doubt: float = 0.0


def blame(stretches: list[Stretch], calls: Calls, output: str) -> dict[Stretch, Blame]:
    """The failed stretches, going by crashes and exits, then by what was printed. Empty if there is no telling."""
    if stretches[0].outcome:
        return {one: Blame(one.core[1]) for one in stretches if one.outcome == "failed"}
    judge = _Judge(stretches, calls, output)
    found, ended = judge.by_output(clear=True), judge.by_ending()
    for stretch, how in ended.items():
        found[stretch] = Blame(how.until, found[stretch].said if stretch in found else -1, how.doubt)
    return found or judge.by_output(clear=False) or judge.by_stopping()


class _Judge:
    def __init__(self, stretches: list[Stretch], calls: Calls, output: str) -> None:
        self._stretches, self._calls, self._output = stretches, calls, output
        self._offsets = [event.at for event in calls.events]
        self._starts = [one.core[0] for one in stretches]
        self._complaints = complaints(output)
        if (leaks := output.find("ERROR: LeakSanitizer")) >= 0:  # a leak belongs to the case that allocated it
            rows = _LEAK_FRAME.finditer(output, leaks)
            self._leaks = [Complaint(leaks, row.start(), row[0], True) for row in rows]
            self._complaints = [one for one in self._complaints if one.at < leaks]
        else:
            self._leaks = []

    def by_ending(self) -> dict[Stretch, Blame]:
        """The stretches in which a process crashed, hung, or was ended by a failed check."""
        found, events = {}, self._calls.events
        for at, event in enumerate(events):
            position = bisect_left(self._starts, at) - 1
            if event.kind < Kind.CAUGHT or position < 0:
                continue
            stretch = self._stretches[position]
            is_process = stretch.node is not None and not stretch.node.function
            inside = at <= stretch.core[1] and (not is_process or bool(stretch.node and stretch.node.children))
            # The last check of `main` lasts until the process ends, whichever check made it return a failure.
            cut_short = event.site or (events[at - 1].kind != Kind.LEAVE and event.kind == Kind.END)
            if event.value < 0 and event.value not in (-13, -15):  # a script may well stop a process, or its pipe
                found[stretch] = Blame(at, doubt=0.0 if at <= stretch.core[1] else 0.2)
            elif event.value > 0 and inside and not is_process and (cut_short or self._left_early(stretch, at)):
                found[stretch] = Blame(at)
        return found

    def _left_early(self, stretch: Stretch, at: int) -> bool:
        """Whether `exit` was called from within a case, or from a check that is not its function's last."""
        return self._calls.events[at].kind == Kind.EXIT and not (stretch.checks and stretch.checks[-1].final)

    def by_output(self, clear: bool) -> dict[Stretch, Blame]:
        """The stretches that a complaint names, or else follows."""
        found: dict[Stretch, Blame] = {}
        last = self._stretches[-1]
        marks = [
            Complaint(at, at, "", True)
            for at, stop in zip(self._offsets, self._offsets[1:], strict=False)
            if clear and stop == at + 1 and self._output[at] == "F"  # among dots, as in `..F.`
        ]
        for one in sorted([*marks, *(one for one in self._complaints if one.clear == clear), *self._leaks]):
            at = max(0, bisect_right(self._offsets, one.at) - 1)
            position = bisect_right(self._starts, at) - 1
            stretch = self._stretches[max(position, 0)]
            inside = position >= 0 and at < stretch.core[1]
            if stretch.checks and position > 0 and inside and not self._calls.works(stretch.core[0], at):
                stretch = self._stretches[position - 1] if self._stretches[position - 1].checks else stretch
            named = None if inside and not stretch.checks else self._named(one.text, at)
            if named:
                found.setdefault(named, Blame(named.core[1], one.start))
            elif stretch is last and (not inside or (stretch.checks and at >= self._last_call())):
                # After the last stretch, a runner may only now tell of earlier failures.
                if one not in self._leaks and not is_total(one.text) and self._follows_last(one, bool(found)):
                    found.setdefault(last, Blame(at, one.start, 0.0 if self._is_prompt() else 0.15))
            elif position >= 0 and one not in self._leaks:
                found.setdefault(stretch, Blame(max(at, stretch.core[0] + 1), one.start))
        if clear or not found:
            return found
        counted = counted_failures(self._output)
        doubt = 0.2 if len(found) == 1 or (counted and counted[0] == len(found)) else 1 - 1 / len(found)
        sound = len(found) <= _MOST_VAGUE or doubt == 0.2
        return {stretch: Blame(how.until, how.said, doubt) for stretch, how in found.items() if sound}

    def _last_call(self) -> int:
        events = self._calls.events
        return next((at for at in reversed(range(len(events))) if events[at].calls), 0)

    def _is_prompt(self) -> bool:
        """Whether the runner prints something after most stretches, and so does not keep its verdicts for the end."""
        stops = [*(self._offsets[start] for start in self._starts[1:]), len(self._output)]
        spoke = sum(stop > self._offsets[start] for start, stop in zip(self._starts, stops, strict=True))
        return 2 * spoke > len(self._stretches)

    def _follows_last(self, one: Complaint, others: bool) -> bool:
        last = self._stretches[-1]
        since = self._output[self._offsets[min(last.core[1], self._last_call()) if last.checks else last.core[1]] :]
        before = since[: max(0, one.start - (len(self._output) - len(since)))]
        if counted_failures(before) or re.search(r"^[-=]{20}|^$\n^", before, re.MULTILINE):
            return False
        repeated = any(other.text == one.text and other.at < one.at for other in self._complaints)
        counted = counted_failures(self._output)
        return not repeated and (not others or not before.count("\n") or bool(counted and counted[0] > 1))

    def _named(self, text: str, at: int) -> Stretch | None:
        """The latest stretch before an event whose name or lines a text mentions."""
        words = set(re.findall(r"\w+", text))
        mentions = [(os.path.basename(path), int(line)) for path, line in MENTION.findall(text)]
        earlier = [one for one in reversed(self._stretches[: bisect_right(self._starts, at)]) if one.home]
        for one in earlier:
            own = one.name.rpartition("/")[2]
            if own in words and (len(own) > 6 or "_" in own or mentions or len(words) < 4):
                return one
        for one in earlier if mentions else ():
            assert one.home
            lines = [line for name, line in mentions if name == os.path.basename(one.home.path)]
            if any(line in self._lines(one) for line in lines):
                return one
        return None

    def _lines(self, stretch: Stretch) -> range:
        """The lines of the test code that a stretch's own code takes."""
        for check in stretch.checks:
            if check.last == stretch.core[1]:
                return range(check.line, check.line + len(check.rows))
        if not stretch.node or not (home := stretch.home):
            return range(0)
        others = self._calls.programs.get(stretch.node.function >> 32).tests.values()
        below = [spot.line for spot in others if spot.path == home.path and spot.line > home.line]
        return range(home.line, min(below, default=2**31))

    def by_stopping(self) -> dict[Stretch, Blame]:
        """The last stretch, if the test stopped there although it had more to do; or the one process that failed."""
        last, events = self._stretches[-1], self._calls.events
        processes = [one for one in self._stretches if one.node and not one.node.function]
        failed = [one for one in processes if events[one.core[1]].value]
        if failed and (len(failed) == 1 or all(one.node and one.node.children for one in failed)):
            return {one: Blame(one.core[1], doubt=0.1 if one is last else 0.3) for one in failed}
        if last.checks:
            stopped = not last.checks[-1].final
        else:
            stopped = bool(last.node and last.node.function and self._calls.never_reached(last.node))
        return {last: Blame(last.core[1], doubt=0.15)} if stopped else {}
