"""Which of a statement's values are worth showing, and in what words."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

from faultloc_instrument.runs.run import Value

MOST_SHOWN = 4


class Values:
    """The values of a run, to be looked up by statement."""

    def __init__(self, values: Iterable[Value]) -> None:
        self._by_path: defaultdict[str, list[Value]] = defaultdict(list)
        for value in values:
            self._by_path[value.path].append(value)

    def of(self, path: str, line: int, end_line: int, focus: int = 0) -> tuple[str, ...]:
        """Phrases for the statement on these lines: "`to` was None here; never in 37 passing tests", "`n` = 10".

        All come from one failing test, the one that differs most from the passing tests. What differs comes first,
        then what the line `focus` mentions, and objects of which only the class is known come last.
        """
        by_test: dict[str, list[Value]] = {}
        for value in self._by_path.get(path, ()):
            if line <= value.line <= end_line:
                by_test.setdefault(value.test, []).append(value)
        if not by_test:
            return ()
        values = max(by_test.values(), key=lambda values: sum(bool(value.contrast) for value in values))
        values.sort(
            key=lambda value: (not value.contrast, value.shown.startswith("<"), value.line != focus, value.line)
        )
        chosen: dict[str, Value] = {}
        for value in values:
            if value.contrast or not _says_nothing(value, values):
                chosen.setdefault(value.name, value)
        return tuple(_phrase(value) for value in list(chosen.values())[:MOST_SHOWN])


def _says_nothing(value: Value, others: Iterable[Value]) -> bool:
    """Of `self` the class is no news, and an object need not be shown beside one of its own attributes."""
    if value.name == "self" and value.shown.startswith("<"):
        return True
    return any(other.name.startswith(f"{value.name}.") for other in others)


def _phrase(value: Value) -> str:
    if value.contrast:
        return f"`{value.name}` was {value.shown} here; {value.contrast}"
    return f"`{value.name}` = {value.shown}"
