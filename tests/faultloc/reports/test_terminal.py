"""The terminal's table, `explain` and the JSON document, on rankings built by hand."""

import json
import re
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from rich.cells import cell_len

from faultloc.cli.explain import explain
from faultloc.ranking import Group, Suspect, ranked
from faultloc.reports import explanation, github, markdown, table
from faultloc.reports import json as json_report
from faultloc_instrument.runs.run import Base, BlindSpot, Edit, Frame, TestResult
from support.markup import check_printable, runner_commands
from support.rankings import (
    ATTACKS,
    CART_PATH,
    cart_ranking,
    changed_ranking,
    crashed_ranking,
    doubtful_ranking,
    failure,
    hostile_changes,
    passing_ranking,
    write_cart,
)


def screen(ranking, top=None, width=80, height=24):
    return table.render(ranking, top, None, width, False, height)


def explained(ranking, path=CART_PATH, line=8, colour=False):
    return explanation.render(ranking, path, line, Path("/nowhere"), 80, colour)


def words(text):
    return " ".join(text.split())


def with_edit(diff, path="a.py"):
    return changed_ranking(changes=(Edit(path, 1, 1, diff, tests=("test_cart.py::test_total",)),))


def test_edits_that_work_together_come_first_as_one_finding():
    rows = [row for row in screen(changed_ranking(), height=40).splitlines() if row]

    assert rows[1:11] == [
        "1 of the 2 failing tests passes once these 2 edits are undone together:",
        f'  {CART_PATH}:8  commit 9f8e7d6 "Add the tax"',
        "  - 1 + RATE)",
        "  + 1 - RATE)",
        "  rates.json:2  not committed",
        '  - "tax": 20',
        '  + "tax": 2',
        "  FAILED test_cart.py::test_total  assert 8.0 == 12",
        "Also failing:",
        "  FAILED test_cart.py::test_count (already failed)  assert 0 == 1",
    ]
    assert "Compared with 1a2b3c4 (merge base with origin/main). 1 test already failed at 1a2b3c4." in " ".join(rows)


def test_edits_that_cure_different_tests_are_separate_findings():
    ranking = changed_ranking()
    first, second = ranking.changes
    text = screen(replace(ranking, changes=(first, replace(second, tests=("test_cart.py::test_count",)))))

    assert text.count("1 of the 2 failing tests passes without this edit:") == 2
    assert re.search(r"(?s)1 - RATE.*test_total.*rates.json:2.*test_count", text)


def test_an_old_failure_that_is_in_no_group_is_still_named():
    ranking = changed_ranking(changes=())

    assert "test_count (already failed)" in screen(replace(ranking, groups=(Group((0,), ranking.lines),)))


def test_a_long_diff_shows_both_sides_a_long_line_its_difference_and_a_note_itself():
    assert re.search(r"(?s)- old.*\+ new.*and \d+ more lines", screen(with_edit("-old\n" * 50 + "+new\n" * 50)))
    long = screen(with_edit(f"-{'x, ' * 60}20, y\n+{'x, ' * 60}2, y\n"))
    assert re.search(r"- ….*20, y\n.*\+ ….* 2, y\n", long)
    assert "\n  A binary file changed.\n" in screen(with_edit("A binary file changed.\n", "logo.png"))
    assert "  - if a:\n  +     if a:\n" in screen(with_edit("-    if a:\n+        if a:\n"))


def test_a_long_statement_is_shown_at_the_line_that_matters():
    source = "WORDS = {\n" + "".join(f"    'w{n}': {n},\n" for n in range(300)) + "}\n"
    ranking = cart_ranking(
        lines=(Suspect(1, "words.py", 1, 302, "", 0.9, 1, 0, (), focus=202),), sources={"words.py": source}
    )

    for text in (screen(ranking), explained(ranking, "words.py", 1), markdown.render(ranking, None)):
        assert re.search(r"(?s)words.py:202.*'w200': 200", text)
        assert "'w100'" not in text
    assert "line=202,endLine=202" in github.render(ranking, None)


def test_neighbours_share_an_excerpt_and_trivial_suspects_wait_for_top():
    ranking = cart_ranking(lines=(*cart_ranking().lines[:4], cart_ranking().lines[4]._replace(score=0.004)))

    assert re.findall(r"\.py:(\d+)  in", screen(ranking, height=60)) == ["7", "11"]
    assert re.search(r"20% +4  label.*\n +6\.0% +5  net = sum.*\n +6  # the tax\n +> 7  return", screen(ranking))
    assert "RATE = 0.2" not in screen(ranking, height=60)
    assert re.findall(r"%  my.*:(\d+)", screen(ranking, top=5)) == ["7", "4", "11", "5", "1"]


