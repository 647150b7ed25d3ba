"""Guesses which lines will lead the ranking, so that values are taken only there.

The ranking is made later, in another process. The guess is Ochiai's formula on the failed tests and the passing tests
nearest to them, with the lines of tracebacks first.
"""

from __future__ import annotations

import marshal
import re
import struct
from collections import Counter
from contextlib import suppress
from typing import BinaryIO

from .journal import real
from .witness import Sitting, Witness

MOST_FAILING = 20
LEAST_PASSING, MOST_COMPARED_WITH = 20, 50
MOST_WATCHED, MOST_EDITED, MOST_COMPARED = 200, 100, 50  # lines
_TEST_CODE = r"(^|/)(tests?/|conftest\.py$)"
_LINE = 2**32  # a hit, read as one number, is its file's number times this, plus its line


class Leads:
    """Reads back this process's journal, for about `seconds`."""

    def __init__(self, witness: Witness, failed: list[str], seconds: float) -> None:
        self._witness = witness
        self._paths = ["", *witness.recorder.paths]
        tests = {sitting.path for sitting in witness.ended.values() if not sitting.result.get("doctest")}
        self._product = {
            n for n, path in enumerate(self._paths) if path not in tests and not re.search(_TEST_CODE, path)
        }
        self._failing: dict[str, set[int]] = {}
        self._passing: dict[str, set[int]] = {}
        self._order: list[int] = []
        self._unwatched: list[int] = []
        with suppress(OSError, ValueError, EOFError), open(f"{witness.recorder.journal.stem}.journal", "rb") as stream:
            self._rank(stream, [test for test in failed if test in witness.ended], real.clock() + seconds)

    def _rank(self, stream: BinaryIO, failed: list[str], deadline: float) -> None:
        ended = self._witness.ended
        failing: Counter[int] = Counter()
        for test in failed[:MOST_FAILING]:
            self._failing[test] = {hit for hit in _hits(stream, ended[test]) if hit // _LINE in self._product}
            failing.update(self._failing[test])
        candidates, passing = set(failing), Counter[int]()
        scopes = [ended[test].scope for test in failed[:3]]
        others = [test for test, sitting in ended.items() if sitting.result["outcome"] == "passed" and scopes]
        for test in sorted(others, key=lambda test: min(abs(ended[test].scope - scope) for scope in scopes)):
            if len(self._passing) >= LEAST_PASSING and real.clock() > deadline:
                break
            self._passing[test] = candidates.intersection(_hits(stream, ended[test]))
            passing.update(self._passing[test])
        numbers = {path: number for number, path in enumerate(self._paths)}
        frames = (frame for test in self._failing for frame in ended[test].result["frames"][-8:])
        raised = {numbers.get(path, 0) * _LINE + line for path, line, _ in frames}
        self._order = sorted(failing, key=lambda h: (h not in raised, -(failing[h] ** 2) / (failing[h] + passing[h])))
        newest = max({hit // _LINE for hit in self._order}, key=self._modified, default=0)
        edited = [hit for hit in self._order[MOST_WATCHED:] if hit // _LINE == newest]
        self._unwatched = self._order[:MOST_WATCHED] + edited[:MOST_EDITED]

    def to_watch(self, test: str) -> dict[str, list[int]]:
        """The lines whose values are wanted from this failed test, and were not from an earlier one.

        Wanted are the leading lines, and some more of the file that was changed last.
        """
        ran = self._failing.get(test, ())
        own = [hit for hit in self._unwatched if hit in ran]
        self._unwatched = [hit for hit in self._unwatched if hit not in ran]
        return self._by_path(own)

    def to_compare(self) -> dict[str, list[int]]:
        """The lines whose values in passing tests are wanted."""
        return self._by_path(self._compared())

    def to_compare_with(self, seconds: float) -> list[str]:
        """Passing tests that fit in this time, in their order. Each leading line gets one in turn, the quickest."""
        witness, compared = self._witness, self._compared()
        usable = [test for test in self._passing if not witness.ended[test].shared]
        usable.sort(key=witness.seconds_alone)
        waiting = {hit: [test for test in usable if hit in self._passing[test]][::-1] for hit in compared}
        chosen: set[str] = set()
        reached: Counter[int] = Counter()
        fixtures: set[int] = set()
        for turn in range(1, MOST_COMPARED_WITH + 1):
            for hit, tests in waiting.items():
                while tests and reached[hit] < turn and len(chosen) < MOST_COMPARED_WITH:
                    test = tests.pop()
                    sitting = witness.ended[test]
                    setup = sum(witness.setup_seconds.get(scope, 0.0) for scope in sitting.fixtures - fixtures)
                    cost = setup + 1.5 * sitting.result["seconds"]
                    if test not in chosen and cost <= seconds:
                        seconds -= cost
                        chosen.add(test)
                        fixtures |= sitting.fixtures
                        reached.update(self._passing[test].intersection(compared))
        return sorted(chosen, key=lambda test: witness.ended[test].scope)

    def _compared(self) -> list[int]:
        reached = set[int]().union(*self._passing.values())
        return [hit for hit in self._order[:MOST_WATCHED] if hit in reached][:MOST_COMPARED]

    def _modified(self, number: int) -> float:
        try:
            return float(real.stat(self._witness.recorder.project.root + self._paths[number]).st_mtime)
        except OSError:
            return 0.0

    def _by_path(self, hits: list[int]) -> dict[str, list[int]]:
        lines: dict[str, list[int]] = {}
        for hit in hits:
            lines.setdefault(self._paths[hit // _LINE], []).append(hit % _LINE)
        return lines


def _hits(stream: BinaryIO, sitting: Sitting) -> tuple[int, ...]:
    """What ran during a test, except in imports."""
    stream.seek(sitting.start)
    data, start, importing, hits = stream.read(sitting.stop - sitting.start), 0, 0, b""
    while start < len(data):
        end = start + 4 + int.from_bytes(data[start : start + 4], "little")
        record, start = marshal.loads(data[start + 4 : end]), end
        importing += (record[0] == "import") - (record[0] == "imported")
        if record[0] == "lines" and importing <= 0:
            hits += record[2]
    return struct.unpack(f"<{len(hits) // 8}Q", hits)
