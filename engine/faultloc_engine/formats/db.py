"""Read and write `.db` files of ground facts.

One regular expression reads a line: the format has no nesting, and files run to millions of lines.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from faultloc_engine.core.arrays import Floats, Ints, row_keys
from faultloc_engine.core.database import UNKNOWN, Database, value_text
from faultloc_engine.core.formulas import BARE_CONSTANT
from faultloc_engine.core.schema import NAME, Schema
from faultloc_engine.core.syntax import parse_domain
from faultloc_engine.core.text import (
    QUOTED,
    StrPath,
    excerpt,
    located,
    read_text,
    strip_comments,
    tidy,
    unquote,
    write_text,
)
from faultloc_engine.errors import ContradictionError, FormatError
from faultloc_engine.formats.mln import DOMAIN_START, NUMBER, domain_text

_CONSTANT = rf"(?:{BARE_CONSTANT}|{QUOTED})"
_ATOM = rf"({NAME})\s*\(\s*((?:{_CONSTANT}\s*(?:,\s*{_CONSTANT}\s*)*)?)\)"
_FACT = re.compile(rf"(?:({NUMBER})\s+)?([!?]?)\s*{_ATOM}(?:\s+({NUMBER})|\s*\.)?")
_constants = re.compile(_CONSTANT).findall


class _Columns(NamedTuple):
    """The facts of one predicate and arity. Flat lists keep millions of them cheap."""

    constants: list[str]  # row after row
    values: list[float]
    lines: list[int]


class Listing:
    """Facts by name, each with the line it came from, on their way into a database."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.facts: dict[tuple[str, int], _Columns] = defaultdict(lambda: _Columns([], [], []))
        self.domains: list[tuple[int, str, list[str]]] = []

    def add(self, line: int, predicate: str, constants: Sequence[str], value: float) -> None:
        if value < 0 or value > 1:
            raise FormatError(f"{self.source}:{line}: {value:g} is no probability. Give a number from 0 to 1.")
        columns = self.facts[predicate, len(constants)]
        columns.constants.extend(constants)
        columns.values.append(value)
        columns.lines.append(line)

    def database(self, schema: Schema) -> Database:
        database = Database(schema)
        for line, kind, constants in self.domains:
            with located(f"{self.source}:{line}"):
                database.domain(kind, constants)
        for (name, arity), (constants, listed, lines) in self.facts.items():
            with located(f"{self.source}:{lines[0]}"):
                predicate = database.predicate(name)
                predicate.check_arity(arity)
            rows, values = database.encode(name, constants, len(lines)), np.array(listed)
            if clash := _first_clash(rows, np.nan_to_num(values, nan=-1)):
                earlier, later = clash
                raise ContradictionError(
                    f"{self.source}:{lines[later]}: {database.atom_names(name, rows[[later]])[0]} is "
                    f"{value_text(values[later])} here but {value_text(values[earlier])} on line {lines[earlier]}. "
                    "Keep one of the two."
                )
            true = np.flatnonzero(values == 1) if predicate.exclusive else np.empty(0, np.int64)
            if clash := _first_clash(np.delete(rows[true], predicate.exclusive, axis=1), row_keys(rows[true])):
                earlier, later = true[list(clash)]
                raise ContradictionError(
                    f"{self.source}:{lines[later]}: {database.atom_names(name, rows[[later]])[0]} and the fact on line "
                    f"{lines[earlier]} are both true, but {predicate} allows one. Keep one of the two."
                )
            database.add_rows(name, rows, values)
        return database


def _first_clash(rows: Ints, values: Floats | Ints) -> tuple[int, int] | None:
    """The positions of the first two equal rows whose values differ."""
    _, first, same = np.unique(row_keys(rows), return_index=True, return_inverse=True)
    later = np.flatnonzero(values != values[first[same]])
    return (first[same[later[0]]], later[0]) if len(later) else None


def guess_schema(parts: Iterable[Listing], known: Schema | None = None) -> Schema:
    """`known`, with declarations for the facts that have none: arguments that share a constant have one type."""
    schema = Schema(known)
    members: dict[tuple[str, int], set[str]] = {}
    arity: dict[str, int] = {}
    declared: dict[str, set[str]] = {}
    for listing in parts:
        for _, kind, constants in listing.domains:
            declared.setdefault(kind, set()).update(constants)
        for (name, count), columns in listing.facts.items():
            if name in schema.predicates:
                for at, kind in enumerate(schema.predicates[name].types[:count]):
                    declared.setdefault(kind, set()).update(columns.constants[at::count])
            elif arity.setdefault(name, count) == count:
                for at in range(count):
                    members.setdefault((name, at), set()).update(columns.constants[at::count])
    types: list[tuple[list[tuple[str, int]], set[str]]] = []
    for argument, seen in members.items():
        seen = seen.union(*(named for named in declared.values() if not named.isdisjoint(seen)))
        overlapping = [kind for kind in types if not kind[1].isdisjoint(seen)]
        if not overlapping:
            types.append(([argument], seen))
            continue
        for other in [*overlapping[1:], ([argument], seen)]:
            overlapping[0][0].extend(other[0])
            overlapping[0][1].update(other[1])
        types = [kind for kind in types if not any(kind is other for other in overlapping[1:])]
    type_of = {
        argument: next((kind for kind, named in declared.items() if not named.isdisjoint(seen)), f"type{number}")
        for number, (arguments, seen) in enumerate(types, 1)
        for argument in arguments
    }
    for name, count in arity.items():
        schema.declare(name, *(type_of[name, at] for at in range(count)))
    return schema


