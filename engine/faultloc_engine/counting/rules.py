"""Rules R1 to R6 of Jha et al. (2010, section 4.3), as rewrites from a counting program to a plan."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from enum import StrEnum

from faultloc_engine.core.formulas import FALSE, TRUE, And, Atom, Formula, Or, Var, atoms, free_variables
from faultloc_engine.core.rewriting import conjunction, negation, simplify
from faultloc_engine.counting.plan import Binomial, Convolution, Either, Paired, Plan, Power, Product
from faultloc_engine.counting.program import Feature, Links, Program, Size, Term, components, groundings, too_many_cases

_MAX_DEPTH = 100
_MAX_CONVOLVED = 60  # features; the search for R4 is quadratic in them


class Tractability(StrEnum):
    """The classes of Theorem 4.4: the work for a domain of n constants and a program of k features."""

    CLOSED_FORM = "closed form"  # polynomial in log n and k: R1, R2, R3 and R5, with R4 on single atoms
    POLYNOMIAL = "polynomial"  # polynomial in n and k: R4 too
    PSEUDO_POLYNOMIAL = "pseudo-polynomial"  # polynomial in n for bounded k: R6 too


class StuckError(Exception):
    """No rule applies to these features."""

    def __init__(self, features: list[Feature]) -> None:
        self.features = features


class Planner:
    """Applies the rules that a tractability class allows. `budget` bounds the features that it may rewrite."""

    def __init__(self, allowed: Tractability, first_symbol: int, budget: int) -> None:
        self._allowed, self._symbols, self._budget = allowed, itertools.count(first_symbol), budget
        self._depth = 0

    def plan(self, program: Program) -> Plan:
        """R3: the product over the parts that share no relation."""
        self._spend(len(program.features))
        self._depth += 1
        try:
            parts = tuple(self._connected(features) for features in components(program.features))
        finally:
            self._depth -= 1
        return Product(tuple(program.constant), parts)

    def _spend(self, features: int) -> None:
        self._budget -= features
        if self._budget < 0 or self._depth > _MAX_DEPTH:
            raise too_many_cases()

    def _connected(self, features: list[Feature]) -> Plan:
        if len({relation for feature in features for relation, _ in feature.uses}) == 1 and not features[0].domains:
            return self._condition(features, features[0].uses[0][0])  # R2: a single tuple
        rules: list[Callable[[list[Feature]], Plan | None]] = [self._power, self._power_of_pairs, self._pair_variables]
        if self._allowed is Tractability.PSEUDO_POLYNOMIAL:
            rules.append(self._binomial)  # before R4, which it mostly covers with cheaper arithmetic
        for rule in (*rules, self._convolution):
            if plan := rule(features):
                return plan
        raise StuckError(features)

    def _power(self, features: list[Feature]) -> Plan | None:
        """R5: a separator has one value throughout each independent copy of the program."""
        for start in range(len(features[0].uses[0][1])):
            if separator := _separator(features, start):
                domain, program = features[0].domains[separator[0]], Program()
                for feature, fixed in zip(features, separator, strict=True):
                    rest = {v: d.minus(d == domain) for v, d in feature.domains.items() if v != fixed}
                    program.add(_without(feature.formula, {fixed: ""}), rest, feature.terms)
                return Power((domain,), 1, self.plan(program))
        return None

    def _power_of_pairs(self, features: list[Feature]) -> Plan | None:
        """R5 for unordered pairs, which the paper lacks: `F(x, y) => F(y, x)` has one copy for each {x, y}."""
        for domain in dict.fromkeys(features[0].domains.values()):
            pairs = [[v for v, d in feature.domains.items() if d == domain] for feature in features]
            if all(
                len(p) == 2 and set(p) <= set(args) for f, p in zip(features, pairs, strict=True) for _, args in f.uses
            ):
                program = Program()
                for feature, pair in zip(features, pairs, strict=True):
                    rest = {v: d for v, d in feature.domains.items() if d != domain}
                    for marks in ("ab", "ba"):
                        program.add(_without(feature.formula, dict(zip(pair, marks, strict=True))), rest, feature.terms)
                return Power((domain, domain.minus(1)), 2, self.plan(program))
        return None

    def _pair_variables(self, features: list[Feature]) -> Plan | None:
        """R1: two variables that only ever occur together become one, over the pairs of their values."""
        occurrences: dict[Size, list[tuple[int, int]]] = {}
        repeated = {d for feature in features for d, count in Counter(feature.domains.values()).items() if count > 1}
        for number, feature in enumerate(features):
            for at, (_, args) in enumerate(feature.uses):
                for variable in args:
                    occurrences.setdefault(feature.domains[variable], []).append((number, at))
        first_with: dict[tuple[tuple[int, int], ...], Size] = {}
        for second, places in occurrences.items():
            if second not in repeated and (first := first_with.setdefault(tuple(places), second)) != second:
                symbol, program = next(self._symbols), Program()
                for feature in features:
                    dropped = {v: "" for v, d in feature.domains.items() if d == second}
                    rest = {v: Size(symbol) if d == first else d for v, d in feature.domains.items() if d != second}
                    program.add(_without(feature.formula, dropped), rest, feature.terms)
                return Paired(symbol, (first, second), self.plan(program))
        return None

    def _binomial(self, features: list[Feature]) -> Plan | None:
        """R6: only the number of true atoms of a relation of one argument matters, not which they are."""
        chosen = _best_singleton(features)
        if chosen is None:
            return None
        relation, domain = chosen
        if domain is None:
            return self._condition(features, relation)
        parts, program = {"+": Size(next(self._symbols)), "-": Size(next(self._symbols))}, Program()
        for feature in features:
            split = [variable for variable, own in feature.domains.items() if own == domain]
            if not split:
                program.keep(feature)
                continue
            self._spend(2 ** len(split))
            for signs in itertools.product("+-", repeat=len(split)):
                marks = dict(zip(split, signs, strict=True))
                domains = feature.domains | {variable: parts[sign] for variable, sign in marks.items()}
                program.add(_split(feature.formula, relation, marks), domains, feature.terms)
        return Binomial(domain, parts["+"].symbol, parts["-"].symbol, self.plan(program))

    def _condition(self, features: list[Feature], relation: str) -> Plan:
        def given(value: Formula) -> Plan:
            program = Program()
            for feature in features:
                if (relation, ()) in feature.uses:
                    formula = simplify(feature.formula, lambda leaf: value if leaf == Atom(relation, ()) else leaf)
                    program.add(formula, feature.domains, feature.terms)
                else:
                    program.keep(feature)
            return self.plan(program)

        return Either((given(FALSE), given(TRUE)))

    def _convolution(self, features: list[Feature]) -> Plan | None:
        """R4: if f = f1 ^ f2 and nothing else ties the two together, f is true N(f1) · N(f2) times."""
        if len(features) > _MAX_CONVOLVED:
            return None
        cuts = [cut for feature in features for cut in _cuts(features, feature)]
        if self._allowed is Tractability.CLOSED_FORM:
            cuts = [cut for cut in cuts if not free_variables(cut[1])]
        if not cuts:
            return None
        feature, first, second, tied = min(cuts, key=lambda cut: (len(free_variables(cut[1])), len(cut[3])))
        symbol, apart = next(self._symbols), set(map(id, [feature, *tied]))
        left, right = Program(tied), Program(other for other in features if id(other) not in apart)
        own = {variable: feature.domains[variable] for variable in free_variables(first)}
        sign = 1
        if isinstance(feature.formula, Or):  # true in all groundings but those of !f1 ^ !f2
            right.add(TRUE, feature.domains, feature.terms)
            sign = -1
        left.add(first, own, [Term(-symbol)])
        rest = {variable: domain for variable, domain in feature.domains.items() if variable not in own}
        right.add(second, rest, (term.times([Size(symbol)], sign) for term in feature.terms))
        return Convolution(symbol, groundings(own.values()), self.plan(left), self.plan(right))


def _separator(features: list[Feature], start: int) -> list[Var] | None:
    """For each feature a variable that is in all its atoms, always at its relation's one position; or None."""
    position = {features[0].uses[0][0]: start}
    users: dict[str, list[int]] = {}
    for number, feature in enumerate(features):
        for relation, _ in feature.uses:
            users.setdefault(relation, []).append(number)
    chosen: dict[int, Var] = {}
    waiting = list(position)
    while waiting:
        reached = waiting.pop()
        for number in (number for number in users[reached] if number not in chosen):
            uses = features[number].uses
            chosen[number] = variable = dict(uses)[reached][position[reached]]
            for relation, args in uses:
                if relation not in position:
                    waiting.append(relation)
                if variable not in args or position.setdefault(relation, args.index(variable)) != args.index(variable):
                    return None
    return [chosen[number] for number in range(len(features))]


