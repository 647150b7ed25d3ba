"""Facts from CSV and TSV tables and from NumPy arrays."""

import itertools
import math
import os
import zipfile
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from faultloc_engine.core.database import UNKNOWN, Database, all_rows
from faultloc_engine.core.inputs import TRUTH, VALUE_HEADERS, axis_labels, is_graph, is_sparse, numbers_of
from faultloc_engine.core.names import suggestion
from faultloc_engine.core.schema import Predicate, Schema
from faultloc_engine.core.text import MAX_BYTES, StrPath, excerpt, located, read_text
from faultloc_engine.errors import FormatError, ModelError
from faultloc_engine.formats.columns import Row, table_rows
from faultloc_engine.formats.db import Listing, guess_schema

_SAMPLE = 1000  # rows from which the layout is judged

_TRIPLE_HEADERS = (("head", "subject"), ("relation", "predicate"), ("tail", "object"))


def read_table(
    path: StrPath, schema: Schema | None = None, predicate: str | None = None, *, header: bool | None = None
) -> Database:
    """Read facts from a table whose separator is a comma, a semicolon or a tab.

    The rows are the arguments of one `predicate`, which by default is the one that the file is named after. Failing
    that, each row names its own: first (`Friends, Ana, Bo`), or in the middle of a triple (`Ana, Friends, Bo`). One
    more column holds the value: true, false, ? or a probability. Without a schema, a table is either of the given
    predicate or of triples.

    By default the first row is a header if it names the arguments' types (`person, person`), has `value` as its
    last column or starts with `predicate`; one that merely looks unlike the rest is refused. # starts a comment line.
    """
    source, rest = str(path), table_rows(read_text(path), str(path))
    rows = list(itertools.islice(rest, _SAMPLE))
    if schema and predicate is None:
        stem = Path(path).name.partition(".")[0].lower()
        predicate = next((name for name in schema.predicates if name.lower() == stem), None)
    with located(source):
        declared = schema.predicate(predicate) if schema and predicate else None
    arities = {name: known.arity for name, known in schema.predicates.items()} if schema else {}
    if schema is None and predicate and rows:
        arities[predicate] = len(rows[0][1]) - (rows[0][1][-1].lower() in VALUE_HEADERS)
    blank = 1.0  # the value of a row that gives none
    if header or (header is None and rows and _is_header(rows[0][1], declared)):
        for line, labels in rows[:1] if predicate else ():
            if labels[-1].lower() in VALUE_HEADERS:
                blank = UNKNOWN
            if declared and len(labels) - math.isnan(blank) < declared.arity:
                raise FormatError(
                    f"{source}:{line}: the header has too few columns for {declared}. Add the missing one."
                )
        rows = rows[1:]
    elif header is None and predicate and rows:
        _check_unnamed_header(rows, declared, source)

    column = 1 if schema is None else _predicate_column(rows, schema)
    listing = Listing(source)
    for line, cells in itertools.chain(rows, rest):
        name = predicate or cells.pop(min(column, len(cells) - 1))
        if schema and name not in arities:
            raise FormatError(
                f"{source}:{line}: {excerpt(name)} is no predicate. {suggestion(name, arities)} For a table of one "
                "predicate's arguments, name the file after it or give it as PREDICATE=FILE."
            )
        arity = arities.get(name, 2)
        if not 0 <= len(cells) - arity <= 1 or "" in cells:
            raise FormatError(
                f"{source}:{line}: {name} takes {arity} arguments and perhaps a value, but the row gives it "
                f"{excerpt(', '.join(cells))}. Correct the row."
            )
        value = _value(cells.pop(), f"{source}:{line}") if len(cells) > arity else blank
        listing.add(line, name, cells, value)
    with located(source):
        schema = schema or guess_schema([listing])
    return listing.database(schema)


