"""Which statements a fix blames: those that it changed, and the neighbours of what it only inserted."""

from __future__ import annotations

from collections.abc import Sequence

from faultloc_instrument.project.history import Hunk
from faultloc_instrument.runs.run import Source
from faultloc_instrument.trees import Tree, parse

_INERT = frozenset({"module", "docstring", "pass"})
_SUPPORT = frozenset({"import", "function", "class", "decorator"})


def blamed_lines(before: Source, after: Source, hunks: Sequence[Hunk]) -> tuple[set[int], set[int]]:
    """The first lines, in `before`, of the statements that were changed, and of the neighbours of insertions.

    Comments, docstrings and layout blame nothing. Nor do new imports, functions or constants: they serve a change
    that is made elsewhere.
    """
    old, new = parse(before), parse(after)
    changed: set[int] = set()
    neighbours: set[int] = set()
    for old_start, old_length, new_start, new_length in hunks:
        gone, come = _within(old, old_start, old_length), _within(new, new_start, new_length)
        if not gone and 1 < old_start < len(old.owner) and old.owner[old_start - 1] == old.owner[old_start]:
            gone = _within(old, old_start, 1)  # lines were added in the middle of one statement
        kept = [_essence(new, position) for position in come]
        differing = [position for position in gone if _essence(old, position) not in kept]
        if not differing and [_essence(old, position) for position in gone] == kept:
            differing = [a for a, b in zip(gone, come, strict=True) if _indent(old, a) != _indent(new, b)]
        elif not differing and any(_acts(new, position, new_start) for position in come):
            neighbours.update(gone or _neighbours(old, old_start, old_start + old_length, _scope(new, come)))
        changed.update(differing)
    if any(old.statements[position].symbol != "import" for position in changed | neighbours):
        changed = {position for position in changed if old.statements[position].symbol != "import"}
    return {old.statements[p].line for p in changed}, {old.statements[p].line for p in neighbours - changed}


def _within(tree: Tree, start: int, length: int) -> list[int]:
    positions = dict.fromkeys(tree.owner[start : start + length])
    return [position for position in positions if tree.statements[position].symbol not in _INERT]


def _essence(tree: Tree, position: int) -> str:
    """A statement without its layout and comments."""
    leaves, stack = [], list(reversed(tree.statements[position].parts))
    while stack:
        node = stack.pop()
        if node.child_count and "string_content" not in node.type:
            stack += reversed(node.children)
        elif not node.is_extra:
            leaves.append((node.text or b"").decode("utf-8", "replace"))
    return " ".join(leaves)


def _indent(tree: Tree, position: int) -> int:
    depth = 0
    while position := tree.statements[position].parent:
        depth += 1
    return depth


def _acts(tree: Tree, position: int, hunk_start: int) -> bool:
    """Whether an inserted statement changes what existing code does."""
    statement = tree.statements[position]
    if statement.symbol in _SUPPORT:
        return statement.symbol == "decorator" and tree.statements[position + 1].line > statement.line
    holder = tree.statements[statement.scope or statement.parent]
    return holder.line < hunk_start and bool(statement.function or statement.symbol != "assign")


def _scope(tree: Tree, positions: Sequence[int]) -> str:
    return tree.statements[positions[0]].function


def _neighbours(tree: Tree, start: int, stop: int, function: str) -> list[int]:
    """The statements just above and below a gap; only those in the same function, if either is."""
    found = []
    for lines in (range(start - 1, 0, -1), range(stop, len(tree.owner))):
        positions = (tree.owner[line] for line in lines)
        found += [next((p for p in positions if tree.statements[p].symbol not in _INERT), 0)]
    found = [position for position in found if position]
    return [position for position in found if tree.statements[position].function == function] or found
