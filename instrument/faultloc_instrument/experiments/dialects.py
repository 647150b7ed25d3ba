"""How each language spells the things that changes are made of, and how a node gives way to other text."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from tree_sitter import Node

from ..trees import Statement, Tree
from .bench import Change


@dataclass(frozen=True)
class Dialect:
    """`nothing` is the empty statement and `negation` a format for one. The sets hold tree-sitter node types.

    conditional: for `a if c else b`, the positions of `a`, `c` and `b` among the named children.
    member: the node type of `a.b`.
    """

    true: str
    false: str
    nothing: str
    negation: str
    removable: frozenset[str]
    binary: frozenset[str]
    logical: Mapping[str, str]
    call: str
    member: str
    integer: str
    conditional: tuple[int, int, int]


_JUMPS = frozenset({"expression_statement", "return_statement", "break_statement", "continue_statement"})
PYTHON = Dialect(
    true="True",
    false="False",
    nothing="pass",
    negation="not ({})",
    removable=_JUMPS | {"raise_statement", "assert_statement", "delete_statement"},
    binary=frozenset({"binary_operator", "boolean_operator", "comparison_operator"}),
    logical={"and": "or", "or": "and"},
    call="call",
    member="attribute",
    integer="integer",
    conditional=(0, 1, 2),
)
C = Dialect(
    true="1",
    false="0",
    nothing=";",
    negation="!({})",
    removable=_JUMPS | {"goto_statement"},
    binary=frozenset({"binary_expression"}),
    logical={"&&": "||", "||": "&&"},
    call="call_expression",
    member="field_expression",
    integer="number_literal",
    conditional=(1, 0, 2),
)
_UNEVALUATED = frozenset({"type", "comment", "string", "string_literal", "type_descriptor", "attribute_specifier"})


def dialect_of(tree: Tree) -> Dialect:
    return PYTHON if tree.source.path.endswith((".py", ".pyw")) else C


def operands(node: Node) -> list[Node]:
    """A node's named children, without comments and line continuations."""
    return [child for child in node.named_children if not child.is_extra]


def expressions(statement: Statement) -> Iterator[Node]:
    """The nodes of a statement's header, outermost first, without annotations and the insides of strings."""
    level = [part for part in statement.parts if part.is_named]
    while level:
        yield from level
        level = [child for node in level if node.type not in _UNEVALUATED for child in operands(node)]


def condition_of(statement: Statement, dialect: Dialect) -> Node | None:
    """What an `if` or a loop tests, without the brackets that C demands."""
    if not statement.node or statement.node.type == "switch_statement":
        return None
    condition = statement.node.child_by_field_name("condition")
    if condition and dialect is C and condition.type == "parenthesized_expression":
        return next(iter(operands(condition)), None)
    return condition


def sides(node: Node, dialect: Dialect) -> tuple[Node, Node, Node] | None:
    """The left operand, the (first) operator and the right operand, if this is a binary operation."""
    children = [child for child in node.children if not child.is_extra]
    return (children[0], children[1], children[2]) if node.type in dialect.binary and len(children) >= 3 else None


def rewrite(tree: Tree, statement: Statement, node: Node, text: str, words: str) -> Change | None:
    """Put `text` in the place of `node`, padded so that no later line moves. `None` if it needs more lines."""
    rows = node.start_point[0], node.end_point[0]
    missing = rows[1] - rows[0] - text.count("\n")
    if missing < 0:
        return None
    padded = text + "\n" * missing
    if node.type == "argument_list":
        padded = text[:-1] + "\n" * missing + ")"
    elif dialect_of(tree) is PYTHON and missing and not node.type.endswith("_statement"):
        padded = f"({padded})"
    before = "\n".join(tree.source.lines[min(statement.line - 1, rows[0]) : rows[0] + 1]).encode("utf-8", "replace")
    after = "\n".join(tree.source.lines[rows[1] : max(statement.end_line, rows[1] + 1)]).encode("utf-8", "replace")
    before = before[: before.rfind(b"\n") + 1 + node.start_point[1]]
    code = textwrap.dedent(before.decode() + text + after[node.end_point[1] :].decode()).strip()
    return Change(tree, statement, node.start_byte, node.end_byte, padded, words, code)
