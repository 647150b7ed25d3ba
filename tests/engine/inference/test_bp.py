import math

import numpy as np
import pytest
from scipy.special import logsumexp

from faultloc_engine import GraphBuilder, infer
from faultloc_engine.core.factor_graph import ANY
from faultloc_engine.errors import ContradictionError
from faultloc_engine.inference.bp import belief_propagation, decode
from support.worlds import flat_marginals, joint_scores, random_graph, seeded


@seeded(60)
def test_sum_product_is_exact_on_forests(rng):
    graph, tables = random_graph(rng, tree=True, scale=rng.choice([1, 100, 5000]))
    scores = joint_scores(graph, tables)
    if scores.max() == -np.inf:
        with pytest.raises(ContradictionError):
            belief_propagation(graph)
        return
    beliefs = belief_propagation(graph, damping=rng.choice([None, 0.3]))
    assert beliefs.converged
    np.testing.assert_allclose(beliefs.marginals, flat_marginals(scores), atol=1e-8)
    assert beliefs.log_z == pytest.approx(logsumexp(scores), abs=1e-7)


@seeded(45)
def test_max_product_finds_a_best_world_on_forests_even_with_ties(rng):
    graph, tables = random_graph(rng, tree=True, scale=rng.choice([0, 1]), zeros=0.3)
    scores = joint_scores(graph, tables)
    if scores.max() > -np.inf:
        states = decode(graph, belief_propagation(graph, maximize=True))
        assert scores[tuple(states)] == pytest.approx(scores.max())


def textbook_bp(graph, tables, iterations, damping):
    """Messages as dictionaries of arrays, each computed from the full table."""
    fields, factors = tables[: graph.n_variables], tables[graph.n_variables :]
    messages = {(f, v): np.zeros(graph.cardinality[v]) for f, (scope, _) in enumerate(factors) for v in scope}

    def belief(variable, without=None):
        return fields[variable][1] + sum(m for (f, v), m in messages.items() if v == variable and f != without)

    for _ in range(iterations):
        updated = {}
        for (f, v), old in messages.items():
            scope, table = factors[f]
            for axis, other in enumerate(scope):
                if other != v:
                    table = table + belief(other, f).reshape([-1 if at == axis else 1 for at in range(len(scope))])
            new = np.logaddexp.reduce(np.moveaxis(table, scope.index(v), 0).reshape(len(old), -1), axis=1)
            updated[f, v] = damping * old + (1 - damping) * (new - new.max())
        messages = updated
    return np.concatenate([np.exp(belief(v) - logsumexp(belief(v))) for v in range(graph.n_variables)])


@seeded(36)
def test_messages_on_loopy_graphs_are_the_textbook_ones(rng):
    graph, tables = random_graph(rng)
    if joint_scores(graph, tables).max() > -np.inf:
        beliefs = belief_propagation(graph, damping=0.4, max_iterations=5, tolerance=0)
        np.testing.assert_allclose(beliefs.marginals, textbook_bp(graph, tables, 5, 0.4), atol=1e-10)


def test_a_clause_of_100_000_literals_is_handled_exactly():
    n = 100_000
    builder = GraphBuilder([2] * n)
    builder.field[1::2] = -13
    builder.add_literals(ANY, [range(n)], 1, math.inf)
    alone = 1 / (1 + math.exp(13))
    assert belief_propagation(builder.build()).marginals[1] == pytest.approx(alone / (1 - (1 - alone) ** n))


def frustrated():
    builder = GraphBuilder([2] * 5)
    builder.field[1::2] = [0.1, 0.2, 0.3, 0.4, 0.5]
    builder.add_tables([[a, b] for a in range(5) for b in range(a)], [[-1, 1], [1, -1]], weights=1.0)
    return builder.build()


def test_oscillation_is_reported_and_damping_cures_it():
    result = infer(frustrated(), method="bp", damping=0)
    assert not result.converged
    assert not result.exact
    assert "did not converge" in result.warnings[0]
    assert infer(frustrated(), method="bp", damping=0.8).converged


def test_a_warm_start_at_the_fixed_point_stops_at_once():
    first = belief_propagation(frustrated(), damping=0.8, tolerance=1e-12)
    again = belief_propagation(frustrated(), damping=0.8, messages=first.messages)
    assert again.iterations == 1 < first.iterations


def test_hard_constraints_on_a_loop_converge():
    result = infer("t = {A, B, C, D}\nP(t)\n0.5 P(x)\nP(x) <=> P(y).", method="bp")
    assert result.converged
    assert result["P(A)"] > 0.5
    assert math.isfinite(result.log_z)
