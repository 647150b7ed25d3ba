"""By how much flipping each atom changes a formula's count, found by joins without listing the groundings.

A formula without quantifiers is a polynomial in the truth values of its atoms: `A ^ B => C` is  1 - AB + ABC.  The
count of a product is the size of a join of true facts. Flipping the atom a by δ = ±1 adds δ to each factor that is a,
so a product changes by

    Σ over the sets T of its factors:  δ^|T| · (the groundings in which all of T are a, and the other factors are true)

The terms with several factors in T are the groundings that hold one atom twice, such as x = y in a transitive rule.
Each inner count is a join grouped by the arguments of a, which sparse matrix products give in the memory of their
result.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from faultloc_engine.core.arrays import Floats, Ints, row_keys
from faultloc_engine.core.database import Database, flat_index
from faultloc_engine.core.formulas import (
    Atom,
    Equals,
    Formula,
    Term,
    Var,
    free_variables,
    subformulas,
    substitute,
    terms,
)
from faultloc_engine.core.joins import MAX_ROWS, Bindings, JoinTooLargeError, count_matches, match
from faultloc_engine.core.rewriting import simplify
from faultloc_engine.mln.features import is_quantified, truth_table

MAX_LEAVES = 8  # a formula has up to 3^n terms


class _Counts(NamedTuple):
    """Distinct substitutions, each with a number of groundings."""

    table: Bindings
    counts: Floats


class Polynomial:
    """A formula as a sum of products of its atoms and equalities, over a database in which nothing is unknown."""

    def __init__(self, formula: Formula, database: Database) -> None:
        self._database, self._types = database, database.variable_types(formula)
        formula = simplify(formula)
        leaves = _leaves(formula)
        slots, truth = truth_table(formula, leaves, [2 * at + 3 for at in range(len(leaves))])
        coefficients = np.array(truth, np.int64)
        for axis in range(len(slots)):  # Möbius inversion
            coefficients = np.diff(coefficients, axis=axis, prepend=0)
        self._products = [
            (int(coefficients[tuple(entry)]), [leaves[slot] for slot, used in zip(slots, entry, strict=True) if used])
            for entry in np.argwhere(coefficients)
        ]

    @staticmethod
    def fits(formula: Formula) -> bool:
        return not is_quantified(formula) and len(_leaves(formula)) <= MAX_LEAVES

    def always_true(self) -> bool:
        total = sum(c * int(self._count(factors, {}, []).counts.sum()) for c, factors in self._products)
        return total == math.prod(map(self._size, self._types))

    def changes(self, predicate: str, values: Floats) -> tuple[Ints, Floats]:
        """The positions of some of a predicate's atoms in `values`, and changes to the count that add up for each."""
        shape = self._database.shape(predicate)
        positions, changes = [np.empty(0, np.int64)], [np.empty(0)]
        for coefficient, factors in self._products:
            own = [factor for factor in factors if isinstance(factor, Atom) and factor.predicate == predicate]
            for flipped in _subsets(own):
                if (same := _unifier([atom.args for atom in flipped])) is None:
                    continue
                head = substitute(flipped[0], same)
                found = self._count([factor for factor in factors if factor not in flipped], same, free_variables(head))
                assert isinstance(head, Atom)
                positions.append(flat_index(found.table.rows_of(head, self._database), shape))
                changes.append(coefficient * found.counts * (1 - 2 * values[positions[-1]]) ** (len(flipped) % 2))
        return np.concatenate(positions), np.concatenate(changes)

    def _count(self, factors: Sequence[Formula], same: Mapping[Var, Term], kept: list[Var]) -> _Counts:
        """For each value of the `kept` variables, the groundings that make the factors true, if there are any."""
        tables = [self._true(substitute(factor, same)) for factor in factors]
        bound = {variable for table in tables for variable in table.table.columns}
        loose = [variable for variable in self._types if variable not in same and variable not in bound]
        tables += [_ones(Bindings.of(v, np.arange(self._size(v)))) for v in loose if v in kept]
        result = _Counts(Bindings({}, 1), np.array([float(math.prod(self._size(v) for v in loose if v not in kept))]))
        while tables:
            sizes = [count_matches(result.table, other.table).sum() for other in tables]
            following = tables.pop(int(np.argmin(sizes)))
            result = _product(result, following, {*kept, *(v for other in tables for v in other.table.columns)})
        return result

    def _true(self, leaf: Formula) -> _Counts:
        if isinstance(leaf, Atom):
            return _ones(match(self._database, leaf))
        variables, constants = free_variables(leaf), {term for term in terms(leaf) if isinstance(term, str)}
        if not variables:
            return _ones(Bindings({}, int(len(constants) == 1)))
        domain = self._database.domains[self._types[variables[0]]]
        column = np.array([domain.index[c] for c in constants], np.int64) if constants else np.arange(len(domain))
        return _ones(Bindings(dict.fromkeys(variables, column), len(column)))

    def _size(self, variable: Var) -> int:
        return len(self._database.domains[self._types[variable]])


def _leaves(formula: Formula) -> list[Formula]:
    return list(dict.fromkeys(part for part in subformulas(formula) if isinstance(part, Atom | Equals)))


def _ones(table: Bindings) -> _Counts:
    return _Counts(table, np.ones(len(table)))


def _subsets(atoms: list[Atom]) -> Iterator[tuple[Atom, ...]]:
    return itertools.chain.from_iterable(itertools.combinations(atoms, size + 1) for size in range(len(atoms)))


def _unifier(arguments: list[tuple[Term, ...]]) -> dict[Var, Term] | None:
    """The substitution that makes some tuples of terms equal, or None if their constants differ."""
    same: dict[Var, Term] = {}
    for column in zip(*arguments, strict=True):
        for pair in itertools.pairwise(column):
            left, right = (same.get(term, term) if isinstance(term, Var) else term for term in pair)
            old, new = (left, right) if isinstance(left, Var) else (right, left)
            if old != new:
                if not isinstance(old, Var):
                    return None
                same = {variable: new if term == old else term for variable, term in same.items()} | {old: new}
    return same


def _product(left: _Counts, right: _Counts, needed: set[Var]) -> _Counts:
    """Join two tables, and sum over the variables that are not needed."""
    shared = [variable for variable in left.table.columns if variable in right.table.columns]
    from_left = [variable for variable in left.table.columns if variable in needed]
    from_right = [variable for variable in right.table.columns if variable in needed and variable not in shared]
    keys = row_keys(np.concatenate([left.table.matrix(shared), right.table.matrix(shared)]))
    inner, link = np.unique(keys, return_inverse=True)
    (_, rows, row), (_, columns, column) = (
        np.unique(row_keys(side.table.matrix(variables)), return_index=True, return_inverse=True)
        for side, variables in ((left, from_left), (right, from_right))
    )
    if (size := min(len(rows) * len(columns), int(count_matches(left.table, right.table).sum()))) > MAX_ROWS:
        raise JoinTooLargeError(size, MAX_ROWS)
    first = sparse.csr_array((left.counts, (row, link[: len(row)])), shape=(len(rows), len(inner)))
    second = sparse.csr_array((right.counts, (link[len(row) :], column)), shape=(len(inner), len(columns)))
    product = (first @ second).tocoo()
    table = {variable: left.table[variable][rows[product.row]] for variable in from_left}
    table |= {variable: right.table[variable][columns[product.col]] for variable in from_right}
    return _Counts(Bindings(table, product.nnz), product.data)
