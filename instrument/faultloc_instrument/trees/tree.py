"""Reduce a source file to a tree of statements, in which every executed line belongs to exactly one."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache
from itertools import pairwise

from tree_sitter import Language, Node, Parser, Range

from ..runs.run import Source
from .c import C
from .cpp import CPP, is_cpp
from .facts import Facts, facts_of_nodes, facts_of_text
from .grammar import Grammar
from .python import PYTHON

GRAMMARS = (PYTHON, C, CPP)
MAX_PARSED_CHARACTERS = 8 * 2**20
_BARE = frozenset({"else", "try", "finally", "label", "do"})
_WORD = re.compile(r"\w")


@dataclass(slots=True)
class Statement:
    """A node of the tree. `line` to `end_line` is the statement, or the header of a compound one, from 1.

    `last_line` is where its body ends. `scope` is the position of the function it is in (its own, for a function's
    header), or 0 outside any. `function` is that function's dotted name; in a class body, the class's name.
    Statements that share a line are one node, since coverage cannot tell them apart.
    """

    symbol: str
    parent: int
    line: int
    end_line: int
    last_line: int
    scope: int = 0
    function: str = ""
    node: Node | None = None
    parts: list[Node] = field(default_factory=list)


@dataclass
class Tree:
    """`statements[0]` is the file, and parents come before their children. `owner[n]` is line `n`'s statement, or 0."""

    source: Source
    grammar: Grammar | None
    statements: list[Statement]
    owner: list[int]
    _facts: dict[int, Facts] = field(default_factory=dict)

    def facts(self, position: int) -> Facts:
        """What a statement mentions. Worked out on demand: most statements are never asked about."""
        if (facts := self._facts.get(position)) is None:
            statement = self.statements[position]
            if self.grammar and statement.node:
                facts = facts_of_nodes(self.grammar, statement.node, statement.parts)
            else:
                facts = facts_of_text(self.source.lines[statement.line - 1] if position else "")
            self._facts[position] = facts
        return facts

    def enclosing(self, line: int) -> int:
        """The innermost statement whose header or body holds a line."""
        position = next((self.owner[above] for above in range(line, 0, -1) if self.owner[above]), 0)
        while position and self.statements[position].last_line < line:
            position = self.statements[position].parent
        return position


def grammar_for(path: str) -> Grammar | None:
    """The grammar for a file's name, if there is one."""
    return next((grammar for grammar in GRAMMARS if path.endswith(grammar.suffixes)), None)


def parse(source: Source, executed: Iterable[int] = ()) -> Tree:
    """Parse a file. Each `executed` line that no statement explains becomes a statement of symbol `line`.

    So a part that does not parse costs only that part, and a language without a grammar is ranked line by line.
    """
    count = len(source.lines)
    grammar = grammar_for(source.path) if len(source.text) <= MAX_PARSED_CHARACTERS else None
    if grammar is C and not source.path.endswith(".c") and is_cpp(source.text):
        grammar = CPP
    tree = Tree(source, grammar, [Statement("module", -1, 1, 1, count)], [0] * (count + 1))
    executed = list(executed)
    if grammar:
        for root in _roots(grammar, source.text.encode("utf-8", "replace"), source.executable or executed):
            _reduce(tree, grammar, root)
    return with_lines(tree, executed)


@lru_cache(maxsize=256)
def parsed(path: str, text: str, executable: tuple[int, ...]) -> Tree:
    """`parse`, remembered: isolation and each ranking read the same files, and so do one project's bugs in a corpus."""
    return parse(Source(path, text, executable=executable))


def with_lines(tree: Tree, executed: Iterable[int]) -> Tree:
    """A tree in which each of these lines has a statement. The given one is not changed, and not parsed again."""
    lacking = [line for line in executed if 1 <= line < len(tree.owner) and not tree.owner[line]]
    if lacking:
        tree = replace(tree, statements=list(tree.statements), owner=list(tree.owner), _facts={})
    for line in lacking:
        if not tree.owner[line]:
            _adopt(tree, line)
    return tree


@cache
def _language(grammar: int) -> Language:
    return GRAMMARS[grammar].language()


