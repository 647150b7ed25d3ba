"""Lifted BP on a network whose refinement was stopped early (Nath 2015, section 4.4)."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from faultloc_engine.core.arrays import Floats, Ints, offsets, runs
from faultloc_engine.core.factor_graph import FactorGraph
from faultloc_engine.errors import ContradictionError
from faultloc_engine.inference.bp import Beliefs
from faultloc_engine.inference.colour_passing import Colouring, checked_levels, compress, expand, refinements

Propagate = Callable[[FactorGraph], Beliefs]
Level = TypeVar("Level")
Answer = TypeVar("Answer")


def solve_at(networks: Iterable[Level], levels: int | None, solve: Callable[[Level], Answer]) -> Answer:
    """Solve the network that `levels` refinements give, or the last one.

    Averaging spreads a hard factor over all members of a supernode, which can leave it no state though each member has
    one. Refinement then goes on until that ends, or the network is exact and the contradiction real.
    """
    levels, failure = checked_levels(levels), None
    for level, network in enumerate(networks):
        if levels is not None and level >= levels:
            try:
                return solve(network)
            except ContradictionError as error:
                failure = error
    if failure:
        raise failure
    return solve(network)


def lifted_beliefs(
    graph: FactorGraph, levels: int | None, tolerance: float, propagate: Propagate, *, messages: bool
) -> Beliefs:
    """Lift a graph, run BP, and give the marginals as the graph's own; with `messages`, those too."""

    def solve(colouring: Colouring) -> Beliefs:
        lifted = compress(graph, colouring)
        beliefs = propagate(lifted)
        spread = _spread(graph, lifted, colouring, beliefs.messages) if messages else beliefs.messages
        return replace(beliefs, marginals=expand(lifted, colouring, beliefs.marginals), messages=spread)

    return solve_at(refinements(graph, tolerance), levels, solve)


def _spread(graph: FactorGraph, lifted: FactorGraph, colouring: Colouring, messages: Floats) -> Floats:
    """Each edge's message from the matching edge of its superfeature, whose symmetric edges may be in any order."""

    def canonical(g: FactorGraph, colours: Ints) -> Ints:
        return np.lexsort((g.edge_state, colours, g.edge_factor))

    own, theirs = canonical(graph, colouring.variables[graph.edge_variable]), canonical(lifted, lifted.edge_variable)
    factor, position = runs(np.diff(graph.edge_start))
    source = np.empty(len(own), np.int64)
    source[own] = theirs[lifted.edge_start[colouring.factors[factor]] + position]
    edge, state = runs(graph.cardinality[graph.edge_variable])
    return np.asarray(messages[offsets(lifted.cardinality[lifted.edge_variable])[source[edge]] + state])
