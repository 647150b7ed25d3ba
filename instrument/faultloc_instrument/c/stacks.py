"""Where a test ended: from the stacks that the runtime saved, from sanitizers' reports, and from assertion messages."""

from __future__ import annotations

import os
import re
import signal
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ..runs.run import Frame
from ..runs.run import Stack as LabelledStack
from .counters.flow import Stop
from .output import MENTION, complaints, counted_failures, headline
from .programs import Programs, Spot, look_up, plain_name, symbolizer
from .sources import LINE_BITS, Places

_CRASHES = (signal.SIGSEGV, signal.SIGBUS, signal.SIGFPE, signal.SIGILL, signal.SIGABRT, signal.SIGTRAP, signal.SIGSYS)
_ROW = re.compile(r"^([0-9a-f]+) (\d+) ([01]) (.+)$", re.MULTILINE)
_REPORT_FRAME = re.compile(r" *#(\d+) (?:0x[0-9a-f]+ in )?(.+?) (?:(\S+?):(\d+)(?::\d+)?(?: \(.*)?|\S*(?: \(.*)?)$")
_HEADINGS = {"freed by thread": "freed here", "allocated by thread": "allocated here", "leak of": "allocated here"}
_MAX_SEARCHED = 2**16
_REACH = 48  # clang gives no line to the instructions at which branches join, and a signal may come at any of them


class Address(NamedTuple):
    """An instruction that is on a stack so many `times`. If it was not `interrupted` by a signal, it is a call."""

    module: str
    offset: int
    times: int
    interrupted: bool


@dataclass(frozen=True)
class Stack:
    """How a process ended (`signal`, `stop`, `sanitizer` or `exit`) or that it `caught` a signal, and its frames,."""

    how: str
    number: int
    addresses: tuple[Address, ...]  # innermost first

    @property
    def is_crash(self) -> bool:
        """Whether the program brought a signal on itself."""
        return self.how in ("signal", "caught") and self.number in _CRASHES


def read_stack(text: str) -> Stack:
    """Parse what the runtime wrote; a kill may have cut it short."""
    head = re.match(r"(\w+) (-?\d+) \d+ \d+\n", text)
    addresses = tuple(Address(row[4], int(row[1], 16), int(row[2]), row[3] == "1") for row in _ROW.finditer(text))
    return Stack(head[1], int(head[2]), addresses) if head else Stack("", 0, ())


class Symbols:
    """The source lines of addresses, found with one `addr2line` for each program or library of the project."""

    def __init__(self, stacks: Iterable[Stack], places: Places, programs: Programs, tree: Path) -> None:
        self._places = places
        self._found: dict[tuple[str, int], tuple[int, str]] = {}
        reaches: dict[str, dict[int, int]] = defaultdict(dict)
        for stack in stacks:
            for module, offset, _, interrupted in stack.addresses:
                reaches[module][offset] = _REACH if interrupted else reaches[module].get(offset, 1)
        self.lacks_tool = bool(reaches) and not symbolizer()
        for module, wanted in reaches.items():
            # The loader gives a library's path as it was told, which may be relative to the test's folder.
            files = (
                [Path(module.removesuffix(" (deleted)"))]
                if os.path.isabs(module)
                else tree.rglob(os.path.basename(module))
            )
            file = next((file for file in files if file.resolve().is_relative_to(tree)), None)
            if file:
                self._look_up(module, programs.kept(str(file)), wanted)

    def _look_up(self, module: str, file: Path, reaches: dict[int, int]) -> None:
        """Give each offset the first line that its function has within so many bytes."""
        asked = sorted({offset + step for offset, reach in reaches.items() for step in range(reach)})
        spots = dict(zip(asked, look_up(file, asked), strict=True))
        for offset, reach in reaches.items():
            near = (spots[at] for at in range(offset, offset + reach) if spots[at].symbol == spots[offset].symbol)
            spot = next((spot for spot in near if spot.line), None)
            if spot and (place := self._places.of_line(spot.path, spot.line)) >= 0:
                self._found[module, offset] = (place, plain_name(spot.symbol))

    def stops(self, stacks: Sequence[Stack]) -> list[Stop]:
        """The places at which the processes of one test were cut off."""
        # A handler that ends the process has the stack of the signal below its own.
        later = {one[:2] for stack in stacks if stack.how != "caught" for one in stack.addresses if one.interrupted}
        stacks = [one for one in stacks if one.how != "caught" or later.isdisjoint(at[:2] for at in one.addresses)]
        return [
            Stop(self._found[module, offset][0], times, interrupted and stack.how != "sanitizer" and not stack.is_crash)
            for stack in stacks
            for module, offset, times, interrupted in stack.addresses
            if (module, offset) in self._found
        ]

    def frames(self, stack: Stack) -> tuple[Frame, ...]:
        """The project's part of a stack, outermost first."""
        found = [self._found[address[:2]] for address in reversed(stack.addresses) if address[:2] in self._found]
        return tuple(_frame(self._places, place, function) for place, function in found)


