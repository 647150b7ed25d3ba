"""Keeping changed code from writing to the project's files. It stops accidents in Python code, and is no sandbox."""

from __future__ import annotations

import errno
import os
import sys
from os.path import realpath
from typing import Any

_WRITING = os.O_WRONLY | os.O_RDWR | os.O_TRUNC
# For each audit event, the position of each path among its arguments, and of the folder that it is relative to.
_PATHS = {
    "open": ((0, None),),
    "os.truncate": ((0, None),),
    "shutil.rmtree": ((0, None),),
    "os.remove": ((0, 1),),
    "os.rename": ((0, 2), (1, 3)),
}


def with_folders(root: str, paths: list[str]) -> frozenset[str]:
    """The files at these relative paths, and every folder from `root` down to them."""
    found = {root}
    for path in paths:
        while path and (whole := os.path.join(root, path)) not in found:
            found.add(whole)
            path = os.path.dirname(path)
    return frozenset(found)


def protect(paths: frozenset[str]) -> None:
    """From now on, writing, moving or removing any of these raises `PermissionError`."""

    def audit(event: str, arguments: tuple[Any, ...]) -> None:
        if event not in _PATHS or (event == "open" and not arguments[2] & _WRITING):
            return
        for position, folder in _PATHS[event]:
            path = arguments[position]
            if isinstance(path, int) or (folder and arguments[folder] not in (None, -1)):
                continue
            if realpath(os.fsdecode(path)) in paths:
                raise PermissionError(errno.EACCES, "faultloc keeps experiments from changing this file", path)

    sys.addaudithook(audit)
