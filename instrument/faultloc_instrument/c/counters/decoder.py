"""Turning each test's counter files into the places that it ran."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from ..sources import Places
from .flow import Counts, Flow, Stop
from .gcov import read_with_tool
from .notes import UnreadableError, read_notes


class Decoder:
    """Reads each notes file once, and each distinct counts file once."""

    def __init__(self, places: Places, counters: Iterable[Mapping[str, bytes]], env: Mapping[str, str]) -> None:
        self.unusable: set[str] = set()
        self._flows: dict[str, Flow] = {}
        self._known: dict[tuple[str, bytes], Counts] = {}
        self._executable: list[Counts] = [np.empty(0, np.int64)]
        files = dict.fromkeys(item for counter in counters for item in counter.items())
        for_tool = set()
        for name in dict.fromkeys(name for name, _ in files):
            notes_file = _notes_file(name)
            try:
                if env.get("GCOV", "").strip() and notes_file.is_file():
                    raise UnreadableError("the user chose a tool")
                notes = read_notes(notes_file.read_bytes())
                self._flows[name] = Flow(notes, places.locator(notes.folder, notes_file.parent))
                self._executable.append(self._flows[name].places)
            except OSError:
                self.unusable.add(name)
            except UnreadableError:
                for_tool.add(name)
        asked = [item for item in files if item[0] in for_tool]
        reports = read_with_tool([(_notes_file(name), content) for name, content in asked], env)
        seen = set()
        for (name, content), report in zip(asked, reports, strict=True):
            near = _notes_file(name).parent
            found = [(places.of_line(file, n, near), ran) for file, rows in report.items() for n, ran in rows.items()]
            self._known[name, content] = np.array([place for place, ran in found if ran and place >= 0], np.int64)
            if name not in seen:
                seen.add(name)
                self._executable.append(np.array([place for place, _ in found if place >= 0], np.int64))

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


def _notes_file(counts_file: str) -> Path:
    return Path(counts_file.removesuffix(".gcda") + ".gcno")
