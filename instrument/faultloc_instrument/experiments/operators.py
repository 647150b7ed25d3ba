"""The small changes worth trying on a statement, likeliest to flip a failing test first.

They are probes, not repairs: what counts is that *some* change here makes a failing test pass.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from tree_sitter import Node

from ..trees import Statement, Tree
from ..trees.grammar import text_of
from .bench import Change
from .dialects import PYTHON, Dialect, condition_of, dialect_of, expressions, operands, rewrite, sides

_BOUNDARY = {"<": "<=", "<=": "<", ">": ">=", ">=": ">"}
_OPPOSITE = {"==": "!=", "!=": "==", "is": "is not", "is not": "is", "in": "not in", "not in": "in"}
_ARITHMETIC = {"+": "-", "-": "+", "*": "/", "/": "*", "//": "/", "|": "&", "&": "|", "<<": ">>", ">>": "<<"}
_UPDATES = {"+=": "-=", "-=": "+=", "*=": "+=", "|=": "&=", "++": "--", "--": "++"}
_TWINS = (("min", "max"), ("any", "all"), ("lower", "upper"), ("append", "extend"), ("match", "search"))
_TWIN = {a: b for pair in _TWINS for a, b in (pair, pair[::-1])}
_PLAIN = frozenset({"identifier", "attribute", "subscript"})


class Edit(NamedTuple):
    """`turn` orders one statement's edits: lower is sooner."""

    turn: int
    node: Node
    text: str
    words: str


def changes_for(tree: Tree, statement: Statement, *, raised: bool = False) -> Iterator[Change]:
    """Distinct changes to a statement, best first. `raised`: an exception of a failing test passed through it."""
    yield from changes_from(tree, statement, edits_for(tree, statement, raised=raised))


def edits_for(tree: Tree, statement: Statement, *, raised: bool = False) -> list[Edit]:
    """The edits behind `changes_for`, in no order."""
    if not statement.node:
        return []
    dialect = dialect_of(tree)
    edits = list(_statement_edits(statement, statement.node, dialect, raised))
    # A second edit of one kind waits, so that a long statement does not spend all its turns on one idea.
    seen: Counter[int] = Counter()
    for node in expressions(statement):
        for edit in expression_edits(node, dialect):
            edits.append(edit._replace(turn=edit.turn + 3 * seen[edit.turn]))
            seen[edit.turn] += 1
    return edits


def changes_from(tree: Tree, statement: Statement, edits: Iterable[Edit]) -> Iterator[Change]:
    """The distinct changes that edits make, by their turns."""
    if not statement.node or statement.node.has_error or statement.symbol in ("docstring", "import"):
        return
    codes = set()
    for _, node, text, words in sorted(edits, key=lambda edit: edit.turn):
        change = rewrite(tree, statement, node, text, words) if text != text_of(node) else None
        if change and change.code not in codes:
            codes.add(change.code)
            yield change


def _statement_edits(statement: Statement, node: Node, dialect: Dialect, raised: bool) -> Iterator[Edit]:
    if condition := condition_of(statement, dialect):
        yield Edit(0, condition, dialect.false, "make the condition false")
        if node.type in ("if_statement", "elif_clause"):
            yield Edit(0, condition, dialect.true, "make the condition true")
            yield Edit(14, condition, dialect.negation.format(text_of(condition)), "negate the condition")
        if dialect is PYTHON and condition.type in _PLAIN:
            yield Edit(6, condition, f"{text_of(condition)} is not None", "test for None, not for truth")
    elif node.type in dialect.removable and not (statement.symbol == "assign" and not statement.function):
        yield Edit(4 if node.type == "return_statement" else 0, node, dialect.nothing, "delete the statement")
    if node.type in ("break_statement", "continue_statement"):
        other = "continue" if node.type == "break_statement" else "break"
        yield Edit(2, node.children[0], other, f"use `{other}`")
    if dialect is PYTHON:
        yield from _python_statement_edits(statement, node, raised)


def _python_statement_edits(statement: Statement, node: Node, raised: bool) -> Iterator[Edit]:
    inner = operands(node)
    if raised and statement.scope and node.type in ("expression_statement", "return_statement", "delete_statement"):
        guarded = f"with __import__('contextlib').suppress(Exception): {text_of(node)}"
        yield Edit(3, node, guarded, "ignore its exception")
    if node.type == "for_statement" and (items := node.child_by_field_name("right")):
        yield Edit(0, items, "()", "skip the loop")
        if items.type != "expression_list":
            yield Edit(8, items, f"list({text_of(items)})[::-1]", "loop over a reversed copy")
    elif node.type == "except_clause" and len(inner) > 1:
        caught = inner[0].children[0] if inner[0].type == "as_pattern" else inner[0]
        yield Edit(0, caught, "Exception", "catch every exception")
        yield Edit(1, caught, "()", "catch nothing")
    elif node.type == "decorator" and inner:
        yield Edit(0, inner[0], "(lambda decorated: decorated)", "drop the decorator")
    elif node.type == "return_statement" and inner and inner[0].type != "none":
        yield Edit(9, inner[0], "None", "return None")
        if inner[0].type in ("comparison_operator", "boolean_operator", "not_operator"):
            yield Edit(1, inner[0], "True", "return True")
            yield Edit(1, inner[0], "False", "return False")
    elif statement.symbol == "assign" and statement.scope and (value := inner[0].child_by_field_name("right")):
        yield Edit(11, value, "None", "assign None")


