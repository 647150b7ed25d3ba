"""The literals that learned rules are made of, and how they are written and stored."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from faultloc_engine.core.formulas import Atom, Term, Var
from faultloc_engine.core.schema import Schema

EQUALS = "="  # of two variables
AT_MOST = "<="  # of a variable and either a variable or a number
_SIGNS = {(EQUALS, False): "=", (EQUALS, True): "!=", (AT_MOST, False): "<=", (AT_MOST, True): ">"}
_LETTERS = "abcdefghijkmnpqrstuw"  # v is a connective, and x, y and z are the head's


class Literal(NamedTuple):
    """An atom or a comparison, or its negation.

    A variable whose name starts with `_` belongs to its negated atom alone: `!Married(x, _)` says "to no one".
    """

    predicate: str
    args: tuple[Term, ...]
    negated: bool = False

    @property
    def is_atom(self) -> bool:
        return self.predicate not in (EQUALS, AT_MOST)

    @property
    def atom(self) -> Atom:
        return Atom(self.predicate, self.args)

    def renamed(self, names: Mapping[Var, Term]) -> Literal:
        return self._replace(args=tuple(names.get(arg, arg) if isinstance(arg, Var) else arg for arg in self.args))

    def __str__(self) -> str:
        if self.is_atom:
            args = tuple("_" if is_anonymous(arg) else arg for arg in self.args)
            return "!" * self.negated + str(Atom(self.predicate, args))
        left, right = self.args
        return f"{left} {_SIGNS[self.predicate, self.negated]} {right}"


Body = tuple[Literal, ...]
"""A conjunction, in an order in which comparisons and negations follow the atoms that bind their variables."""


def is_anonymous(term: Term) -> bool:
    return isinstance(term, Var) and term.name.startswith("_")


def variables_of(body: Iterable[Literal]) -> list[Var]:
    """The named variables, in order of appearance."""
    found = (arg for literal in body for arg in literal.args if isinstance(arg, Var) and not is_anonymous(arg))
    return list(dict.fromkeys(found))


def connected(body: Sequence[Literal], seeds: Iterable[Literal], given: Collection[Var]) -> Body:
    """The literals that a chain of shared variables, other than the `given` ones, ties to the seeds."""
    reached = set(variables_of(seeds)).difference(given)
    while True:
        tied = tuple(literal for literal in body if not reached.isdisjoint(literal.args))
        wider = reached.union(variables_of(tied)).difference(given)
        if wider == reached:
            return tied
        reached = wider


def is_safe(body: Iterable[Literal], given: Iterable[Var]) -> bool:
    """Whether each comparison and negation meets only variables that are already bound."""
    bound = set(given)
    for literal in body:
        if (literal.negated or not literal.is_atom) and not bound.issuperset(variables_of([literal])):
            return False
        bound.update(variables_of([literal]))
    return True


def check_body(body: Body, schema: Schema, head: Mapping[Var, str]) -> None:
    """Raise `ValueError` for a stored body that could not have been learned."""
    types = dict(head)
    for literal in body:
        kinds = schema.predicates[literal.predicate].types if literal.is_atom else ()
        for arg, kind in zip(literal.args, kinds, strict=False):
            if isinstance(arg, Var) and (
                not literal.negated if is_anonymous(arg) else types.setdefault(arg, kind) != kind
            ):
                raise ValueError(f"the variable {arg} does not fit {literal}")
    if not is_safe(body, head) or any(is_anonymous(arg) for part in body if not part.is_atom for arg in part.args):
        raise ValueError("a test uses a variable that nothing binds")


def short_names(body: Iterable[Literal], given: Collection[Var]) -> dict[Var, Term]:
    """The letters a, b, c, ... for a body's own variables."""
    names = (f"{letter}{lap or ''}" for lap in itertools.count() for letter in _LETTERS)
    return {variable: Var(next(names)) for variable in variables_of(body) if variable not in given}


def body_text(body: Iterable[Literal], names: Mapping[Var, Term]) -> str:
    return " ^ ".join(str(literal.renamed(names)) for literal in body)


def body_to_data(body: Iterable[Literal]) -> list[dict[str, Any]]:
    return [
        {"predicate": predicate, "args": [{"var": a.name} if isinstance(a, Var) else a for a in args], "not": negated}
        for predicate, args, negated in body
    ]


def body_from_data(data: Iterable[Mapping[str, Any]], schema: Schema) -> Body:
    body = []
    for entry in data:
        args = tuple(arg if isinstance(arg, str) else Var(str(arg["var"])) for arg in entry["args"])
        literal = Literal(entry["predicate"], args, bool(entry["not"]))
        if literal.is_atom:
            schema.predicate(literal.predicate).check_arity(len(args))
        elif (
            len(args) != 2 or not isinstance(args[0], Var) or (literal.predicate == EQUALS and isinstance(args[1], str))
        ):
            raise ValueError(f"{literal.predicate} must compare a variable with one other term")
        elif isinstance(args[1], str):
            float(args[1])
        body.append(literal)
    return tuple(body)
