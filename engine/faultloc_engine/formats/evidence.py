"""Evidence and training data in any form: objects, file names or text. `infer` and the learners all read them here."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from faultloc_engine.core import inputs
from faultloc_engine.core.database import Database
from faultloc_engine.core.formulas import Atom, Not, atom_name, free_variables
from faultloc_engine.core.schema import NAME, Schema
from faultloc_engine.core.text import QUOTED, StrPath, excerpt, located, read_text, strip_comments, suffix, unquote
from faultloc_engine.errors import FormatError, ModelError
from faultloc_engine.formats.db import Listing, guess_schema, listings, parse_atom, parse_db, parse_dbs, read_db
from faultloc_engine.formats.mln import NUMBER
from faultloc_engine.formats.tables import add_array, read_arrays, read_table

Facts = Database | Mapping[Any, Any] | str | os.PathLike[str] | Iterable[Any] | None

_TABLES = (".csv", ".tsv", ".npy", ".npz")
_FORMS = "a Database, a file name, the text of a .db file, a list of atoms, or a dict of atoms or of predicates"
_WORD = rf'({QUOTED}|[^\s(),"]+?)'
_OBSERVATION = re.compile(rf"\s*(?:({NUMBER})\s+|(!)\s*)?{_WORD}\s*(?:\(\s*{_WORD}\s*\)|[=,;\t]\s*{_WORD})\s*")


def as_database(schema: Schema, facts: Any) -> Database:
    """Facts about the predicates of a model, from any of the forms that `infer` takes."""
    if isinstance(facts, Database):
        return facts
    if facts is None or inputs.is_path(facts):
        return read_evidence([facts] if facts else [], schema)
    if isinstance(facts, str):
        return parse_db(facts, schema)
    database = Database(schema)
    if isinstance(facts, Mapping) or (inputs.is_series(facts) and facts.index.dtype.kind not in "iu"):
        for key, value in facts.items():
            _add_entry(database, getattr(key, "name", key), value)
    elif inputs.is_frame(facts):
        _add_frame(database, facts)
    elif inputs.is_graph(facts):
        _add_graph(database, facts)
    else:
        paths, lines = _paths_and_lines(facts, _FORMS)
        database = read_evidence(paths, schema)
        if lines:
            database.update(parse_db("\n".join(lines), database))
    return database


def as_databases(data: Any, schema: Schema | None = None) -> list[Database]:
    """Independent databases: one in any form, a text or file that `---` divides, or a list of those.

    Without a schema, arguments that share a constant get one type.
    """
    parts = list(data) if inputs.is_listing(data) and not isinstance(data, Database) else [data]
    if not parts or data is None:
        raise ModelError("The data must hold one or more databases. Give a Database, a file name or facts as text.")
    if not all(map(_is_whole, parts)) or inputs.is_series(data):
        parts = [parts if inputs.is_listing(data) and not inputs.is_series(data) else data]
    # Each file is read once, since it may be a pipe.
    parts = [_Text(read_text(p), str(p)) if inputs.is_path(p) and not _is_table(p) else p for p in parts]
    parts = [_Text(p, "<facts>") if isinstance(p, str) and not inputs.is_path(p) else p for p in parts]
    tables = [part for part in parts if inputs.is_path(part)]  # each holds one predicate, so they belong together
    if schema is None:
        known = next((part for part in parts if isinstance(part, Database)), None)
        schema = guess_schema([listing for part in parts for listing in _listings(part)], known)
    databases = [read_evidence(tables, schema)] if tables else []
    for part in parts:
        if isinstance(part, _Text):
            databases += parse_dbs(part.text, schema, part.source)
        elif not inputs.is_path(part):
            databases.append(as_database(schema, part))
    return databases


def read_evidence(paths: Iterable[StrPath], schema: Schema) -> Database:
    """Join `.db`, `.csv`, `.tsv`, `.npy` and `.npz` files. `Friends=edges.csv` names the predicate of a table."""
    database = None
    for path in paths:
        predicate, path = _named(path)
        if suffix(path) in (".npy", ".npz"):
            part = read_arrays(path, database or schema, predicate)
        elif predicate or suffix(path) in _TABLES:
            part = read_table(path, database or schema, predicate)
        else:
            part = read_db(path, database or schema)
        if database is None:
            database = part
        else:
            with located(str(path)):
                database.update(part)
    return database or Database(schema)


class Observation(NamedTuple):
    """What was seen of one variable of a network: a state, a number or a likelihood."""

    variable: Any
    value: Any
    place: str = ""


class Positions(NamedTuple):
    """Evidence in the UAI format, which numbers the variables and their states."""

    text: str
    source: str


def observations(facts: Facts) -> Iterator[Observation | Positions]:
    """Evidence about variables: a mapping, one row of a table, or lines like `rain = yes` and `0.8 rain(yes)`."""
    forms = "a dict from variables to states, one row of a DataFrame, a file name, or lines like `rain = yes`"
    if inputs.is_frame(facts):
        columns = inputs.columns_of(facts, "The evidence")
        if (size := max(map(len, columns.values()), default=1)) != 1:
            raise ModelError(f"The evidence has {size:,} rows, and a query is about one case. Give one row.")
        facts = {name: column[0] for name, column in columns.items()}
    if isinstance(facts, Mapping) or inputs.is_series(facts):
        yield from (Observation(*item) for item in facts.items())  # type: ignore[union-attr]
    elif isinstance(facts, Database):
        raise ModelError("A network of variables has no predicates. Give its evidence as {variable: state}.")
    elif facts is not None:
        paths, lines = _paths_and_lines([facts] if isinstance(facts, str | os.PathLike) else facts, forms)
        for path in paths:
            yield from _observed(read_text(path), str(path))
        yield from _observed("\n".join(lines), "<evidence>")


def _observed(text: str, source: str) -> Iterator[Observation | Positions]:
    if text.strip() and re.fullmatch(r"[0-9\s]*", text):
        yield Positions(text, source)
        return
    soft: dict[str, Observation] = {}
    for number, line in enumerate(strip_comments(text, source).split("\n"), 1):
        if found := _OBSERVATION.fullmatch(line):
            weight, negated, name, state = found[1], found[2], unquote(found[3]), unquote(found[4] or found[5])
            if weight or negated:
                soft.setdefault(name, Observation(name, {}, f"{source}:{number}")).value[state] = float(weight or 0)
            else:
                yield Observation(name, state, f"{source}:{number}")
        elif line.strip():
            raise FormatError(f"{source}:{number}: {excerpt(line)} is no observation. Write it like `variable(state)`.")
    yield from soft.values()


class _Text(NamedTuple):
    text: str
    source: str


def _named(path: StrPath) -> tuple[str | None, StrPath]:
    named = None if os.path.exists(path) else re.fullmatch(rf"({NAME})=(.+)", os.fspath(path))
    return (named[1], named[2]) if named else (None, path)


def _is_table(path: StrPath) -> bool:
    return suffix(path) in _TABLES or _named(path)[0] is not None


def _is_whole(item: object) -> bool:
    """Whether a member of a list is a database of its own, rather than one fact."""
    if isinstance(item, str):
        return inputs.is_path(item) or "\n" in item.strip()
    return isinstance(item, Database | Mapping | os.PathLike | list) or inputs.is_frame(item) or inputs.is_graph(item)


def _paths_and_lines(items: Any, forms: str) -> tuple[list[StrPath], list[str]]:
    if not inputs.is_listing(items):
        raise inputs.refused(items, "The evidence", forms)
    paths, lines = [], []
    for item in items:
        atom = item.operand if isinstance(item, Not) else item
        if isinstance(atom, Atom):
            if free_variables(atom):
                raise ModelError(f"The fact {item} has a variable. Give constants only.")
            lines.append("!" * (atom is not item) + atom_name(atom.predicate, map(str, atom.args)))
        elif inputs.is_path(item) and " = " not in str(item):
            paths.append(item)
        elif isinstance(item, str):
            lines.append(item)
        else:
            raise inputs.refused(item, "An item of the evidence", forms)
    return paths, lines


def _add_entry(database: Database, key: Any, value: Any) -> None:
    """One entry of a mapping: an atom and its value, or a predicate and all its facts."""
    if not isinstance(key, str | Atom):
        raise inputs.refused(key, "A key of the evidence", "an atom like Friends(Ana, Bo), or a predicate")
    if parsed := parse_atom(str(key)):
        database.add(parsed[0], *parsed[1], value=value)
    elif str(key) in database.predicates and not database.predicates[str(key)].arity:
        database.add(key, value=value)
    elif not hasattr(value, "__iter__") or isinstance(value, str):
        raise ModelError(f"The evidence {excerpt(str(key))} is no atom. Write it like Friends(Ana, Bo).")
    elif _is_dense(value):
        add_array(database, str(key), value)
    else:
        database.add_all(str(key), value)


def _is_dense(value: Any) -> bool:
    """Whether an array holds the value of every atom, rather than rows of constants."""
    if not isinstance(value, np.ndarray):
        return inputs.is_sparse(value)
    return value.dtype.kind in "biuf" and not (value > 1).any()


def _add_frame(database: Database, frame: Any) -> None:
    """A table that says by its columns' names which predicates it is about."""
    columns = inputs.columns_of(frame, "The evidence")
    lower = {name.lower(): name for name in columns}
    value = next((columns[lower[name]] for name in inputs.VALUE_HEADERS if name in lower), None)
    others = {name: column for name, column in columns.items() if name.lower() not in inputs.VALUE_HEADERS}
    index = getattr(frame, "index", None)
    typed = [
        p for p in database.predicates.values() if sorted(map(str.lower, p.types)) == sorted(map(str.lower, others))
    ]
    if label := lower.get("predicate") or lower.get("relation"):
        for at, name in enumerate(others.pop(label)):
            cells = [column[at] for column in others.values() if not inputs.is_missing(column[at])]
            database.add(str(name), *cells, value=True if value is None else value[at])
    elif "atom" in lower or getattr(index, "name", None) == "atom":
        for at, atom in enumerate(columns[lower["atom"]] if "atom" in lower else index):  # type: ignore[arg-type]
            _add_entry(database, atom, True if value is None else value[at])
    elif wide := [name for name in columns if name in database.predicates]:
        keys = {name: column for name, column in columns.items() if name not in wide}
        if not keys and index is not None:
            keys = {str(index.names[at] or at): list(index.get_level_values(at)) for at in range(index.nlevels)}
        for name in wide:
            records = [dict(zip(keys, cells, strict=True)) for cells in zip(*keys.values(), strict=True)]
            database.add_all(name, records, [inputs.truth_value(cell, name) for cell in columns[name]])
    elif len(typed) == 1:
        database.add_all(typed[0].name, frame)
    else:
        raise _whose("DataFrame", f"whose columns are {', '.join(columns):.80}", database.predicates)


