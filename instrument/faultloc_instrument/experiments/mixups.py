"""Edits that put right a mix-up in a Python statement: a wrong name, swapped arguments, a lost `not` or `- 1`.

The choice of names, and the edits that have public names here, serve C too.
"""

from __future__ import annotations

import builtins
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping
from difflib import SequenceMatcher
from functools import cache
from itertools import pairwise

from tree_sitter import Node

from ..trees import Statement, Tree
from ..trees.grammar import text_of
from .dialects import expressions, operands
from .operators import Edit, short

_OTHERS = 12  # names that are tried in the place of one
_COMPARED = 400
_BUILT_IN = frozenset(name for name in dir(builtins) if name[0] != "_")
_OWN, _CALLED = ("self", "cls"), ("method", "function")
_COUNTER = re.compile(r"[ijkn]|(\w+_)?(index|idx|pos|depth|level|count|start|end|stop|offset|size|length|width|line)")
_MARKED_INTEGER = re.compile(r"(0[xX][\da-fA-F]{1,16}|-?[1-9]\d{0,17}|0)([uUlL]*)")
_REPEATED = re.compile(r"(?<![\\\[])[*+]")
_KINDRED = (
    *("strip lstrip rstrip", "startswith endswith", "find rfind", "index rindex", "split rsplit", "ljust rjust"),
    *("partition rpartition", "keys values items", "ceil floor", "match fullmatch", "copy deepcopy", "sorted reversed"),
    *("get setdefault pop", "str repr", "isinstance issubclass", "list tuple set", "encode decode", "add update"),
    *("< >", "<= >=", "== <= >=", "!= < >", "== is", "= +=", "/ //"),
)
_USING = frozenset({"argument_list", "keyword_argument", "comparison_operator", "assignment", "return_statement"})
_WITH_SIGN = frozenset(
    {"comparison_operator", "binary_operator", "assignment", "augmented_assignment"}
    | {"binary_expression", "assignment_expression"}
)
_WORD = re.compile(r"""(["'])[^\n"']{1,24}\1""")
Homes = Mapping[str, Collection[int | str]]


