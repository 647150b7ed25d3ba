"""Equivalent forms of a formula: simplified, with negations pushed in, and as clauses."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence

from faultloc_engine.core.formulas import (
    FALSE,
    TRUE,
    And,
    Atom,
    Equals,
    Exists,
    ForAll,
    Formula,
    Iff,
    Implies,
    Not,
    Or,
    Var,
    free_variables,
    map_children,
    subformulas,
    substitute,
    terms,
)
from faultloc_engine.errors import TooLargeError

MAX_CLAUSES = 10_000


def conjunction(operands: Iterable[Formula]) -> Formula:
    """A flat conjunction, without repeats and constants."""
    return _junction(And, operands, FALSE)


def disjunction(operands: Iterable[Formula]) -> Formula:
    """A flat disjunction, without repeats and constants."""
    return _junction(Or, operands, TRUE)


def _junction(kind: type[And] | type[Or], operands: Iterable[Formula], absorbing: Formula) -> Formula:
    flat: dict[Formula, None] = {}
    for operand in operands:
        flat.update(dict.fromkeys(operand.operands if isinstance(operand, kind) else (operand,)))
    if absorbing in flat or any(isinstance(operand, Not) and operand.operand in flat for operand in flat):
        return absorbing
    return next(iter(flat)) if len(flat) == 1 else kind(tuple(flat))


def simplify(formula: Formula, replace: Callable[[Formula], Formula] | None = None, negate: bool = False) -> Formula:
    """Push negations down to the atoms, remove implications, and fold constants.

    Equivalences stay, because expanding nested ones doubles the formula at each level. `replace` may exchange each
    atom or equality for another, or for TRUE or FALSE. With `negate` the result is that of the formula's negation.
    """
    match formula:
        case Not(operand):
            return simplify(operand, replace, not negate)
        case And(operands) | Or(operands):
            combine = conjunction if isinstance(formula, And) != negate else disjunction
            return combine(simplify(operand, replace, negate) for operand in operands)
        case Implies(left, right):
            return simplify(Or((Not(left), right)), replace, negate)
        case Iff(left, right):
            first, second = simplify(left, replace), simplify(right, replace, negate)
            for constant, other in ((first, second), (second, first)):
                if constant in (TRUE, FALSE):
                    return other if constant == TRUE else negation(other)
            return TRUE if first == second else FALSE if first == ~second else Iff(first, second)
        case Exists(variable, body) | ForAll(variable, body):
            quantifier = Exists if isinstance(formula, Exists) != negate else ForAll
            return quantifier(variable, simplify(body, replace, negate))
    leaf = replace(formula) if replace else formula
    if isinstance(leaf, Equals) and (leaf.left == leaf.right or not free_variables(leaf)):
        leaf = TRUE if leaf.left == leaf.right else FALSE
    if leaf in (TRUE, FALSE):
        return TRUE if (leaf == TRUE) != negate else FALSE
    return ~leaf if negate else leaf


def negation(formula: Formula) -> Formula:
    return simplify(formula, negate=True)


def rename_apart(formula: Formula) -> Formula:
    """Give each quantifier a variable that is neither free in the formula nor bound by another quantifier."""
    taken = set(free_variables(formula))
    spelt = {term for part in subformulas(formula) for term in terms(part)}

    def rename(part: Formula) -> Formula:
        if isinstance(part, Exists | ForAll):
            fresh = part.variable
            while fresh in taken or (fresh != part.variable and fresh in spelt):
                fresh = Var(fresh.name + "'")
            taken.add(fresh)
            return type(part)(fresh, rename(substitute(part.body, {part.variable: fresh})))
        return map_children(part, rename)

    return rename(formula)


def narrow_quantifiers(formula: Formula, sizes: Mapping[Var, int]) -> Formula:
    """In a simplified formula, move out of each quantifier the operands that do not mention its variable."""
    formula = map_children(formula, lambda child: narrow_quantifiers(child, sizes))
    if not isinstance(formula, Exists | ForAll):
        return simplify(formula)
    variable, body = formula.variable, formula.body
    if sizes.get(variable) == 0:
        return FALSE if isinstance(formula, Exists) else TRUE
    if variable not in free_variables(body):
        return body
    if not isinstance(body, And | Or):
        return formula
    combine = conjunction if isinstance(body, And) else disjunction
    inside = [operand for operand in body.operands if variable in free_variables(operand)]
    outside = [operand for operand in body.operands if operand not in inside]
    return combine([*outside, type(formula)(variable, combine(inside))])


def expand_quantifiers(formula: Formula, constants: Mapping[Var, Sequence[str]]) -> Formula:
    """Write each quantifier out as a disjunction or a conjunction over its variable's constants."""
    formula = map_children(formula, lambda child: expand_quantifiers(child, constants))
    if isinstance(formula, Exists | ForAll):
        cases = tuple(substitute(formula.body, {formula.variable: value}) for value in constants[formula.variable])
        return Or(cases) if isinstance(formula, Exists) else And(cases)
    return formula


def clauses(formula: Formula) -> list[Formula]:
    """The conjunctive normal form. As in Alchemy, universal variables become free; existentials stay whole."""

    def convert(part: Formula) -> list[Formula]:
        match part:
            case And(operands):
                return [clause for operand in operands for clause in convert(operand)]
            case Or(operands):
                choices = [convert(operand) for operand in operands]
                if (count := math.prod(map(len, choices))) > MAX_CLAUSES:
                    raise TooLargeError(
                        f"`{formula}` has {count:,} clauses or more, too many to write out. "
                        "Keep it as one feature, or write it as several formulas."
                    )
                return [clause for choice in itertools.product(*choices) if (clause := disjunction(choice)) != TRUE]
            case Iff(left, right):
                return convert(simplify(rename_apart((left >> right) & (right >> left))))
            case ForAll(_, body):
                return convert(body)
        return [part]

    distinct: dict[frozenset[Formula], Formula] = {}
    for clause in convert(simplify(rename_apart(formula))):
        distinct.setdefault(frozenset(clause.operands if isinstance(clause, Or) else (clause,)), clause)
    return list(distinct.values())


def as_literal(formula: Formula) -> tuple[Atom | Equals, bool] | None:
    """The atom or equality of a literal and whether it is positive; None for any other formula."""
    leaf = formula.operand if isinstance(formula, Not) else formula
    return (leaf, leaf is formula) if isinstance(leaf, Atom | Equals) else None
