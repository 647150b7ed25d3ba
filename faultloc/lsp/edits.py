"""Finding a statement again in a file that has been edited since the tests ran.

Comparing the two texts, in place of tracking each change, also covers undo, formatters and changes on disk.
"""

from __future__ import annotations

from collections.abc import Sequence
from difflib import SequenceMatcher
from typing import NamedTuple

# Beyond this many pairs of lines in one rewritten block, looking for the most alike would hold up typing.
_MAX_PAIRS = 2500
_MAX_COMPARED = 200


class Span(NamedTuple):
    """Lines `first` to `last`, counted from 0 as LSP does. `edited` if their text is no longer what was ranked."""

    first: int
    last: int
    edited: bool

    def holds(self, line: int) -> bool:
        """Whether a line, counted from 0, is one of these."""
        return self.first <= line <= self.last


class LineMap:
    """Where the lines of an old text are in a new one. A change of indentation is no edit."""

    def __init__(self, old: Sequence[str], new: Sequence[str]) -> None:
        self._old, self._new = [line.strip() for line in old], [line.strip() for line in new]
        self._moved: dict[int, int] = {}
        self._rewritten: dict[int, tuple[range, range]] = {}
        old, new = self._old, self._new
        shorter = min(len(old), len(new))
        start = next((n for n in range(shorter) if old[n] != new[n]), shorter)
        end = next((n for n in range(shorter - start) if old[-1 - n] != new[-1 - n]), shorter - start)
        self._keep(0, 0, start)
        self._keep(len(old) - end, len(new) - end, end)
        matcher = SequenceMatcher(None, old[start : len(old) - end], new[start : len(new) - end])
        for kind, old_from, old_to, new_from, new_to in matcher.get_opcodes():
            if kind == "equal":
                self._keep(start + old_from, start + new_from, old_to - old_from)
            elif kind == "replace":
                block = range(start + old_from, start + old_to), range(start + new_from, start + new_to)
                self._rewritten |= dict.fromkeys(block[0], block)

    def span(self, line: int, end_line: int) -> Span | None:
        """Where a statement is now, given its old lines counted from 1; `None` if it was deleted."""
        numbers = range(line - 1, min(end_line, len(self._old)))
        for number in numbers:
            if number in self._rewritten:
                self._pair(*self._rewritten[number])
        kept = [self._moved[number] for number in numbers if number in self._moved]
        if not kept:
            return None
        first, last = min(kept), max(kept)
        return Span(first, last, self._old[line - 1 : end_line] != self._new[first : last + 1])

    def _keep(self, old: int, new: int, count: int) -> None:
        self._moved.update(zip(range(old, old + count), range(new, new + count), strict=True))

    def _pair(self, old: range, new: range) -> None:
        """Match the lines of a rewritten block, the most alike first. It is slow, so it waits until it is needed."""
        for before in old:
            del self._rewritten[before]
        if len(old) * len(new) > _MAX_PAIRS:
            return
        pairs = []
        for after in new:
            matcher = SequenceMatcher(None, "", self._new[after][:_MAX_COMPARED])
            for before in old:
                matcher.set_seq1(self._old[before][:_MAX_COMPARED])
                in_place = len(old) == len(new) and before - old.start == after - new.start
                alike = matcher.ratio() if matcher.quick_ratio() >= 0.6 else 0
                if self._new[after] and (alike >= 0.6 or in_place):
                    pairs.append((-alike, not in_place, before, after))
        taken = set()
        for _, _, before, after in sorted(pairs):
            if before not in self._moved and after not in taken:
                self._moved[before] = after
                taken.add(after)
