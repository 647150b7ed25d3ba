"""A quick answer to "is this file the project's?". The host has the last word, in `layout`."""

from __future__ import annotations

import os
import sys
from os.path import samestat

from .journal import real


class Project:
    """The project's folder, less the environments and the work folder that may lie inside it."""

    def __init__(self, root: str, work: str) -> None:
        self.root = root.rstrip("/") + "/"
        others = {work, os.path.dirname(os.__file__), os.path.dirname(__file__), sys.prefix}
        resolved = (os.path.realpath(path) + "/" for path in others)
        self._others = tuple(path for path in resolved if not self.root.startswith(path))
        self._folders: dict[str, str] = {}
        self._realpath = os.path.realpath

    def relative(self, filename: str) -> str | None:
        """The path from the root, or `None` for a file that is not the project's."""
        path = self._absolute(filename)
        if not path.startswith(self.root) or path.startswith(self._others):
            return None
        path = path[len(self.root) :]
        return None if "site-packages/" in path else path

    def holds(self, filename: str) -> bool:
        """Whether a file is anywhere under the root, be it in an environment."""
        return self._absolute(filename).startswith(self.root)

    def _absolute(self, filename: str) -> str:
        if not filename or filename[0] == "<":
            return ""
        if filename[0] != "/":
            try:
                filename = f"{real.getcwd()}/{filename}"
                real.stat(filename)
            except (OSError, ValueError):
                return ""
        folder, _, name = filename.rpartition("/")
        path = self._folders.get(folder)
        if path is None:
            path = self._folders[folder] = self._resolve(folder + "/")
        return path + name

    def _resolve(self, folder: str) -> str:
        try:
            resolved = self._realpath(folder) + "/"
            if not samestat(real.stat(resolved), real.stat(folder)):
                return folder
        except Exception:  # a test may have patched anything that `realpath` uses
            return folder
        linked_in = folder.startswith(self.root) and "/../" not in folder and not resolved.startswith(self.root)
        return folder if linked_in else resolved
