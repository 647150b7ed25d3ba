"""Bayesian and Markov networks, against sums over every world."""

import itertools

import numpy as np
import pytest

from faultloc_engine import EngineError, FactorGraph, infer, read_model
from faultloc_engine.learning.graphical import BayesianNetwork, MarkovNetwork, Samples, read_structure
from faultloc_engine.learning.graphical.expectation import CliqueTree
from faultloc_engine.learning.graphical.fitting import separators
from faultloc_engine.learning.graphical.scores import FamilyScores
from support.learning import DATA, needs_data

STATES = {"a": 2, "b": 3, "c": 2, "d": 2}
RING = [["a", "b"], ["b", "c"], ["d", "c"], ["d", "a"]]
CHAIN = [["b", "a"], ["d", "c"], ["c", "b"], ["b"]]
PARENTS = {"b": ["a"], "c": ["a"], "d": ["c", "b"]}


def joint(cardinality, scopes, tables):
    operands = itertools.chain.from_iterable(zip(tables, map(list, scopes), strict=True))
    return np.einsum(np.ones(cardinality), range(len(cardinality)), *operands, range(len(cardinality)))


def distribution(model):
    table = joint([len(states) for states in model.states_.values()], model.scopes_, model.tables_)
    return table / table.sum()


def margin(table, scope):
    return np.einsum(table, range(table.ndim), list(scope))


def markov_graph(scopes, seed=0):
    rng = np.random.default_rng(seed)
    return FactorGraph.from_tables(STATES, [(s, rng.gamma(1.5, size=[STATES[v] for v in s])) for s in scopes])


def bayes_graph(seed=0):
    rng = np.random.default_rng(seed)
    families = [[*PARENTS.get(name, ()), name] for name in STATES]
    tables = [rng.dirichlet([0.7] * STATES[f[-1]], [STATES[v] for v in f[:-1]]) for f in families]
    return FactorGraph.from_tables(STATES, zip(families, tables, strict=True))


def true_distribution(graph):
    factors = range(graph.n_factors)
    table = joint(graph.cardinality, map(graph.scope, factors), [np.exp(graph.log_table(f)) for f in factors])
    return table / table.sum()


def with_gaps(samples, share, hidden=()):
    codes = np.where(np.random.default_rng(1).random(samples.codes.shape) < share, -1, samples.codes)
    codes[:, [samples.index(name) for name in hidden]] = -1
    return Samples(samples.states, codes, samples.weights)


def posterior(table, row):
    masked = np.zeros_like(table)
    index = tuple(slice(None) if code < 0 else code for code in row)
    masked[index] = table[index]
    return masked


def never_falls(history):
    return len(history) > 2 and (np.diff(history) > -1e-12).all() and history[-1] > history[0]


@pytest.mark.parametrize("seed", range(12))
def test_the_e_step_and_the_completions_match_enumeration(seed):
    rng = np.random.default_rng(seed)
    cardinality = rng.integers(1, 4, 5).tolist()
    scopes = [tuple(rng.choice(5, rng.integers(1, 4), replace=False).tolist()) for _ in range(4)]
    tables = [rng.gamma(1, size=[cardinality[v] for v in scope]) for scope in scopes]
    states = {f"x{at}": tuple(map(str, range(n))) for at, n in enumerate(cardinality)}
    samples = Samples(states, rng.integers(-1, cardinality, (20, 5)), rng.random(20) + 0.5)
    masses = [posterior(joint(cardinality, scopes, tables), row) for row in samples.codes]
    expected = sum(weight * mass / mass.sum() for weight, mass in zip(samples.weights, masses, strict=True))

    tree = CliqueTree(scopes, cardinality)
    counts, log_mass = tree.expected_counts(tables, samples)

    assert log_mass == pytest.approx(samples.weights @ np.log([mass.sum() for mass in masses]))
    for scope, table in zip(scopes, counts, strict=True):
        np.testing.assert_allclose(table, margin(expected, scope), atol=1e-10)
    np.testing.assert_allclose(tree.completions(tables, samples, 243, rng).counts(range(5)), expected, atol=1e-10)


