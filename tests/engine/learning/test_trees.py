"""Trees, boosting and dependency networks, against a prover that tries every substitution."""

import itertools

import numpy as np
import pytest
from scipy.special import expit, softmax
from scipy.stats import chi2_contingency
from sklearn.metrics import roc_auc_score

from faultloc_engine import Database, EngineError, infer, parse_db, parse_mln
from faultloc_engine.core.formulas import Var
from faultloc_engine.formats.mln import format_mln
from faultloc_engine.learning.relational import (
    DecisionTree,
    DependencyNetwork,
    ProbabilityTree,
    RDNBoost,
    RegressionTree,
)
from faultloc_engine.learning.relational.growing import chi_square
from support.learning import (
    GRANDPARENTS,
    PARTS,
    family,
    labelled,
    leaf_value,
    machines,
    related,
    town,
    true_atoms,
)

X = Var("x")
NO_NUMBERS = ["Friends(+person, -person)", "Friends(-person, +person)", "Smokes(+person)", "Job(+person, #job)"]


def smoking_friends(person, atoms):
    return [("Smokes", (friend,)) in atoms for friend in related(atoms, "Friends", person)]


def ill_town(seed, size):
    """Two in three of those with a smoking friend are ill, and one in ten of the rest."""
    rng = np.random.default_rng(seed)
    return labelled(
        town(seed, size, 2), "Ill", lambda p, a: rng.random() < (0.67 if any(smoking_friends(p, a)) else 0.1)
    )


def clauses(model):
    return [line.split("  //")[0] for line in str(model).split("\n")]


def slow_prediction(model, database, atoms, person):
    def hidden(predicate, args):
        return predicate == model.target and args[0] == person

    total = sum(leaf_value(tree, database, atoms, {X: person}, hidden) for tree in model.trees_)
    return softmax(total) if isinstance(model, RDNBoost) else total


def test_worn_parts():
    model = DecisionTree("Class").fit(machines())
    assert clauses(model) == [
        "Worn(a) ^ NotReplaceable(a) => Class(Sendback)",
        "else Worn(a) => Class(Fix)",
        "else Class(Ok)",
    ]
    assert model.infer(PARTS + "Worn(Gear)\nWorn(Wheel)")["Class(Sendback)"] == 1


def test_without_lookahead_a_variable_is_shared_down_the_true_branch():
    tree = DecisionTree("Class", lookahead=1).fit(machines()).trees_[0]
    assert [literal.predicate for literal in tree.split.body] == ["Worn"]
    assert tree.branches[0].split.body[0].args == tree.split.body[0].args


def test_grandparent():
    model = DecisionTree("Grand").fit(family(Grand=GRANDPARENTS))
    assert clauses(model) == ["Parent(x, a) ^ Parent(a, y) => Grand(x, y)", "else !Grand(x, y)"]


def test_one_name_in_two_databases_is_two_objects():
    schema = parse_mln("Smokes(person)\nIll(person)")
    data = [parse_db(text, schema) for text in ("Smokes(A)\nIll(A)\n!Ill(B)", "Smokes(B)\nIll(B)\n!Ill(A)")]
    assert clauses(DecisionTree("Ill").fit(data)) == ["Smokes(x) => Ill(x)", "else !Ill(x)"]


@pytest.mark.parametrize(
    "model",
    [
        DecisionTree("Ill", max_leaves=10),
        DecisionTree("Job", max_leaves=6),
        ProbabilityTree("Ill", alpha=1, min_leaf=1, lookahead=1),
        RDNBoost("Ill", n_trees=3, max_leaves=4),
        RDNBoost("Job", n_trees=2, n_bags=2, max_leaves=3),
    ],
    ids=repr,
)
def test_predictions_follow_the_definition_of_a_tree(model):
    model.fit(ill_town(0, 60))
    test = ill_town(1, 9)
    atoms, people = true_atoms(test), list(test.domains["person"])
    blind = Database(test)
    for name in set(test.predicates) - {model.target}:
        blind.add_rows(name, test.true_rows(name))
    answer = model.infer(blind)
    assert any(tree.split for tree in model.trees_)
    for person in people:
        names = [f"Job({person},{job})" for job in model.classes_] or [f"Ill({person})"]
        slow = slow_prediction(model, test, atoms, person)
        np.testing.assert_allclose([answer[name] for name in names], slow[-len(names) :])


def test_each_leaf_holds_the_training_examples_that_the_prover_sends_there():
    database = ill_town(2, 25)
    (tree,), atoms = DecisionTree("Ill", max_leaves=8).fit(database).trees_, true_atoms(database)
    reached = [leaf_value(tree, database, atoms, {X: person}) for person in database.domains["person"]]
    assert len(tree.leaves()) > 3
    assert [sum(value is leaf.value for value in reached) for leaf, _ in tree.leaves()] == [
        leaf.support for leaf, _ in tree.leaves()
    ]


