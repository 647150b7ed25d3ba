"""What a statement mentions: names, literals and operators, found without resolving any of them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from tree_sitter import Node

from .grammar import Grammar, text_of

_PUNCTUATION = frozenset("()[]{},.:;")
_TOKEN = re.compile(r"""(?P<name>[^\W\d]\w*)(?P<call>\s*\()?|(?P<number>\d[\w.]*)|"(?P<string>[^"]*)"|[^\w\s]""")


@dataclass(slots=True)
class Facts:
    """`size` counts parse-tree nodes. `names` holds all identifiers; `writes` and `calls` are among them."""

    size: int = 0
    names: list[str] = field(default_factory=list)
    writes: list[str] = field(default_factory=list)
    calls: list[str] = field(default_factory=list)
    strings: list[str] = field(default_factory=list)
    numbers: list[str] = field(default_factory=list)
    operators: list[str] = field(default_factory=list)


def facts_of_nodes(grammar: Grammar, statement: Node, parts: Sequence[Node]) -> Facts:
    """Gather the facts of a statement from `parts`, the nodes of its header."""
    facts = Facts(size=1)
    if statement.type in grammar.assignments:
        facts.writes += _targets(grammar, statement.child_by_field_name(grammar.assignments[statement.type]))
    stack = list(reversed(parts))
    while stack:
        node = stack.pop()
        kind = node.type
        if not node.is_named:
            if kind not in _PUNCTUATION:
                facts.operators.append(kind)
            continue
        if kind == "comment" or (kind in grammar.containers and node.end_point[0] > node.start_point[0] + 1):
            continue
        facts.size += 1
        if kind in grammar.identifiers:
            facts.names.append(text_of(node))
        elif kind in grammar.strings:
            facts.strings.append(text_of(node))
        elif kind in grammar.numbers:
            facts.numbers.append(text_of(node))
        elif kind in grammar.raw:
            _add_tokens(facts, text_of(node))
        else:
            if kind in grammar.calls:
                facts.calls += _targets(grammar, node.child_by_field_name(grammar.calls[kind]))[:1]
            elif kind in grammar.assignments:
                facts.writes += _targets(grammar, node.child_by_field_name(grammar.assignments[kind]))
            stack += reversed(node.children)
    return facts


def _targets(grammar: Grammar, target: Node | None) -> list[str]:
    """The names that a target stands for: `b` for `a.b`, `a` for `a[i]`, both for `a, b`."""
    names, stack = [], [target]
    while stack:
        if (node := stack.pop()) is None:
            continue
        if node.type in grammar.identifiers:
            names.append(text_of(node))
        elif node.type in grammar.accessors:
            stack.append(node.child_by_field_name(grammar.accessors[node.type]))
        else:
            stack += reversed(node.named_children)
    return names


def facts_of_text(text: str) -> Facts:
    """A best guess at the facts of a line that no grammar explains."""
    facts = Facts(size=1)
    _add_tokens(facts, text)
    return facts


def _add_tokens(facts: Facts, text: str) -> None:
    for token in _TOKEN.finditer(text):
        if name := token["name"]:
            facts.names.append(name)
            if token["call"]:
                facts.calls.append(name)
        elif token["number"]:
            facts.numbers.append(token["number"])
        elif token["string"] is not None:
            facts.strings.append(token["string"])
        elif token[0] in _PUNCTUATION:
            continue
        else:
            facts.operators.append(token[0])
        facts.size += 1
