"""Edits that put right a mix-up in a Python statement: one name for another, two arguments swapped, a lost `not`."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from difflib import SequenceMatcher
from itertools import pairwise

from tree_sitter import Node

from ..trees import Statement, Tree
from ..trees.grammar import text_of
from .dialects import expressions, operands
from .operators import Edit, short

_OTHERS = 8  # names that are tried in the place of one
_COMPARED = 400
_OWN = ("self", "cls")
_WORD = re.compile(r"""(["'])[^\n"']{1,24}\1""")


class Mixups:
    """For one file. `cues` are words that are likelier to have been meant, such as those of the failure's message.

    A word can stand in for another of its *role*, such as a method for a method. Its *home* is the object that it is a
    member of, or else the function that it stands in.
    """

    def __init__(self, tree: Tree, cues: Collection[str]) -> None:
        self._tree, self._cues = tree, cues
        self._counts = Counter(re.findall(r"\w+", tree.source.text))
        self._homes: dict[str, dict[str, set[int | str]]] = defaultdict(lambda: defaultdict(set))  # by role and word
        self._uses: Counter[tuple[int, str]] = Counter()
        for statement in tree.statements[1:]:
            for node in expressions(statement):
                if role := _role(node):
                    role = "function" if statement.symbol == "import" else role
                    self._homes[role][text_of(node)].add(_home(statement, node))
                    self._uses[statement.scope, text_of(node)] += 1
            if statement.symbol in ("function", "class"):
                name, above = statement.function.rpartition(".")[2], tree.statements[statement.parent]
                for role in ("method", "member") if above.symbol == "class" else ("function",):
                    self._homes[role][name].update(_OWN if above.symbol == "class" else [above.scope])

    def edits(self, statement: Statement) -> Iterator[Edit]:
        """In no order; the likelier have the lower `turn`."""
        for node in expressions(statement):
            if (role := _role(node)) and text_of(node) not in _OWN:
                for at, (score, name) in enumerate(self._others(statement, node, role)):
                    turn = round(8 * (2 - score)) + 6 * (role == "text") + at // 2
                    yield Edit(turn, node, name, f"use `{name}` for `{text_of(node)}`")
            elif node.type in ("argument_list", "expression_list", "tuple", "pattern_list"):
                yield from swaps(node)
            if _is_tested(node):
                yield Edit(5, node, f"not ({text_of(node)})", f"negate `{short(node)}`")

    def _others(self, statement: Statement, node: Node, role: str) -> list[tuple[float, str]]:
        """The names that may have been meant: alike, near at hand, and best of all defined and then never used."""
        written, home, names = text_of(node), _home(statement, node), self._homes[role]
        if role == "variable":
            scopes = set(self._scopes(statement)) | ({0} if self._uses[0, written] else set())
            names = {name: homes for name, homes in names.items() if not homes.isdisjoint(scopes)}
        around = self._tree.source.lines[max(statement.line - 3, 0) : statement.end_line + 2]
        beside = set(re.findall(r"\w+", "\n".join(around))) if role == "variable" else set()
        matcher, scores = SequenceMatcher(None, "", written), {}
        for name in sorted(names, key=lambda name: home not in names[name])[:_COMPARED]:
            if name != written and name not in _OWN:
                matcher.set_seq1(name)
                is_near = home in names[name]
                uses = self._uses[statement.scope, name] if role == "variable" and is_near else self._counts[name]
                is_cued = name.strip("\"'") in self._cues or name in beside
                scores[name] = matcher.ratio() + 0.4 * is_near + 0.4 * (uses == 1) + 0.25 * is_cued
        return [(scores[name], name) for name in sorted(scores, key=lambda name: -scores[name])[:_OTHERS]]

    def _scopes(self, statement: Statement) -> Iterator[int]:
        while statement.scope:
            yield statement.scope
            statement = self._tree.statements[self._tree.statements[statement.scope].parent]


def _role(node: Node) -> str:
    """Empty for what is no word."""
    if node.type == "string":
        return "text" if _WORD.fullmatch(text_of(node)) else ""
    if node.type != "identifier" or not (parent := node.parent):
        return ""
    if parent.child_by_field_name("attribute") == node:
        return "method" if _is_called(parent) else "member"
    if parent.type == "keyword_argument" and operands(parent)[0] == node:
        return "keyword"
    return "function" if _is_called(node) else "variable"


def _is_called(node: Node) -> bool:
    return node.parent is not None and node.parent.child_by_field_name("function") == node


def _home(statement: Statement, node: Node) -> int | str:
    is_member = node.parent is not None and node.parent.child_by_field_name("attribute") == node
    return text_of(operands(node.parent)[0]) if node.parent and is_member else statement.scope


def _is_tested(node: Node) -> bool:
    """Whether only a node's truth matters. A comparison and the condition of an `if` have edits of their own."""
    if not (parent := node.parent) or node.type in ("not_operator", "comparison_operator"):
        return False
    if parent.type == "conditional_expression":
        return operands(parent)[1] == node
    return parent.type in ("if_clause", "while_statement", "boolean_operator")


def swaps(node: Node) -> Iterator[Edit]:
    """Each way to exchange two neighbours in a list of arguments or values."""
    data = node.text or b""
    for left, right in pairwise(operands(node)):
        if not any(word in item.type for item in (left, right) for word in ("keyword", "splat")):
            a, b, c, d = (at - node.start_byte for item in (left, right) for at in item.byte_range)
            text = (data[:a] + data[c:d] + data[b:c] + data[a:b] + data[d:]).decode()
            yield Edit(3, node, text, f"swap `{short(left)}` and `{short(right)}`")
