"""`auto` is right, or it warns."""

import itertools
import math
import pickle

import numpy as np
import pytest

from faultloc_engine import FactorGraph, GraphBuilder, infer, read_model
from faultloc_engine.core.progress import silent
from faultloc_engine.errors import ContradictionError, TooLargeError
from faultloc_engine.inference.piecewise import Piecewise
from support.learning import DATA, needs_data
from support.models import grid_pairs, loopy_graph
from support.worlds import flat_marginals, joint_scores, random_graph, seeded

CLIQUE = "Smokes(person)\n*Friends(person, person)\n-0.02 Smokes(x)\n0.1 Friends(x, y) => (Smokes(x) <=> Smokes(y))"


def everyone(size):
    return {"Friends": list(itertools.permutations(range(size), 2))}


def random_network(rng, size):
    draw = np.random.default_rng(rng.randrange(2**32))
    scopes = [[*rng.sample(range(child), min(child, rng.randint(0, 3))), child] for child in range(size)]
    tables = [draw.dirichlet([0.5, 0.5], [2] * (len(scope) - 1)) for scope in scopes]
    graph = FactorGraph.from_tables([2] * size, zip(scopes, tables, strict=True))
    return graph.observe({variable: rng.randint(0, 1) for variable in rng.sample(range(size), rng.randint(0, 2))})


@seeded(36)
def test_whatever_is_solved_piece_by_piece_is_exact(rng):
    if rng.random() < 0.5:
        graph, tables = random_graph(rng)
    else:
        graph = random_network(rng, 9).fold_units()
        tables = [(graph.scope(factor), graph.log_table(factor)) for factor in range(graph.n_factors)]
        tables += [([variable], field) for variable, field in enumerate(graph.field.reshape(-1, 2))]
    scores, wanted = joint_scores(graph, tables), np.array([rng.random() < 0.5 for _ in graph.cardinality])
    if scores.max() == -np.inf:
        with pytest.raises(ContradictionError):
            Piecewise(10_000, silent).solve(graph, wanted)
        return
    for entries in (40, 10_000):
        marginals, log_z = Piecewise(entries, silent).solve(graph, wanted)
        solved = ~np.isnan(marginals)
        np.testing.assert_allclose(marginals[solved], flat_marginals(scores)[solved], atol=1e-9)
        assert log_z is None or log_z == pytest.approx(np.logaddexp.reduce(scores, axis=None))
    assert solved[np.repeat(wanted, graph.cardinality)].all() and log_z is not None


def test_queries_are_answered_one_at_a_time_when_that_makes_them_exact():
    pairs = list(itertools.combinations(range(30), 2))
    factors = [([root], [0.9, 0.1]) for root in range(30)]
    factors += [([a, b, child], [[[1, 0], [0, 1]], [[0, 1], [1, 0]]]) for child, (a, b) in enumerate(pairs, 30)]
    result = infer(FactorGraph.from_tables([2] * (30 + len(pairs)), factors), query=range(0, 460, 7))
    assert result.exact and result.log_z == pytest.approx(0)
    assert [result[f"X{child}(1)"] for child in range(35, 460, 7)] == pytest.approx([0.18] * 61)


@pytest.mark.slow
def test_other_components_cost_nothing_and_are_answered_when_looked_up():
    facts = everyone(30) | {"Friends(A, B)": True, "Smokes(A)": True}
    result = pickle.loads(pickle.dumps(infer(CLIQUE + "\n-9 EXIST x Friends(x, x)", facts, "Smokes(B)", samples=500)))
    assert (result.exact, result["Smokes(B)"]) == (True, pytest.approx(1 / (1 + math.exp(-0.08))))
    with pytest.warns(RuntimeWarning, match="approximate"):
        assert 0.1 < result["Smokes(3)"] < 0.6


def test_formulas_about_other_predicates_are_not_even_grounded():
    model = "t = {1, ..., 500}\nP(t)\nF(t, t)\n1 P(x)\n0.1 F(x, y) ^ F(y, z) => F(x, z)"
    result = infer(model, query="P(7)")
    assert (result.exact, result.log_z, result["P(7)"]) == (True, None, pytest.approx(1 / (1 + math.exp(-1))))


@needs_data
@pytest.mark.slow
@pytest.mark.parametrize("name", ["munin1", "link"])
def test_large_published_networks_come_out_exact(name):
    result = infer(graph := read_model(DATA / "bif" / f"{name}.bif.gz"))
    assert result.exact and sum(result.marginals.values()) == pytest.approx(graph.n_variables)


@pytest.mark.slow
def test_where_bp_settles_in_one_mode_a_sampler_takes_over():
    weights = [math.comb(40, k) * math.exp(-0.02 * k - 0.2 * k * (40 - k)) for k in range(41)]
    result = infer(CLIQUE, everyone(40), "Smokes(0)", samples=3000)
    assert infer(CLIQUE, everyone(40), "Smokes(0)", method="bp")["Smokes(0)"] < 0.01
    assert result["Smokes(0)"] == pytest.approx(np.average(np.arange(41) / 40, weights=weights), abs=0.1)
    assert result.method == "gibbs"


@pytest.mark.slow
def test_without_exact_methods_it_is_right_and_seldom_warns():
    methods, warned = set(), 0
    for graph in map(loopy_graph, range(12)):
        result, truth = infer(graph, max_entries=1, samples=2000), infer(graph, method="exact")
        assert result.warnings or result.marginals == pytest.approx(truth.marginals, abs=0.1)
        assert result.log_z is None or result.log_z == pytest.approx(truth.log_z, abs=1)
        methods, warned = methods | {result.method}, warned + bool(result.warnings)
    assert methods >= {"lifted-bp", "gibbs"} and warned <= 2


def test_it_warns_when_the_chains_cannot_agree():
    builder = GraphBuilder([2] * 900)
    builder.add_tables(grid_pairs(30), np.eye(2), 4.0)
    result = infer(builder.build(), max_entries=1, samples=50)
    assert not result.converged and "chains disagree" in result.warnings[0]


@pytest.mark.parametrize("most_probable", [False, True])
@pytest.mark.parametrize("method", ["auto", "exact", "bp", "lifted-bp", "count", "mcsat", "search"])
def test_a_refusal_recommends_only_auto_which_recommends_only_settings(method, most_probable):
    model = "t = {1, ..., 9}\nF(t, t)\n0.1 F(x, y) ^ F(y, z) => F(x, z)"
    with pytest.raises(ValueError) as refusal:
        infer(model, method=method, most_probable=most_probable, max_groundings=2)
    advice = str(refusal.value).partition(". ")[2]
    assert not {"exact", "bp", "lifted-bp", "count", "mcsat"} & set(advice.replace(",", " ").replace(".", " ").split())
    assert method != "auto" or ("max_groundings" in advice and "auto" not in advice)


def test_the_limit_of_exact_inference_can_be_set():
    with pytest.raises(TooLargeError, match="Raise max_entries"):
        infer(loopy_graph(0), method="exact", max_entries=100)
