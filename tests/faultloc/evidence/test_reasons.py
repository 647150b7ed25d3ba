"""Reasons say something specific and true, and `focus` points into a long statement."""

from dataclasses import replace

import numpy as np
import pytest

from faultloc.evidence.candidates import spectrum_of
from faultloc.evidence.case import describe_with_reasons
from faultloc.models import find_model
from faultloc.pipeline.localize import rank_run
from faultloc_instrument.runs.run import Commit, Frame, History, Stack, TestResult, Trial
from support.repos import make_run

SHOP = """
    RATES = {"de": 19}
    def total(order):
        country = order.country
        if order.is_gift:
            wrap(order)
        if country:
            return with_voucher(RATES[country])
    def with_voucher(rate):
        try:
            return find(rate)
        except TypeError:
            return 0
        except LookupError:
            return None
    def find(rate):
        raise KeyError(rate)
"""
TESTS = "def test_voucher():\n    total(Order(is_gift=False))\ndef test_plain():\n    total(Order())\n"


def said(run):
    """All that could be said of each line, whatever a model makes of it."""
    spectrum, _ = spectrum_of(run)
    case, reasons = describe_with_reasons(spectrum)
    assert {name for reason in reasons for name in reason.signals.split()} - {"edited"} <= case.signals.keys()
    return {s.line: {reason.word(at) for reason in reasons} - {""} for at, s in enumerate(spectrum.statements)}


def shop(lines, **failure):
    failed = TestResult("test_a.py::test_voucher", "failed", path="test_a.py", line=1, **failure)
    passed = {TestResult(f"test_a.py::test_plain{n}", "passed", path="test_a.py", line=3) for n in range(2)}
    tests = {failed: {"a.py": lines}} | {test: {"a.py": [3, 4, 5, 6]} for test in passed}
    return make_run({"a.py": SHOP, "test_a.py": TESTS}, tests, {"a.py": [1, 2, 8, 15]})


def test_reasons_name_the_error_the_variable_the_branch_and_the_words():
    frames = (Frame("test_a.py", 2, "test_voucher"), Frame("a.py", 7, "total"))

    assert said(shop([3, 4, 6, 7], kind="error", message="KeyError: 'fr'", frames=frames)) == {
        1: {
            "used by the failing test and none of 2 passing",
            "it sets `RATES` for line 7, where the `KeyError` arose",
            "`RATES` is read at line 7",
        },
        2: {"used by the failing test and 2 of 2 passing"},
        3: {"run by the failing test and 2 of 2 passing", "it sets `country` for line 7, where the `KeyError` arose"},
        4: {
            "run by the failing test and 2 of 2 passing",
            "the failing test never takes the branch at line 5; 2 passing tests do",
            "it shares `is_gift` with the code of the failing test",
        },
        6: {
            "run by the failing test and 2 of 2 passing",
            "the failing test takes the branch at line 7; none of the 2 passing that get here does",
            "it lets the test reach line 7, where the `KeyError` arose",
        },
        7: {
            "run by the failing test and none of 2 passing",
            "the `KeyError` was raised here",
            "it shares `voucher` with the name of the failing test",
        },
    }


@pytest.mark.parametrize(
    ("label", "raised", "caught"),
    [
        ("swallowed", " in a failing test, and was swallowed around a.py:10", "swallowed"),
        ("caused by", ", and led to the `AssertionError`", "caught"),
    ],
)
def test_an_earlier_exception_is_evidence_for_its_source_and_its_handler(label, raised, caught):
    ran, failure = [3, 4, 6, 7, 9, 10, 11, 13, 14, 16], {"kind": "assertion", "message": "AssertionError: no"}
    run = shop(ran, stacks=(Stack(label, (Frame("a.py", 10), Frame("a.py", 16)), "KeyError: 19"),), **failure)
    reasons = said(run)
    with_it, without = (
        {s.line: s.score for s in rank_run(one, *find_model("default")).lines} for one in (run, shop(ran, **failure))
    )

    assert f"`KeyError` was raised here{raised}" in reasons[16]
    assert f"it {caught} `KeyError` from a.py:16 in a failing test" in reasons[13]
    assert not any("KeyError" in reason for reason in reasons[11])
    assert with_it[16] / with_it[3] > 1.2 * without[16] / without[3]


