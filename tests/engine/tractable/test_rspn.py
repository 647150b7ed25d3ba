import contextlib
import itertools
import math
import random
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

from faultloc_engine.core.database import Database
from faultloc_engine.errors import EngineError, FormatError, ModelError, TooLargeError
from faultloc_engine.formats.db import parse_db
from faultloc_engine.tractable import (
    RSPN,
    TFLM,
    Bernoulli,
    BernoulliEDT,
    Example,
    Forest,
    Leaf,
    Part,
    PartClass,
    PoissonEDT,
    Product,
    Sum,
    parse_classes,
    read_classes,
)
from faultloc_engine.tractable.edt import Counts
from support.models import COMMUNITIES

POLITICS = """
class Region :
  exchangeable part Nation
  relation Conflict(Nation , Nation)

class Nation :  # spaced as the paper prints it
  unique part Government
  exchangeable part Person
  attribute HighGDP
  relation Supports (Person , Government): poisson

class Person:
  attribute Rich
"""
NATIONS = {"N": ["A", "B"], "M": ["C"]}
REGION = (
    "Region",
    "R",
    [("Nation", n, [("Government", f"G{n}"), *(("Person", p) for p in people)]) for n, people in NATIONS.items()],
)
CONFLICTS = [f"Conflict({a},{b})" for a in NATIONS for b in NATIONS]
ATOMS = [
    *CONFLICTS,
    "HighGDP(N)",
    "HighGDP(M)",
    "Supports(A,GN)",
    "Supports(B,GN)",
    "Supports(C,GM)",
    "Rich(A)",
    "Rich(B)",
    "Rich(C)",
]
WORLDS = np.array(list(itertools.product([0, 1], repeat=len(ATOMS))))


def politics(rng):
    def mixture(make):
        return Sum([make(0), make(1)], rng.dirichlet([2, 2]))

    def nation(k):
        supports = Leaf("Supports(Person, Government)", PoissonEDT(rng.uniform(0.3, 3)))
        return Product([Leaf("HighGDP", Bernoulli(rng.random())), supports, Part(f"Person#{k}"), Part("Government")])

    def region(k):
        return Product([Leaf("Conflict(Nation,Nation)", BernoulliEDT(rng.random())), Part(f"Nation#{k}")])

    spns = {f"Person#{k}": Leaf("Rich", Bernoulli(rng.random())) for k in range(2)}
    return spns | {f"Nation#{k}": mixture(nation) for k in range(2)} | {"Region": mixture(region)}


def ground_value(spns, node, owner, combine):
    """The value in every world, by grounding the class SPN recursively as the paper defines it."""
    if isinstance(node, Part):
        parts = {"Nation": list(NATIONS), "Person": NATIONS.get(owner), "Government": []}[node.variable]
        return math.prod(ground_value(spns, spns[node.spn], part, combine) for part in parts)
    if isinstance(node, Leaf):
        supports = [f"Supports({person},G{owner})" for person in NATIONS.get(owner, ())]
        names = {"Conflict": CONFLICTS, "Supports": supports}.get(node.variable[:8], [f"{node.variable}({owner})"])
        n, k = len(names), WORLDS[:, [ATOMS.index(name) for name in names]].sum(axis=1)
        if isinstance(node.distribution, PoissonEDT):
            count = stats.poisson(node.distribution.parameter)
            return count.pmf(k) / count.cdf(n) / np.vectorize(math.comb)(n, k)
        p = node.distribution.p if isinstance(node.distribution, Bernoulli) else node.distribution.parameter
        return p**k * (1 - p) ** (n - k)
    values = [ground_value(spns, child, owner, combine) for child in node.children]
    return combine(node.weights[:, None] * values, axis=0) if isinstance(node, Sum) else math.prod(values)


def observed(signs, query=()):
    """The example in which each atom is true (""), false ("!"), unknown ("?") or unlisted (None)."""
    facts = parse_db("\n".join(sign + atom for sign, atom in zip(signs, ATOMS, strict=True) if sign is not None))
    is_open = {name for name in {atom.split("(")[0] for atom in ATOMS} if name in query or name not in facts.predicates}
    unlisted = ["?" if atom.split("(")[0] in is_open else "!" for atom in ATOMS]
    signs = np.array([default if sign is None else sign for sign, default in zip(signs, unlisted, strict=True)])
    possible = np.all((signs == "?") | ((signs == "") == WORLDS), axis=1)
    return Example.from_nested(REGION, facts, query=query), possible, np.flatnonzero(signs == "?")