def _best_singleton(features: list[Feature]) -> tuple[str, Size | None] | None:
    """The relation of at most one argument that stands most in the way of the power rule.

    The choice affects the cost only: conditioning on one never keeps a rule from applying later.
    """
    scores: dict[tuple[str, Size | None], list[int]] = {}
    for feature in features:
        rootless = len(feature.uses) > 1 and not set.intersection(*(set(args) for _, args in feature.uses))
        for relation, args in feature.uses:
            if len(args) <= 1:
                score = scores.setdefault((relation, feature.domains[args[0]] if args else None), [0, 0, 0])
                for at, gain in enumerate((rootless, len(args) < len(feature.domains), len(feature.uses) - 1)):
                    score[at] += gain
    return max(scores, key=scores.__getitem__, default=None)


def _cuts(features: list[Feature], feature: Feature) -> Iterator[tuple[Feature, Formula, Formula, list[Feature]]]:
    """Ways to write a feature, or its negation, as f1 ^ f2 for R4, each with the features that are tied to f1."""
    if not isinstance(feature.formula, And | Or):
        return
    operands = [o if isinstance(feature.formula, And) else negation(o) for o in feature.formula.operands]
    others, links = [other for other in features if other is not feature], Links[str | Size]()
    for other in others:
        links.join(relation for relation, _ in other.uses)
    for operand in operands:  # variables of one domain are tied by having to differ
        links.join([*(a.predicate for a in atoms(operand)), *(feature.domains[v] for v in free_variables(operand))])
    roots = [links.root(atoms(operand)[0].predicate) for operand in operands]
    for root in dict.fromkeys(roots) if len(set(roots)) > 1 else ():
        tied = [other for other in others if links.root(other.uses[0][0]) == root]
        if all(term.source >= 0 for other in tied for term in other.terms):  # one indeterminate at a time
            first = conjunction(operand for operand, own in zip(operands, roots, strict=True) if own == root)
            second = conjunction(operand for operand, own in zip(operands, roots, strict=True) if own != root)
            yield feature, first, second, tied


def _marked(atom: Atom, marks: Mapping[Var, str]) -> str:
    """The name of the part of an atom's relation that holds the marked variables' values."""
    return atom.predicate + "".join(marks.get(arg, "") for arg in atom.args if isinstance(arg, Var))


def _without(formula: Formula, marks: Mapping[Var, str]) -> Formula:
    """The formula once the marked variables are fixed."""

    def change(leaf: Formula) -> Formula:
        assert isinstance(leaf, Atom)
        return Atom(_marked(leaf, marks), tuple(arg for arg in leaf.args if arg not in marks))

    return simplify(formula, change)


def _split(formula: Formula, relation: str, marks: Mapping[Var, str]) -> Formula:
    """The formula once it is known whether `relation` holds (+) or not (-) for each marked variable."""

    def change(leaf: Formula) -> Formula:
        assert isinstance(leaf, Atom)
        name = _marked(leaf, marks)
        return Atom(name, leaf.args) if leaf.predicate != relation else TRUE if name[-1] == "+" else FALSE

    return simplify(formula, change)
