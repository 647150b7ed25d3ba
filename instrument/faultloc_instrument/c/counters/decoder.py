"""Turning each test's counter files into the places that it ran."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from ..journal import Growth
from ..programs import OFFSET_BITS, Programs
from ..sources import Places
from .flow import Counts, Flow, Stop
from .gcov import read_with_tool
from .notes import UnreadableError, read_notes


class Decoder:
    """Reads each notes file once, and each distinct counts file once."""

    def __init__(
        self, places: Places, programs: Programs, counters: Iterable[Mapping[str, bytes]], env: Mapping[str, str]
    ) -> None:
        self._places, self._programs, self._by_tool = places, programs, bool(env.get("GCOV", "").strip())
        self._tags: set[int] = set()
        self._rows: list[tuple[int, int, int, int]] = []
        self._table = np.empty((4, 0), np.int64)
        self._in_order: list[Flow] = []
        self.unusable: set[str] = set()
        self._flows: dict[str, Flow] = {}
        self._known: dict[tuple[str, bytes], Counts] = {}
        self._executable: list[Counts] = [np.empty(0, np.int64)]
        files = dict.fromkeys(item for counter in counters for item in counter.items())
        for_tool = {name for name in dict.fromkeys(name for name, _ in files) if not self._read(name)}
        asked = [item for item in files if item[0] in for_tool]
        reports = read_with_tool([(programs.notes(name), content) for name, content in asked], env)
        seen = set()
        for (name, content), report in zip(asked, reports, strict=True):
            near = Path(name).parent
            found = [(places.of_line(file, n, near), ran) for file, rows in report.items() for n, ran in rows.items()]
            self._known[name, content] = np.array([place for place, ran in found if ran and place >= 0], np.int64)
            if name not in seen:
                seen.add(name)
                self._executable.append(np.array([place for place, _ in found if place >= 0], np.int64))

    def _read(self, name: str) -> bool:
        """Read the notes of a counts file; false if that takes the compiler's own tool."""
        notes_file = self._programs.notes(name)
        try:
            if self._by_tool and notes_file.is_file():
                return False
            if name not in self._flows:
                notes = read_notes(notes_file.read_bytes())
                self._flows[name] = Flow(notes, self._places.locator(notes.folder, Path(name).parent))
                self._executable.append(self._flows[name].places)
        except OSError:
            self.unusable.add(name)
        except UnreadableError:
            return False
        return True

    def _enter(self, tag: int) -> None:
        """Note, for each function of a program, where its counters lie in memory and in its object's flow graphs."""
        self._tags.add(tag)
        numbers: dict[str, int] = {}
        for name, key, start, size in self._programs.counters(tag):
            if name not in numbers:
                numbers[name] = len(self._in_order) if self._read(name) and name in self._flows else -1
                self._in_order += [self._flows[name]] if numbers[name] >= 0 else []
            span = self._flows[name].spans.get(key) if numbers[name] >= 0 else None
            if span and span[1] - span[0] == 8 * size:
                self._rows.append((start, start + 8 * size, numbers[name], span[0] // 8))
        self._table = np.array(sorted(self._rows), np.int64).reshape(-1, 4).T

    def grown(self, growth: Growth, stops: Sequence[Stop]) -> list[Counts]:
        """The places that ran while counters grew so, in pieces and with repeats."""
        names, amounts = growth.T
        for tag in set((names >> OFFSET_BITS).tolist()) - self._tags:
            self._enter(tag)
        starts, ends, objects, firsts = self._table
        if not len(starts):
            return []
        rows = np.searchsorted(starts, names, "right") - 1
        known = (rows >= 0) & (names < ends[rows])  # a variable may lie between two functions' counters
        rows, names, amounts = rows[known], names[known], amounts[known]
        positions, owners = firsts[rows] + (names - starts[rows]) // 8, objects[rows]
        touched = set(np.flatnonzero(np.bincount(owners)).tolist())
        if stops and not any(stops[0].place in self._in_order[number].places for number in touched):  # it was wiped
            touched.update(number for number, flow in enumerate(self._in_order) if stops[0].place in flow.places)
        pieces = []
        for number in touched:
            flow, own = self._in_order[number], owners == number
            pieces.append(flow.grown(positions[own], amounts[own], [one for one in stops if one.place in flow.places]))
        return pieces

    @property
    def needs_every_stack(self) -> bool:
        """Whether some counters are clang's, which do not allow for a call of `exit`."""
        return any(flow.by_clang for flow in self._flows.values())

    def executable(self) -> Counts:
        """The places that could have run."""
        return np.unique(np.concatenate(self._executable))

    def executed(self, counters: Mapping[str, bytes], stops: Sequence[Stop]) -> list[Counts]:
        """The places that one command ran, in pieces and with repeats."""
        pieces = []
        for name, content in counters.items():
            flow = self._flows.get(name)
            try:
                if flow and stops and (own := [stop for stop in stops if stop.place in flow.places]):
                    pieces.append(flow.executed(content, own))
                    continue
                if flow and (name, content) not in self._known:
                    self._known[name, content] = flow.executed(content)
            except UnreadableError:
                if content:  # an empty file is from a process that was killed as it began to write
                    self.unusable.add(name)
            if (name, content) in self._known:
                pieces.append(self._known[name, content])
        return pieces
