"""Which tests used something that cannot be traced, going by the names on the lines that they did run.

A test has used an extension module if it ran `_speedups.add(1, 2)`; but also if it ran `total(x)`, after an import
did `from ._speedups import add as total`. So names are followed through all that modules do as they are imported.
"""

from __future__ import annotations

import ast
import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..runs.run import Frame, Ids, Run, Source, distinct

_WORD = re.compile(r"(?<![\w.])[A-Za-z_]\w*")
_MEMBER = re.compile(r"(?<![\w.])([A-Za-z_]\w*)((?:\.\w+)+)")
_MOST_ROUNDS = 8


@dataclass(frozen=True)
class _Binding:
    """A module gives `name` a value. `text` is the code that the value comes from, `imported` its name elsewhere."""

    name: str
    text: str
    imported: str = ""


class Mentions:
    """Makes a `Trail` for each thing that is asked about. A file is parsed at most once, and only if it may matter."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self._at_import = {path: set(lines.tolist()) for path, lines in run.by_path(run.startup).items()}
        self.words = cache(lambda path: frozenset(re.findall(r"\w+", run.sources[run.index[path]].text)))
        self.bindings = cache(lambda path: _bindings(run.sources[run.index[path]], self._at_import.get(path, set())))

    def lines(self, ids: Ids) -> Iterator[tuple[str, str]]:
        """The path and the text of each of these lines that is Python."""
        for path, numbers in self.run.by_path(ids).items():
            if path.endswith(".py"):
                lines = self.run.sources[self.run.index[path]].lines
                yield from ((path, lines[number - 1]) for number in numbers.tolist())

    def run_by(self, tests: Sequence[int]) -> Ids:
        """The lines that any of these tests ran."""
        return distinct(np.concatenate([self.run.startup[:0], *(self.run.covered[test] for test in tests)]))

    def follow(self, pattern: str, offered: Iterable[str] = ()) -> Trail:
        """The trail of what `pattern` finds in code. `offered` are the names that `import *` of it brings."""
        return Trail(self, re.compile(pattern), frozenset(offered))


class Trail:
    """The names, in each file, that stand for one thing or for what was made of it."""

    def __init__(self, mentions: Mentions, pattern: re.Pattern[str], offered: frozenset[str]) -> None:
        self._mentions, self._pattern = mentions, pattern
        self._names: defaultdict[str, set[str]] = defaultdict(set)
        self._anywhere: set[str] = set()
        sources = [source for source in mentions.run.sources if source.path.endswith(".py")]
        direct = {source.path for source in sources if pattern.search(source.text)}
        for _ in range(_MOST_ROUNDS):
            known = sum(map(len, self._names.values()))
            for path in (source.path for source in sources):
                if path in direct or not self._anywhere.isdisjoint(mentions.words(path)):
                    self._spread(path, offered)
            if sum(map(len, self._names.values())) == known:
                break

    def _spread(self, path: str, offered: frozenset[str]) -> None:
        names = self._names[path]
        for binding in self._mentions.bindings(path):
            if binding.name == "*":
                names |= offered if self._pattern.search(binding.text) else self._anywhere
            elif binding.imported:
                if binding.imported in self._anywhere or self._pattern.search(binding.text):
                    names.add(binding.name)
            elif self.is_in(path, binding.text):
                names.add(binding.name)
        self._anywhere |= names

    def is_in(self, path: str, code: str) -> bool:
        """Whether a piece of a file's code mentions the thing."""
        if self._pattern.search(code) or not self._names[path].isdisjoint(_WORD.findall(code)):
            return True
        owners = [owner for owner, rest in _MEMBER.findall(code) if not self._anywhere.isdisjoint(rest.split("."))]
        modules = {binding.name for binding in self._mentions.bindings(path) if binding.imported} if owners else set()
        return any(owner in modules or (owner in ("self", "cls") and self._names[path]) for owner in owners)

    def is_at(self, frame: Frame) -> bool:
        """Whether a frame of the project stands on a line that mentions the thing."""
        run = self._mentions.run
        lines = run.sources[run.index[frame.path]].lines if frame.path in run.index else []
        return 0 < frame.line <= len(lines) and self.is_in(frame.path, lines[frame.line - 1])

    def users(self, tests: Sequence[int]) -> list[int]:
        """Those of these tests that ran a line which mentions the thing."""
        mentions = self._mentions
        ids = mentions.run_by(tests)
        places = ((path, line) for path, lines in mentions.run.by_path(ids).items() for line in lines.tolist())
        marked = ids[np.fromiter((path.endswith(".py") and self.is_at(Frame(path, n)) for path, n in places), bool)]
        return [test for test in tests if len(marked) and np.isin(marked, mentions.run.covered[test], True).any()]


def _bindings(source: Source, at_import: set[int]) -> list[_Binding]:
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source.text)
    except (SyntaxError, ValueError, RecursionError):
        return []
    return list(_bound_by(tree.body, source.lines, at_import))


def _bound_by(body: Sequence[ast.AST], lines: list[str], at_import: set[int]) -> Iterator[_Binding]:
    def text(*nodes: ast.expr | ast.stmt) -> str:
        return "\n".join(line for node in nodes for line in lines[node.lineno - 1 : node.end_lineno])

    for node in body:
        match node:
            case ast.stmt(lineno=first, end_lineno=int(last)) if at_import.isdisjoint(range(first, last + 1)):
                pass  # in a branch that was not taken
            case ast.Import(aliases):
                for alias in aliases:
                    name = alias.asname or alias.name.partition(".")[0]
                    yield _Binding(name, f"import {alias.name if alias.asname else name}", ".")
            case ast.ImportFrom(module, aliases):
                yield from (_Binding(a.asname or a.name, f"from {module} import {a.name}", a.name) for a in aliases)
            case ast.FunctionDef() | ast.AsyncFunctionDef():
                inside = range(node.body[0].lineno, (node.end_lineno or 0) + 1)
                called = [lines[number - 1] for number in inside if number in at_import and number != node.lineno]
                yield _Binding(node.name, "\n".join([text(*node.decorator_list), *called]))
            case ast.ClassDef():
                yield _Binding(node.name, text(*node.decorator_list, *node.bases))
                yield from _bound_by(node.body, lines, at_import)
            case ast.Assign(targets):
                yield from (_Binding(name, text(node)) for target in targets for name in _names_in(target))
            case ast.AnnAssign(target) | ast.AugAssign(target) | ast.Expr(ast.Call(ast.Attribute(target))):
                yield from (_Binding(name, text(node)) for name in _names_in(target))
            case ast.With(items):
                for item in items:
                    yield from (_Binding(name, text(item.context_expr)) for name in _names_in(item.optional_vars))
                yield from _bound_by(node.body, lines, at_import)
            case ast.For(target, source):
                yield from (_Binding(name, text(source)) for name in _names_in(target))
                yield from _bound_by(node.body, lines, at_import)
            case ast.If() | ast.Try() | ast.ExceptHandler():
                parts = ("body", "handlers", "orelse", "finalbody")
                yield from _bound_by([one for part in parts for one in getattr(node, part, ())], lines, at_import)


def _names_in(target: ast.expr | None) -> Iterator[str]:
    """The variables that an assignment to `target`, or a call of one of its methods, may change."""
    match target:
        case ast.Name(name):
            yield name
        case ast.Tuple(parts) | ast.List(parts):
            yield from (name for part in parts for name in _names_in(part))
        case ast.Subscript(owner) | ast.Starred(owner):
            yield from _names_in(owner)
        case ast.Attribute(_, name):
            yield name