def add_array(database: Database, predicate: str, values: ArrayLike) -> None:
    """List every atom of a predicate from an array with one axis for each argument: 1, 0, NaN or a probability.

    Axes follow the domains' order. A domain that is still empty gets the constants 0, 1, 2, ... The labels of a
    DataFrame or a Series are the constants of its rows and columns, in whatever order.
    """
    if is_graph(values):
        database.add_all(predicate, values)  # type: ignore[arg-type]
        return
    declared, labels = database.predicate(predicate), axis_labels(values)
    array = numbers_of(values, f"The array for {predicate}") if labels or is_sparse(values) else np.asarray(values)
    if array.dtype.kind not in "biuf" or array.ndim != declared.arity:
        raise ModelError(
            f"{predicate} needs an array of numbers with {declared.arity} axes, and is given {array.dtype} of shape "
            f"{array.shape}. For rows of constants use `add_all`."
        )
    if labels:
        indices = [database.domains[kind].encode(own) for kind, own in zip(declared.types, labels, strict=True)]
        rows = np.stack([own[at] for own, at in zip(indices, all_rows(array.shape).T, strict=True)], axis=1)
        database.add_rows(predicate, rows, array.ravel())
        return
    for kind, size in zip(declared.types, array.shape, strict=True):
        if not len(database.domains[kind]):
            database.domain(kind, range(size))
    if array.shape != database.shape(predicate):
        raise ModelError(
            f"The array for {predicate} has the shape {array.shape}, but its domains have the sizes "
            f"{database.shape(predicate)}. Give one entry for each atom."
        )
    database.add_rows(predicate, all_rows(array.shape), array.ravel())


def read_arrays(path: StrPath, schema: Schema, predicate: str | None = None) -> Database:
    """Read a `.npy` file for one predicate, or a `.npz` file whose arrays are named after predicates and types.

    An array of numbers is read by `add_array`, an array of strings as one row of constants for each true atom, and
    an array that is named after a type as that type's constants.
    """
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                    raise ValueError(f"it unpacks to over {MAX_BYTES >> 20} MB")
            with np.load(path, allow_pickle=False) as loaded:
                arrays = {name: np.asarray(loaded[name]) for name in loaded}
        else:
            arrays = {predicate or Path(path).stem: np.load(path, mmap_mode="r", allow_pickle=False)}
    except Exception as error:  # a damaged header makes NumPy raise nearly anything
        raise FormatError(
            f"{path}: cannot be read as NumPy data ({error}). Write it with np.save or np.savez."
        ) from None
    database = Database(schema)
    with located(os.fspath(path)):
        for name, array in sorted(arrays.items(), key=lambda item: item[0] in schema.predicates):
            if name in schema.domains and name not in schema.predicates:
                if database.domain(name).encode(array.ravel().tolist()).tolist() != list(range(array.size)):
                    raise ModelError(
                        f"The constants of {name} repeat, or differ in order from the model's. Align them."
                    )
            elif array.dtype.kind == "U":
                database.add_all(name, np.atleast_1d(array).tolist())
            else:
                add_array(database, name, array)
    return database


def _is_header(cells: list[str], declared: Predicate | None) -> bool:
    labels = [cell.lower() for cell in cells]
    if labels[0] == "predicate" or (len(labels) > 1 and labels[-1] in VALUE_HEADERS):
        return True
    if declared is None:
        return len(labels) >= 3 and all(label in names for label, names in zip(labels, _TRIPLE_HEADERS, strict=False))
    return labels[: declared.arity] == [kind.lower() for kind in declared.types]


def _check_unnamed_header(rows: list[Row], declared: Predicate | None, source: str) -> None:
    """Refuse a first row that looks unlike all the others: it may be a header that `_is_header` cannot know."""
    line, labels = rows[0]
    if declared and {label.lower() for label in labels} <= {*map(str.lower, declared.types), *VALUE_HEADERS}:
        raise FormatError(
            f"{source}:{line}: the columns are not in the order of {declared}, then the value. Swap them."
        )

    def styles(cells: list[str]) -> set[tuple[bool, bool]]:
        return {(cell[:1].isupper(), cell[:1].isdigit()) for cell in cells}

    if len(rows) > 2 and styles(rows[0][1][:1]).isdisjoint(styles([cells[0] for _, cells in rows[1:]])):
        known = {cell for _, cells in rows[1:] for cell in cells}
        if known.isdisjoint(rows[0][1]) and len(styles([cells[0] for _, cells in rows[1:]])) == 1:
            raise FormatError(
                f"{source}:{rows[0][0]}: cannot tell whether {excerpt(', '.join(rows[0][1]))} is a header or a fact. "
                "Start a header line with #, or put a row with the arguments' types above a fact."
            )


def _predicate_column(rows: list[Row], schema: Schema) -> int:
    first, second = (sum(len(cells) > at and cells[at] in schema.predicates for _, cells in rows) for at in (0, 1))
    return int(second > first)


def _value(cell: str, place: str) -> float:
    try:
        number = cell.replace(",", ".")
        return (
            TRUTH[cell.lower()] if cell.lower() in TRUTH else float(number.rstrip("% ")) / (100 if "%" in cell else 1)
        )
    except ValueError:
        raise FormatError(
            f"{place}: {excerpt(cell)} is no value. Give true, false, ? or a probability. If the row is a header, "
            "start it with #."
        ) from None