def test_drawn_completions_are_unbiased():
    graph = bayes_graph()
    scopes, tables = [tuple(graph.scope(f).tolist()) for f in range(4)], [np.exp(graph.log_table(f)) for f in range(4)]
    blank = with_gaps(Samples.draw(graph, 4000), 1.1)
    drawn = CliqueTree(scopes, blank.cardinality).completions(tables, blank, 4, np.random.default_rng(0))
    np.testing.assert_allclose(drawn.counts(range(4)) / 4000, true_distribution(graph), atol=0.01)


def test_a_class_with_a_thousand_children_does_not_underflow():
    tables = [np.array([0.5, 0.5])] + [np.array([[0.99, 0.01], [0.01, 0.99]])] * 1000
    tree = CliqueTree([(0,)] + [(0, child) for child in range(1, 1001)], [2] * 1001)
    row = np.array([[-1, *[0, 1] * 500]])
    assert tree.log_mass(tables, row)[0] == pytest.approx(500 * np.log(0.99 * 0.01))


def test_tables_are_smoothed_counts():
    data = {"rain": ["y", "y", "y", "n"], "wet": ["y", "y", "n", "n"]}
    model = BayesianNetwork({"wet": "rain"}, smoothing=0.5, states={"rain": ["n", "y", "hail"]}).fit(data)
    np.testing.assert_allclose(model.table("wet"), [[0.75, 0.25], [1.5 / 4, 2.5 / 4], [0.5, 0.5]])
    assert infer(model.to_graph(), {"rain": "y"})["wet(y)"] == pytest.approx(2.5 / 4)
    assert model.log_likelihood({"rain": ["y"], "wet": [None]})[0] == pytest.approx(np.log(3.5 / 5.5))


@pytest.mark.parametrize("smoothing", [0, 1])
def test_em_never_lowers_the_likelihood_and_recovers_the_distribution(smoothing):
    samples = with_gaps(Samples.draw(bayes_graph(), 20_000), 0.3)
    model = BayesianNetwork(PARENTS, smoothing=smoothing).fit(samples)
    assert model.converged_ and never_falls(model.history_)
    np.testing.assert_allclose(distribution(model), true_distribution(bayes_graph()), atol=0.012)


def latent_class_samples():
    factors = [(["h"], [0.3, 0.7])] + [(["h", name], [[0.9, 0.1], [0.15, 0.85]]) for name in "abcde"]
    return with_gaps(Samples.draw(FactorGraph.from_tables(dict.fromkeys("habcde", 2), factors), 5000), 0, "h")


def test_em_finds_a_hidden_class():
    model = BayesianNetwork(dict.fromkeys("abcde", "h")).fit(latent_class_samples())
    assert never_falls(model.history_)
    np.testing.assert_allclose(sorted(model.table("h")), [0.3, 0.7], atol=0.03)
    np.testing.assert_allclose(sorted(model.table("c")[:, 1]), [0.1, 0.85], atol=0.03)


def test_structural_em_uses_a_hidden_variable_that_has_no_arcs_yet():
    model = BayesianNetwork(search=True).fit(latent_class_samples())
    assert {frozenset((child, p)) for child, own in model.parents_.items() for p in own} == {
        frozenset(("h", name)) for name in "abcde"
    }


def all_graphs(size):
    found = set()
    for order in itertools.permutations(range(size)):
        subsets = [[s for k in range(at + 1) for s in itertools.combinations(order[:at], k)] for at in range(size)]
        for choice in itertools.product(*subsets):
            found.add(tuple(tuple(sorted(choice[order.index(child)])) for child in range(size)))
    return found


