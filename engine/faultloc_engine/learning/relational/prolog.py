"""Read examples, facts and modes in the Prolog-like layout of srlearn and SRLBoost."""

import os
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from faultloc_engine.core.database import Database
from faultloc_engine.core.schema import NAME, Schema
from faultloc_engine.core.text import QUOTED, StrPath, excerpt, located, read_text, strip_comments, unquote
from faultloc_engine.errors import FormatError, ModelError
from faultloc_engine.formats.db import Listing, guess_schema
from faultloc_engine.learning.relational.modes import parse_mode

_CONSTANT = rf"{QUOTED}|'[^'\n]*'|[^\s,()'\"]+"
_FACT = re.compile(rf"\s*({NAME})\s*(?:\(\s*((?:(?:{_CONSTANT})\s*(?:,\s*(?!\))|(?=\))))*)\)\s*\.?|\.)")
_PERCENT = re.compile(rf"({QUOTED}|'[^'\n]*')|%.*")
_ROLES = {"facts": 1.0, "pos": 1.0, "neg": 0.0}
_MAX_IMPORTS = 10


class Dataset(NamedTuple):
    """The facts with the positive and negative examples, the examples' predicates, and the modes if there are any."""

    database: Database
    targets: list[str]
    modes: list[str] | None


def read_srlearn(
    source: StrPath | Sequence[StrPath], background: StrPath | Schema | None = None, targets: Collection[str] = ()
) -> Dataset:
    """Of a folder or a list, read the files whose names end in `facts.txt`, `pos.txt` and `neg.txt`, gzipped or not.

    `background` is a file of modes or the declarations. Without it, the folder's own `bk.txt` is read if there is one.
    A predicate that is not declared gets the types of the arguments that it shares constants with. With `targets`,
    the examples of other predicates are left out, so that they cannot serve as facts.
    """
    files = sorted(Path(source).glob("*")) if isinstance(source, str | os.PathLike) else list(map(Path, source))
    found = {role: [path for path in files if role_of(path) == role] for role in (*_ROLES, "bk")}
    for role in ("facts", "pos"):
        if not found[role]:
            place = source if isinstance(source, str | os.PathLike) else ", ".join(map(str, source))
            raise FormatError(f"{place}: no file's name ends in {role}.txt. Give a folder such as `train`.")
    background = background or next(iter(found["bk"]), None)
    modes = None if background is None or isinstance(background, Schema) else read_modes(background)
    schema = Schema(background) if isinstance(background, Schema) else schema_of(modes or [], str(background))
    listings = {path: _listing(path, value, schema) for role, value in _ROLES.items() for path in found[role]}
    for listing in (listings[path] for path in (*found["pos"], *found["neg"]) if targets):
        listing.facts = {key: facts for key, facts in listing.facts.items() if key[0] in targets}
    with located(str(found["facts"][0])):
        schema = guess_schema(listings.values(), schema)
    database = Database(schema)
    for path, listing in listings.items():
        part = listing.database(schema)
        with located(str(path)):
            database.update(part)
    return Dataset(
        database, list(dict.fromkeys(name for path in found["pos"] for name, _ in listings[path].facts)), modes
    )


def role_of(path: StrPath) -> str | None:
    """What a file holds, by its name: "facts", "pos", "neg" or "bk"."""
    found = re.search(r"(facts|pos|neg|bk)\.(txt|pl)(\.gz)?$", os.fspath(path))
    return found[1] if found else None


def read_modes(path: StrPath, depth: int = 0) -> list[str]:
    """The modes of a background file, each with or without `mode:`. Imports are followed and settings skipped."""
    modes = []
    for number, line in enumerate(_text(path).split("\n"), 1):
        with located(f"{path}:{number}"):
            if included := re.fullmatch(rf"\s*import:\s*({QUOTED})\s*\.?\s*", line):
                if depth == _MAX_IMPORTS:
                    raise ModelError(f"Imports are nested over {_MAX_IMPORTS} deep. Check that none imports itself.")
                modes += read_modes(Path(path).parent / unquote(included[1]), depth + 1)
            elif ":-" in line:
                raise ModelError(f"{excerpt(line)} is a rule, which is not supported. List the facts that it gives.")
            elif line.strip() and not re.match(r"\s*(?!mode\s*:)\w+\s*:", line):
                for statement in re.split(r"(?<=\))\s*\.(?=\s*\w)", line):
                    text = re.sub(r"^\s*mode\s*:|(?<=\))(\s+\w+\s*=\s*\w+)*\s*\.?\s*$", "", statement).strip()
                    parse_mode(text)
                    modes.append(text)
    return modes


def looks_like_modes(text: str) -> bool:
    """Whether the text of a file of declarations holds modes, and not a Markov logic network."""
    return bool(
        re.search(rf"(?m)^\s*(mode\s*:|import\s*:|{NAME}\(\s*[-+#]{NAME}\s*(,\s*[-+#]{NAME}\s*)*\)\s*\.)", text)
    )


def schema_of(modes: list[str], source: str) -> Schema:
    schema = Schema()
    with located(source):
        for mode in map(parse_mode, modes):
            schema.declare(mode.predicate, *mode.types)
    return schema


def read_facts(path: StrPath, schema: Schema) -> Database:
    """Read Prolog facts, any number to a line."""
    return _listing(path, 1.0, schema).database(schema)


def _text(path: StrPath) -> str:
    text = strip_comments(read_text(path), str(path))
    return _PERCENT.sub(lambda found: found[1] or "", text) if "%" in text else text


def _listing(path: StrPath, value: float, schema: Schema) -> Listing:
    listing = Listing(str(path))
    for number, line in enumerate(_text(path).split("\n"), 1):
        for name, constants in _facts(line.rstrip(), f"{path}:{number}"):
            # Prolog tells shape/1 from shape/2, and files use the first to list a type's constants.
            declared = schema.predicates.get(name)
            if len(constants) == 1 and name in schema.domains and not (declared and declared.arity == 1):
                listing.domains.append((number, name, list(constants)))
            else:
                listing.add(number, name, constants, value)
    return listing


def _facts(line: str, place: str) -> Iterator[tuple[str, tuple[str, ...]]]:
    at = 0
    while at < len(line):
        if not (found := _FACT.match(line, at)):
            raise FormatError(f"{place}: {excerpt(line[at:])} is not a fact. Write it like `friends(ana, bo).`")
        words = re.findall(_CONSTANT, found[2] or "")
        yield found[1], tuple(word[1:-1] if word[0] == "'" else unquote(word) for word in words)
        at = found.end()
