"""Typed domains and predicates: the vocabulary that models and databases share."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from faultloc_engine.core.arrays import Ints
from faultloc_engine.core.formulas import Atom, Equals, Formula, Term, Var, atoms, subformulas, terms
from faultloc_engine.core.inputs import items_of
from faultloc_engine.core.names import suggestion
from faultloc_engine.errors import ModelError

NAME = r"[^\W\d][\w'\-]*"
MAX_ARITY = 16


class Domain:
    """The constants of one type. Each has a fixed index, in order of arrival; arrays hold the indices."""

    def __init__(self, name: str, constants: Iterable[object] = ()) -> None:
        self.name = name
        self.constants: list[str] = []
        self.index: dict[str, int] = {}
        if isinstance(constants, Domain):
            self.constants, self.index = constants.constants.copy(), constants.index.copy()
        else:
            self.encode(constants)

    def add(self, constant: str) -> int:
        """The index of a constant, which is added if it is new."""
        at = self.index.setdefault(constant, len(self.constants))
        if at == len(self.constants):
            self.constants.append(constant)
        return at

    def encode(self, constants: Iterable[object]) -> Ints:
        """The indices of many constants, which are added if they are new."""
        names = list(map(str, constants))
        new = [name for name in dict.fromkeys(names) if name not in self.index]
        self.index.update(zip(new, itertools.count(len(self.constants)), strict=False))
        self.constants += new
        return np.fromiter(map(self.index.__getitem__, names), np.int64, len(names))

    def __len__(self) -> int:
        return len(self.constants)

    def __iter__(self) -> Iterator[str]:
        return iter(self.constants)

    def __contains__(self, constant: object) -> bool:
        return constant in self.index

    def __repr__(self) -> str:
        return f"Domain({self.name!r}, {len(self)} constants)"


@dataclass(frozen=True)
class Predicate:
    """A typed relation. Calling it makes an atom: `Friends(x, "Bo")`.

    `exclusive` lists the positions marked `!`: for each value of the others, exactly one of their values is true.
    `closed` is Tuffy's `*`, and `action` marks a decision network's choices.
    """

    name: str
    types: tuple[str, ...]
    exclusive: tuple[int, ...] = ()
    closed: bool = False
    action: bool = False

    @property
    def arity(self) -> int:
        return len(self.types)

    def __call__(self, *args: Term | int) -> Atom:
        self.check_arity(len(args))
        return Atom(self.name, tuple(arg if isinstance(arg, Var) else str(arg) for arg in args))

    def check_arity(self, given: int) -> None:
        if given != self.arity:
            raise ModelError(
                f"{self.name} takes {self.arity} argument{'s' * (self.arity != 1)} but is given {given}. "
                f"It is declared as {self}."
            )

    def __str__(self) -> str:
        args = ", ".join(name + "!" * (at in self.exclusive) for at, name in enumerate(self.types))
        return f"{'action ' * self.action}{'*' * self.closed}{self.name}({args})"


class Schema:
    """Domains and predicates by name. Models and databases are schemas with content."""

    def __init__(self, base: Schema | None = None) -> None:
        self.domains: dict[str, Domain] = {n: Domain(n, d) for n, d in base.domains.items()} if base else {}
        self.predicates: dict[str, Predicate] = dict(base.predicates) if base else {}

    def domain(self, name: str, constants: Iterable[object] = ()) -> Domain:
        """The domain of a type, made if it is new, with `constants` added."""
        if name not in self.domains:
            _check_name(name, "type")
            self.domains[name] = Domain(name)
        self.domains[name].encode(items_of(constants, f"The constants of {name}"))
        return self.domains[name]

    def declare(self, name: str, *types: str, closed: bool = False, action: bool = False) -> Predicate:
        """Declare a predicate. A type that ends in `!` is an exclusive argument."""
        _check_name(name, "predicate")
        if len(types) > MAX_ARITY:
            raise ModelError(
                f"{name} has {len(types)} arguments, and a predicate takes up to {MAX_ARITY}. Split the relation."
            )
        exclusive = tuple(at for at, kind in enumerate(types) if kind.endswith("!"))
        predicate = Predicate(name, tuple(kind.rstrip("!") for kind in types), exclusive, closed, action)
        if self.predicates.get(name, predicate) != predicate:
            raise ModelError(f"{predicate} is already declared as {self.predicates[name]}. Keep one declaration.")
        for kind in predicate.types:
            self.domain(kind)
        self.predicates[name] = predicate
        return predicate

    def predicate(self, name: str) -> Predicate:
        """A declared predicate. An unknown name raises `ModelError` with the nearest known one."""
        if name not in self.predicates:
            raise ModelError(f"The predicate {name} is not declared. {suggestion(name, self.predicates)}")
        return self.predicates[name]

    def shape(self, predicate: str) -> tuple[int, ...]:
        """The size of each argument's domain."""
        return tuple(len(self.domains[kind]) for kind in self.predicate(predicate).types)

    def variable_types(self, formula: Formula) -> dict[Var, str]:
        """Check a formula against the declarations, and give the type of each variable, bound ones included."""
        types: dict[Var, str] = {}

        def settle(variable: Term, kind: str) -> None:
            if isinstance(variable, Var) and types.setdefault(variable, kind) != kind:
                raise ModelError(
                    f"The variable {variable} is both a {types[variable]} and a {kind} in `{formula}`. "
                    "Use two variables, or declare the arguments with one type."
                )

        for atom in atoms(formula):
            predicate = self.predicate(atom.predicate)
            predicate.check_arity(len(atom.args))
            for arg, kind in zip(atom.args, predicate.types, strict=True):
                settle(arg, kind)
        equalities = [terms(part) for part in subformulas(formula) if isinstance(part, Equals)]
        for _ in equalities:  # a type may have to travel along a chain of them
            for left, right in equalities:
                for source, target in ((left, right), (right, left)):
                    if isinstance(source, Var) and source in types:
                        settle(target, types[source])
        for term in (term for sides in equalities for term in sides):
            if isinstance(term, Var) and term not in types:
                raise ModelError(f"The variable {term} has no type in `{formula}`. Use it in a predicate too.")
        return types

    def constants_in(self, formula: Formula) -> list[tuple[str, str]]:
        """The (type, constant) pairs that a formula names."""
        types = self.variable_types(formula)
        found: list[tuple[str, Term]] = []
        for part in subformulas(formula):
            if isinstance(part, Atom):
                found += zip(self.predicates[part.predicate].types, part.args, strict=True)
            elif isinstance(part, Equals):
                found += [(types[a], b) for a, b in (terms(part), terms(part)[::-1]) if isinstance(a, Var)]
        return [(kind, term) for kind, term in found if isinstance(term, str)]


def _check_name(name: str, role: str) -> None:
    if not re.fullmatch(NAME, name):
        raise ModelError(f"{name!r} cannot name a {role}. Use letters, digits and underscores, starting with a letter.")
