"""Between a database's names and the numbered kinds and items that clustering works on."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from faultloc_engine.core.arrays import Floats
from faultloc_engine.core.database import Database
from faultloc_engine.core.parts import Indices
from faultloc_engine.core.schema import Schema
from faultloc_engine.errors import ModelError, TooLargeError
from faultloc_engine.learning.mhrc.atoms import Atoms, Source, Tensor

MAX_ARITY = 6
MAX_ATOMS = 10**13  # Beyond this, differences of log Γ lose the digits that the search compares.


class Vocabulary:
    """The kinds of a schema: first each type of constant that is in use, then each group of predicates."""

    def __init__(self, schema: Schema) -> None:
        self.schema = Schema(schema)
        groups: dict[tuple[str, ...], list[str]] = {}
        for name, predicate in schema.predicates.items():
            if all(schema.shape(name)):
                groups.setdefault(predicate.types, []).append(name)
        self.types = list(dict.fromkeys(kind for signature in groups for kind in signature))
        self.signatures = list(groups)
        self.axes = [(kind, *map(self.types.index, types)) for kind, types in enumerate(groups, len(self.types))]
        """The kinds of each tensor."""
        self.titles = [*self.types, *(f"predicates({', '.join(signature)})" for signature in groups)]
        self.names = [*(self.schema.domains[kind].constants for kind in self.types), *groups.values()]
        """The names of each kind's items."""

    def place(self, predicate: str) -> tuple[int, int]:
        """The kind of a predicate, and its number in that kind."""
        if not all(self.schema.shape(predicate)):
            raise ModelError(f"{predicate} had no atoms in the database that was clustered. Fit again with some.")
        kind = len(self.types) + self.signatures.index(self.schema.predicate(predicate).types)
        return kind, self.names[kind].index(predicate)

    def atoms(self, database: Database) -> Atoms:
        """The facts of `database`, the one that this vocabulary was made from."""
        if not self.signatures:
            raise ModelError(
                "The database has no facts, so there is nothing to cluster. List some, like Likes(Ana, Bo)."
            )
        tensors = []
        for kinds in self.axes:
            true, unknown = [], []
            for item, name in enumerate(self.names[kinds[0]]):
                rows, values = database.facts(name)
                _check(database, name, rows, values)
                rows = np.column_stack([np.full(len(rows), item), rows])
                true.append(rows[values == 1])
                unknown.append(rows[np.isnan(values)])
            tensors.append(Tensor(kinds, np.concatenate(true), np.concatenate(unknown)))
        return Atoms(
            tuple(Source(kind, np.arange(len(names))) for kind, names in enumerate(self.names)), tuple(tensors)
        )

    def recode(self, database: Database, predicate: str, rows: Indices) -> Indices:
        """`rows` of another database's predicate, as indices into this vocabulary's domains."""
        own, theirs = self.schema.predicate(predicate), database.predicate(predicate)
        own.check_arity(theirs.arity)
        recoded = np.empty_like(rows)
        for axis, (mine, other) in enumerate(zip(own.types, theirs.types, strict=True)):
            index = self.schema.domains[mine].index
            recoded[:, axis] = np.array([index.get(name, -1) for name in database.domains[other]])[rows[:, axis]]
        strangers = rows[(recoded < 0).any(axis=1)]
        if len(strangers):
            raise ModelError(
                f"{database.atom_names(predicate, strangers[:1])[0]} has a constant that was not clustered. "
                "A clustering knows only its own database: add the atom to it and fit again."
            )
        return recoded

    def to_dict(self) -> dict[str, Any]:
        return {
            "domains": {name: list(domain) for name, domain in self.schema.domains.items()},
            "predicates": [[name, *predicate.types] for name, predicate in self.schema.predicates.items()],
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        schema = Schema()
        for name, constants in data["domains"].items():
            schema.domain(name, constants)
        for declaration in data["predicates"]:
            schema.declare(*declaration)
        return cls(schema)


def _check(database: Database, predicate: str, rows: Indices, values: Floats) -> None:
    shape = database.shape(predicate)
    if len(shape) > MAX_ARITY or np.prod(shape, dtype=np.float64) > MAX_ATOMS:
        raise TooLargeError(
            f"{predicate} has arguments of sizes {shape}, and clustering takes up to {MAX_ARITY} arguments and "
            f"{MAX_ATOMS:.0e} possible atoms. Split the relation or leave it out."
        )
    soft = rows[(values > 0) & (values < 1)]
    if len(soft):
        raise ModelError(
            f"{database.atom_names(predicate, soft[:1])[0]} has soft evidence, which clustering cannot use. "
            "List it as true, false (!) or unknown (?)."
        )
