"""Finding the project's file for a path that comes from another checkout, machine or system, or an installed copy."""

from __future__ import annotations

import os
import posixpath
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from urllib.parse import unquote

from ..project.layout import is_foreign_folder, is_project_source
from .spectra import FileLines, no_lines

_INSTALLED = re.compile(r"(?:.*/)?(?:site-packages|dist-packages|build/lib[^/]*)/(?:[^/]+\.egg/)?(.+)")


class FileNames:
    """`measured` lists the coverage's paths. `installed` gives the copy that ran in place of a project's file."""

    def __init__(self, root: Path, measured: Sequence[str]) -> None:
        self._root, self._measured = root, measured
        self._found: dict[str, str | None] = {}
        self.installed: dict[str, Path] = {}
        # A checkout elsewhere puts one prefix before all its files. Chance matches, such as a system header that has
        # the name of one of the project's, have other prefixes and are few.
        votes: dict[str, int] = defaultdict(int)
        for name in map(_normal, measured):
            for prefix, _ in self._splits(name)[:1] if not _INSTALLED.match(name) else ():
                votes[prefix] += 1
        own = f"{root.as_posix()}/"
        best = own if own in votes else max(votes, key=lambda prefix: (votes[prefix], -len(prefix)), default=own)
        self._prefixes = {best, own, ""}

    def find(self, name: str) -> str | None:
        """The path within the project, if the file is the project's own."""
        if name not in self._found:
            normal = _normal(name)
            paths = (
                path for prefix, path in self._splits(normal) if prefix in self._prefixes or not prefix.strip("./")
            )
            self._found[name] = next(filter(self._is_own, paths), None) or self._elsewhere(normal)
        return self._found[name]

    def find_in_stack(self, name: str) -> str | None:
        """The same for a place in a failure's text. Java's stacks give a file's name alone.

        A file that was not measured counts only if it is of the same language as one that was; a message may as well
        quote a place in a test's input.
        """
        namesakes = [path for path in self._paths if path.rpartition("/")[2] == name] if "/" not in name else []
        path = namesakes[0] if len(namesakes) == 1 and not os.path.isfile(self._root / name) else self.find(name)
        return path if path and path.endswith(self._suffixes) else None

    def translate(self, lines: Mapping[str, set[int]], into: FileLines | None = None) -> FileLines:
        """The lines of the project's own files, by their paths in it."""
        into = no_lines() if into is None else into
        for file, numbers in lines.items():
            if path := self.find(file):
                into[path] |= numbers
        return into

    @cached_property
    def _paths(self) -> set[str]:
        return set(filter(None, map(self.find, self._measured)))

    @cached_property
    def _suffixes(self) -> tuple[str, ...]:
        return (".py", *{posixpath.splitext(path)[1] or path for path in self._paths})

    def _splits(self, name: str) -> list[tuple[str, str]]:
        """Each way to cut a path so that its end is a file of the project, longest end first."""
        cuts = [0, *(match.end() for match in re.finditer("/", name))]
        return [
            (name[:cut], name[cut:])
            for cut in cuts
            if not name[cut:].startswith(("/", "../")) and os.path.isfile(self._root / name[cut:])
        ]

    def _is_own(self, path: str) -> bool:
        """A link in a cloned project may lead to any file of the user's, which must not get into a report."""
        return is_project_source(self._root, path) and (self._root / path).resolve().is_relative_to(
            self._root.resolve()
        )

    def _elsewhere(self, name: str) -> str | None:
        """The one file whose path ends as an installed copy's does, or as one relative to a folder further down."""
        installed = _INSTALLED.match(name)
        if not installed and ("/" not in name or re.match(r"/|\.\./|\w:|.*node_modules/", name)):
            return None
        end = installed[1] if installed else name
        fitting = [
            path
            for path in self._by_name.get(posixpath.basename(end), ())
            if f"/{path}".endswith(f"/{end}") and self._is_own(path)
            # `pkg/vendor/six.py` is not what gets installed as `six.py`.
            if not (installed and path != end and (self._root / path.removesuffix(end) / "__init__.py").exists())
        ]
        fitting = [path for path in fitting if path in (end, f"src/{end}")] or fitting
        if len(fitting) != 1:
            return None
        if installed:
            self.installed[fitting[0]] = self._root / name
        return fitting[0]

    @cached_property
    def _by_name(self) -> dict[str, list[str]]:
        found = defaultdict(list)
        for top, folders, names in os.walk(self._root):
            above = Path(top).relative_to(self._root)
            folders[:] = [name for name in folders if not is_foreign_folder(self._root, (above / name).as_posix())]
            for name in names:
                found[name].append((above / name).as_posix())
        return found


def _normal(name: str) -> str:
    name = unquote(name.removeprefix("file://")) if name.startswith("file://") else name
    return posixpath.normpath(name.replace("\\", "/"))
