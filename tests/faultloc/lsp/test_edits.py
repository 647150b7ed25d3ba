import random

import pytest

from faultloc.lsp.edits import LineMap, Span

OLD = ["def f(x):", "    a = x + 1", "    return g(", "        a)", "", "print(f(1))"]


@pytest.mark.parametrize(
    ("new", "statement", "expected"),
    [
        (OLD, (3, 4), Span(2, 3, False)),
        (["import os", *OLD], (3, 4), Span(3, 4, False)),
        (["class A:", *("    " + line for line in OLD)], (2, 2), Span(2, 2, False)),
        ([*OLD[:3], "        b,", *OLD[3:]], (3, 4), Span(2, 4, True)),
        ([OLD[0], "    pass", *OLD[2:]], (2, 2), Span(1, 1, True)),
        ([OLD[0], "    print(x)", "    a = x - 1", *OLD[2:]], (2, 2), Span(2, 2, True)),
        ([OLD[0], *OLD[2:]], (2, 2), None),
        ([OLD[0], "", *OLD[2:]], (2, 2), None),
        ([], (1, 1), None),
        (OLD, (70, 10**9), None),
    ],
)
def test_a_statement_is_found_after_an_edit(new, statement, expected):
    assert LineMap(OLD, new).span(*statement) == expected


@pytest.mark.parametrize("seed", range(30))
def test_untouched_lines_are_found_after_random_insertions_and_deletions(seed):
    rng = random.Random(seed)
    old = [f"v{n} = {rng.random()}" for n in range(300)]
    new = old.copy()
    for _ in range(25):
        at = rng.randrange(len(new))
        new[at : at + rng.randrange(3)] = rng.choices(["", "pass", "else:"], k=rng.randrange(3))

    found = LineMap(old, new)

    for number, line in enumerate(old, 1):
        span = found.span(number, number)
        assert span == Span(new.index(line), new.index(line), False) if line in new else span is None or span.edited
