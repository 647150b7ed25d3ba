import itertools
import json
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats
from sklearn.linear_model import LogisticRegression

from faultloc_engine.errors import EngineError
from faultloc_engine.tractable import TFLM, Forest
from faultloc_engine.tractable.grammar import Layout
from faultloc_engine.tractable.subclasses import sum_product

NAN = np.nan
FAMILIES = {"flag": "bernoulli", "score": "gaussian", "kind": "categorical", "count": "poisson"}


def random_model(rng, k):
    """Knows the symbols a and b, but not b under b."""
    return {
        "settings": {"attributes": FAMILIES, "n_subclasses": k},
        "grammar": {
            "symbols": ["a", "b"],
            "priors": rng.dirichlet(np.ones(k), 3).tolist(),
            "pairs": [[0, 0], [0, 1], [1, 0]],
            "transitions": rng.dirichlet(np.ones(k), (3, k)).tolist(),
            "leaves": {
                "flag": {"family": "bernoulli", "p": rng.uniform(0.05, 0.95, (3, k))},
                "score": {
                    "family": "gaussian",
                    "mean": rng.normal(size=(3, k)),
                    "variance": rng.uniform(0.1, 2, (3, k)),
                },
                "kind": {"family": "categorical", "p": rng.dirichlet(np.ones(3), (3, k))},
                "count": {"family": "poisson", "rate": rng.uniform(0.5, 4, (3, k))},
            },
        },
    }


def random_case(seed, size=6):
    rng = np.random.default_rng(seed)
    data = random_model(rng, 2 + seed % 2)
    shuffle = rng.permutation(size)
    parents = np.empty(size, int)
    parents[shuffle] = [-1 if i == 0 or rng.random() < 0.15 else shuffle[rng.integers(i)] for i in range(size)]
    symbols = rng.choice(["a", "a", "b", "b", "unseen"], size).tolist()
    drawn = [rng.integers(2, size=size), rng.normal(size=size), rng.integers(3, size=size), rng.poisson(2, size)]
    values = {name: np.where(rng.random(size) < 0.4, NAN, column) for name, column in zip(FAMILIES, drawn, strict=True)}
    return data, parents, symbols, values


def enumerate_subclasses(data, parents, symbols, values, maximise=False):
    """Every assignment of subclasses with its joint probability, straight from the definition."""
    grammar, k = data["grammar"], data["settings"]["n_subclasses"]
    codes, leaves = [{"a": 0, "b": 1}.get(symbol, 2) for symbol in symbols], grammar["leaves"]
    local = np.ones((len(codes), k))
    for (node, s), c in itertools.product(enumerate(codes), range(k)):
        mean, deviation = leaves["score"]["mean"][s, c], np.sqrt(leaves["score"]["variance"][s, c])
        densities = {
            "flag": (stats.bernoulli.pmf, [leaves["flag"]["p"][s, c]], [0, 1]),
            "score": (stats.norm.pdf, [mean, deviation], [mean]),
            "kind": (lambda x, p: p[np.asarray(x, int)], [leaves["kind"]["p"][s, c]], [0, 1, 2]),
            "count": (stats.poisson.pmf, [leaves["count"]["rate"][s, c]], range(20)),
        }
        for name, (density, arguments, candidates) in densities.items():
            if not np.isnan(values[name][node]):
                local[node, c] *= density(values[name][node], *arguments)
            elif maximise:
                local[node, c] *= density(candidates, *arguments).max()
    states = np.array(list(itertools.product(range(k), repeat=len(codes))))
    joint = np.ones(len(states))
    for node, parent in enumerate(parents):
        joint *= local[node, states[:, node]]
        if parent >= 0 and [codes[parent], codes[node]] in grammar["pairs"]:
            table = np.array(grammar["transitions"][grammar["pairs"].index([codes[parent], codes[node]])])
            joint *= table[states[:, parent], states[:, node]]
        else:
            joint *= np.array(grammar["priors"][codes[node]])[states[:, node]]
    return states, joint, codes


