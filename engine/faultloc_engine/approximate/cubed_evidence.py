"""Evidence as hypercubes, and the atoms that a tolerance for noise flips."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from faultloc_engine.approximate.cubes import Budget, Cube, partitions, tuples
from faultloc_engine.approximate.formation import UNLISTED, form
from faultloc_engine.core.arrays import Bools, Floats, Ints, row_keys
from faultloc_engine.core.database import Database
from faultloc_engine.mln.changeable import overridden
from faultloc_engine.mln.evidence import Evidence

MAX_AXES = 6  # the patterns of equal constants grow as the Bell numbers
_STEPS = 3_000_000


class Relation(NamedTuple):
    """The atoms of a predicate with one pattern of equal arguments. Argument i lies on the axis `pattern[i]`."""

    predicate: str
    pattern: tuple[int, ...]
    kinds: tuple[str, ...]  # the type of each axis

    @classmethod
    def of(cls, predicate: str, types: Sequence[str], pattern: tuple[int, ...]) -> "Relation":
        return cls(predicate, pattern, tuple(types[pattern.index(axis)] for axis in range(len(set(pattern)))))

    def select(self, rows: Ints) -> tuple[Bools, Ints]:
        """Which of the predicate's rows have this pattern, and those rows with one column for each axis."""
        first = [self.pattern.index(axis) for axis in range(len(self.kinds))]
        fits = (rows == rows[:, first][:, list(self.pattern)]).all(axis=1)
        for axis, kind in enumerate(self.kinds):
            for before in (before for before in range(axis) if self.kinds[before] == kind):
                fits &= rows[:, first[axis]] != rows[:, first[before]]
        return fits, rows[fits][:, first]


class CubedEvidence:
    """`cubes` covers each predicate's atoms with (hypercube, value) pairs, and `noisy` is the evidence that they state.

    `flipped` lists the rows on which it differs from the true evidence. Exclusive predicates, whose blocks noise would
    break, and those of over six arguments keep their evidence and get no hypercubes.
    """

    def __init__(self, evidence: Evidence, noise: int) -> None:
        self.cubes: dict[Relation, list[tuple[Cube, float]]] = {}
        database, budget, changes = evidence.database, Budget(_STEPS), {}
        for name, predicate in database.predicates.items():
            if predicate.exclusive or predicate.arity > MAX_AXES:
                continue
            rows, values = evidence.exceptions(name)
            distinct, labels = np.unique(values, return_inverse=True)
            meanings = np.append(distinct, evidence.default(name))  # the last is UNLISTED's
            stated = Database(database)
            for relation in relations(database, name):
                fits, own = relation.select(rows)
                shape = [len(database.domains[kind]) for kind in relation.kinds]
                found = form(own, labels[fits], shape, relation.kinds, noise, budget)
                self.cubes[relation] = [(cube, float(meanings[label])) for label in found for cube in found[label]]
                for label in found.keys() - {UNLISTED} if noise else ():
                    covered = np.concatenate([tuples(cube, relation.kinds) for cube in found[label]])
                    stated.add_rows(name, covered[:, list(relation.pattern)], meanings[label])
            if noise and len((flips := _differences(evidence, stated, name, rows))[0]):
                changes[name] = flips
        self.flipped: dict[str, Ints] = {name: rows for name, (rows, _) in changes.items()}
        self.noisy = overridden(evidence, changes) if changes else evidence


def relations(database: Database, predicate: str) -> Iterator[Relation]:
    types = database.predicates[predicate].types
    return (Relation.of(predicate, types, pattern) for pattern in partitions(types))


def _differences(evidence: Evidence, stated: Database, name: str, listed: Ints) -> tuple[Ints, Floats]:
    rows = np.concatenate([listed, stated.facts(name).rows])
    rows = rows[np.unique(row_keys(rows), return_index=True)[1]]
    true, noisy = evidence.values(name, rows), stated.lookup(name, rows, evidence.default(name))
    differs = (true != noisy) & ~(np.isnan(true) & np.isnan(noisy))
    return rows[differs], noisy[differs]
