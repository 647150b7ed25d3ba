"""Sets of interchangeable constants, and the hypercubes that they span.

Two constants are interchangeable if no formula names them and swapping them maps the evidence onto itself. A product
of such sets is a hypercube (Nath 2015, section 4.5). Its tuples with one pattern of equal components differ only by
swaps, so they behave alike under every method, and one of them can stand for all: the *canonical* tuple, which
takes each set's members in order.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from faultloc_engine.core.arrays import Floats, Ints, offsets, scramble
from faultloc_engine.mln.evidence import Evidence


class Partition(NamedTuple):
    """One domain's sets of interchangeable constants."""

    set_of: Ints  # (constants,)
    rank: Ints  # (constants,): position within its set
    members: Ints  # (constants,): set s holds members[start[s]:start[s + 1]]
    start: Ints  # (sets + 1,)

    @property
    def sizes(self) -> Ints:
        return np.diff(self.start)


class Symmetry:
    """The interchangeable constants of each type. `named` lists (type, constant) pairs that must stay alone.

    Time: linear in the listed evidence. Constants that occur together in a fact are kept apart even where a swap
    would be harmless; colour passing finds those symmetries afterwards.
    """

    def __init__(self, evidence: Evidence, named: Iterable[tuple[str, str]]) -> None:
        database = evidence.database
        signatures = {kind: np.zeros(len(domain), np.uint64) for kind, domain in database.domains.items()}
        for number, (name, predicate) in enumerate(database.predicates.items()):
            rows, values = evidence.exceptions(name)
            fact = scramble(scramble(np.nan_to_num(values, nan=-1.0) + 0.0) + np.uint64(number))
            for kind, own in zip(predicate.types, rows.T, strict=True):
                # The fact as this constant sees it: itself as -1, and the others by identity.
                seen = fact
                for other_kind, other in zip(predicate.types, rows.T, strict=True):
                    seen = scramble(seen + scramble(np.where((other == own) & (other_kind == kind), -1, other)))
                np.add.at(signatures[kind], own, seen)
        for kind, constant in set(named):
            at = database.domains[kind].index[constant]
            signatures[kind][at : at + 1] = scramble(np.array([-2 - at]))
        self.partitions = {kind: _partition(signature) for kind, signature in signatures.items()}

    @property
    def trivial(self) -> bool:
        return not any(partition.rank.any() for partition in self.partitions.values())

    def canonical(self, types: Sequence[str], rows: Ints) -> tuple[Ints, Floats]:
        """The tuple that stands for each row, and how many tuples it stands for."""
        canonical = np.empty((len(types), len(rows)), np.int64)
        count = np.ones(len(rows))
        sets = [self.partitions[kind].set_of[column] for kind, column in zip(types, rows.T, strict=True)]
        ranks: list[Ints] = []
        for at, kind in enumerate(types):
            partition = self.partitions[kind]
            earlier = [before for before in range(at) if types[before] == kind]
            rank = np.zeros(len(rows), np.int64)
            for before in earlier:
                rank = np.maximum(rank, (ranks[before] + 1) * (sets[before] == sets[at]))
            choices = partition.sizes[sets[at]] - rank
            for before in earlier:
                repeated = rows[:, before] == rows[:, at]
                rank[repeated], choices[repeated] = ranks[before][repeated], 1
            ranks.append(rank)
            count *= choices
            canonical[at] = partition.members[partition.start[sets[at]] + rank]
        return canonical.T, count


def _partition(signature: np.typing.NDArray[np.uint64]) -> Partition:
    _, set_of, sizes = np.unique(signature, return_inverse=True, return_counts=True)
    members, start = np.argsort(set_of, kind="stable"), offsets(sizes)
    rank = np.empty_like(members)
    rank[members] = np.arange(len(members)) - start[set_of[members]]
    return Partition(set_of, rank, members, start)
