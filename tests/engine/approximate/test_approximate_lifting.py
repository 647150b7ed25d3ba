"""Early stopping, hypercubes and their bounds, against ground BP."""

import itertools
import math

import numpy as np
import pytest

from faultloc_engine import Database, FactorGraph, GraphBuilder, infer, parse_mln
from faultloc_engine.approximate import bound_marginals, cubed_evidence
from faultloc_engine.approximate.construction import cubed_networks
from faultloc_engine.errors import ContradictionError, EngineError, NotLiftableError, TooLargeError
from faultloc_engine.inference.bp import belief_propagation
from faultloc_engine.mln.evidence import Evidence
from support.worlds import random_graph, random_problem, seeded

SMOKERS = """Friends(person, person)
Smokes(person)
Cancer(person)
1.5 Smokes(x) => Cancer(x)
{} Friends(x, y) ^ Smokes(x) => Smokes(y)"""


def ground_bp(*question):
    """None unless it converges, as the theorems require."""
    try:
        result = infer(*question, method="bp")
    except ContradictionError:
        return None
    return result if result.converged else None


def assert_within(result, expected):
    for atom, probability in expected.marginals.items():
        assert result.lower[atom] - 1e-8 <= probability <= result.upper[atom] + 1e-8
        assert result.lower[atom] <= result[atom] <= result.upper[atom]


def clubs(size, count, weight, strays=()):
    """Everyone is a friend of everyone else in their club; one member of the first club smokes."""
    model = parse_mln(SMOKERS.format(weight))
    model.domain("person", range(size * count))
    database, club = Database(model), np.arange(size * count) // size
    friends = (club[:, np.newaxis] == club) ^ np.eye(len(club), dtype=bool)
    for pair in strays:
        friends[pair] ^= True
    database.add_rows("Friends", np.argwhere(friends))
    database.add("Smokes", 0)
    return model, database, ["Smokes", "Cancer"]


@pytest.mark.slow
@seeded(45)
def test_lifting_on_exact_hypercubes_gives_ground_bps_answer(rng):
    model, database, query = random_problem(rng, (1, 5), None, quantifiers=False, exclusive=False)
    if (expected := ground_bp(model, database, query)) is None:
        return
    try:
        *_, network = cubed_networks(model, cubed_evidence.CubedEvidence(Evidence(model, database, query), 0))
    except NotLiftableError:  # too many terms
        return
    result = infer(model, database, query, noise=0)
    if result.log_z != pytest.approx(
        expected.log_z, abs=1e-6
    ):  # Its schedule differs, and may find another fixed point.
        bounded = infer(model, database, query, bounds=True)
        assert max(bounded.upper[atom] - bounded.lower[atom] for atom in bounded.marginals) > 0.5
        return
    assert dict(result.marginals.items()) == pytest.approx(dict(expected.marginals.items()), abs=1e-7)
    assert belief_propagation(network.graph).log_z == pytest.approx(expected.log_z, abs=1e-6)


@pytest.mark.slow
@seeded(60)
def test_ground_bp_lies_within_the_bounds_for_early_stopping_and_noise(rng):
    question = random_problem(rng, (2, 4), None, quantifiers=rng.random() < 0.3)
    if (expected := ground_bp(*question)) is None:
        return
    assert_within(infer(*question, levels=rng.randint(0, 2), bounds=True), expected)
    try:
        result = infer(*question, noise=rng.randint(0, 3), levels=rng.choice([None, None, 1]), bounds=True)
    except ContradictionError as error:
        assert "With a noise of" in str(error)
    else:
        assert_within(result, expected)


@seeded(60)
def test_any_messages_bound_bp_on_any_graph(rng):
    graph, _ = random_graph(rng, scale=rng.choice([0.3, 1, 3]), zeros=rng.choice([0, 0.1]), tree=rng.random() < 0.3)
    try:
        beliefs = belief_propagation(graph)
    except ContradictionError:
        return
    errors = np.random.default_rng(0).normal(0, rng.choice([0.01, 0.3, 3]), len(beliefs.messages))
    lower, upper, _ = bound_marginals(graph, beliefs.messages + errors)
    assert not beliefs.converged or ((lower - 1e-8 <= beliefs.marginals) & (beliefs.marginals <= upper + 1e-8)).all()


