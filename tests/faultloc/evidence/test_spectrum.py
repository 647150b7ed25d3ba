from dataclasses import replace

import numpy as np
import pytest

from faultloc.evidence.candidates import spectrum_of
from faultloc.evidence.case import describe
from faultloc.evidence.causes import group_failures
from faultloc.evidence.formulas import FORMULAS
from faultloc_instrument.runs.run import Frame, TestResult, Trial
from support.repos import make_run


def counts(run):
    spectrum, _ = spectrum_of(run)
    return {
        (run.sources[place.file].path, statement.line): (int(failed), int(passed))
        for place, statement, failed, passed in zip(
            spectrum.places, spectrum.statements, spectrum.failed, spectrum.passed, strict=True
        )
    }


@pytest.mark.parametrize("seed", range(5))
def test_counts_match_counting_by_hand(seed):
    rng = np.random.default_rng(seed)
    text = "".join(f"f{n}(1,\n   2)\n" for n in range(40))
    tests = {f"{rng.choice(['fail', 'ok'])}{n}": set(rng.integers(1, 81, 3).tolist()) for n in range(150)}

    def ran(kind, line):
        return sum(name.startswith(kind) and bool({line, line + 1} & lines) for name, lines in tests.items())

    expected = {("a.py", line): (ran("fail", line), ran("ok", line)) for line in range(1, 81, 2) if ran("fail", line)}
    assert counts(make_run({"a.py": text}, {name: {"a.py": lines} for name, lines in tests.items()})) == expected


def test_constants_take_over_the_coverage_of_their_readers():
    files = {
        "config.py": "BASE = 2\nRATE = BASE * 3\nUNUSED = 1\n",
        "a.py": "import config\ndef f(x=1):\n    return x * config.RATE\ndef g():\n    return 0\n",
    }
    tests = {"fail": {"a.py": [3]}, "ok1": {"a.py": [3]}, "ok2": {"a.py": [5]}}

    found = counts(make_run(files, tests, {"config.py": [1, 2, 3], "a.py": [1, 2, 4]}))

    assert found == dict.fromkeys([("a.py", 1), ("a.py", 2), ("a.py", 3), ("config.py", 1), ("config.py", 2)], (1, 1))


def test_an_attribute_counts_only_for_the_class_in_use():
    files = {
        "a.py": "class A:\n    limit = 1\nclass B:\n    limit = 2\ndef f(x):\n    return x.limit\n",
        "test_a.py": "def test():\n    assert f(B())\nfrom a import B, f\n",
    }
    found = counts(make_run(files, {"fail": {"a.py": [6], "test_a.py": [2]}}, {"a.py": [1, 2, 3, 4, 5]}))

    assert ("a.py", 4) in found
    assert ("a.py", 2) not in found
    assert all(path == "a.py" for path, _ in found)


def test_a_function_that_builds_a_table_at_import_is_a_candidate():
    text = "def build():\n    return {1: 2}\nTABLE = build()\ndef f():\n    return TABLE[1]\n"

    assert ("a.py", 2) in counts(make_run({"a.py": text}, {"fail": {"a.py": [5]}}, {"a.py": [1, 2, 3, 4]}))


@pytest.mark.parametrize(
    ("name", "expected"),
    {"ochiai": 3 / 20**0.5, "tarantula": 15 / 19, "dstar": 3, "op2": 3 - 2 / 11, "jaccard": 0.5, "sbi": 0.6}.items(),
)
def test_formulas(name, expected):
    scores = FORMULAS[name](np.array([3, 4, 0]), np.array([2, 0, 0]), 4, 10)

    assert scores[0] == pytest.approx(expected)
    assert np.isfinite(scores).all()
    assert scores[1] > scores[0] > scores[2] == 0


def test_failures_are_grouped_by_the_rare_code_that_they_share():
    text = "".join(f"f{n}()\n" for n in range(6))
    ran = {"fail1": [1, 2, 3], "fail2": [1, 2, 4], "fail3": [1, 5], "fail4": [1, 5, 6], "fail5": [1, 2]}
    ran |= {f"ok{n}": [1, 3, 4, 6] for n in range(9)}

    spectrum, _ = spectrum_of(make_run({"a.py": text}, {name: {"a.py": lines} for name, lines in ran.items()}))

    assert group_failures(spectrum) == [[0, 1, 4], [2, 3]]


def signal(run, name):
    spectrum, _ = spectrum_of(run)
    return {
        s.line: float(value) for s, value in zip(spectrum.statements, describe(spectrum).signals[name], strict=True)
    }


@pytest.mark.parametrize("test", ["t.py::TestFarsi::test_days", "t.py::FarsiTests::test_days"])
def test_a_class_that_is_looked_up_by_a_key_is_known_by_its_test(test):
    text = "class Thai:\n    days = 1\nclass Farsi:\n    days = 2\ndef f(key):\n    return find(key).days\n"
    failure = TestResult(test, "failed", frames=(Frame("a.py", 6),))

    found = counts(make_run({"a.py": text}, {failure: {"a.py": [6]}}, {"a.py": range(1, 6)}))

    assert {line for _, line in found} == {3, 4, 5, 6}


def test_an_operator_that_is_another_name_for_a_method_takes_over_its_coverage():
    text = "class S:\n    def minus(s): return 1\n    def plus(s): return 2\n    __sub__ = minus\n    __add__ = plus\n"
    text = text.replace(": return", ":\n        return")

    found = counts(make_run({"a.py": text}, {"fail": {"a.py": [3]}, "ok": {"a.py": [5]}}, {"a.py": [1, 2, 4, 6, 7]}))

    assert found["a.py", 6] == (1, 0)
    assert ("a.py", 7) not in found


@pytest.mark.parametrize("before", [0, 63, 64, 130])
def test_code_that_only_the_first_caller_ran_is_told_from_a_rare_branch(before):
    text = "def f(x):\n    if not ready():\n        fill()\n    if x:\n        rare()\ndef g():\n    return 0\n"
    ran = {f"other{n}": [7] for n in range(before)} | {"first": [2, 3, 4], "odd": [2, 4, 5]}
    ran |= {f"ok{n}": [2, 4] for n in range(70)} | {"fail": [2, 3, 4, 5]}

    once = signal(make_run({"a.py": text}, {name: {"a.py": lines} for name, lines in ran.items()}), "runs_once")

    assert [line for line, value in once.items() if value] == [3]


def test_the_signals_of_trials_tell_a_gentle_change_from_one_that_silences_the_error():
    failure = TestResult("t", "failed", frames=(Frame("a.py", 2),))
    trials = (
        Trial("a.py", 1, "", "", failing=1, fixed=1, passing=4, broken=1),
        Trial("a.py", 1, "", "", failing=1),
        Trial("a.py", 2, "", "", failing=1, fixed=1, passing=3, broken=3),
    )
    run = replace(make_run({"a.py": "f()\ng()\n"}, {failure: {"a.py": [1, 2]}}), trials=trials)

    assert signal(run, "fixes_gently") == {1: 0.75, 2: 0}
    assert signal(run, "fixes_in_traceback") == {1: 0, 2: 1}
    assert signal(run, "alters_often") == {1: 0.5, 2: 1}


def test_failures_that_ran_none_of_the_project_are_one_group():
    ran = {"fail1": [1], "fail2": [], "fail3": [], "fail4": []}

    spectrum, _ = spectrum_of(make_run({"a.py": "f()\n"}, {name: {"a.py": lines} for name, lines in ran.items()}))

    assert group_failures(spectrum) == [[1, 2, 3], [0]]
