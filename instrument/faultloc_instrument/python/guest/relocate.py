"""Makes a process that runs in a private copy of the project import that copy, and not the user's own tree.

An editable install leads to the user's tree, by an entry of `sys.path` or by a finder of its own. Both are turned
to the copy. Other ways there, such as a full path in a settings file, cannot be turned, but they can be noticed.
"""

from __future__ import annotations

import errno
import marshal
import os
import sys
from importlib.machinery import ModuleSpec, PathFinder

from .journal import real

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence
    from typing import Any

_WRITING = os.O_WRONLY | os.O_RDWR | os.O_TRUNC
_PATHS = {"open": 1, "os.truncate": 1, "os.remove": 1, "os.rename": 2, "shutil.rmtree": 1}  # how many each event has


def install(note: str) -> None:
    """`note` is a file with the user's folder, the copy, and the relative paths of their files."""
    with open(note, "rb") as stream:
        original, copy, files = marshal.load(stream)
    finder = _Finder(original, copy)
    sys.path[:] = [finder.moved(entry) or entry for entry in sys.path]
    sys.meta_path.insert(0, finder)
    watched = {f"{original}/{path}": path for path in files}

    def audit(event: str, arguments: tuple[Any, ...]) -> None:
        for target in arguments[: _PATHS.get(event, 0)]:
            if not isinstance(target, int) and (path := watched.get(os.fsdecode(target))):
                if event != "open" or arguments[2] & _WRITING:
                    raise PermissionError(errno.EACCES, "faultloc keeps experiments from changing this file", target)
                handle = real.open(f"{note}.read", os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)
                real.write(handle, os.fsencode(path) + b"\0")
                real.close(handle)

    if watched:
        sys.addaudithook(audit)


class _Finder:
    """Asks the other finders, and moves to the copy whatever they find in the user's tree."""

    def __init__(self, original: str, copy: str) -> None:
        self._original, self._copy = original + "/", copy + "/"
        self._realpath, self._exists = os.path.realpath, os.path.exists
        self._folders: dict[str, str] = {}
        self._asking: set[str] = set()

    def moved(self, path: str) -> str | None:
        """The copy's twin of a folder. Environments and build trees are not copied, so they have none."""
        if not os.path.isabs(path):
            return None
        if path not in self._folders:
            resolved = self._realpath(path) + "/"
            twin = self._copy + resolved[len(self._original) :]
            inside = resolved.startswith(self._original) and not resolved.startswith(self._copy)
            self._folders[path] = twin.rstrip("/") if inside and self._exists(twin) else ""
        return self._folders[path] or None

    def find_spec(self, name: str, path: Sequence[str] | None = None, target: Any = None) -> ModuleSpec | None:
        if name in self._asking:  # another finder is asking all the others too
            return None
        self._asking.add(name)
        try:
            later = sys.meta_path[sys.meta_path.index(self) + 1 :]
            specs = (finder.find_spec(name, path, target) for finder in later if hasattr(finder, "find_spec"))
            spec = next(filter(None, specs), None)
        finally:
            self._asking.discard(name)
        if spec is None:
            return None
        places = spec.submodule_search_locations
        if not spec.has_location or not spec.origin:
            if places and any(map(self.moved, places)):  # a namespace package
                spec.submodule_search_locations = [self.moved(place) or place for place in places]
            return spec
        folder, _, file = spec.origin.rpartition("/")
        if not (twin := self.moved(folder)):
            return spec
        if not self._exists(f"{twin}/{file}"):
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)
        found = PathFinder.find_spec(name, [os.path.dirname(twin) if places is not None else twin])
        if found is None or found.origin != f"{twin}/{file}":  # installed under a name that is not its file's
            from importlib.util import spec_from_file_location

            found = spec_from_file_location(name, f"{twin}/{file}")
        if found and places is not None:  # extension modules may be found in a build tree that is listed here
            found.submodule_search_locations = [self.moved(place) or place for place in places]
        return found
