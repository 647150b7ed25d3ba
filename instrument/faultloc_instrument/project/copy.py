"""The private copy of a project, in which C is built and changes are undone. It is kept, so that the next use is quick.

It lies in the user's cache folder. Inside the project, a build that globs for `*.c` would compile the copies.
"""

from __future__ import annotations

import fcntl
import json
import os
import re
import secrets
import shutil
import stat
import tempfile
import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from ..errors import CollectionError
from ..system.files import write_text
from .layout import is_foreign_folder

_UNUSED_SECONDS = 30 * 86400
_ORPHAN_SECONDS = 600
_LONG_AGO = 86400 * 365 * 11
_PRODUCT_MAGIC = (b"\x7fELF", b"!<ar")
_LEFT_OUT = re.compile(
    r".*\.(gcda|gcno|lo|trs)|\.libs|\.deps|\.git|autom4te\.cache|config\.(status|cache)|CMakeCache\.txt|\.ninja_\w+"
)
_SIBLING = re.compile(r"\.\./([\w+-][\w.+-]*)")

LINK = 0o120000
Stamp = list[int]


class Blob(NamedTuple):
    """A file's content, and its mode as git writes that. The content of a `LINK` is its target."""

    data: bytes
    mode: int


Overlay = Mapping[str, Blob | bytes | None]
"""Paths at which the copy is to differ from the project. Plain bytes keep the file's mode; `None` is no file."""


