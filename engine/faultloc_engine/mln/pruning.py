"""Find the groundings in which a formula can be true, by joining evidence rather than by trying every tuple.

A formula implies a few alternative *conditions*, each a conjunction of literals. A positive literal of a closed-world
predicate holds only for listed atoms, so it is a relation to join. Other literals filter the rows.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from faultloc_engine.core.arrays import Bools, Floats, Ints
from faultloc_engine.core.formulas import And, Atom, Equals, Exists, Formula, Iff, Or, Var, free_variables, subformulas
from faultloc_engine.core.joins import Bindings, cheapest, join, match
from faultloc_engine.core.rewriting import as_literal, negation
from faultloc_engine.mln.evidence import Evidence

Condition = tuple[Formula, ...]
_MAX_CONDITIONS = 32


class Candidates:
    """A superset of the extensions of `start` to `variables` in which a simplified formula can be true.

    The joins are done at once. The cross product with the variables that no join binds, which is where a grounding
    explodes, waits for `table`, so that `size` can be checked first. `allowed` narrows the variables' domains.
    """

    def __init__(
        self,
        evidence: Evidence,
        types: Mapping[Var, str],
        formula: Formula,
        variables: Sequence[Var],
        limit: int,
        start: Bindings | None = None,
        allowed: Mapping[Var, Bools] | None = None,
    ) -> None:
        self._evidence, self._types, self._limit, self._allowed = evidence, types, limit, allowed or {}
        self._start = Bindings({}, 1) if start is None else start
        self._columns = [*self._start.columns, *variables]
        self._parts = [self._join(condition) for condition in conditions(evidence, formula)]
        self.size = sum(len(table) * math.prod(map(len, rest)) for table, rest, _ in self._parts)

    def table(self) -> Bindings:
        tables = []
        for table, rest, filters in self._parts:
            for domain in sorted(rest, key=len):
                table, filters = self._filter(join(table, domain, self._limit), filters)
            tables.append(table)
        if len(tables) == 1:
            return tables[0]
        columns = {v: np.concatenate([np.empty(0, np.int64), *(table[v] for table in tables)]) for v in self._columns}
        return Bindings(columns, sum(map(len, tables))).project(self._columns)

    def _join(self, condition: Condition) -> tuple[Bindings, list[Bindings], list[Formula]]:
        """The joined table, the domains that it still has to be multiplied by, and the filters not yet applied."""
        filters = [literal for literal in condition if not _joinable(self._evidence, literal)]
        relations = [self._relation(literal, filters) for literal in condition if _joinable(self._evidence, literal)]
        table, waiting = self._filter(self._start, filters)
        while relations:
            table, waiting = self._filter(join(table, relations.pop(cheapest(table, relations)), self._limit), waiting)
        if any(variable not in self._columns for variable in table.columns):  # a quantifier's variable took part
            table = table.project([variable for variable in table.columns if variable in self._columns])
        unbound = [variable for variable in self._columns if variable not in table.columns]
        rest = [self._narrow(Bindings.of(variable, self._domain(variable)), filters) for variable in unbound]
        return table, rest, [literal for literal in waiting if len(free_variables(literal)) > 1]

    def _relation(self, literal: Formula, filters: list[Formula]) -> Bindings:
        if isinstance(literal, Atom):
            rows = self._evidence.exceptions(literal.predicate).rows
            return self._narrow(match(self._evidence.database, literal, rows), filters)
        sides = free_variables(literal)
        diagonal = self._domain(sides[0])
        return self._narrow(Bindings(dict.fromkeys(sides, diagonal), len(diagonal)), [*filters, literal])

    def _domain(self, variable: Var) -> Ints:
        return np.arange(len(self._evidence.database.domains[self._types[variable]]))

    def _narrow(self, table: Bindings, filters: list[Formula]) -> Bindings:
        for variable in [variable for variable in table.columns if variable in self._allowed]:
            table = table.take(self._allowed[variable][table[variable]])
        return self._filter(table, filters)[0]

    def _filter(self, table: Bindings, filters: list[Formula]) -> tuple[Bindings, list[Formula]]:
        """Drop the rows in which the evidence makes a literal false. Give back the literals that are not bound yet."""
        waiting = []
        for literal in filters:
            if not all(variable in table.columns for variable in free_variables(literal)):
                waiting.append(literal)
            elif parts := as_literal(literal):
                possible = leaf_values(self._evidence, self._types, parts[0], table) != (not parts[1])
                table = table if possible.all() else table.take(possible)
        return table, waiting


def leaf_values(evidence: Evidence, types: Mapping[Var, str], leaf: Atom | Equals, table: Bindings) -> Floats:
    """The value of an atom or an equality in each row, as `Evidence.values` gives it."""
    if isinstance(leaf, Atom):
        return evidence.values(leaf.predicate, table.rows_of(leaf, evidence.database))
    domain = evidence.database.domains[types[free_variables(leaf)[0]]]
    return np.asarray(table.column(leaf.left, domain) == table.column(leaf.right, domain), np.float64)


def conditions(evidence: Evidence, formula: Formula) -> list[Condition]:
    """Conjunctions of literals, one of which holds whenever the simplified formula does."""
    if as_literal(formula):
        return [(formula,)]
    match formula:
        case And(operands):
            combined: list[Condition] = [()]
            for options in sorted((conditions(evidence, operand) for operand in operands), key=len):
                if len(combined) * len(options) <= _MAX_CONDITIONS:
                    combined = [left + right for left in combined for right in options]
            return combined
        case Or(operands):
            options = [condition for operand in operands for condition in conditions(evidence, operand)]
            # One alternative with nothing to join means the full product anyway.
            if len(options) <= _MAX_CONDITIONS and all(any(_joinable(evidence, c) for c in o) for o in options):
                return options
        case Iff(left, right) if sum(isinstance(part, Iff) for part in subformulas(formula)) == 1:
            return conditions(evidence, Or((And((left, right)), And((negation(left), negation(right))))))
        case Exists(_, body):
            return conditions(evidence, body)
    return [()]


def density(evidence: Evidence, types: Mapping[Var, str], formula: Formula) -> float:
    """The share of all groundings that `Candidates` would keep if the relations were independent."""

    def share(literal: Formula) -> float:
        if isinstance(literal, Atom):
            atoms = math.prod(evidence.database.shape(literal.predicate))
            return len(evidence.exceptions(literal.predicate).rows) / max(atoms, 1)
        return 1 / max(len(evidence.database.domains[types[free_variables(literal)[0]]]), 1)

    return sum(
        math.prod(share(literal) for literal in condition if _joinable(evidence, literal))
        for condition in conditions(evidence, formula)
    )


def _joinable(evidence: Evidence, literal: Formula) -> bool:
    return isinstance(literal, Equals) or (isinstance(literal, Atom) and literal.predicate in evidence.closed)
