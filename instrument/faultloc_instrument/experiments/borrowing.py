"""Edits that put back a part that was left out of an expression, such as a call around it or a second condition.

What is missing cannot be guessed from the statement. But a file tends to do the same thing in the same way again, and
a name that is defined and never used was meant for somewhere.
"""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from functools import cache
from typing import NamedTuple

from tree_sitter import Node

from ..trees import Statement, Tree
from ..trees.grammar import text_of
from .dialects import PYTHON, condition_of, dialect_of, expressions, operands
from .operators import Edit, operand, short

_CALLS, _BINARY = ("call", "call_expression"), ("binary_operator", "boolean_operator", "binary_expression")
_PARTS = ("attribute", "subscript", "field_expression", "subscript_expression")
_OPERATIONS = (*_BINARY, *_PARTS, "comparison_operator", "not_operator", "unary_operator", "unary_expression")
_VALUES = frozenset({"identifier", "string", "pointer_expression", *_CALLS, *_OPERATIONS})
_ASSIGNING = ("assignment", "augmented_assignment", "assignment_expression", "init_declarator", "keyword_argument")
_COMPARING = ("==", "!=", "<", ">", "<=", ">=")
_NAME = re.compile(r"""(?<![\w.])(?<!->)[A-Za-z_]\w*+(?!=[^=])|"[^"]*"|'[^']*'""")
_CONVERSIONS = ("repr", "str", "len", "list", "int", "tuple", "sorted")
_LONGEST, _EACH, _MOST_IDLE = 60, 3, 3


class _Frame(NamedTuple):
    """The text on either side of an expression."""

    before: str
    after: str


class Borrowing:
    """For one file. `idle` are the names that the change mentions, and that stand only once in the product.

    `lost` are the functions that its old lines called more often than its new ones do.
    """

    def __init__(self, tree: Tree, idle: Collection[str], lost: Sequence[str] = ()) -> None:
        self._tree, self._dialect, self._locals = tree, dialect_of(tree), cache(self._find_locals)
        self._frames: dict[str, dict[_Frame, list[Statement]]] = defaultdict(lambda: defaultdict(list))
        self._words: dict[int, Counter[str]] = defaultdict(Counter)  # by function
        for statement in tree.statements[1:]:
            for node in expressions(statement):
                if node.type == "identifier":
                    self._words[statement.scope][text_of(node)] += 1
                elif node.type == "argument_list" and len(given := operands(node)) > 1:
                    more = _Frame("", f", {text_of(given[-1])}")
                    self._frames[f"{text_of(node.prev_named_sibling)}/{len(given) - 1}"][more].append(statement)
                if (around := _around(node)) and (frame := _frame(around, node)):
                    for key in filter(None, (text_of(node), _slot(around))):
                        self._frames[key][frame].append(statement)
        functions = (_callable(tree, one) for one in tree.statements if one.symbol == "function")
        imported = (text_of(node) for one in tree.statements if one.symbol == "import" for node in expressions(one))
        defined = dict.fromkeys((*functions, *imported))
        self._idle_functions = [name for name in defined if name.removeprefix("self.") in idle][:_MOST_IDLE]
        self._lost = [name for name in lost if name not in self._idle_functions][:_MOST_IDLE]

    def edits(self, statement: Statement) -> Iterator[Edit]:
        """In no order; the likelier have the lower `turn`."""
        for node in expressions(statement) if statement.scope else ():
            if "\n" in (own := text_of(node)):
                continue
            if node.type == "argument_list" and self._dialect is PYTHON and (count := len(operands(node))):
                for at, frame in enumerate(self._borrowed(statement, f"{text_of(node.prev_named_sibling)}/{count}")):
                    yield Edit(6 + 3 * at, node, f"{own[:-1]}{frame.after})", f"pass on `{frame.after[2:]}`")
            for turn, frame in self._framings(statement, node) if _is_value(node) else ():
                new = frame.before + (own if frame.before.endswith("(") else operand(node)) + frame.after
                is_bound = node.parent and node.parent.type in _OPERATIONS and not new.endswith((")", "]"))
                yield Edit(turn, node, f"({new})" if is_bound else new, f"use `{new}` for `{short(node)}`")

    def _framings(self, statement: Statement, node: Node) -> Iterator[tuple[int, _Frame]]:
        for first, key in ((8, text_of(node)), (7, _slot(node))):
            yield from ((first + 3 * at, frame) for at, frame in enumerate(self._borrowed(statement, key)))
        if not (parent := node.parent) or node.type == "string":
            return
        if parent.type == "slice" and (lower := operands(parent)[0]) != node:
            yield 5, _Frame(f"{text_of(lower)} + ", "")
        if parent.type not in _OPERATIONS:
            yield from ((4, _Frame(f"{name}(", ")")) for name in self._idle_functions)
            yield from ((8, _Frame(f"{name}(", ")")) for name in self._lost)
            used = (n for n in _CONVERSIONS if n in self._words[statement.scope] or f"__{n}__" in statement.function)
            yield from ((12, _Frame(f"{name}(", ")")) for name in used if self._dialect is PYTHON)
            signs = list(self._dialect.logical) if node == condition_of(statement, self._dialect) else ["+", "-"]
            yield from ((7, _Frame("", f" {sign} {name}")) for name in self._unread(statement) for sign in signs)

    def _borrowed(self, statement: Statement, key: str) -> list[_Frame]:
        """The frames that an expression or a slot has elsewhere, if their names are known here. The nearest first."""
        own = self._words[statement.scope]
        distances = {
            frame: min(abs(one.line - statement.line) for one in users) / len(users)
            for frame, users in self._frames.get(key, {}).items()
            if statement not in users
            if not any(n in self._locals(users[0].scope) and n not in own for n in _NAME.findall("_".join(frame)))
        }
        return sorted(distances, key=distances.__getitem__)[:_EACH]

    def _find_locals(self, scope: int) -> dict[str, int]:
        """The parameters and variables of a function, with the lines that first set them."""
        statements = self._tree.statements
        found: dict[str, int] = {}
        for at in reversed([at for at, one in enumerate(statements) if one.scope == scope] if scope else []):
            names = self._tree.facts(at).writes
            if at == scope:
                names = re.findall(r"(\w+) *[,:=)\[]", "".join(map(text_of, statements[at].parts)))
            found |= dict.fromkeys(names, statements[at].line)
        return {name: line for name, line in found.items() if name not in ("self", "cls")}

    def _unread(self, statement: Statement) -> list[str]:
        """The last few variables before a statement that nothing reads."""
        known, words = self._locals(statement.scope), self._words[statement.scope]
        unread = (name for name in known if known[name] < statement.line and words[name] == 1 and name[0] != "_")
        return sorted(unread, key=known.__getitem__)[-_MOST_IDLE:]