@pytest.mark.parametrize("seed", range(12))
def test_marginals_match_enumeration(seed):
    data, parents, symbols, values = random_case(seed)
    states, joint, codes = enumerate_subclasses(data, parents, symbols, values)
    clamp = np.full(len(parents), -1)
    if seed % 3 == 0:
        clamp[2], joint = 1, joint * (states[:, 2] == 1)

    found = TFLM.from_dict(data).marginals(Forest(parents, symbols), values, subclasses=clamp)

    posterior = np.array([np.bincount(column, joint) for column in states.T]) / joint.sum()
    np.testing.assert_allclose(found.subclasses, posterior, atol=1e-12)
    assert found.log_likelihood.sum() == pytest.approx(np.log(joint.sum()))
    flags = (posterior * data["grammar"]["leaves"]["flag"]["p"][codes]).sum(axis=1)
    np.testing.assert_allclose(found.values["flag"], np.where(np.isnan(values["flag"]), flags, values["flag"]))


@pytest.mark.parametrize("maximise", [True, False])
@pytest.mark.parametrize("seed", range(6))
def test_most_probable_state_matches_enumeration(seed, maximise):
    data, parents, symbols, values = random_case(seed)
    states, joint, codes = enumerate_subclasses(data, parents, symbols, values, maximise)

    found = TFLM.from_dict(data).most_probable(Forest(parents, symbols), values, sum_out=() if maximise else FAMILIES)

    best = states[joint.argmax()]
    assert found.subclasses.tolist() == best.tolist()
    assert found.log_probability.sum() == pytest.approx(np.log(joint.max()))
    modes = data["grammar"]["leaves"]["kind"]["p"][codes, best].argmax(axis=1)
    assert found.values["kind"].tolist() == np.where(np.isnan(values["kind"]), modes, values["kind"]).tolist()


@pytest.mark.parametrize("seed", range(4))
def test_expected_transition_counts_match_enumeration(seed):
    data, parents, symbols, values = random_case(seed)
    states, joint, codes = enumerate_subclasses(data, parents, symbols, values)
    grammar = TFLM.from_dict(data).grammar_
    layout = Layout(Forest(parents, symbols), grammar.symbols, grammar.pairs, grammar.leaves, values)

    counts = sum_product(layout.schedule, layout.evidence(grammar), grammar.tables(), layout.rules, count=True).counts

    for rule, pair in enumerate(data["grammar"]["pairs"]):
        expected = np.zeros(counts.shape[:2])
        for node, parent in enumerate(parents):
            if parent >= 0 and [codes[parent], codes[node]] == pair:
                np.add.at(expected, (states[:, parent], states[:, node]), joint / joint.sum())
        np.testing.assert_allclose(counts[:, :, rule], expected, atol=1e-12)


def sticky_model():
    grammar = {
        "symbols": ["s"],
        "priors": [[0.5, 0.5]] * 2,
        "pairs": [[0, 0]],
        "transitions": [[[0.9, 0.1], [0.1, 0.9]]],
        "leaves": {"x": {"family": "bernoulli", "p": [[0.99, 0.01]] * 2}},
    }
    return TFLM.from_dict({"settings": {"attributes": {"x": "bernoulli"}}, "grammar": grammar})


def test_evidence_on_a_sibling_moves_the_posterior():
    found = sticky_model().marginals(Forest([-1, 0, 0], ["s"] * 3), {"x": [NAN, 1, NAN]})
    np.testing.assert_allclose(found.subclasses[2], [0.8136, 0.1864])


@pytest.mark.parametrize("parents", [np.arange(5000) - 1, np.minimum(np.arange(50_000) - 1, 0)], ids=["deep", "wide"])
def test_extreme_trees_neither_recurse_nor_underflow(parents):
    found = sticky_model().marginals(Forest(parents, ["s"] * len(parents)), {"x": np.ones(len(parents))})
    assert found.subclasses[:, 0].min() > 0.99
    np.testing.assert_allclose(found.subclasses.sum(axis=1), 1)
    assert found.log_likelihood[0] / len(parents) == pytest.approx(np.log(0.9 * 0.99), abs=2e-3)


def test_an_empty_forest_has_empty_answers():
    assert sticky_model().marginals(Forest([], []), {}).subclasses.shape == (0, 2)
    assert sticky_model().most_probable(Forest([], []), {}).subclasses.shape == (0,)


