"""Changes that take their words from the user's own edits: from the old code, or from a like edit elsewhere."""

from __future__ import annotations

import re
from collections.abc import Iterator
from difflib import get_close_matches
from itertools import islice

from ..project.inert import token_spans
from ..project.rewrites import Rewrites, Step, Swap
from ..runs.run import AS_BEFORE, AS_ELSEWHERE
from ..trees import Statement, Tree
from ..trees.grammar import text_of
from .bench import Change
from .dialects import PYTHON, dialect_of

_LITERALS = (re.compile(r"""["'].*"""), re.compile(r"\d\w*"))
_MOST_LINES, _MOST_LITERALS, _MOST_LOST = 200, 6, 4
_NO_STATEMENT = re.compile(r"(if|elif|else|for|while|with|try|def|class|case|switch|do)\b|[@#\"'{}]|.*[{(]$")


def recalled(tree: Tree, statement: Statement, rewrites: Rewrites) -> Iterator[Change]:
    """The likeliest first: take back an odd step, take one that was left out, and put back a constant or a line."""
    if not statement.node or statement.symbol in ("docstring", "import"):
        return
    lines = {n: tree.source.lines[n - 1] for n in range(statement.line, statement.end_line + 1)[:_MOST_LINES]}
    swaps = [(n, swap, AS_BEFORE) for n, text in lines.items() for swap in rewrites.oddities(text)]
    swaps += (
        (n, swap, AS_ELSEWHERE)
        for n, text in lines.items()
        for swap in rewrites.omissions(tree.source.path, text, is_suspect=True)
    )
    swaps.sort(key=lambda one: len(one[1].step.old) + len(one[1].step.new))
    literals = ((n, swap, AS_BEFORE) for n, text in lines.items() for swap in _literals(tree, text, rewrites))
    for line, swap, source in (*swaps, *islice(literals, _MOST_LITERALS)):
        text = lines[line]
        start, end = (_byte(tree, line, at) for at in (swap.start, swap.end))
        words = f"use `{swap.text}` for `{text[swap.start : swap.end]}`{source}"
        code = (text[: swap.start] + swap.text + text[swap.end :]).strip()
        yield Change(tree, statement, start, end, swap.text, words, code)
    yield from islice(_lost_lines(tree, statement, rewrites), _MOST_LOST)


def _byte(tree: Tree, line: int, column: int) -> int:
    lines = tree.source.lines
    return len("\n".join([*lines[: line - 1], lines[line - 1][:column]]).encode("utf-8", "replace"))


def _literals(tree: Tree, text: str, rewrites: Rewrites) -> Iterator[Swap]:
    """For each string or number, the most like it among those that the change took away."""
    for start, end in token_spans(tree.source.path, text):
        for kind in (kind for kind in _LITERALS if kind.fullmatch(text[start:end])):
            lost = filter(kind.fullmatch, rewrites.lost_words)
            for old in get_close_matches(written := text[start:end], list(islice(lost, 200)), 2, 0):
                if old.strip("\"'") != written.strip("\"'"):
                    yield Swap(start, end, old, Step((old,), (written,)))


def _lost_lines(tree: Tree, statement: Statement, rewrites: Rewrites) -> Iterator[Change]:
    """Statements that its function has lost, the nearest first, each after this one."""
    node, function = statement.node, tree.statements[statement.scope]
    if not node or not statement.scope or node.type not in ("expression_statement", "return_statement"):
        return
    lost = [
        (abs(edit.line - statement.line), text)
        for edit, text in rewrites.lost_lines
        if edit.path == tree.source.path and edit.line <= function.last_line + 1 and function.line <= edit.end_line
        if not _NO_STATEMENT.match(text) and not text.startswith("return")
    ]
    joint, is_last = "; " if dialect_of(tree) is PYTHON else " ", node.type == "return_statement"
    own = text_of(node)
    for _, text in sorted(lost):
        words = f"put back `{text}` {'before' if is_last else 'after'} it"
        yield Change(tree, statement, *node.byte_range, joint.join((text, own) if is_last else (own, text)), words, "")
