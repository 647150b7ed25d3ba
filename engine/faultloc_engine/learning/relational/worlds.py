"""Independent databases side by side, and the truth of literals and bodies in them.

Every relation gets a first column that numbers its database, and every table of substitutions a variable for it. So one
join serves all the databases, and the same name in two of them is two objects but one constant in a rule.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence

import numpy as np

from faultloc_engine.core.arrays import Bools, Floats, Ints
from faultloc_engine.core.database import Database
from faultloc_engine.core.formulas import Var
from faultloc_engine.core.joins import Bindings, JoinTooLargeError, count_matches, join, match
from faultloc_engine.core.schema import Schema
from faultloc_engine.errors import ModelError
from faultloc_engine.learning.relational.literals import EQUALS, Body, Literal, variables_of

WORLD, EXAMPLE = Var("#world"), Var("#example")
MAX_JOIN = 5_000_000
_ROW = Var("#row")


class Worlds:
    """The true facts of some databases, over the predicates of `schema` and the union of all constants.

    Atoms that are unlisted or unknown are false.
    """

    def __init__(self, schema: Schema, databases: Sequence[Database]) -> None:
        self.schema = Database(schema)
        self.databases = databases
        for database in databases:
            for name, theirs in database.predicates.items():
                mine = schema.predicates.get(name)
                if mine and mine.arity != theirs.arity:
                    raise ModelError(f"The data declare {theirs} and the model {mine}. Use one declaration.")
                for kind, their_kind in zip(mine.types, theirs.types, strict=True) if mine else ():
                    self.schema.domain(kind, database.domains[their_kind])
        self._rows: dict[str, Ints] = {}
        self._relations: dict[Literal, Bindings] = {}
        self._numbers: dict[str, Floats] = {}
        self._hidden: tuple[str, dict[int, Var]] | None = None

    def codes(self, world: int, predicate: str) -> list[Ints]:
        """For each argument, the shared index of each constant of one database."""
        database, mine = self.databases[world], self.schema.predicate(predicate)
        types = database.predicates.get(predicate, mine).types
        return [
            self.schema.domains[kind].encode(database.domains.get(theirs, ()))
            for kind, theirs in zip(mine.types, types, strict=True)
        ]

    def listed(self, predicate: str) -> tuple[Ints, Floats]:
        """The rows, each led by its database's number, and the values of all that is listed for a predicate."""
        rows, values = [np.empty((0, 1 + self.schema.predicate(predicate).arity), np.int64)], [np.empty(0)]
        for world, database in enumerate(self.databases):
            if predicate in database.predicates and len((facts := database.facts(predicate)).rows):
                for at in np.flatnonzero((facts.values > 0) & (facts.values < 1))[:1]:
                    raise ModelError(
                        f"{database.atom_names(predicate, facts.rows[[at]])[0]} has the soft evidence "
                        f"{facts.values[at]:g}, which rules and trees cannot use. Make it true, false or unknown."
                    )
                columns = [code[of] for code, of in zip(self.codes(world, predicate), facts.rows.T, strict=True)]
                rows.append(np.column_stack([np.full(len(facts.rows), world), *columns]))
                values.append(facts.values)
        return np.concatenate(rows), np.concatenate(values)

    def true_rows(self, predicate: str) -> Ints:
        if predicate not in self._rows:
            rows, values = self.listed(predicate)
            self._rows[predicate] = rows[values == 1]
        return self._rows[predicate]

    def assuming(self, rows: Mapping[str, Ints]) -> Worlds:
        """A view in which just these rows of some predicates are true."""
        other = copy.copy(self)
        other._rows, other._relations = self._rows | dict(rows), {}
        return other

    def hiding(self, predicate: str, head: Mapping[int, Var]) -> Worlds:
        """A view in which no literal holds that speaks of the atom being predicted, whose arguments are `head`."""
        other = copy.copy(self)
        other._hidden = (predicate, dict(head))
        return other

    def numbers(self, kind: str) -> Floats:
        """The number that each constant of a type spells, or NaN."""
        if kind not in self._numbers:
            self._numbers[kind] = np.array([_number(constant) for constant in self.schema.domains[kind]])
        return self._numbers[kind]

    def types(self, body: Sequence[Literal]) -> dict[Var, str]:
        """The type of each variable that an atom of the body binds."""
        return {
            arg: kind
            for literal in body
            if literal.is_atom and not literal.negated
            for arg, kind in zip(literal.args, self.schema.predicates[literal.predicate].types, strict=True)
            if isinstance(arg, Var)
        }

    def relation(self, literal: Literal) -> Bindings:
        """The substitutions that make a literal's atom true."""
        literal = literal._replace(negated=False)
        if literal not in self._relations:
            rows = self.true_rows(literal.predicate)
            starts = np.searchsorted(rows[:, 0], np.arange(len(self.databases) + 1))
            parts = [match(self.schema, literal.atom, part[:, 1:]) for part in np.split(rows, starts[1:-1])]
            columns = {variable: np.concatenate([part[variable] for part in parts]) for variable in parts[0].columns}
            if len(parts) > 1:
                columns[WORLD] = np.repeat(np.arange(len(parts)), list(map(len, parts)))
            self._relations[literal] = Bindings(columns, sum(map(len, parts)))
        return self._relations[literal]

    def is_hidden(self, table: Bindings, literal: Literal) -> Bools:
        """In which rows a literal, with all its variables bound, speaks of the atom being predicted."""
        own = np.full(len(table), self.hides(literal))
        for at, variable in self._hidden[1].items() if self._hidden and self.hides(literal) else ():
            kind = self.schema.predicates[literal.predicate].types[at]
            own &= table.column(literal.args[at], self.schema.domains[kind]) == table[variable]
        return own

    def hides(self, literal: Literal) -> bool:
        return self._hidden is not None and literal.predicate == self._hidden[0]

    def matches(self, table: Bindings, literal: Literal, types: Mapping[Var, str]) -> Ints:
        """In how many ways each row extends to one that satisfies the literal."""
        if not literal.is_atom:
            return self._compare(table, literal, types).astype(np.int64)
        if literal.negated:
            absent = count_matches(table, self.relation(literal)) == 0
            return np.asarray(absent & ~self.is_hidden(table, literal), np.int64)
        if self.hides(literal):
            numbered = Bindings(table.columns | {_ROW: np.arange(len(table))}, len(table))
            return np.bincount(self.extend(numbered, literal, types)[_ROW], minlength=len(table))
        return count_matches(table, self.relation(literal))

    def extend(self, table: Bindings, literal: Literal, types: Mapping[Var, str], limit: int = MAX_JOIN) -> Bindings:
        """Every extension of the rows that satisfies the literal, in the order of the rows."""
        if literal.negated or not literal.is_atom:
            return table.take(self.matches(table, literal, types) > 0)
        wider = join(table, self.relation(literal), limit)
        return wider.take(~self.is_hidden(wider, literal)) if self.hides(literal) else wider

    def count(self, examples: Bindings, body: Body, types: Mapping[Var, str], *, exists: bool = False) -> Ints:
        """The number of substitutions that satisfy the body for each example. With `exists`, just 0 or more."""
        types = {**types, **self.types(body)}
        table = Bindings(examples.columns | {EXAMPLE: np.arange(len(examples))}, len(examples))
        try:
            for at, literal in enumerate(body):
                needed = [*examples.columns, EXAMPLE, *variables_of(body[at + 1 :])]
                if exists and all(v in table.columns or v not in needed for v in variables_of([literal])):
                    table = table.take(self.matches(table, literal, types) > 0)
                    continue
                if exists and len(table) > 2 * len(examples):
                    live = [v for v in table.columns if v in needed or v in literal.args]
                    table = table.project(live) if len(live) < len(table.columns) else table
                table = self.extend(table, literal, types)
        except JoinTooLargeError:
            if len(examples) == 1:
                raise
            halves = np.array_split(np.arange(len(examples)), 2)
            return np.concatenate([self.count(examples.take(half), body, types, exists=exists) for half in halves])
        return np.bincount(table[EXAMPLE], minlength=len(examples))

    def _compare(self, table: Bindings, literal: Literal, types: Mapping[Var, str]) -> Bools:
        if literal.predicate == EQUALS:
            first, second = (table[arg] for arg in literal.args if isinstance(arg, Var))
            return np.asarray((first == second) != literal.negated)
        left, right = (self.numbers(types[a])[table[a]] if isinstance(a, Var) else float(a) for a in literal.args)
        return np.asarray(left > right if literal.negated else left <= right)  # what is no number passes neither


def _number(constant: str) -> float:
    try:
        value = float(constant)
    except ValueError:
        return math.nan
    return value if abs(value) < 1e100 and "_" not in constant else math.nan
