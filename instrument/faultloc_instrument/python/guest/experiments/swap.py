"""Putting changed code into a running interpreter, without touching a file."""

from __future__ import annotations
import __future__

import ast
import gc
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import lru_cache
from importlib.machinery import SourceFileLoader
from types import CodeType, FunctionType
from typing import Any

_real = lru_cache(maxsize=None)(os.path.realpath)
Key = tuple[int, str]
Swaps = list[tuple[FunctionType, CodeType]]


class Functions:
    """Every function object in memory, by file. Decorators and closures hide them from any search by name."""

    def __init__(self) -> None:
        self._by_file: dict[str, list[FunctionType]] = {}
        gc.unfreeze()
        for thing in gc.get_objects():
            if type(thing) is FunctionType:
                self._by_file.setdefault(thing.__code__.co_filename, []).append(thing)
        gc.freeze()  # a collection in a child would copy every page of the heap

    def swaps(self, path: str, before: str, after: str) -> Swaps | None:
        """New code for each live function that differs between two excerpts of a file; `None` if that will not do.

        Functions made later need none: their code is a constant of the function that makes them.
        """
        name, wanted = os.path.basename(path), _real(path)
        files = [file for file in self._by_file if file.endswith(name) and _real(file) == wanted]
        live = [function for file in files for function in self._by_file[file]]
        if not live:
            return None
        model = live[0].__code__
        old, new = _codes(before, model), _codes(after, model)
        live = [function for function in live if _key(function.__code__) in old]
        outermost = next(key for key, codes in old.items() if codes[0].co_flags & _IS_FUNCTION)
        if not any(_key(function.__code__) == outermost for function in live):
            return None
        lost = {
            key: set(old[key][0].co_freevars) - set(codes[0].co_freevars) for key, codes in new.items() if key in old
        }
        if any(lost.values()):
            new = _codes(_mentioning(after, lost), model)
        swaps = []
        for function in live:
            key = _key(function.__code__)
            if key in new and new[key] != old[key]:
                if len(old[key]) > 1 or new[key][0].co_freevars != function.__code__.co_freevars:
                    return None
                swaps.append((function, new[key][0]))
        return swaps


def put_in(swaps: Swaps) -> None:
    for function, code in swaps:
        function.__code__ = code


_IS_FUNCTION = 1  # CO_OPTIMIZED, which the bodies of modules and classes lack


def _key(code: CodeType) -> Key:
    return code.co_firstlineno, code.co_name


def _compiled(source: str | ast.Module, filename: str, flags: int = 0) -> CodeType:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        code: CodeType = compile(source, filename, "exec", flags, dont_inherit=True)
    return code


def _codes(source: str | ast.Module, model: CodeType) -> dict[Key, list[CodeType]]:
    def walk(code: CodeType) -> Iterator[CodeType]:
        for constant in code.co_consts:
            if isinstance(constant, CodeType):
                yield constant
                yield from walk(constant)

    found: dict[Key, list[CodeType]] = {}
    for code in walk(_compiled(source, model.co_filename, model.co_flags & __future__.annotations.compiler_flag)):
        found.setdefault(_key(code), []).append(code)
    return found


def _mentioning(source: str, names: dict[Key, set[str]]) -> ast.Module:
    """Add dead code that names free variables: a function takes only code with the same ones as its closure."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        module = ast.parse(source)
    for node in ast.walk(module):
        if isinstance(node, (ast.FunctionDef, ast.AsyncFunctionDef)):
            first = node.decorator_list[0].lineno if node.decorator_list else node.lineno
            if lost := names.get((first, node.name)):
                node.body += ast.parse("\n" * (node.body[-1].lineno - 1) + f"if 0: {', '.join(lost)}").body
    return module


def compiles(text: str) -> bool:
    try:
        _compiled(text, "<changed>")
    except (SyntaxError, ValueError):
        return False
    return True


def is_imported(path: str) -> bool:
    name, wanted = os.path.basename(path), _real(path)
    for module in list(sys.modules.values()):
        # Asking a lazy module for an attribute would load it.
        file = object.__getattribute__(module, "__dict__").get("__file__") if isinstance(module, type(sys)) else None
        if isinstance(file, str) and file.endswith(name) and _real(file) == wanted:
            return True
    return False


class ChangedImport:
    """From now on, importing `path` gives `text`. No bytecode of it is read or written.

    `before` is called before that text first runs.
    """

    def __init__(self, path: str, text: str, before: Callable[[], None]) -> None:
        self.used = False
        original, wanted = SourceFileLoader.get_code, _real(path)

        def get_code(loader: SourceFileLoader, name: str) -> Any:
            if not (loader.path.endswith(os.path.basename(path)) and _real(loader.path) == wanted):
                return original(loader, name)
            if not self.used:
                self.used = True
                before()
            return _compiled(text, loader.path)

        setattr(SourceFileLoader, "get_code", get_code)  # noqa: B010
