"""Weight learning, against objectives that are computed by listing every world."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp

from faultloc_engine import Database, EngineError, infer, parse_db, parse_mln, read_db, read_mln
from faultloc_engine.core import formulas as logic
from faultloc_engine.core.database import all_rows
from faultloc_engine.learning.weights import WeightLearner, flips, pseudo
from faultloc_engine.learning.weights.exact import Likelihood
from faultloc_engine.learning.weights.pseudo import PseudoLikelihood
from support.learning import DATA, needs_data
from support.models import TRANSITIVE
from support.worlds import random_problem, seeded

HEAD = "t = {A, B}\nk = {K, L, M}\nP(t)\nQ(t)\nR(t, t)\n"
LIFTABLE = HEAD + "P(x) => Q(x)\nR(x, y) ^ P(x) => P(y)\nQ(x)\nR(x, y)"
MODELS = [
    LIFTABLE,
    HEAD + "R(x, y) => (P(x) <=> P(y))\nR(x, y) ^ R(y, z) => R(x, z)\nR(x, A) v x = B",
    HEAD + "P(x) => EXIST y (R(x, y) ^ Q(y))\nFORALL x (Q(x) <=> EXIST y (R(y, x) ^ (P(y) <=> !R(x, y))))",
    HEAD + "P(x) v Q(x).\nR(x, y) ^ Q(y) => P(x)\nQ(x)",
    "t = {A, B}\nk = {K, L, M}\nP(t)\nC(t, k!)\nC(x, K) ^ P(x)\nC(x, c) ^ C(y, c) ^ P(y)\nC(x, M)",
]


def holds(formula, world, model, types, given):
    def check(part, more=given):
        return holds(part, world, model, types, more)

    match formula:
        case logic.Atom(name, args):
            return (name, *(given.get(arg, arg) for arg in args)) in world
        case logic.Equals(left, right):
            return given.get(left, left) == given.get(right, right)
        case logic.Not(operand):
            return not check(operand)
        case logic.And(operands) | logic.Or(operands):
            return (all if isinstance(formula, logic.And) else any)(map(check, operands))
        case logic.Implies(left, right):
            return not check(left) or check(right)
        case logic.Iff(left, right):
            return check(left) == check(right)
    cases = (check(formula.body, given | {formula.variable: c}) for c in model.domains[types[formula.variable]])
    return (any if isinstance(formula, logic.Exists) else all)(cases)


def enumerate_worlds(model):
    """The variables, as lists of alternative atoms, and each possible world's counts by its choices."""
    variables = []
    for name, predicate in model.predicates.items():
        rows = [(name, *row) for row in itertools.product(*(model.domains[kind] for kind in predicate.types))]
        blocks = [list(block) for _, block in itertools.groupby(rows, key=lambda atom: atom[:-1])]
        variables += blocks if predicate.exclusive else [[None, atom] for atom in rows]
    worlds = {}
    for world in itertools.product(*variables):
        counts = []
        for rule in model.rules:
            types, free = model.variable_types(rule.formula), logic.free_variables(rule.formula)
            rows = itertools.product(*(model.domains[types[variable]] for variable in free))
            truths = [holds(rule.formula, world, model, types, dict(zip(free, row, strict=True))) for row in rows]
            counts.append(sum(truths) if not rule.hard else 0 if all(truths) else math.nan)
        if not np.isnan(counts).any():
            worlds[world] = np.array(counts, float)
    return variables, worlds


def database_of(model, world, unknown=()):
    database = Database(model)
    for atom in filter(None, world):
        if atom not in unknown:
            database.add(*atom)
    for atom in unknown:
        database.add(*atom, value=None)
    return database


def assert_same_objective(objective, slow, weights, soft):
    value, gradient = objective(weights)
    assert value == pytest.approx(slow(weights))
    numeric = [(slow(weights + step) - slow(weights - step)) / 2e-5 for step in 1e-5 * np.eye(len(weights))]
    np.testing.assert_allclose(gradient[soft], np.array(numeric)[soft], atol=1e-6)