class Mixups:
    """For one file. `cues` are words that are likelier to have been meant, such as those of the failure's message.

    A word can stand in for another of its *role*, such as a method for a method. Its *home* is the object that it is a
    member of, or else the function that it stands in.
    """

    def __init__(self, tree: Tree, cues: Collection[str]) -> None:
        self._tree, self._cues, self._bound = tree, cues, cache(self._find_bound)
        self._counts = Counter(re.findall(r"\w+", tree.source.text))
        self._homes: dict[str, dict[str, set[int | str]]] = defaultdict(lambda: defaultdict(set))  # by role and word
        self._uses: Counter[tuple[int, str, str]] = Counter()
        self._taken: dict[str, set[str]] = defaultdict(set)  # the parameters of functions
        for statement in tree.statements[1:]:
            for node in expressions(statement):
                if (role := role_of(node)) and not _is_defined(node):
                    role = "function" if statement.symbol == "import" else role
                    self._homes[role][text_of(node)].add(_home(statement, node))
                    self._uses[statement.scope, text_of(node), role] += 1
            if statement.symbol in ("function", "class"):
                name, above = statement.function.rpartition(".")[2], tree.statements[statement.parent]
                self._taken[name].update(_parameters(statement))
                if above.symbol != "class":
                    self._homes["function"][name].add(above.scope)
                elif not name.endswith("__"):
                    is_property = re.search(r"property|\.setter", tree.source.lines[statement.line - 2])
                    self._homes["member" if is_property else "method"][name].update(_OWN)

    def edits(self, statement: Statement) -> Iterator[Edit]:
        """In no order; the likelier have the lower `turn`."""
        yield from _lost_results(statement)
        for node in expressions(statement):
            if (role := role_of(node)) and text_of(node) not in _OWN and not _is_defined(node):
                yield from self._exchanges(statement, node, role)
                yield from self._omissions(statement, node, role)
            elif node.type in ("argument_list", "expression_list", "tuple", "pattern_list"):
                yield from swaps(node)
            if node.type == "argument_list" and statement.scope:
                yield from self._left_behind(statement, node)
            yield from self._near_misses(statement, node)
            yield from _one_fewer(node)
            yield from kindred(node, _KINDRED)
            yield from _repetitions(node)
            yield from next_numbers(node)
            if _is_count(node):
                yield from off_by_one(node)
            if _is_tested(node):
                yield Edit(5, node, f"not ({text_of(node)})", f"negate `{short(node)}`")

    def _omissions(self, statement: Statement, node: Node, role: str) -> Iterator[Edit]:
        """A forgotten `self.`, or the brackets of a call."""
        name = text_of(node)
        if role == "variable" and "self" in self._homes["member"].get(name, ()):
            is_idle = self._uses[statement.scope, name, role] == 1
            yield Edit(0 if is_idle else 10, node, f"self.{name}", f"use `self.{name}` for `{name}`")
        if role == "member" and name in self._homes["method"]:
            yield Edit(0, node, f"{name}()", f"use `{name}()` for `{name}`")

    def _near_misses(self, statement: Statement, node: Node) -> Iterator[Edit]:
        """A part of a value for the whole, as its neighbours use it; and a variable for a constant or for `self`."""
        text, holder = text_of(node), node.parent.type if node.parent else ""
        if holder not in _USING or _is_assigned(node) or not statement.scope:
            return
        around = "\n".join(self._tree.source.lines[max(statement.line - 9, 0) : statement.end_line + 8])
        news = []
        if node.type in ("identifier", "attribute") and role_of(node) != "keyword":
            parts = re.findall(rf"(?<![\w.])(?:self\.)?{re.escape(text)}(?:\.\w+\b(?!\()|\[[\w-]+\])", around)
            news = [*dict.fromkeys(parts)][: 2 * (text not in _OWN)]
            if holder == "argument_list" and node.type == "identifier":
                news += ["self"] * ("self" in around and text != "self")
        if node.type in ("true", "false", "none", "integer") or text in _OWN:
            near = set(re.findall(r"\w+", around)) - set(
                re.findall(r"\w+", self._tree.source.lines[node.start_point[0]])
            )
            news = sorted(
                self._bound(statement.scope) & near, key=lambda name: self._uses[statement.scope, name, "variable"]
            )[:3]
        yield from (Edit(8 + at, node, new, f"use `{new}` for `{text}`") for at, new in enumerate(news))

    def _left_behind(self, statement: Statement, node: Node) -> Iterator[Edit]:
        """A name that a call does not pass on as the callee's parameter of that name; or a parameter that is idle."""
        callee = text_of(node.prev_named_sibling).rpartition(".")[2]
        given = [text_of(argument) for argument in operands(node)]
        own = _parameters(self._tree.statements[statement.scope])
        if given and given[-1] in self._taken[callee]:  # it may stand in the place of another
            yield Edit(3, operands(node)[-1], f"{given[-1]}={given[-1]}", f"pass on `{given[-1]}` by name")
        for name in dict.fromkeys((*own, *sorted(self._bound(statement.scope) & self._taken[callee]))):
            is_wanted = name in self._taken[callee] or self._uses[statement.scope, name, "variable"] <= 1
            if is_wanted and not re.search(rf"\b{name}\b", text_of(node)):
                yield Edit(1, node, f"({', '.join([*given, f'{name}={name}'])})", f"pass on `{name}`")

    def _fitting(self, statement: Statement, node: Node, role: str) -> Homes:
        """The names that could stand in a word's place, with their homes."""
        written, names = text_of(node), self._homes[role]
        if role == "function":  # a variable may hold one, and the old code may have called a built-in
            held = {name: {scope} for scope in self._scopes(statement) for name in sorted(self._bound(scope))}
            is_held = written in held or any(self._uses[statement.scope, name, "variable"] == 1 for name in held)
            return {
                **dict.fromkeys(sorted(_BUILT_IN.intersection(self._cues)), ()),
                **(held if is_held else {}),
                **names,
            }
        if role != "variable":
            return names
        if _is_assigned(node) and self._uses[statement.scope, written, role] > 1:
            return {}  # to set another variable would mostly just leave this one as it was
        scopes = set(self._scopes(statement)) | ({0} if self._uses[0, written, role] else set())
        return {name: homes for name, homes in names.items() if not homes.isdisjoint(scopes)}

    def _exchanges(self, statement: Statement, node: Node, role: str) -> Iterator[Edit]:
        """The names that may have been meant: alike, near at hand, and best of all defined and then never used."""
        written, home, names = text_of(node), _home(statement, node), self._fitting(statement, node, role)
        around = self._tree.source.lines[max(statement.line - 3, 0) : statement.end_line + 2]
        beside = set(re.findall(r"\w+", "\n".join(around))) if role == "variable" else set()
        bound = {name for scope in self._scopes(statement) for name in self._bound(scope)} if beside else set()
        matcher, scores = SequenceMatcher(None, "", written), {}
        for name in sorted(names, key=lambda name: home not in names[name])[:_COMPARED]:
            if name != written and name not in _OWN:
                matcher.set_seq1(name)
                is_near = home in names[name]
                is_local = role == "variable" and is_near
                uses = self._uses[statement.scope, name, role] if is_local else self._counts[name]
                is_cued = name.strip("\"'") in self._cues or name in beside
                scores[name] = matcher.ratio() + 0.4 * is_near + 0.4 * (uses == 1) + 0.25 * is_cued
                scores[name] -= 0.6 * (written in bound and name not in bound)  # a module or a builtin, most likely
        for at, name in enumerate(sorted(scores, key=lambda name: -scores[name])[:_OTHERS]):
            turn = round(8 * (2 - scores[name])) + 6 * (role == "text") + at // 2
            yield Edit(turn, node, name, f"use `{name}` for `{written}`")

    def _find_bound(self, scope: int) -> set[str]:
        """The parameters and variables of a function."""
        own = (at for at, statement in enumerate(self._tree.statements) if statement.scope == scope)
        return {
            *_parameters(self._tree.statements[scope]),
            *(name for at in own for name in self._tree.facts(at).writes),
        }

    def _scopes(self, statement: Statement) -> Iterator[int]:
        while statement.scope:
            yield statement.scope
            statement = self._tree.statements[self._tree.statements[statement.scope].parent]


