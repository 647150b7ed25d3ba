"""Rows of observations of discrete variables, some of them missing."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from faultloc_engine.core.arrays import Floats, Ints, row_keys
from faultloc_engine.core.factor_graph import FactorGraph
from faultloc_engine.core.inputs import columns_of, is_missing, state_named
from faultloc_engine.core.names import suggestion
from faultloc_engine.core.text import StrPath, excerpt, located
from faultloc_engine.errors import FormatError, ModelError, TooLargeError
from faultloc_engine.formats.columns import BLANKS, table_rows, text_of
from faultloc_engine.inference.junction_tree import JunctionTree

MISSING = -1
MAX_STATES = 1000
MAX_TABLE = 10_000_000

States = Mapping[str, int | Sequence[str]]
"""Each variable's states, or their number."""


@dataclass(frozen=True, eq=False)
class Samples:
    """Weighted rows, with the index of each variable's state or `MISSING`. Make them with `of`, `read` or `draw`."""

    states: dict[str, tuple[str, ...]]
    codes: Ints  # (rows, variables)
    weights: Floats  # (rows,)

    @classmethod
    def of(cls, columns: Any, states: States | None = None) -> Samples:
        """From a DataFrame, a dict of columns or an array of rows. None, NaN, "" and "?" are missing values.

        Variables get their states from `states`, or else from the data. One that has no column is hidden. The columns
        of an array are those of `states` if there are as many, and else X0, X1, ...
        """
        named = state_names(states or {})
        cells = {name: _distinct(column) for name, column in columns_of(columns, "The data", list(named)).items()}
        if len(lengths := {len(codes) for _, codes in cells.values()}) != 1 or 0 in lengths:
            raise ModelError(f"The columns have the lengths {sorted(lengths)}. Give equally many values, at least one.")
        for name, (values, _) in cells.items():
            if name not in named:
                named[name] = tuple(sorted({cell for cell in map(_cell, values) if cell.lower() not in BLANKS}))
            if not 0 < len(named[name]) <= MAX_STATES:
                raise ModelError(
                    f"{name} has {len(named[name]):,} different values, and needs from 1 to {MAX_STATES:,}. Declare "
                    "its states, group its values, or leave the column out."
                )
        codes = np.full((lengths.pop(), len(named)), MISSING, order="F")
        for at, (name, own) in enumerate(named.items()):
            if name in cells:
                codes[:, at] = np.array([_state(name, value, own) for value in cells[name][0]])[cells[name][1]]
        return cls(named, codes, np.ones(len(codes)))

    @classmethod
    def read(cls, *paths: StrPath, states: States | None = None) -> Samples:
        """From CSV or TSV files, or their text, whose first row names the variables.

        A file may lack some of the columns.
        """
        columns: dict[str, list[str]] = {}
        size = 0
        texts = list(map(text_of, paths))
        for text, path in texts:
            rows = list(table_rows(text, path))
            if len(rows) < 2:
                raise FormatError(f"{path}: there are no samples. Give a row of names, then one row for each sample.")
            (first, names), width = rows[0], len(rows[0][1])
            if len(set(names)) < width or not all(names) or all(name.isdigit() for name in names):
                raise FormatError(f"{path}:{first}: the first row must give each column a name of its own. Add one.")
            for line, cells in (row for row in rows if len(row[1]) > width):
                raise FormatError(f"{path}:{line}: the row has {len(cells)} cells, and row {first} names {width}.")
            for at, name in enumerate(names):
                column = [cells[at] if at < len(cells) else "" for _, cells in rows[1:]]
                if states and not isinstance(own := states.get(name, 0), int):
                    for cell in dict.fromkeys(column):
                        with located(f"{path}:{rows[1 + column.index(cell)][0]}"):
                            _state(name, cell, own)
                columns.setdefault(name, [""] * size).extend(column)
            size += len(rows) - 1
            for column in columns.values():
                column.extend([""] * (size - len(column)))
        with located(", ".join(source for _, source in texts)):
            return cls.of(columns, states)

    @classmethod
    def draw(cls, graph: FactorGraph, size: int, seed: int = 0) -> Samples:
        """Independent samples of a network."""
        return cls(states_of(graph), JunctionTree(graph).sample(size, seed), np.ones(size))

    def __len__(self) -> int:
        return len(self.codes)

    @property
    def cardinality(self) -> list[int]:
        return list(map(len, self.states.values()))

    @property
    def complete(self) -> bool:
        return bool((self.codes != MISSING).all())

    def index(self, name: str) -> int:
        if name not in self.states:
            raise ModelError(
                f"The data have no variable {name}. {suggestion(name, self.states)} If it is hidden, give its states."
            )
        return list(self.states).index(name)

    def recoded(self, states: States) -> Samples:
        """The same rows, with the given variables first and in the given states. A new variable is hidden."""
        named = state_names(states)
        named |= {name: own for name, own in self.states.items() if name not in named}
        codes = np.full((len(self), len(named)), MISSING)
        for name, column in zip(self.states, self.codes.T, strict=True):
            used = set(np.unique(column).tolist())
            new = [_state(name, s, named[name]) if at in used else MISSING for at, s in enumerate(self.states[name])]
            codes[:, list(named).index(name)] = np.array([*new, MISSING])[column]
        return Samples(named, codes, self.weights)

    def distinct(self) -> Samples:
        """Equal rows merged into one, and columns made contiguous, for counting."""
        _, first, same = np.unique(row_keys(self.codes + 1), return_index=True, return_inverse=True)
        return Samples(self.states, np.asfortranarray(self.codes[first]), np.bincount(same, self.weights).astype(float))

    def counts(self, scope: Sequence[int]) -> Floats:
        """The weight of each joint state of some variables, none of which may be missing."""
        shape = self.shape(scope)
        return np.asarray(np.bincount(self.joint_states(scope), self.weights, math.prod(shape)), np.float64).reshape(
            shape
        )

    def joint_states(self, scope: Sequence[int]) -> Ints:
        """Each row's position in a table over some variables."""
        index, cardinality = np.zeros(len(self), np.int64), self.cardinality
        for variable in scope:
            index *= cardinality[variable]
            index += self.codes[:, variable]
        return index

    def __repr__(self) -> str:
        return f"Samples({len(self):,} rows of {', '.join(self.states):.200})"

    def shape(self, scope: Sequence[int]) -> list[int]:
        cardinality = self.cardinality
        shape = [cardinality[variable] for variable in scope]
        if math.prod(shape) > MAX_TABLE or len(shape) > 30:
            names = ", ".join(list(self.states)[variable] for variable in scope)
            raise TooLargeError(f"A table over {names} would have over {MAX_TABLE:,} entries. Use fewer variables.")
        return shape


