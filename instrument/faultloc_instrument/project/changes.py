"""What differs between a commit and the files on disk, and in which commit a hunk came. git is only read."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError
from ..system.git import git
from .copy import Blob, read_blob
from .hunks import FileChange, Hunk
from .inert import C_SUFFIXES
from .layout import is_project_source, is_test_path

MAX_FILE_BYTES = 32 * 2**20
MAX_FILES = 5_000
_SECONDS = 20.0
_SUBMODULE = 0o160000
_RENAMED = 0.5  # the share of lines that a deleted and a new file must have in common
_PROSE = re.compile(r"(.*/)?(\.github/.*|docs?/.*|[^/]*\.(md|rst)|(LICEN[CS]E|AUTHORS|CHANGE|NEWS|\.gitlab-ci)[^/]*)")


@dataclass(frozen=True)
class Changes:
    """The changed `files`, staged, unstaged or untracked; and changed paths that cannot be put back (`fixed`)."""

    files: tuple[FileChange, ...]
    fixed: tuple[str, ...] = ()

    @property
    def hunks(self) -> list[Hunk]:
        return [hunk for file in self.files for hunk in file.hunks]


def is_prose(path: str) -> bool:
    """Whether a path looks like documentation or a CI recipe, on which few tests depend."""
    return _PROSE.fullmatch(path) is not None


def changes_since(root: Path, commit: str) -> Changes:
    """Compare the project's folder with a commit. Raises `InputError` if git cannot, or if the change is huge."""
    prefix = os.fsdecode(git(root, "rev-parse", "--show-prefix")).removesuffix("\n")
    raw = git(root, "diff-index", "--raw", "-z", "--no-renames", "--no-abbrev", "--no-relative",
              "--ignore-submodules=untracked", commit, "--", timeout=_SECONDS).split(b"\0")  # fmt: skip
    old: dict[str, tuple[int, str]] = {}
    fixed = []
    for record, name in zip(raw[:-1:2], map(os.fsdecode, raw[1::2]), strict=True):
        mode, new_mode, blob = record.decode()[1:].split()[:3]
        if not name.startswith(prefix):
            fixed += [] if is_prose(name) else [os.path.relpath(name, prefix)]
        elif _SUBMODULE in (int(mode, 8), int(new_mode, 8)):
            fixed.append(name[len(prefix) :])
        else:
            old[name[len(prefix) :]] = int(mode, 8), blob
    untracked = git(root, "ls-files", "-z", "--others", "--exclude-standard", timeout=_SECONDS).split(b"\0")
    paths = [*old, *(path for path in map(os.fsdecode, untracked) if path and path not in old)]
    paths = [path for path in paths if not path.endswith("/") and is_project_source(root, path)]
    if len(paths) > MAX_FILES:
        raise InputError(f"{len(paths):,} files differ from {commit}. Name a nearer commit with --since.", "too-big")
    stored = [path for path in paths if old.get(path, (0, ""))[0]]
    contents = dict(zip(stored, read_objects(root, [old[path][1] for path in stored]), strict=True))
    files = []
    for path in paths:
        data = contents.get(path)
        if path in contents and data is None:
            raise InputError(f"this clone lacks {path} as it was at {commit}, and faultloc fetches nothing", "git")
        if _size(root / path) > MAX_FILE_BYTES or (data or b"").startswith(b"version https://git-lfs"):
            fixed += [path] * (path in old)
            continue
        after = read_blob(root / path)
        before = None if data is None else _with_endings(path, Blob(data, old[path][0]), after)
        if before != after:
            files.append(FileChange(path, path, before, after))
    return Changes(tuple(_with_renames(files)), tuple(fixed))


def read_objects(root: Path, names: Sequence[str]) -> list[bytes | None]:
    """The content of each blob, named by its id or as `COMMIT:./PATH`; `None` for one that is not there."""
    if not names:
        return []
    asked = b"".join(os.fsencode(name).replace(b"\n", b"?") + b"\n" for name in names)
    output, at, found = git(root, "cat-file", "--batch", input=asked, timeout=_SECONDS), 0, []
    for _ in names:
        end = output.index(b"\n", at)
        header = re.fullmatch(rb"[0-9a-f]+ \w+ (\d+)", output[at:end])
        found.append(output[end + 1 : end + 1 + int(header[1])] if header else None)
        at = end + 2 + int(header[1]) if header else end + 1
    return found


