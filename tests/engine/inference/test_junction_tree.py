from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp

from faultloc_engine import FactorGraph, GraphBuilder
from faultloc_engine.errors import ContradictionError, TooLargeError
from faultloc_engine.inference import junction_tree
from faultloc_engine.inference.junction_tree import JunctionTree
from support.worlds import flat_marginals, joint_scores, random_graph, seeded


@pytest.mark.parametrize("long_clause", [1, 8])
@seeded(48)
def test_marginals_log_z_and_best_world_match_enumeration(long_clause, rng):
    graph, tables = random_graph(rng, scale=rng.choice([1, 1000]))
    scores = joint_scores(graph, tables)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(junction_tree, "LONG_CLAUSE", long_clause)
        tree = JunctionTree(graph)
    if scores.max() == -np.inf:
        with pytest.raises(ContradictionError):
            tree.calibrate()
        return
    calibration = tree.calibrate(factors=True)
    np.testing.assert_allclose(calibration.marginals, flat_marginals(scores), atol=1e-9)
    assert calibration.log_z == pytest.approx(logsumexp(scores))
    states, score = tree.most_probable()
    assert [scores[tuple(states)], score, graph.log_weight(states)] == pytest.approx([scores.max()] * 3)
    joint = np.exp(scores - logsumexp(scores))
    for factor in range(graph.n_factors) if long_clause == 8 else ():
        expected = np.einsum(joint, range(joint.ndim), graph.scope(factor).tolist())
        np.testing.assert_allclose(calibration.factor_marginals[factor], expected, atol=1e-9)


def test_one_tree_serves_other_evidence_and_weights():
    graph = FactorGraph.from_tables([2, 3, 2], [([0, 1], [[1, 2, 3], [4, 5, 6]]), ([2, 1], [[1, 5, 1], [2, 1, 7]])])
    changed = replace(graph.observe({2: 1}), weight=np.array([2.0, 1.0]))
    joint = np.array([[1, 4, 9], [16, 25, 36]]) * [2, 1, 7]
    calibration = JunctionTree(graph).calibrate(changed)
    np.testing.assert_allclose(calibration.marginals[:2], joint.sum(axis=1) / joint.sum())
    assert calibration.log_z == pytest.approx(np.log(joint.sum()))


@seeded(10)
def test_samples_follow_the_distribution(rng):
    graph, tables = random_graph(rng, max_variables=4)
    scores = joint_scores(graph, tables)
    if scores.max() > -np.inf:
        counts = np.zeros(scores.shape)
        np.add.at(counts, tuple(JunctionTree(graph).sample(20_000).T), 1 / 20_000)
        np.testing.assert_allclose(counts, np.exp(scores - logsumexp(scores)), atol=0.015)


def test_a_wide_graph_is_refused():
    builder = GraphBuilder([2] * 40)
    builder.add_tables([[a, b] for a in range(40) for b in range(a)], np.eye(2))
    with pytest.raises(TooLargeError, match="over 40 or more variables"):
        JunctionTree(builder.build())
