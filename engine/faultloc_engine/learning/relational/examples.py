"""What is to be predicted, and the examples of it that some databases hold."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from faultloc_engine.core.arrays import Floats, Ints, row_keys
from faultloc_engine.core.database import all_rows, rows_at
from faultloc_engine.core.formulas import Term, Var
from faultloc_engine.core.joins import Bindings, count_matches
from faultloc_engine.core.schema import Predicate, Schema
from faultloc_engine.errors import ContradictionError, ModelError, TooLargeError
from faultloc_engine.learning.relational.literals import Literal
from faultloc_engine.learning.relational.worlds import WORLD, Worlds

MAX_ATOMS = 20_000_000
MAX_CLASSES = 1000
MIN_NEGATIVES = 1000


@dataclass(frozen=True)
class Target:
    """A predicate as a random variable: true or false, or else the value of its one `!` argument."""

    predicate: Predicate
    classes: tuple[str, ...] = ()  # the values of that argument, unless they are numbers to regress on

    @classmethod
    def of(cls, schema: Schema, name: str, numeric: bool = False) -> Target:
        predicate = schema.predicate(name)
        if len(predicate.exclusive) > 1 or (numeric and not predicate.exclusive):
            raise ModelError(
                f"{predicate} needs exactly one argument marked ! to hold the value to predict, as in "
                "`Price(car, amount!)`."
            )
        if numeric or not predicate.exclusive:
            return cls(predicate)
        classes = tuple(schema.domains[predicate.types[predicate.exclusive[0]]])
        if len(classes) > MAX_CLASSES:
            raise TooLargeError(f"{predicate} has {len(classes):,} classes, too many to learn. Use a regression tree.")
        return cls(predicate, classes)

    @property
    def name(self) -> str:
        return self.predicate.name

    @property
    def boolean(self) -> bool:
        return not self.predicate.exclusive

    @property
    def width(self) -> int:
        """How many numbers a prediction has: false and true, one for each class, or one for a regression."""
        return 2 if self.boolean else len(self.classes) or 1

    @cached_property
    def keys(self) -> dict[int, Var]:
        """The head's variables, by their position among the arguments."""
        positions = [at for at in range(self.predicate.arity) if at not in self.predicate.exclusive]
        return {at: Var("xyz"[n] if n < 3 else f"x{n + 1}") for n, at in enumerate(positions)}

    @cached_property
    def types(self) -> dict[Var, str]:
        return {variable: self.predicate.types[at] for at, variable in self.keys.items()}

    def head(self, value: Term = "") -> Literal:
        return Literal(self.name, tuple(self.keys.get(at, value) for at in range(self.predicate.arity)))

    def table(self, rows: Ints) -> Bindings:
        """The examples that rows of the predicate, led by their database's number, are about."""
        return Bindings({WORLD: rows[:, 0]} | {v: rows[:, at + 1] for at, v in self.keys.items()}, len(rows))

    def rows(self, table: Bindings, value: int = 0) -> Ints:
        """The inverse of `table`, with one class in the `!` argument."""
        arguments = range(self.predicate.arity)
        columns = [table[self.keys[at]] if at in self.keys else np.full(len(table), value) for at in arguments]
        return np.column_stack([table[WORLD], *columns])


class Examples(NamedTuple):
    table: Bindings
    labels: Ints  # 0 or 1, or the index of the `!` argument's constant
    rates: Floats  # (classes,): the share of each class's examples that was kept

    @property
    def weights(self) -> Floats:
        """How many examples of the data each one stands for."""
        return 1 / self.rates[self.labels]


