"""Changes to when a statement runs: to its place in a block, or in Python to its indentation."""

from __future__ import annotations

import re
from collections.abc import Iterator

from tree_sitter import Node

from ..trees import Statement, Tree
from ..trees.grammar import text_of
from .bench import Change
from .dialects import operands

_BLOCKS = frozenset({"if_statement", "for_statement", "while_statement", "with_statement"})


def moves(tree: Tree, statement: Statement) -> Iterator[Change]:
    """Move a statement out of the block that it ends, into the one before it, or past a neighbour with the same names.

    The first statement of an `else` stands for the whole clause, which may have been meant for another `if` or loop.
    """
    node, block = statement.node, statement.node.parent if statement.node else None
    if node and block and block.type == "compound_statement" and (following := node.next_named_sibling):
        yield from _swapped(tree, statement, node, following)
    if not node or not block or not block.parent or block.type != "block" or not statement.scope:
        return
    if block.parent.has_error or (block.parent.parent and block.parent.parent.has_error):
        return
    siblings, holder = operands(block), block.parent
    at = siblings.index(node) if node in siblings else -1
    if holder.type == "else_clause" and at == 0 and holder.parent and (before := _before(holder)):
        if before.type == "block" and (inner := operands(before)[-1]).type == "if_statement":
            yield from _shifted(tree, statement, holder, inner, "indent its `else`")
        if (outer := holder.parent.parent and holder.parent.parent.parent) and outer.type in _BLOCKS:
            yield from _shifted(tree, statement, holder, outer, "unindent its `else`")
    if 0 < at == len(siblings) - 1 and holder.type in _BLOCKS:
        yield from _shifted(tree, statement, node, holder, "unindent the statement")
    if at > 0 and siblings[at - 1].type in _BLOCKS:
        last = operands(siblings[at - 1])[-1]
        body = last if last.type == "block" else operands(last)[-1]
        yield from _shifted(tree, statement, node, operands(body)[-1], "indent the statement")
    if at > 0 and node.type == "if_statement" == siblings[at - 1].type:
        yield Change(tree, statement, node.start_byte, node.start_byte + 2, "elif", "use `elif` for `if`", "")
    if 0 <= at < len(siblings) - 1:
        yield from _swapped(tree, statement, node, siblings[at + 1])


def _swapped(tree: Tree, statement: Statement, node: Node, following: Node) -> Iterator[Change]:
    names = [set(re.findall(r"[A-Za-z_][\w.]*", text_of(one))) for one in (node, following)]
    if names[0] & names[1] and following.type == node.type == "expression_statement" and node.parent:
        start = node.parent.start_byte
        between = (node.parent.text or b"")[node.end_byte - start : following.start_byte - start].decode()
        text = text_of(following) + between + text_of(node)
        yield Change(tree, statement, node.start_byte, following.end_byte, text, "swap it and the next statement", "")


def _before(node: Node) -> Node | None:
    others = operands(node.parent) if node.parent else []
    return others[others.index(node) - 1] if node in others[1:] else None


def _shifted(tree: Tree, statement: Statement, node: Node, model: Node, words: str) -> Iterator[Change]:
    """The node as far indented as the model, if each begins a line and no string in it spans lines."""
    old, new = (tree.source.lines[row][:column] for row, column in (node.start_point, model.start_point))
    text = old + text_of(node)
    if not (old + new).strip() and old != new and '"""' not in text and "'''" not in text:
        moved = re.sub(f"(?m)^{old}", new, text)
        yield Change(tree, statement, node.start_byte - len(old), node.end_byte, moved, words, "")
