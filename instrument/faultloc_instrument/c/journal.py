"""Reading the journals of a test's processes (see guest/journal.c) into one sequence of events."""

from __future__ import annotations

import re
import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

Growth = NDArray[np.int64]
"""Rows of a counter's name and the amount by which it grew."""

MARK_START = b"\x1e\x1f"
_HEAD = struct.Struct("=6q")
_MARK = re.compile("\x1e\x1f(\\d+)\\.(\\d+)\x1e")
_COLOUR = re.compile(r"\x1b\[[\d;]*m")


class Kind(IntEnum):
    """What happened. A process `CAUGHT` a fatal signal, or called `EXIT`, before its `END`."""

    START = 0
    ENTER = 1
    LEAVE = 2
    CALL = 3
    CAUGHT = 4
    EXIT = 5
    END = 6


@dataclass(slots=True)
class Event:
    """A boundary in a process. `growth` is what ran since its last one, during so many `calls` into the product.

    `value` is the function for `ENTER` and `LEAVE`, the parent process for `START`, and otherwise the exit status or
    minus the signal. `site` is the instruction that made the call. `at` is how much had been printed by then, or -1.
    """

    kind: int
    pid: int
    number: int
    value: int
    site: int
    calls: int
    growth: bytes
    at: int = -1
    command: str = ""


def without_marks(output: str) -> tuple[str, dict[tuple[int, int], tuple[int, int]]]:
    """A test's output without marks or colours, and for each process and mark its turn and its place in that text."""
    parts = _MARK.split(_COLOUR.sub("", output))
    marks, at = {}, 0
    for n in range(1, len(parts), 3):
        at += len(parts[n - 1])
        marks[int(parts[n]), int(parts[n + 1])] = (n, at)
    return "".join(parts[::3]), marks


def read_events(journals: Mapping[int, bytes], marks: Mapping[tuple[int, int], tuple[int, int]]) -> list[Event]:
    """The events of all processes, in the order of their marks. Those whose mark was lost come first."""
    events = [event for pid, data in journals.items() for event in _events(pid, data)]
    events.sort(key=lambda event: marks.get((event.pid, event.number), (-1, -1)))
    for event in events:
        event.at = marks.get((event.pid, event.number), (-1, -1))[1]
    return events


def _events(pid: int, data: bytes) -> Iterator[Event]:
    at, last = 0, None
    while at + _HEAD.size <= len(data):
        kind, number, value, site, calls, pairs = _HEAD.unpack_from(data, at)
        start, at = at + _HEAD.size, at + _HEAD.size + 16 * pairs
        if at > len(data) or pairs < 0:
            return
        if kind == Kind.START:
            command = data[start:at].rstrip(b"\0").decode("utf-8", "replace")
            yield (last := Event(kind, pid, number, value, 0, 0, b"", command=command))
        elif last and (last.kind, last.number) == (kind, number):  # a long record comes in parts
            last.growth += data[start:at]
        else:
            yield (last := Event(kind, pid, number, value, site, calls, data[start:at]))


def growth_of(events: list[Event]) -> Growth:
    """What ran in these events."""
    return np.frombuffer(b"".join(event.growth for event in events), np.int64).reshape(-1, 2)
