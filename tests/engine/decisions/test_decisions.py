"""Decision networks against enumeration of every choice and every world."""

import itertools
import math
import random
from dataclasses import replace

import numpy as np
import pytest

from faultloc_engine import MLN, Database, parse_mln
from faultloc_engine.decisions import DecisionNetwork, decide, judges
from faultloc_engine.errors import ContradictionError, EngineError, ModelError, TooLargeError
from support.models import MARKETING
from support.worlds import Worlds, random_formula, random_problem, seeded

pytestmark = pytest.mark.slow


def random_decision(rng):
    """A model, a database, a query, and the expected utility of each allowed choice of actions."""
    while True:
        model, database, query = random_problem(rng, (1, 2), max_unknown=11)
        action = rng.choice(query)
        model.predicates[action] = replace(model.predicates[action], action=True)
        for _ in range(rng.randint(1, 3)):
            model.add_utility(random_formula(rng, model, rng.randint(0, 3)), round(rng.gauss(0, 5), 2))
        values = database.facts(action).values
        worlds = Worlds(model, database, query)
        columns = [at for at, name in enumerate(worlds.names) if name.startswith(action + "(")]
        if 1 <= len(columns) <= 4 and not ((values > 0) & (values < 1)).any():
            break
    counts = Worlds(MLN(model, model.utilities), database, query).counts
    worth = sum(rule.weight * count for rule, count in zip(model.utilities, counts, strict=True))
    fixed, utilities = database.atom_names(action, database.true_rows(action)), {}
    for choice in itertools.product([False, True], repeat=len(columns)):
        scores = np.where((worlds.states[:, columns] == choice).all(axis=1), worlds.scores, -np.inf)
        if scores.max() > -np.inf:
            names = frozenset([*fixed, *(worlds.names[at] for at in itertools.compress(columns, choice))])
            utilities[names] = np.average(worth, weights=np.exp(scores - scores.max()))
    return model, database, query, utilities


def random_market(rng, people=8):
    model = parse_mln(MARKETING)
    model.domain("person", range(people))
    model.add_utility("Trusts(x, y) ^ Buys(x) ^ !Buys(y)", rng.choice([0, -1.5]))
    model.add_utility("EXIST y (Trusts(x, y) ^ Buys(y) ^ MarketTo(x))", rng.choice([0, 2]))
    database = Database(model)
    database.add_all("Trusts", {tuple(rng.sample(range(people), 2)) for _ in range(rng.randint(people, 2 * people))})
    costs = {person: rng.uniform(-3.5, -0.5) for person in range(people)}
    return DecisionNetwork(model, database, query="Buys", utilities={1: costs})


@seeded(36)
def test_exhaustive_search_equals_enumeration(rng):
    model, database, query, utilities = random_decision(rng)
    if not utilities:
        with pytest.raises(ContradictionError):
            DecisionNetwork(model, database, query=query).decide(search="exhaustive", inference="exact")
        return
    network = DecisionNetwork(model, database, query=query)
    decision = network.decide(search="exhaustive", inference="exact")
    assert decision.expected_utility == pytest.approx(max(utilities.values()), abs=1e-6)
    assert decision.expected_utility == pytest.approx(utilities[frozenset(decision.actions)], abs=1e-9)
    for actions, utility in utilities.items():
        assert network.expected_utility(actions, exact=True) == pytest.approx(utility, abs=1e-9)


@seeded(48)
def test_efbp_star_chooses_what_bp_chooses_on_any_model(rng):
    model, database, query, utilities = random_decision(rng)
    if utilities:
        network = DecisionNetwork(model, database, query=query)
        by_bp = network.decide(search="greedy", inference="bp")
        assert network.decide(search="greedy", inference="efbp-star", threshold=0.1).actions == by_bp.actions


