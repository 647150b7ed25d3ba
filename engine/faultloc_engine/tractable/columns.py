"""The names of an SPN's columns and the words in them, which turn a user's table into an array of numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from faultloc_engine.core import inputs
from faultloc_engine.core.arrays import Floats
from faultloc_engine.core.names import suggestion
from faultloc_engine.core.text import excerpt
from faultloc_engine.errors import ModelError
from faultloc_engine.formats.columns import BLANKS, as_columns, looks_like_number


@dataclass(frozen=True)
class Columns:
    """`names` is empty for a network that was learned from a plain array, whose columns go by position."""

    names: Sequence[str] = ()
    words: Mapping[str, Sequence[str]] = field(default_factory=dict)

    @classmethod
    def learned(cls, data: Any) -> tuple[Self, Floats]:
        """The layout of some training data, and the data as numbers."""
        if not _has_names(data):
            return cls(), inputs.numbers_of(data, "The data")
        columns = as_columns(data)
        words = {name: own for name, column in columns.items() if (own := _words(name, column))}
        layout = cls(list(columns), words)
        return layout, layout.table(columns, layout.names)

    def table(self, data: Any, names: Sequence[str]) -> Floats:
        """The data with its columns in the order of `names`. A column that a named table lacks is unknown."""
        if not _has_names(data):
            return inputs.numbers_of(data, "The data")
        if inputs.is_series(data) or (isinstance(data, Mapping) and not any(map(inputs.is_listing, data.values()))):
            data = [dict(data.items())]
        columns = as_columns(data, names)
        if not self.names and len(columns) == len(names) and not columns.keys() & set(names):
            numbers = list(map(str, range(len(names))))  # as a DataFrame made from an array has them
            order = numbers if columns.keys() == set(numbers) else list(columns)
            columns = {name: columns[label] for name, label in zip(names, order, strict=True)}
        for name in (name for name in columns if name not in names):
            raise ModelError(f"The model has no column {name}. {suggestion(name, names)}")
        if len(lengths := set(map(len, columns.values()))) != 1:
            raise ModelError(f"The columns have the lengths {sorted(lengths)}. Give equally many values.")
        table = np.full((lengths.pop(), len(names)), np.nan)
        for name, column in columns.items():
            table[:, names.index(name)] = self._codes(name, column)
        return table

    def to_dict(self) -> dict[str, Any]:
        return {"columns": {name: list(self.words.get(name, ())) for name in self.names}} if self.names else {}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], width: int) -> Self:
        columns = data.get("columns", {})
        if columns and len(columns) != width:
            raise ValueError(f"it names {len(columns)} of its {width} columns")
        return cls(list(columns), {name: tuple(map(str, own)) for name, own in columns.items() if own})

    def _codes(self, name: str, column: Any) -> Floats:
        if name not in self.words:
            return inputs.numbers_of(column, f"The column {name}")
        codes = {c: np.nan if _blank(c) else inputs.state_index(c, name, self.words[name]) for c in set(column)}
        return np.array([codes.get(cell, np.nan) for cell in column], np.float64)


def _has_names(data: Any) -> bool:
    records = isinstance(data, list | tuple) and len(data) and isinstance(data[0], Mapping)
    named = inputs.is_frame(data) or inputs.is_series(data) or isinstance(data, Mapping | str) or inputs.is_path(data)
    return bool(records or named)


def _blank(cell: Any) -> bool:
    return inputs.is_missing(cell) or (isinstance(cell, str) and cell.lower() in BLANKS)


def _words(name: str, column: Any) -> tuple[str, ...]:
    """The distinct values of a column that is not all numbers."""
    try:
        inputs.numbers_of(column, "")
    except ModelError:
        cells = [str(cell) for cell in column if not _blank(cell)]
        if 2 * sum(map(looks_like_number, cells)) > len(cells):
            odd = next((cell for cell in cells if "," in cell or not looks_like_number(cell)), "?")
            raise ModelError(
                f"The column {name} holds mostly numbers, but also {excerpt(odd)}. Write plain numbers with a decimal "
                "point, and NaN or nothing where one is unknown. For categories, use words."
            ) from None
        return tuple(sorted(set(cells)))
    return ()