class PrivateCopy:
    """`tree` mirrors the project at `root`, but for the files in `overlay`; `folder` holds it and faultloc's tools."""

    def __init__(self, root: Path, folder: Path) -> None:
        self.root, self.folder = root, folder
        self.tree = folder / "tree" / _safe_name(root)
        self.originals: dict[str, Stamp] = {}
        self._copies: dict[str, Stamp] = {}
        self.overlay: Overlay = {}
        self.left_out: Collection[str] = ()
        self._built: list[str] = []
        self.recipe = ""
        with suppress(OSError, ValueError, TypeError):
            self.recipe, self.originals, self._copies, self._built = json.loads((folder / "manifest.json").read_bytes())

    def sync(self, recipe: str, afresh: bool = False) -> list[str] | None:
        """Bring the copy up to date. Gives the paths that changed, or `None` if the copy is new.

        `recipe` describes the build; a copy that was built in another way is thrown away. Until `commit`, the copy
        counts as damaged, so that a kill leaves nothing that a later run would trust. `afresh` throws away
        what was built in any case, but not the tools.
        """
        (self.folder / "manifest.json").unlink(missing_ok=True)
        if fresh := afresh or recipe != self.recipe or not self.tree.is_dir():
            self.wipe(keep_tools=afresh and recipe == self.recipe)
        known, self.originals, self.recipe = self.originals, {}, recipe
        changed = []
        try:
            for path in set(self._contents()).difference(self._built):
                remove(self.tree / path)
            for path in project_files(self.root, self.left_out):
                source, copy = self.root / path, self.tree / path
                if path in self.overlay:
                    continue
                self.originals[path] = _stamp(source)
                edited = known.get(path) != self.originals[path]
                if (edited or self._copies.get(path) != _stamp(copy)) and self._copy(source, copy, fresh) and edited:
                    changed.append(path)
            for path in known.keys() - self.originals.keys() - self.overlay.keys():
                changed.append(path)
                with suppress(OSError):
                    (self.tree / path).unlink()
            changed += self.write(self.overlay)
            self.originals |= {path: [] for path, content in self.overlay.items() if content is not None}
        except OSError as error:
            raise CollectionError(
                f"Cannot copy the project to {self.tree}: {error}. Free some space there, or set XDG_CACHE_HOME.",
                "cannot-copy",
            ) from error
        return None if fresh else changed

    def lay(self, overlay: Overlay, originals: Overlay) -> None:
        """Take another overlay without reading the project, and clear away what tests have left in the copy.

        `originals` gives the project's own content for the paths of every overlay. So this is quicker than `sync`,
        and an edit that the user makes meanwhile does not get in.
        """
        for path in set(self._contents()).difference(self._built):
            remove(self.tree / path)
        self.write({**{path: originals.get(path) for path in self.overlay}, **overlay})
        self.overlay = overlay

    def write(self, overlay: Overlay) -> list[str]:
        """Write the files that differ from what the copy has, and return their paths. No link is followed."""
        changed = []
        for path, content in sorted(overlay.items(), key=lambda item: item[1] is not None):
            copy = self.tree / path
            folders = [folder for folder in reversed(copy.parents) if self.tree in folder.parents]
            obstacle = next((folder for folder in folders if folder.is_symlink() or folder.is_file()), None)
            present = None if obstacle else read_blob(copy)
            if isinstance(content, bytes):
                content = Blob(content, present.mode if present and present.mode != LINK else 0o100644)
            if present == content:
                continue
            changed.append(path)
            remove(obstacle or copy)
            if content is None:
                continue
            copy.parent.mkdir(parents=True, exist_ok=True)
            if content.mode == LINK:
                copy.symlink_to(self._link_target(self.root / path, os.fsdecode(content.data)))
            else:
                copy.write_bytes(content.data)
                copy.chmod(content.mode & 0o777)
        return changed

    def _link_target(self, link: Path, written: str) -> Path:
        """Where a link must lead in the copy, so that nothing is written through it into the project."""
        target = Path(os.path.normpath(link.parent / written))
        return self.tree / target.relative_to(self.root) if target.is_relative_to(self.root) else target

    def commit(self) -> None:
        """Note the copy as the build left it. The next `sync` undoes what the tests add, or change of the project."""
        self._copies = {path: _stamp(self.tree / path) for path in self.originals}
        self._built = list(self._contents())
        write_text(self.folder / "manifest.json", json.dumps([self.recipe, self.originals, self._copies, self._built]))

    def _contents(self) -> Iterator[str]:
        for folder, inner, names in os.walk(self.tree):
            prefix = folder[len(str(self.tree)) + 1 :]
            yield from (os.path.join(prefix, name) for name in (*inner, *names))

    def wipe(self, keep_tools: bool = False) -> None:
        """Throw away the copy and everything built in it."""
        for part in ("tree",) if keep_tools else ("tree", "kit"):
            remove(self.folder / part)
        self.tree.mkdir(parents=True, exist_ok=True)
        self.originals, self._copies, self.recipe = {}, {}, ""

    def file(self, path: str) -> Path:
        """A file as it was compiled: the copy, unless a test has deleted that."""
        copy = self.tree / path
        return copy if path not in self.originals or os.path.isfile(copy) else self.root / path

    def relocate(self, text: str) -> str:
        """A command as it must be in the copy: the project's path replaced, and the `../NAME` it mentions linked."""
        for name in _SIBLING.findall(text):
            link = self.tree.parent / name
            if (self.root.parent / name).exists() and not os.path.lexists(link):
                link.symlink_to(self.tree if name == self.root.name else self.root.parent / name)
        return re.sub(re.escape(str(self.root)) + r"(?![\w.-])", lambda _: str(self.tree), text)

    def _copy(self, source: Path, copy: Path, fresh: bool) -> bool:
        if source.is_dir() and not source.is_symlink():
            if copy.is_symlink() or copy.is_file():  # as it was in another commit, or as a build left it
                copy.unlink()
            copy.mkdir(parents=True, exist_ok=True)
            return False
        if not fresh and _same(source, copy):
            return False
        remove(copy)
        if source.is_symlink():
            copy.symlink_to(self._link_target(source, os.readlink(source)))
        elif os.access(source, os.R_OK):
            (shutil.copy2 if fresh else shutil.copy)(source, copy)
            copy.chmod(copy.stat().st_mode | stat.S_IWUSR)
            if _is_product(copy):  # make rebuilds it if it can, and otherwise it is there to be used
                os.utime(copy, (_LONG_AGO, _LONG_AGO))
        return True


def read_blob(path: Path) -> Blob | None:
    """A file or a link as it is on disk; `None` for anything else."""
    with suppress(OSError):
        mode = path.lstat().st_mode
        if stat.S_ISLNK(mode):
            return Blob(os.fsencode(os.readlink(path)), LINK)
        if stat.S_ISREG(mode):
            return Blob(path.read_bytes(), 0o100755 if mode & stat.S_IXUSR else 0o100644)
    return None


def project_files(root: Path, left_out: Collection[str] = ()) -> Iterator[str]:
    """The project's files, links and folders, each folder before its content; no build tree or environment."""
    folders = [""]
    while folders:
        prefix = folders.pop()
        with suppress(PermissionError):
            for entry in sorted(os.scandir(root / prefix), key=lambda entry: entry.name):
                path = prefix + entry.name
                if _LEFT_OUT.fullmatch(entry.name) or path in left_out:
                    continue
                if entry.is_dir(follow_symlinks=False):
                    if not is_foreign_folder(root, path) and not os.path.exists(f"{entry.path}/faultloc-workspaces"):
                        folders.append(path + "/")
                        yield path
                elif entry.is_symlink() or entry.is_file():
                    yield path


