"""Declarations and training data in any of the forms that relational learning reads."""

import os
from collections.abc import Collection, Sequence
from typing import NamedTuple

from faultloc_engine.core.database import Database
from faultloc_engine.core.schema import Schema
from faultloc_engine.core.settings import fitted
from faultloc_engine.core.text import StrPath, located, read_text, suffix
from faultloc_engine.formats.db import read_dbs
from faultloc_engine.formats.evidence import read_evidence
from faultloc_engine.formats.mln import parse_mln
from faultloc_engine.learning.relational.model import RelationalModel
from faultloc_engine.learning.relational.prolog import (
    looks_like_modes,
    read_facts,
    read_modes,
    read_srlearn,
    role_of,
    schema_of,
)


class Training(NamedTuple):
    schema: Schema  # an MLN, unless the declarations were modes
    modes: list[str] | None
    databases: list[Database]
    targets: list[str]  # those asked for, or else those of srlearn's examples


def read_training(declarations: StrPath, paths: Sequence[StrPath], targets: Collection[str] = ()) -> Training:
    """Read a `.mln` or a file of modes, and data.

    Each `.db` file, each part of one between `---` lines, and each folder of srlearn's files is an independent
    database. Tables and arrays together make one more, and so do srlearn's files when they are named one by one.
    """
    text = read_text(declarations)
    modes = read_modes(declarations) if looks_like_modes(text) else None
    schema = parse_mln(text, str(declarations)) if modes is None else schema_of(modes, str(declarations))
    folders = [path for path in paths if os.path.isdir(path)]
    prolog = [path for path in paths if path not in folders and role_of(path)]
    tables = [path for path in paths if path not in folders and suffix(path) in (".csv", ".tsv", ".npy", ".npz")]
    sources: list[StrPath | Sequence[StrPath]] = [*folders, *[prolog] * bool(prolog)]
    datasets = [read_srlearn(source, schema, targets) for source in sources]
    databases = [dataset.database for dataset in datasets]
    for path in paths:
        if path not in (*folders, *prolog, *tables):
            databases += read_dbs(path, schema)
    if tables:
        databases.append(read_evidence(tables, schema))
    found = [name for dataset in datasets for name in dataset.targets]
    return Training(schema, modes, databases, list(dict.fromkeys(targets or found)))


def read_relational_evidence(paths: Sequence[StrPath], model: RelationalModel) -> Database:
    """Join evidence files of the engine's formats with srlearn's files of facts."""
    schema = fitted(model.schema_, model)
    prolog = [path for path in paths if role_of(path) == "facts" or suffix(path) == ".pl"]
    database = read_evidence([path for path in paths if path not in prolog], schema)
    for path in prolog:
        facts = read_facts(path, schema)
        with located(str(path)):
            database.update(facts)
    return database
