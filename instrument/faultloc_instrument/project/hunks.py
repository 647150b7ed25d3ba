"""A change to a project as hunks, any of which can be undone while the others stay."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from difflib import SequenceMatcher
from functools import cached_property, lru_cache
from itertools import islice, takewhile, zip_longest

from ..system.files import decode, encoding_of
from .copy import LINK, Blob, Overlay
from .inert import tokens

_MOST_COMPARED = 20_000  # lines of one file; a longer stretch is one hunk
_MOST_PAIRS = 2_500  # old lines times new lines of one hunk, that are compared letter by letter
_ALIKE = 0.55
_MOST_PARTS = 4
_REMARK = re.compile(rb"\s*($|#\s|//|/\*)")
_WORD = re.compile(rb"\w+|[<>=!+*/%&|^-]+|\s+|.")
Span = tuple[int, int, int, int]


@dataclass(frozen=True, eq=False)
class FileChange:
    """One file at the base and now; `None` where it does not exist. `path` is today's, and `old_path` the base's."""

    old_path: str
    path: str
    before: Blob | None
    after: Blob | None

    @cached_property
    def is_text(self) -> bool:
        sides = [blob for blob in (self.before, self.after) if blob]
        return all(b.mode != LINK and b"\0" not in b.data[:8000] and "16" not in encoding_of(b.data[:4]) for b in sides)

    @cached_property
    def lines(self) -> list[bytes]:
        """Today's lines, with their ends."""
        return self.after.data.splitlines(keepends=True) if self.after else []

    @cached_property
    def hunks(self) -> list[Hunk]:
        """What changed in the text, and one hunk without lines for all else: the name, the mode, or binary data."""
        if not self.is_text:
            return [Hunk(self, 0, 0)]
        old = self.before.data.splitlines(keepends=True) if self.before else []
        spans = _slid(_spans(old, self.lines), old, self.lines)
        hunks = [Hunk(self, a, c, tuple(old[a:b]), tuple(self.lines[c:d])) for a, b, c, d in spans]
        moved = self.before and self.after and (self.old_path, self.before.mode) != (self.path, self.after.mode)
        return [Hunk(self, 0, 0), *hunks] if moved or not hunks else hunks


@dataclass(frozen=True)
class Hunk:
    """The `old` lines, which began at index `old_start` of the file, gave way to the `new` ones at index `start`."""

    file: FileChange
    old_start: int
    start: int
    old: tuple[bytes, ...] = field(default=(), repr=False)
    new: tuple[bytes, ...] = field(default=(), repr=False)

    def __hash__(self) -> int:
        return hash((id(self.file), self.old_start, self.start, len(self.old), len(self.new)))

    @property
    def place(self) -> tuple[str, int, int]:
        """For sorting hunks in the order of the source."""
        return self.file.path, self.start, self.old_start

    @cached_property
    def span(self) -> tuple[int, int]:
        """The first and last line of today's file, from 1. A deletion stands at the nearest line of its own block."""
        if self.new or not self.old:
            return self.start + 1, self.start + max(len(self.new), 1)
        path, lines = self.file.path, self.file.lines
        depth = min((indent(line) for line in self.old if line.strip()), default=0)
        after = next((n for n in range(self.start, len(lines)) if tokens(path, decode(lines[n]))), None)
        before = next((n for n in reversed(range(self.start)) if tokens(path, decode(lines[n]))), None)
        fits = after is not None and indent(lines[after]) >= depth and lines[after].strip(b"}]); \t\r\n,")
        line = (after if fits or before is None else before) or 0
        return line + 1, line + 1

    @property
    def diff(self) -> str:
        """The old lines behind `-`, and the new ones behind `+`; or a note, if it is not the text that changed."""
        if self.old or self.new:
            rows = [(sign, line) for sign, lines in (("-", self.old), ("+", self.new)) for line in lines]
            return "".join(sign + decode(line).removesuffix("\n") + "\n" for sign, line in rows)
        file = self.file
        if not file.before or not file.after:
            return "(new file)\n" if file.after else "(deleted)\n"
        if file.old_path != file.path:
            return f"(renamed from {file.old_path})\n"
        if file.before.mode != file.after.mode:
            return f"(mode {file.before.mode:o} became {file.after.mode:o})\n"
        return "(link changed)\n" if file.after.mode == LINK else "(binary file changed)\n"

    def split(self) -> list[Hunk]:
        """The same change line by line: each new line with the old one that it resembles, if there is one."""
        pieces, old_at, at = [], self.old_start, self.start
        for old, new in paired(self.old, self.new):
            if old != new:
                pieces.append(Hunk(self.file, old_at, at, (old,) if old else (), (new,) if new else ()))
            old_at, at = old_at + bool(old), at + bool(new)
        return pieces or [self]

    def parts(self) -> list[Hunk]:
        """If one line was changed in a few places: for each, the change from a line that differs only there."""
        if len(self.old) != 1 or len(self.new) != 1 or max(len(self.old[0]), len(self.new[0])) > 400:
            return []
        old, new = _WORD.findall(self.old[0]), _WORD.findall(self.new[0])
        steps = [step for step in SequenceMatcher(None, old, new, autojunk=False).get_opcodes() if step[0] != "equal"]
        lines = (
            b"".join((*new[:c], *old[a:b], *new[d:]))
            for _, a, b, c, d in steps
            if b"".join(old[a:b] + new[c:d]).strip()
        )
        return [replace(self, old=(line,)) for line in lines] if 1 < len(steps) <= _MOST_PARTS else []


