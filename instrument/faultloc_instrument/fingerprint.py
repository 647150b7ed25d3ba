"""Digests of all that a run depends on besides its sources, to tell later whether any of it has changed."""

from __future__ import annotations

import hashlib
import json
import os
import re
import subprocess
import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote, urlparse

from .errors import InputError
from .layout import is_foreign_folder
from .python.interpreter import find_interpreter
from .request import Request

MAX_FILES = 50_000
_PREFIX = "fingerprint."
_INERT = re.compile(
    r"\.(pytest_cache|mypy_cache|ruff_cache|hypothesis|idea|vscode|DS_Store|coverage)|.*(\.sw[a-p]|~|\.pyc)|\.?#.*"
)
# A shell or a terminal sets these anew for each window or command.
_VOLATILE = re.compile(
    r"_|PWD|OLDPWD|SHLVL|COLUMNS|LINES|WINDOWID|GPG_TTY|PYTEST_CURRENT_TEST|(SSH|TMUX|TERM|ITERM|VSCODE|FAULTLOC)_.*|TMUX"
)
_CAUSES = {
    "arguments": "the arguments differ",
    "environment": "the environment variables differ",
    "packages": "the interpreter or its packages changed",
}
Stamp = tuple[int, int]


@dataclass(frozen=True)
class Fingerprint:
    """A project at one moment. `files` has the size and time of each, and is `None` if there are too many."""

    root: Path
    taken: int
    digests: dict[str, str]
    files: dict[str, Stamp] | None

    @classmethod
    def of(cls, request: Request) -> Fingerprint:
        taken, environment = time.time_ns(), {**os.environ, **request.env}
        arguments = str(request.root), request.test_args, request.timeout, request.only, request.trace, request.recheck
        digests = {
            "arguments": _digest(arguments),
            "environment": _digest(sorted(item for item in environment.items() if not _VOLATILE.fullmatch(item[0]))),
            "packages": _packages(request, environment),
        }
        return cls(request.root, taken, digests, _files(request.root))

    def record(self, sources: Collection[str]) -> dict[str, str]:
        """Entries for `Run.setup`; none if a source has changed since this was taken, so that its text is in doubt."""
        if self.files is None or any(self.files.get(path) != _stamp(self.root / path) for path in sources):
            return {}
        entries = {**self.digests, "files": self._others(sources), "time": str(self.taken)}
        return {_PREFIX + name: value for name, value in entries.items()}

    def difference(self, setup: Mapping[str, str], sources: Collection[str]) -> str:
        """In words, what has changed since `setup` was recorded, apart from the text of `sources`; or nothing."""
        if self.files is None:
            return f"the project has over {MAX_FILES:,} files to compare"
        if not setup.get(_PREFIX + "time", "").isdecimal():
            return "the last run was not saved in a form that can be reused"
        for name, cause in _CAUSES.items():
            if not self.digests[name] or setup.get(_PREFIX + name) != self.digests[name]:
                return cause
        if gone := [path for path in sources if path not in self.files]:
            return f"{gone[0]} is gone"
        if setup.get(_PREFIX + "files") == self._others(sources):
            return ""
        newest = max(self.files.keys() - set(sources), key=lambda path: (self.files or {})[path][1], default="")
        is_newer = newest and self.files[newest][1] >= int(setup[_PREFIX + "time"]) - 10**7  # file times are coarse
        return f"{newest} is new or changed" if is_newer else "a file was added, replaced or removed"

    def _others(self, sources: Collection[str]) -> str:
        return _digest(sorted(item for item in (self.files or {}).items() if item[0] not in sources))


def without_fingerprint(setup: Mapping[str, str]) -> dict[str, str]:
    return {name: value for name, value in setup.items() if not name.startswith(_PREFIX)}


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode("utf-8", "backslashreplace")).hexdigest()


def _stamp(path: str | Path) -> Stamp:
    try:
        status = os.stat(path)
    except OSError:
        return -1, -1
    return status.st_size, max(status.st_mtime_ns, status.st_ctime_ns)  # a copy can keep the first, not the second


def _files(root: Path) -> dict[str, Stamp] | None:
    found, visited = {}, set()
    for folder, folders, names in os.walk(root, followlinks=True):
        prefix = "" if folder == str(root) else os.path.relpath(folder, root) + "/"
        if (real := os.path.realpath(folder)) in visited:
            folders.clear()
            continue
        visited.add(real)
        folders[:] = sorted(f for f in folders if not _INERT.fullmatch(f) and not is_foreign_folder(root, prefix + f))
        found.update({prefix + name: _stamp(f"{folder}/{name}") for name in names if not _INERT.fullmatch(name)})
        if len(found) + len(visited) > MAX_FILES:
            return None
    return found


def _packages(request: Request, environment: dict[str, str]) -> str:
    """The interpreter and what it can import from outside the project. Empty if that cannot be told."""
    try:
        python = find_interpreter(request.root, request.python)
        question = "import sys; print(sys.base_prefix, *sys.path, sep='\\0', end='')"
        command = [str(python), "-B", "-c", question]
        answer = subprocess.check_output(
            command, cwd=request.root, env=environment, stdin=subprocess.DEVNULL, stderr=subprocess.DEVNULL, timeout=30
        )
    except (InputError, OSError, subprocess.SubprocessError):
        return ""
    base, *entries = os.fsdecode(answer).split("\0")
    stamps: list[object] = [str(python), _stamp(python), entries]
    loose: set[Path] = set()
    for folder in (Path(entry) for entry in entries if entry):
        if folder.name.endswith("-packages"):  # an install makes a new folder of metadata
            installed = sorted(path for path in folder.glob("*") if path.suffix in (".dist-info", ".egg-info", ".pth"))
            stamps += [(path.name, _stamp(path)) for path in installed]
            loose.update(_editable(installed))
        elif not str(folder).startswith(os.path.join(base, "lib")):
            loose.add(folder.resolve())
    for folder in sorted(loose):
        if not folder.is_relative_to(request.root):
            if (files := _files(folder)) is None:
                return ""
            outside = (item for item in files.items() if not f"{folder}/{item[0]}".startswith(f"{request.root}/"))
            stamps += sorted(item for item in outside if item[0].endswith((".py", ".so")))
    return _digest(stamps)


def _editable(installed: list[Path]) -> Iterator[Path]:
    """The folders of editable installs that are reached through an import hook, and so are not on `sys.path`."""
    path_files = [path for path in installed if path.suffix == ".pth"]
    for path in installed:
        with suppress(OSError, ValueError, LookupError, TypeError):
            origin = json.loads((path / "direct_url.json").read_bytes())
            own = (file for file in path_files if path.name.lower().partition("-")[0] in file.name.lower())
            if origin["dir_info"]["editable"] and not any(file.read_bytes().startswith(b"/") for file in own):
                yield Path(unquote(urlparse(origin["url"]).path)).resolve()