def setting(text):
    model, rng = parse_mln(text), np.random.default_rng(0)
    variables, worlds = enumerate_worlds(model)
    soft = np.array([not rule.hard for rule in model.rules])
    data = [list(worlds)[at] for at in rng.integers(len(worlds), size=4)]
    return model, variables, worlds, data, rng.normal(size=len(soft)) * soft, soft


@pytest.mark.parametrize("text", MODELS)
def test_pseudo_likelihood_matches_enumeration(text):
    model, variables, worlds, data, weights, soft = setting(text)

    def slow(weights):
        total = 0
        for world, (at, choices) in itertools.product(data, enumerate(variables)):
            rivals = [(*world[:at], choice, *world[at + 1 :]) for choice in choices]
            total += worlds[world] @ weights - logsumexp([worlds[w] @ weights for w in rivals if w in worlds])
        return 2 * total

    objective = PseudoLikelihood(model, [(database_of(model, world), 2) for world in data], list(model.predicates))
    assert_same_objective(objective, slow, weights, soft)


@pytest.mark.parametrize(("text", "inference"), [*((text, "exact") for text in MODELS), (LIFTABLE, "count")])
@pytest.mark.parametrize("case", ["complete", "conditional", "unknown", "hidden"])
def test_likelihood_matches_enumeration(text, inference, case):
    model, _, worlds, data, weights, soft = setting(text)
    targets = ["P"] if case == "conditional" else list(model.predicates)
    unknown = {"unknown": [("P", "A")], "hidden": [("P", "A"), ("P", "B")]}.get(case, [])

    def log_z(weights, world, is_free):
        def fixed(choices):
            return {atom for atom in choices if atom and not is_free(atom)}

        return logsumexp([counts @ weights for other, counts in worlds.items() if fixed(other) == fixed(world)])

    def slow(weights):
        return sum(
            log_z(weights, world, unknown.__contains__) - log_z(weights, world, lambda atom: atom[0] in targets)
            for world in data
        )

    databases = [(database_of(model, world, unknown * (case == "unknown")), 1) for world in data]
    objective = Likelihood(model, databases, targets, ["P"] * (case == "hidden"), inference)
    assert objective.methods == {inference}
    assert_same_objective(objective, slow, weights, soft)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "gaps"), [("pseudo-likelihood", 0), ("likelihood", 0), ("likelihood", 1)])
def test_known_weights_are_recovered_from_sampled_worlds(method, gaps):
    model = parse_mln("t = {A, B}\nP(t)\nQ(t)\nP(x) => Q(x)\nP(x) ^ Q(y)\nP(x)")
    truth, rng = np.array([1.2, 0.5, -0.7]), np.random.default_rng(0)
    worlds = enumerate_worlds(model)[1]
    scores = np.array(list(worlds.values())) @ truth
    drawn = rng.choice(len(worlds), 2000, p=np.exp(scores - logsumexp(scores)))
    masks = [[], [("P", "A")], [("Q", "B")]][: 1 + 2 * gaps]
    versions = [[database_of(model, world, mask) for mask in masks] for world in worlds]
    learner = WeightLearner(model, method=method).fit([versions[at][n % len(masks)] for n, at in enumerate(drawn)])
    np.testing.assert_allclose([rule.weight for rule in learner.model_.rules], truth, atol=0.15)
    assert learner.converged_ and (np.diff(learner.history_) >= 0).all()


def test_lifted_learning_matches_the_counts_of_a_world_too_large_to_ground_exactly():
    model, rng = parse_mln("S(p)\nF(p, p)\nS(x)\nF(x, y)\nS(x) ^ F(x, y) ^ S(y)"), np.random.default_rng(0)
    database = Database(model)
    database.domain("p", range(40))
    smokes = np.arange(40) < 14
    friends = rng.random((40, 40)) < np.where(np.outer(smokes, smokes), 0.2, 0.1)
    database.add_rows("S", np.flatnonzero(smokes))
    database.add_rows("F", np.argwhere(friends))
    with pytest.raises(EngineError, match="out of reach"):
        WeightLearner(model, method="likelihood", inference="exact").fit(database)

    learned = WeightLearner(model, method="likelihood", prior_sd=None).fit(database).model_

    learned.domain("p", range(40))
    expected = infer(learned, method="count")
    assert (expected["S(0)"], expected["F(0,1)"]) == pytest.approx((14 / 40, friends.mean()), abs=2e-3)


