"""The probability of a formula, from methods that only give those of single atoms."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from faultloc_engine.core.factor_graph import GATE, FactorGraph, GraphBuilder
from faultloc_engine.core.formulas import FALSE, TRUE, And, Atom, Formula, Iff, Not, Or, atoms, subformulas
from faultloc_engine.core.rewriting import simplify
from faultloc_engine.errors import TooLargeError

MAX_CASES = 4096

Literal = tuple[int, int]  # a binary variable, and the state in which the literal holds
Given = Mapping[Atom, bool]


def with_indicators(graph: FactorGraph, formulas: Sequence[Formula]) -> tuple[FactorGraph, list[int]]:
    """The graph with a variable for each part of some formulas, and for each formula the state that says that it holds.

    The new variables are functions of the old ones, so they change neither a probability nor Z.
    """
    formulas = [simplify(formula) for formula in formulas]
    room = sum(3 if isinstance(part, Iff) else not isinstance(part, Not) for f in formulas for part in subformulas(f))
    builder = GraphBuilder(np.append(graph.cardinality, np.full(room, 2)))
    fresh = iter(range(graph.n_variables, graph.n_variables + room))

    def any_of(literals: list[Literal]) -> Literal:
        members = [(head := next(fresh), 1), *literals]
        builder.add_literals(GATE, [[variable for variable, _ in members]], [state for _, state in members], np.inf)
        return head, 1

    def negated(literal: Literal) -> Literal:
        return literal[0], 1 - literal[1]

    def all_of(literals: list[Literal]) -> Literal:
        return negated(any_of(list(map(negated, literals))))

    def literal(part: Formula) -> Literal:
        match part:
            case Not(operand):
                return negated(literal(operand))
            case And(operands) | Or(operands):
                return (all_of if isinstance(part, And) else any_of)(list(map(literal, operands)))
            case Iff(left, right):
                sides = [literal(left), literal(right)]
                return any_of([all_of(sides), all_of(list(map(negated, sides)))])
        assert isinstance(part, Atom)
        variable, head = graph.variable(part.predicate), next(fresh)
        holds = np.arange(graph.cardinality[variable]) == graph.state(variable, part.args[0])
        builder.add_tables([[variable, head]], np.where(np.stack([~holds, holds], axis=1), 0.0, -np.inf))
        return head, 1

    answers = [len(graph.field) + 2 * (v - graph.n_variables) + state for v, state in map(literal, formulas)]
    added = builder.build()
    field = np.append(graph.field, np.zeros(2 * room))
    counts = np.append(graph.variable_count, np.ones(room))
    widened = replace(
        graph, cardinality=added.cardinality, field=field, variable_count=counts, names=None, state_names=None
    )
    return widened.with_factors(added), answers


def by_conditioning(formula: Formula, probability: Callable[[Atom, Given], float]) -> float:
    """P(f) = P(a) · P(f | a) + P(!a) · P(f | !a), for one atom after another. A conjunction takes one step an atom."""
    total, cases = 0.0, 0
    waiting: list[tuple[Formula, Given, float]] = [(simplify(formula), {}, 1.0)]
    while waiting:
        rest, given, weight = waiting.pop()
        if rest in (TRUE, FALSE) or weight <= 1e-300:
            total += weight * (rest == TRUE)
            continue
        if (cases := cases + 1) > MAX_CASES:
            raise TooLargeError(f"The query `{formula}` has too many cases for this kind of model. Ask for its parts.")
        atom = atoms(rest)[0]
        true = probability(atom, given)
        true = float(true > 0.5) if min(true, 1 - true) < 1e-14 else true  # or rounding would assume the impossible
        for value, share in ((True, true), (False, 1 - true)):
            known = {atom: TRUE if value else FALSE}
            decided = simplify(rest, lambda leaf: known.get(leaf, leaf))  # type: ignore[call-overload]  # noqa: B023
            waiting.append((decided, {**given, atom: value}, weight * share))
    return total
