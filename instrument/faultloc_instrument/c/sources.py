"""Which line of the project a compiler means by a file name and a line number.

A place is one number for a file and a line: `file << 32 | line`, where `file` is a position in `Places.paths`.
"""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from pathlib import Path, PurePosixPath

from ..project.copy import PrivateCopy
from ..project.inert import C_SUFFIXES
from ..system.files import read_text
from .counters.notes import Function
from .roles import is_framework, is_test_code

LINE_BITS = 32
_LINE_DIRECTIVE = re.compile(r'^[ \t]*#[ \t]*(?:line[ \t]+)?(\d+)(?:[ \t]+"([^"\n]*)")?', re.MULTILINE)
_MAY_RENUMBER = re.compile(rb'#[ \t]*(line[ \t]+\d|\d+[ \t]+")')
_INCLUDE = re.compile(r'^[ \t]*#[ \t]*include[ \t]*["<](?:[^">\n]*/)?([^">\n]+)[">]', re.MULTILINE)


class Places:
    """The files that counters and stacks have named so far. Their text is the copy's, which is what was compiled."""

    def __init__(self, copy: PrivateCopy, build_folders: Sequence[str]) -> None:
        self.paths: list[str] = []
        self.texts: list[str] = []
        self._workspace, self._build_folders = copy, build_folders
        self._numbers: dict[str, int] = {}
        self._resolved: dict[tuple[str, str, Path | None], int] = {}

    @cached_property
    def _by_name(self) -> dict[str, list[str]]:
        paths = defaultdict(list)
        for path in self._workspace.originals:
            paths[path.rpartition("/")[2]].append(path)
        return dict(paths)

    def is_generated(self, path: str) -> bool:
        """Whether the build made this file."""
        return path not in self._workspace.originals

    def is_test(self, file: int) -> bool:
        """Whether a file holds tests or a test framework."""
        return is_test_code(self.paths[file], self.texts[file])

    def number(self, path: str) -> int:
        """The number of a file, given its path in the copy. A build's plain copy of a source is that source."""
        if path not in self._numbers:
            text = read_text(self._workspace.file(path))
            twins = self._by_name.get(PurePosixPath(path).name, ()) if self.is_generated(path) else ()
            same = [twin for twin in twins if self._is_file(twin) and read_text(self._workspace.file(twin)) == text]
            self._numbers[path] = self.number(same[0]) if same else len(self.paths)
            if not same:
                self.paths.append(path)
                self.texts.append(text)
        return self._numbers[path]

    def _is_file(self, path: str) -> bool:
        return os.path.isfile(self._workspace.file(path))

    def resolve(self, name: str, folder: str = "", near: Path | None = None) -> int:
        """The number of the file that a compiler in `folder` called `name`, or -1 if it is not the project's."""
        if (key := (name, folder, near)) not in self._resolved:
            self._resolved[key] = next(map(self.number, self._candidates(name, folder, near)), -1)
        return self._resolved[key]

    def _candidates(self, name: str, folder: str, near: Path | None) -> Iterator[str]:
        tree = self._workspace.tree
        above = [base for base in (near, *near.parents) if base.is_relative_to(tree)] if near else [tree]
        for base in (folder,) if folder else (*map(str, above), *self._build_folders):
            full = Path(os.path.realpath(os.path.join(base, name)))
            for top in (tree, self._workspace.root):
                if full.is_relative_to(top) and self._is_file(path := full.relative_to(top).as_posix()):
                    yield path
        if not os.path.isabs(name):  # a generator names its input as seen from where it ran
            ending = "/" + re.sub(r"^(\.\.?/)+", "", name)
            found = [path for path in self._by_name.get(PurePosixPath(name).name, ()) if f"/{path}".endswith(ending)]
            yield from filter(self._is_file, found if len(found) == 1 else ())

    @cached_property
    def _renumbered(self) -> dict[str, dict[int, list[tuple[str, int]]]]:
        """For each file name in a `#line`, and each line number that follows from it, the lines that go by it."""
        claims: dict[str, dict[int, list[tuple[str, int]]]] = defaultdict(lambda: defaultdict(list))
        tree = self._workspace.tree
        for folder, _, names in os.walk(tree):
            for file in (Path(folder, name) for name in names if name.endswith(C_SUFFIXES)):
                if not file.is_file() or not _MAY_RENUMBER.search(file.read_bytes()):
                    continue
                path, name, shift = file.relative_to(tree).as_posix(), file.name, 0
                for number, row in enumerate(read_text(file).split("\n"), 1):
                    if directive := _LINE_DIRECTIVE.match(row):
                        name, shift = (directive[2] or name).rpartition("/")[2], int(directive[1]) - number - 1
                    elif row.strip():
                        claims[name][number + shift].append((path, number))
        return claims

    def of_line(self, name: str, line: int, near: Path | None = None, folder: str = "", hint: int | str = "") -> int:
        """The place of a line, or -1.

        Lines that `#line` gives to another file of the project, such as a grammar, stay with that file. Others go
        back to where they are written. If several go by one number, `hint` decides: a place nearby, or a name on it.
        """
        file = self.resolve(name, folder, near)
        claims = self._renumbered.get(name.rpartition("/")[2], {}).get(line, ()) if self._renumbered else ()
        if claims and file >= 0:
            claims = [claim for claim in claims if self.number(claim[0]) == file]
        if not claims:
            return file << LINE_BITS | line if file >= 0 else -1
        options = [self.number(path) << LINE_BITS | number for path, number in claims]
        if isinstance(hint, int):
            return min(options, key=lambda place: abs(place - hint))
        return next((place for place in options if hint and hint in self._text_at(place)), options[-1])

    def _text_at(self, place: int) -> str:
        file, line = divmod(place, 1 << LINE_BITS)
        return self.texts[file].split("\n", line)[line - 1]

    def locator(self, folder: str, near: Path) -> Callable[[Function], list[int]]:
        """A function that gives the place of each of a function's lines."""

        def locate(function: Function) -> list[int]:
            if not self._renumbered:
                files = {name: self.resolve(name, folder, near) for name in {name for _, name, _ in function.lines}}
                return [files[name] << LINE_BITS | line for _, name, line in function.lines]  # negative for -1
            last = self.of_line(function.file, function.line, near, folder, function.name)
            places = []
            for _, name, line in function.lines:
                places.append(last := self.of_line(name, line, near, folder, last))
            return places

        return locate

    def add_headers(self) -> None:
        """Enter the project's headers that the files so far include: their macros and tables can be at fault."""
        for text in self.texts:  # grows on the way
            for name in _INCLUDE.findall(text):
                for path in self._by_name.get(name, ()):
                    if name.endswith((".h", ".hh", ".hpp", ".hxx")) and not is_framework(path) and self._is_file(path):
                        self.number(path)
