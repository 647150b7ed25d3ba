"""Which statements a fix blames: those that it changed, and the neighbours of what it only inserted."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

from tree_sitter import Node

from faultloc_instrument.project.history import Hunk
from faultloc_instrument.runs.run import Source
from faultloc_instrument.trees import Tree, parse

_INERT = frozenset({"module", "docstring", "pass"})
_SUPPORT = frozenset({"import", "function", "class"})
_BARE = frozenset({"else", "finally"})  # these words alone never run
_RELEASE = re.compile(
    r"(?:(?:\w*_)?version(?:_info|_tuple|_string)?_*|__(?:date|updated|copyright|authors?|license|release)__) [:=]",
    re.IGNORECASE,
)


def blamed_lines(before: Source, after: Source, hunks: Sequence[Hunk]) -> tuple[set[int], set[int]]:
    """The first lines, in `before`, of the statements that were changed, and of the neighbours of insertions.

    Comments, docstrings, layout, a function's annotations and version numbers blame nothing. Nor do new imports,
    constants, functions, methods or properties: they serve a change that is made elsewhere. A bare `else:` cannot
    run, so the first statement under it stands in its place.
    """
    old, new = parse(before), parse(after)
    serving = _serving(old, new)
    changed: set[int] = set()
    neighbours: set[int] = set()
    for old_start, old_length, new_start, new_length in hunks:
        gone, come = _within(old, old_start, old_length), _within(new, new_start, new_length)
        if not gone and 1 < old_start < len(old.owner) and old.owner[old_start - 1] == old.owner[old_start]:
            gone = _within(old, old_start, 1)  # lines were added in the middle of one statement
        kept = [_essence(new, position) for position in come]
        differing = [position for position in gone if _essence(old, position) not in kept]
        acting = [position for position in come if position not in serving and _acts(new, position, new_start)]
        if not differing and [_essence(old, position) for position in gone] == kept:
            differing = [a for a, b in zip(gone, come, strict=True) if _indent(old, a) != _indent(new, b)]
        elif not differing and acting:
            function = next(s.function for s in new.statements[acting[0] :] if s.symbol != "decorator")
            neighbours.update(gone or _neighbours(old, old_start, old_start + old_length, function))
        changed.update(differing)
    bare = {position for position in changed if old.statements[position].symbol in _BARE}
    changed, neighbours = changed - bare, {_runnable(old, position) for position in neighbours | bare} - {0}
    listings = {position for position in changed | neighbours if is_listing(old, position)}
    if listings != changed | neighbours:
        changed, neighbours = changed - listings, neighbours - listings
    return {old.statements[p].line for p in changed}, {old.statements[p].line for p in neighbours - changed}


def is_listing(tree: Tree, position: int) -> bool:
    """Whether a statement only lists names, as an import or `__all__` does. It is blamed only if nothing else is."""
    statement = tree.statements[position]
    return statement.symbol == "import" or tree.source.lines[statement.line - 1].startswith("__all__")


def _within(tree: Tree, start: int, length: int) -> list[int]:
    return [position for position in dict.fromkeys(tree.owner[start : start + length]) if _counts(tree, position)]


def _counts(tree: Tree, position: int) -> bool:
    """Whether a statement can be at fault at all."""
    statement = tree.statements[position]
    if statement.symbol == "assign" and not statement.function:
        return not _RELEASE.match(_essence(tree, position)) or bool(tree.facts(position).calls)
    return statement.symbol not in _INERT


def _essence(tree: Tree, position: int) -> str:
    """A statement without its layout, comments and kind of quotes, and a function's header without annotations."""
    statement = tree.statements[position]
    leaves, stack = [], list(reversed(statement.parts))
    while stack:
        node = stack.pop()
        if node.is_extra or _is_spare_comma(node) or (statement.symbol == "function" and _is_annotation(node)):
            continue
        if node.child_count and "string_content" not in node.type:
            stack += reversed(node.children)
        else:
            text = (node.text or b"").decode("utf-8", "replace")
            leaves.append(text.strip("u'\"") + '"' if node.type in ("string_start", "string_end") else text)
    return " ".join(leaves)


def _is_spare_comma(node: Node) -> bool:
    """A comma before a closing bracket. That of `(x,)` or `a[x,]` makes a tuple, and so is not spare."""
    if node.type != "," or not node.parent or node.parent.type in ("tuple", "tuple_pattern", "subscript"):
        return False
    return bool(node.next_sibling and node.next_sibling.type in (")", "]", "}"))


def _is_annotation(node: Node) -> bool:
    return node.type in ("type", "->", ":")


def _indent(tree: Tree, position: int) -> int:
    depth = 0
    while position := tree.statements[position].parent:
        depth += 1
    return depth


def _serving(old: Tree, new: Tree) -> set[int]:
    """The statements of `new` in functions and classes that `old` lacks, and the decorators that are not new.

    Names decide this, and not the hunks: git often begins a new method's hunk at the end of the one before it.
    """
    known = {statement.function for statement in old.statements}
    serving = {position for position, statement in enumerate(new.statements) if statement.function not in known}
    before, after = _decorators(old), _decorators(new)
    names, had = _definitions(old), Counter(before.values())
    redefined = _definitions(new) - names  # such as the setter of a property that had only a getter
    for position, decoration in after.items():
        if had[decoration] or decoration[0] in redefined:
            serving.add(position)
    return serving


def _definitions(tree: Tree) -> Counter[str]:
    return Counter(statement.function for statement in tree.statements if statement.symbol in ("function", "class"))


def _decorators(tree: Tree) -> dict[int, tuple[str, str]]:
    """For each decorator, the name of what it decorates, and its text."""
    found, name = {}, ""
    for position, statement in reversed(list(enumerate(tree.statements))):
        if statement.symbol == "decorator":
            found[position] = name, _essence(tree, position)
        else:
            name = statement.function
    return found


def _acts(tree: Tree, position: int, hunk_start: int) -> bool:
    """Whether an inserted statement changes what existing code does."""
    statement = tree.statements[position]
    if statement.symbol == "decorator":
        return True
    if statement.symbol in _SUPPORT:
        return False
    holder = tree.statements[statement.scope or statement.parent]
    return holder.line < hunk_start and bool(statement.function or statement.symbol != "assign")


def _runnable(tree: Tree, position: int) -> int:
    """The statement itself, or the first one under a bare `else:`; 0 if there is only a `pass`."""
    if tree.statements[position].symbol not in _BARE:
        return position
    body = (p for p in range(position + 1, len(tree.statements)) if tree.statements[p].parent == position)
    return next((p for p in body if _counts(tree, p)), 0)


def _neighbours(tree: Tree, start: int, stop: int, function: str) -> list[int]:
    """The statements just above and below a gap; only those in the same function, if either is."""
    found = []
    for lines in (range(start - 1, 0, -1), range(stop, len(tree.owner))):
        positions = (tree.owner[line] for line in lines)
        found += [next((p for p in positions if _counts(tree, p)), 0)]
    found = [position for position in found if position]
    return [position for position in found if tree.statements[position].function == function] or found
