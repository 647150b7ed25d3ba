"""First-order formulas over finite domains. `str` writes them in Alchemy's syntax.

A term is a `Var` or a constant, which is a plain string. `~`, `&`, `|` and `>>` build formulas:

>>> x = Var("x")
>>> str((Atom("Smokes", (x,)) & ~Atom("Friends", (x, "Bo"))) >> Atom("Cancer", (x,)))
'Smokes(x) ^ !Friends(x, Bo) => Cancer(x)'
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass

# A constant that needs no quotes in a fact. In a formula it also must not look like a variable.
BARE_CONSTANT = r"-?\w(?:[\w'\-]|\.(?=\w))*"
_is_bare = re.compile(BARE_CONSTANT).fullmatch


@dataclass(frozen=True, slots=True)
class Var:
    """A logical variable. It takes its type from the arguments that it fills."""

    name: str

    def __str__(self) -> str:
        return self.name if self.name[:1].islower() else f"v_{self.name}"


Term = Var | str


@dataclass(frozen=True, slots=True)
class Formula:
    """The base of all formulas."""

    def __invert__(self) -> Formula:
        return self.operand if isinstance(self, Not) else Not(self)

    def __and__(self, other: Formula) -> Formula:
        return And((*self.operands, other) if isinstance(self, And) else (self, other))

    def __or__(self, other: Formula) -> Formula:
        return Or((*self.operands, other) if isinstance(self, Or) else (self, other))

    def __rshift__(self, other: Formula) -> Formula:
        return Implies(self, other)

    def __str__(self) -> str:
        return formula_text(self)


@dataclass(frozen=True, slots=True)
class Atom(Formula):
    predicate: str
    args: tuple[Term, ...]


@dataclass(frozen=True, slots=True)
class Equals(Formula):
    left: Term
    right: Term


@dataclass(frozen=True, slots=True)
class Not(Formula):
    operand: Formula


@dataclass(frozen=True, slots=True)
class And(Formula):
    operands: tuple[Formula, ...]


@dataclass(frozen=True, slots=True)
class Or(Formula):
    operands: tuple[Formula, ...]


@dataclass(frozen=True, slots=True)
class Implies(Formula):
    left: Formula
    right: Formula


@dataclass(frozen=True, slots=True)
class Iff(Formula):
    left: Formula
    right: Formula


@dataclass(frozen=True, slots=True)
class Exists(Formula):
    variable: Var
    body: Formula


@dataclass(frozen=True, slots=True)
class ForAll(Formula):
    variable: Var
    body: Formula


TRUE: Formula = And(())
FALSE: Formula = Or(())


def variables(names: str) -> tuple[Var, ...]:
    """Variables from their names: `x, y = variables("x y")`."""
    return tuple(Var(name) for name in names.replace(",", " ").split())


def children(formula: Formula) -> tuple[Formula, ...]:
    match formula:
        case Not(operand) | Exists(_, operand) | ForAll(_, operand):
            return (operand,)
        case And(operands) | Or(operands):
            return operands
        case Implies(left, right) | Iff(left, right):
            return (left, right)
    return ()


def map_children(formula: Formula, change: Callable[[Formula], Formula]) -> Formula:
    """The same connective over changed operands."""
    match formula:
        case Not(operand):
            return Not(change(operand))
        case And(operands) | Or(operands):
            return type(formula)(tuple(map(change, operands)))
        case Implies(left, right) | Iff(left, right):
            return type(formula)(change(left), change(right))
        case Exists(variable, body) | ForAll(variable, body):
            return type(formula)(variable, change(body))
    return formula


def subformulas(formula: Formula) -> Iterator[Formula]:
    """The formula and all its parts, in reading order."""
    stack = [formula]
    while stack:
        yield (top := stack.pop())
        stack.extend(reversed(children(top)))


def atoms(formula: Formula) -> list[Atom]:
    """The distinct atoms, in reading order."""
    return list(dict.fromkeys(part for part in subformulas(formula) if isinstance(part, Atom)))


def terms(formula: Formula) -> tuple[Term, ...]:
    """The arguments of an atom or the sides of an equality. Other formulas have none of their own."""
    if isinstance(formula, Atom):
        return formula.args
    return (formula.left, formula.right) if isinstance(formula, Equals) else ()


def free_variables(formula: Formula) -> list[Var]:
    """The variables that no quantifier binds, in reading order."""
    found = [term for term in terms(formula) if isinstance(term, Var)]
    for child in children(formula):
        found += free_variables(child)
    bound = formula.variable if isinstance(formula, Exists | ForAll) else None
    return [variable for variable in dict.fromkeys(found) if variable != bound]


def substitute(formula: Formula, values: Mapping[Var, Term]) -> Formula:
    """Replace free variables. The new terms must not be variables that the formula binds."""

    def term(old: Term) -> Term:
        return values.get(old, old) if isinstance(old, Var) else old

    match formula:
        case Atom(predicate, args):
            return Atom(predicate, tuple(map(term, args)))
        case Equals(left, right):
            return Equals(term(left), term(right))
        case Exists(variable, _) | ForAll(variable, _):
            values = {old: new for old, new in values.items() if old != variable}
    return map_children(formula, lambda child: substitute(child, values))


def constant_text(constant: str) -> str:
    """A constant as a fact spells it: in quotes unless it is one word."""
    return constant if _is_bare(constant) else quoted(constant)


def atom_name(predicate: str, constants: Iterable[str]) -> str:
    """The name of a ground atom in results: `Friends(Ana,Bo)`."""
    return f"{predicate}({','.join(map(constant_text, constants))})"


def formula_text(formula: Formula, per_constant: Iterable[Var] = ()) -> str:
    """Alchemy's syntax with the fewest brackets. The variables of `per_constant` get their `+`."""
    marked = frozenset(per_constant)

    def term(value: Term) -> str:
        if isinstance(value, Var):
            return f"+{value}" if value in marked else str(value)
        return quoted(value) if value[:1].islower() else constant_text(value)

    def write(part: Formula, context: int) -> str:
        match part:
            case Atom(predicate, args):
                return f"{predicate}({', '.join(map(term, args))})"
            case Equals(left, right):
                text, binding = f"{term(left)} = {term(right)}", 0
            case Not(operand):
                return "!" + write(operand, 5)
            case And(()) | Or(()):
                text, binding = "0 = 0" if isinstance(part, And) else "0 = 1", 0
            case And(operands):
                text, binding = " ^ ".join(write(operand, 5) for operand in operands), 4
            case Or(operands):
                text, binding = " v ".join(write(operand, 5) for operand in operands), 3
            case Implies(first, second):
                text, binding = f"{write(first, 3)} => {write(second, 3)}", 2
            case Iff(first, second):
                text, binding = f"{write(first, 3)} <=> {write(second, 3)}", 1
            case Exists(variable, body) | ForAll(variable, body):
                text, binding = f"{'EXIST' if isinstance(part, Exists) else 'FORALL'} {variable} {write(body, 0)}", 0
            case _:
                raise TypeError(f"{part!r} is not a formula")
        return f"({text})" if binding < context else text

    return write(formula, 0)


def quoted(constant: str) -> str:
    return '"' + constant.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n").replace("\r", "\\r") + '"'