def test_c_has_its_own_words_and_the_place_of_a_free_rises():
    text = "void set(void) {\n  p = malloc(4);\n}\nvoid drop(void) {\n  n = 0;\n  free(p);\n}\n"
    text += "int get(void) {\n  return *p;\n}\n"
    stacks = Stack("freed here", (Frame("a.c", 6), Frame("<asan>", 0))), Stack("allocated here", (Frame("a.c", 2),))
    crash = TestResult("t", "failed", "crash", "AddressSanitizer: use-after-free", (Frame("a.c", 9),), stacks=stacks)

    run = make_run({"a.c": text}, {crash: {"a.c": [5]}, "ok": {"a.c": [2, 5, 6, 9]}})  # the crash lost the rest
    reasons = said(run)

    assert "the memory was freed here, and then misused at a.c:9" in reasons[6]
    assert "the memory was allocated here, and then misused at a.c:9" in reasons[2]
    assert "the crash happened here" in reasons[9]
    assert {line.line for line in rank_run(run, *find_model("default")).lines[:2]} == {6, 9}


def test_history_names_the_commit_and_a_trial_its_change():
    run = shop([3, 4, 6])
    age, changes = np.full(run.offsets[-1], 41, np.int32), np.zeros(run.offsets[-1], np.int32)
    age[2:4], changes[5] = (2, 40), 4
    history = History(40, age, changes, changes // 2, (Commit("0" * 7, "", 0), Commit("1a2b3c4", "Add gifts", 3)))
    trial = Trial("a.py", 6, "negate the condition", "", failing=1, fixed=1, passing=2, broken=2)

    reasons = said(replace(run, history=history, trials=(trial,)))

    assert 'changed 3 days ago by 1a2b3c4, "Add gifts"' in reasons[3]
    assert not any("changed" in reason for reason in reasons[4])
    assert "changed by 4 of the last 40 commits, 2 of them fixes" in reasons[6]
    assert "the failing test passes if you negate the condition, but 2 of 2 others then fail" in reasons[6]


def table_lines(message, entries=400):
    table = "NAMES = {\n" + "".join(f'    {code}: "status {code}",\n' for code in range(100, 100 + entries)) + "}\n"
    text = table + "def name(code):\n    number = int(code) + 1\n    return NAMES[number]\n"
    ran = {"a.py": [entries + 4, entries + 5]}
    run = make_run({"a.py": text}, {TestResult("t", "failed", "assertion", message): ran, "ok": ran}, {"a.py": [1]})
    return rank_run(run, *find_model("default")).lines


def test_a_table_does_not_gain_by_its_size_and_its_entry_is_the_focus():
    short, plain = table_lines("assert 1 == 2", 30), table_lines("assert 1 == 2")
    named = table_lines("assert lookup(404) is None")

    assert next(s.score for s in plain if s.line == 1) < min(0.4, next(s.score for s in short if s.line == 1))
    assert [next(s.focus for s in lines if s.line == 1) for lines in (plain, named)] == [0, 306]


@pytest.mark.parametrize(
    ("frames", "passing", "focus"), [((Frame("a.py", 5),), [2, 3, 4, 5], 5), ((), [2, 4, 5], 3), ((), [2, 3, 4, 5], 0)]
)
def test_the_focus_is_the_line_of_the_error_or_the_arm_that_only_failing_tests_ran(frames, passing, focus):
    text = "def f(x):\n    return (\n        g(x)\n        if x\n        else h(x)\n    )\n"
    tests = {TestResult("t", "failed", frames=frames): {"a.py": [2, 3, 4]}, "ok": {"a.py": passing}}

    best = rank_run(make_run({"a.py": text}, tests), *find_model("ochiai")).lines[0]

    assert (best.line, best.focus) == (2, focus)