def _add_graph(database: Database, graph: Any) -> None:
    """The edges of the model's only relation, and the nodes' attributes that are named after predicates."""
    binary = [name for name, predicate in database.predicates.items() if predicate.arity == 2]
    if len(binary) != 1:
        raise _whose("graph", "as the model has not exactly one relation of two arguments", binary)
    database.add_all(binary[0], graph)
    for node, attributes in graph.nodes(data=True):
        for name in attributes.keys() & database.predicates.keys():
            database.add(name, node, value=attributes[name])


def _whose(kind: str, why: str, predicates: Iterable[str]) -> ModelError:
    example = next(iter(predicates), "Friends")
    return ModelError(f'Cannot tell which predicate the {kind} holds, {why}. Give it by name: {{"{example}": ...}}.')


def _listings(part: Any) -> Iterator[Listing]:
    """The atoms of one database, for guessing their types."""
    listing = Listing("<facts>")
    if isinstance(part, _Text):
        yield from listings(*part)
    elif isinstance(part, Mapping):
        for key, value in part.items():
            if parsed := parse_atom(str(key)):
                listing.add(0, *parsed, 1.0)
            elif _is_dense(value):
                listing.add(0, str(key), ["0"] * value.ndim, 1.0)
            else:
                rows, _, nodes = inputs.tuples_of(value, str(key), None)
                for row in [*rows, *zip(nodes, nodes, strict=True)]:  # both ends of a graph's edges have one type
                    listing.add(0, str(key), list(map(str, row)), 1.0)
    elif inputs.is_path(part):
        predicate, path = _named(part)
        for atom, _ in read_table(path, None, predicate):
            listing.add(0, atom.predicate, list(map(str, atom.args)), 1.0)
    elif inputs.is_frame(part) or inputs.is_graph(part):
        raise _whose("DataFrame" if inputs.is_frame(part) else "graph", "as there are no declarations", ())
    elif not isinstance(part, Database):
        yield from listings("\n".join(_paths_and_lines(part, _FORMS)[1]), "<facts>")
    yield listing
