"""What a Python test's source tells of it: where it is written, what it calls, and which fixtures it shares."""

from __future__ import annotations

import ast
import os
import posixpath
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError
from ..system.files import read_text
from .junit import Case

_SET_UP = {
    **dict.fromkeys(("setUp", "setup_method", "setup_function"), "function"),
    **dict.fromkeys(("setUpClass", "setUpTestData", "setup_class"), "class"),
    **dict.fromkeys(("setUpModule", "setup_module"), "module"),
}


class _Function(NamedTuple):
    """`scope` is a fixture's, and empty for any other function. `always` says that tests use it without naming it."""

    path: str
    line: int
    text: str
    scope: str
    always: bool


@dataclass(frozen=True)
class WrittenTest:
    """`text` is the test's source, and that of the helpers and fixtures which it names.

    `shared` has a key for each fixture that is made once for several tests; those tests have the same key.
    """

    path: str
    line: int
    text: str
    has_fixtures: bool
    shared: frozenset[tuple[str, int, str]]


class PythonTests:
    """Looks up tests by their names in a report. It reads the project's files, and runs none of them."""

    def __init__(self, root: Path, find_file: Callable[[str], str | None]) -> None:
        self._root, self._find_file = root, find_file
        self._functions: dict[str, dict[str, _Function]] = {}
        self._found: dict[tuple[str, str], WrittenTest | None] = {}

    def find(self, case: Case) -> WrittenTest | None:
        """The test that a report calls `tests.test_cart.TestTotal` and `test_empty[2]`, if it can be found."""
        key = case.group, case.name.partition("[")[0]
        if key not in self._found:
            self._found[key] = self._look_up(*key)
        return self._found[key]

    def _look_up(self, group: str, name: str) -> WrittenTest | None:
        parts = group.split(".")
        for cut in range(len(parts), 0, -1) if name.isidentifier() else ():
            if path := self._find_file("/".join(parts[:cut]) + ".py"):
                inside = "".join(f"{part}." for part in parts[cut:])
                test = self._defined_in(path).get(inside + name)
                return self._describe(test, inside) if test else None
        return None

    def _describe(self, test: _Function, inside: str) -> WrittenTest:
        visible: dict[str, _Function] = {}
        folders = test.path.split("/")[:-1]
        for path in (*("/".join([*folders[:depth], "conftest.py"]) for depth in range(len(folders) + 1)), test.path):
            for name, function in self._defined_in(path).items():
                owner, _, short = name.rpartition(".")
                if not owner or inside.startswith(f"{owner}."):
                    visible[short] = function
        used = [test, *(function for function in visible.values() if function.always)]
        for function in used:  # which grows on the way
            named = (visible[word] for word in set(re.findall(r"\w+", function.text)) if word in visible)
            used += [other for other in named if other not in used]
        reach = {"class": f"{test.path}::{inside}", "module": test.path, "package": posixpath.dirname(test.path)}
        shared = {(f.path, f.line, reach.get(f.scope, "")) for f in used if f.scope not in ("", "function")}
        text = "\n".join(function.text for function in used)
        return WrittenTest(test.path, test.line, text, any(function.scope for function in used), frozenset(shared))

    def _defined_in(self, path: str) -> dict[str, _Function]:
        if path not in self._functions:
            try:
                text = read_text(self._root / path) if os.path.isfile(self._root / path) else ""
                with warnings.catch_warnings(action="ignore"):
                    self._functions[path] = dict(_functions(ast.parse(text).body, "", path, text.split("\n")))
            except (InputError, SyntaxError, ValueError, RecursionError):
                self._functions[path] = {}
        return self._functions[path]


def _functions(body: list[ast.stmt], inside: str, path: str, rows: list[str]) -> Iterator[tuple[str, _Function]]:
    for node in body:
        if isinstance(node, ast.ClassDef):
            yield from _functions(node.body, f"{inside}{node.name}.", path, rows)
        elif isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            first = min(part.lineno for part in (node, *node.decorator_list))
            name, scope, always = node.name, _SET_UP.get(node.name, ""), node.name in _SET_UP
            for decorator in node.decorator_list:
                if ast.unparse(getattr(decorator, "func", decorator)).endswith("fixture"):
                    given = {
                        word.arg: getattr(word.value, "value", None) for word in getattr(decorator, "keywords", ())
                    }
                    name, scope = str(given.get("name") or name), str(given.get("scope", "function"))
                    always = bool(given.get("autouse"))
            yield (
                inside + name,
                _Function(path, node.lineno, "\n".join(rows[first - 1 : node.end_lineno]), scope, always),
            )
