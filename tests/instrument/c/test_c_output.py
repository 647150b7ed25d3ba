"""Which lines of a test's output report a failure."""

import pytest

from faultloc_instrument.c.output import admitted_failure, complaints, counted_failures, headline


@pytest.mark.parametrize(
    "row",
    [
        "FAIL: neg(1)",
        "not ok 3 - parses",
        "[fail] Element text [a][b]",
        "  | Test SepBy ... Failed! ",
        "212 json_parse(s) == NULL       - FAILED",
        "t.c:12:test_low:FAIL: Expected 1 Was 0",
        "t.cpp:5: Failure",
        "t: t.c:9: main: Assertion `n == 2' failed.",
        "t.c:14:F:core:negative:0: Assertion 'x' failed",
        "1) TestLow: t.c:20: expected <1> but was <0>",
        "FAIL: should be ok",
        "FAIL: 2.3.4 should return an error",
        "FAIL: 2,3 gives 2",
    ],
)
def test_failures(row):
    assert [(one.text, one.clear) for one in complaints(f"first\n{row}\nlast\n")] == [(row.rstrip(), True)]


@pytest.mark.parametrize(
    "row",
    [
        "ok: rejects bad input with an error",
        "ok 4 - FAIL is a keyword",
        "not ok 5 # TODO later",
        "[pass] Error text [XML_ERROR][XML_ERROR]",
        "test_failing_allocations ... ok",
        "Running test_parse_error",
        "t.c:12:test_fail_safe:PASS",
        "XFAIL: known",
        "Tests failed: 0",
        "open failed as expected",
    ],
)
def test_chatter(row):
    assert complaints(row) == [] and admitted_failure(row) is None


@pytest.mark.parametrize(
    ("row", "count"),
    [
        ("Tests failed: 2", 2),
        ("Pass 430, Fail 1", 1),
        ("651 passed, 1 failed, 0 errored, 0 skipped", 1),
        ("5 Tests 3 Failures 0 Ignored", 3),
        ("99%: Checks: 4728, Failed: 12", 12),
        ("[  FAILED  ] 2 tests, listed below:", 2),
        ("PASSED: 12\nFAILED: 0", 0),
        ("2/10 tests failed", 2),
        ("Pass: 3, fail: 1, skip: 0.", 1),
        ("test 3 failed", None),
        ("ok 7 failed login is logged", None),
        ("attempt failed: 404 Not Found", None),
        ("allocation 3 failed, as it should", None),
    ],
)
def test_counts(row, count):
    assert (counted_failures(row) or [None])[0] == count


def test_a_headline_takes_in_the_lines_that_explain_it():
    output = "t.cpp:5: Failure\nExpected equality:\n  f(1)\n    Which is: 0\n  9\n[  FAILED  ] A.B\n"
    assert headline(output, complaints(output)[0]) == "t.cpp:5: Expected equality: f(1) Which is: 0 9"