@pytest.mark.parametrize("seed", range(10))
def test_queries_match_enumerating_the_ground_network(seed):
    rng = np.random.default_rng(seed)
    spns = politics(rng)
    example, possible, unknown = observed(
        rng.choice(["", "!", "?", None], len(ATOMS)), ["Conflict", "Rich"][: seed % 3]
    )
    joint, best = (ground_value(spns, spns["Region"], "R", combine) for combine in (np.sum, np.max))
    model = RSPN.from_dict(RSPN.from_spns(POLITICS, spns).to_dict())

    found, state = model.marginals(example), model.most_probable(example)

    assert joint.sum() == pytest.approx(1)
    assert model.log_likelihood(example) == pytest.approx(np.log(joint[possible].sum()))
    expected = joint[possible] @ WORLDS[possible] / joint[possible].sum()
    assert found.atoms == pytest.approx({ATOMS[index]: expected[index] for index in unknown})
    chosen = possible & np.all(WORLDS[:, unknown] == [state.atoms[ATOMS[index]] for index in unknown], axis=1)
    assert best[chosen] == pytest.approx([best[possible].max()])
    assert state.log_probability == pytest.approx(np.log(best[possible].max()))


@pytest.mark.slow
def test_samples_have_the_posterior_moments():
    spns = politics(np.random.default_rng(0))
    example, possible, unknown = observed(["", "!", "?", "?", "?", "", "?", "?", "?", "", "?", "?"])
    weights, worlds = ground_value(spns, spns["Region"], "R", np.sum)[possible], WORLDS[possible][:, unknown]
    model = RSPN.from_spns(POLITICS, spns)
    samples = (model.sample(example, seed=seed).atoms for seed in range(250))
    drawn = np.array([[atoms[ATOMS[index]] for index in unknown] for atoms in samples])
    np.testing.assert_allclose(drawn.T @ drawn / len(drawn), (worlds.T * weights) @ worlds / weights.sum(), atol=0.1)


def test_a_tflm_is_an_rspn_with_a_class_for_its_symbol():
    rng = np.random.default_rng(0)
    forest = Forest([-1, *(rng.integers(node) for node in range(1, 300))], ["S"] * 300)
    values = {"X": np.where(rng.random(300) < 0.3, np.nan, rng.random(300) < 0.1 * forest.depths)}
    tflm = TFLM({"X": "bernoulli"}, n_subclasses=3, max_iter=5, tol=0).fit(forest, values)
    grammar = tflm.grammar_
    subclasses = [Product([Leaf("X", Bernoulli(p)), Part(f"S#{k}")]) for k, p in enumerate(grammar.leaves["X"].p[0])]
    spns = {f"S#{k}": Sum(subclasses, row) for k, row in enumerate(grammar.transitions[0])}
    rspn = RSPN.from_spns(
        [PartClass("S", exchangeable=["S"], attributes=["X"])], spns | {"S": Sum(subclasses, grammar.priors[0])}
    )

    found, expected = rspn.marginals(Example(forest, values=values)), tflm.marginals(forest, values)

    np.testing.assert_allclose(found.values["X"], expected.values["X"])
    assert found.log_probability == pytest.approx(expected.log_likelihood[0])


@pytest.mark.parametrize(("rate", "size"), [(2, 10), (2, 10**9), (300, 5000), (50, 3)])
def test_the_poisson_template_gives_a_truncated_poisson_count(rate, size):
    k = np.arange(min(size, 1000) + 1)
    chances = stats.poisson.pmf(k, rate) / stats.poisson.cdf(size, rate)
    blank = Counts(np.zeros(1), np.zeros(1), np.array([float(size)]))
    assert PoissonEDT(rate).marginal(blank)[0] * size == pytest.approx(k @ chances)
    two_true = PoissonEDT(rate).log_evidence(Counts(np.array([2.0]), np.array([size - 2.0]), np.zeros(1)))
    assert two_true[0] == pytest.approx(np.log(chances[2] / math.comb(size, 2)), abs=1e-4)


def test_the_poisson_template_is_fitted_by_maximum_likelihood():
    true, sizes = np.array([2.0, 3, 1, 6]), np.array([3.0, 3, 2, 40])
    best = optimize.minimize_scalar(
        lambda r: np.sum(stats.poisson.logcdf(sizes, r) - stats.poisson.logpmf(true, r)), bounds=(0.1, 30)
    )
    assert PoissonEDT.fit(Counts(true, sizes - true, 0 * true), strength=1e-9).parameter == pytest.approx(
        best.x, rel=1e-4
    )