def gather(
    worlds: Worlds, target: Target, seed: int = 0, max_examples: int = MAX_ATOMS, negative_ratio: float = math.inf
) -> Examples:
    """The labelled examples, or a sample with at most `negative_ratio` false atoms for each true one.

    Where a database lists false atoms of the target, those are its negative examples. Where it lists none, or the
    predicate is declared with `*`, all its unlisted atoms are.
    """
    rng = np.random.default_rng(seed)
    rows, values = worlds.listed(target.name)
    positives = rows[values == 1]
    if not target.boolean:
        table = target.table(positives)
        for at in np.flatnonzero(count_matches(table, table) > 1)[:1]:
            name = worlds.schema.atom_names(target.name, positives[[at], 1:])[0]
            raise ContradictionError(f"{name} has a rival value, but {target.predicate} allows one. Keep one.")
        kept = _thin(positives, max_examples, rng)
        classes = len(worlds.schema.domains[target.predicate.types[target.predicate.exclusive[0]]])
        rates = np.full(classes, len(kept) / max(len(positives), 1))
        return Examples(target.table(kept), kept[:, 1 + target.predicate.exclusive[0]], rates)

    kept = _thin(positives, max_examples // 2, rng)
    wanted = int(min(max_examples - len(kept), max(MIN_NEGATIVES, negative_ratio * max(len(kept), 1))))
    pools = [_Negatives(worlds, target, world, rows, values) for world in range(len(worlds.databases))]
    total = sum(pool.size for pool in pools)
    negatives = np.concatenate([pool.draw(min(1.0, wanted / max(total, 1)), rng) for pool in pools])
    labels = np.repeat([1, 0], [len(kept), len(negatives)])
    rates = np.array([max(len(negatives), 1) / max(total, 1), max(len(kept), 1) / max(len(positives), 1)])
    return Examples(target.table(np.concatenate([kept, negatives])), labels, rates)


def all_examples(worlds: Worlds, target: Target) -> Bindings:
    """Every substitution of the head's variables, over all the constants of a single database."""
    shape = tuple(len(worlds.schema.domains[kind]) for kind in target.types.values())
    if (size := math.prod(shape) * target.width) > 2 * MAX_ATOMS:
        raise TooLargeError(
            f"{target.name} has {size // 2:,} or more atoms to predict, too many to hold. "
            "Split the database, or list the atoms of interest and call `predict`."
        )
    rows = all_rows(shape)
    return Bindings({WORLD: np.zeros(len(rows), np.int64)} | dict(zip(target.types, rows.T, strict=True)), len(rows))


class _Negatives:
    """The negative examples of one database, which may be too many to list."""

    def __init__(self, worlds: Worlds, target: Target, world: int, rows: Ints, values: Floats) -> None:
        here = rows[:, 0] == world
        self.world, self.listed, self.false = world, rows[here], rows[here & (values == 0)]
        self.implicit = target.predicate.closed or not len(self.false)
        self.codes = worlds.codes(world, target.name)
        self.shape = tuple(map(len, self.codes))
        self.size = len(self.false) + self.implicit * (math.prod(self.shape) - len(self.listed))
        if self.implicit and self.size >= 2**62:
            raise TooLargeError(f"{target.name} has over 2^62 atoms, too many to sample. List the false ones to use.")

    def draw(self, rate: float, rng: np.random.Generator) -> Ints:
        def share(size: int) -> int:
            return int(size * rate + rng.random())

        drawn = [_thin(self.false, share(len(self.false)), rng)]
        if self.implicit:
            atoms = math.prod(self.shape)
            local = rows_at(np.sort(rng.choice(atoms, min(atoms, share(atoms)), replace=False)), self.shape)
            columns = [code[column] for code, column in zip(self.codes, local.T, strict=True)]
            rows = np.column_stack([np.full(len(local), self.world), *columns])
            keys = row_keys(np.concatenate([rows, self.listed]))
            drawn.append(rows[~np.isin(keys[: len(rows)], keys[len(rows) :])])
        return np.concatenate(drawn)


def _thin(rows: Ints, size: int, rng: np.random.Generator) -> Ints:
    return rows if len(rows) <= size else rows[np.sort(rng.choice(len(rows), size, replace=False))]
