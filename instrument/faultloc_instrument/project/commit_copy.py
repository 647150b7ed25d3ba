"""A private copy that holds one commit in place of today's files, with a `.git` of its own that ends at that commit.

It borrows the repository's objects, and leaves the repository's tree, index and branches alone.
"""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import InputError
from ..runs.wording import listing
from ..system.git import LOCAL_CLONE, GitError, git, is_partial_clone
from ..trees import grammar_for
from .copy import PrivateCopy, read_blob, remove

_SUBMODULE = "160000"
_NO_DOWNLOADS = {"GIT_LFS_SKIP_SMUDGE": "1"}


class CommitCopy(PrivateCopy):
    """`root` is the top of the repository. `lacking` lists the submodules that had to be left empty.

    Raises `InputError`, with the slug `incomplete-clone`, if the repository does not have the commit's files.
    """

    def __init__(self, root: Path, folder: Path, commit: str) -> None:
        super().__init__(root, folder)
        self.lacking = _check_out(root, self.tree, commit)
        ignored = git(root, "ls-files", "-z", "--others", "--ignored", "--exclude-standard", "--directory")
        generated = [  # by an install, as `_version.py` is
            path
            for path in map(os.fsdecode, ignored.split(b"\0"))
            if path.endswith(".py") and (self.tree / path).parent.is_dir() and not (self.tree / path).exists()
        ]
        self.write({path: read_blob(root / path) for path in generated})

    def take(self, commit: str, paths: Iterable[str]) -> None:
        """Make these files as they are in another commit, without moving HEAD. Paths begin at the top."""
        if listed := [f":(literal){path}" for path in paths]:
            try:
                git(
                    self.tree,
                    "restore",
                    "--staged",
                    "--worktree",
                    f"--source={commit}",
                    "--",
                    *listed,
                    env=_NO_DOWNLOADS,
                )
            finally:  # missing files are the better reason, whether or not git noticed them
                self.lacking[:] = _complete(self.root, self.tree)


@contextmanager
def copy_of_commit(folder: Path, commit: str) -> Iterator[CommitCopy]:
    """A copy of the whole repository that holds `folder`. It is deleted afterwards."""
    top = Path(os.fsdecode(git(folder, "rev-parse", "--show-toplevel").rstrip(b"\n"))).resolve()
    home = Path(tempfile.mkdtemp(prefix="faultloc-")).resolve()
    try:
        yield CommitCopy(top, home, commit)
    finally:
        remove(home)


def remedy_for_missing_files(root: Path) -> str:
    """What to do about a repository that lacks some files of its own commits."""
    if is_partial_clone(root):
        return "This is a partial clone, and faultloc fetches nothing. Mine in a clone made without --filter."
    return "The repository seems damaged. Check it with `git fsck`, or mine in a new clone."


def _check_out(original: Path, clone: Path, commit: str) -> list[str]:
    """Fill the folder `clone` with a commit and its submodules. Returns the submodules that could not be had."""
    remove(clone)
    clone.mkdir(parents=True)
    flags = ("--quiet", "--shared", "--no-checkout", "--no-tags", "--template=")
    try:
        git(original, "clone", *flags, str(original), str(clone), env=LOCAL_CLONE)
        git(clone, "update-ref", "--no-deref", "HEAD", f"{commit}^{{commit}}")
        git(clone, "read-tree", "HEAD")
    except GitError as error:
        if is_partial_clone(original):
            raise InputError(remedy_for_missing_files(original), "incomplete-clone") from error
        raise
    with suppress(GitError):  # it writes every file that it can, and the others are looked for next
        git(clone, "checkout-index", "--all", "--index", env=_NO_DOWNLOADS)
    return _complete(original, clone)


def _complete(original: Path, clone: Path) -> list[str]:
    """Make sure that the files in the index are there, as git may leave out what it cannot read, and still succeed.

    Submodules are taken from the original's own. Returns those that it does not have at the commit needed.
    """
    missing, lacking = [], []
    for entry in filter(None, git(clone, "ls-files", "-z", "--stage").split(b"\0")):
        details, _, path = os.fsdecode(entry).partition("\t")
        mode, commit, _ = details.split()
        if mode != _SUBMODULE:
            missing += [] if os.path.lexists(clone / path) else [path]
        elif not (original / path / ".git").exists():
            lacking.append(path)
        else:
            try:
                lacking += [f"{path}/{inner}" for inner in _check_out(original / path, clone / path, commit)]
            except GitError:
                lacking.append(path)
    # Some mirrors leave out large data files for good, and most tests do without them.
    if missing and (is_partial_clone(original) or any(map(grammar_for, missing))):
        remedy = remedy_for_missing_files(original)
        raise InputError(f"git cannot check out {listing(missing)}. {remedy}", "incomplete-clone")
    return lacking
