"""What a user's Python object means: the one place that reads data frames, graphs, arrays and values.

Iterating over a DataFrame gives its column names, over a networkx graph its nodes, and over a string its letters, so
code that takes "any iterable" misreads all three without an error. Every entry point of the engine asks this module
instead. It knows pandas, Polars, Arrow and networkx by their attributes, and imports none of them.
"""

import os
import re
from collections.abc import Iterable, Mapping, Sequence, Set
from numbers import Integral, Real
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from faultloc_engine.core.arrays import Floats
from faultloc_engine.core.names import suggestion
from faultloc_engine.errors import ModelError

VALUE_HEADERS = ("value", "truth", "probability")
TRUTH = (
    dict.fromkeys(("true", "t", "yes", "y"), 1.0)
    | dict.fromkeys(("false", "f", "no", "n"), 0.0)
    | dict.fromkeys(("?", "unknown", "nan", "na", "n/a"), np.nan)
)
_STATES_FOR = {
    True: ("true", "t", "yes", "y", "1", "1.0", "on", "present", "positive"),
    False: ("false", "f", "no", "n", "0", "0.0", "off", "absent", "negative"),
}


def is_path(value: object) -> bool:
    """Whether a value names a file: a path object, or one line that ends in an extension or is a file's name."""
    if isinstance(value, str):
        return "\n" not in value and bool(
            re.search(r"\.[A-Za-z]\w*$", value) or ("/" in value and os.path.exists(value))
        )
    return isinstance(value, os.PathLike)


def is_frame(value: object) -> bool:
    """Whether a value is a table with named columns: a DataFrame, an Arrow table or a structured array."""
    if isinstance(value, np.ndarray):
        return value.dtype.names is not None
    return hasattr(type(value), "columns") and hasattr(value, "shape")


def is_series(value: object) -> bool:
    """Whether a value is one labelled column or row of pandas."""
    return hasattr(type(value), "iloc") and not is_frame(value)


def is_graph(value: object) -> bool:
    return hasattr(type(value), "is_directed") and hasattr(type(value), "edges")


def is_sparse(value: object) -> bool:
    return hasattr(type(value), "toarray")


def is_mapping(value: object) -> TypeGuard[Mapping[Any, Any]]:
    """Whether a value is a dict or the like. networkx's views of nodes and edges also are, but stand for their keys."""
    return isinstance(value, Mapping) and not isinstance(value, Set)


def is_listing(value: object) -> bool:
    """Whether iterating over a value gives its contents, as with a list, a set, a generator or an array."""
    return isinstance(value, Iterable) and not (
        isinstance(value, str | bytes | bytearray)
        or is_mapping(value)
        or is_frame(value)
        or is_graph(value)
        or is_sparse(value)
    )


def is_missing(value: object) -> bool:
    """Whether a value is None, NaN, or pandas' NA or NaT."""
    if isinstance(value, float | np.floating):
        return bool(value != value)
    return value is None or type(value).__name__ in ("NAType", "NaTType")


def refused(value: object, role: str, forms: str) -> ModelError:
    """The error for an object of a type that cannot serve in a role."""
    return ModelError(f"{role} cannot be of the type {type(value).__name__}. Give {forms}.")


def columns_of(data: Any, role: str, names: Sequence[str] = ()) -> dict[str, Any]:
    """A table's columns by name, each a sequence or an array.

    A plain array or a list of rows has no names of its own. It takes `names` if there are as many, and else X0, X1, ...
    """
    if is_frame(data):
        labels = data.dtype.names if isinstance(data, np.ndarray) else getattr(data, "column_names", data.columns)
        if len(set(map(str, labels))) < len(labels):
            raise ModelError(f"{role} has two columns of one name. Rename one of them.")
        return {str(label): _column(data[label]) for label in labels}
    if isinstance(data, Mapping):
        for name, column in data.items():
            if not isinstance(column, str) and not is_listing(column):
                raise refused(column, f"The column {name}", "a list or an array of values")
        return {str(name): _column(column) for name, column in data.items()}
    forms = "a DataFrame, a dict of columns, an array of shape (rows, columns) or a CSV file"
    if not is_sparse(data) and (not is_listing(data) or is_series(data)):
        raise refused(data, role, forms)
    rows = data.toarray() if is_sparse(data) else data if isinstance(data, np.ndarray) else list(data)
    if len(rows) and all(isinstance(row, Mapping) for row in rows[:1]):
        keys = dict.fromkeys(key for row in rows for key in row)
        return {str(key): [row.get(key) for row in rows] for key in keys}
    table = np.asarray(rows, None if isinstance(rows, np.ndarray) else object)
    if table.ndim != 2:
        raise ModelError(f"{role} has the shape {table.shape}. Give {forms}.")
    labels = names if len(names) == table.shape[1] else [f"X{at}" for at in range(table.shape[1])]
    return dict(zip(labels, table.T, strict=True))


