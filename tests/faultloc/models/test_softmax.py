import math

import numpy as np
import pytest

from faultloc.models import softmax
from faultloc.models.softmax import Lists
from faultloc.models.tempering import fit_tempering


def planted(rng, weights, bugs, size):
    parts = []
    for _ in range(bugs):
        features, subclass = rng.normal(size=(size, weights.shape[1])), rng.dirichlet([0.2] * len(weights), size)
        odds = (subclass * np.exp(features @ weights.T)).sum(axis=1)
        parts.append((features, np.log(subclass + 1e-300), np.arange(size) == rng.choice(size, p=odds / odds.sum())))
    return parts


@pytest.mark.parametrize("subclasses", [1, 3])
def test_loss_and_gradient_match_the_definition(subclasses):
    rng = np.random.default_rng(0)
    weights = rng.normal(size=(subclasses, 4))
    parts = planted(rng, weights, 5, 6)
    parts[0][2][:2] = True

    def by_hand(weights):
        total = 0.0
        for features, prior, faulty in parts:
            odds = [
                sum(math.exp(x @ w + q) for w, q in zip(weights, p, strict=True))
                for x, p in zip(features, prior, strict=True)
            ]
            total -= math.log(sum(np.array(odds)[faulty]) / sum(odds))
        return total

    losses, gradient = softmax.loss(Lists.join(parts), weights)

    assert losses.sum() == pytest.approx(by_hand(weights))
    for at in np.ndindex(weights.shape):
        step = np.zeros(weights.shape)
        step[at] = 1e-6
        assert gradient[at] == pytest.approx((by_hand(weights + step) - by_hand(weights - step)) / 2e-6, abs=1e-6)


def test_each_subclass_gets_its_own_weights_unless_they_are_shrunk_together():
    truth = np.array([[1.5, 1.0], [-1.0, 1.0]])
    lists = Lists.join(planted(np.random.default_rng(1), truth, 2000, 10))

    np.testing.assert_allclose(softmax.fit(lists, 0.1, 0.1), truth, atol=0.15)
    assert np.ptp(softmax.fit(lists, 0.1, 1e7), axis=0).max() < 0.01
    np.testing.assert_allclose(softmax.fit(lists, 1e8, 1e8, centre=truth * 3), truth * 3, atol=0.01)


def test_the_tempering_is_recovered_from_faults_drawn_under_it_and_keeps_the_order():
    rng, parts = np.random.default_rng(2), []
    for _ in range(6000):
        scores = rng.normal(0, 4, 12)
        odds = np.exp(scores * (0.2 if rng.random() < 0.3 else 1.5))
        parts.append((scores[:, None], np.zeros((12, 1)), np.arange(12) == rng.choice(12, p=odds / odds.sum())))
    lists = Lists.join(parts)

    tempering = fit_tempering(lists, lists.features[:, 0])

    assert tempering == pytest.approx((1.5, 0.2, 0.3, 1, 0), rel=0.15, abs=0.1)
    chances = tempering.probabilities(scores)
    assert chances.sum() == pytest.approx(1)
    assert chances.argsort().tolist() == scores.argsort().tolist()


def test_the_first_suspect_gets_its_true_chance_though_its_lead_says_nothing():
    rng, parts = np.random.default_rng(3), []
    for _ in range(3000):
        scores = np.append(rng.uniform(1, 5), rng.normal(0, 0.3, 29))
        fault = scores.argmax() if rng.random() < 0.4 else rng.choice(np.argsort(scores)[:-1])
        parts.append((scores[:, None], np.zeros((30, 1)), np.arange(30) == fault))
    lists = Lists.join(parts)

    tempering = fit_tempering(lists, lists.features[:, 0])

    for lead in (2.0, 3.0, 4.5):
        chances = tempering.probabilities(scores := np.append(lead, rng.normal(0, 0.3, 29)))
        assert (chances[0], chances.sum()) == (pytest.approx(0.4, abs=0.06), pytest.approx(1))
        assert chances.argsort().tolist() == scores.argsort().tolist()
    assert tempering.probabilities(np.zeros(4)).tolist() == [0.25] * 4
    assert tempering.probabilities(np.zeros(1)).tolist() == [1]