def test_the_bounds_hold_both_fixed_points_of_a_strong_loop():
    builder = GraphBuilder([2] * 4)
    builder.add_tables(list(itertools.combinations(range(4), 2)), [[1, -1], [-1, 1]])
    graph = builder.build()
    up, down = (belief_propagation(graph, messages=np.tile([0, lean], 12)) for lean in (1.0, -1.0))
    lower, upper, _ = bound_marginals(graph, up.messages)
    assert lower[1] <= down.marginals[1] < 0.01 and 0.99 < up.marginals[1] <= upper[1]


def test_the_printed_theorem_5_misses_the_error_of_averaged_counts():
    """A variable without factors has ζ = 1, so the printed interval is the estimate alone."""
    graph = FactorGraph.from_tables([2, 2, 2], [([0, 1], [[1, 1], [1, 4]])])
    result = infer(graph, levels=0, bounds=True)
    assert result["X2(1)"] == pytest.approx(0.63, abs=0.01)
    assert result.lower["X2(1)"] == pytest.approx(0.5) == infer(graph, method="bp")["X2(1)"]


def test_more_levels_give_smaller_errors_and_narrower_intervals():
    model = parse_mln(SMOKERS.format(0.8))
    facts = {f"Friends(P{at},P{at + 1})": True for at in range(20)} | {"Smokes(P0)": True}
    expected, errors, widths = infer(model, facts, "Smokes", method="bp").array("Smokes"), [], []
    for levels in (0, 2, 4, 30):
        result = infer(model, facts, "Smokes", levels=levels, bounds=True)
        errors.append(np.abs(result.array("Smokes") - expected).max())
        widths.append(max(result.upper[atom] - result.lower[atom] for atom in result.marginals))
    assert errors == sorted(errors, reverse=True) and widths == sorted(widths, reverse=True)
    assert errors[0] > 1e-3 and widths[0] < 2 * errors[0] and widths[-1] < 1e-8


def test_averaging_does_not_invent_a_contradiction():
    must, must_not = [[0, 1], [0, 1]], [[1, 0], [1, 0]]
    graph = FactorGraph.from_tables([2] * 4, [([0, 1], must), ([2, 3], must_not)])
    result = infer(graph, levels=0)
    assert (result["X1(1)"], result["X3(1)"]) == (1, 0)


def test_hypercubes_lift_cliques_without_grounding_them():
    question = clubs(30, 3, 0.02)
    result = infer(*question, noise=0, max_groundings=100)
    np.testing.assert_allclose(result.array("Cancer"), infer(*question, method="bp").array("Cancer"), atol=1e-9)
    with pytest.raises(TooLargeError):
        infer(*question, method="lifted-bp", max_groundings=100)


def test_noise_is_reported_and_its_bound_is_informative():
    question = clubs(10, 2, 0.05, strays=[(3, 4), (12, 15)])
    result, expected = infer(*question, noise=2, bounds=True), infer(*question, method="bp")
    assert result.warnings == ("The noise changed the evidence on 2 atoms.",) and not result.exact
    assert_within(result, expected)
    error = abs(result["Smokes(15)"] - expected["Smokes(15)"])
    assert 1e-3 < error <= result.upper["Smokes(15)"] - result.lower["Smokes(15)"] < 2 * error


def test_evidence_without_blocks_is_lifted_by_colours_or_refused(monkeypatch):
    monkeypatch.setattr(cubed_evidence, "_STEPS", 10)
    question = clubs(4, 3, 0.1)
    assert infer(*question, noise=0)["Smokes(1)"] == pytest.approx(infer(*question, method="bp")["Smokes(1)"])
    with pytest.raises(TooLargeError, match="too little block structure"):
        infer(*question, noise=1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"levels": -1}, "levels is -1"),
        ({"levels": 1.5}, "levels is 1.5"),
        ({"noise": math.nan}, "noise is nan"),
        ({"levels": 1, "method": "exact"}, "belong to lifted-bp"),
        ({"bounds": True, "most_probable": True}, "marginals only"),
    ],
)
def test_misuse_is_explained(settings, message):
    with pytest.raises(EngineError, match=message):
        infer(*clubs(2, 1, 1), **settings)
