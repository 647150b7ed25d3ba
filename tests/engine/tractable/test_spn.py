import itertools

import numpy as np
import pytest
from scipy import stats

from faultloc_engine.errors import ContradictionError, EngineError, ModelError
from faultloc_engine.tractable import (
    SPN,
    Bernoulli,
    Categorical,
    Gaussian,
    Leaf,
    Poisson,
    Product,
    Sum,
    g_test,
    gaussian_mixture,
)

NAN = np.nan
WORLDS = np.array(list(itertools.product([0, 1], [0, 1], [0, 1, 2], [0, 1])), float)


def random_network(rng):
    """Over three Bernoullis and a categorical (variable 2). Nodes are shared, and some values are impossible."""
    made = {}

    def build(scope):
        if scope in made and rng.random() < 0.5:
            return made[scope]
        if scope == (2,):
            node = Leaf(2, Categorical(rng.dirichlet(np.ones(3))))
        elif len(scope) == 1:
            node = Leaf(scope[0], Bernoulli(rng.random() if rng.random() < 0.8 else rng.integers(2)))
        else:
            cuts = [(rng.permutation(scope).tolist(), rng.integers(1, len(scope))) for _ in range(2)]
            products = [Product([build(tuple(sorted(s[:at]))), build(tuple(sorted(s[at:])))]) for s, at in cuts]
            node = Sum(products, rng.dirichlet(np.ones(2)))
        made[scope] = node
        return node

    return build((0, 1, 2, 3))


def value(node, world, combine=sum):
    if isinstance(node, Leaf):
        p, x = node.distribution.p, int(world[node.variable])
        return p[x] if p.ndim else [1 - p, p][x]
    values = [value(child, world, combine) for child in node.children]
    return combine(node.weights * values) if isinstance(node, Sum) else np.prod(values)


def fits(row):
    return np.all((row == WORLDS) | np.isnan(row), axis=1)


@pytest.mark.parametrize("seed", range(10))
def test_queries_match_enumeration(seed):
    rng = np.random.default_rng(seed)
    root = random_network(rng)
    joint, best = (np.array([value(root, world, combine) for world in WORLDS]) for combine in (sum, max))
    rows = np.where(rng.random((8, 4)) < 0.5, NAN, rng.choice(WORLDS, 8, p=joint))
    model = SPN.from_dict(SPN.from_root(root).to_dict())

    found, completed = model.marginals(rows), model.most_probable(rows)

    np.testing.assert_allclose(np.exp(model.log_likelihood(WORLDS)), joint, atol=1e-15)
    for index, row in enumerate(rows):
        weights = joint * fits(row)
        assert found.log_likelihood[index] == pytest.approx(np.log(weights.sum()))
        np.testing.assert_allclose(found.values[index], weights @ WORLDS / weights.sum(), atol=1e-12)
        np.testing.assert_allclose(
            found.categories[2][index], np.bincount(WORLDS[:, 2].astype(int), weights) / weights.sum(), atol=1e-12
        )
        assert best[fits(completed[index]) & fits(row)] == pytest.approx([best[fits(row)].max()])


@pytest.mark.parametrize("evidence", [[NAN] * 4, [NAN, NAN, 1, NAN]])
def test_samples_follow_the_posterior(evidence):
    root = random_network(np.random.default_rng(1))
    weights = np.array([value(root, world) for world in WORLDS]) * fits(np.array(evidence))
    drawn = SPN.from_root(root).sample(np.tile(evidence, (20_000, 1)), seed=0)
    np.testing.assert_allclose(
        [np.all(drawn == world, axis=1).mean() for world in WORLDS], weights / weights.sum(), atol=0.01
    )


def test_continuous_and_count_leaves_match_scipy():
    parts = [Product([Leaf(0, Gaussian(mean, 4)), Leaf(1, Poisson(rate))]) for mean, rate in [(0, 1), (5, 6)]]
    model = SPN.from_root(Sum(parts, [0.3, 0.7]))
    weights = [0.3, 0.7] * stats.norm.pdf(2, [0, 5], 2)
    assert model.log_likelihood([[2, 3]])[0] == pytest.approx(np.log(weights @ stats.poisson.pmf(3, [1, 6])))
    assert model.marginals([[2, NAN]]).values[0, 1] == pytest.approx(weights @ [1, 6] / weights.sum())
    np.testing.assert_allclose(model.sample(20_000, seed=0).mean(axis=0), [3.5, 4.5], atol=0.1)


