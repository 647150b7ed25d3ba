"""The table that tells how one language's parse trees reduce to statements."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

from tree_sitter import Language, Node


@dataclass(frozen=True)
class Grammar:
    """Every set and key below holds tree-sitter node types.

    symbol: the statement symbol of a node whose type is in `statements`. Languages use the same symbol for the same
        idea (`if`, `assign`, `call`, `return`), which lets one model serve them all.
    containers: nodes that only hold statements, such as blocks.
    name: what a `function` or `class` statement is called.
    calls, assignments: the field that holds the callee, or the target.
    accessors: for `a.b` and `a[i]`, the field that names what is called or changed.
    mend: for text that does not parse, the text without its stray brackets and the offsets of its top-level parts.
    prepare: the text to parse, given the lines known to be code. Like `mend`, it moves no byte and no line end.
    raw: leaves that hold unparsed code, such as the body of a macro.
    definitions: those of the `statements` that are none if they lack a body, as `struct point` in a declaration.
    closures: expressions whose body holds statements.
    separator: what joins the name of a class to that of its function.
    """

    language: Callable[[], Language]
    suffixes: tuple[str, ...]
    statements: frozenset[str]
    symbol: Callable[[Node], str]
    containers: frozenset[str]
    name: Callable[[Node], str]
    identifiers: frozenset[str]
    strings: frozenset[str]
    numbers: frozenset[str]
    calls: Mapping[str, str]
    assignments: Mapping[str, str]
    accessors: Mapping[str, str]
    mend: Callable[[bytes], tuple[bytes, list[int]]]
    prepare: Callable[[bytes, Collection[int]], bytes] = lambda source, live: source
    raw: frozenset[str] = frozenset()
    definitions: frozenset[str] = frozenset()
    closures: frozenset[str] = frozenset()
    separator: str = "."


def text_of(node: Node | None) -> str:
    """A node's source text."""
    return (node.text or b"").decode("utf-8", "replace") if node else ""