def planted(size=6000, offset=0.0):
    """Children keep the subclass 9 times in 10. The label rises with x in one subclass and falls in the other."""
    rng = np.random.default_rng(0)
    parents = np.array([-1 if node % 20 == 0 else rng.integers(node - node % 20, node) for node in range(size)])
    hidden = rng.integers(2, size=size)
    for node in np.flatnonzero(parents >= 0):
        hidden[node] = hidden[parents[node]] ^ (rng.random() < 0.1)
    x = rng.normal(size=size)
    chance = 1 / (1 + np.exp(1 - (4 * hidden - 2) * x))
    score = np.where(rng.random(size) < 0.1, NAN, rng.normal(offset + 4 * hidden))
    values = {"score": score, "x": x, "label": rng.random(size) < chance}
    return Forest(parents, rng.choice(["a", "b"], size)), values, hidden, chance


@pytest.mark.parametrize(("em", "offset"), [("soft", 0), ("hard", 0), ("soft", 1e10)])
def test_em_recovers_planted_parameters(em, offset):
    forest, values, hidden, _ = planted(offset=offset)
    scores = {"score": values["score"]}

    model = TFLM({"score": "gaussian"}, em=em).fit(forest, scores)

    assert model.converged_
    assert np.all(np.diff(model.history_) > -1e-6)
    np.testing.assert_allclose(model.grammar_.leaves["score"].mean() - offset, [[0, 4]] * 3, atol=0.1)
    np.testing.assert_allclose(model.grammar_.transitions, [[[0.9, 0.1], [0.1, 0.9]]] * 4, atol=0.04)
    assert np.mean(model.most_probable(forest, scores).subclasses == hidden) > 0.95


def test_subclass_regressions_find_opposite_slopes_and_survive_json():
    forest, values, _, chance = planted()
    model = TFLM({"score": "gaussian"}, target="label", features=["x"]).fit(forest, values)
    del values["label"]

    np.testing.assert_allclose(model.regressions_.weights, [[[-1, -2], [-1, 2]]] * 3, atol=0.4)
    assert np.abs(model.predict_proba(forest, values) - chance).mean() < 0.05
    copy = TFLM.from_dict(json.loads(json.dumps(model.to_dict())))
    np.testing.assert_array_equal(copy.predict_proba(forest, values), model.predict_proba(forest, values))


def test_with_one_subclass_the_balanced_regression_is_scikit_learns():
    forest, values, _, _ = planted(400)
    x, labels, in_a = values["x"], values["label"], forest.symbols_in(["a"]) == 0
    labels[~in_a] = 0
    model = TFLM(
        {"x": "gaussian", "label": "bernoulli"}, n_subclasses=1, em="hard", target="label", regression="balanced"
    )

    found = model.fit(forest, {"x": x, "label": labels}).predict_proba(forest, {"x": x})

    reference = LogisticRegression(class_weight="balanced").fit(x[in_a, None], labels[in_a])
    np.testing.assert_allclose(found[in_a], reference.predict_proba(x[in_a, None])[:, 1], atol=1e-6)
    assert found[~in_a].max() < 0.01


def test_constant_and_wholly_missing_attributes_are_harmless():
    forest = Forest([-1, 0, 0], ["a", "b", "b"])
    values = {"same": [2.0] * 3, "never": [NAN] * 3, "label": [0, 0, 0]}
    model = TFLM({"same": "gaussian", "never": "gaussian"}, n_subclasses=4, target="label", tol=0).fit(forest, values)
    assert np.all(model.predict_proba(forest, {"same": [2, 5, NAN]}) < 0.5)


def test_stopping_early_warns():
    forest, values, _, _ = planted(200)
    with pytest.warns(RuntimeWarning, match="not converged after 2"):
        TFLM({"score": "gaussian"}, max_iter=2).fit(forest, {"score": values["score"]})


@pytest.mark.parametrize(
    ("values", "message"),
    [({"x": [1]}, "Give 2 values"), ({"x": [1, 2]}, "value 2"), ({"y": [1, 0]}, "'y'"), ({"x": ["a", 1]}, "numbers")],
)
def test_bad_evidence_is_named(values, message):
    with pytest.raises(EngineError, match=message):
        sticky_model().marginals(Forest([-1, 0], ["s", "s"]), values)


def test_inference_imports_numpy_alone():
    script = (
        "import json, sys; from faultloc_engine.tractable import TFLM, Forest\n"
        "TFLM.from_dict(json.load(sys.stdin)).marginals(Forest([-1], ['s']), {})\n"
        "print([name for name in ('scipy', 'sklearn', 'numba', 'lark', 'networkx') if name in sys.modules])"
    )
    model = json.dumps(sticky_model().to_dict())
    assert subprocess.check_output([sys.executable, "-c", script], input=model, text=True).strip() == "[]"
