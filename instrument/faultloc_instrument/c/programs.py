"""The programs and libraries that a build has linked, as `describe` and the runtime wrote them down.

Journals refer to code and counters by a *name*: one number, with a program's tag in its upper 32 bits and an offset
within that program in the lower ones.
"""

from __future__ import annotations

import json
import os
import re
import shutil
import struct
import subprocess
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from .describe import kept_name

OFFSET_BITS = 32
_OFFSET = (1 << OFFSET_BITS) - 1
_LOCATION = re.compile(r"(.+):([1-9]\d*)(?: \(discriminator \d+\))?")


class Spot(NamedTuple):
    """A line of a file, by its full path, in the function with this symbol."""

    symbol: str
    path: str
    line: int


@dataclass(frozen=True)
class Program:
    """`tests` has the functions of its test code, by their offsets."""

    tag: int
    path: str
    framework: str
    tests: dict[int, Spot]


class Programs:
    """Reads the tables in `folder` when they are first needed."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._known: dict[int, Program] = {}
        self._lines: dict[int, Spot | None] = {}

    def _file(self, tag: int, suffix: str) -> Path:
        return self._folder / f"{tag:08x}.{suffix}"

    def get(self, tag: int) -> Program:
        """The program with a tag; an empty one if it was not described."""
        if tag not in self._known:
            try:
                about = json.loads(self._file(tag, "json").read_bytes())
                tests = {int(offset): Spot(*spot) for offset, spot in about["tests"].items()}
                self._known[tag] = Program(tag, about["path"], about["framework"], tests)
            except (OSError, ValueError):
                self._known[tag] = Program(tag, "", "", {})
        return self._known[tag]

    def all(self) -> list[Program]:
        """Every program, the newest first."""
        files = sorted(self._folder.glob("*.json"), key=lambda file: -file.stat().st_mtime_ns)
        return [self.get(int(file.stem, 16)) for file in files]

    def at(self, path: Path) -> Program | None:
        """The program that was last linked to this path."""
        return self._by_path.get(os.path.realpath(path))

    @cached_property
    def _by_path(self) -> dict[str, Program]:
        return {os.path.realpath(one.path): one for one in reversed(self.all())}

    def kept(self, path: str) -> Path:
        """A program's file, even if it has been deleted since it was linked."""
        # It may have been linked by the test itself.
        found = None if os.path.exists(path) else Programs(self._folder).at(Path(path))
        return self._file(found.tag, "elf") if found else Path(path)

    def notes(self, counts_file: str) -> Path:
        """The notes that belong to a `.gcda` file, even if they have been deleted since they were linked."""
        stem = counts_file.removesuffix(".gcda")
        usual, kept = Path(f"{stem}.gcno"), self._folder / kept_name(stem)
        return kept if not usual.exists() and kept.exists() else usual

    def prune(self) -> None:
        """Forget the programs whose path a later link has taken."""
        taken: set[str] = set()
        for program in self.all():
            if program.path in taken:
                for file in self._folder.glob(f"{program.tag:08x}.*"):
                    file.unlink()
            taken.add(program.path)

    def function(self, name: int) -> Spot:
        """The function of the test code that begins here."""
        return self.get(name >> OFFSET_BITS).tests.get(name & _OFFSET) or Spot("", "", 0)

    def lines(self, names: Iterable[int]) -> dict[int, Spot | None]:
        """The source lines of instructions, among others."""
        asked: dict[int, list[int]] = defaultdict(list)
        for name in set(names).difference(self._lines):
            asked[name >> OFFSET_BITS].append(name)
        for tag, own in asked.items():
            file = self._file(tag, "elf")
            found = look_up(file if file.exists() else Path(self.get(tag).path), [name & _OFFSET for name in own])
            self._lines.update({name: spot if spot.line else None for name, spot in zip(own, found, strict=True)})
        return self._lines

    def counters(self, tag: int) -> Iterator[tuple[str, bytes, int, int]]:
        """For each function of a program: its `.gcda` file, its key there, and its counters' name and number."""
        name = ""
        with suppress(OSError):
            for row in os.fsdecode(self._file(tag, "counters").read_bytes()).splitlines():
                if row.startswith("\t"):
                    *key, offset, size = map(int, row.split())
                    yield name, struct.pack("<3I", *key), tag << OFFSET_BITS | offset, size
                else:
                    name = row


def symbolizer() -> str | None:
    """The path of `addr2line`, or of a tool like it."""
    return next(filter(None, map(shutil.which, ("addr2line", "llvm-addr2line", "eu-addr2line"))), None)


def look_up(file: Path, offsets: Sequence[int]) -> list[Spot]:
    """The function and line of each offset in a program. The line is 0 where it is not known."""
    rows: list[str] = []
    if tool := symbolizer():
        question = "".join(f"{offset:#x}\n" for offset in offsets).encode()
        done = subprocess.run([tool, "-f", "-C", "-e", file], input=question, capture_output=True)
        rows = os.fsdecode(done.stdout).split("\n")
    rows += [""] * (2 * len(offsets) - len(rows))
    found = [(rows[2 * n], _LOCATION.fullmatch(rows[2 * n + 1])) for n in range(len(offsets))]
    return [Spot(symbol, at[1], int(at[2])) if at else Spot(symbol, "", 0) for symbol, at in found]


def plain_name(symbol: str) -> str:
    """A function's own name, from its symbol or its C++ signature.

    >>> [plain_name(name) for name in ("low", "_ZL8test_lowv", "_ZN5shape4Ring4areaEv", "int a::get<int>(char) const")]
    ['low', 'test_low', 'area', 'get']
    """
    if start := re.match(r"_Z[ZNKL]*(?=\d)", symbol):
        at, name = start.end(), symbol
        while size := re.match(r"L?(\d+)", symbol[at:]):
            at += size.end() + int(size[1])
            name = symbol[at - int(size[1]) : at]
            if "N" not in start[0]:
                break
        return name
    if (bare := symbol.replace("(anonymous namespace)", "")).count("(") and "operator" not in bare:
        bare = bare.partition("(")[0]
        while (shorter := re.sub(r"<[^<>]*>|\[abi:\w+\]", "", bare)) != bare:
            bare = shorter
        return re.split(r"::| ", bare)[-1]
    return symbol
