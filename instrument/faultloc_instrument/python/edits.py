"""Comparing two versions of a Python file: which functions were edited, and where all other lines went."""

from __future__ import annotations

import ast
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise

from ..run import Source

Function = ast.FunctionDef | ast.AsyncFunctionDef
FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef)


class Unsure(Exception):
    """Why the last run cannot be reused, in words that follow "because"."""


@dataclass
class Edit:
    """`lines` maps old numbers to new, outside the edited bodies. Those are given as old and as new ranges."""

    lines: dict[int, int] = field(default_factory=dict)
    before: list[range] = field(default_factory=list)
    after: list[range] = field(default_factory=list)


def syntax_of(path: str, text: str) -> ast.Module:
    """Parse a file that compiles."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            module = ast.parse(text)
            compile(module, path, "exec", dont_inherit=True)
    except (SyntaxError, ValueError, RecursionError) as error:
        raise Unsure(f"{path} is no Python that faultloc's own interpreter can compile") from error
    return module


def compare(old: Source, text: str) -> Edit:
    """Compare syntax, so that comments and blank lines touch nothing. Raises `Unsure` if more than bodies changed."""
    edit = Edit()
    bodies: list[tuple[Function, Function]] = []
    outside = _align(syntax_of(old.path, old.text), syntax_of(old.path, text), bodies)
    if outside is None or any(_outline(before) != _outline(after) for before, after in bodies):
        raise Unsure(f"code in {old.path} that runs on import changed, or a function or test was added or removed")
    for before, after in bodies:
        if (inside := _align(before.body, after.body, None)) is not None:
            outside |= inside
        elif not _code(before) or not _code(after):
            raise Unsure(f"{before.name} in {old.path} has or had no code whose tests could be known")
        else:
            edit.before.append(range(before.body[0].lineno, (before.end_lineno or 0) + 1))
            edit.after.append(range(after.body[0].lineno, (after.end_lineno or 0) + 1))
    if not _keeps_order(outside):
        raise Unsure(f"lines of {old.path} were split or joined outside a function")
    edit.lines = dict(outside)
    return edit


def _align(old: object, new: object, bodies: list[tuple[Function, Function]] | None) -> set[tuple[int, int]] | None:
    """The pairs of lines on which two equal trees have their nodes. Given `bodies`, those of functions go there."""
    pairs: set[tuple[int, int]] = set()
    stack = [(old, new)]
    while stack:
        a, b = stack.pop()
        if type(a) is not type(b):
            return None
        if isinstance(a, list) and isinstance(b, list):
            if len(a) != len(b):
                return None
            stack += zip(a, b, strict=True)
        elif isinstance(a, ast.AST):
            places = ("lineno", "end_lineno") if isinstance(a, ast.expr) else ("lineno",)
            pairs.update((getattr(a, place), getattr(b, place)) for place in places if hasattr(a, place))
            names = set(a._fields)
            if bodies is not None and isinstance(a, FUNCTIONS) and isinstance(b, FUNCTIONS):
                bodies.append((a, b))
                names.remove("body")
            stack += [(getattr(a, name, None), getattr(b, name, None)) for name in sorted(names)]
        elif a != b:
            return None
    return pairs if _keeps_order(pairs) else None


def _keeps_order(pairs: set[tuple[int, int]]) -> bool:
    return all(a[0] < b[0] and a[1] < b[1] for a, b in pairwise(sorted(pairs)))


def _code(function: Function) -> list[ast.stmt]:
    return function.body[ast.get_docstring(function) is not None :]


def _outline(function: Function) -> tuple[str | None, bool]:
    """What callers can see of a body without running a line of it: its docstring, and whether it is a generator."""
    is_generator = any(isinstance(node, (ast.Yield, ast.YieldFrom)) for node in own_nodes(function))
    return ast.get_docstring(function, clean=False), is_generator


def own_nodes(function: Function) -> Iterator[ast.AST]:
    """The nodes of a function's body, without the insides of the functions within it."""
    stack: list[ast.AST] = list(function.body)
    while stack:
        yield (node := stack.pop())
        if not isinstance(node, (*FUNCTIONS, ast.Lambda)):
            stack += ast.iter_child_nodes(node)
