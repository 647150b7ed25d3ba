import numpy as np
import pytest

from faultloc_engine import MLN, Database, parse_mln
from faultloc_engine.core.formulas import free_variables
from faultloc_engine.core.syntax import parse_formula
from faultloc_engine.mln.model import HARD, Rule
from support.worlds import Worlds, random_problem, seeded


@seeded(36)
def test_clauses_allow_the_same_worlds_as_their_formula(rng):
    model = random_problem(rng, max_unknown=8, facts=(0,), exclusive=False)[0]
    hard = MLN(model, [Rule(model.rules[0].formula, HARD)])
    scores = [Worlds(form, Database(model), model.predicates).scores for form in (hard, hard.as_clauses())]
    np.testing.assert_array_equal(*scores)


def test_splitting_divides_the_weight_as_alchemy_does():
    model = parse_mln("F(p, p)\nS(p)\n1.2 F(x, y) => (S(x) <=> S(y))").as_clauses()
    assert list(map(str, model.rules)) == ["0.6 !F(x, y) v !S(x) v S(y)", "0.6 !F(x, y) v !S(y) v S(x)"]


def test_plus_variables_expand_to_one_rule_for_each_constant():
    model = parse_mln("c = {Red, Blue}\nHas(p, c)\n0.5 Has(x, +c)").expanded()
    assert list(map(str, model.rules)) == ["0.5 Has(x, Red)", "0.5 Has(x, Blue)"]


@pytest.mark.parametrize(
    ("text", "bracketed"),
    [
        ("!A(x) ^ B(x) v C(x) => D(x) <=> E(x)", "((((!A(x)) ^ B(x)) v C(x)) => D(x)) <=> E(x)"),
        ("A(x) => B(x) => C(x)", "A(x) => (B(x) => C(x))"),
        ("A(x) ^ EXIST y, z R(y, z) v B(x) <=> C(y)", "A(x) ^ (EXIST y (EXIST z ((R(y, z) v B(x)) <=> C(y))))"),
        ("A(v) v v != x v value(v)", "A(v) v !(v = x) v value(v)"),
        ("[forall x A(x)], exists(x)", "(FORALL x A(x)) ^ exists(x)"),
    ],
)
def test_precedence(text, bracketed):
    assert parse_formula(text) == parse_formula(bracketed)


def test_a_variable_may_be_both_free_and_bound_with_two_types():
    formula = parse_mln("A(t)\nB(u)\n1 A(x) ^ EXIST x B(x)").rules[0].formula
    assert str(formula) == "A(x) ^ (EXIST x' B(x'))"
    assert list(map(str, free_variables(formula))) == ["x"]
