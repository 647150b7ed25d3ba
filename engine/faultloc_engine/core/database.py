"""A database of ground facts, held as one integer array for each predicate."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from faultloc_engine.core import inputs
from faultloc_engine.core.arrays import Floats, Ints, find, row_keys
from faultloc_engine.core.display import Tabulated, View, counted
from faultloc_engine.core.formulas import Atom, atom_name, constant_text, free_variables
from faultloc_engine.core.schema import Schema
from faultloc_engine.errors import ContradictionError, ModelError, TooLargeError

UNKNOWN = math.nan
MAX_DENSE_ATOMS = 250_000_000


class Facts(NamedTuple):
    """The listed atoms of one predicate, in ascending order of their rows."""

    rows: Ints  # (atoms, arity): indices into the arguments' domains
    values: Floats  # (atoms,): 1 true, 0 false, NaN unknown, anything between is soft evidence


class Database(Schema, Tabulated):
    """Facts over its own copy of a schema; new constants join its domains.

    It records what was listed. Whether an unlisted atom is false or unknown is for its user to say.

    >>> db = Database()
    >>> _ = db.declare("Friends", "person", "person")
    >>> db.add("Friends", "Ana", "Bo")
    >>> db.true_rows("Friends")
    array([[0, 1]])
    """

    def __init__(self, schema: Schema | None = None) -> None:
        super().__init__(schema)
        self._facts: dict[str, Facts] = {}
        self._pending: dict[str, dict[tuple[int, ...], float]] = {}  # single additions, merged on the next read

    def add(self, predicate: str | Atom, *constants: object, value: float | None = True) -> None:
        """List one atom as True, False, unknown (None), or with soft evidence between 0 and 1."""
        if isinstance(predicate, Atom):
            if free_variables(predicate):
                raise ModelError(f"The fact {predicate} has a variable. Give constants only.")
            constants, predicate = predicate.args, predicate.predicate
        declared = self.predicate(predicate)
        declared.check_arity(len(constants))
        for constant in constants:
            if not isinstance(constant, Hashable) or inputs.is_missing(constant) or inputs.is_graph(constant):
                raise inputs.refused(constant, f"A constant of {predicate}", "a name or a number, or use `add_all`")
        number = inputs.truth_value(value, predicate)
        if number < 0 or number > 1:
            raise _out_of_range(predicate, number)
        row = tuple(self.domains[kind].add(str(c)) for kind, c in zip(declared.types, constants, strict=True))
        if predicate in self._facts:
            self.add_rows(predicate, [row], number)
            return
        earlier = self._pending.setdefault(predicate, {}).setdefault(row, number)
        if earlier != number and not (math.isnan(earlier) and math.isnan(number)):
            raise self._contradiction(predicate, row, earlier, number)

    def add_all(self, predicate: str, tuples: Iterable[Iterable[object]], values: ArrayLike = 1.0) -> None:
        """List many atoms: tuples of constants, the rows of a DataFrame, or the edges of a networkx graph.

        A column called `value` gives the atoms' values. An undirected edge is true in both directions.
        """
        declared = self.predicate(predicate)
        listed, own_values, nodes = inputs.tuples_of(tuples, predicate, declared.types)
        for length in set(map(len, listed)):
            declared.check_arity(length)
        if nodes:
            self.domain(declared.types[0], nodes)
        rows = self.encode(predicate, [constant for row in listed for constant in row], len(listed))
        self.add_rows(predicate, rows, values if own_values is None else own_values)

    def encode(self, predicate: str, constants: Sequence[object], count: int) -> Ints:
        """`count` rows from their constants, given row after row. New ones join the domains in that order."""
        types = self.predicate(predicate).types
        rows = np.empty((count, len(types)), np.int64)
        for kind in dict.fromkeys(types):
            own = [other == kind for other in types]
            indices = self.domains[kind].encode(itertools.compress(constants, itertools.cycle(own)))
            rows[:, own] = indices.reshape(count, sum(own))
        return rows

    def add_rows(self, predicate: str, rows: ArrayLike, values: ArrayLike = 1.0, *, overwrite: bool = False) -> None:
        """List many atoms, given as an (atoms, arity) array of indices into the domains.

        Giving an atom a second, different value raises `ContradictionError`, unless `overwrite` lets the later win.
        """
        new = np.asarray(inputs.edges_of(rows) if inputs.is_graph(rows) else rows, np.int64)
        shape = self.shape(predicate)
        if new.ndim != 2:
            new = new.reshape(-1, 1) if new.size else new.reshape(0, len(shape))
        self.predicate(predicate).check_arity(new.shape[1])
        if (outside := ((new < 0) | (new >= np.array(shape, np.int64))).any(axis=1)).any():
            raise ModelError(
                f"The row {new[outside][0].tolist()} is outside the domains of {predicate}, whose sizes are {shape}. "
                "Add the constants to the domains first."
            )
        numbers = np.broadcast_to(inputs.numbers_of(values, f"The values of {predicate}"), len(new))
        if (wrong := (numbers < 0) | (numbers > 1)).any():
            raise _out_of_range(predicate, numbers[wrong][0])
        old = self.facts(predicate)
        merged, numbers = np.concatenate([old.rows, new]), np.concatenate([old.values, numbers])
        keys = row_keys(merged)
        order = np.argsort(keys, kind="stable")
        merged, numbers, repeated = merged[order], numbers[order], np.diff(keys[order]) == 0
        clash = np.flatnonzero(repeated & (np.diff(np.nan_to_num(numbers, nan=-1)) != 0))
        if len(clash) and not overwrite:
            at = clash[0]
            raise self._contradiction(predicate, merged[at], numbers[at], numbers[at + 1])
        if len(merged):
            last = np.append(~repeated, True)
            self._facts[predicate] = Facts(merged[last], numbers[last])

    def facts(self, predicate: str) -> Facts:
        """Everything listed for a predicate. Do not write to the arrays."""
        if pending := self._pending.pop(predicate, None):
            self.add_rows(predicate, list(pending), list(pending.values()))
        if predicate in self._facts:
            return self._facts[predicate]
        return Facts(np.empty((0, self.predicate(predicate).arity), np.int64), np.empty(0))

    def true_rows(self, predicate: str) -> Ints:
        rows, values = self.facts(predicate)
        return rows[values == 1]  # type: ignore[no-any-return]

    def lookup(self, predicate: str, rows: Ints, default: float = 0.0) -> Floats:
        """The value of each row's atom, with `default` for those not listed."""
        listed, values = self.facts(predicate)
        keys = row_keys(np.concatenate([listed, rows]))
        return np.append(values, default)[find(keys[: len(listed)], keys[len(listed) :])]

    def dense(self, predicate: str, default: float = 0.0) -> Floats:
        """The value of every atom of a predicate, with one axis for each argument."""
        shape = self.shape(predicate)
        check_dense(predicate, shape)
        rows, values = self.facts(predicate)
        array = np.full(math.prod(shape), default, np.float64)
        array[flat_index(rows, shape)] = values
        return array.reshape(shape)

    def constants(self, predicate: str, row: Iterable[int]) -> tuple[str, ...]:
        """The constants that one row stands for."""
        types = self.predicate(predicate).types
        return tuple(self.domains[kind].constants[at] for kind, at in zip(types, row, strict=True))

    def atom_names(self, predicate: str, rows: Ints) -> list[str]:
        """The rows' atoms as results name them: `Friends(Ana,Bo)`."""
        columns = []
        for kind, column in zip(self.predicate(predicate).types, rows.T.tolist(), strict=True):
            spelt = {at: constant_text(self.domains[kind].constants[at]) for at in set(column)}
            columns.append(map(spelt.__getitem__, column))
        arguments = map(",".join, zip(*columns, strict=True)) if columns else [""] * len(rows)
        return [f"{predicate}({text})" for text in arguments]

    def copy(self) -> Database:
        other = Database(self)
        other._facts = {name: facts for name in self.predicates if len((facts := self.facts(name)).rows)}
        return other

    def update(self, other: Database) -> None:
        """Add another database's constants and facts, matched by name."""
        for kind, domain in other.domains.items():
            if kind in self.domains:
                self.domain(kind, domain)
        for name, theirs in other.predicates.items():
            rows, values = other.facts(name)
            if len(rows):
                self.predicate(name).check_arity(theirs.arity)
                recoded = np.empty_like(rows)
                for at, (mine, kind) in enumerate(zip(self.predicates[name].types, theirs.types, strict=True)):
                    used, inverse = np.unique(rows[:, at], return_inverse=True)
                    recoded[:, at] = self.domains[mine].encode(other.domains[kind].constants[i] for i in used)[inverse]
                self.add_rows(name, recoded, values)

    def to_pandas(self, predicate: str) -> Any:
        """A DataFrame of the listed atoms, with a column for each argument and then `value`.

        `add_all` reads it back.
        """
        import pandas as pd

        types, (rows, values) = self.predicate(predicate).types, self.facts(predicate)
        columns = {
            kind + str(at + 1) * (types.count(kind) > 1): np.array(self.domains[kind].constants, object)[rows[:, at]]
            for at, kind in enumerate(types)
        }
        return pd.DataFrame(columns | {"value": values})

    def to_networkx(self, predicate: str) -> Any:
        """A DiGraph over the constants of a predicate of two arguments, with an edge for each true atom."""
        import networkx as nx

        declared = self.predicate(predicate)
        if declared.arity != 2:
            raise ModelError(f"{declared} is not a graph. Name a predicate with two arguments.")
        graph = nx.DiGraph()
        for kind in declared.types:
            graph.add_nodes_from(self.domains[kind], type=kind)
        graph.add_edges_from(self.constants(predicate, row) for row in self.true_rows(predicate).tolist())
        return graph

    def _view(self) -> View:
        def row(name: str) -> list[object]:
            rows, values = self.facts(name)
            true, false = rows[values == 1], int((values == 0).sum())
            some = ", ".join(self.atom_names(name, true[:3]) + ["..."] * (len(true) > 3))
            return [self.predicates[name], len(true), false, len(rows) - len(true) - false, some]

        sizes = "".join(f", {len(domain):,} of type {kind}" for kind, domain in self.domains.items())
        title = f"Database: {counted(len(self), 'fact')}; {counted(sum(map(len, self.domains.values())), 'constant')}"
        headers = ["Predicate", "True", "False", "Uncertain", "True atoms"]
        return View(title + sizes, headers, map(row, self.predicates), len(self.predicates))

    def __len__(self) -> int:
        return sum(len(self.facts(name).rows) for name in self.predicates)

    def __bool__(self) -> bool:
        return True  # a database without facts still has domains

    def __iter__(self) -> Iterator[tuple[Atom, float]]:
        for name in self.predicates:
            rows, values = self.facts(name)
            for row, value in zip(rows.tolist(), values.tolist(), strict=True):
                yield Atom(name, self.constants(name, row)), value

    def _contradiction(self, predicate: str, row: Iterable[int], first: float, second: float) -> ContradictionError:
        name = atom_name(predicate, self.constants(predicate, row))
        return ContradictionError(f"{name} is given as both {value_text(first)} and {value_text(second)}. Keep one.")


