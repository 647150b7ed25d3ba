"""Join a model's formulas with the hypercubes of its evidence, and keep the groundings that stay open."""

import functools
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from faultloc_engine.approximate.cubed_evidence import MAX_AXES, CubedEvidence, Relation
from faultloc_engine.approximate.cubes import Budget, Cube, join, merged, partitions, size
from faultloc_engine.core.arrays import Bools
from faultloc_engine.core.database import Database
from faultloc_engine.core.formulas import Atom, Equals, Formula, Term, Var, free_variables, subformulas
from faultloc_engine.errors import ContradictionError, NotLiftableError
from faultloc_engine.mln.features import MAX_TABLE_ATOMS, is_quantified, truth_table
from faultloc_engine.mln.grounding import features_of
from faultloc_engine.mln.model import MLN, Rule

_OPEN = 2  # beside 0 and 1: an atom that is unknown, or has not been looked up


class Place(NamedTuple):
    """An atom of a formula: its relation, and the formula's axes on which the relation's lie."""

    relation: Relation
    axes: tuple[int, ...]


class Template(NamedTuple):
    """Groundings of one rule that all come to the same truth table over the same unknown atoms."""

    weight: float
    truth: Bools
    places: list[Place]
    kinds: tuple[str, ...]
    cubes: list[Cube]


def open_groundings(model: MLN, evidence: CubedEvidence, budget: Budget) -> tuple[list[Template], float]:
    """The templates of all rules, and the weight of the groundings that the evidence makes true.

    Raises `NotLiftableError` for a model that hypercubes do not express.
    """
    database = evidence.noisy.database
    if any(p.exclusive or p.arity > MAX_AXES for p in database.predicates.values()):
        raise NotLiftableError("Hypercubes do not express exclusive arguments or very wide predicates.")
    templates, constant = [], 0.0
    for rule in (rule for rule in model.rules if rule.weight):
        types = database.variable_types(rule.formula)
        for formula, variables in features_of(rule, {v: len(database.domains[kind]) for v, kind in types.items()}):
            for case in _cases(database, formula, {variable: types[variable] for variable in variables}):
                for template in _templates(rule, case, evidence, budget):
                    if template.places:
                        templates.append(template)
                    elif template.truth and not rule.hard:
                        constant += template.weight * sum(size(cube, template.kinds) for cube in template.cubes)
                    elif rule.hard and not template.truth:
                        raise ContradictionError(f"The evidence breaks the hard formula {rule.describe()}. Correct it.")
    return templates, constant


class _Case(NamedTuple):
    """A formula under one pattern of equal terms. A leaf is an atom's place, or the truth of an equality."""

    formula: Formula
    leaves: dict[Formula, Place | bool]
    kinds: tuple[str, ...]
    cube: Cube


def _cases(database: Database, formula: Formula, types: dict[Var, str]) -> Iterator[_Case]:
    leaves = list(dict.fromkeys(part for part in subformulas(formula) if isinstance(part, Atom | Equals)))
    if is_quantified(formula) or len(leaves) > MAX_TABLE_ATOMS:
        raise NotLiftableError("Hypercubes do not express quantifiers or very long formulas.")

    def typed_terms(leaf: Atom | Equals) -> list[tuple[Term, str]]:
        if isinstance(leaf, Atom):
            return list(zip(leaf.args, database.predicates[leaf.predicate].types, strict=True))
        return [(side, types[free_variables(leaf)[0]]) for side in (leaf.left, leaf.right)]

    terms = list(dict.fromkeys([*types.items(), *(term for leaf in leaves for term in typed_terms(leaf))]))
    if len(terms) > MAX_AXES:
        raise NotLiftableError("The formula has too many variables and constants for hypercubes.")
    for labels in partitions(tuple(kind for _, kind in terms)):
        axis_of = dict(zip(terms, labels, strict=True))
        kinds = tuple(terms[labels.index(axis)][1] for axis in range(len(set(labels))))
        cube = [(1 << len(database.domains[kind])) - 1 for kind in kinds]
        for (term, kind), axis in axis_of.items():
            cube[axis] &= -1 if isinstance(term, Var) else 1 << database.domains[kind].index[term]
        meanings: dict[Formula, Place | bool] = {}
        for leaf in leaves:
            axes = [axis_of[term] for term in typed_terms(leaf)]
            own = tuple(dict.fromkeys(axes))
            if isinstance(leaf, Atom):
                relation = Relation.of(leaf.predicate, [kinds[axis] for axis in axes], tuple(map(own.index, axes)))
                meanings[leaf] = Place(relation, own)
            else:
                meanings[leaf] = len(own) == 1
        if size(tuple(cube), kinds):
            yield _Case(formula, meanings, kinds, tuple(cube))


def _templates(rule: Rule, case: _Case, evidence: CubedEvidence, budget: Budget) -> Iterator[Template]:
    meanings = list(case.leaves.values())
    places = list(dict.fromkeys(place for place in meanings if isinstance(place, Place)))
    places.sort(key=lambda place: place.relation.predicate not in evidence.noisy.closed)  # these settle the most

    @functools.cache
    def remainder(values: tuple[int, ...]) -> tuple[list[Place], Bools]:
        """The atoms that still matter once the first places have these values, and the truth table over them."""
        known = {place: value for place, value in zip(places, values, strict=False) if value != _OPEN}
        digits = [known.get(m, 2 * meanings.index(m) + 3) if isinstance(m, Place) else int(m) for m in meanings]
        slots, truth = truth_table(case.formula, list(case.leaves), digits)
        return [place for slot in slots if isinstance(place := meanings[slot], Place)], truth

    groups: dict[tuple[int, ...], list[Cube]] = {(): [case.cube]}
    for place in places:
        finer = defaultdict(list, {(*v, _OPEN): cubes for v, cubes in groups.items() if place not in remainder(v)[0]})
        left = [(cube, values) for values, cubes in groups.items() if place in remainder(values)[0] for cube in cubes]
        for cube, values, value in join(left, evidence.cubes[place.relation], place.axes, budget):
            if size(cube, case.kinds):
                finer[*values, int(value) if value in (0, 1) else _OPEN].append(cube)
        groups = {values: merged(cubes) for values, cubes in finer.items()}
    for values, cubes in groups.items():
        yield Template(rule.weight or 0.0, remainder(values)[1], remainder(values)[0], case.kinds, cubes)
