"""The two files of the gcov format: notes (`.gcno`), which hold each function's flow graph, and counts (`.gcda`).

gcov would read the notes anew for every test, which takes many times longer than a short test does. The layouts
here are those of gcc 8 to 15 and of clang, which writes gcc 4.8's or gcc 11's.
"""

from __future__ import annotations

import os
import struct
from dataclasses import dataclass, field

_FUNCTION, _BLOCKS, _ARCS, _LINES, _COUNTS = 0x01000000, 0x01410000, 0x01430000, 0x01450000, 0x01A10000
_PAIR = struct.Struct("<Ii")
_ON_TREE = 1
_CLANG = 48
_KNOWN = frozenset({_CLANG, *range(80, 160)})


class UnreadableError(Exception):
    """The file is damaged, or of a version that only its own gcov knows."""


@dataclass
class Function:
    """A flow graph whose block 0 is the entry and block 1 the exit.

    Only the `measured` arcs have counters; the others form a spanning `tree`. `lines` gives (block, file, line) in
    the order of execution. `key` is the function's number and checksums, as the counts repeat them.
    """

    key: bytes
    name: str
    file: str
    line: int
    blocks: int = 0
    measured: list[tuple[int, int]] = field(default_factory=list)
    tree: list[tuple[int, int]] = field(default_factory=list)
    lines: list[tuple[int, str, int]] = field(default_factory=list)


@dataclass
class Notes:
    """The functions of one object file. `folder` is where the compiler ran, if the version tells."""

    by_clang: bool
    folder: str
    functions: list[Function]


def version_of(data: bytes) -> int:
    """The gcc version that a file's header claims: 122 for 12.2."""
    if len(data) < 12 or data[:4] not in (b"oncg", b"adcg"):
        raise UnreadableError("it has no gcov header")
    first, second, third = data[7], data[6] - ord("0"), data[5] - ord("0")
    return (first - ord("A")) * 100 + second * 10 + third if first >= ord("A") else (first - ord("0")) * 10 + third


def read_notes(data: bytes, graphs: bool = True) -> Notes:
    """Parse a `.gcno` file. Without `graphs`, the functions have only their names and places."""
    version = version_of(data)
    if version not in _KNOWN:
        raise UnreadableError(f"it is of version {version / 10}")
    try:
        return _read_notes(data, version, graphs)
    except (struct.error, IndexError) as error:
        raise UnreadableError("it is damaged") from error


def _read_notes(data: bytes, version: int, graphs: bool) -> Notes:
    unit = 1 if version >= 120 else 4
    names: dict[bytes, str] = {}

    def string(at: int) -> tuple[str, int]:
        stop = at + 4 + struct.unpack_from("<I", data, at)[0] * unit
        raw = data[at + 4 : stop]
        if raw not in names:
            names[raw] = os.fsdecode(raw.rstrip(b"\0"))
        return names[raw], stop

    at = 16 if version >= 120 else 12
    folder, at = string(at) if version >= 90 else ("", at)
    at += 4 * (version >= 80)
    functions: list[Function] = []
    while at + 8 <= len(data):
        tag, size = _PAIR.unpack_from(data, at)
        start, at = at + 8, at + 8 + abs(size) * unit
        if at > len(data):
            raise UnreadableError("it is truncated")
        if tag == _FUNCTION:
            name, cursor = string(start + 12)
            file, cursor = string(cursor + 4 * (version >= 80))
            functions.append(Function(data[start : start + 12], name, file, struct.unpack_from("<I", data, cursor)[0]))
        elif not graphs:
            continue
        elif tag == _BLOCKS:
            functions[-1].blocks = struct.unpack_from("<I", data, start)[0] if version >= 80 else size
            if not 2 <= functions[-1].blocks <= len(data):
                raise UnreadableError("it is damaged")
        elif tag == _ARCS:
            words = struct.unpack_from(f"<{(at - start) // 4}I", data, start)
            function = functions[-1]
            for n in range(1, len(words), 2):
                (function.tree if words[n + 1] & _ON_TREE else function.measured).append((words[0], words[n]))
        elif tag == _LINES:
            block, cursor, file = struct.unpack_from("<I", data, start)[0], start + 4, functions[-1].file
            lines = functions[-1].lines
            while cursor < at:
                line, cursor = int.from_bytes(data[cursor : cursor + 4], "little"), cursor + 4
                if line:
                    lines.append((block, file, line))
                else:
                    file, cursor = string(cursor)
    by_clang = version == _CLANG or folder == "."
    return Notes(by_clang, "" if by_clang else folder, functions)


def read_counts(data: bytes, spans: dict[bytes, tuple[int, int]], total: int) -> bytearray:
    """The 64-bit counters of a `.gcda` file, put where `spans` gives each function's bytes, of `total` in all.

    A truncated file gives what it has. Raises `UnreadableError` if the file belongs to other notes.
    """
    version = version_of(data)
    unit, at = (1, 16) if version >= 120 else (4, 12)
    counts, span, end, pair = bytearray(total), None, len(data), _PAIR.unpack_from
    while at + 8 <= end:
        tag, size = pair(data, at)
        at += 8
        if size <= 0:  # gcc writes a negative size and no counters where all are zero
            continue
        size *= unit
        if tag == _FUNCTION:
            span = spans.get(data[at : at + 12])
        elif tag == _COUNTS and at + size <= end:
            if span is None or span[1] - span[0] != size:
                raise UnreadableError("it was written by a program that is older than its notes")
            counts[span[0] : span[1]] = data[at : at + size]
        at += size
    return counts
