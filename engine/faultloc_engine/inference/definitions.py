"""Find the binary variables that a hard factor defines as a function of others.

The helper variables of a ground network are such, and so are the deterministic nodes of a Bayesian network. A sampler
that changed them one at a time would have to break their factors on the way; it should let them follow instead.
"""

from dataclasses import replace

import numpy as np

from faultloc_engine.core.arrays import Ints
from faultloc_engine.core.factor_graph import GATE, ONE, TABLE, FactorGraph, GraphBuilder


def definitions(graph: FactorGraph) -> tuple[FactorGraph, Ints]:
    """The same distribution with the defined variables' fields as factors, and the variable that each factor defines.

    That is -1 for most factors. No variable depends on itself, and none is a member of an "exactly one".
    """
    options = _options(graph)
    users: dict[int, set[int]] = {}
    for factor in options:
        for variable in graph.scope(factor).tolist():
            users.setdefault(variable, set()).add(factor)
    # Peel off definitions whose variable no remaining one reads, so that cycles are left as plain constraints.
    heads = np.full(graph.n_factors, -1)
    waiting = sorted(users)
    while waiting:
        variable = waiting.pop()
        if len(users[variable]) == 1 and variable in options[factor := next(iter(users[variable]))]:
            heads[factor] = variable
            for other in graph.scope(factor).tolist():
                users[other].discard(factor)
                waiting.append(other)

    defined = heads[heads >= 0]
    states = graph.state_start[defined, None] + np.arange(2)
    biased = graph.field[states].any(axis=1)
    builder, field = GraphBuilder(graph.cardinality), graph.field.copy()
    builder.add_tables(defined[biased, None], field[states[biased]])
    field[states] = 0
    return replace(graph.with_factors(builder.build()), field=field), np.append(heads, np.full(biased.sum(), -1))


def _options(graph: FactorGraph) -> dict[int, set[int]]:
    """For each factor that can serve as a definition, the variables that it could define."""
    starts = np.unique(graph.table_start[graph.kind == TABLE])
    with_zeros = (
        starts[np.searchsorted(starts, np.flatnonzero(graph.tables == -np.inf), side="right") - 1]
        if len(starts)
        else starts
    )
    hard = (graph.weight == np.inf) | np.isin(graph.table_start, with_zeros)
    exclusive = set(graph.edge_variable[graph.kind[graph.edge_factor] == ONE].tolist())
    options = {}
    for factor in np.flatnonzero((graph.kind == GATE) | ((graph.kind == TABLE) & hard)).tolist():
        scope = graph.scope(factor).tolist()
        if graph.kind[factor] == TABLE:
            allowed = graph.log_table(factor) > -np.inf
            scope = [v for axis, v in enumerate(scope) if allowed.shape[axis] == 2 and (allowed.sum(axis) == 1).all()]
        if variables := set(scope[:1] if graph.kind[factor] == GATE else scope) - exclusive:
            options[factor] = variables
    return options
