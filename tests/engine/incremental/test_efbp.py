"""EFBP against BP run anew, and its bounds against BP's marginals."""

import math
from dataclasses import replace

import numpy as np
import pytest

from faultloc_engine import FactorGraph, GraphBuilder, infer, parse_mln
from faultloc_engine.core.factor_graph import ANY, GATE, ONE, TABLE
from faultloc_engine.errors import ContradictionError, EngineError, ModelError
from faultloc_engine.incremental import EFBP, ground_changeable
from faultloc_engine.inference.bp import belief_propagation
from support.worlds import random_graph, seeded

SMOKERS = """person = {Ana, Bo, Cy}
Friends(person, person)
Smokes(person)
Cancer(person)
1.5 Smokes(x) => Cancer(x)
0.6 Friends(x, y) => (Smokes(x) <=> Smokes(y))"""


def chain(length, coupling=0.5):
    builder = GraphBuilder([2] * length)
    builder.add_tables(np.c_[: length - 1, 1:length], [[1, -1], [-1, 1]], weights=coupling)
    return builder.build()


class Changer:
    """Makes random changes, and keeps its own account of the graph that they lead to."""

    def __init__(self, rng, graph, scale):
        self.rng, self.base, self.observed, self.scale = rng, graph, {}, scale

    def propose(self):
        rng, base, observed = self.rng, self.base, dict(self.observed)
        variable, kind = rng.randrange(base.n_variables), rng.random()
        soft = [f for f in range(base.n_factors) if base.kind[f] not in (ONE, GATE)]
        if kind < 0.2 and soft:
            factor, weight = rng.choice(soft), base.weight.copy()
            weight[factor] = rng.choice([0, rng.random() * self.scale, 1 if base.kind[factor] == TABLE else -0.3])
            return {"weights": {factor: weight[factor]}}, replace(base, weight=weight), observed
        if kind < 0.4:
            field, values = base.field.copy(), [rng.gauss(0, 1) for _ in range(base.cardinality[variable])]
            field[base.state_start[variable] : base.state_start[variable + 1]] = values
            return {"fields": {variable: values}}, replace(base, field=field), observed
        observed[variable] = rng.choice([None, *range(base.cardinality[variable])])
        return {"evidence": {variable: observed[variable]}}, base, {v: s for v, s in observed.items() if s is not None}


def anew(graph, observed=None, **settings):
    try:
        return belief_propagation(graph.observe(observed or {}), **settings)
    except ContradictionError:
        return None


@pytest.mark.slow
@pytest.mark.parametrize("maximize", [False, True])
@seeded(60)
def test_updates_give_what_bp_gives_anew_on_trees_with_hard_factors(maximize, rng):
    graph, _ = random_graph(rng, tree=True)
    if anew(graph) is None:
        return
    efbp, changer = EFBP(graph, threshold=1e-11, maximize=maximize), Changer(rng, graph, 1)
    for _ in range(8):
        change, base, observed = changer.propose()
        before, expected = efbp.marginals(), anew(base, observed, maximize=maximize)
        if expected is None:
            with pytest.raises(ContradictionError):
                efbp.update(**change)
        else:
            efbp.update(**change)
            np.testing.assert_allclose(efbp.marginals(), expected.marginals, atol=1e-8)
            assert efbp.converged
            if rng.random() < 0.7:
                changer.base, changer.observed = base, observed
                continue
            efbp.undo()
        np.testing.assert_array_equal(efbp.marginals(), before)
        np.testing.assert_array_equal(efbp.graph().field, changer.base.observe(changer.observed).field)


@seeded(60)
def test_the_bounds_hold_bps_marginals_after_coarse_updates_on_loopy_graphs(rng):
    scale = rng.choice([0.3, 1, 2])
    graph, _ = random_graph(rng, scale=scale, zeros=rng.choice([0, 0.1]))
    if anew(graph) is None:
        return
    efbp, changer = EFBP(graph, threshold=rng.choice([1e-3, 0.05, 0.5])), Changer(rng, graph, scale)
    for _ in range(5):
        change, base, observed = changer.propose()
        if (expected := anew(base, observed)) is None or not expected.converged:
            continue
        efbp.update(**change)
        changer.base, changer.observed = base, observed
        lower, upper = efbp.bounds()
        assert (lower - 1e-8 <= expected.marginals).all() and (expected.marginals <= upper + 1e-8).all()


def test_the_bounds_narrow_with_the_threshold_on_a_weak_loop():
    builder = GraphBuilder([2] * 30)
    builder.add_tables([[at, (at + step) % 30] for at in range(30) for step in (1, 5)], [[1, -1], [-1, 1]], 0.2)
    efbp, widths = EFBP(builder.build(), threshold=0.05), []
    efbp.update({0: 1})
    for threshold in (0.05, 1e-4, 1e-8):
        efbp.refine(threshold)
        widths.append(np.subtract(*efbp.bounds()[::-1]).max())
    assert widths[0] > 1e-3 > widths[1] > 1e-6 > widths[2]