def cliques(count, size=4):
    facts = Database()
    facts.declare("Friends", "person", "person")
    facts.add_all(
        "Friends", [(f"P{c}_{a}", f"P{c}_{b}") for c in range(count) for a in range(size) for b in range(size)]
    )
    return facts


def fixed_network():
    within, across = (
        Leaf("Friends(Person,Person)", BernoulliEDT(0.9)),
        Leaf("Friends(Network.Person,Network.Person)", BernoulliEDT(0.01)),
    )
    return RSPN.from_spns(COMMUNITIES, {"Network": Product([within, across, Part("Network"), Part("Person")])})


def test_each_pair_belongs_to_the_lowest_community_that_holds_both():
    leaves = [("Network", name, [("Person", person) for person in name]) for name in ("AB", "C", "DE")]
    found = fixed_network().marginals(
        Example.from_nested(("Network", "Top", [("Network", "Mid", leaves[:2]), leaves[2]]))
    )
    together = {f"Friends({a},{b})": 0.9 for _, name, _ in leaves for a in name for b in name}
    assert found.atoms == pytest.approx({f"Friends({a},{b})": 0.01 for a in "ABCDE" for b in "ABCDE"} | together)


def test_a_part_may_claim_its_atoms_with_itself():
    classes = "class Club:\n exchangeable part P\n relation Knows(P, P)\nclass P:\n relation Knows(self, self)"
    club = Product([Leaf("Knows(P,P)", BernoulliEDT(0.5)), Part("P")])
    model = RSPN.from_spns(classes, {"Club": club, "P": Leaf("Knows(self,self)", BernoulliEDT(0.1))})
    facts = parse_db("Knows(A, A)\n?Knows(B, B)\n?Knows(A, B)")
    found = model.marginals(Example.from_nested(("Club", "C", [("P", "A"), ("P", "B")]), facts))
    assert found.atoms == pytest.approx({"Knows(B,B)": 0.1, "Knows(A,B)": 0.5})
    assert found.log_probability == pytest.approx(math.log(0.1 * 0.5))