def _column(column: Any) -> Any:
    if isinstance(column, np.ndarray):
        return column
    for method in ("to_list", "to_pylist"):
        if hasattr(column, method):
            return getattr(column, method)()
    return list(column)


def items_of(values: Any, role: str) -> Iterable[Any]:
    """The members of a list, the nodes of a graph, or the cells of a table of one column."""
    if is_frame(values):
        columns = list(columns_of(values, role).values())
        if len(columns) != 1:
            raise ModelError(f"{role} must be one column, and the table has {len(columns)}. Select one.")
        values = columns[0]
    if not isinstance(values, Iterable) or isinstance(values, bytes):
        raise refused(values, role, "a list")
    return values


def edges_of(graph: Any) -> list[tuple[Any, Any]]:
    """A networkx graph's edges. An undirected edge comes in both directions."""
    return [(source, target) for source, targets in graph.adjacency() for target in targets]


class Tuples(NamedTuple):
    """The atoms of one predicate, each as its constants."""

    rows: list[tuple[Any, ...]]
    values: list[float] | None = None  # if the data give them
    nodes: Sequence[Any] = ()  # a graph's nodes, which are constants even if they have no edge


def tuples_of(data: Any, predicate: str, types: Sequence[str] | None) -> Tuples:
    """Atoms from a list of tuples, the rows of a table, the edges of a graph, or a mapping from tuples to values.

    A column that is named after one of the argument `types` fills that argument, and the others follow in order.
    """
    role = f"The facts of {predicate}"
    if is_graph(data):
        if types is not None and len(types) == 1:
            return Tuples([(node,) for node in data])
        if types is not None and len(set(types)) > 1 and not data.is_directed():
            raise ModelError(
                f"{predicate} links a {types[0]} to a {types[1]}, and an undirected graph does not say which end is "
                "which. Give a DiGraph, or a list of pairs."
            )
        return Tuples(edges_of(data), None, list(data) if types is None or len(set(types)) == 1 else ())
    values = None
    if is_frame(data):
        columns = columns_of(data, role)
        label = next((name for name in columns if name.lower() in VALUE_HEADERS and name not in (types or ())), None)
        if label and len(columns) > len(types or "."):
            values = columns.pop(label)
        data = zip(*_arguments(columns, predicate, types), strict=True)
    elif is_mapping(data) or (is_series(data) and _holds_values(data)):
        data, values = data.keys(), [value for _, value in data.items()]
    elif not is_listing(data):
        raise refused(data, role, "a list of tuples of constants, a DataFrame or a networkx graph")
    rows = [row if type(row) is tuple else _row(row, predicate, types) for row in data]
    if any(is_missing(constant) for constant in _distinct_constants(rows, role)):
        at = next(at for at, row in enumerate(rows) if any(map(is_missing, row)))
        raise ModelError(f"Row {at} of {predicate} lacks a constant. Fill it in, or drop the row.")
    return Tuples(rows, None if values is None else [truth_value(value, predicate) for value in values])


def _holds_values(series: Any) -> bool:
    """Whether a Series maps constants to truth values, rather than listing constants."""
    if series.dtype.kind == "b" or series.index.nlevels > 1:
        return True
    return (
        series.dtype.kind in "iuf" and series.index.dtype.kind not in "iu" and bool(series.dropna().between(0, 1).all())
    )


def _row(row: Any, predicate: str, types: Sequence[str] | None) -> tuple[Any, ...]:
    if isinstance(row, Mapping):
        return tuple(_arguments({str(key): cell for key, cell in row.items()}, predicate, types))
    return tuple(row) if is_listing(row) else (row,)


def _distinct_constants(rows: list[tuple[Any, ...]], role: str) -> set[Any]:
    try:
        return {constant for row in rows for constant in row}
    except TypeError as error:
        raise ModelError(f"{role} hold a value that is no constant ({error}). Give names or numbers.") from None


