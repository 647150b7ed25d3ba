"""What was left out of an expression is sought in the rest of its file."""

from textwrap import dedent

import pytest

from faultloc_instrument.experiments.borrowing import Borrowing
from faultloc_instrument.experiments.operators import changes_from
from faultloc_instrument.trees import parsed

PYTHON = """
    from units import to_cents

    def first(order, rate):
        total = round(order.net)
        lines.append(self.indent + order.name)
        send(order, "eager")
        if order.is_open and order.lines:
            return order.code[0] * rate

    def second(order, start, size):
        {}
"""
C = """
    int first(struct node *n) {{
        return KIND(n->type) == 1;
    }}
    int second(struct node *n, int is_deep) {{
        {}
    }}
"""


def offered(path, template, line):
    tree = parsed(path, dedent(template).format(line), ())
    statement = tree.statements[-1]
    return [
        change.code
        for change in changes_from(tree, statement, Borrowing(tree, {"to_cents"}, ["next"]).edits(statement))
    ]


@pytest.mark.parametrize(
    ("slip", "meant"),
    [
        ("return order.code, start, size", "return order.code[0], start, size"),
        ("total = order.gross", "total = round(order.gross)"),
        ("lines.append(order.note)", "lines.append(self.indent + order.note)"),
        ("send(size)", 'send(size, "eager")'),
        ("assert not order.is_open", "assert not (order.is_open and order.lines)"),
        ("return order.fee", "return to_cents(order.fee)"),
        ("head = order", "head = next(order)"),
        ("return order[start:size]", "return order[start:start + size]"),
        ("while order > start: pass", "while (order > start) and size: pass"),
    ],
)
def test_python(slip, meant):
    assert meant in offered("a.py", PYTHON, slip)


@pytest.mark.parametrize(
    ("slip", "meant"),
    [("return n->type;", "return KIND(n->type);"), ("if (n->next) return 1;", "if (n->next && is_deep) return 1;")],
)
def test_c(slip, meant):
    assert meant in offered("a.c", C, slip)


def test_no_variable_is_taken_from_another_function():
    assert not any("rate" in code for code in offered("a.py", PYTHON, "return order.code[0]"))
