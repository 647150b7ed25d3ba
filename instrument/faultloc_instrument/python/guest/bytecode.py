"""Quick imports that write nothing into the project and never run stale code.

Python trusts a `.pyc` whose source has the same size and the same whole second of modification, so a quick edit can
go unseen. Here a project's `.pyc` counts only if it was written after its source last changed in any way. Whatever
has to be compiled is kept in a cache outside the project, under a hash of its text.
"""

from __future__ import annotations

import _imp
import marshal
import os
import sys
from importlib.machinery import SourceFileLoader
from types import CodeType

from .journal import real

TYPE_CHECKING = False
if TYPE_CHECKING:
    from pathlib import Path
    from typing import Any

    from .project import Project

_read, _replace, _unlink, _loads = os.read, os.replace, os.unlink, marshal.loads
_rename_code = vars(_imp)["_fix_co_filename"]


def install(folder: str, project: Project) -> None:
    """Put ordinary imports through the cache."""
    sys.dont_write_bytecode = True
    get_data, source_to_code = SourceFileLoader.get_data, SourceFileLoader.source_to_code

    def get_fresh_data(self: SourceFileLoader, path: str) -> bytes:
        is_cache = path != self.path and str(path).endswith(".pyc")
        if is_cache and project.relative(str(self.path)) and not _is_fresh(path, self.path):
            raise FileNotFoundError(path)
        return get_data(self, path)

    def cached_code(self: SourceFileLoader, data: Any, path: Any, *rest: Any, **options: Any) -> Any:
        if not isinstance(data, bytes) or not isinstance(path, str) or options:
            return source_to_code(self, data, path, *rest, **options)
        entry = _entry(folder, data, "")
        return _load(entry, path) or _store(entry, source_to_code(self, data, path, *rest))

    SourceFileLoader.get_data = get_fresh_data  # type: ignore[method-assign,assignment]
    SourceFileLoader.source_to_code = cached_code  # type: ignore[method-assign,assignment]


def install_for_pytest(folder: str, rewrite: Any) -> None:
    """Do the same for the modules whose assertions pytest rewrites. `rewrite` is its module for that."""
    read_pyc, rewrite_test = getattr(rewrite, "_read_pyc", None), getattr(rewrite, "_rewrite_test", None)
    if not (read_pyc and rewrite_test):
        return

    def read_fresh(source: Path, pyc: Path, *rest: Any) -> Any:
        code = read_pyc(source, pyc, *rest) if _is_fresh(str(pyc), str(source)) else None
        if code:
            _rename_code(code, str(source))  # the project may have been moved or copied
        return code

    def cached_rewrite(source: Path, config: Any) -> Any:
        variant = f"{rewrite.PYTEST_TAG}{config.getini('enable_assertion_pass_hook')}"
        entry = _entry(folder, source.read_bytes(), variant)
        return real.stat(source), _load(entry, str(source)) or _store(entry, rewrite_test(source, config)[1])

    rewrite._read_pyc, rewrite._rewrite_test = read_fresh, cached_rewrite


def _is_fresh(pyc: str, source: str) -> bool:
    try:
        return bool(real.stat(pyc).st_mtime_ns > real.stat(source).st_ctime_ns)
    except OSError:
        return False


def _entry(folder: str, text: bytes, variant: str) -> str:
    keyed = f"{sys.version}{sys.flags.optimize}{variant}\0".encode() + text
    return f"{folder}/{_imp.source_hash(1, keyed).hex()}{_imp.source_hash(2, keyed).hex()}"


def _load(entry: str, filename: str) -> CodeType | None:
    try:
        handle = real.open(entry, os.O_RDONLY)
        try:
            code = _loads(_read(handle, real.stat(handle).st_size))
        finally:
            real.close(handle)
    except (OSError, EOFError, ValueError, TypeError):
        return None
    if not isinstance(code, CodeType):
        return None
    _rename_code(code, filename)
    return code


def _store(entry: str, code: CodeType) -> CodeType:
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
    return code
