import json

import numpy as np

from faultloc.evidence.case import Case
from faultloc.models.base import Example
from faultloc.models.rspn import RspnModel
from faultloc_engine.tractable import Forest


def case_of(parents, symbols):
    """Every statement but the module is a candidate."""
    nodes = np.arange(1, len(parents))
    ones, no = np.ones(len(nodes), int), np.zeros(len(nodes), bool)
    return Case(ones, ones, (ones, ones), 1, 1, no, no, ones, Forest(parents, symbols), nodes, {})


def test_it_learns_that_faults_lie_in_loop_bodies_and_survives_json():
    case = case_of([-1, 0, 1, 1, 3, 1, 5], ["module", "function", "assign", "for", "assign", "if", "assign"])
    model = RspnModel.fit([Example(case, case.nodes == 4, f"bug{n}") for n in range(20)])
    other = case_of([-1, 0, 1, 2, 1, 4, 1, 1], ["module", "function", "if", "call", "while", "call", "return", "if"])

    scores = RspnModel.from_dict(json.loads(json.dumps(model.to_dict()))).scores(other)

    assert other.nodes[scores > 0.5].tolist() == [5]
    np.testing.assert_array_equal(scores, model.scores(other))


def test_one_bug_is_enough_to_score_kinds_of_statement_it_never_had():
    flat = case_of([-1, 0, 0], ["module", "assign", "call"])
    model = RspnModel.fit([Example(flat, flat.nodes == 1, "only")])
    scores = model.scores(case_of([-1, 0, 1, 2], ["module", "while", "for", "call"]))
    assert np.all((scores > 0) & (scores < 1))
