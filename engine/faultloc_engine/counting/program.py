"""Counting programs in normal form, and the rewrites that need no choice (rule R2, and R1 on features).

In normal form a feature has no constants; every use of a relation has the same domain in each position; two domains
are the same or disjoint; and the variables of one domain in a feature take *different* values. The last condition is
an addition to the paper's, and lets a feature mention a predicate twice or compare variables.

A program's value is  Σ_worlds exp(Σ_features Σ_terms weight[source] · sign · Π factors · true groundings).
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from typing import Generic, NamedTuple, TypeVar

from faultloc_engine.core.formulas import FALSE, TRUE, Formula, Or, Var, atoms, substitute
from faultloc_engine.errors import TooLargeError

Item = TypeVar("Item", bound=Hashable)


class Size(NamedTuple):
    """A domain, and the number `symbol - less`, but at least 0. Symbols get their values when a plan is evaluated."""

    symbol: int
    less: int = 0

    def minus(self, count: int) -> "Size":
        return Size(self.symbol, self.less + count)


class Term(NamedTuple):
    """Part of a feature's exponent. `source` is the weight that it multiplies: the paper's indeterminate."""

    source: int
    sign: int = 1
    factors: tuple[Size, ...] = ()
    forbidden: bool = False  # the weight is -inf: a true grounding makes the world impossible

    def times(self, factors: Iterable[Size], sign: int = 1) -> "Term":
        return self._replace(sign=self.sign * sign, factors=(*self.factors, *factors))


class Feature(NamedTuple):
    formula: Formula
    domains: dict[Var, Size]
    terms: tuple[Term, ...]
    uses: tuple[tuple[str, tuple[Var, ...]], ...]  # the formula's atoms


class Program:
    """Features, and the constant terms that rewriting has split off them."""

    def __init__(self, features: Iterable[Feature] = ()) -> None:
        self._features: dict[tuple[Formula, tuple[Size, ...]], Feature] = {}
        self.constant: list[Term] = []
        for feature in features:
            self.keep(feature)

    @property
    def features(self) -> list[Feature]:
        return list(self._features.values())

    def add(self, formula: Formula, domains: Mapping[Var, Size], terms: Iterable[Term]) -> None:
        """Add a simplified formula. Variables that it no longer mentions multiply its exponent."""
        terms = list(terms)
        if isinstance(formula, Or):  # forbidding a disjunction is forbidding each operand, which couples less
            for operand in formula.operands if any(term.forbidden for term in terms) else ():
                self.add(operand, domains, (term for term in terms if term.forbidden))
            terms = [term for term in terms if not term.forbidden]
        if formula == FALSE or not terms:
            return
        used = list(dict.fromkeys(arg for atom in atoms(formula) for arg in atom.args if isinstance(arg, Var)))
        unused = [domain for variable, domain in domains.items() if variable not in used]
        factors = groundings(unused, after=(domains[variable] for variable in used))
        scaled = tuple(term.times(factors) for term in terms)
        if formula == TRUE:
            self.constant += scaled
            return
        names = {variable: Var(f"x{at}") for at, variable in enumerate(used)}
        uses = tuple((a.predicate, tuple(names[v] for v in a.args if isinstance(v, Var))) for a in atoms(formula))
        self.keep(Feature(substitute(formula, names), {names[v]: domains[v] for v in used}, scaled, uses))

    def keep(self, feature: Feature) -> None:
        """Add a feature that is already in order. Equal features become one, with the terms of both."""
        key = feature.formula, tuple(feature.domains.values())
        if key in self._features:
            feature = feature._replace(terms=self._features[key].terms + feature.terms)
        self._features[key] = feature


def too_many_cases() -> TooLargeError:
    return TooLargeError(
        "Counting would have to tell too many cases apart. It needs large sets of constants that the evidence and the "
        "formulas treat alike, which evidence on predicates of two or more arguments breaks up."
    )


def groundings(domains: Iterable[Size], after: Iterable[Size] = ()) -> tuple[Size, ...]:
    """The factors that count the ways to fill variables with different values, once others are filled."""
    taken, factors = Counter(after), []
    for domain in domains:
        factors.append(domain.minus(taken[domain]))
        taken[domain] += 1
    return tuple(factors)


def components(features: Iterable[Feature]) -> list[list[Feature]]:
    """Groups of features that share no relation with each other."""
    listed, links = list(features), Links[str]()
    for feature in listed:
        links.join(relation for relation, _ in feature.uses)
    grouped: dict[str, list[Feature]] = {}
    for feature in listed:
        grouped.setdefault(links.root(feature.uses[0][0]), []).append(feature)
    return list(grouped.values())


class Links(Generic[Item]):
    """Disjoint sets of items."""

    def __init__(self) -> None:
        self._parent: dict[Item, Item] = {}

    def root(self, item: Item) -> Item:
        while (parent := self._parent.setdefault(item, item)) != item:
            self._parent[item] = item = self._parent[parent]
        return item

    def join(self, items: Iterable[Item]) -> None:
        roots = [self.root(item) for item in items]
        for root in roots[1:]:
            self._parent[root] = roots[0]