def test_values_keep_how_the_passing_tests_differ():
    values = ("`code` was " + "very long " * 6 + "here; never in 37 passing tests", "`a` = 1", "`b` = 2")
    text = screen(cart_ranking(lines=(cart_ranking().lines[0]._replace(values=values),)))

    assert "never in 37 passing tests `a` = 1, `b` = 2" in words(text)


@pytest.mark.parametrize("height", range(14, 24))
def test_a_short_entry_never_skips_a_better_suspect(height):
    places = [(10, "f"), (50, "g"), (51, "g"), (52, "g"), (53, "g"), (90, "h"), (70, "i")]
    lines = ranked(
        Suspect(0, "a.py", at, at, name, 0.2 - n / 50, 1, 0, ("why",)) for n, (at, name) in enumerate(places)
    )
    source = "".join(f"line_{n}\n" for n in range(1, 100))

    text = screen(cart_ranking(lines=lines, sources={"a.py": source}), height=height)

    shown = [f"line_{at}\n" in text for at, _ in places]
    assert shown == sorted(shown, reverse=True)


def test_a_long_name_gives_way_to_the_cause():
    name = "tests/unit/billing/test_invoices.py::TestMonthlyInvoices::test_" + "rounding_" * 12 + "[eur]"
    test = TestResult(name, "failed", "error", "KeyError: 'currency'")

    for height in (10, 24):
        text = screen(cart_ranking(failures=(test, test)), height=height)
        assert re.search(r"test_rounding.*\[eur\]\s+KeyError: 'currency'", text)


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        ("assert False\n +  where False = is_even(3)", "assert False, from is_even(3)"),
        ("AssertionError: Items differ:\n'a'\n'b'", "AssertionError: Items differ: 'a'"),
        ("AssertionError: assert 1 == 2\n +  where 1 = f()", "assert 1 == 2"),
    ],
)
def test_a_first_line_that_tells_nothing_gets_the_second(message, shown):
    test = failure("t", 1, message)
    assert f"::t  {shown}\n" in screen(cart_ranking(failures=(test, test)))


@st.composite
def crowded(draw):
    tests = tuple(
        failure(f"test_{'long_' * draw(st.integers(0, 20))}{n}", 1, "why " * draw(st.integers(0, 50)))
        for n in range(draw(st.integers(1, 9)))
    )
    reasons = ("a reason of some length, as the model gives them",) * 4
    lines = ranked(
        Suspect(0, "a.py", 3 * n, 3 * n + 2, f"f{n % 3}", 0.2 / n, 1, 0, reasons, (0,), reasons[0], 0, reasons)
        for n in range(1, 30)
    )
    cured = draw(st.lists(st.sampled_from(tests), max_size=6))
    return cart_ranking(
        failures=tests,
        lines=lines,
        sources={"a.py": "x = 1\n" * 100},
        warnings=("a warning " * 12,) * draw(st.integers(0, 2)),
        groups=tuple(Group((n,), lines[n : n + 5]) for n in range(len(tests))) * draw(st.booleans()),
        changes=tuple(Edit("a.py", 3, 9, "-a\n+b\n" * 9, "9f8e7d6", "Subject", (test.id,)) for test in cured),
        base=Base("1a2b3c4", "HEAD"),
        blind_spots=(BlindSpot("numba", "a kernel", "Switch Numba off."),) * draw(st.integers(0, 1)),
        extent=draw(st.sampled_from(["whole", "sampled"])),
    )


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=60, database=None, phases=[Phase.generate])
@given(crowded())
def test_all_fits_80_by_24_with_the_warnings_and_the_prompt(ranking):
    rows = screen(ranking).splitlines()

    assert max(map(cell_len, rows)) <= 80
    assert len(rows) + 2 * len(ranking.warnings) <= 23
    assert any("20%  a.py:3 " in row for row in rows)


def test_a_crash_names_its_place_and_its_stacks():
    text = screen(crashed_ranking())

    assert "FAILED crash  lib.c:2: Crashed with SIGSEGV\n" in text
    assert "crashed here: lib.c:2 in get, from tests/t.c:3 in main\n" in text
    assert "freed here: lib.c:5 in drop" in text
    assert "Freed here: /lib/libasan.so in free > lib.c:5 in drop free(p);" in words(
        explained(crashed_ranking(), "lib.c", 5)
    )


