"""Statement trees: a small program, and the statements that it reduces to."""

import random
from textwrap import dedent

import pytest

from faultloc_instrument.runs.run import Source
from faultloc_instrument.trees import parse

PYTHON = """\
    import os
    LIMIT = {
        "a": 1,
    }
    class Cart:
        @property
        def total(self,
                  tax):
            for item in self.items:
                if item: continue
                elif tax:
                    self.sum += price(item, 2)
                else:
                    raise ValueError("no")
            return self.sum
    def after():
        return 1
    """
C = """\
    #include "a.h"
    #define LIMIT (4 * SIZE) /* a comment that
                                goes on */
    static int table[] = {1,
                          2};
    API(int) total(struct cart *cart)
    {
        int sum = 0, n;
        for (int i = 0;
             i < LIMIT; i++)
            sum += price(cart->items[i], 2);
        if (sum) goto out;
        else if (n) {
            cart->count++;
        } else
            abort();
        do {
            n = 'a';
        } while (n);
        switch (n) {
        case 1:
            break;
        }
        EACH(item, cart) {
            assert(item);
        }
    out:
        return sum;
    }
    int after(void)
    {
        return 1;
    }
    """


def tree_of(path, text, executed=(), executable=()):
    return parse(Source(path, dedent(text), executable=executable), executed)


def outline(tree):
    return " ".join(f"{s.line}{f'-{s.end_line}' * (s.end_line > s.line)}:{s.symbol}" for s in tree.statements[1:])


def functions(tree):
    return {s.line: s.function for s in tree.statements if s.symbol == "return"}


def test_python():
    tree = tree_of("a.py", PYTHON)
    assert outline(tree) == (
        "1:import 2-4:assign 5:class 6:decorator 7-8:function 9:for 10:if 11:elif 12:update 13:else 14:raise "
        "15:return 16:function 17:return"
    )
    assert functions(tree) == {15: "Cart.total", 17: "after"}
    facts = tree.facts(tree.owner[12])
    assert (facts.writes, facts.calls, facts.numbers, facts.operators) == (["sum"], ["price"], ["2"], ["+="])


def test_c():
    tree = tree_of("a.c", C, executed=[29])
    assert outline(tree) == (
        "1:import 2:assign 4-5:assign 6:function 8:assign 9-10:for 11:update 12:if 13:elif 14:update 15:else 16:raise "
        "17:do 18:assign 19:while 20:switch 21:case 22:break 24:for 25:assert 27:label 28:return 30:function 32:return"
    )
    assert functions(tree) == {28: "total", 32: "after"}
    assert tree.owner[29] == tree.owner[6], "a closing brace belongs to its statement"
    assert tree.statements[tree.owner[18]].parent == tree.owner[17]
    facts = tree.facts(tree.owner[11])
    assert (facts.writes, facts.calls, facts.numbers, facts.operators) == (["sum"], ["price"], ["2"], ["+=", "->"])
    assert (tree.facts(tree.owner[2]).writes, tree.facts(tree.owner[2]).names) == (["LIMIT"], ["LIMIT", "SIZE"])


@pytest.mark.parametrize(
    ("header", "name"),
    [
        ("char *copy(from, count)\nchar *from;\nint count;", "copy"),
        ("main(argc, argv) char **argv;", "main"),
        ("main()", "main"),
        ("local int UNUSED work(int a)", "work"),
        ("int\nwork(void (*done)(int))", "work"),
        ("START_TEST(test_sum)", "test_sum"),
        ("#ifdef __STDC__\nint both(int a)\n#else\nint both(a) int a;\n#endif", "both"),
    ],
)
def test_c_function_headers(header, name):
    tree = tree_of("a.c", f"int before;\n{header}\n{{\n  return 1;\n}}\nint after(void) {{\n  return 2;\n}}\n")
    assert list(functions(tree).values()) == [name, "after"]


@pytest.mark.parametrize(("executable", "header"), [((), 3), ((5, 7), 5)])
def test_ifdef_across_braces_follows_the_compiled_branch(executable, header):
    text = "int f(int a) {\n#ifdef X\n if (a) {\n#else\n if (!a) {\n#endif\n  a++;\n }\n return a;\n}\n"
    tree = tree_of("a.c", text, executable=executable)
    assert outline(tree) == f"1:function {header}:if 7:update 9:return"
    assert tree.statements[tree.owner[7]].parent == tree.owner[header]


@pytest.mark.parametrize(
    ("path", "text", "old", "new"),
    [
        ("a.py", PYTHON, "price(item, 2)", "price(item, 2"),
        ("a.py", PYTHON, "price(item, 2)", "[price(item, 2)"),
        ("a.py", PYTHON, "price(item, 2)", "price(item, 2))"),
        ("a.py", PYTHON, '"no")', '"no)'),
        ("a.py", PYTHON, "    }\n", "\n"),
        ("a.c", C, "[i], 2);", "[i], 2;"),
        ("a.c", C, "items[i]", "items[i"),
        ("a.c", C, "switch (n) {", "switch (n) {{"),
        ("a.c", C, "n = 'a';", "n = = ;"),
    ],
)
def test_a_part_that_does_not_parse_costs_only_that_part(path, text, old, new):
    assert old in text
    assert functions(tree_of(path, text.replace(old, new))) == functions(tree_of(path, text))


def test_a_language_without_a_grammar_is_ranked_line_by_line():
    tree = tree_of("a.lua", "local a = 1\n\nprint(a, 'x')\n", executed=[1, 3, 99])
    assert outline(tree) == "1:line 3:line" and tree.facts(2).calls == ["print"]


@pytest.mark.parametrize(("path", "text"), [("a.py", PYTHON), ("a.c", C)])
def test_no_executed_line_of_a_mangled_file_is_lost(path, text):
    rng = random.Random(0)
    for _ in range(300):
        pieces = list(dedent(text))
        for _ in range(rng.randint(1, 6)):
            pieces[rng.randrange(len(pieces))] = rng.choice([*"(){}[]\"'#\n\\é;", "", "/*", "\n#else\n", "\n#if 0\n"])
        source = Source(path, "".join(pieces))
        executed = [line for line, row in enumerate(source.lines, 1) if row.strip()]
        tree = parse(source, executed)
        assert all(tree.owner[line] for line in executed)
        assert all(0 <= s.parent < n and tree.facts(n).size for n, s in enumerate(tree.statements) if n)