@pytest.mark.parametrize(("seed", "score"), list(enumerate(["bic", "aic", "bdeu", "bic"])))
def test_search_finds_the_best_of_all_graphs(seed, score):
    samples = Samples.draw(bayes_graph(seed), 3000, seed)
    scores = FamilyScores(samples, score, 1.0)
    assert len(graphs := all_graphs(4)) == 543
    assert BayesianNetwork(search=True, score=score).fit(samples).score_ == pytest.approx(
        max(map(scores.total, graphs))
    )


def test_scores_follow_their_definitions():
    samples = Samples.draw(bayes_graph(), 200)
    model = BayesianNetwork(PARENTS, smoothing=0).fit(samples)
    assert model.score_ == pytest.approx(model.log_likelihood(samples).sum() - (1 + 4 + 2 + 6) * np.log(200) / 2)
    # BDeu is the probability of the rows, each predicted from those before it.
    counts, sequential = np.full((2, 3), 5 / 6), 0.0
    for a, b in samples.codes[:, :2]:
        sequential += np.log(counts[a, b] / counts[a].sum())
        counts[a, b] += 1
    assert FamilyScores(samples, "bdeu", 5.0)(1, (0,)) == pytest.approx(sequential)


def test_search_respects_max_parents():
    model = BayesianNetwork(search=True, max_parents=1).fit(Samples.draw(bayes_graph(), 3000))
    assert max(map(len, model.parents_.values())) == 1


def test_structural_em_scores_as_well_as_the_true_graph():
    samples = with_gaps(Samples.draw(bayes_graph(), 5000), 0.25)
    model = BayesianNetwork(search=True).fit(samples)
    assert (np.diff(model.history_) > 0).all() and len(model.history_) > 1
    assert model.score_ >= BayesianNetwork(PARENTS).fit(samples).score_ - 1


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize(("name", "gaps", "size"), [("asia", 0, 50_000), ("asia", 0.2, 50_000), ("alarm", 0, 50_000)])
def test_published_networks_are_recovered(name, gaps, size):
    path = DATA / "bif" / f"{name}.bif"
    graph, structure = read_model(path), read_structure(path)
    samples = Samples.draw(graph, size)
    model = BayesianNetwork(structure.parents, smoothing=0.1).fit(with_gaps(samples, gaps))
    for factor, table in enumerate(model.tables_):
        seen = samples.counts(graph.scope(factor).tolist()).sum(axis=-1, keepdims=True)
        assert (np.abs(table - np.exp(graph.log_table(factor))) * np.sqrt(seen) < 2.5).all()


@pytest.mark.parametrize(
    ("method", "scopes"), [("closed-form", CHAIN), ("ipf", CHAIN), ("ipf", RING), ("ipf-jt", RING), ("auto", RING)]
)
@pytest.mark.parametrize("size", [12, 2000])  # the small sample leaves cells empty
def test_fitted_marginals_equal_the_empirical_ones(method, scopes, size):
    samples = Samples.draw(markov_graph(RING), size)
    smoothing = 0.5 * (size < 100 and scopes is RING)  # or else the optimum may lie at infinity
    model = MarkovNetwork(scopes, method=method, smoothing=smoothing, tol=1e-9).fit(samples)
    for scope in model.scopes_:
        counts = samples.counts(scope)
        wanted = (counts + smoothing / counts.size) / (size + smoothing)
        np.testing.assert_allclose(margin(distribution(model), scope), wanted, atol=1e-8)
    assert (np.diff(model.history_) > -1e-12).all()


def test_the_closed_form_needs_no_normalising():
    model = MarkovNetwork(CHAIN, method="closed-form").fit(Samples.draw(markov_graph(RING), 500))
    assert joint(list(STATES.values()), model.scopes_, model.tables_).sum() == pytest.approx(1)


