import numpy as np
import pytest

from faultloc_engine import infer
from faultloc_engine.errors import ContradictionError
from faultloc_engine.inference.mcsat import mc_sat
from support.worlds import (
    Worlds,
    assert_answers,
    flat_marginals,
    joint_scores,
    random_graph,
    random_problem,
    seeded,
)


@pytest.mark.slow
@seeded(24)
def test_marginals_of_factor_graphs_match_enumeration(rng):
    graph, tables = random_graph(rng, max_variables=6, zeros=0.2)
    scores = joint_scores(graph, tables)
    if scores.max() > -np.inf:
        np.testing.assert_allclose(mc_sat(graph, 20_000).marginals, flat_marginals(scores), atol=0.03)


@pytest.mark.slow
@seeded(30)
def test_marginals_of_markov_logic_match_enumeration(rng):
    problem = random_problem(rng, max_unknown=9)
    worlds = Worlds(*problem)
    if worlds.possible:
        assert_answers(infer(*problem, method="mcsat"), worlds, tolerance=0.04)


@pytest.mark.slow
def test_it_crosses_between_modes_where_bp_is_wrong():
    model = "t = {1, ..., 12}\nP(t)\n0.05 P(x)\nP(x) <=> P(y)."
    expected = 1 / (1 + np.exp(-0.6))
    sampled = infer(model, method="mcsat", samples=4000)
    assert sampled.converged
    assert sampled["P(1)"] == pytest.approx(expected, abs=0.03)
    assert abs(infer(model, method="bp")["P(1)"] - expected) > 0.2


@pytest.mark.slow
def test_it_moves_within_a_large_exclusive_block():
    result = infer("c = {1, ..., 60}\nPick(c!)\n3 Pick(7)", method="mcsat")
    assert result["Pick(7)"] == pytest.approx(np.exp(3) / (59 + np.exp(3)), abs=0.03)


def test_the_seed_decides_the_result():
    runs = [infer("t = {A}\nP(t)\n1 P(x)", method="mcsat", samples=2000, seed=seed)["P(A)"] for seed in (1, 1, 2)]
    assert runs[0] == runs[1] != runs[2]


def test_too_few_samples_do_not_count_as_converged():
    result = infer("t = {1, ..., 9}\nP(t)\n0.1 P(x) ^ P(y)\n-1 P(x)", method="mcsat", samples=24)
    assert not result.converged
    assert "Draw more samples" in result.warnings[0]


def test_unsatisfiable_constraints_are_reported():
    with pytest.raises(ContradictionError, match="found no world"):
        infer("t = {A, B, C}\nP(t)\nx = y v (P(x) <=> !P(y)).", method="mcsat")
