"""Finding, by their look, the caches and other state through which one test's results can reach another.

Coverage cannot show this: a test that gets a cached value runs none of the code that computed it.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator, Set
from typing import NamedTuple

from .edits import FUNCTIONS, Function, own_nodes

_CACHE = re.compile(r"cache|memo|lazy|once|singleton|reify", re.IGNORECASE)
_CLASS_NAMES = frozenset({"cls", "mcs"})
_MUTATORS = frozenset(
    {"add", "append", "appendleft", "clear", "discard", "extend", "insert", "put", "remove", "set"}
) | {*("pop", "popitem", "popleft", "register", "setdefault", "update", "__setitem__")}


class Write(NamedTuple):
    """Running `lines` may leave a value under `name`. If only one function can read it, `within` has its lines."""

    name: str
    lines: range
    within: range | None = None


def lasting_writes(module: ast.Module, imported: Set[int]) -> Iterator[Write]:
    """What the functions of a file keep beyond a call. `imported` holds the lines that ran on import."""
    wrapped = {  # as in `fast = lru_cache(slow)`
        argument.id: name
        for node in ast.walk(module)
        if isinstance(node, ast.Assign) and isinstance(node.value, ast.Call) and _is_cache(node.value.func)
        for argument in node.value.args
        if isinstance(argument, ast.Name) and (name := _last_name(node.targets[0]))
    }
    stack: list[tuple[ast.AST, tuple[Function, ...]]] = [(module, ())]
    while stack:
        node, outer = stack.pop()
        if isinstance(node, FUNCTIONS):
            if node.name in wrapped or any(map(_is_cache, node.decorator_list)):
                yield Write(wrapped.get(node.name, node.name), _body(node))
            yield from _writes(node, outer, imported)
            outer = (*outer, node)
        stack += [(child, outer) for child in ast.iter_child_nodes(node) if not isinstance(child, ast.expr)]


def _writes(function: Function, outer: tuple[Function, ...], imported: Set[int]) -> Iterator[Write]:
    nodes = list(own_nodes(function))
    own = _locals(function)
    # `if self._table is None: self._table = ...` is a cache too, where the object outlives the test.
    tested = {
        _last_name(part)
        for node in nodes
        if isinstance(node, ast.If)
        for part in ast.walk(node.test)
        if isinstance(part, (ast.Attribute, ast.Constant))
    }
    tested |= {
        _last_name(part)
        for node in nodes
        if isinstance(node, ast.Try) and isinstance(node.body[0], ast.Return)
        for part in ast.walk(node.body[0])
        if isinstance(part, ast.Attribute)
    }
    for node in nodes:
        if not (target := _changed(node)) or not (name := _last_name(target)):
            continue
        root, lines = _root(target), range(target.lineno, (target.end_lineno or target.lineno) + 1)
        if isinstance(node, ast.Name) and root in _CLASS_NAMES:  # naming a class changes nothing in it
            continue
        if root in own:
            is_member = name != root and function.name != "__init__"
            if (is_member and (name in tested or _CACHE.search(name))) or "__class__" in ast.unparse(target):
                yield Write(name, lines)
            elif name == root and _CACHE.search(name) and not isinstance(node, ast.Name):
                yield Write(function.name, lines)  # a local name for a cache that is kept elsewhere
        elif holder := next((above for above in reversed(outer) if root in _locals(above)), None):
            if not imported.isdisjoint(_body(holder)):  # a closure lasts only if an import made it
                yield Write(name, lines, _body(holder))
        else:
            yield Write(name, lines)


def _changed(node: ast.AST) -> ast.expr | None:
    if isinstance(node, (ast.Name, ast.Attribute, ast.Subscript)) and not isinstance(node.ctx, ast.Load):
        return node
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) and node.func.attr in _MUTATORS:
        return node.func.value
    return None


def _locals(function: Function) -> set[str]:
    """The names that each call binds afresh: not a class, nor a parameter whose default could be filled."""
    nodes, signature = list(own_nodes(function)), function.args
    names = {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    names |= {node.arg for node in ast.iter_child_nodes(signature) if isinstance(node, ast.arg)}
    positional = zip(reversed(signature.posonlyargs + signature.args), reversed(signature.defaults), strict=False)
    defaults = [*positional, *zip(signature.kwonlyargs, signature.kw_defaults, strict=True)]
    names -= {name.arg for name, default in defaults if isinstance(default, (ast.Dict, ast.List, ast.Set, ast.Call))}
    names -= {name for node in nodes if isinstance(node, (ast.Global, ast.Nonlocal)) for name in node.names}
    return names - _CLASS_NAMES


def _is_cache(node: ast.expr) -> bool:
    return bool(_CACHE.search(_last_name(node.func if isinstance(node, ast.Call) else node)))


def _last_name(node: ast.AST) -> str:
    """`b` for `a.b` and `a.b[i]`; a string is its own name, as in `hasattr(self, "b")`."""
    while isinstance(node, ast.Subscript):
        node = node.value
    if isinstance(node, ast.Constant):
        return node.value if isinstance(node.value, str) else ""
    return node.attr if isinstance(node, ast.Attribute) else node.id if isinstance(node, ast.Name) else ""


def _root(node: ast.expr) -> str:
    while isinstance(node, (ast.Subscript, ast.Attribute)):
        node = node.value
    return node.id if isinstance(node, ast.Name) else ""


def _body(function: Function) -> range:
    return range(function.body[0].lineno, (function.end_lineno or 0) + 1)
