"""Choose the reader for a model or evidence file by its extension."""

import os
import re
from collections.abc import Iterable

from faultloc_engine.core.database import Database
from faultloc_engine.core.factor_graph import FactorGraph
from faultloc_engine.core.schema import NAME, Schema
from faultloc_engine.core.text import QUOTED, StrPath, excerpt, located, read_text, strip_comments, suffix, unquote
from faultloc_engine.errors import FormatError
from faultloc_engine.formats.bif import parse_bif
from faultloc_engine.formats.db import read_db
from faultloc_engine.formats.mln import parse_mln
from faultloc_engine.formats.tables import read_arrays, read_table
from faultloc_engine.formats.uai import parse_uai, parse_uai_evidence
from faultloc_engine.mln.model import MLN

_WORD = rf'({QUOTED}|[^\s(),"]+?)'
_OBSERVATION = re.compile(rf"\s*{_WORD}\s*(?:\(\s*{_WORD}\s*\)|[=,;\t]\s*{_WORD})\s*")


def is_path(source: object) -> bool:
    """Whether a value names a file, as a path object or as one line that ends in an extension."""
    if isinstance(source, str):
        return "\n" not in source and re.search(r"\.[A-Za-z]\w*$", source) is not None
    return isinstance(source, os.PathLike)


def read_model(path: StrPath) -> MLN | FactorGraph:
    """Read a `.mln`, `.uai` or `.bif` file. With any other extension, its first word decides."""
    return parse_model(read_text(path), path)


def parse_model(text: str, path: StrPath) -> MLN | FactorGraph:
    kind = suffix(path)
    if kind not in (".mln", ".uai", ".bif"):
        kind = ".uai" if re.match(r"\s*(MARKOV|BAYES)\s+[0-9]", text) else kind
        kind = ".bif" if re.match(r"\s*(//.*+\s*+)*+network\s[^(]*\{", text) else kind
    return (
        parse_uai(text, str(path)) if kind == ".uai" else (parse_bif if kind == ".bif" else parse_mln)(text, str(path))
    )


def read_evidence(paths: Iterable[StrPath], schema: Schema) -> Database:
    """Join `.db`, `.csv`, `.tsv`, `.npy` and `.npz` files. `Friends=edges.csv` names the predicate of a table."""
    database = None
    for path in paths:
        named = None if os.path.exists(path) else re.fullmatch(rf"({NAME})=(.+)", os.fspath(path))
        predicate, path = (named[1], named[2]) if named else (None, path)
        if suffix(path) in (".npy", ".npz"):
            part = read_arrays(path, database or schema, predicate)
        elif predicate or suffix(path) in (".csv", ".tsv"):
            part = read_table(path, database or schema, predicate)
        else:
            part = read_db(path, database or schema)
        if database is None:
            database = part
        else:
            with located(str(path)):
                database.update(part)
    return database or Database(schema)


def read_observations(path: StrPath, graph: FactorGraph) -> dict[int, int]:
    return parse_observations(read_text(path), graph, str(path))


def parse_observations(text: str, graph: FactorGraph, source: str = "<evidence>") -> dict[int, int]:
    """A factor graph's evidence: UAI's numbers, or lines like `smoke(yes)` or `smoke = yes`."""
    if re.fullmatch(r"[0-9\s]*", text):
        return parse_uai_evidence(text, graph, source)
    observed: dict[int, int] = {}
    for number, line in enumerate(strip_comments(text, source).split("\n"), 1):
        with located(f"{source}:{number}"):
            if found := _OBSERVATION.fullmatch(line):
                variable = graph.variable(unquote(found[1]))
                state = graph.state(variable, unquote(found[2] or found[3]))
                if observed.setdefault(variable, state) != state:
                    raise FormatError(f"{graph.name(variable)} is given two states. Keep one.")
            elif line.strip():
                raise FormatError(f"{excerpt(line)} is no observation. Write it like `variable(state)`.")
    return observed