def _parameters(function: Statement) -> list[str]:
    listed = function.node.child_by_field_name("parameters") if function.node else None
    names = (re.split(r"[\s:=]", text_of(one))[0] for one in (operands(listed) if listed else ()))
    return [name for name in names if name.isidentifier() and name not in _OWN]


def _one_fewer(node: Node) -> Iterator[Edit]:
    """A short list of choices without one of them."""
    items = operands(node) if node.type in ("tuple", "list", "set") else []
    for item in items if 2 < len(items) <= 6 and node.start_point[0] == node.end_point[0] else ():
        rest = text_of(node)[0] + ", ".join(text_of(other) for other in items if other != item) + text_of(node)[-1]
        yield Edit(10, node, rest, f"use `{rest}` for `{short(node)}`")


def _repetitions(node: Node) -> Iterator[Edit]:
    """In a raw string, which is likely to be a pattern, `*` for `+` or the reverse."""
    text = text_of(node)
    for found in _REPEATED.finditer(text) if node.type == "string" and text[0] == "r" else ():
        other, before = "+*".replace(found[0], ""), text[max(found.start() - 6, 2) : found.start()]
        new = text[: found.start()] + other + text[found.end() :]
        yield Edit(2, node, new, f"use `{before}{other}` for `{before}{found[0]}`")


