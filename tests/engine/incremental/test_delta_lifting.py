"""ΔLNC against colour passing run anew."""

import itertools

import numpy as np
import pytest

from faultloc_engine import GraphBuilder
from faultloc_engine.core.factor_graph import ALL, ANY
from faultloc_engine.errors import EngineError, TooLargeError
from faultloc_engine.incremental import LiftedNetwork, lifting
from faultloc_engine.inference.bp import belief_propagation
from faultloc_engine.inference.colour_passing import compress, expand, refinements
from support.worlds import seeded


def symmetric_graph(rng):
    """Copies of one random part, with few distinct potentials and a few links between the copies."""
    size, copies = rng.randint(3, 6), rng.randint(1, 5)
    builder, shifts = GraphBuilder([2] * size * copies), size * np.arange(copies)[:, np.newaxis]
    for _ in range(rng.randint(0, 7)):
        scopes = rng.sample(range(size), rng.choice([1, 2, 2, 3])) + shifts
        if rng.random() < 0.2:
            scopes = np.array([rng.sample(range(size * copies), 2)])
        if scopes.shape[1] == 2 and rng.random() < 0.6:
            builder.add_tables(scopes, rng.choice([[[1, 0], [0, 1]], [[1, 0], [2, 0]]]), rng.choice([0.3, 0.4]))
        else:
            builder.add_literals(rng.choice([ANY, ALL]), scopes, [rng.randint(0, 1) for _ in scopes[0]], 0.3)
    return builder.build()


def same_partition(first, second):
    return len(set(zip(first.tolist(), second.tolist(), strict=True))) == len(set(first)) == len(set(second))


@seeded(45)
def test_updates_leave_the_partition_and_the_answer_of_building_anew(rng):
    graph, levels = symmetric_graph(rng), rng.choice([None, None, 0, 1, 2, 3])
    network = LiftedNetwork(graph, levels=levels)
    for _ in range(10):
        variables = rng.choices(range(graph.n_variables), k=rng.choice([1, 1, 2, 8]))
        factors = rng.choices(range(graph.n_factors), k=rng.choice([0, 0, 2]) * bool(graph.n_factors))
        before = network.graph()
        network.update(
            {variable: rng.choice([None, None, 0, 1]) for variable in variables},
            fields={variables[0]: [0, rng.choice([0, 0.5])]} if rng.random() < 0.2 else None,
            weights={factor: rng.choice([0.3, 0.4]) for factor in factors},
        )
        if rng.random() < 0.3:
            network.undo()
            np.testing.assert_array_equal(network.graph().field, before.field)
            np.testing.assert_array_equal(network.graph().weight, before.weight)
        now = network.graph()
        *_, expected = itertools.islice(refinements(now), None if levels is None else levels + 1)
        assert all(map(same_partition, network.colouring(), expected))
        assert (network.n_supernodes, network.n_superfeatures) == tuple(len(set(colours)) for colours in expected)

    lifted = compress(now, expected)
    anew = expand(lifted, expected, belief_propagation(lifted).marginals)
    np.testing.assert_allclose(network.beliefs().marginals, anew, atol=1e-8)
    if levels is None:
        np.testing.assert_allclose(anew, belief_propagation(now).marginals, atol=1e-8)


def ring(size):
    builder = GraphBuilder([2] * size)
    builder.add_tables([[at, (at + 1) % size] for at in range(size)], [[1, 0], [0, 1]])
    return builder.build()


def test_an_exact_network_grows_levels_when_it_needs_them_and_merges_again():
    network = LiftedNetwork(ring(40))
    network.update(([0], [1]))
    assert network.n_supernodes == 21
    network.update({0: None})
    assert (network.n_supernodes, network.n_superfeatures) == (1, 1)
    assert network.lifted().variable_count.tolist() == [40]


def test_too_many_levels_are_refused_and_leave_a_usable_network(monkeypatch):
    monkeypatch.setattr(lifting, "MAX_BYTES", 10_000)
    network = LiftedNetwork(ring(40))
    with pytest.raises(TooLargeError, match="smaller number of levels"):
        network.update({0: 1})
    assert network.lifted().factor_count.sum() == 40


def test_misuse_is_explained():
    with pytest.raises(EngineError, match="levels is -1"):
        LiftedNetwork(ring(4), levels=-1)
    with pytest.raises(EngineError, match="lifted already"):
        LiftedNetwork(LiftedNetwork(ring(4)).lifted())
    with pytest.raises(EngineError, match="no update to undo"):
        LiftedNetwork(ring(4)).undo()


@seeded(30)
def test_bp_on_the_maintained_network_follows_updates(rng):
    size = rng.choice([6, 12])
    builder = GraphBuilder([rng.choice([2, 3])] * size)
    states = int(builder.cardinality[0])
    builder.add_tables([[at, (at + 1) % size] for at in range(size)], np.eye(states), 0.6)
    builder.add_tables([[at, (at + 3) % size] for at in range(0, size, 2)], np.tri(states), 0.4)
    network = LiftedNetwork(builder.build(), levels=rng.choice([0, 1, 2, None]))
    for _ in range(12):
        np.testing.assert_allclose(network.marginals(1e-12), network.beliefs().marginals, atol=1e-8)
        for _ in range(rng.randint(1, 3)):
            variable, choice = rng.randrange(size), rng.random()
            if choice < 0.6:
                network.update({variable: rng.choice([0, 1, None])})
            elif choice < 0.8:
                network.update(fields={variable: [rng.choice([0.0, 1.0]) for _ in range(states)]})
            else:
                network.update(weights={variable: rng.choice([0.2, 0.6])})
            if rng.random() < 0.2:
                network.undo()