def _frame(places: Places, place: int, function: str = "") -> Frame:
    file, line = divmod(place, 1 << LINE_BITS)
    return Frame(places.paths[file], line, function)


def frame_at(spot: Spot | None, places: Places) -> tuple[Frame, ...]:
    """A line of the project as a stack of one frame."""
    place = places.of_line(spot.path, spot.line) if spot and spot.path else -1
    return (_frame(places, place, plain_name(spot.symbol)),) if spot and place >= 0 else ()


def reported_stacks(output: str, places: Places) -> tuple[tuple[Frame, ...], tuple[LabelledStack, ...]]:
    """From a sanitizer's first report: the stack of the error, and where the memory was freed and allocated."""
    stacks: list[tuple[str, list[Frame]]] = []
    heading = ""
    for row in output[: 2 * _MAX_SEARCHED].split("\n") if "Sanitizer" in output or "#0 " in output else ():
        if row.startswith("SUMMARY:"):
            break
        if not (found := _REPORT_FRAME.match(row[:2000])):
            heading = row if row.strip() else heading
            continue
        if found[1] == "0" or not stacks:
            stacks.append((next((label for words, label in _HEADINGS.items() if words in heading), ""), []))
        if found[3] and (place := places.of_line(found[3], int(found[4]))) >= 0:
            stacks[-1][1].insert(0, _frame(places, place, plain_name(found[2])))
    labelled = {label: tuple(frames) for label, frames in reversed(stacks) if label and frames}
    further = tuple(LabelledStack(label, frames) for label, frames in reversed(labelled.items()))
    return (tuple(stacks[0][1]) if stacks else ()), further


def complaint(output: str, places: Places, cwd: Path) -> tuple[str, tuple[Frame, ...]]:
    """The line of a test's output that best says what went wrong, and the place that it names, if any."""
    if len(output) > 2 * _MAX_SEARCHED:
        output = output[:_MAX_SEARCHED] + "\n" + output[-_MAX_SEARCHED:]
    summary = re.search(r"^SUMMARY: (\w+Sanitizer: .*)", output, re.MULTILINE)
    if summary and "runtime error" not in output:
        access = re.search(r"^(READ|WRITE) of size \d+", output, re.MULTILINE)
        return re.sub(r" (\S*[/:]\S* in |\(\S*\+0x).*", "", summary[1]) + (f" ({access[0]})" if access else ""), ()
    if thrown := re.search(r"terminate called after throwing an instance of '(.*)'(?:\n +what\(\): +(.*))?", output):
        return f"Uncaught {thrown[1]}" + f": {thrown[2]}" * bool(thrown[2]), ()
    found = complaints(output)
    texts = [headline(output, one) for one in ([one for one in found if one.clear] or found[-1:])[:50]]
    for text in texts:
        for name, line in MENTION.findall(text):
            if (place := places.of_line(name, int(line), cwd)) >= 0:
                return text, (_frame(places, place),)
    counted = counted_failures(output)
    return (texts[0] if texts else counted[1] if counted and counted[0] else ""), ()
