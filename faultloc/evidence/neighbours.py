"""How the candidates stand to one another, as arrays, and the sums over them that many signals take."""

from __future__ import annotations

from collections.abc import Hashable, Iterable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .formulas import Floats
from .spectrum import Spectrum
from .statements import Place

Indices = NDArray[np.intp]
Signals = dict[str, ArrayLike]


class Neighbours:
    """Each array has one entry for each candidate. Those that point to another candidate hold -1 for none.

    `unit` numbers the functions; outside any, each statement is a unit of its own. `owner` numbers the outermost
    classes and functions in the same way.
    """

    def __init__(self, spectrum: Spectrum) -> None:
        self.spectrum = spectrum
        pairs = list(zip(spectrum.places, spectrum.statements, strict=True))
        self.file = numbered(place.file for place, _ in pairs)
        self.unit = numbered((place.file, statement.scope or place.position) for place, statement in pairs)
        self.owner = numbered((p.file, s.function.partition(".")[0] or p.position) for p, s in pairs)
        self.parent = np.array([spectrum.index.get(Place(p.file, s.parent), -1) for p, s in pairs], np.intp)
        self.symbol = np.array([statement.symbol for statement in spectrum.statements], str)
        self.name = [statement.function.rpartition(".")[2] for statement in spectrum.statements]
        order = np.argsort(self.unit, kind="stable")
        follows = self.unit[order[1:]] == self.unit[order[:-1]]
        self.previous, self.next = np.full(len(pairs), -1), np.full(len(pairs), -1)
        self.previous[order[1:][follows]] = order[:-1][follows]
        self.next[order[:-1][follows]] = order[1:][follows]

    def unit_max(self, values: ArrayLike) -> Floats:
        """For each candidate, the largest value in its function."""
        return group_max(self.unit, values)

    def or_users(self, values: ArrayLike) -> Floats:
        """The values, with each constant's raised to the largest among the statements that read it."""
        result = np.array(values, float)
        constant = self.unit[self.spectrum.users] != self.unit[self.spectrum.definitions]
        constant &= ~self.spectrum.wiring[self.spectrum.definitions]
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
