"""Loopy belief propagation, sum- and max-product, on a ground or a lifted factor graph."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from faultloc_engine.core.arrays import Bools, Floats, Ints
from faultloc_engine.core.compiled import small_kernel
from faultloc_engine.core.factor_graph import FactorGraph
from faultloc_engine.errors import EngineError, no_possible_world
from faultloc_engine.inference import messages as passing
from faultloc_engine.inference.binary_factors import BinaryFactors, binary_factors
from faultloc_engine.inference.label_pairs import LabelPairs, label_pairs
from faultloc_engine.inference.messages import Arrays, cavity, factor_messages

UNDAMPED_ITERATIONS = 30
_HALF_DAMPED_ITERATIONS = 200
_TIE = 1e-7


@dataclass(frozen=True, eq=False)
class Beliefs:
    """The outcome of BP. For max-product, `marginals` holds normalised max-marginals and there is no `log_z`."""

    marginals: Floats  # (states,), laid out like the graph's field
    log_z: float | None  # Bethe's estimate
    converged: bool
    iterations: int
    messages: Floats  # for a warm start


def belief_propagation(
    graph: FactorGraph,
    *,
    maximize: bool = False,
    damping: float | None = None,
    tolerance: float = 1e-10,
    max_iterations: int = 1000,
    messages: Floats | None = None,
    progress: Callable[[int], None] | None = None,
) -> Beliefs:
    """Pass all messages in parallel until no log message changes by more than `tolerance`.

        factor to variable:  Σ (or max) over the other variables of  potential · Π incoming
        variable to factor:  field · Π incoming ^ count,  less one copy of the factor's own

    `damping` is the share of the old log message that an update keeps. By default it is 0 at first, which is fastest
    where BP converges easily, 0.5 after 30 iterations and 0.8 after 200. `messages` starts from an earlier result on a
    graph of the same structure. The answer is exact on a forest. An iteration takes time linear in the tables' sizes
    and the clauses' lengths. Raises `ContradictionError` if the hard factors rule out every state of some variable.

    Pearl (1988); Kschischang, Frey and Loeliger (2001); with counts, Singla and Domingos (2008).
    """
    if damping is not None and not 0 <= damping < 1:
        raise EngineError(f"The damping is {damping}. Give a number from 0 up to, but not including, 1.")
    g = passing.arrays_of(graph)
    if messages is None:
        messages = np.zeros(g.message_start[-1])
    elif len(messages) != g.message_start[-1]:
        raise EngineError("The messages for a warm start belong to a graph of another structure. Start without them.")
    else:  # A state that was ruled out by other evidence would keep itself ruled out around a loop.
        messages = np.where(messages == -np.inf, 0.0, messages)
    blocks, others = _vector_blocks(graph, g, messages, maximize)
    field_total, field_zeros = passing.field_beliefs(graph.field)
    total, zeros, beliefs = field_total.copy(), field_zeros.copy(), np.empty(len(graph.field))
    incoming, outgoing = passing.scratch(g), passing.scratch(g)

    iterations, converged = 0, False
    while True:
        total[:] = field_total
        for block in blocks:
            block.receive(total)
        if len(others):
            zeros[:] = field_zeros
            passing.receive_all(g, others, messages, total, zeros)
        if passing.log_beliefs(g.state_start, total, zeros, beliefs) >= 0:
            raise no_possible_world()
        if converged or iterations >= max_iterations:
            break
        keep = _default_damping(iterations) if damping is None else float(damping)
        converged = not sum(block.sweep(beliefs, keep, float(tolerance)) for block in blocks)
        if len(others):
            residual = passing.sweep(g, others, messages, total, zeros, beliefs, incoming, outgoing, maximize, keep)
            converged &= residual <= tolerance
        iterations += 1
        if progress:
            progress(iterations)

    for block in blocks:
        block.store(messages)
    weights = np.exp(beliefs)
    starts = g.state_start[:-1]
    sums = np.add.reduceat(weights, starts)
    log_z = None
    if not maximize:
        best = np.maximum.reduceat(np.where(beliefs > -np.inf, total, -np.inf), starts)
        log_z = graph.constant + float(graph.variable_count @ (best + np.log(sums)))
        log_z += sum(block.bethe_terms(beliefs, graph.factor_count) for block in blocks)
        if len(others):
            log_z += passing.bethe_terms(g, others, graph.factor_count, messages, total, zeros, incoming, outgoing)
        if log_z == -np.inf:
            raise no_possible_world()
    return Beliefs(weights / np.repeat(sums, graph.cardinality), log_z, bool(converged), iterations, messages)


def _vector_blocks(
    graph: FactorGraph, g: Arrays, messages: Floats, maximize: bool
) -> tuple[list[BinaryFactors | LabelPairs], Ints]:
    """The factors that have an update in vector form, and the others."""
    left = np.ones(graph.n_factors, np.bool_)
    blocks: list[BinaryFactors | LabelPairs] = [] if maximize else [*binary_factors(g, messages)]
    for block in blocks:
        left[block.factors] = False
    for block in label_pairs(graph, g, np.flatnonzero(left), messages, maximize):
        blocks.append(block)
        left[block.factors] = False
    return [block for block in blocks if len(block.factors)], np.flatnonzero(left)


def _default_damping(iterations: int) -> float:
    return 0.0 if iterations < UNDAMPED_ITERATIONS else 0.5 if iterations < _HALF_DAMPED_ITERATIONS else 0.8


def decode(graph: FactorGraph, beliefs: Beliefs) -> Ints:
    """A state for each variable of a ground graph, from max-product beliefs: the most probable world on a forest.

    Taking each variable's best state alone fails on ties (`A <=> !B`). Tied variables are therefore settled one by
    one along the edges, each given the states already chosen.
    """
    g = passing.arrays_of(graph)
    total, zeros = passing.beliefs_after(g, graph.field, beliefs.messages)
    states, queue = np.full(graph.n_variables, -1), np.empty(graph.n_variables, np.int64)
    known = beliefs.marginals, beliefs.messages, total, zeros
    buffers, crossed = (passing.scratch(g), passing.scratch(g), graph.field.copy()), np.zeros(graph.n_factors, np.bool_)
    _decode(g, *graph.incidence, graph.edge_factor, *known, *buffers, queue, crossed, states)
    return states


@small_kernel
def _decode(
    g: Arrays,
    incident_start: Ints,
    incident: Ints,
    edge_factor: Ints,
    marginals: Floats,
    messages: Floats,
    total: Floats,
    zeros: Floats,
    incoming: Floats,
    outgoing: Floats,
    scores: Floats,
    queue: Ints,
    crossed: Bools,
    states: Ints,
) -> None:
    unseen, queued = -1, -2
    head = tail = 0
    for root in range(len(states)):
        if states[root] == unseen:
            queue[tail], states[root], tail = root, queued, tail + 1
        while head < tail:
            variable, head = queue[head], head + 1
            first, last = g.state_start[variable], g.state_start[variable + 1]
            best = _best(marginals, first, last)
            tied = 0
            for state in range(first, last):
                tied += marginals[state] >= marginals[best] * (1 - _TIE)
            for edge in incident[incident_start[variable] : incident_start[variable + 1]]:
                factor = edge_factor[edge]
                base = g.message_start[g.edge_start[factor]]
                if tied > 1:
                    cavity(g, factor, messages, total, zeros, incoming)
                if tied > 1 or not crossed[factor]:
                    for other in range(g.edge_start[factor], g.edge_start[factor + 1]):
                        neighbour = g.edge_variable[other]
                        if states[neighbour] == unseen:
                            queue[tail], states[neighbour], tail = neighbour, queued, tail + 1
                        elif states[neighbour] >= 0:
                            for at in range(g.message_start[other], g.message_start[other + 1]):
                                incoming[at - base] = 0 if at - g.message_start[other] == states[neighbour] else -np.inf
                    crossed[factor] = True
                if tied > 1:
                    factor_messages(g, factor, incoming, outgoing, True)
                    for state in range(last - first):
                        scores[first + state] += outgoing[g.message_start[edge] - base + state]
            if tied > 1 and scores[_best(scores, first, last)] > -np.inf:
                best = _best(scores, first, last)
            states[variable] = best - first


@small_kernel
def _best(values: Floats, first: int, last: int) -> int:
    best = first
    for at in range(first, last):
        if values[at] > values[best]:
            best = at
    return best