def test_efbp_star_needs_bp_rarely_and_agrees_where_coarse_efbp_does_not(monkeypatch):
    runs, moves, differences, propagate = [], 0, 0, judges.belief_propagation
    monkeypatch.setattr(judges, "belief_propagation", lambda graph: runs.append(1) or propagate(graph))
    extra = 0
    for seed in range(12):
        network = random_market(random.Random(seed))
        by_bp = network.decide(search="greedy", inference="bp")
        differences += network.decide(search="greedy", threshold=0.5).actions != by_bp.actions
        assert network.decide(search="greedy", threshold=1e-9).actions == by_bp.actions
        runs.clear()
        certain = network.decide(search="greedy", inference="efbp-star", threshold=0.5)
        assert certain.actions == by_bp.actions
        moves, extra = moves + certain.evaluations, extra + len(runs) - 2  # the start and the end are appraised anyway
    assert differences and extra < moves / 10


@seeded(30)
def test_bps_utility_lies_within_lemma_1(rng):
    network = random_market(rng)
    start, actions = ([f"MarketTo({person})" for person in rng.sample(range(8), 4)] for _ in range(2))
    utility = network.expected_utility(actions)
    low, high = network.utility_bounds(actions, start=start, threshold=0.05)
    assert low <= utility <= high
    assert network.utility_bounds(actions, start=start, threshold=1e-9) == pytest.approx((utility, utility), abs=1e-5)


@seeded(10)
def test_greedy_search_ends_at_a_local_optimum_and_reports_bps_utility(rng):
    network = random_market(rng, 12)
    decision = network.decide(threshold=1e-8)
    assert (decision.search, decision.finished) == ("greedy", True)
    assert decision.expected_utility == network.expected_utility(decision.actions)
    for person in range(12):
        assert (
            network.expected_utility(set(decision.actions) ^ {f"MarketTo({person})"}) < decision.expected_utility + 1e-6
        )


def test_a_utility_on_atoms_of_one_factor_is_exact_on_a_tree():
    network = DecisionNetwork("""kind = {A, B, C}
        Rain()
        Wet()
        Is(kind!)
        action Sprinkle()
        2 Rain() v Sprinkle() <=> Wet()
        0.7 Is(A) => Rain()
        utility 5 Rain() ^ Wet() ^ !Sprinkle()
        utility 3 Rain() <=> Wet()
        utility -2 Is(A) v Is(B)""")
    for actions in ([], ["Sprinkle()"]):
        assert network.expected_utility(actions) == pytest.approx(network.expected_utility(actions, exact=True))


def test_numbers_for_single_groundings_equal_formulas_with_constants():
    facts = {"Trusts(A,B)": True, "Trusts(B,C)": True, "Buys(D)": True}
    model = parse_mln(MARKETING)
    model.add_utility("Trusts(x, y) => MarketTo(y)", 0.25)
    weights, utilities = {model.rules[1]: {("B", "A"): 2.0}}, {0: {"D": 25, "C": 1}, 2: {("C", "A"): 1, ("A", "B"): 2}}
    network = DecisionNetwork(model, facts, query="Buys", weights=weights, utilities=utilities)
    extra = """utility 0.25 Trusts(x, y) => MarketTo(y)
        1.4 Buys(B) ^ Trusts(A, B) => Buys(A)
        utility 5 Buys(D)
        utility -19 Buys(C)
        utility 0.75 Trusts(C, A) => MarketTo(A)
        utility 1.75 Trusts(A, B) => MarketTo(B)"""
    spelt = DecisionNetwork(MARKETING + extra, facts, query="Buys")
    for actions in ([], ["MarketTo(B)", "MarketTo(C)"]):
        assert network.expected_utility(actions, exact=True) == pytest.approx(
            spelt.expected_utility(actions, exact=True)
        )


def test_lifted_search_flips_alike_actions_together():
    facts = {f"Trusts(F{fan},S{fan % 3})": True for fan in range(60)}
    network = DecisionNetwork(MARKETING, facts)
    ground = network.decide()
    for inference in ("efbp", "lifted-bp"):
        lifted = network.decide(search="lifted", inference=inference)
        assert lifted.actions == ground.actions and len(lifted.actions) == 60
        assert lifted.evaluations < ground.evaluations / 10


