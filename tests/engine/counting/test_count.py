import math

import numpy as np
import pytest

from faultloc_engine import Database, count, infer, parse_mln
from faultloc_engine.errors import ContradictionError, NotLiftableError, TooLargeError
from support.models import ASTHMA
from support.worlds import Worlds, assert_answers, random_problem, seeded


def model_of(formulas, size):
    """A model in which A to D have one argument, R to U two, V three and W four."""
    arities = dict.fromkeys("ABCD", 1) | dict.fromkeys("RSTU", 2) | {"V": 3, "W": 4}
    used = [f"{name}({', '.join('t' * arity)})" for name, arity in arities.items() if f"{name}(" in formulas]
    return parse_mln("\n".join([f"t = {{1, ..., {size}}}", *used, *formulas.split(";")]))


@pytest.mark.parametrize(
    ("people", "log_z", "smokes"),
    [
        (1, 11.211834932331, 0.186401123930),
        (2, 33.843479624560, 0.186335407427),
        (3, 67.894934490024, 0.186269854018),
        (100, 57649.30402849, 0.180624115959),
    ],
)
def test_the_papers_table_1(people, log_z, smokes):
    result = infer(f"person = {{1, ..., {people}}}" + ASTHMA, query="Smokes", method="count")
    assert result.log_z == pytest.approx(log_z, rel=1e-12)
    assert result["Smokes(1)"] == pytest.approx(smokes, abs=1e-10)


@pytest.mark.slow
@seeded(36)
def test_counting_matches_enumeration_or_refuses(rng):
    model, database, query = random_problem(rng, people=(2, 4), max_unknown=14, facts=(0, 0, 0, 0.2))
    worlds = Worlds(model, database, query)
    try:
        counted = count(model, database, query, effort=0.05)
    except (NotLiftableError, TooLargeError):
        return
    except ContradictionError:
        assert not worlds.possible
        return
    assert_answers(infer(model, database, query, method="count"), worlds)
    np.testing.assert_allclose(counted.expected_counts, [worlds.probabilities @ n for n in worlds.counts], atol=1e-9)


@pytest.mark.parametrize(
    ("formulas", "size", "tractability"),
    [
        ("0.3 R(x, y)", 3, "closed form"),
        ("0.7 A(x) ^ R(x, y); 1.1 R(x, y) ^ B(x)", 3, "closed form"),
        ("0.9 R(x, y) => R(y, x); -1 R(x, y)", 3, "pseudo-polynomial"),
        ("0.2 A(x) ^ B(y); -0.5 A(x)", 5, "polynomial"),
        ("0.2 A(x) v B(y) v !C(z); 0.4 C(x)", 4, "polynomial"),
        ("A(x) v B(y).; 0.3 B(x)", 4, "polynomial"),
        ("0.2 R(x, y) ^ A(x) ^ S(z, w) ^ B(z)", 2, "polynomial"),
        ("0.1 (A(x) v B(y)) ^ (C(z) v D(w)); 1 D(x)", 3, "polynomial"),
        ("0.4 A(x) ^ R(x, y) ^ B(y)", 3, "pseudo-polynomial"),
        ("0.4 A(x) ^ R(x, y) => A(y); R(x, y) => R(y, x).", 3, "pseudo-polynomial"),
        ("-0.6 A(x) ^ A(y) ^ A(z) ^ x != y", 5, "pseudo-polynomial"),
    ],
)
def test_each_class_of_theorem_4_4(formulas, size, tractability):
    model = model_of(formulas, size)
    worlds = Worlds(model, Database(model), list(model.predicates))
    counted = count(model)
    assert counted.tractability == tractability
    assert_answers(infer(model, method="count"), worlds)
    np.testing.assert_allclose(counted.expected_counts, [worlds.probabilities @ n for n in worlds.counts])
    assert count(model_of(formulas, 12)).tractability == tractability


@pytest.mark.parametrize(
    "formulas",
    [
        "0.3 R(x, y) ^ W(x, y, z, w) ^ S(z, w)",  # R1 makes R and S singletons
        "0.3 R(x, y) ^ A(x) ^ B(y) ^ S(z, w) ^ S(w, z)",
    ],
)
def test_models_beyond_enumeration_match_the_junction_tree(formulas):
    model = model_of(formulas, 2)
    counted, exact = infer(model, method="count"), infer(model, method="exact")
    assert counted.log_z == pytest.approx(exact.log_z)
    assert dict(counted.marginals.items()) == pytest.approx(dict(exact.marginals.items()))
    assert math.isfinite(count(model_of(formulas, 8)).log_z)


def test_the_example_of_section_4_4_in_its_corrected_form():
    model = model_of(f"{math.log(2)} A(x) ^ R(x, y); {math.log(3)} R(x, y) ^ B(x)", 2)
    assert count(model).log_z == pytest.approx(2 * math.log(78))


def test_unary_evidence_matches_the_junction_tree():
    model = "person = {1, ..., 9}" + ASTHMA
    evidence = "Smokes(1)\nSmokes(2)\n!Smokes(3)\nAsthma(3)\nAsthma(4)\n!Asthma(5)\n0.8 Smokes(6)"
    counted, exact = (infer(model, evidence, "Smokes,Asthma,Friends", method=name) for name in ("count", "exact"))
    assert counted.log_z == pytest.approx(exact.log_z)
    assert dict(counted.marginals.items()) == pytest.approx(dict(exact.marginals.items()), abs=1e-10)


def test_a_hundred_million_atoms_are_answered_without_listing_them():
    result = infer("person = {1, ..., 10000}" + ASTHMA, method="count")
    assert len(result.marginals) == 10_000**2 + 20_000
    assert result["Friends(17, 4242)"] == pytest.approx(1 / (1 + math.exp(4.6)), rel=0.05)


def test_transitivity_is_refused_by_name():
    with pytest.raises(NotLiftableError, match=r"No counting rule applies to `R\(x, y\) \^ R\(y, z\) => R\(x, z\)`"):
        count(model_of("1 R(x, y) ^ R(y, z) => R(x, z); 1 A(x)", 10))


def test_a_quantifier_over_a_large_domain_is_refused():
    with pytest.raises(NotLiftableError, match="quantifier over the 50 constants of t"):
        count(model_of("1 EXIST y R(x, y)", 50))


def test_too_much_work_is_refused_beforehand():
    with pytest.raises(TooLargeError, match="steps"):
        count(model_of("1 A(x) ^ B(x) ^ C(x) ^ R(x, y) => A(y) v B(y) v C(y)", 5000))
