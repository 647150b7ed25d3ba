"""The slips that programmers make, as edits that leave no trace in the layout of the code."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from random import Random

from tree_sitter import Node

from faultloc_instrument.experiments.dialects import dialect_of, expressions, operands
from faultloc_instrument.experiments.mixups import swaps
from faultloc_instrument.experiments.operators import expression_edits
from faultloc_instrument.runs.splice import Moved
from faultloc_instrument.trees import Statement, Tree
from faultloc_instrument.trees.grammar import text_of

# No one writes these, so a model could learn to spot them.
_ODD = re.compile(
    r"[-+] ?0\b(?!\.)|[*/] [01]\b(?!\.)|--\d|\[0:0?\]"  # arithmetic that does nothing
    r"|(?<![\w.>])([\w.>\[\]-]+) (?:[=!<>]?=|is|or|and|-) \1(?![\w.(\[-])"  # the same thing on both sides
)
_DROPPABLE = frozenset({"assign", "update", "call", "delete", "break", "continue", "raise", "return"})
_LEAVING = frozenset({"return", "raise", "break", "continue", "goto", "assign"})
_SUPPORT = frozenset({"import", "docstring", "class", "function", "decorator", "declaration", "assert", "line"})
_FAMILIAR = frozenset({"isinstance", "issubclass", "getattr", "hasattr", "setattr", "super"})
Options = Iterator[tuple[Node, str]]


@dataclass(frozen=True)
class Mutant:
    """Lines `first` to `last` of a file give way to `rows`. `line` and `end_line` span the statement that changes."""

    path: str
    line: int
    end_line: int
    first: int
    last: int
    rows: tuple[str, ...]

    def applied(self, lines: list[str]) -> Moved:
        """The file with the fault, and where its lines are then."""
        stop, lost = self.first + len(self.rows), self.last - self.first + 1 - len(self.rows)
        numbers = {line: line for line in range(1, stop)}
        numbers |= {line: line - lost for line in range(self.last + 1, len(lines) + 1)}
        return Moved("\n".join([*lines[: self.first - 1], *self.rows, *lines[self.last :]]), numbers)


class Mutator:
    """Makes faults for one file. Wrong names are drawn from the file itself, so that they could have been meant."""

    def __init__(self, tree: Tree) -> None:
        self._tree, self._dialect = tree, dialect_of(tree)
        self._kinds: dict[str, tuple[int, Callable[[Statement, Node], Options]]] = {
            "expression": (5, self._slip),
            "variable": (2, self._wrong_variable),
            "member": (2, self._wrong_member),
            "function": (1, self._wrong_function),
            "arguments": (2, self._swapped_arguments),
            "literal": (1, self._wrong_literal),
        }

    def choose(self, position: int, rng: Random) -> Mutant | None:
        """One fault for a statement: first its kind, among those that fit, and then one of that kind."""
        kinds = self.mutants(position)
        weights = [self._kinds[kind][0] if kind in self._kinds else 2 for kind in kinds]
        return rng.choice(rng.choices(list(kinds.values()), weights)[0]) if kinds else None

    def mutants(self, position: int) -> dict[str, list[Mutant]]:
        """Every fault for a statement, by kind."""
        statement = self._tree.statements[position]
        is_local = statement.symbol == "declaration" and statement.scope
        if not statement.node or statement.node.has_error or (statement.symbol in _SUPPORT and not is_local):
            return {}
        nodes = list(expressions(statement))
        found = {"omission": list(self._omission(position))}
        for kind, (_, options) in self._kinds.items():
            made = (self._replacing(statement, *option) for node in nodes for option in options(statement, node))
            found[kind] = [mutant for mutant in made if mutant]
        return {kind: mutants for kind, mutants in found.items() if mutants}

    def _replacing(self, statement: Statement, node: Node, text: str) -> Mutant | None:
        (row, start), (end_row, stop) = node.start_point, node.end_point
        if row != end_row or text == text_of(node):
            return None
        old = self._tree.source.lines[row]
        data = old.encode("utf-8", "replace")
        new = data[:start].decode() + text + data[stop:].decode()
        if len(_ODD.findall(new)) > len(_ODD.findall(old)):
            return None
        return Mutant(self._tree.source.path, statement.line, statement.end_line, row + 1, row + 1, (new,))

    def _omission(self, position: int) -> Iterator[Mutant]:
        """Leave out a statement, or a guard with its body, where the block holds others."""
        statements = self._tree.statements
        statement, node = statements[position], statements[position].node
        assert node
        body = [other for other in statements[position + 1 : position + 3] if other.line <= statement.last_line]
        is_guard = statement.symbol == "if" and len(body) == 1 and body[0].symbol in _LEAVING
        if not statement.scope or not (is_guard or statement.symbol in _DROPPABLE):
            return
        if not node.parent or node.parent.type not in ("block", "compound_statement"):
            return
        others = [other for other in operands(node.parent) if other != node]
        if any(
            other.start_point[0] < statement.last_line and statement.line <= other.end_point[0] + 1 for other in others
        ):
            return
        if any(not text_of(other).lstrip("rbu").startswith(('"', "'")) for other in others):
            lines, last = self._tree.source.lines, statement.last_line
            if not lines[statement.line - 2].strip() and last < len(lines) - 1 and not lines[last].strip():
                last += 1  # or two blank lines would mark the spot
            elif lines[statement.line - 2].rstrip().endswith((":", "{")) and last < len(lines) - 1:
                last += not lines[last].strip()
            yield Mutant(self._tree.source.path, statement.line, statement.end_line, statement.line, last, ())

    def _slip(self, statement: Statement, node: Node) -> Options:
        if node.type not in ("conditional_expression", "if_clause"):  # `a if True else b` is no one's mistake
            yield from ((edit.node, edit.text) for edit in expression_edits(node, self._dialect))

    def _wrong_variable(self, statement: Statement, node: Node) -> Options:
        if node.type == "identifier" and statement.scope and _is_read(node):
            known = [name for name, line in self._locals.get(statement.scope, {}).items() if line < statement.line]
            if text_of(node) in known:
                yield from _alike(node, known, 0.2)

    def _wrong_member(self, statement: Statement, node: Node) -> Options:
        if node.type == self._dialect.member:
            yield from _alike(operands(node)[-1], self._peers[self._role(node)])

    def _wrong_function(self, statement: Statement, node: Node) -> Options:
        if node.type == "identifier" and self._arity(node) is not None:
            yield from _alike(node, self._peers[self._role(node)])

    def _wrong_literal(self, statement: Statement, node: Node) -> Options:
        if _is_word(node):
            yield from _alike(node, self._peers[self._role(node)])

    def _swapped_arguments(self, statement: Statement, node: Node) -> Options:
        callee = text_of(node.parent.child_by_field_name("function") if node.parent else None)
        if node.type in ("argument_list", "expression_list") and callee not in _FAMILIAR:
            yield from ((edit.node, edit.text) for edit in swaps(node))

    def _arity(self, node: Node) -> int | None:
        """How many arguments a node is called with, if it is called."""
        call = node.parent
        if call and call.type == self._dialect.call and call.child_by_field_name("function") == node:
            return len(operands(call.child_by_field_name("arguments") or call))
        return None

    def _role(self, node: Node) -> tuple[object, ...]:
        """Names of one role can stand in for each other: members of one object, callees of as many arguments."""
        receiver = text_of(operands(node)[0]) if node.type == self._dialect.member else ""
        return node.type, receiver, self._arity(node)

    @cached_property
    def _peers(self) -> dict[tuple[object, ...], list[str]]:
        peers: dict[tuple[object, ...], dict[str, None]] = {}
        for node in (node for statement in self._tree.statements for node in expressions(statement)):
            if node.type == self._dialect.member:
                peers.setdefault(self._role(node), {})[text_of(operands(node)[-1])] = None
            elif _is_word(node) or (node.type == "identifier" and self._arity(node) is not None):
                peers.setdefault(self._role(node), {})[text_of(node)] = None
        return {role: list(names) for role, names in peers.items()}

    @cached_property
    def _locals(self) -> dict[int, dict[str, int]]:
        """For each function, the line on which each of its variables is first bound."""
        found: dict[int, dict[str, int]] = {}
        for statement in self._tree.statements:
            for node in expressions(statement) if statement.scope else ():
                if node.type == "identifier" and _is_bound(node) and text_of(node) not in ("self", "cls", "_"):
                    found.setdefault(statement.scope, {}).setdefault(text_of(node), statement.line)
        return found


def _alike(node: Node, names: list[str], likeness: float = 0.4) -> Options:
    others = [name for name in names if name != text_of(node)]
    return ((node, name) for name in get_close_matches(text_of(node), others, n=2, cutoff=likeness))


def _is_word(node: Node) -> bool:
    return node.type in ("string", "char_literal") and bool(re.fullmatch(r"""(["'])[^\s"']{1,20}\1""", text_of(node)))


def _field(node: Node) -> str | None:
    parent = node.parent
    return parent.field_name_for_child(parent.children.index(node)) if parent else None


def _is_bound(node: Node) -> bool:
    holder, field = node.parent.type if node.parent else "", _field(node)
    if holder in ("parameters", "typed_parameter", "pattern_list", "as_pattern_target") or field == "declarator":
        return holder != "function_declarator"
    return (field == "name" and holder.endswith("_parameter")) or (
        field == "left" and holder in ("assignment", "for_statement")
    )


def _is_read(node: Node) -> bool:
    return not _is_bound(node) and _field(node) not in ("attribute", "name")