def _roots(grammar: Grammar, source: bytes, live: Collection[int]) -> list[Node]:
    """One parse tree; or, after an error, one for each top-level part, so that no recovery can reach past its part."""
    language, text = _language(GRAMMARS.index(grammar)), grammar.prepare(source, live)
    root = Parser(language).parse(text).root_node
    if not root.has_error:
        return [root]
    mended, cuts = grammar.mend(text)
    if mended == text and not cuts:
        return [root]
    text = mended
    roots, row = [], 0
    for start, stop in pairwise(sorted({0, *cuts, len(text)})):
        end = (row + text.count(b"\n", start, stop), stop - text.rfind(b"\n", 0, stop) - 1)
        roots.append(Parser(language, included_ranges=[Range((row, 0), end, start, stop)]).parse(text).root_node)
        row = end[0]
    return roots


def _reduce(tree: Tree, grammar: Grammar, root: Node) -> None:
    nested = grammar.statements | grammar.containers

    def is_nested(node: Node) -> bool:
        return node.type in nested and (node.type not in grammar.definitions or bool(node.child_by_field_name("body")))

    stack: list[tuple[Node, int, list[Node]]] = [(root, 0, [])]
    while stack:
        node, parent, footer = stack.pop()
        if footer:
            _add(tree, grammar, node, "while", footer, parent)
            continue
        children = node.children
        if node.type in grammar.statements and is_nested(node):
            symbol = grammar.symbol(node)
            parts = [child for child in children if not is_nested(child) and not child.is_extra]
            if symbol == "do":  # its test is a statement of its own, so that a report points at the right line
                parts, footer = parts[:1], parts[1:]
            if len(parts) == 1 and parts[0].type == ";" and len(children) > 1:  # after a class within a class
                parts = []
            if parts:
                parent = _add(tree, grammar, node, symbol, parts, parent)
            if footer:
                stack.append((node, parent, footer))
            children = [child for child in children if is_nested(child) or child.is_error]
            if grammar.closures and parts:
                children = [*_open_closures(tree, grammar, parts, parent), *children]
        stack += [(child, parent, []) for child in reversed(children) if child.child_count]


def _open_closures(tree: Tree, grammar: Grammar, parts: list[Node], position: int) -> list[Node]:
    """The bodies of a statement's lambdas that have lines of their own. The statement gives those lines up."""
    bodies, stack, statement = [], list(reversed(parts)), tree.statements[position]
    while stack:
        node = stack.pop()
        if node.end_point[0] - node.start_point[0] < 2:
            continue
        if node.type in grammar.closures and (body := node.child_by_field_name("body")):
            bodies.append(body)
            for line in range(body.start_point[0] + 2, body.end_point[0] + 1):
                tree.owner[line] = 0
            statement.end_line = min(statement.end_line, body.start_point[0] + 1)
        else:
            stack += reversed(node.children)
    return bodies


def _add(tree: Tree, grammar: Grammar, node: Node, symbol: str, parts: list[Node], parent: int) -> int:
    """Enter a statement, and return the position that its body's statements hang from."""
    line, last_line = parts[0].start_point[0] + 1, _last_line(node)
    if position := tree.owner[line]:
        statement = tree.statements[position]
        statement.parts += parts
        statement.last_line = max(statement.last_line, last_line)
        if statement.symbol in _BARE:
            statement.symbol, statement.node = symbol, node
    else:
        position, above = len(tree.statements), tree.statements[parent]
        statement = Statement(symbol, parent, line, line, last_line, above.scope, above.function, node, parts)
        if symbol in ("function", "class"):
            statement.function = grammar.separator.join(filter(None, (above.function, grammar.name(node))))
        if symbol == "function":
            statement.scope = position
        tree.statements.append(statement)
    parts = [part for part in parts if not part.is_missing] or parts
    statement.end_line = max(statement.end_line, _last_line(parts[-1]))
    for owned in range(line, statement.end_line + 1):
        tree.owner[owned] = tree.owner[owned] or position
    return position


def _last_line(node: Node) -> int:
    row, column = node.end_point
    return row if column == 0 and row > node.start_point[0] else row + 1


def _adopt(tree: Tree, line: int) -> None:
    parent = tree.enclosing(line)
    text = tree.source.lines[line - 1]
    if parent and not _WORD.search(text):  # a closing brace is no place to look; it ran, so its statement did
        tree.owner[line] = parent
    elif text.strip():
        above = tree.statements[parent]
        tree.owner[line] = len(tree.statements)
        tree.statements.append(Statement("line", parent, line, line, line, above.scope, above.function))