def test_a_closed_world_relation_is_counted_and_an_open_one_too_large_is_refused():
    count = 5_000
    parents = np.concatenate([np.arange(4 * count) // 4 + 4 * count, np.full(count, 5 * count), [-1]])
    names = [f"P{node // 4}_{node % 4}" for node in range(len(parents))]
    example = Example(Forest(parents, ["Person"] * 4 * count + ["Network"] * (count + 1)), names, cliques(1))
    expected = 16 * math.log(0.9) + 16 * (count - 1) * math.log(0.1) + 16 * count * (count - 1) * math.log(0.99)
    assert fixed_network().log_likelihood(example) == pytest.approx(expected)
    with pytest.raises(TooLargeError, match="unknown atoms"):
        fixed_network().marginals(replace(example, query=["Friends"]))


def test_a_network_learned_on_louvain_communities_carries_over_to_a_larger_graph():
    model = RSPN(COMMUNITIES).fit(Example.from_communities(cliques(6), "Friends"))
    facts = cliques(30)
    facts.add_rows("Friends", [[0, 1], [0, 50]], np.nan, overwrite=True)
    facts.domain("person", ["Loner"])
    example = Example.from_communities(facts, "Friends")

    found = model.marginals(example).atoms

    assert len(example.forest) == 121 + 31 + 1
    assert found["Friends(P0_0,P0_1)"] > 0.95
    assert found["Friends(P0_0,P12_2)"] < 0.01


@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
def test_learning_ties_an_attribute_to_a_relation_and_to_the_parts(family):
    rng, lines, nations = np.random.default_rng(0), [], []
    for n in range(60):
        people, p = [f"P{n}_{i}" for i in range(8)], 0.9 if n % 2 else 0.1
        nations.append(("Nation", f"N{n}", [("Government", f"G{n}"), *(("Person", person) for person in people)]))
        lines += [f"HighGDP(N{n})"] * (n % 2) + [f"Rich({x})" for x in people if rng.random() < p]
        lines += [f"Supports({x},G{n})" for x in people if rng.random() < p]
    model = RSPN(POLITICS.replace("poisson", family)).fit(
        Example.from_nested(("Region", "R", nations), parse_db("\n".join(lines)))
    )

    rich, poor = (
        model.marginals(Example.from_nested(REGION, parse_db(f"{sign}HighGDP(N)"))).atoms for sign in ("", "!")
    )

    assert min(rich["Rich(A)"], rich["Supports(A,GN)"]) > 0.7
    assert poor["Rich(A)"] < 0.25
    assert poor["Supports(A,GN)"] < rich["Supports(A,GN)"] - 0.3


def test_a_recursive_class_learned_on_shallow_trees_grounds_a_deep_one():
    classes = "class S:\n exchangeable part S\n attribute Size: gaussian\n attribute Kind: categorical"
    rng = np.random.default_rng(0)
    forest = Forest.concatenate([Forest([-1, 0, 1], ["S"] * 3)] * 30)
    values = {"Size": rng.normal(10 * forest.depths), "Kind": forest.depths}
    model = RSPN(classes).fit(Example(forest, values=values))
    found = model.marginals(Example(Forest(np.arange(1200) - 1, ["S"] * 1200))).values
    np.testing.assert_allclose(found["Size"][[0, 1, 2, -1]], [0, 10, 20, 10], atol=1.5)


@pytest.mark.parametrize(
    ("example", "message"),
    [
        (Example.from_nested(("Region", "R", [("Nation", "N")])), "Nation N has 0 parts of class Government"),
        (Example.from_nested(("Region", "R", [("Person", "A")])), "Person A is a part of Region R"),
        (Example.from_nested(("Regoin", "R")), "Did you mean Region"),
        (Example.from_nested(("Person", "A")), "no class SPN is called just Person"),
        (Example.from_nested(("Region", "R", REGION[2][:1] * 2)), "listed twice"),
        (Example.from_nested(REGION, parse_db("?Supports(A, GM)")), r"Supports\(A,GM\) is unknown, but no object"),
        (Example.from_nested(REGION, parse_db("0.5 Rich(A)")), "soft evidence"),
        (Example.from_nested(REGION, parse_db("Rich(A, B)")), "takes 2 arguments"),
        (Example.from_nested(REGION, query=["rich"]), "Did you mean Rich"),
    ],
)
def test_an_example_that_does_not_fit_is_explained(example, message):
    with pytest.raises(ModelError, match=message):
        RSPN.from_spns(POLITICS, politics(np.random.default_rng(0))).marginals(example)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Region": Part("Nation#0")}, r"differ in Conflict\(Nation,Nation\)"),
        ({"Region": Product([Leaf("Conflict(Nation,Nation)", Bernoulli(0.5)), Part("Nation#0")])}, "takes an EDT"),
        ({"Region": Product([Leaf("Conflict(Nation,Nation)", BernoulliEDT(0.5)), Part("Nation#7")])}, "not given"),
        ({"Planet": Product([])}, "not named after a class"),
    ],
)
def test_an_invalid_class_spn_is_refused(change, message):
    with pytest.raises(ModelError, match=message):
        RSPN.from_spns(POLITICS, politics(np.random.default_rng(0)) | change)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_the_notation_and_python_declare_the_same_class(tmp_path, encoding):
    (tmp_path / "classes").write_bytes(POLITICS.replace("  ", "\t").replace("\n", "\r\n").encode(encoding))
    nation = PartClass(
        "Nation",
        unique=["Government"],
        exchangeable=["Person"],
        attributes=["HighGDP"],
        relations=["Supports(Person, Government): poisson"],
    )
    assert read_classes(tmp_path / "classes")[1].to_dict() == nation.to_dict()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("attribute A", ":1: .* outside any class"),
        ("class C:\n\n  part P", ":3: .* not a declaration"),
        ("class C:\n relation R(P)", "takes P, which is not the class or one of its parts"),
        ("class C:\n attribute A: normal", ":2: .*gaussian"),
        ("class C:\n unique part P\n exchangeable part P", "declares P twice"),
        ("class C:\nclass C:", "declared twice"),
        ("", "No class"),
    ],
)
def test_a_mistake_in_the_notation_is_located(text, message):
    with pytest.raises(FormatError, match=message):
        parse_classes(text)


def test_mangled_notation_raises_only_engine_errors():
    rng, accepted = random.Random(0), 0
    for _ in range(500):
        text = list(POLITICS + COMMUNITIES)
        for _ in range(rng.randint(1, 3)):
            text[rng.randrange(len(text))] = rng.choice(["", *"(),.:#\n\0é1 ", "/*", "self"])
        with contextlib.suppress(EngineError):
            accepted += bool(parse_classes("".join(text)))
    assert 0 < accepted < 500
