"""Trees as a Markov logic network: one weighted formula for each leaf."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from faultloc_engine.core.formulas import Equals, Exists, Formula, Not, Var, substitute
from faultloc_engine.core.rewriting import conjunction, disjunction
from faultloc_engine.core.schema import Schema
from faultloc_engine.errors import EngineError
from faultloc_engine.learning.relational.examples import Target
from faultloc_engine.learning.relational.literals import (
    AT_MOST,
    Body,
    Literal,
    connected,
    is_anonymous,
    short_names,
    variables_of,
)
from faultloc_engine.learning.relational.tree import Node, Step
from faultloc_engine.mln.model import MLN

LEAST_PROBABILITY = 1e-6  # a weight must be finite


def log_potentials(tree: Node) -> Node:
    """A tree of probabilities as one of their logarithms."""
    return tree.mapped(lambda value: np.log(np.maximum(value, LEAST_PROBABILITY)))


def weighted_formulas(schema: Schema, trees: Mapping[Target, Sequence[Node]]) -> MLN:
    """`weight  Head ^ (the tests that pass) ^ !(those that fail)`, from trees whose leaves hold log potentials.

    Exactly one leaf of a tree holds for each atom of the head, so its log odds are the sum that the trees give. All
    predicates but the targets are declared closed-world, as the trees take them.
    """
    model = MLN(schema)
    names = {target.name for target in trees}
    model.predicates = {name: replace(p, closed=name not in names) for name, p in schema.predicates.items()}
    for target, its_trees in trees.items():
        weights: dict[Formula, float] = {}
        for leaf, steps in (leaf for tree in its_trees for leaf in tree.leaves()):
            condition = _condition(steps, target)
            potentials = leaf.value - leaf.value[0] if target.boolean else leaf.value
            for value, weight in zip(target.classes or ("", ""), potentials.tolist(), strict=True):
                formula = conjunction([target.head(value).atom, *condition])
                weights[formula] = weights.get(formula, 0.0) + weight
        for formula, weight in weights.items():
            if weight:
                model.add(formula, weight)
    return model


def _condition(steps: Sequence[Step], target: Target) -> list[Formula]:
    for split, _, _ in steps:
        if split.kind != "exists" or any(literal.predicate == AT_MOST for literal in split.body):
            what = "a threshold on a number" if split.kind == "exists" else f"a {split.kind}"
            raise EngineError(
                f"The test {split.text({})} is {what}, which Markov logic cannot state. Save the model as it is, or "
                "learn it with modes that leave this test out."
            )
    held = tuple(literal for step in steps if step.passed for literal in step.split.body)
    parts = dict.fromkeys(connected(held, [literal], target.types) or (literal,) for literal in held)
    failed = [step.split.queries(step.path, target)[0] for step in steps if not step.passed]
    return [*(_exists(part, target) for part in parts), *(~_exists(body, target) for body in failed)]


def _exists(body: Body, target: Target) -> Formula:
    names = short_names(body, target.types)
    body = tuple(literal.renamed(names) for literal in body)
    own = [variable for variable in variables_of(body) if variable not in target.types]
    matrix = conjunction(part for literal in body for part in _formulas(literal, target))
    return reduce(lambda inner, variable: Exists(variable, inner), reversed(own), matrix)


def _formulas(literal: Literal, target: Target) -> list[Formula]:
    formula: Formula = literal.atom if literal.is_atom else Equals(*literal.args)
    for at, arg in enumerate(literal.args):
        if isinstance(arg, Var) and is_anonymous(arg):
            formula = Exists(Var(f"any{at}"), substitute(formula, {arg: Var(f"any{at}")}))
    parts = [Not(formula) if literal.negated else formula]
    if literal.predicate == target.name:  # the atom being predicted is no evidence for itself
        keys: Mapping[int, Var] = target.keys
        parts.append(disjunction(Not(Equals(v, literal.args[at])) for at, v in keys.items() if v != literal.args[at]))
    return parts