def indent(line: bytes | str) -> int:
    """How far a line is indented."""
    return len(line) - len(line.lstrip())


def undone(hunks: Iterable[Hunk]) -> Overlay:
    """The files as they would be without these hunks, which must not overlap. `None` stands for no file."""
    by_file: dict[FileChange, list[Hunk]] = defaultdict(list)
    for hunk in hunks:
        by_file[hunk.file].append(hunk)
    overlay: dict[str, Blob | None] = {}
    for file, own in by_file.items():
        whole = any(not hunk.old and not hunk.new for hunk in own)
        lines = list(file.lines)
        for hunk in sorted(own, key=lambda hunk: (hunk.place, len(hunk.old) + len(hunk.new)), reverse=True):
            lines[hunk.start : hunk.start + len(hunk.new)] = hunk.old
        ended = (line if line.endswith((b"\n", b"\r")) else line + b"\n" for line in lines[:-1])
        data = b"".join((*ended, *lines[-1:])) if file.is_text else file.before.data if file.before else b""
        if not file.before and not data:
            overlay.setdefault(file.path, None)
        elif file.before and (whole or not file.after):
            overlay.setdefault(file.path, None)
            overlay[file.old_path] = Blob(data, file.before.mode)
        elif file.after:
            overlay[file.path] = Blob(data, file.after.mode)
    return overlay


def joined(hunks: Iterable[Hunk]) -> list[Hunk]:
    """The hunks in the order of the source, with those that touch made one."""
    result: list[Hunk] = []
    for hunk in sorted(hunks, key=lambda hunk: hunk.place):
        last = result[-1] if result else None
        touches = last and (last.file, last.old_start + len(last.old), last.start + len(last.new)) == (
            hunk.file, hunk.old_start, hunk.start)  # fmt: skip
        if last and touches and (last.old or last.new) and (hunk.old or hunk.new):
            result[-1] = Hunk(last.file, last.old_start, last.start, last.old + hunk.old, last.new + hunk.new)
        else:
            result.append(hunk)
    return result