def coin(variable, p=0.5):
    return Leaf(variable, Bernoulli(p))


@pytest.mark.parametrize(
    ("root", "message"),
    [
        (Sum([coin(0), coin(1)], [0.5, 0.5]), "not complete"),
        (Product([coin(0), coin(1), coin(0)]), "not decomposable"),
        (Product([coin(0), coin(2)]), "without gaps"),
        (Sum([coin(0), Leaf(0, Gaussian(0, 1))], [0.5, 0.5]), "one family"),
        (Product([coin(0), 3]), "not a node"),
    ],
)
def test_invalid_networks_are_refused(root, message):
    with pytest.raises(ModelError, match=message):
        SPN.from_root(root)


def test_a_cycle_is_refused_and_great_depth_is_not():
    node = first = Product([coin(0, 0.25)])
    for _ in range(2000):
        node = Sum([node], [1])
    assert SPN.from_dict(SPN.from_root(node).to_dict()).score([[1]]) == pytest.approx(np.log(0.25))
    first.children.append(node)
    with pytest.raises(ModelError, match="own descendant"):
        SPN.from_root(node)


def test_impossible_evidence_is_named():
    with pytest.raises(ContradictionError, match="Row 1"):
        SPN.from_root(coin(0, 1)).marginals([[1], [0]])


def test_g_test_matches_scipy_on_the_rows_that_both_columns_know():
    rng = np.random.default_rng(0)
    a, x = rng.integers(3, size=200), rng.normal(size=200)
    data = np.column_stack([a, rng.random(200) < 0.3 + 0.1 * a, x, 0.2 * x + rng.normal(size=200), np.full(200, 0.1)])
    data[rng.random(data.shape) < 0.1] = NAN

    found = g_test(data, np.array([True, True, False, False, False]))

    table = stats.contingency.crosstab(*data[~np.isnan(data[:, :2]).any(axis=1), :2].T).count
    assert found[0, 1] == pytest.approx(stats.chi2_contingency(table, lambda_="log-likelihood").pvalue)
    both = data[~np.isnan(data[:, 2:4]).any(axis=1), 2:4]
    assert found[2, 3] == pytest.approx(stats.chi2.sf(-len(both) * np.log(1 - np.corrcoef(both.T)[0, 1] ** 2), 1))
    assert found[4, :4].tolist() == [1] * 4


@pytest.mark.parametrize("options", [{}, {"cluster": gaussian_mixture}])
def test_learning_approaches_the_true_likelihood_despite_missing_values(options):
    parts = [Product([coin(0, p), coin(1, p), Leaf(2, Gaussian(5 * p, 1))]) for p in (0.1, 0.9)]
    truth = SPN.from_root(Product([Sum(parts, [0.4, 0.6]), coin(3, 0.2)]))
    train, test = truth.sample(2000, seed=0), truth.sample(2000, seed=1)
    train[np.random.default_rng(0).random(train.shape) < 0.03] = NAN

    model = SPN(**options).fit(train)

    assert model.score(test) > truth.score(test) - 0.08
    assert isinstance(model.root_, Product)
    assert [child.variable for child in model.root_.children if isinstance(child, Leaf)] == [3]


def test_the_test_and_the_clustering_are_replaceable():
    data = [[0, 0]] * 3 + [[1, 1]]
    model = SPN(
        min_instances=2,
        independence=lambda data, discrete: np.zeros((2, 2)),
        cluster=lambda data, discrete, rng: data[:, 0],
    )
    assert model.fit(data).root_.weights.tolist() == [0.75, 0.25]


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: SPN().score([[1]]), "not been fitted"),
        (lambda: SPN().fit([1, 0]), "rows, variables"),
        (lambda: SPN("bernoulli").fit([[2]]), "Column 0 has the value 2"),
        (lambda: SPN("normal").fit([[2]]), "Choose from"),
        (lambda: SPN().fit([[np.inf]]), "value inf"),
        (lambda: SPN().fit([[1, 0]]).score([[1]]), r"Give \(rows, 2\)"),
        (lambda: Sum([coin(0)] * 2, [0.5, 0.6]), "add up to 1"),
    ],
)
def test_mistakes_are_explained(act, message):
    with pytest.raises(EngineError, match=message):
        act()