def test_the_printed_residual_of_theorem_1_has_no_value_for_a_message_below_the_threshold():
    graph = FactorGraph.from_tables([2, 2], [([0, 1], [[1, 1e-4], [1e-4, 1]])])
    efbp = EFBP(graph, {0: 0})
    efbp.update({0: 1})
    message = efbp.marginal(1)  # the only message that this variable gets
    assert (1 + 1e-3 / message.max()) / (1 - 1e-3 / message.min()) < 0  # under the square root
    np.testing.assert_allclose([side[2:] for side in efbp.bounds()], [message, message], atol=1e-8)


def test_the_work_of_an_update_does_not_depend_on_the_size_of_the_graph():
    work = []
    for length in (100, 20_000):
        efbp = EFBP(chain(length))
        efbp.update({length // 2: 1})
        work.append((efbp.work, len(efbp.touched)))
    assert work[0] == work[1] and work[0][0] < 100


def test_changes_too_small_to_pass_on_add_up():
    efbp = EFBP(chain(3), threshold=0.01)
    for step in range(1, 1001):
        efbp.update(fields={0: [0, step * 0.002]})
    np.testing.assert_allclose(efbp.marginals(), belief_propagation(efbp.graph()).marginals, atol=0.01)


def test_withdrawn_evidence_does_not_keep_itself_alive_around_a_hard_loop():
    builder = GraphBuilder([2] * 4)
    builder.add_literals(ANY, [[0, 1], [1, 2], [2, 3], [3, 1]], [0, 1], math.inf)
    builder.field[1::2] = -1
    graph = builder.build()
    efbp = EFBP(graph, {0: 1}, threshold=1e-10)
    assert efbp.marginal(2)[1] == 1
    efbp.update({0: 0})
    np.testing.assert_allclose(efbp.marginals(), anew(graph, {0: 0}).marginals, atol=1e-6)


def test_added_factors_take_effect_and_can_be_undone():
    efbp = EFBP(chain(6), {0: 1}, threshold=1e-11)
    before, link = efbp.marginals(), [[2.0, 1.0], [1.0, 3.0]]
    assert efbp.add_factors(FactorGraph.from_tables([2] * 6, [([1, 5], link)])).tolist() == [5]
    links = [([at, at + 1], np.exp([[0.5, -0.5], [-0.5, 0.5]])) for at in range(5)]
    expected = anew(FactorGraph.from_tables([2] * 6, [*links, ([1, 5], link)]), {0: 1})
    np.testing.assert_allclose(efbp.marginals(), expected.marginals, atol=1e-8)
    efbp.undo()
    np.testing.assert_allclose(efbp.marginals(), before, atol=1e-12)


def test_a_markov_logic_network_follows_its_facts_and_weights():
    facts = {"Smokes(Ana)": True, "Friends(Ana,Bo)": True}
    graph, evidence, rules = ground_changeable(SMOKERS, facts, "Smokes", changing=["Friends", "Smokes(Ana)"])
    efbp = EFBP(graph, evidence, threshold=1e-11)
    efbp.update({"Friends(Bo, Cy)": True, "Smokes(Ana)": False}, weights=(np.flatnonzero(rules == 0), 0.7))
    model = parse_mln(SMOKERS.replace("1.5", "0.7"))
    expected = infer(model, facts | {"Friends(Bo,Cy)": True, "Smokes(Ana)": False}, "Smokes,Cancer", method="bp")
    for atom, probability in expected.marginals.items():
        assert efbp.marginal(atom)[1] == pytest.approx(probability, abs=1e-8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"evidence": {"X9": 1}}, "no variable X9"),
        ({"evidence": {0: 2}}, "no state 2"),
        ({"evidence": ([0, 1], [0, 5])}, "no state 5"),
        ({"evidence": ([7], [0])}, "not an index"),
        ({"evidence": ([0, 1], [0, 1, 1])}, "3 values for 2"),
        ({"evidence": [0, 1]}, "Cannot read"),
        ({"evidence": {0: 1}, "fields": {1: [0, 1, 2]}}, "wrong length"),
        ({"fields": {1: [0, math.nan]}}, "NaN"),
        ({"weights": {0: math.nan}}, "cannot have the weight"),
        ({"weights": {-1: 1}}, "not an index"),
    ],
)
def test_a_refused_change_changes_nothing(change, message):
    efbp = EFBP(chain(3))
    with pytest.raises(ModelError, match=message):
        efbp.update(**change)
    np.testing.assert_array_equal(efbp.graph().field, 0)


def test_misuse_is_explained():
    with pytest.raises(EngineError, match="no update to undo"):
        EFBP(chain(3)).undo()
    with pytest.raises(EngineError, match="threshold is 0"):
        EFBP(chain(3), threshold=0)
    with pytest.raises(ContradictionError, match="belongs in `evidence`"):
        EFBP(chain(3).observe({0: 1})).update({0: 0})
    with pytest.raises(ModelError, match="Did you mean Ana"):
        ground_changeable(SMOKERS, changing="Smokes(Anna)")
