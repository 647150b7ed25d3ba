"""Watches unittest's loader, so that a test module which cannot be imported keeps its traceback and its lines."""

from __future__ import annotations

import os
import sys
import unittest
from collections.abc import Iterator
from fnmatch import fnmatch
from typing import Any, Callable

from .orders import Orders
from .witness import Witness

_loader: Any = unittest.loader


class Loading:
    """`loaded` is told of each module, by its path, with the result of importing it."""

    def __init__(self, witness: Witness, orders: Orders | None, loaded: Callable[[str, dict[str, Any]], None]) -> None:
        self.is_busy = False  # a module is being imported, or a suite run; the loaders that those use are their own
        self._witness, self._recorder, self._orders, self._loaded = witness, witness.recorder, orders, loaded

    def install(self) -> None:
        find, load = _loader.TestLoader._find_test_path, _loader.TestLoader.loadTestsFromName

        def find_in_path(loader: Any, path: str, pattern: str, *rest: Any, **options: Any) -> Any:
            is_package = os.path.isfile(f"{path}/__init__.py")
            file = self._recorder.project.relative(f"{path}/__init__.py" if is_package else path)
            if not file or self.is_busy or not (is_package or fnmatch(os.path.basename(path), pattern)):
                return find(loader, path, pattern, *rest, **options)
            if file in self._recorder.settings["fatal"] or not (is_package or self._is_wanted(file, pattern)):
                return None, False
            return self._step(file, lambda: find(loader, path, pattern, *rest, **options), (None, False))

        def load_by_name(loader: Any, name: str, module: Any = None) -> Any:
            if self.is_busy:
                return load(loader, name, module)
            file = self._file_named(name)
            if file in self._recorder.settings["fatal"]:
                return loader.suiteClass()
            return self._step(file or name, lambda: load(loader, name, module), loader.suiteClass(), bool(file))

        _loader.TestLoader._find_test_path, _loader.TestLoader.loadTestsFromName = find_in_path, load_by_name
        for name in ("_make_failed_test", "_make_skipped_test"):
            setattr(_loader, name, _noting(getattr(_loader, name)))

    def _is_wanted(self, file: str, pattern: str) -> bool:
        """A wanted test in a file that the loader would not look at may come in through any other."""
        if self._orders and not self._orders.wants(file):
            return False
        only = self._recorder.settings["only"]
        files = {test.partition("::")[0] for test in only or ()}
        return only is None or file in files or not all(fnmatch(os.path.basename(one), pattern) for one in files)

    def _file_named(self, name: str) -> str:
        """The project's file that a dotted name leads furthest into."""
        parts = name.split(".")
        for count in range(len(parts), 0, -1):
            stems = (os.path.join(os.path.abspath(entry), *parts[:count]) for entry in sys.path)
            for path in (stem + end for stem in stems for end in (".py", "/__init__.py")):
                if os.path.isfile(path):
                    return self._recorder.project.relative(path) or ""
        return ""

    def _step(self, file: str, load: Callable[[], Any], nothing: Any, exists: bool = True) -> Any:
        recorder = self._recorder
        self._witness.end_startup()
        scope = recorder.new_scope()
        left = recorder.switch(scope, ("begin", scope, "collect", file, file if exists else "", 0))
        recorder.resume()
        self.is_busy = True
        try:
            found = load()
            error = next(_errors_in(found), None)
        except BaseException as raised:  # one broken module must not keep the others from running
            found, error = nothing, raised
        self.is_busy = False
        result: dict[str, Any] = {"outcome": "passed" if error is None else "skipped"}
        if error is not None and not isinstance(error, unittest.SkipTest):
            result = {**self._witness.describe(error), "outcome": "failed"}
            if not result["frames"] and isinstance(error, (ImportError, AttributeError)):
                result["message"] = f"LookupError: There are no tests named so ({error})"
        recorder.switch(left, ("end", scope, result))
        self._loaded(file, result)
        return found


def _noting(make: Callable[..., Any]) -> Callable[..., Any]:
    """The loader makes up a test to stand for an exception that it is handling, and keeps only the text of that."""

    def note(name: str, error: BaseException, *rest: Any) -> Any:
        made = make(name, error, *rest)
        for test in made[0] if isinstance(made, tuple) else made:
            test._faultloc_error = sys.exc_info()[1] or error
        return made

    return note


def _errors_in(found: Any) -> Iterator[BaseException]:
    if isinstance(found, (tuple, unittest.BaseTestSuite)):
        for part in found:
            yield from _errors_in(part)
    elif hasattr(found, "_faultloc_error"):
        yield found._faultloc_error
