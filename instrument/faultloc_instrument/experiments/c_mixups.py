"""Edits that put right a mix-up in a C statement. Names are chosen so that most of them compile."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from tree_sitter import Node

from ..trees import Statement, Tree
from ..trees.grammar import text_of
from .dialects import C, expressions, operands, sides
from .mixups import Homes, Mixups, kindred, next_numbers, off_by_one, role_of, swaps
from .operators import Edit, short

_KINDRED = (
    *("strchr strrchr", "strcmp strcasecmp", "strncmp strncasecmp memcmp", "memcpy memmove strncpy", "strlen sizeof"),
    *("isalpha isalnum", "isdigit isxdigit", "tolower toupper", "ceil floor", "strtol strtoul", "strspn strcspn"),
    *("< >", "<= >=", "== <= >=", "!= < >", "= += |=", "-= =", "& &&", "| ||", "/ %"),
)
_ARITHMETIC = re.compile(r"\b(u?int\w*|long|short|char|unsigned|signed|float|double|_?[Bb]ool|s?size_t|ptrdiff_t)\b")
_NUMBER = "number"
_COMMENT = re.compile(r"//.*|/\*[\s\S]*?\*/|^\s*#.*", re.MULTILINE)
_RECORD = re.compile(r"\b(struct|union|enum)\b[\w\s:]{0,200}\{((?:[^{}]|\{[^{}]*\})*+)\}")
_FIELD = re.compile(r"\b([A-Za-z_]\w*+)\s*+(?:\[[^]]*\]\s*)*+(?::\s*\d+\s*)?$")
_ENUMERATOR = re.compile(r"(?:^|,)\s*([A-Za-z_]\w*)")
_CHARACTERS = ("'\\0'", "'0'", "' '", "'\\n'")
_MOST_SIBLINGS = 200
_WITH_TARGET = ("subscript_expression", "init_declarator", "assignment_expression")  # their first part is no value
_USING = ("argument_list", "return_statement", "binary_expression", *_WITH_TARGET)


class _Variable(NamedTuple):
    """It is known from byte `start` to `end`. Two variables of one `shape` can stand in for each other."""

    name: str
    shape: str
    start: int
    end: int


class CMixups(Mixups):
    """For one file of C or C++. The texts of `headers` tell which other members a structure or an enumeration has.

    On the lines that the compiler `warned` of, a name may be of the wrong type.
    """

    def __init__(
        self, tree: Tree, cues: Collection[str], headers: Iterable[str] = (), warned: Collection[int] = ()
    ) -> None:
        super().__init__(tree, {*cues, *(character.strip("'") for character in _CHARACTERS)})
        self._warned = warned
        self._siblings: dict[str, set[str]] = defaultdict(set)
        for text in (tree.source.text, *headers):
            for kind, body in _RECORD.findall(_COMMENT.sub(" ", text)):
                for names in [_ENUMERATOR.findall(body)] if kind == "enum" else _fields_by_shape(body):
                    for name in names[:_MOST_SIBLINGS]:
                        self._siblings[name].update(names[:_MOST_SIBLINGS])
        self._variables: dict[int, list[_Variable]] = defaultdict(list)
        self._arities: dict[str, set[int]] = defaultdict(set)
        for statement in tree.statements[1:]:
            for node in expressions(statement):
                if node.type == "identifier" and statement.scope and (variable := _declared(node)):
                    self._variables[statement.scope].append(variable)
                elif node.type in ("identifier", "field_identifier") and (arity := _arity(node)) is not None:
                    self._arities[text_of(node)].add(arity)
        self._locals = {variable.name for own in self._variables.values() for variable in own}

    def edits(self, statement: Statement) -> Iterator[Edit]:
        yield from _lost_break(statement)
        for node in expressions(statement):
            if (role := role_of(node)) and not _is_declarator(node):
                yield from self._exchanges(statement, node, role)
            elif node.type == "argument_list":
                yield from swaps(node)
            yield from kindred(node, _KINDRED)
            yield from _misspelt_operators(node)
            yield from _regrouped(node)
            yield from next_numbers(node)
            if self._is_count(statement, node):
                yield from off_by_one(node)
            if _is_tested(node):
                yield Edit(5, node, f"!({text_of(node)})", f"negate `{short(node)}`")

    def _known(self, statement: Statement, node: Node) -> dict[str, str]:
        """The shapes of the local variables that can be named here."""
        own = self._variables[statement.scope]
        return {one.name: one.shape for one in own if one.start <= node.start_byte < one.end}

    def _fitting(self, statement: Statement, node: Node, role: str) -> Homes:
        written, names = text_of(node), self._homes[role]
        if role in ("function", "method"):
            return {name: homes for name, homes in names.items() if _arity(node) in self._arities[name]}
        if role == "text":
            return {name: names.get(name, ()) for name in (*names, *_CHARACTERS) if name[0] == written[0]}
        if role == "member":
            kin = sorted(self._siblings[written])  # of the same type; the others only if the object has them elsewhere
            home = text_of(operands(node.parent)[0]) if node.parent else ""
            others = {name: () for name, homes in names.items() if home in homes}
            return others | {name: names.get(name, ()) for name in kin} if kin else names
        if written in (known := self._known(statement, node)):
            depth = known[written].count("*")  # two names of types may mean the same; the compiler will tell
            return {
                name: {statement.scope} if shape == known[written] else ()
                for name, shape in known.items()
                if shape.count("*") == depth
                or "void" in shape + known[written]
                or node.start_point[0] + 1 in self._warned
            }
        outer = (name for name in names if name not in self._locals and name.isupper() == written.isupper())
        siblings = sorted(self._siblings[written] - self._locals) if written not in self._homes["member"] else ()
        return {name: names.get(name, ()) for name in siblings or outer}

    def _is_count(self, statement: Statement, node: Node) -> bool:
        """Whether it is a length or a number, and is used as it is."""
        if not (parent := node.parent) or parent.type not in _USING or _is_tested(node):
            return False
        if parent.type in _WITH_TARGET and operands(parent)[0] == node:
            return False
        if node.type == "call_expression":
            return text_of(node.child_by_field_name("function")).endswith(("len", "length", "size", "count"))
        if node.type == "identifier":
            return self._known(statement, node).get(text_of(node), "").removesuffix("*") == _NUMBER
        return node.type == "sizeof_expression" or (node.type == "field_expression" and parent.type != "argument_list")


def _shape(kind: str, stars: int) -> str:
    return (_NUMBER if _ARITHMETIC.search(kind) else kind.strip().rpartition(" ")[2]) + "*" * stars


def _fields_by_shape(body: str) -> Iterable[list[str]]:
    """The names in a structure's text. It may be in any header, and those are not parsed."""
    fields: dict[str, list[str]] = defaultdict(list)
    for declaration in (one for one in re.split(r"[;{}]", body) if "(" not in one):
        kind = ""
        for part in declaration.split(","):
            if found := _FIELD.search(part):
                kind = kind or part[: found.start()].replace("*", "")
                fields[_shape(kind, part.count("*") + part.count("["))].append(found[1])
    return fields.values()


