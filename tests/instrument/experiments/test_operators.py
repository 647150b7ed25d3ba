"""The changes themselves: they parse, keep line numbers, and an excerpt compiles to the file's own functions."""

import ast
import configparser
import inspect
import textwrap
import types
import warnings

import pytest

from faultloc_instrument.experiments.operators import changes_for
from faultloc_instrument.experiments.python_bench import excerpt
from faultloc_instrument.runs.run import Source
from faultloc_instrument.trees import parse

C_TEXT = """\
int clamp(int x, int *seen) {
    if (x < 0 ||
        x > 9)
        return x ? limit(x) : 0;
    for (int i = 0; i < x; i++)
        *seen += 2;
    return x - 1;
}
"""


def codes(path, text, line, **options):
    tree = parse(Source(path, text))
    return [change.code for change in changes_for(tree, tree.statements[tree.owner[line]], **options)]


def test_forcing_comes_first_and_small_changes_follow():
    assert codes("m.py", "if é < 1 and b:\n    pass\n", 1)[:5] == [
        "if False:",
        "if True:",
        "if é <= 1 and b:",
        "if é < 1:",
        "if b:",
    ]


def test_only_a_statement_that_raised_has_its_exception_ignored():
    text = "def f(d):\n    del d[1]\n"
    assert not any("suppress" in code for code in codes("m.py", text, 2))
    assert "suppress" in codes("m.py", text, 2, raised=True)[1]


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (2, {"if (0)", "if (1)", "if (x < 0)", "if (x > 9)"}),
        (4, {";", "return 1 ? limit(x) : 0;", "return x ? x : 0;"}),
        (5, {"for (int i = 0; 0; i++)", "for (int i = 0; i <= x; i++)", "for (int i = 1; i < x; i++)"}),
        (6, {";", "*seen -= 2;"}),
        (7, {"return x;", "return x + 1;"}),
    ],
)
def test_c_changes(line, expected):
    assert expected <= set(codes("m.c", C_TEXT, line))


def test_every_change_to_a_real_module_parses_and_moves_no_line():
    tree = parse(Source("m.py", inspect.getsource(textwrap.TextWrapper) + "last = 0\n"))
    changes = [change for statement in tree.statements for change in changes_for(tree, statement, raised=True)]
    assert len(changes) > 200
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SyntaxWarning)
        for change in changes:
            assert change.text != tree.source.text == change.control().text
            assert ast.parse(change.text).body[-1].lineno == len(tree.source.lines) - 1


def functions(code):
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            if inner.co_flags & inspect.CO_OPTIMIZED:
                yield inner.co_qualname, inner.co_firstlineno, inner.co_freevars, inner.co_varnames, inner.co_names
            yield from functions(inner)


def test_excerpts_hold_the_functions_of_the_whole_file():
    tree = parse(Source("m.py", inspect.getsource(configparser)))
    whole = set(functions(compile(tree.source.text, "m.py", "exec")))
    parts = {excerpt(tree, statement, tree.source.lines) for statement in tree.statements}
    found = {function for part in parts for function in functions(compile(part, "m.py", "exec"))}
    assert found <= whole and len(found) > 0.95 * len(whole)