def test_regression_tree():
    def priced(seed):
        database = town(seed, 40)
        database.declare("Pays", "person", "amount!")
        for person in database.domains["person"]:
            atoms = true_atoms(database)
            database.add(
                "Pays", person, 10 + 2.5 * any(smoking_friends(person, atoms)) + 7 * (("Smokes", (person,)) in atoms)
            )
        return database

    model = RegressionTree("Pays").fit(priced(0))
    truth, predicted = model.evaluate(priced(1))
    assert len(model.trees_[0].leaves()) == 4 and np.allclose(truth, predicted)
    facts = "Friends(Ana, Bo)\nSmokes(Bo)\nPays(Cy, 3)"
    assert model.infer(facts).marginals == {"Pays(Ana,12.5)": 1, "Pays(Bo,17)": 1}
    assert model.infer(facts, "Pays(Bo, x)").marginals == {"Pays(Bo,17)": 1}


def mostly_cooks(person, atoms):
    jobs = [related(atoms, "Job", friend)[0] for friend in related(atoms, "Friends", person)]
    return jobs.count("Cook") > max(jobs.count("Nurse"), jobs.count("Pilot"))


@pytest.mark.parametrize(
    ("holds", "test"),
    [
        (lambda p, a: len(related(a, "Friends", p)) > 4, "degree(Friends(x, a)) > 4"),
        (lambda p, a: sum(smoking_friends(p, a)) > 2, "count(Smokes(a) : Friends(x, a)) > 2"),
        (lambda p, a: np.mean(smoking_friends(p, a) or 0) > 0.3, "proportion(Smokes(a) : Friends(x, a)) > 0."),
        (mostly_cooks, "mode(Job(a, Cook) : Friends(x, a))"),
    ],
)
def test_a_probability_tree_finds_each_aggregate(holds, test):
    model = ProbabilityTree("Odd", lookahead=1).fit(labelled(town(0, 150, 4), "Odd", holds))
    assert str(model).startswith(test)
    assert roc_auc_score(*model.evaluate(labelled(town(1, 100, 4), "Odd", holds))) > 0.97


def test_pre_pruning_leaves_noise_alone():
    noise = labelled(town(0, 150), "Odd", lambda p, _: int(p[1:]) % 2)
    assert clauses(ProbabilityTree("Odd").fit(noise)) == ["0.5 Odd(x)"]


@pytest.mark.parametrize("table", [[[20, 5], [8, 17]], [[9, 2, 7], [3, 12, 4]]])
def test_chi_square_agrees_with_scipy(table):
    table, reference = np.array(table, float), chi2_contingency(table)
    assert chi_square(reference.pvalue * 1.01)(table[:1], table.sum(axis=0)) == pytest.approx(reference.statistic)
    assert chi_square(reference.pvalue * 0.99)(table[:1], table.sum(axis=0)) == 0


@pytest.mark.parametrize("bags", [1, 3])
def test_boosting_reaches_the_true_probabilities(bags):
    model = RDNBoost("Ill", modes=NO_NUMBERS, n_trees=12, n_bags=bags, max_leaves=2).fit(ill_town(0, 400))
    answer = model.infer("Friends(Ana, Bo)\nSmokes(Bo)\nFriends(Bo, Ana)")
    assert (answer["Ill(Ana)"], answer["Ill(Bo)"]) == pytest.approx((0.67, 0.1), abs=0.12)


def test_sampling_the_negatives_keeps_the_probabilities_true():
    database = Database(parse_mln("Near(thing)\nRare(thing)"))
    database.domain("thing", range(50_000))
    database.add_rows("Near", np.arange(10_000))
    database.add_rows("Rare", [*range(100), *range(10_000, 10_020)])
    for model in (RDNBoost("Rare", n_trees=30), DecisionTree("Rare")):
        answer = model.fit(database).infer("Near(A)\n?Rare(B)")
        assert (answer["Rare(A)"], answer["Rare(B)"]) == pytest.approx((100 / 10_000, 20 / 40_000), rel=0.12)


def test_the_combined_tree_says_what_the_ensemble_does():
    database = ill_town(0, 300)
    model = RDNBoost("Ill", modes=NO_NUMBERS, n_trees=8, max_leaves=3).fit(database)
    tree = model.combined(database, max_leaves=6)
    assert str(tree).startswith("Friends(x, a) ^ Smokes(a)") and len(clauses(tree)) <= 6
    assert np.abs(tree.evaluate(database).predicted - model.evaluate(database).predicted).mean() < 0.05


