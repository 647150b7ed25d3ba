"""Where a test ended: from the stacks that the runtime saved, from sanitizers' reports, and from assertion messages."""

from __future__ import annotations

import os
import re
import shutil
import signal
import subprocess
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ..runs.run import Frame
from .counters.flow import Stop
from .sources import LINE_BITS, Places

_SYMBOLIZERS = ("addr2line", "llvm-addr2line", "eu-addr2line")
_CRASHES = (signal.SIGSEGV, signal.SIGBUS, signal.SIGFPE, signal.SIGILL, signal.SIGABRT, signal.SIGTRAP, signal.SIGSYS)
_ROW = re.compile(r"^([0-9a-f]+) (\d+) ([01]) (.+)$", re.MULTILINE)
_LOCATION = re.compile(r"(.+):([1-9]\d*)(?: \(discriminator \d+\))?")
_FILE_LINE = r"((?:/[^\s:\"'(),]|[\w.])[^\s:\"'(),\[]*\.\w{1,3})[:(](\d+)"
_REPORT_FRAME = re.compile(r"^ *#(\d+) (?:0x[0-9a-f]+ in )?(\S+) (?:(.+?):(\d+))?", re.MULTILINE)
_MENTION = re.compile(_FILE_LINE)
_COMPLAINT = re.compile(r"fail|error|assert|expect|not ok|:[FE]:|\[ +LINE +\]|\[----\]|!=", re.IGNORECASE)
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
    """How a process ended (`signal`, `stop`, `sanitizer` or `exit`), and its frames, innermost first."""

    how: str
    number: int
    addresses: tuple[Address, ...]

    @property
    def is_crash(self) -> bool:
        """Whether the program brought a signal on itself."""
        return self.how == "signal" and self.number in _CRASHES


def read_stack(text: str) -> Stack:
    """Parse what the runtime wrote; a kill may have cut it short."""
    head = re.match(r"(\w+) (-?\d+)\n", text)
    addresses = tuple(Address(row[4], int(row[1], 16), int(row[2]), row[3] == "1") for row in _ROW.finditer(text))
    return Stack(head[1], int(head[2]), addresses) if head else Stack("", 0, ())


class Symbols:
    """The source lines of addresses, found with one `addr2line` for each program or library of the project."""

    def __init__(self, stacks: Iterable[Stack], places: Places, tree: Path) -> None:
        self._places = places
        self._found: dict[tuple[str, int], tuple[int, str]] = {}
        reaches: dict[str, dict[int, int]] = defaultdict(dict)
        for stack in stacks:
            for module, offset, _, interrupted in stack.addresses:
                reaches[module][offset] = _REACH if interrupted else reaches[module].get(offset, 1)
        tool = next(filter(None, map(shutil.which, _SYMBOLIZERS)), None)
        self.lacks_tool = bool(reaches) and not tool
        for module, wanted in reaches.items():
            # The loader gives a library's path as it was told, which may be relative to the test's folder.
            files = [Path(module)] if os.path.isabs(module) else tree.rglob(os.path.basename(module))
            file = next((file for file in files if file.resolve().is_relative_to(tree)), None)
            if tool and file:
                self._look_up(tool, module, file, wanted)

    def _look_up(self, tool: str, module: str, file: Path, reaches: dict[int, int]) -> None:
        """Give each offset the first line that its function has within so many bytes."""
        asked = sorted({offset + step for offset, reach in reaches.items() for step in range(reach)})
        question = "".join(f"{offset:#x}\n" for offset in asked).encode()
        done = subprocess.run([tool, "-f", "-e", file], input=question, capture_output=True)
        rows = os.fsdecode(done.stdout).split("\n")
        functions, locations = (dict(zip(asked, rows[first::2], strict=False)) for first in (0, 1))
        for offset, reach in reaches.items():
            own = (near for near in range(offset, offset + reach) if functions.get(near) == functions.get(offset))
            location = next(filter(None, (_LOCATION.fullmatch(locations.get(near, "")) for near in own)), None)
            if location and (place := self._places.of_line(location[1], int(location[2]))) >= 0:
                self._found[module, offset] = (place, functions[offset])

    def stops(self, stacks: Iterable[Stack]) -> list[Stop]:
        """The places at which the processes of one test were cut off."""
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


def reported_frames(output: str, places: Places) -> tuple[Frame, ...]:
    """The first stack in a sanitizer's report, outermost first."""
    frames: list[Frame] = []
    for count, row in enumerate(_REPORT_FRAME.finditer(output) if "Sanitizer" in output or "#0 " in output else ()):
        if count and row[1] == "0":
            break
        if row[3] and (place := places.of_line(row[3], int(row[4]))) >= 0:
            frames.insert(0, _frame(places, place, row[2]))
    return tuple(frames)


def complaint(output: str, places: Places, cwd: Path) -> tuple[str, tuple[Frame, ...]]:
    """The line of a test's output that best says what went wrong, and the place that it names, if any."""
    if len(output) > 2 * _MAX_SEARCHED:
        output = output[:_MAX_SEARCHED] + "\n" + output[-_MAX_SEARCHED:]
    if summary := re.search(r"^SUMMARY: (\w+Sanitizer: .*)", output, re.MULTILINE):
        output = summary[1] + ": error\n" if "runtime error" not in output else output
    rows = [row[:500].strip() for row in output.split("\n") if _COMPLAINT.search(row) and not row.endswith(":PASS")]
    for row in rows:
        for name, line in _MENTION.findall(row):
            if (place := places.of_line(name, int(line), cwd)) >= 0:
                return summary[1] if summary else row, (_frame(places, place),)
    return summary[1] if summary else "".join(rows[:1]), ()
