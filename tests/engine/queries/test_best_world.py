"""The most probable world breaks no hard constraint, if any world can keep them."""

import numpy as np
import pytest

from faultloc_engine import infer
from faultloc_engine.core.progress import silent
from faultloc_engine.errors import ContradictionError
from faultloc_engine.inference import integer_program
from faultloc_engine.inference.gibbs import Gibbs
from support.learning import DATA, needs_data
from support.worlds import joint_scores, random_graph, seeded

ROOKS = "r = {{1, ..., {}}}\nc = {{1, ..., {}}}\nQ(r, c!)\nQ(a, x) ^ Q(b, x) => a = b.\n1 Q(1, 2)"


@pytest.mark.slow
@pytest.mark.parametrize("at_once", [0, 20_000])
@seeded(30)
def test_the_integer_program_and_annealing_find_what_enumeration_finds(at_once, rng):
    graph, tables = random_graph(rng)
    best = joint_scores(graph, tables).max()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(integer_program, "_AT_ONCE", at_once)
        if best == -np.inf:
            with pytest.raises(ContradictionError):
                integer_program.solve(graph, 60, silent)
            return
        states, optimal = integer_program.solve(graph, 60, silent)
        assert optimal and graph.log_weight(states) == pytest.approx(best)
        assert graph.log_weight(integer_program.solve(graph, 60, silent, hard_only=True).states) > -np.inf
    assert graph.log_weight(Gibbs(graph, 0).anneal(200)) == pytest.approx(best)


@pytest.mark.parametrize(
    ("settings", "exact"), [({}, True), ({"method": "bp", "max_iterations": 20}, None), ({"time_limit": 0.001}, None)]
)
def test_rooks_do_not_take_each_other(settings, exact):
    result = infer(ROOKS.format(12, 12), most_probable=True, max_entries=1000, **settings)
    board = result.array("Q")
    assert (board.sum(axis=0) == 1).all() and (board.sum(axis=1) == 1).all()
    assert result.exact or (result.warnings and not exact)
    assert board[0, 1] == 1 or not result.exact


def test_too_many_rooks_are_a_contradiction():
    with pytest.raises(ContradictionError):
        infer(ROOKS.format(6, 5), most_probable=True, method="search", time_limit=60)


@needs_data
@pytest.mark.slow
def test_tuffys_advisors():
    files = [DATA / "uw-cse" / f"tuffy-cse{end}" for end in (".mln", "-evidence.db")]
    result = infer(*files, "advisedBy", most_probable=True, time_limit=1)
    assert result.method == "search" and 0 < result.array("advisedBy").sum() < 632  # those that gain on their own
