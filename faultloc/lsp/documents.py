"""The present text of files: the editor's, if it has them open, else the disk's."""

from __future__ import annotations

import os
import re
from pathlib import Path
from urllib.parse import unquote, urlsplit

from faultloc_instrument.errors import InputError
from faultloc_instrument.system.files import read_text

Stamp = tuple[int, int, int] | None

_LINE_END = re.compile("\r\n|\r|\n")  # as in LSP; `str.splitlines` knows more, such as the form feed


def path_of(uri: str) -> Path | None:
    """The file that a URI names, spelled as the editor spells it."""
    parts = urlsplit(uri)
    return Path(unquote(parts.path, errors="surrogateescape")) if parts.scheme == "file" else None


def real(path: Path) -> Path:
    """One name for a file, however it is reached."""
    try:
        return Path(os.path.realpath(path))
    except ValueError:  # a stack frame's name need not be one that a file could have
        return path


def stamp_of(path: Path) -> Stamp:
    """A value that changes when a file does; `None` if there is no such file."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    return status.st_ino, status.st_mtime_ns, status.st_size


class Documents:
    """Files by their real path. `lines` gives the same list until the text changes, so callers can cache by it."""

    def __init__(self) -> None:
        self._open: dict[Path, tuple[str, list[str]]] = {}
        self._read: dict[Path, tuple[Stamp, list[str]]] = {}

    def put(self, uri: str, text: str) -> None:
        """Take the editor's text of a file."""
        if path := path_of(uri):
            self._open[real(path)] = uri, _LINE_END.split(text)

    def close(self, uri: str) -> None:
        """Go back to the disk's text."""
        if path := path_of(uri):
            self._open.pop(real(path), None)

    def uri(self, path: Path) -> str | None:
        """The editor's own name for a file that it has open."""
        return self._open[path][0] if path in self._open else None

    def lines(self, path: Path) -> list[str]:
        """A file's lines; none if it cannot be read."""
        return self._open[path][1] if path in self._open else self.saved(path)

    def saved(self, path: Path) -> list[str]:
        """A file's lines on disk."""
        if path not in self._read:
            stamp = stamp_of(path)
            try:
                self._read[path] = stamp, read_text(path).split("\n") if path.is_file() else []
            except (InputError, OSError):
                self._read[path] = stamp, []
        return self._read[path][1]

    def refresh(self) -> bool:
        """Forget what has changed on disk, and say if anything has."""
        changed = [path for path, (stamp, _) in self._read.items() if stamp_of(path) != stamp]
        for path in changed:
            del self._read[path]
        return bool(changed)
