"""What is taken out of the probabilities: blind spots, thin evidence, doubtful verdicts and failures of the set-up."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from faultloc.evidence import statements
from faultloc.evidence.candidates import spectrum_of
from faultloc.evidence.case import describe
from faultloc.models import find_model
from faultloc.pipeline.localize import rank_run
from faultloc.pipeline.suspects import suspects_of
from faultloc_instrument.runs.run import Base, BlindSpot, Frame, History, TestResult
from support.repos import make_run

FILES = {"a.py": "".join(f"f{n}()\n" for n in range(12)), "test_a.py": "g()\nh()\n"}
CLEAR = {"fail1": {"a.py": range(1, 8)}, "fail2": {"a.py": range(1, 8)}}
CLEAR |= {f"ok{n}": {"a.py": range(2, 13)} for n in range(30)}


def lines(run):
    return rank_run(run, *find_model("default")).lines


@pytest.mark.parametrize(
    ("spot", "left"),
    [
        (BlindSpot("numba", "fee"), 0.3),
        (BlindSpot("numba", "fee", tests=("fail1", "fail2", "ok1")), 0.3),
        (BlindSpot("numba", "fee", tests=("fail1",)), 0.65),
        (BlindSpot("numba", "fee", tests=("ok1",)), 1),
        (BlindSpot("extension", "fast", in_traceback=True), 0.15),
    ],
)
def test_a_blind_spot_takes_its_share_by_the_failing_tests_that_used_it(spot, left):
    run = make_run(FILES, CLEAR)
    seen, blind = lines(run), lines(replace(run, blind_spots=(spot, spot)))

    assert seen[0].score > 0.5
    assert [line.score for line in blind] == pytest.approx([left * line.score for line in seen])


@pytest.mark.parametrize(("ran", "most"), [({"a.py": [1]}, 0.5), ({"test_a.py": [1]}, 0.3)])
def test_a_lone_candidate_and_test_lines_are_not_likely_for_want_of_rivals(ran, most):
    (only,) = lines(make_run(FILES, {"fail": ran, "ok": {"a.py": [2]}}))

    assert most - 0.1 < only.score < most


def test_nothing_is_ranked_if_a_blind_spot_hides_it_all():
    run = replace(make_run(FILES, {"fail1": {}, "fail2": {}, "ok": {}}), blind_spots=(BlindSpot("subprocess", "x"),))

    assert lines(run) == ()


def test_a_failure_of_the_set_up_blames_no_line():
    lacking = TestResult(
        "t", "failed", "import", "ModuleNotFoundError: No module named 'trio'", (Frame("test_a.py", 1),)
    )
    run = make_run(FILES, {lacking: {"a.py": [1]}, "ok": {}})
    ranking = rank_run(run, *find_model("default"))

    assert ranking.lines == ()
    assert any("trio" in warning for warning in ranking.warnings)


def test_doubtful_verdicts_give_the_counts_that_enumerating_them_does():
    rng = np.random.default_rng(0)
    doubts, fails = np.array([0, 0.3, 0.6, 0.2, 0, 0.1]), np.array([True] * 4 + [False] * 2)
    ran = rng.random((6, 12)) < 0.7
    tests = {
        TestResult(str(at), "failed" if fails[at] else "passed", doubt=doubts[at]): {"a.py": np.flatnonzero(row) + 1}
        for at, row in enumerate(ran)
    }
    wrong = np.array(list(itertools.product([False, True], repeat=6)))
    chance, failed = np.where(wrong, doubts, 1 - doubts).prod(axis=1), wrong ^ fails
    ran = ran[:, ran[fails].any(axis=0)]

    spectrum, _ = spectrum_of(make_run(FILES, tests))
    ef, ep, failing, _ = spectrum.expected_counts()

    np.testing.assert_allclose(ef, chance @ failed @ ran)
    np.testing.assert_allclose(ep, chance @ ~failed @ ran)
    assert failing == pytest.approx(chance @ failed.sum(axis=1))
    np.testing.assert_allclose(describe(spectrum).signals["all_failing"], chance @ ~((failed & fails) @ ~ran), 1e-6)


def test_the_surer_failure_leads_and_the_chance_that_none_failed_is_taken_out():
    def ranked(first, second):
        tests = {TestResult("a", "failed", doubt=first): {"a.py": [1, 3, 4, 5]}}
        tests[TestResult("b", "failed", doubt=second)] = {"a.py": [2, 3, 4, 5]}
        return lines(make_run(FILES, tests | {f"ok{n}": {"a.py": [3, 4, 5]} for n in range(20)}))

    assert (ranked(0.1, 0.9)[0].line, ranked(0.9, 0.1)[0].line) == (1, 2)
    assert sum(line.score for line in ranked(0.5, 0.5)) == pytest.approx(0.75 * sum(s.score for s in ranked(0, 0)))


def test_a_line_of_a_template_is_as_suspect_as_code_with_its_coverage():
    files = {
        "a.py": "def f(x):\n    x.check()\n    if x:\n        x = round(x.total * 2, 1)\n",
        "page.html": "{{ x }}\n",
    }
    ranking = lines(make_run(files, {"fail": {"a.py": [2, 3, 4], "page.html": [1]}, "ok": {"a.py": [2, 3]}}))
    scores = {(line.path, line.line): line.score for line in ranking}

    assert scores["page.html", 1] == pytest.approx(scores["a.py", 4])


def test_with_a_base_uncommitted_lines_get_no_prior():
    run = make_run(FILES, CLEAR)
    old, none = np.full(run.offsets[-1], 51, np.int32), np.zeros(run.offsets[-1], np.int32)
    edited = replace(run, history=History(50, np.where(np.arange(len(old)) == 4, 0, old), none, none))

    def ranked(run):
        return suspects_of(spectrum_of(run)[0], find_model("default")[1], {0: 0, 1: 1}, None)

    assert ranked(replace(edited, base=Base("abc", "HEAD"))) == ranked(run)
    assert "you changed it since the last commit" in next(line.why for line in ranked(edited) if line.line == 5)


def test_a_very_large_run_keeps_every_statement_that_ran_and_studies_the_most_suspect(monkeypatch):
    text = "".join(f"def f{n}(x):\n    y = x + {n}\n    return round(y)\n" for n in range(30))
    bodies = [line for line in range(1, 91) if line % 3 != 1]
    run = make_run({"a.py": text}, {"fail": {"a.py": bodies}, "ok": {"a.py": bodies[:40] + bodies[42:]}})
    whole = lines(run)

    monkeypatch.setattr(statements, "LARGE_RUN", 20)
    monkeypatch.setattr(statements, "STUDIED_LINES", 10)
    skimmed = lines(run)

    assert len(spectrum_of(run)[0].studied) == 15
    assert {(s.line, s.function, s.passed) for s in skimmed} >= {
        (s.line, s.function, s.passed) for s in whole if s.line in bodies
    }
    assert [line.line for line in skimmed[:2]] == [line.line for line in whole[:2]]