def read_dbs(path: StrPath, schema: Schema | None = None) -> list[Database]:
    """Read the independent databases that `---` separates. Without a schema, the types are guessed."""
    return parse_dbs(read_text(path), schema, str(path))


def read_db(path: StrPath, schema: Schema | None = None) -> Database:
    """Read a file that holds one database. `schema` is usually the model."""
    return parse_db(read_text(path), schema, str(path))


def parse_dbs(text: str, schema: Schema | None = None, source: str = "<facts>") -> list[Database]:
    parts = [listing for listing in listings(text, source) if listing.facts or listing.domains] or [Listing(source)]
    with located(source):
        schema = schema or guess_schema(parts)
    return [listing.database(schema) for listing in parts]


def parse_db(text: str, schema: Schema | None = None, source: str = "<facts>") -> Database:
    """Read one database from the text of a `.db` file."""
    databases = parse_dbs(text, schema, source)
    if len(databases) > 1:
        raise FormatError(f"{source}: `---` divides it into {len(databases)} databases, and one is needed. Split it.")
    return databases[0]


def parse_atom(text: str) -> tuple[str, tuple[str, ...]] | None:
    """The predicate and the constants of `Friends(Ana, Bo)`; None if the text is no atom."""
    found = re.fullmatch(_ATOM, text.strip())
    return (found[1], tuple(map(unquote, _constants(found[2])))) if found else None


def listings(text: str, source: str) -> Iterator[Listing]:
    listing = Listing(source)
    lines = enumerate(map(str.strip, strip_comments(tidy(text), source).split("\n")), 1)
    for number, line in lines:
        if found := _FACT.fullmatch(line):
            before, sign, predicate, arguments, after = found.groups()
            if (before and after) or (sign == "?" and (before or after)):
                raise FormatError(f"{source}:{number}: {excerpt(line)} gives its atom two values. Keep one.")
            value = UNKNOWN if sign == "?" else float(before or after or 1)
            constants = (
                list(map(unquote, _constants(arguments))) if '"' in arguments else arguments.replace(",", " ").split()
            )
            listing.add(number, predicate, constants, 1 - value if sign == "!" else value)
        elif line.startswith("---") and not line.strip("-"):
            yield listing
            listing = Listing(source)
        elif DOMAIN_START.match(line):
            parts = [line]
            while not parts[-1].endswith("}") and (following := next(lines, None)):
                parts.append(following[1])
            with located(f"{source}:{number}"):
                listing.domains.append((number, *parse_domain(" ".join(parts))))
        elif line:
            function = re.match(rf"{_CONSTANT}\s*=\s*{NAME}\s*\(", line)
            problem = "a function value, which is not supported" if function else "not a fact"
            raise FormatError(
                f"{source}:{number}: {excerpt(line)} is {problem}. "
                "Write one fact a line, like `Friends(Ana, Bo)`, `!Smokes(Ana)`, `?Smokes(Bo)` or `0.8 Smokes(Cy)`."
            )
    yield listing


def format_db(database: Database) -> str:
    """The text of a `.db` file. A domain is spelt out only if it has constants that no fact mentions."""
    lines = []
    mentioned: dict[str, set[int]] = {kind: set() for kind in database.domains}
    for name, predicate in database.predicates.items():
        rows, values = database.facts(name)
        for kind, column in zip(predicate.types, rows.T, strict=True):
            mentioned[kind].update(column.tolist())
        for atom, value in zip(database.atom_names(name, rows), values.tolist(), strict=True):
            lines.append(("?" if math.isnan(value) else {1.0: "", 0.0: "!"}.get(value, f"{value!r} ")) + atom)
    domains = [domain_text(domain) for kind, domain in database.domains.items() if len(mentioned[kind]) < len(domain)]
    return "".join(line + "\n" for line in domains + lines)


def write_db(databases: Database | Iterable[Database], path: StrPath) -> None:
    write_text(path, "---\n".join(map(format_db, [databases] if isinstance(databases, Database) else databases)))
