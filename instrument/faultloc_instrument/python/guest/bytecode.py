"""Quick imports that write nothing into the project and never run stale code.

Python trusts a `.pyc` whose source has the same size and the same whole second of modification, so a quick edit can
go unseen. Here a project's `.pyc` counts only if it was written after its source last changed in any way. Whatever
has to be compiled is kept in a cache outside the project, under a hash of its text.

Tests can tell none of this: a module that they write themselves is compiled and cached as Python always does it, and
code whose compilation warns is never kept, so that it warns each time.
"""

from __future__ import annotations

import _imp
import marshal
import os
import sys
import warnings
from importlib.machinery import SourceFileLoader
from types import CodeType

from .journal import real

TYPE_CHECKING = False
if TYPE_CHECKING:
    from importlib.machinery import ModuleSpec
    from pathlib import Path
    from typing import Any, Callable

    from .recorder import Recorder

_replace, _unlink, _loads = os.replace, os.unlink, marshal.loads
_rename_code = vars(_imp)["_fix_co_filename"]


def install(recorder: Recorder) -> None:
    """Put imports through the cache: ordinary ones now, and those that pytest rewrites once it is imported."""
    cache, project = _Cache(recorder), recorder.project
    get_data, source_to_code = SourceFileLoader.get_data, SourceFileLoader.source_to_code
    write_pyc = vars(SourceFileLoader)["_cache_bytecode"]

    def get_fresh_data(self: SourceFileLoader, path: str) -> bytes:
        is_cache = path != self.path and str(path).endswith(".pyc")
        if is_cache and project.relative(str(self.path)) and not _is_fresh(path, self.path):
            raise FileNotFoundError(path)
        return get_data(self, path)

    def cached_code(self: SourceFileLoader, data: Any, path: Any, *rest: Any, **options: Any) -> Any:
        if not isinstance(data, bytes) or not isinstance(path, str) or options or not cache.covers(path):
            return source_to_code(self, data, path, *rest, **options)
        return cache.code(path, data, "", lambda: source_to_code(self, data, path, *rest))

    def write_unless_covered(self: SourceFileLoader, source: str, *rest: Any) -> None:
        if not cache.covers(str(source)):
            write_pyc(self, source, *rest)

    def on_import(spec: ModuleSpec) -> None:
        if spec.name == "_pytest.assertion.rewrite" and spec.name in sys.modules:
            _install_for_pytest(cache, sys.modules[spec.name])

    SourceFileLoader.get_data = get_fresh_data  # type: ignore[method-assign,assignment]
    SourceFileLoader.source_to_code = cached_code  # type: ignore[method-assign,assignment]
    SourceFileLoader._cache_bytecode = write_unless_covered  # type: ignore[attr-defined]
    recorder.on_import.append(on_import)


def _install_for_pytest(cache: _Cache, rewrite: Any) -> None:
    try:
        read_pyc, write_pyc, rewrite_test = rewrite._read_pyc, rewrite._write_pyc, rewrite._rewrite_test
        make_folders = rewrite.try_makedirs
    except AttributeError:  # a pytest that works in another way
        sys.dont_write_bytecode = True
        return

    def read_fresh(source: Path, pyc: Path, *rest: Any) -> Any:
        code = read_pyc(source, pyc, *rest) if _is_fresh(str(pyc), str(source)) else None
        if code:
            _rename_code(code, str(source))  # the project may have been moved or copied
        return code

    def cached_rewrite(source: Path, config: Any) -> Any:
        if not cache.covers(str(source)):
            return rewrite_test(source, config)
        variant = f"{rewrite.PYTEST_TAG}{config.getini('enable_assertion_pass_hook')}"
        return None, cache.code(str(source), source.read_bytes(), variant, lambda: rewrite_test(source, config)[1])

    def write_unless_cached(state: Any, code: CodeType, stamp: Any, pyc: Path) -> Any:
        return stamp is not None and write_pyc(state, code, stamp, pyc)

    rewrite._read_pyc, rewrite._write_pyc, rewrite._rewrite_test = read_fresh, write_unless_cached, cached_rewrite
    rewrite.try_makedirs = lambda folder: not cache.project.holds(str(folder)) and make_folders(folder)


class _Cache:
    def __init__(self, recorder: Recorder) -> None:
        self.project = recorder.project
        self._folder = recorder.settings["bytecode"]
        self._guest = os.path.dirname(__file__) + "/"
        # Experiments, which are not traced, change the project's files themselves.
        self._began = real.stat(f"{recorder.folder}/boot").st_ctime_ns if recorder.settings["trace"] else None

    def covers(self, source: str) -> bool:
        """Whether this cache stands in for the source's `.pyc`."""
        if source.startswith(self._guest):
            return True
        is_inside = self.project.holds(source)
        if not (is_inside or sys.dont_write_bytecode):
            return False
        try:
            return self._began is None or real.stat(source).st_ctime_ns <= self._began
        except (OSError, ValueError):
            return is_inside

    def code(self, filename: str, text: bytes, variant: str, make: Callable[[], CodeType]) -> CodeType:
        """The code that is kept for this text, or else what `make` gives."""
        keyed = f"quiet {sys.version}{sys.flags.optimize}{variant}\0".encode() + text
        entry = f"{self._folder}/{_imp.source_hash(1, keyed).hex()}{_imp.source_hash(2, keyed).hex()}"
        if code := _load(entry, filename):
            return code
        listener = _Listener()
        filters: Any = vars(warnings).get("_get_filters", lambda: warnings.filters)()
        filters.insert(0, rule := ("ignore", listener, Warning, None, 0))
        try:
            code = make()
        finally:
            if rule in filters:
                filters.remove(rule)
        if not listener.warned:
            _store(entry, code)
        return code


class _Listener:
    """Stands for the pattern of a warning filter, and matches nothing. `catch_warnings` is not safe with threads."""

    warned = False

    def match(self, message: str) -> None:
        self.warned = True


def _is_fresh(pyc: str, source: str) -> bool:
    try:
        return bool(real.stat(pyc).st_mtime_ns > real.stat(source).st_ctime_ns)
    except OSError:
        return False


def _load(entry: str, filename: str) -> CodeType | None:
    try:
        handle = real.open(entry, os.O_RDONLY)
        try:
            code = _loads(real.read(handle, real.stat(handle).st_size))
        finally:
            real.close(handle)
    except (OSError, EOFError, ValueError, TypeError):
        return None
    if not isinstance(code, CodeType):
        return None
    _rename_code(code, filename)
    return code


def _store(entry: str, code: CodeType) -> None:
    draft, data = f"{entry}.{real.getpid()}", real.dumps(code)
    try:
        handle = real.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600)
        try:
            whole = real.write(handle, data) == len(data)
        finally:
            real.close(handle)
        if whole:
            _replace(draft, entry)
        else:
            _unlink(draft)
    except OSError:
        pass