def _is_declarator(node: Node) -> bool:
    return node.parent is not None and node in node.parent.children_by_field_name("declarator")


def _declared(name: Node) -> _Variable | None:
    """The variable or parameter, if this is where it is declared."""
    node, stars, start = name, 0, 0
    while node.parent and (_is_declarator(node) or node.parent.type == "reference_declarator"):
        node, start = node.parent, node.end_byte
        stars += node.type in ("pointer_declarator", "array_declarator")
    if node.type not in ("declaration", "parameter_declaration") or not (block := node.parent):
        return None
    while node.type == "parameter_declaration" and block.parent and block.type != "function_definition":
        block = block.parent
    shape = _shape(text_of(node.child_by_field_name("type")), stars)
    return _Variable(text_of(name), shape, start, block.end_byte)


def _arity(name: Node) -> int | None:
    """How many arguments a function is called or declared with here."""
    node = name.parent if name.parent and name.parent.child_by_field_name("field") == name else name
    if not node or not (parent := node.parent) or operands(parent)[0] != node:
        return None
    listed = parent.child_by_field_name("arguments") or parent.child_by_field_name("parameters")
    return sum(text_of(one) != "void" for one in operands(listed)) if listed else None


def _is_tested(node: Node) -> bool:
    """Whether only a node's truth matters. A comparison and the condition of an `if` have edits of their own."""
    if not (parent := node.parent) or node.type in ("unary_expression", "binary_expression"):
        return False
    if parent.type in ("conditional_expression", "for_statement"):
        return parent.child_by_field_name("condition") == node
    if parent.type in ("parenthesized_expression", "condition_clause"):
        return parent.parent is not None and parent.parent.type in ("while_statement", "do_statement")
    return (parts := sides(parent, C)) is not None and parts[1].type in C.logical


def _misspelt_operators(node: Node) -> Iterator[Edit]:
    """`i++` for `++i`, `=` for `==`, and the size of a pointer for that of its target."""
    text, holder = text_of(node), node.parent.type if node.parent else ""
    news = []
    if node.type == "update_expression" and holder not in ("expression_statement", "for_statement"):
        news = [text[2:] + text[:2] if text[:2] in ("++", "--") else text[-2:] + text[:-2]]
    elif node.type == "assignment_expression" and holder in ("parenthesized_expression", "condition_clause"):
        news = [text.replace(" = ", " == ", 1)]
    elif node.type == "sizeof_expression" and (found := re.fullmatch(r"sizeof ?\(([\w.>-]+)\)", text)):
        news = [f"sizeof(*{found[1]})"]
    yield from (Edit(4, node, new, f"use `{new}` for `{short(node)}`") for new in news)


def _regrouped(node: Node) -> Iterator[Edit]:
    """Brackets where two operators meet without any, as in `flags & MASK == 0`."""
    if not (parts := sides(node, C)) or "\n" in text_of(node):
        return
    left, sign, right = map(text_of, parts)
    for at in (0, 2):
        if (
            (inner := sides(parts[at], C))
            and inner[1].type != sign
            and (sign in C.logical) == (inner[1].type in C.logical)
        ):
            a, other, b = map(text_of, inner)
            new = f"({left} {sign} {a}) {other} {b}" if at else f"{a} {other} ({b} {sign} {right})"
            yield Edit(12, node, new, f"use `{new}`")


def _lost_break(statement: Statement) -> Iterator[Edit]:
    node = statement.parts[-1].parent if statement.parts else None
    case = node.parent if node and node.type == "expression_statement" else None
    if node and case and case.type == "case_statement" and operands(case)[-1] == node and case.next_named_sibling:
        yield Edit(2, node, f"{text_of(node)} break;", "use `break` after it")
