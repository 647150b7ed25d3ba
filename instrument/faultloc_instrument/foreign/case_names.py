"""Matching the names that two tools give to one test."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Sequence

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
        """Cases by every ending of their reduced names; one tool often leaves out folders that the other names."""
        if reduce not in self._indexes:
            index = self._indexes[reduce] = defaultdict(list)
            for position, case in enumerate(self._cases):
                keys, shortest = set(map(reduce, (case.result.id, *case.long_names))), len(reduce(case.name))
                for ending in {key[start:] for key in keys for start in range(len(key) - shortest + 1)}:
                    index[ending].append(position)
        return self._indexes[reduce]

    def find(self, names: Sequence[str]) -> list[int]:
        """One case; or all that a parametrized test, a class or a suite comprises; or none, if unknown or ambiguous."""
        for name in names:
            if len(found := self._plain.get(name, [])) == 1:
                return found
            for reduce in (_exact, _loose, _bare):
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
        return [
            position
            for position, case in enumerate(self._cases)
            if any(group and _loose(group) in groups for group in (case.group, *case.suites[-1:]))
        ]

    def namesakes(self, names: Sequence[str]) -> list[int]:
        """The cases, of several suites, that a name fits equally well."""
        return next((found for name in names if (found := self._index(_loose).get(_loose(name)))), [])
