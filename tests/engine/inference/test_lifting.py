import numpy as np
import pytest

from faultloc_engine import FactorGraph, GraphBuilder, infer, parse_db, parse_mln
from faultloc_engine.errors import ContradictionError
from faultloc_engine.inference.bp import belief_propagation
from faultloc_engine.inference.colour_passing import colour_passing, compress, expand, refinements
from faultloc_engine.mln.grounding import ground
from support.models import FRIENDS_AND_SMOKERS
from support.worlds import random_graph, random_problem, seeded


@pytest.mark.slow
@seeded(45)
def test_lifted_bp_gives_the_marginals_of_ground_bp(rng):
    problem = random_problem(rng, people=(2, 7), max_unknown=None, facts=(0, 0, 0.05, 0.2))
    options = {"max_iterations": 6, "damping": 0.5, "tolerance": 0}
    try:
        grounded = infer(*problem, method="bp", **options)
    except ContradictionError:
        with pytest.raises(ContradictionError):
            infer(*problem, method="lifted-bp", **options)
        return
    lifted = infer(*problem, method="lifted-bp", **options)
    assert dict(lifted.marginals.items()) == pytest.approx(dict(grounded.marginals.items()), abs=1e-9)
    assert lifted.log_z == pytest.approx(grounded.log_z, abs=1e-7)


@seeded(36)
def test_colour_passing_keeps_the_beliefs_of_any_factor_graph(rng):
    graph, _ = random_graph(rng, scale=rng.choice([0, 0, 1]), zeros=0.2)
    colouring = colour_passing(graph)
    lifted = compress(graph, colouring)
    try:
        expected = belief_propagation(graph, max_iterations=6)
    except ContradictionError:
        return
    beliefs = belief_propagation(lifted, max_iterations=6)
    np.testing.assert_allclose(expand(lifted, colouring, beliefs.marginals), expected.marginals, atol=1e-9)
    assert beliefs.log_z == pytest.approx(expected.log_z, abs=1e-9)


def test_a_chain_is_refined_from_its_ends_inwards():
    builder = GraphBuilder([2] * 7)
    builder.add_tables([[at, at + 1] for at in range(6)], np.eye(2))
    assert [colouring.variables.tolist() for colouring in refinements(builder.build())] == [
        [0, 0, 0, 0, 0, 0, 0],
        [0, 1, 1, 1, 1, 1, 0],
        [0, 1, 2, 2, 2, 1, 0],
        [0, 1, 2, 3, 2, 1, 0],
    ]


def test_a_tolerance_merges_close_potentials():
    graph = FactorGraph.from_tables([2] * 3, [([0, 1], [[1.0, 2], [3, 4]]), ([2, 1], [[1.1, 2], [3, 4]])])
    assert colour_passing(graph).variables.tolist() == [0, 1, 2]
    assert colour_passing(graph, tolerance=0.1).variables.tolist() == [0, 1, 0]
    merged = infer(graph, method="lifted-bp", potential_tolerance=0.1)
    assert not merged.exact
    assert merged["X0(1)"] == merged["X2(1)"] == pytest.approx(infer(graph)["X2(1)"], abs=0.02)


def test_hypercubes_do_not_grow_with_the_domain():
    sizes = set()
    for people in (10, 100_000):
        model = parse_mln(f"person = {{1, ..., {people}}}" + FRIENDS_AND_SMOKERS)
        facts = parse_db("Smokes(1)\nSmokes(2)\n!Smokes(3)\nFriends(1, 4)", model)
        graph = ground(model, facts, ["Smokes", "Friends"], hypercubes=True).graph
        sizes.add((graph.n_variables, graph.n_factors))
        assert graph.variable_count.sum() == people**2 + 2 * people - 4
    assert len(sizes) == 1


def test_hypercubes_and_ground_colour_passing_reach_the_same_network():
    model = parse_mln("person = {1, ..., 30}" + FRIENDS_AND_SMOKERS)
    facts = parse_db("Smokes(1)\nSmokes(2)\n!Smokes(3)\nFriends(1, 4)\nFriends(2, 5)\nFriends(1, 6)", model)
    counts = []
    for hypercubes in (False, True):
        graph = ground(model, facts, ["Smokes", "Friends"], hypercubes=hypercubes).graph
        lifted = compress(graph, colour_passing(graph))
        counts.append((sorted(lifted.variable_count), sorted(lifted.factor_count)))
    assert counts[0] == counts[1]
    assert len(counts[0][0]) < 30


def test_a_chain_too_long_to_refine_is_left_as_it_is():
    builder = GraphBuilder([2] * 500)
    builder.add_tables([[at, at + 1] for at in range(499)], [[0.3, 0], [0, 1]])
    lifted, grounded = (infer(builder.build(), method=method).marginals for method in ("lifted-bp", "bp"))
    assert lifted == pytest.approx(grounded, abs=1e-9)