def _size(path: Path) -> int:
    with suppress(OSError):
        return path.lstat().st_size
    return 0


def _with_endings(path: str, before: Blob, after: Blob | None) -> Blob:
    """git may store LF where the tree has CRLF. Its own filters are not run, since they can download.

    An editor may also have turned a whole file to LF. In source code that breaks no test, and would hide what does.
    """
    if after and b"\r" not in before.data and 0 < after.data.count(b"\r\n") == after.data.count(b"\n"):
        return before._replace(data=before.data.replace(b"\n", b"\r\n"))
    if after and b"\r" not in after.data and path.endswith((".py", *C_SUFFIXES)) and not is_test_path(path):
        return before._replace(data=before.data.replace(b"\r\n", b"\n"))
    return before


def _with_renames(files: list[FileChange]) -> Iterator[FileChange]:
    """Pair each deleted file with the new one most like it. git would miss a new name that is not yet staged."""
    added = {file: set(file.lines) for file in files if not file.before}
    deleted = [file for file in files if not file.after]
    yield from (file for file in files if file.before and file.after)
    for gone in deleted:
        lines = set(gone.before.data.splitlines(keepends=True)) if gone.before else set()
        name = os.path.basename(gone.path)
        options = [new for new in added if len(added) * len(deleted) < 10_000 or os.path.basename(new.path) == name]
        shares = {new: len(lines & added[new]) / max(len(lines), len(added[new]), 1) for new in options}
        if shares and shares[best := max(shares, key=shares.__getitem__)] >= _RENAMED:
            del added[best]
            yield FileChange(gone.path, best.path, gone.before, best.after)
        else:
            yield gone
    yield from added


def commit_of(root: Path, base: str, hunk: Hunk, pending: Changes, exact: bool = True) -> tuple[str, str]:
    """The id and subject of the newest commit after `base` that had a hand in a hunk; empty if it is `pending`.

    Unless `exact`, it is that of the hunk's file, which is quicker to find.
    """
    file, log = hunk.file, ("log", "-1", "--no-merges", "--format=%h %s")
    later = [other for change in pending.files if change.path == file.path for other in change.hunks]
    if any(_overlap(hunk, other) for other in later):
        return "", ""
    found = b""
    with suppress(InputError):
        if hunk.new and exact:
            lines = "{},{}".format(*hunk.span)
            blamed = git(root, "blame", "--porcelain", "--no-textconv", "--ignore-revs-file=", "-L", lines, f"^{base}",
                         "--", file.path, timeout=_SECONDS)  # fmt: skip
            ids = {
                commit.decode() for commit in re.findall(rb"^([0-9a-f]{40,64}) ", blamed, re.M) if commit.strip(b"0")
            }
            newest_first = git(root, "rev-list", "--topo-order", f"{base}..HEAD", "--").decode().split()
            if commit := next((commit for commit in newest_first if commit in ids), None):
                found = git(root, "log", "-1", "--format=%h %s", commit, "--")
        paths = ("--", *(f":(literal){path}" for path in {file.old_path, file.path}))
        if exact and not found and (text := max((line.strip() for line in hunk.old), key=len, default=b"")):
            found = git(
                root, *log, "--no-textconv", "-S" + os.fsdecode(text), f"{base}..HEAD", *paths, timeout=_SECONDS
            )
        found = found or git(root, *log, f"{base}..HEAD", *paths, timeout=_SECONDS)
    commit, _, subject = found.decode("utf-8", "replace").strip().partition(" ")
    return commit, subject


def _overlap(hunk: Hunk, other: Hunk) -> bool:
    if hunk.new:
        return max(hunk.start, other.start) < min(hunk.start + len(hunk.new), other.start + len(other.new))
    if hunk.old:
        return other.start <= hunk.start <= other.start + len(other.new) and not set(hunk.old).isdisjoint(other.old)
    return not other.old and not other.new
