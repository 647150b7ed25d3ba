"""What a rework did everywhere, what it did in one place, and what it left out."""

import pytest

from faultloc_instrument.project.rewrites import Rewrites
from faultloc_instrument.runs.run import Edit


def rewrites(*pairs, path="a.py"):
    sides = ("".join(f"{sign}{line}\n" for sign, line in zip("-+", pair, strict=True) if line) for pair in pairs)
    return Rewrites(Edit(path, 10 * n, 10 * n, diff) for n, diff in enumerate(sides, 1))


def applied(text, swaps):
    return [text[: swap.start] + swap.text + text[swap.end :] for swap in swaps]


TABLE = [
    (f"    entry({n}, '{name}', 2),", f"    Spec({n}, '{name}', 2),") for n, name in enumerate(("on", "off", "go"))
]


def test_only_the_step_that_one_line_took_is_taken_back():
    slip = "    Spec(9, 'stop', 3),  # é"
    found = rewrites(*TABLE, ("    entry(9, 'stop', 2),", slip))
    assert applied(slip, found.oddities(slip)) == ["    Spec(9, 'stop', 2),  # é"]
    assert found.only_oddity(slip).step == (("2",), ("3",))
    assert [found.is_routine(new) for _, new in (*TABLE, ("", slip))] == [True, True, True, False]
    assert found.oddities(TABLE[0][1]) == []


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("send(host, port, retries)", "send(host, port)"),
        ("size = count * width", "size = count * width + 1"),
        ("ok = not is_empty(items)", "ok = is_empty(items)"),
        ("await flush(out, 1)", "flush(out, 1)"),
    ],
)
def test_words_that_were_left_out_or_put_in_are_taken_back(old, new):
    assert applied(new, rewrites((old, new)).oddities(new)) == [old]


def test_a_line_that_was_moved_to_another_hunk_is_compared_with_its_old_self():
    found = rewrites(("limit = min(size, most - 1)", ""), ("", "limit = min(size, most)"), ("count += 1", ""))
    assert applied("limit = min(size, most)", found.oddities("limit = min(size, most)")) == [
        "limit = min(size, most - 1)"
    ]
    assert [text for _, text in found.lost_lines] == ["count += 1"]


def test_a_step_is_left_out_where_a_retired_name_or_a_twin_remains():
    found = rewrites(*TABLE, ("switch(token.kind, mode)", "switch(token.kind & MASK, mode)"))
    for text, meant in (
        ("other = entry(7)", ["other = Spec(7)"]),
        ("  switch(token.kind, mode)", ["  switch(token.kind & MASK, mode)"]),
        ("print_all(token.kind)", []),
    ):
        assert applied(text, found.omissions("a.py", text)) == meant


def test_tests_and_data_teach_nothing():
    for path in ("tests/test_a.py", "rates.json"):
        assert rewrites(("a = f(1)", "a = f(2)"), path=path).oddities("a = f(2)") == []