@pytest.mark.parametrize("show", [screen, explained, lambda ranking: markdown.render(ranking, None)])
def test_a_ranking_says_what_it_rests_on_and_what_it_cannot_see(show):
    text = words(show(doubtful_ranking()).replace("`", ""))

    for expected in ("sample of 43 tests; at least 357", "66%", "NUMBA_DISABLE_JIT=1", "/envs/py312/bin/python"):
        assert expected in text
    assert not re.search("sample|none of the ranked|--python", show(cart_ranking()))


@pytest.mark.parametrize("changes", [{"unrun": 3}, {"extent": "sampled"}, {"extent": "interrupted"}, {"passed": 0}])
def test_nothing_failed_is_said_only_of_a_whole_suite(changes):
    for show in (screen, explained, lambda ranking: markdown.render(ranking, None)):
        assert "Nothing failed" in show(passing_ranking())
        assert "Nothing failed" not in show(replace(passing_ranking(), **changes))


def test_explain_adds_the_source_the_values_the_stack_and_a_command():
    text = words(explained(changed_ranking()))

    parts = [
        "+ 1 - RATE)",
        "6.0% 5 net = sum(prices)",
        "50% > 8 1 - RATE)",
        "- `RATE` = 0.2",
        "test_cart.py:2 in test_total assert total([10]) == 12",
        "pytest test_cart.py::test_total",
    ]
    assert re.search(".*".join(map(re.escape, parts)), text)
    assert "+ 1 - RATE" not in explained(changed_ranking(), line=11)


def test_explain_without_a_place_takes_the_best_suspect(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(write_cart(tmp_path).parent)

    explain()

    assert capsys.readouterr().out.startswith(f"{CART_PATH}:7  in total\n")


def test_explain_knows_an_edit_of_a_deleted_file_and_shortens_a_recursion():
    assert "- RATE = 1" in explained(with_edit("-RATE = 1\n", "gone.py"), "gone.py", 1)
    deep = replace(cart_ranking().failures[0], frames=(Frame(CART_PATH, 7, "total"),) * 900)
    assert "(899 frames left out)" in explained(cart_ranking(failures=(deep, deep)))


@pytest.mark.parametrize("attack", ATTACKS)
def test_users_text_stays_text(attack):
    ranking = hostile_changes(attack)
    path = ranking.lines[0].path

    for text in (screen(ranking), screen(ranking, 0), explained(ranking, path, 1), json_report.render(ranking, 0)):
        check_printable(text)
        assert runner_commands(text) == []
    coloured = table.render(ranking, None, Path("/shop"), 80, True)
    check_printable(re.sub(r"\x1b\[[\d;]*m|\x1b]8;[!-~]*\x1b\\", "", coloured))


def test_json_has_the_base_the_changes_and_the_focus():
    document = json.loads(json_report.render(changed_ranking(), None))

    assert document["base"] == {"commit": "1a2b3c4" + "0" * 33, "chosen_by": "merge base with origin/main"}
    assert document["changes"][1] == {
        "path": "rates.json",
        "line": 2,
        "end_line": 2,
        "commit": "",
        "subject": "",
        "tests": ["test_cart.py::test_total"],
        "diff": '-  "tax": 20\n+  "tax": 2\n',
    }
    assert [test["at_base"] for test in document["failures"]] == ["passed", "failed"]
    best, data = document["lines"][:2]
    assert (best["line"], best["focus"], data["focus"], len(best["values"])) == (7, 8, 2, 2)
    assert data.keys() == {"rank", "path", "line", "end_line", "focus", "function", "score", "failed", "passed", "why"}


def test_json_says_what_the_ranking_rests_on():
    document = json.loads(json_report.render(doubtful_ranking(), 1))

    assert (document["base"], document["changes"], document["extent"], document["unrun"]) == (None, [], "sampled", 357)
    assert document["tests"] == {"passed": 40, "failed": 2, "skipped": 1}
    assert document["left_over"] == pytest.approx(1 - 0.4 * 0.86)
    assert document["blind_spots"][0]["remedy"] in document["warnings"][0]
    assert document["setup"]["python"] == "/envs/py312/bin/python"


@pytest.mark.parametrize("aside", [{"flaky": True}, {"obstacle": "a package is missing"}, {"at_base": "failed"}])
def test_the_failure_that_the_ranking_rests_on_is_shown_before_those_that_took_no_part(aside):
    others = tuple(TestResult(f"t.py::other{n}", "failed", **aside) for n in range(30))

    text = screen(replace(cart_ranking(), failures=(*others, TestResult("t.py::telling", "failed")), groups=()))

    assert "telling" in next(row for row in text.splitlines() if "FAILED" in row)