def paired(old: Sequence[bytes], new: Sequence[bytes]) -> Iterator[tuple[bytes, bytes]]:
    """Old and new lines side by side, in order, with `b""` opposite a line that has no counterpart."""
    if len(old) * len(new) > _MOST_PAIRS:
        yield from zip_longest(old, new, fillvalue=b"")
        return
    # The alignment whose pairs have the greatest likeness in sum, found as a longest common subsequence is.
    best = [[0.0] * (len(new) + 1) for _ in range(len(old) + 1)]
    for i in reversed(range(len(old))):
        for j in reversed(range(len(new))):
            best[i][j] = max(best[i + 1][j], best[i][j + 1], best[i + 1][j + 1] + _likeness(old[i], new[j]))
    i = j = 0
    while i < len(old) or j < len(new):
        gone, come = i, j
        while gone < len(old) and best[gone + 1][j] == best[i][j]:
            gone += 1
        while come < len(new) and best[gone][come + 1] == best[i][j]:
            come += 1
        yield from _in_turn(old[i:gone], new[j:come])
        if gone < len(old) and come < len(new):
            yield old[gone], new[come]
        i, j = gone + 1, come + 1


def _in_turn(old: Sequence[bytes], new: Sequence[bytes]) -> Iterator[tuple[bytes, bytes]]:
    """Pair unlike lines as they come, but never code with a comment or a blank line."""
    i = j = 0
    while i < len(old) or j < len(new):
        before, after = old[i] if i < len(old) else b"", new[j] if j < len(new) else b""
        if before and after and (is_remark := bool(_REMARK.match(before))) != bool(_REMARK.match(after)):
            before, after = (before, b"") if is_remark else (b"", after)
        yield before, after
        i, j = i + bool(before), j + bool(after)


@lru_cache(maxsize=2**14)  # the search and each ranking pair the same lines
def _likeness(old: bytes, new: bytes) -> float:
    matcher = SequenceMatcher(None, old.strip()[:200], new.strip()[:200], autojunk=False)
    if matcher.real_quick_ratio() < _ALIKE or matcher.quick_ratio() < _ALIKE or (ratio := matcher.ratio()) < _ALIKE:
        return 0.0
    return ratio if old.strip() else 0.1


def _spans(old: Sequence[bytes], new: Sequence[bytes]) -> list[Span]:
    """The ranges of old and of new lines that differ."""
    head = next((n for n, (a, b) in enumerate(zip(old, new, strict=False)) if a != b), min(len(old), len(new)))
    old, new = old[head:], new[head:]
    ends = zip(reversed(old), reversed(new), strict=False)
    tail = next((n for n, (a, b) in enumerate(ends) if a != b), min(len(old), len(new)))
    old, new = old[: len(old) - tail], new[: len(new) - tail]
    if max(len(old), len(new)) > _MOST_COMPARED:
        return [(head, head + len(old), head, head + len(new))]
    steps = SequenceMatcher(None, old, new).get_opcodes()
    return [(head + a, head + b, head + c, head + d) for kind, a, b, c, d in steps if kind != "equal"]


def _slid(spans: list[Span], old: Sequence[bytes], new: Sequence[bytes]) -> Iterator[Span]:
    """Lines that were added or deleted beside their like could be taken for those. No two spans come to touch."""
    free = 0
    for at, (a, b, c, d) in enumerate(spans):
        room = c - free, (spans[at + 1][2] - 1 if at + 1 < len(spans) else len(new)) - d
        by = _best_shift(new, c, d, *room) if a == b else _best_shift(old, a, b, *room) if c == d else 0
        free = d + by + 1
        yield a + by, b + by, c + by, d + by


def _best_shift(lines: Sequence[bytes], start: int, end: int, above: int, below: int) -> int:
    """Among the places where a block could stand just as well, the one at which it begins least indented."""
    up = takewhile(lambda by: lines[start + by] == lines[end + by], range(-1, -above - 1, -1))
    down = takewhile(lambda by: lines[start + by - 1] == lines[end + by - 1], range(1, below + 1))
    return min([0, *islice(down, 50), *islice(up, 50)], key=lambda by: _depth(lines[start + by : end + by]))


def _depth(block: Sequence[bytes]) -> int:
    """The indent of its first line of code; a closing bracket is no start."""
    first = next((line for line in block if line.strip()), b"")
    return indent(first) + first.lstrip().startswith((b"}", b")", b"]"))
