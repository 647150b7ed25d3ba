"""Ranking a very large run in a few seconds, by studying only its most suspect functions.

Parsing, and reading what each statement mentions, take most of the time and memory of a ranking. The lines of the
other functions stay candidates, but are scored by their coverage, their history and their function's name alone.
"""

from __future__ import annotations

import re
from bisect import bisect_left
from collections.abc import Iterator, Sequence

from faultloc_instrument.runs.run import Source
from faultloc_instrument.trees import Statement, Tree, parse

_FUNCTION = re.compile(r"^([ \t]*)(?:async )?def [^#\n]*:\n((?:\n*\1[ \t].*\n)+)", re.MULTILINE)


def skim(source: Source, executed: Sequence[int], suspect: Sequence[int]) -> tuple[Tree, set[int]]:
    """A file's tree, and the functions in it that hold no `suspect` line. Both lists of lines are sorted.

    The facts of all other statements are read now, and the parser's own tree is let go.
    """
    bodies = list(_plain_bodies(source, suspect)) if source.path.endswith(".py") else []
    lines = list(source.lines)
    for first, last, indent in bodies:
        lines[first - 1 : last] = [*[""] * (last - first), f"{indent} pass"]
    left_out = {line for first, last, _ in bodies for line in range(first, last + 1)}
    parsed = [line for line in executed if line not in left_out]
    tree = parse(Source(source.path, "\n".join(lines), executable=source.executable), parsed)
    tree.source = source
    studied = {0, *(tree.statements[tree.owner[line]].scope for line in suspect)}
    for position, statement in enumerate(tree.statements):
        if statement.scope in studied:
            tree.facts(position)
        statement.node = None
        statement.parts.clear()
    for first, last, _ in bodies:
        _add_lines(tree, executed[bisect_left(executed, first) : bisect_left(executed, last + 1)], last)
    return tree, {statement.scope for statement in tree.statements} - studied


def _plain_bodies(source: Source, suspect: Sequence[int]) -> Iterator[tuple[int, int, str]]:
    """The first and last line of each Python function's body that need not be parsed, and the header's indentation."""
    line, offset = 1, 0
    for match in _FUNCTION.finditer(source.text):
        line, offset, body = line + source.text.count("\n", offset, match.start(2)), match.start(2), match[2]
        last = line + body.count("\n") - 1
        is_whole = body.count('"""') % 2 == body.count("'''") % 2 == 0  # else a string runs on, less indented
        is_whole &= sum(map(body.count, "([{")) == sum(map(body.count, ")]}"))
        if is_whole and bisect_left(suspect, line - 1) == bisect_left(suspect, last + 1):
            yield line, last, match[1]


def _add_lines(tree: Tree, lines: Sequence[int], last: int) -> None:
    """Make each of these lines of one body a statement. The `pass` that stood for the body is on its `last` line."""
    stand_in = tree.statements[tree.owner[last]]
    tree.owner[last] = 0
    for line in lines:
        tree.owner[line] = len(tree.statements)
        tree.statements.append(Statement("line", stand_in.scope, line, line, line, stand_in.scope, stand_in.function))
