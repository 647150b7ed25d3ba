"""Formulas and joint events as queries, against enumeration."""

import itertools

import numpy as np
import pytest

from faultloc_engine import EngineError, FactorGraph, infer
from faultloc_engine.core.formulas import Atom, atoms, free_variables
from faultloc_engine.tractable import SPN, Bernoulli, Gaussian, Leaf, Product, Sum
from support.worlds import Worlds, random_formula, random_problem, seeded

JOINT = np.random.default_rng(0).dirichlet(np.ones(12)).reshape(2, 3, 2)
NETWORK = FactorGraph.from_tables({"a": ["no", "yes"], "b": ["lo", "mid", "hi"], "c": 2}, [(["a", "b", "c"], JOINT)])


@seeded(24)
def test_a_formula_has_its_expected_number_of_true_groundings(rng):
    model, database, _ = random_problem(rng, max_unknown=9)
    formula = random_formula(rng, model, 2)
    if isinstance(formula, Atom) or sum(np.prod(model.shape(name)) for name in model.predicates) > 14:
        return
    rule = model.add(formula, 0.0)
    worlds = Worlds(model, database, [atom.predicate for atom in atoms(formula)])
    if worlds.possible:
        result = infer(model, database, rule.formula)
        assert sum(result.marginals.values()) == pytest.approx(worlds.probabilities @ worlds.counts[-1])
        assert result.log_z == pytest.approx(worlds.log_z)
        assert free_variables(formula) or result[rule.formula] == sum(result.marginals.values())


def test_formulas_are_split_from_other_queries_and_checked():
    model, asked = "t = {A, B}\nP(t)\nQ(t, t)", "P(A), EXIST x, y Q(x, y) ^ (P(x) v P(y)), P(x) ^ P(A)"
    result = infer(model, None, asked)
    assert list(result.marginals) == ["P(A)", "EXIST x, y Q(x, y) ^ (P(x) v P(y))", "P(A) ^ P(A)", "P(B) ^ P(A)"]
    assert result["P(B)^P(A)"] == pytest.approx(0.25)
    assert infer(model, None, event := {"P(A)": True, "P(B)": False})[event] == pytest.approx(0.25)
    with pytest.raises(EngineError, match="Zed, which is no t"):
        infer(model, None, "P(A) ^ P(Zed)")


@pytest.mark.parametrize(
    ("query", "holds"),
    [
        ("a(yes) ^ b(hi)", lambda a, b, c: a and b == 2),
        ("a = yes & b != hi", lambda a, b, c: a and b != 2),
        ("!(b(lo) v b(hi)) => c = 1", lambda a, b, c: b != 1 or c),
        ("a(no) <=> (c(1) v b(mid))", lambda a, b, c: (not a) == bool(c or b == 1)),
        ("a(no) ^ a(yes)", lambda a, b, c: False),
        ("a(no) v !a(no)", lambda a, b, c: True),
        ({"a": "yes", "c": 0}, lambda a, b, c: a and not c),
    ],
    ids=range(7),
)
def test_an_event_of_a_network(query, holds):
    expected = sum(JOINT[world] for world in np.ndindex(JOINT.shape) if holds(*world))
    result = infer(NETWORK, query=query)
    assert (result[query], result.log_z) == pytest.approx((expected, 0))


def test_bare_variables_ask_for_their_joint_distribution():
    result = infer(NETWORK, {"c": 1}, "a ^ b")
    names = [f"a({a}) ^ b({b})" for a, b in itertools.product(["no", "yes"], ["lo", "mid", "hi"])]
    assert result.marginals == pytest.approx(dict(zip(names, JOINT[..., 1].ravel() / JOINT[..., 1].sum(), strict=True)))


def test_an_spn_answers_events_likelihoods_and_means():
    parts = [Product([Leaf(0, Bernoulli(p)), Leaf(1, Bernoulli(p)), Leaf(2, Gaussian(10 * p, 1))]) for p in (0.9, 0.2)]
    result = infer(SPN.from_root(Sum(parts, [0.5, 0.5])), {"X0": [0.25, 0.75]}, "X0(1) ^ X1(1), X2")
    weights = np.array([0.25 * 0.1 + 0.75 * 0.9, 0.25 * 0.8 + 0.75 * 0.2])
    assert result["X0(1) ^ X1(1)"] == pytest.approx(0.75 * (0.81 + 0.04) / weights.sum())
    assert (result["X2"], result.log_z) == pytest.approx((weights @ [9, 2] / weights.sum(), np.log(weights.mean())))
