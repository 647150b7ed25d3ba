"""Relational joins on integer arrays, by sorting and binary search.

A join of n and m rows that gives k takes O((n + m) log m + k), and its size is known before it is built.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from faultloc_engine.core.arrays import Bools, Ints, row_keys, runs
from faultloc_engine.core.database import Database
from faultloc_engine.core.formulas import Atom, Term, Var
from faultloc_engine.core.schema import Domain, Schema
from faultloc_engine.errors import TooLargeError

MAX_ROWS = 50_000_000


class JoinTooLargeError(TooLargeError):
    """A join that was not built. `rows` is the size it would have had."""

    def __init__(self, rows: int, limit: int) -> None:
        super().__init__(f"A join would have {rows:,} rows, too many to hold. Bind more of its variables.")
        self.rows = rows


@dataclass(frozen=True)
class Bindings:
    """A table of substitutions: a column of domain indices for each variable.

    `Bindings({}, 1)`, the empty substitution, is where a chain of joins starts. A column for a variable that no atom
    mentions passes through joins untouched, and can record which example a row came from.
    """

    columns: dict[Var, Ints]
    size: int

    @classmethod
    def of(cls, variable: Var, values: Ints) -> Bindings:
        return cls({variable: values}, len(values))

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, variable: Var) -> Ints:
        return self.columns[variable]

    def take(self, rows: Ints | Bools) -> Bindings:
        """The rows that an index array or a mask selects."""
        at = np.flatnonzero(rows) if rows.dtype == np.bool_ else rows
        return Bindings({variable: column[at] for variable, column in self.columns.items()}, len(at))

    def matrix(self, variables: Sequence[Var]) -> Ints:
        """Some columns side by side, as a (rows, variables) array."""
        return _side_by_side([self.columns[variable] for variable in variables], self.size)

    def project(self, variables: Sequence[Var]) -> Bindings:
        """The distinct rows of some columns."""
        first = np.unique(row_keys(self.matrix(variables)), return_index=True)[1]
        return Bindings({variable: self.columns[variable][first] for variable in variables}, len(first))

    def column(self, term: Term, domain: Domain) -> Ints:
        """A term's index in each row. A constant that the domain lacks gets an index that no fact has."""
        return self.columns[term] if isinstance(term, Var) else np.full(self.size, domain.index.get(term, len(domain)))

    def rows_of(self, atom: Atom, schema: Schema) -> Ints:
        """The atom under each substitution, as rows for `Database.lookup`."""
        domains = [schema.domains[kind] for kind in schema.predicate(atom.predicate).types]
        return _side_by_side([self.column(*pair) for pair in zip(atom.args, domains, strict=True)], self.size)


def match(database: Database, atom: Atom, rows: Ints | None = None) -> Bindings:
    """The substitutions that turn an atom into one of `rows`: by default, into a true fact."""
    predicate = database.predicate(atom.predicate)
    predicate.check_arity(len(atom.args))
    rows = database.true_rows(atom.predicate) if rows is None else rows
    keep = np.ones(len(rows), np.bool_)
    columns: dict[Var, Ints] = {}
    for arg, kind, column in zip(atom.args, predicate.types, rows.T, strict=True):
        if not isinstance(arg, Var):
            keep &= column == database.domains[kind].index.get(arg, -1)
        elif columns.setdefault(arg, column) is not column:
            keep &= column == columns[arg]
    return Bindings(columns, len(rows)).take(keep)


def join_rows(left: Bindings, right: Bindings, limit: int = MAX_ROWS) -> tuple[Ints, Ints]:
    """The pairs of rows that agree on the shared variables, by ascending left row."""
    order, first, counts = _partners(left, right)
    if (size := int(counts.sum())) > limit:
        raise JoinTooLargeError(size, limit)
    left_rows, position = runs(counts)
    return left_rows, order[first[left_rows] + position]


def join(left: Bindings, right: Bindings, limit: int = MAX_ROWS) -> Bindings:
    """The natural join; a cross product when no variable is shared."""
    left_rows, right_rows = join_rows(left, right, limit)
    added = {variable: column[right_rows] for variable, column in right.columns.items() if variable not in left.columns}
    return Bindings(left.take(left_rows).columns | added, len(left_rows))


def count_matches(left: Bindings, right: Bindings) -> Ints:
    """How many right rows agree with each left row. `> 0` is the semi-join and `== 0` the anti-join."""
    return _partners(left, right)[2]


def cheapest(table: Bindings, candidates: Sequence[Bindings]) -> int:
    """The position of the candidate whose join with `table` is smallest."""
    if len(candidates) == 1:
        return 0
    return int(np.argmin([count_matches(table, candidate).sum() for candidate in candidates]))


def solve(database: Database, body: Iterable[Atom], start: Bindings | None = None, limit: int = MAX_ROWS) -> Bindings:
    """Every extension of `start` that makes all the atoms true. The smallest join is always taken next."""
    table = Bindings({}, 1) if start is None else start
    waiting = [match(database, atom) for atom in body]
    while waiting:
        table = join(table, waiting.pop(cheapest(table, waiting)), limit)
    return table


def _partners(left: Bindings, right: Bindings) -> tuple[Ints, Ints, Ints]:
    """The right rows in key order, and for each left row where its partners start in that order and their number."""
    shared = [variable for variable in left.columns if variable in right.columns]
    if not shared:
        return np.arange(len(right)), np.zeros(len(left), np.int64), np.full(len(left), len(right))
    keys = row_keys(np.concatenate([left.matrix(shared), right.matrix(shared)]))
    left_keys, right_keys = keys[: len(left)], keys[len(left) :]
    order = np.argsort(right_keys, kind="stable")
    ordered = right_keys[order]
    first = np.searchsorted(ordered, left_keys)
    return order, first, np.searchsorted(ordered, left_keys, side="right") - first


def _side_by_side(columns: Sequence[Ints], size: int) -> Ints:
    return np.array(columns, np.int64).reshape(len(columns), size).T