def test_lifted_search_finds_the_best_number_within_a_supernode():
    model = """person = {1, ..., 20}
        action Invite(person)
        utility 10 Invite(x)
        utility -%s Invite(x) ^ Invite(y) ^ x != y"""
    for crowding, best in ((1.1, 5), (0.33, 16)):  # n · 10 - n · (n - 1) · crowding
        assert len(decide(model % crowding, search="lifted").actions) == best


def test_greedy_search_takes_actions_that_pay_only_together():
    model = "step = {1, ..., 12}\naction Do(step)\nutility -1 Do(s)\nutility 10 Do(1) ^ Do(2) ^ Do(3)"
    assert decide(model).actions == ("Do(1)", "Do(2)", "Do(3)")


@pytest.mark.parametrize("inference", ["efbp", "efbp-star", "bp", "lifted-bp", "exact"])
def test_search_starts_from_and_keeps_to_what_the_hard_formulas_allow(inference):
    model = """item = {A, B, C, D}
        action Take(item)
        Take(A) v Take(B).
        !Take(B) v Take(C).
        !Take(B) v !Take(C).
        !Take(A) v !Take(D).
        utility -1 Take(x)
        utility 5 Take(C)
        utility 9 Take(D)"""
    assert decide(model, search="greedy", inference=inference).actions == ("Take(A)", "Take(C)")
    with pytest.raises(ContradictionError, match="No choice of actions"):
        decide(model + "\nTake(A) => Take(B).", search="greedy", inference=inference)


def test_actions_in_the_evidence_are_fixed():
    decision = decide(MARKETING + "utility -50 MarketTo(A)", "MarketTo(A)\n!MarketTo(B)\nTrusts(C, B)")
    assert decision.actions == ("MarketTo(A)", "MarketTo(C)")


def test_a_time_limit_gives_the_best_so_far_and_progress_is_reported():
    network, stages = DecisionNetwork(MARKETING + "person = {1, ..., 40}", "Trusts(1, 2)"), set()
    stopped = network.decide(time_limit=1e-9)
    assert not stopped.finished and "stopped before its end" in stopped.warnings[0]
    assert network.decide(progress=lambda stage, done, total: stages.add((stage, total))).finished
    assert stages == {("Search, pass 1", 40), ("Search, pass 2", 40)}


def test_misuse_is_explained():
    facts = "Trusts(A, B)\n!MarketTo(B)"
    network = DecisionNetwork(MARKETING, facts)
    for error, message, call in [
        (ModelError, "no utilities", lambda: decide("action A(x)\n1 A(y)\n")),
        (ModelError, "soft evidence", lambda: decide(MARKETING, {"MarketTo(A)": 0.5})),
        (ModelError, "is no action", lambda: network.expected_utility("Buys(A)")),
        (ModelError, "which is no person", lambda: network.expected_utility("MarketTo(Z)")),
        (ContradictionError, "makes the action", lambda: network.expected_utility("MarketTo(B)")),
        (EngineError, "Did you mean greedy", lambda: network.decide(search="gredy")),
        (EngineError, "time limit", lambda: network.decide(time_limit=0)),
        (ModelError, "not one of the 2", lambda: DecisionNetwork(MARKETING, facts, utilities={5: {}})),
        (ModelError, "each of: y, x", lambda: DecisionNetwork(MARKETING, facts, weights={1: {"A": 1}})),
        (ModelError, "is given nan", lambda: DecisionNetwork(MARKETING, facts, utilities={0: {"A": math.nan}})),
        (TooLargeError, r"2\^40", lambda: decide(MARKETING + "person = {1, ..., 40}", search="exhaustive")),
    ]:
        with pytest.raises(error, match=message):
            call()
    assert "nothing to choose" in decide(MARKETING).warnings[0]