def test_the_result_is_a_valid_mln_that_keeps_what_is_not_learned(tmp_path):
    model = parse_mln("Has(doc, word)\nTopic(doc, topic!)\nHas(d, +w) ^ Topic(d, +t)\n@0.25 Has(d, w)\n!Has(d, Never).")
    facts = "Has(D1, Goal)\nTopic(D1, Sport)\nHas(D2, Vote)\nTopic(D2, News)\nHas(D3, Goal)\nTopic(D3, Sport)"
    WeightLearner(model, targets=["Topic"], unit_rules=True).fit(parse_db(facts, model)).save(tmp_path / "m.mln")
    learned = read_mln(tmp_path / "m.mln")
    assert len(learned.rules) == 3 * 2 + 2 + 2
    assert [(rule.weight, rule.fixed) for rule in learned.rules[6:8]] == [(0.25, True), (math.inf, False)]
    assert infer(learned, "Has(New, Vote)", "Topic")["Topic(New,News)"] > 0.9


def test_the_prior_pulls_towards_the_given_weight():
    model = parse_mln("t = {A, B}\nP(t)\n-3 P(x)")
    (rule,) = WeightLearner(model, prior_sd=0.5).fit(parse_db("P(A)\nP(B)", model)).model_.rules
    assert 2 / (1 + math.exp(rule.weight)) == pytest.approx((rule.weight + 3) / 0.25, abs=1e-4)


@needs_data
def test_alchemys_tutorial():
    folder = DATA / "mln" / "alchemy" / "smoking"
    model = read_mln(folder / "smoking.mln")
    learned = WeightLearner(model, unit_rules=True).fit(read_db(folder / "smoking-train.db", model)).model_
    cancer = infer(learned, folder / "smoking-test.db", "Cancer")
    assert learned.rules[1].weight > 0 and cancer["Cancer(Ivan)"] > 0.3 > 0.1 > cancer["Cancer(John)"]


@pytest.mark.parametrize(
    ("rules", "facts", "settings", "message"),
    [
        ("P(x)", "?P(A)", {}, r"P\(A\) is not known"),
        ("P(x)", "P(A)", {"hidden": ["Q"]}, "needs complete data"),
        ("P(x)", "P(A)", {"targets": ["p"]}, "Did you mean P"),
        ("P(x).", "P(A)", {}, "no formula whose weight"),
        ("P(x)\nP(x) => Q(x).", "P(A)", {}, "breaks the hard formula"),
        ("P(x)\nP(x) => Q(x).", "P(A)", {"method": "likelihood"}, "breaks the hard formula"),
    ],
)
def test_mistakes_are_named(rules, facts, settings, message):
    model = parse_mln(HEAD + rules)
    with pytest.raises(EngineError, match=message):
        WeightLearner(model, **settings).fit(parse_db(facts, model))


@pytest.mark.slow
@seeded(36)
def test_joins_count_the_changes_that_the_ground_network_has(rng):
    model = random_problem(rng, quantifiers=False, facts=(0,), exclusive=False)[0]
    model.rules = [replace(rule, weight=1.0) for rule in model.rules]
    database = Database(model)
    for name in model.predicates:
        rows = all_rows(model.shape(name))
        database.add_rows(name, rows[[rng.random() < 0.5 for _ in rows]])
    for name in model.predicates:
        by_joins = pseudo._differences(model, database, name)[0].toarray()
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(flips, "MAX_LEAVES", -1)
            np.testing.assert_array_equal(by_joins, pseudo._differences(model, database, name)[0].toarray())


def test_a_transitive_rule_is_learned_without_its_groundings():
    pairs = [(a, b) for a in range(300) for b in range(300) if a // 4 == b // 4 and (a * 7 + b) % 31]
    _, transitive = WeightLearner(TRANSITIVE).fit({"Same": pairs}).model_.rules
    assert transitive.weight > 0.5