def kindred(node: Node, families: Collection[str]) -> Iterator[Edit]:
    """A well-known function or an operator, for one that is easily taken for it."""
    has_sign = node.type in _WITH_SIGN
    word = node.children[1] if has_sign and len(node.children) == 3 else node if role_of(node) in _CALLED else None
    groups = (group for group in map(str.split, families) if word and text_of(word) in group)
    for other in dict.fromkeys(other for group in groups for other in group if other != text_of(word)):
        yield Edit(10 if has_sign else 4, word or node, other, f"use `{other}` for `{text_of(word)}`")


def next_numbers(node: Node) -> Iterator[Edit]:
    """One more and one less, for the numbers that `--deep` leaves: with a sign, a base or a suffix."""
    text = text_of(node) if node.type in ("integer", "number_literal") else ""
    if not text.isdecimal() and (found := _MARKED_INTEGER.fullmatch(text)):
        for step in (1, -1):
            new = (hex if "x" in text.lower() else str)(int(found[1], 0) + step) + found[2]
            yield Edit(4, node, new, f"use `{new}` for `{text}`")


def _lost_results(statement: Statement) -> Iterator[Edit]:
    """A value that is worked out and then dropped, though it was to be returned or kept."""
    node = statement.node
    if not node or not statement.scope or node.type != "expression_statement" or statement.symbol == "docstring":
        return
    if (value := operands(node)[0]).type in ("assignment", "augmented_assignment", "yield"):
        return
    if node.parent and operands(node.parent)[-1] == node:
        yield Edit(6, value, f"return {text_of(value)}", "use `return` before it")
    callee = value.child_by_field_name("function")
    if callee and callee.type == "attribute" and (name := text_of(operands(callee)[0])) not in _OWN:
        yield Edit(6, value, f"{name} = {text_of(value)}", f"use `{name} =` before it")


def role_of(node: Node) -> str:
    """Empty for what is no word."""
    if node.type in ("string", "string_literal", "char_literal"):
        return "text" if _WORD.fullmatch(text_of(node)) else ""
    if node.type not in ("identifier", "field_identifier") or not (parent := node.parent):
        return ""
    if _is_member(node):
        return "method" if _is_called(parent) else "member"
    if parent.type == "keyword_argument" and operands(parent)[0] == node:
        return "keyword"
    return "function" if _is_called(node) or parent.type == "function_declarator" else "variable"


def _is_member(node: Node) -> bool:
    return node.parent is not None and node in map(node.parent.child_by_field_name, ("attribute", "field"))


def _is_defined(node: Node) -> bool:
    return node.parent is not None and node.parent.type in ("function_definition", "class_definition")


def _is_assigned(node: Node) -> bool:
    return node.parent is not None and node.parent.type == "assignment" and operands(node.parent)[0] == node


def _is_count(node: Node) -> bool:
    """Whether it is a length, a counter, an index or the bound of a range, on one line."""
    if not (parent := node.parent) or node.start_point[0] != node.end_point[0]:
        return False
    if node.type == "call":
        return text_of(node.child_by_field_name("function")) == "len"
    in_range = parent.type == "argument_list" and text_of(parent.prev_sibling) == "range"
    is_passed = parent.type in ("argument_list", "subscript", "return_statement", "comparison_operator")
    is_counter = is_passed and _COUNTER.fullmatch(text_of(node).rpartition(".")[2]) is not None
    return node.type in ("identifier", "attribute") and (in_range or is_counter or parent.type == "slice")


def off_by_one(node: Node) -> Iterator[Edit]:
    """A forgotten `- 1` or `+ 1`."""
    binds = node.parent is not None and node.parent.type in ("binary_operator", "unary_operator", "binary_expression")
    for new in (f"{text_of(node)} {sign} 1" for sign in "-+"):
        yield Edit(9, node, f"({new})" if binds else new, f"use `{new}` for `{short(node)}`")


def _is_called(node: Node) -> bool:
    return node.parent is not None and node.parent.child_by_field_name("function") == node


def _home(statement: Statement, node: Node) -> int | str:
    return text_of(operands(node.parent)[0]) if node.parent and _is_member(node) else statement.scope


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