def states_of(graph: FactorGraph) -> dict[str, tuple[str, ...]]:
    return {graph.name(variable): graph.states(variable) for variable in range(graph.n_variables)}


def state_names(states: States) -> dict[str, tuple[str, ...]]:
    named = {}
    for name, own in states.items():
        size = own if isinstance(own, int) else len(own)
        named[str(name)] = tuple(map(str, range(min(size, MAX_STATES)) if isinstance(own, int) else own))
        if not 0 < size <= MAX_STATES or len(set(named[str(name)])) != size:
            raise ModelError(f"{name} needs from 1 to {MAX_STATES:,} states, all different. Correct its declaration.")
    return named


def _distinct(column: Any) -> tuple[list[Any], Ints]:
    """A column's distinct values, and the position of each cell among them."""
    cells = column.tolist() if isinstance(column, np.ndarray) else column
    try:
        index = {value: at for at, value in enumerate(dict.fromkeys(cells))}
    except TypeError as error:
        raise ModelError(f"A cell of the data is no single value ({error}). Give one state in each.") from None
    return list(index), np.fromiter(map(index.__getitem__, cells), np.int64, len(cells))


def _cell(value: Any) -> str:
    if isinstance(value, float) and value.is_integer():  # a column of integers with gaps arrives as floats
        return str(int(value))
    return "" if is_missing(value) else str(value)


def _state(name: str, value: Any, states: Sequence[str]) -> int:
    if not is_missing(value) and (at := state_named(value, states)) is not None:
        return at
    if (cell := _cell(value)).lower() in BLANKS:
        return MISSING
    raise ModelError(f"{excerpt(cell)} is no state of {name}. {suggestion(cell, states)}")