def remove(path: Path) -> None:
    """Delete a file or a folder, even one that a test made read-only."""
    if path.is_symlink() or not path.is_dir():
        path.unlink(missing_ok=True)
        return
    for folder, inner, _ in os.walk(path):
        for name in inner:
            if not os.path.islink(below := os.path.join(folder, name)) and not os.access(below, os.R_OK | os.W_OK):
                with suppress(OSError):
                    os.chmod(below, 0o700)
    shutil.rmtree(path, ignore_errors=True)


def _stamp(path: Path) -> Stamp:
    try:
        found = path.lstat()
    except OSError:
        return []
    return [0] if stat.S_ISDIR(found.st_mode) else [found.st_size, found.st_mtime_ns, found.st_ctime_ns]


def _same(source: Path, copy: Path) -> bool:
    with suppress(OSError):
        if not source.is_symlink() and not copy.is_symlink():
            return source.stat().st_mode | stat.S_IWUSR == copy.stat().st_mode and (
                source.read_bytes() == copy.read_bytes()
            )
    return False


def _is_product(path: Path) -> bool:
    with path.open("rb") as stream:
        head = stream.read(200)
    return head.startswith(_PRODUCT_MAGIC) or b"Generated by libtool" in head


def _safe_name(root: Path) -> str:
    """Many build scripts break on a space in their path."""
    return re.sub(r"[^\w+-]", "_", root.name, flags=re.ASCII)[:60] or "project"


@contextmanager
def open_copy(root: Path, env: Mapping[str, str] | None = None) -> Iterator[PrivateCopy]:
    """A copy for this process alone: the project's own if it is free, and a temporary one if there is no cache.

    A project takes over the copy of a namesake that is gone. So the many short-lived checkouts that mining
    makes share their builds.
    """
    cache = _cache(env)
    with ExitStack() as stack:
        try:
            cache.mkdir(parents=True, exist_ok=True, mode=0o700)
            (cache / "faultloc-workspaces").touch()
            folder = _claim(cache, root, stack)
            _prune(cache)
        except OSError:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="faultloc-"))).resolve()
        yield PrivateCopy(root, folder)


def last_copy(root: Path, env: Mapping[str, str] | None = None) -> Path | None:
    """The folder of the copy that was opened last, if any was. It may be in use, so it must only be read."""
    own = (folder for folder in _cache(env).glob(f"{_safe_name(root)}.*") if _origin(folder) == os.fsencode(root))
    with suppress(OSError, ValueError):  # there is none
        return max(own, key=lambda folder: (folder / "origin").stat().st_mtime)
    return None


def _cache(env: Mapping[str, str] | None) -> Path:
    home = {**os.environ, **(env or {})}.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(home).resolve() / "faultloc"


def _claim(cache: Path, root: Path, stack: ExitStack) -> Path:
    name, own = _safe_name(root), os.fsencode(root)
    origins = {folder: _origin(folder) for folder in cache.glob(f"{name}.*")}
    for folder in sorted(origins, key=lambda folder: origins[folder] != own):
        if origins[folder] == own or (origins[folder] and not os.path.isdir(origins[folder])):
            with suppress(OSError):
                _lock(folder, stack)
                (folder / "origin").write_bytes(own)
                return folder
    (folder := cache / f"{name}.{secrets.token_hex(4)}").mkdir()
    _lock(folder, stack)
    (folder / "origin").write_bytes(own)
    return folder


def _origin(folder: Path) -> bytes:
    with suppress(OSError):
        return (folder / "origin").read_bytes()
    return b""


def _lock(folder: Path, stack: ExitStack) -> None:
    stack.callback(os.close, handle := os.open(folder, os.O_RDONLY))
    fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _prune(cache: Path) -> None:
    """Delete the copies that are long unused, and soon those whose project is gone."""
    for origin in cache.glob("*/origin"):
        with suppress(OSError), ExitStack() as stack:
            patience = _UNUSED_SECONDS if os.path.isdir(origin.read_bytes()) else _ORPHAN_SECONDS
            if origin.stat().st_mtime < time.time() - patience:
                _lock(origin.parent, stack)
                remove(origin.parent)