def flat_index(rows: Ints, shape: tuple[int, ...]) -> Ints:
    """Each row's position in a C-ordered array of that shape."""
    index = np.zeros(len(rows), np.int64)
    for column, size in zip(rows.T, shape, strict=True):
        index = index * size + column
    return index


def rows_at(index: Ints, shape: tuple[int, ...]) -> Ints:
    """The inverse of `flat_index`."""
    columns = np.unravel_index(index, shape) if shape and len(index) else ()
    return np.array(columns, np.int64).reshape(len(shape), len(index)).T


def all_rows(shape: tuple[int, ...]) -> Ints:
    """Every row of that shape, ascending."""
    return np.indices(shape).reshape(len(shape), math.prod(shape)).T


def check_dense(predicate: str, shape: tuple[int, ...]) -> None:
    if (size := math.prod(shape)) > MAX_DENSE_ATOMS:
        raise TooLargeError(
            f"{predicate} has {size:,} atoms, and one array holds at most {MAX_DENSE_ATOMS:,}. Ask for single atoms."
        )


def value_text(value: float) -> str:
    return "unknown" if math.isnan(value) else {1.0: "true", 0.0: "false"}.get(value, f"{value:g}")


def _out_of_range(predicate: str, value: float) -> ModelError:
    return ModelError(f"A fact of {predicate} has the value {value:g}. Give true, false or a number from 0 to 1.")
