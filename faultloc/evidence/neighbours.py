"""How the candidates stand to one another, as arrays, and the sums over them that many signals take."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from faultloc_instrument.trees import Facts

from .formulas import Floats
from .spectrum import UNREAD, Spectrum
from .statements import name_parts

Indices = NDArray[np.intp]


class Neighbours:
    """Each array has one entry for each candidate. Those that point to another candidate hold -1 for none.

    `unit` numbers the functions; outside any, each statement is a unit of its own. `owner` numbers the outermost
    classes and functions in the same way. `first` and `names` have one entry for each unit: its first candidate, and
    its name.
    """

    def __init__(self, spectrum: Spectrum) -> None:
        self.spectrum = spectrum
        statements, size = spectrum.statements, len(spectrum)
        files, positions = np.array([p.file for p in spectrum.places]), np.array([p.position for p in spectrum.places])
        scopes = np.array([statement.scope for statement in statements])
        keys, above = (files << 32) + positions, (files << 32) + [statement.parent for statement in statements]
        self.file = np.unique(files, return_inverse=True)[1]
        self.unit = np.unique((files << 32) + np.where(scopes > 0, scopes, positions), return_inverse=True)[1]
        self.first = np.unique(self.unit, return_index=True)[1]
        self.outside = scopes == 0
        heads = [(spectrum.places[at], name_parts(statements[at])) for at in self.first.tolist()]
        self.owner = numbered((p.file, parts[0] or p.position) for p, parts in heads)[self.unit]
        self.names = [parts[-1] for _, parts in heads]
        found = np.minimum(np.searchsorted(keys, above), size - 1)
        self.parent = np.where(keys[found] == above, found, -1)
        self.symbol = np.array([statement.symbol for statement in statements], "U11")
        order = np.argsort(self.unit, kind="stable")
        follows = self.unit[order[1:]] == self.unit[order[:-1]]
        self.previous, self.next = np.full(size, -1), np.full(size, -1)
        self.previous[order[1:][follows]] = order[:-1][follows]
        self.next[order[:-1][follows]] = order[1:][follows]

    def of_facts(self, measure: Callable[[Facts], float]) -> Floats:
        """A measure of what each candidate mentions."""
        spectrum, values = self.spectrum, np.full(len(self.unit), float(measure(UNREAD)))
        values[spectrum.studied] = [measure(spectrum.facts[candidate]) for candidate in spectrum.studied]
        return values

    def where(self, candidate: int, seen_from: int) -> str:
        """A candidate's place, in the reasons of another: "line 12", or "cart.py:12" if their files differ."""
        line, name = self.spectrum.statements[candidate].line, self.spectrum.path(candidate).rpartition("/")[2]
        return f"line {line}" if self.file[candidate] == self.file[seen_from] else f"{name}:{line}"

    def unit_max(self, values: ArrayLike) -> Floats:
        """For each candidate, the largest value in its function."""
        return group_max(self.unit, values)

    def or_users(self, values: ArrayLike) -> Floats:
        """The values, with each constant's raised to the largest among the statements that read it."""
        result = np.array(values, float)
        constant = self.unit[self.spectrum.users] != self.unit[self.spectrum.definitions]
        constant &= ~self.spectrum.valueless[self.spectrum.definitions]
        np.maximum.at(result, self.spectrum.definitions[constant], result[self.spectrum.users[constant]])
        return result

    def unit_sum(self, values: ArrayLike) -> Floats:
        """For each candidate, the sum over its function."""
        return np.bincount(self.unit, np.asarray(values, float))[self.unit].astype(float)

    def child_max(self, values: ArrayLike) -> Floats:
        """The largest value among each candidate's children, and at least 0."""
        result = np.zeros(len(self.parent) + 1)
        np.maximum.at(result, self.parent, values)
        return result[:-1]


def numbered(keys: Iterable[Hashable]) -> Indices:
    """Give equal keys equal numbers, from 0."""
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys], np.intp)


def group_max(groups: Indices, values: ArrayLike) -> Floats:
    """For each entry, the largest value in its group."""
    best = np.full(len(groups), -np.inf)
    np.maximum.at(best, groups, np.asarray(values, float))
    return best[groups]


def at(values: Floats, pointers: Indices, missing: ArrayLike = 0.0) -> Floats:
    """The value of the candidate that each one points to."""
    return np.where(pointers >= 0, values[pointers], missing)


def log_rank(values: Floats, among: Floats | None = None) -> Floats:
    """The log of each value's rank from the top, ties taking their middle rank."""
    ordered = np.sort(-(values if among is None else among))
    return np.asarray(np.log((np.searchsorted(ordered, -values) + np.searchsorted(ordered, -values, "right") + 1) / 2))


def spread_out(count: int, most: int) -> list[int]:
    """At most `most` positions below `count`, evenly spaced."""
    return list(range(count)) if count <= most else np.linspace(0, count - 1, most).astype(int).tolist()