def _callable(tree: Tree, function: Statement) -> str:
    """How the code beside a function calls it."""
    is_method = dialect_of(tree) is PYTHON and tree.statements[function.parent].symbol == "class"
    return "self." * is_method + function.function.rpartition(".")[2]


def _is_value(node: Node) -> bool:
    """Whether it is an expression that is read, and no mere name of a function, member or keyword."""
    if node.type not in _VALUES or not (parent := node.parent) or text_of(node) in ("self", "cls"):
        return False
    is_target = parent.type in _ASSIGNING and operands(parent)[0] == node
    is_name = node in map(parent.child_by_field_name, ("function", "attribute", "field", "declarator"))
    return not (is_target or is_name or parent.type.endswith(("expression_statement", "parameters", "pattern_list")))


def _around(node: Node) -> Node | None:
    """The next larger value: a call of which it is the first argument or the object, a part of it, or an operation."""
    if not _is_value(node) or not (around := node.parent):
        return None
    if around.type == "argument_list":
        return around.parent if operands(around)[0] == node else None
    if around.type in _PARTS and operands(around)[0] == node:
        is_called = around.parent is not None and around.parent.child_by_field_name("function") == around
        return around.parent if is_called else around
    return around if around.type in _BINARY and around.children[1].type not in _COMPARING else None


def _frame(around: Node, node: Node) -> _Frame | None:
    data, start = around.text or b"", around.start_byte
    sides = data[: node.start_byte - start], data[node.end_byte - start :]
    is_short = len(b"".join(sides)) <= _LONGEST and b"\n" not in b"".join(sides)
    return _Frame(*(side.decode(errors="replace") for side in sides)) if is_short and _is_value(around) else None


def _slot(node: Node) -> str:
    """Where a value goes: to a variable, or to an argument of a function. Empty for any other place."""
    if (parent := node.parent) and parent.type in _ASSIGNING:
        return f"{text_of(operands(parent)[0])} ="
    if parent and parent.type == "argument_list":
        return f"{text_of(parent.prev_named_sibling)} #{operands(parent).index(node)}"
    return ""
