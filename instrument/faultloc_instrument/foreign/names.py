"""Matching the names that two tools give to one test, or to one file."""

from __future__ import annotations

import os
import posixpath
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

from ..project.layout import is_project_source
from .junit import Case

Key = tuple[str, ...]
_SUFFIX = re.compile(r"\.(py|[cm]?[jt]sx?|c|cc|cpp|rs|go|rb|php|lua|sh)(?=::|$)")


def _exact(name: str) -> Key:
    """The parts of a dotted or pytest name, and last its parameters as they are."""
    head, bracket, parameters = name.partition("[")
    parts = re.split(r"::|[./\\#]", _SUFFIX.sub("", head))
    return (*filter(None, parts[:-1]), parts[-1] + bracket + parameters)


def _loose(name: str) -> Key:
    """What survives of a name in a file name or an LCOV `TN:`."""
    return tuple(re.findall(r"[^\W_]+", _SUFFIX.sub("", name).lower()))


def _bare(name: str) -> Key:
    return _exact(name.partition("[")[0])


class TestNames:
    """Finds the cases that a coverage tool's name for a test stands for."""

    __test__ = False

    def __init__(self, cases: Sequence[Case]) -> None:
        self._cases = cases
        self._plain: dict[str, list[int]] = defaultdict(list)
        for position, case in enumerate(cases):
            for name in {case.result.id, case.name}:
                self._plain[name].append(position)
        self._indexes: dict[Callable[[str], Key], dict[Key, list[int]]] = {}

    def _index(self, reduce: Callable[[str], Key]) -> dict[Key, list[int]]:
        """Cases by every ending of their reduced id; one tool often leaves out folders that the other names."""
        if reduce not in self._indexes:
            index = self._indexes[reduce] = defaultdict(list)
            for position, case in enumerate(self._cases):
                key = reduce(case.result.id)
                for start in range(len(key) - len(reduce(case.name)) + 1):
                    index[key[start:]].append(position)
        return self._indexes[reduce]

    def find(self, names: Sequence[str]) -> list[int]:
        """One case; or all that a parametrized test or a class comprises; or none, if unknown or ambiguous."""
        for name in names:
            if len(found := self._plain.get(name, [])) == 1:
                return found
        for reduce in (_exact, _loose, _bare):
            for name in names:
                found = self._index(reduce).get(reduce(name), [])
                if len(found) == 1 or (reduce is _bare and len({_bare(self._cases[n].result.id) for n in found}) == 1):
                    return found
        for name in names:  # the coverage tool may be the one with the longer name
            key = _exact(name)
            for start in range(1, len(key)):
                found = self._index(_exact).get(key[start:], [])
                if len(found) == 1 and _exact(self._cases[found[0]].result.id) == key[start:]:
                    return found
        groups = [_loose(name) for name in names]
        members = [n for n, case in enumerate(self._cases) if case.group and _loose(case.group) in groups]
        return members


class FileNames:
    """Finds the project's file for a path that may come from another checkout, machine or system."""

    def __init__(self, root: Path, measured: Sequence[str]) -> None:
        self._root = root
        self._found: dict[str, str | None] = {}
        # A checkout elsewhere puts one prefix before all its files. Chance matches, such as a system header that has
        # the name of one of the project's, have other prefixes and are few.
        votes: dict[str, int] = defaultdict(int)
        for name in map(_normal, measured):
            for prefix, _ in self._splits(name)[:1]:
                votes[prefix] += 1
        own = f"{root.as_posix()}/"
        best = own if own in votes else max(votes, key=lambda prefix: (votes[prefix], -len(prefix)), default=own)
        self._prefixes = {best, own, ""}

    def _splits(self, name: str) -> list[tuple[str, str]]:
        """Each way to cut a path so that its end is a file of the project, longest end first."""
        cuts = [0, *(match.end() for match in re.finditer("/", name))]
        return [
            (name[:cut], name[cut:])
            for cut in cuts
            if not name[cut:].startswith(("/", "../")) and os.path.isfile(self._root / name[cut:])
        ]

    def find(self, name: str) -> str | None:
        """The path within the project, if the file is the project's own."""
        if name not in self._found:
            paths = (path for prefix, path in self._splits(_normal(name)) if self._accepts(prefix))
            self._found[name] = next((path for path in paths if is_project_source(self._root, path)), None)
        return self._found[name]

    def _accepts(self, prefix: str) -> bool:
        return prefix in self._prefixes or not prefix.strip("./")


def _normal(name: str) -> str:
    return posixpath.normpath(name.removeprefix("file://").replace("\\", "/"))
