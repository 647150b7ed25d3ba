import math
import tracemalloc

import numpy as np
import pytest

from faultloc_engine import Database, infer, parse_db, parse_mln
from faultloc_engine.errors import ContradictionError, TooLargeError
from faultloc_engine.inference.junction_tree import JunctionTree
from faultloc_engine.mln import features
from faultloc_engine.mln.grounding import ground
from support.worlds import Worlds, assert_answers, random_problem, seeded

VIRAL = """
Trusts(person, person)
Buys(person)
-2 Buys(x)
0.6 Buys(y) ^ Trusts(x, y) => Buys(x)
"""


def check_against_enumeration(model, database, query):
    worlds = Worlds(model, database, query)
    if worlds.possible:
        assert_answers(infer(model, database, query, method="exact"), worlds)
    else:
        with pytest.raises(ContradictionError):
            infer(model, database, query, method="exact")


@pytest.mark.slow
@seeded(45)
def test_the_ground_network_has_the_distribution_of_the_model(rng):
    check_against_enumeration(*random_problem(rng))


@seeded(36)
def test_formulas_too_long_for_a_table_keep_their_meaning(rng):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(features, "MAX_TABLE_ATOMS", 1)
        check_against_enumeration(*random_problem(rng))


@seeded(24)
def test_unfolded_factors_count_the_true_groundings_of_each_rule(rng):
    model, database, query = random_problem(rng)
    worlds = Worlds(model, database, query)
    if worlds.possible:
        network = ground(model, database, query, fold_units=False)
        expected = JunctionTree(network.graph).calibrate(factors=True).expected_features
        for at, rule in enumerate(model.rules):
            if not rule.hard:
                count = network.true_groundings[at] + expected[network.factor_rule == at].sum()
                assert count == pytest.approx(worlds.probabilities @ worlds.counts[at])


def test_a_sparse_relation_is_joined_and_not_enumerated():
    model = parse_mln(VIRAL + "1 EXIST y Trusts(x, y) ^ Buys(y)\n1 (Trusts(x, y) v Trusts(y, x)) ^ Buys(x)")
    database = Database(model)
    database.domain("person", range(50_000))
    database.add_rows("Trusts", [[at, at + 1] for at in range(1000)])
    tracemalloc.start()
    network = ground(model, database, ["Buys"])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert network.graph.n_factors == 1000
    assert network.true_groundings[1] == 50_000**2 - 1000
    assert peak < 50e6


def test_a_grounding_too_large_is_refused_with_its_size_and_formula():
    model = parse_mln("person = {1, ..., 3000}\nF(person, person)\n1 F(x, x)\n2 F(x, y) ^ F(y, z) => F(x, z)", "m.mln")
    with pytest.raises(TooLargeError, match=r"F\(x, y\) \^ F\(y, z\) => F\(x, z\)` \(m.mln:4\) has 27,000,000,000"):
        ground(model, query=["F"])


def test_a_quantifier_too_large_is_refused():
    model = parse_mln("person = {1, ..., 100}\nF(person, person)\n1 EXIST y F(x, y)")
    with pytest.raises(TooLargeError, match=r"EXIST y F.* 10,000 rows"):
        ground(model, max_groundings=5000)


def test_evidence_that_breaks_a_hard_formula_is_shown():
    model = parse_mln("A(t)\nB(t)\nA(x) => B(x).", "m.mln")
    with pytest.raises(ContradictionError, match=r"A\(x\) => B\(x\)` \(m.mln:3\) at x = Bo"):
        ground(model, parse_db("A(Ana)\nB(Ana)\nA(Bo)", model))


def test_each_grounding_can_have_its_own_weight():
    model = parse_mln("t = {A, B, C}\nP(t)\n0 P(x)")
    network = ground(model, query=["P"], weights={0: lambda table: 1.0 + next(iter(table.columns.values()))})
    np.testing.assert_allclose(network.graph.field[1::2], [1, 2, 3])


def test_a_predicate_with_evidence_is_closed_unless_queried():
    model = "A(t)\nB(t)\n2 A(x) ^ B(x)\nt = {P, Q, R}"
    closed = infer(model, "A(P)\n?A(R)", "B")
    assert (closed["A(Q)"], closed["B(Q)"]) == (0, 0.5)
    assert closed["B(R)"] == infer(model, "A(P)", "A,B")["B(Q)"] == pytest.approx((1 + math.e**2) / (3 + math.e**2))


def test_in_a_model_with_stars_only_the_starred_predicates_are_closed():
    result = infer("*A(t)\nB(t)\nC(t)\nt = {P, Q}", "B(P)", "C")
    assert (result["A(Q)"], result["B(Q)"]) == (0, 0.5)


def test_an_empty_domain_makes_forall_true_and_exist_false():
    model = "A(t)\nB(u)\nt = {P}\n1 EXIST y A(x) v B(y)\n2 A(x) ^ FORALL y B(y)\nB(y) ^ A(x)."
    assert infer(model, query="A", method="exact")["A(P)"] == pytest.approx(1 / (1 + math.exp(-2)))