@pytest.mark.parametrize("target", ["Ill", "Job"])
def test_exported_formulas_give_the_same_probabilities(target):
    model = RDNBoost(target, modes=NO_NUMBERS, n_trees=3, max_leaves=5).fit(ill_town(0, 80))
    facts = [atom for atom, _ in ill_town(1, 8) if atom.predicate != target]
    expected = dict(model.infer(facts).marginals)
    assert len(set(expected.values())) > 2
    assert dict(infer(parse_mln(format_mln(model.to_mln())), facts, target).marginals) == pytest.approx(expected)


def test_aggregates_cannot_be_exported():
    database = labelled(town(0, 80), "Odd", lambda p, a: len(related(a, "Friends", p)) > 3)
    with pytest.raises(EngineError, match="is a degree, which Markov logic cannot state"):
        ProbabilityTree("Odd", lookahead=1).fit(database).to_mln()


def cliques(seed, size):
    """Groups of three friends, who mostly share a habit and a job."""
    rng = np.random.default_rng(seed)
    database = Database(parse_mln("Friends(person, person)\nSmokes(person)\nJob(person, job!)"))
    for group in range(size):
        habit, job = rng.random() < 0.4, rng.integers(3)
        people = [f"P{group}_{at}" for at in range(3)]
        database.add_all("Friends", itertools.permutations(people, 2))
        for person in people:
            database.add("Smokes", person, value=(smokes := habit != (rng.random() < 0.15)))
            database.add("Job", person, ["Cook", "Nurse", "Pilot"][job if rng.random() < 0.7 else int(smokes)])
    return database


@pytest.mark.parametrize(
    "learners",
    [
        ["Smokes", "Job"],
        [RDNBoost("Smokes", n_trees=4, max_leaves=3), RDNBoost("Job", n_trees=3, max_leaves=3)],
    ],
    ids=["probability trees", "boosted"],
)
def test_gibbs_sampling_finds_the_stationary_distribution_of_its_chain(learners):
    network = DependencyNetwork(learners).fit(cliques(0, 150))
    friends = "".join(f"Friends({a}, {b})\n" for a, b in itertools.permutations("ABC", 2))
    evidence = parse_db(friends + "Smokes(C)\nJob(C, Cook)\nJob(B, Nurse)\n!Job(A, Pilot)", network.schema_)
    smokes, job = network._conditionals
    variables = [
        (smokes, "A", {0: None, 1: ("Smokes", ("A",))}),
        (smokes, "B", {0: None, 1: ("Smokes", ("B",))}),
        (job, "A", {job.classes_.index(name): ("Job", ("A", name)) for name in ("Cook", "Nurse")}),
    ]
    states = list(itertools.product(*(choices.values() for _, _, choices in variables)))
    updates = np.zeros((3, 8, 8))
    for (at, (model, person, choices)), state in itertools.product(enumerate(variables), states):
        p = slow_prediction(model, evidence, true_atoms(evidence) | set(state), person)
        for column, atom in choices.items():
            following = states.index((*state[:at], atom, *state[at + 1 :]))
            updates[at, states.index(state), following] = p[column] / p[list(choices)].sum()
    sweep = np.mean([np.linalg.multi_dot(updates[list(order)]) for order in itertools.permutations(range(3))], axis=0)
    stationary = np.linalg.matrix_power(sweep, 500)[0]

    answer = network.infer(evidence, samples=40_000)

    assert (answer.method, answer.converged, answer.exact) == ("gibbs", True, False)
    for name, atom in {
        "Smokes(A)": ("Smokes", ("A",)),
        "Smokes(B)": ("Smokes", ("B",)),
        "Job(A,Cook)": ("Job", ("A", "Cook")),
    }.items():
        assert answer[name] == pytest.approx(stationary @ [atom in state for state in states], abs=0.012)


def test_an_atom_is_no_evidence_for_itself():
    database = town(0, 60)
    database.add_all("Friends", [(person, person) for person in database.domains["person"]])
    network = DependencyNetwork([DecisionTree("Smokes", max_leaves=2, modes=NO_NUMBERS)]).fit(database)
    assert all(0 < leaf.value[1] < 1 or leaf.support < 15 for leaf, _ in network._conditionals[0].trees_[0].leaves())


def test_a_network_with_nothing_to_sample_answers_exactly():
    network = DependencyNetwork([RDNBoost("Smokes", n_trees=2, max_leaves=2)]).fit(cliques(0, 50))
    answer = network.infer("Job(A, Cook)")
    lonely = sum(
        leaf_value(t, parse_db("Job(A, Cook)", network.schema_), {("Job", ("A", "Cook"))}, {X: "A"})
        for t in network._conditionals[0].trees_
    )
    assert answer.exact and answer["Smokes(A)"] == pytest.approx(expit(lonely[1]))
    with pytest.raises(EngineError, match="predicts Smokes, and not Friends"):
        network.infer("Job(A, Cook)", "Friends")