def test_decomposable_means_that_ears_can_be_removed():
    def reduces(scopes):
        scopes = list(map(set, scopes))
        for at, scope in enumerate(scopes):
            others = scopes[:at] + scopes[at + 1 :]
            if not others or any(scope & set().union(*others) <= other for other in others):
                return not others or reduces(others)
        return False

    rng = np.random.default_rng(0)
    cases = [[tuple(rng.choice(6, rng.integers(1, 4), replace=False)) for _ in range(5)] for _ in range(300)]
    assert [separators(scopes) is not None for scopes in cases] == list(map(reduces, cases))
    assert 50 < sum(map(reduces, cases)) < 280


@pytest.mark.parametrize(("scopes", "hidden"), [(RING, ""), (CHAIN, ""), (RING, "a")])
def test_em_ipf_ends_where_the_marginals_are_the_expected_ones(scopes, hidden):
    samples = with_gaps(Samples.draw(markov_graph(scopes), 3000), 0.3, hidden).distinct()
    model = MarkovNetwork(scopes, max_iter=2000).fit(samples)
    assert never_falls(model.history_)
    table = distribution(model)
    expected = sum(
        w * (p := posterior(table, row)) / p.sum() for row, w in zip(samples.codes, samples.weights, strict=True)
    )
    for scope in model.scopes_:
        np.testing.assert_allclose(margin(table, scope), margin(expected, scope) / 3000, atol=2e-4)


def test_whole_numbers_match_their_states_with_or_without_a_point():
    assert Samples.of({"n": ["1.0", 0.0, float("nan")]}, {"n": 2}).codes.tolist() == [[1], [0], [-1]]


def test_a_fit_that_stops_early_warns():
    with pytest.warns(RuntimeWarning, match="did not converge in 2"):
        assert not MarkovNetwork(RING, max_iter=2).fit(Samples.draw(markov_graph(RING), 500)).converged_


def test_tables_of_samples_are_read_in_any_dress(tmp_path):
    (tmp_path / "one.csv").write_bytes("rain; wet\r\nYES; no\r\n\r\nno;?\r\nno;\r\n".encode("utf-16"))
    (tmp_path / "two.tsv").write_text("wet\nyes\n")
    samples = Samples.read(tmp_path / "one.csv", tmp_path / "two.tsv", states={"rain": ["no", "yes"]})
    assert samples.states == {"rain": ("no", "yes"), "wet": ("no", "yes")}
    assert samples.codes.tolist() == [[1, 0], [0, -1], [0, -1], [-1, 1]]
    with pytest.raises(EngineError, match=r"one.csv:2: `YES` is no state of rain"):
        Samples.read(tmp_path / "one.csv", states={"rain": ["no", "maybe"]})


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: BayesianNetwork({"a": ["b"], "b": ["a"]}), "cycle"),
        (lambda: BayesianNetwork({"rian": []}).fit({"rain": "yn"}), "Did you mean rain"),
        (lambda: BayesianNetwork().fit({"a": "yn", "b": "y"}), "lengths"),
        (lambda: BayesianNetwork(smoothing=-1), "smoothing is -1"),
        (lambda: BayesianNetwork().to_graph(), "not been fitted"),
        (lambda: MarkovNetwork(RING, method="closed-form").fit(dict.fromkeys("abcd", "yn")), "not decomposable"),
        (
            lambda: MarkovNetwork([list("abcdefgh")]).fit(dict.fromkeys("abcdefgh", range(10))),
            "over 10,000,000 entries",
        ),
    ],
)
def test_mistakes_are_named(attempt, message):
    with pytest.raises(EngineError, match=message):
        attempt()


@pytest.mark.parametrize("score", ["bic", "aic", "bdeu"])
def test_scoring_all_extensions_at_once_is_scoring_each(score):
    rng = np.random.default_rng(0)
    samples = Samples.of(rng.integers([2, 3, 4, 1, 2], size=(60, 5))).distinct()
    for weights in (samples.weights, rng.random(len(samples))):
        scores = FamilyScores(Samples(samples.states, samples.codes, weights), score, 2.0)
        expected = [scores(1, (2, other)) if other not in (1, 2) else -np.inf for other in range(5)]
        np.testing.assert_allclose(scores.extended(1, (2,)), expected)