def _arguments(columns: dict[str, Any], predicate: str, types: Sequence[str] | None) -> list[Any]:
    if types is None:
        return list(columns.values())
    by_lower = {name.lower(): name for name in columns}
    named = [by_lower.get(kind.lower()) if types.count(kind) == 1 else None for kind in types]
    rest = [name for name in columns if name not in named]
    if None in named and len(rest) != named.count(None):
        raise ModelError(
            f"{predicate} takes ({', '.join(types)}), and the table has the columns {', '.join(columns)}. Select one "
            "column for each argument, and perhaps one called value."
        )
    return [columns[name or rest.pop(0)] for name in named]


def truth_value(value: Any, atom: str) -> float:
    """1 for true, 0 for false, NaN for unknown, or a probability."""
    if is_missing(value):
        return np.nan
    if isinstance(value, str) and value.strip().lower() in TRUTH:
        return TRUTH[value.strip().lower()]
    if not isinstance(value, Iterable) or isinstance(value, str) or getattr(value, "ndim", 1) == 0:
        try:
            return float(value)
        except (TypeError, ValueError):
            pass
    raise ModelError(f"{atom} is given the value {value!r:.80}. Give True, False, None or a probability.")


def state_named(value: Any, states: Sequence[str]) -> int | None:
    """The state that a value names: 2 and 2.0 name the state "2", and True names "True", "yes" or "1"."""
    if (text := str(value)) in states:
        return states.index(text)
    if isinstance(value, bool | np.bool_):
        spellings: Sequence[str] = _STATES_FOR[bool(value)]
    elif isinstance(value, Real):
        spellings = (repr(float(value)), repr(float(value)).removesuffix(".0"))
    elif isinstance(value, str):  # spreadsheets write True as TRUE, and 1 as 1.0
        spellings = (text.lower(), text.lower().removesuffix(".0"))
    else:
        return None
    alike = [at for at, state in enumerate(states) if state.lower() in spellings]
    return alike[0] if len(alike) == 1 else None


def state_index(value: Any, variable: str, states: Sequence[str]) -> int:
    """The state that a value names. A whole number that names none is a position among the states."""
    if (at := state_named(value, states)) is not None:
        return at
    if isinstance(value, Integral) and not isinstance(value, bool) and 0 <= int(value) < len(states):
        return int(value)
    soft = " For uncertain evidence give a likelihood, one number for each state." * isinstance(value, float)
    raise ModelError(f"{variable} has no state {value!s:.80}. {suggestion(str(value), states)}{soft}")


def likelihood_of(value: Any, variable: str, states: Sequence[str]) -> Floats | None:
    """The weight that an observation gives each state, or None if the value is missing.

    A state gets 1 and the others 0. A list gives all the weights; in a mapping, the states that are left out share what
    is left of 1.
    """
    if is_missing(value):
        return None
    weights = np.zeros(len(states))
    if isinstance(value, Mapping) or is_series(value):
        given = {state_index(state, variable, states): weight for state, weight in value.items()}
        weights[list(given)] = numbers_of(list(given.values()), f"The likelihood of {variable}")
        if left_out := [at for at in range(len(states)) if at not in given]:
            weights[left_out] = max(1 - weights.sum(), 0) / len(left_out)
    elif isinstance(value, Sequence | np.ndarray) and is_listing(value) and state_named(value, states) is None:
        weights = numbers_of(value, f"The likelihood of {variable}")
    else:
        weights[state_index(value, variable, states)] = 1
    if weights.shape != (len(states),) or not (np.isfinite(weights) & (weights >= 0)).all() or not weights.any():
        raise ModelError(
            f"The likelihood of {variable} is {weights.tolist()!s:.80}. Give {len(states)} numbers from 0 up, not all "
            f"0, for the states {', '.join(states):.80}."
        )
    return weights


def numbers_of(values: Any, role: str) -> Floats:
    """An array of floats, with NaN for each missing value."""
    if is_graph(values) or isinstance(values, Mapping):
        raise refused(values, role, "an array of numbers")
    values = values.toarray() if is_sparse(values) else values
    try:
        try:
            return np.asarray(values, np.float64)
        except TypeError:  # pandas' NA
            cells = np.asarray(values, object)
            return np.array([np.nan if is_missing(c) else c for c in cells.flat], np.float64).reshape(cells.shape)
    except (TypeError, ValueError, OverflowError) as error:
        raise ModelError(f"{role} must hold only numbers, in rows of equal length ({error}).") from error


def axis_labels(values: Any) -> list[list[Any]] | None:
    """The labels along each axis of a pandas object. None if it has just the default 0, 1, 2, ... or is an array."""
    axes = getattr(values, "axes", None) if hasattr(type(values), "iloc") else None
    if axes is None or all(type(axis).__name__ == "RangeIndex" for axis in axes):
        return None
    return [list(axis) for axis in axes]