def expression_edits(node: Node, dialect: Dialect) -> Iterator[Edit]:
    """The edits to one node of an expression: to its operator, a constant, or one of its parts."""
    inner = operands(node)
    if parts := sides(node, dialect):
        yield from _binary_edits(node, *parts, dialect)
    elif node.type == "conditional_expression" and len(inner) == 3:
        condition = inner[dialect.conditional[1]]
        yield Edit(1, condition, dialect.true, "always take the first choice")
        yield Edit(2, condition, dialect.false, "always take the second choice")
    elif node.type == "if_clause" and inner:
        yield Edit(1, inner[0], "True", "drop the filter")
    elif node.type == dialect.call:
        yield from _call_edits(node, dialect)
    elif node.type in ("not_operator", "unary_operator", "unary_expression") and inner:
        yield Edit(10, node, text_of(inner[0]), f"drop `{text_of(node.children[0])}`")
        if node.type == "not_operator" and inner[0].type in _PLAIN:
            yield Edit(6, node, f"{text_of(inner[0])} is None", "test for None, not for truth")
    elif node.type in ("true", "false"):
        spelling = text_of(node)
        other = "false" if node.type == "true" else "true"
        other = other.upper() if spelling.isupper() else other.title() if spelling.istitle() else other
        yield Edit(2, node, other, f"use `{other}` for `{spelling}`")
    elif node.type == dialect.integer and text_of(node).isdecimal() and len(text_of(node)) < 19:
        for turn, step in ((7, 1), (8, -1)):
            yield Edit(
                turn, node, str(int(text_of(node)) + step), f"use {int(text_of(node)) + step} for {text_of(node)}"
            )
    elif node.type in ("augmented_assignment", "assignment_expression", "update_expression"):
        operator = node.child_by_field_name("operator")
        if operator and operator.type in _UPDATES:
            yield _swap(9, operator, _UPDATES[operator.type])


def _binary_edits(node: Node, left: Node, operator: Node, right: Node, dialect: Dialect) -> Iterator[Edit]:
    kind = operator.type
    if kind in dialect.logical:
        yield Edit(2, node, text_of(left), f"drop `{kind} {short(right)}`")
        yield Edit(3, node, text_of(right), f"drop `{short(left)} {kind}`")
        yield _swap(9, operator, dialect.logical[kind])
    elif kind in _BOUNDARY:
        yield _swap(1, operator, _BOUNDARY[kind])
    elif kind in _OPPOSITE:
        yield _swap(12, operator, _OPPOSITE[kind])
        if right.type == "none" and kind in ("is", "is not"):
            yield Edit(6, node, f"{'not ' * (kind == 'is')}{text_of(left)}", "test for truth, not for None")
    elif kind in _ARITHMETIC and "string" not in (left.type, right.type):
        yield _swap(5, operator, _ARITHMETIC[kind])
        yield Edit(4, node, text_of(left), f"drop `{kind} {short(right)}`")
        yield Edit(10, node, text_of(right), f"drop `{short(left)} {kind}`")
    elif kind == "+":
        kept, dropped = (right, left) if left.type == "string" else (left, right)
        yield Edit(4, node, text_of(kept), f"drop `{short(dropped)}`")


def _call_edits(node: Node, dialect: Dialect) -> Iterator[Edit]:
    callee, listed = node.child_by_field_name("function"), node.child_by_field_name("arguments")
    if not callee or not listed or listed.type != "argument_list":
        return
    name = operands(callee)[-1] if callee.type == dialect.member else callee
    arguments = operands(listed)
    positional = [a for a in arguments if a.type not in ("keyword_argument", "list_splat", "dictionary_splat")]
    if dialect is PYTHON and text_of(name) in _TWIN:
        yield _swap(5, name, _TWIN[text_of(name)])
    # To unwrap a call whose value is unused is to delete it, and to unwrap a condition is much like forcing it.
    if node.parent and node.parent.type not in ("expression_statement", "raise_statement", "if_statement"):
        if dialect is PYTHON and callee.type == dialect.member and len(arguments) <= 2:
            receiver = operands(callee)[0]
            if text_of(receiver) not in ("self", "cls", "super()"):
                yield Edit(3 if not arguments else 7, node, text_of(receiver), f"skip the call of `{short(name)}`")
        if positional and positional[0].type != "string" and text_of(name) not in ("isinstance", "len", "super"):
            yield Edit(3 if len(arguments) == 1 else 7, node, operand(positional[0]), f"unwrap `{short(name)}(...)`")
    if len(positional) == 2 == len(arguments) and text_of(name) not in ("isinstance", "getattr", "hasattr", "super"):
        yield Edit(13, listed, f"({text_of(positional[1])}, {text_of(positional[0])})", "swap the arguments")
    for argument in arguments:
        if argument.type == "keyword_argument":
            rest = ", ".join(text_of(other) for other in arguments if other != argument)
            yield Edit(10, node, f"{text_of(callee)}({rest})", f"drop the argument `{short(argument)}`")


def _swap(turn: int, node: Node, text: str) -> Edit:
    return Edit(turn, node, text, f"use `{text}` for `{text_of(node)}`")


def operand(node: Node) -> str:
    """A node's text, in brackets if it could otherwise bind to its new neighbours."""
    loose = node.type.endswith(("_operator", "lambda", "conditional_expression", "binary_expression"))
    return f"({text_of(node)})" if loose or "\n" in text_of(node) else text_of(node)


def short(node: Node) -> str:
    """A node's text, to be quoted in a phrase."""
    return text if len(text := " ".join(text_of(node).split())) <= 40 else f"{text[:37]}..."
