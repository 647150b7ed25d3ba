"""Temporary checkouts. They borrow the repository's objects, and leave its tree, index and branches alone."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from faultloc_instrument.errors import InputError
from faultloc_instrument.project.language import language_of
from faultloc_instrument.python.interpreter import find_interpreter
from faultloc_instrument.python.redirect import Redirection
from faultloc_instrument.request import Request, no_progress
from faultloc_instrument.runs.run import Source
from faultloc_instrument.runs.wording import listing
from faultloc_instrument.system.files import decode, encoding_of
from faultloc_instrument.system.git import LOCAL_CLONE, GitError, git, is_partial_clone
from faultloc_instrument.trees import grammar_for

INCOMPLETE = "needs files that this clone lacks"
_SOURCE_FOLDERS = ("src", "lib")
_OLD_NAMES = Path(__file__).with_name("guest")


@dataclass(frozen=True)
class Checkout:
    """A private copy of a project, in `clone`, of the repository at `original`.

    `request` is the caller's, pointed at the copy. `lacking` lists the submodules that had to be left empty.
    """

    request: Request
    original: Path
    clone: Path
    lacking: list[str]

    def git(self, *arguments: str) -> bytes:
        """Run git in the copy."""
        return git(self.request.root, *arguments)

    def take(self, commit: str, paths: Iterable[str]) -> None:
        """Make these files as they are in another commit, without moving HEAD."""
        if listed := [f":(literal){path}" for path in paths]:
            try:
                self.git("restore", "--staged", "--worktree", f"--source={commit}", "--", *listed)
            finally:  # missing files are the better reason, whether or not git noticed them
                self.lacking[:] = _complete(self.original, self.clone)

    def overwrite(self, sources: Iterable[Source]) -> None:
        """Make the files as a run saw them."""
        for source in sources:
            path = (self.request.root / source.path).resolve()
            if path.is_relative_to(self.request.root) and path.parent.is_dir():
                data = path.read_bytes() if path.is_file() else b""
                if decode(data) != source.text:
                    path.write_bytes(source.text.encode(encoding_of(data), "replace"))


def head_of(root: Path) -> str:
    """The current commit. Raises `InputError` where there is none."""
    try:
        return git(root, "rev-parse", "--verify", "HEAD").decode().strip()
    except InputError as error:
        raise InputError(
            f"{root} is not in a git repository with commits, and bugs are mined from those. {error}", "no-history"
        ) from error


@contextmanager
def checkout(request: Request, commit: str) -> Iterator[Checkout]:
    """Check out one commit of the project at `request.root`, and delete it afterwards."""
    top = Path(os.fsdecode(git(request.root, "rev-parse", "--show-toplevel").rstrip(b"\n")))
    with tempfile.TemporaryDirectory(prefix="faultloc-", ignore_cleanup_errors=True) as folder:
        clone = Path(folder).resolve() / "tree" / top.name
        lacking = _check_out(top, clone, commit)
        root = clone / request.root.relative_to(top.resolve())
        _copy_generated(request.root, root)
        if language_of(request) == "python":
            python = find_interpreter(request.root, request.python)
            request = Redirection(replace(request, root=top.resolve(), python=python), clone, (), Path(folder)).request
            request = replace(request, env={**request.env, **_for_old_commits(request.env, root)})
        yield Checkout(replace(request, root=root, progress=no_progress), top, clone, lacking)


def _for_old_commits(env: Mapping[str, str], root: Path) -> dict[str, str]:
    """An old commit may keep its package in another folder than today's, and use names that Python has dropped."""
    folders = [*(root / name for name in _SOURCE_FOLDERS if (root / name).is_dir()), root]
    return {
        "PYTHONPATH": os.pathsep.join(filter(None, (*map(str, folders), env.get("PYTHONPATH"), str(_OLD_NAMES)))),
        "PYTEST_PLUGINS": ",".join(filter(None, (env.get("PYTEST_PLUGINS"), "faultloc_old_names"))),
    }


def remedy_for_missing_files(root: Path) -> str:
    """What to do about a repository that lacks some files of its own commits."""
    if is_partial_clone(root):
        return "This is a partial clone, and faultloc fetches nothing. Mine in a clone made without --filter."
    return "The repository seems damaged. Check it with `git fsck`, or mine in a new clone."


def _check_out(original: Path, clone: Path, commit: str) -> list[str]:
    """Fill the folder `clone` with a commit and its submodules. Returns the submodules that could not be had."""
    if not (clone / ".git").exists():
        flags = ("--quiet", "--shared", "--no-checkout", "--no-tags", "--template=")
        git(original, "clone", *flags, str(original), str(clone), env=LOCAL_CLONE)
    try:
        git(clone, "checkout", "--quiet", "--force", "--detach", commit, env={"GIT_LFS_SKIP_SMUDGE": "1"})
    except GitError as error:
        if is_partial_clone(original):
            raise InputError(remedy_for_missing_files(original), "incomplete-clone") from error
        raise
    return _complete(original, clone)


def _complete(original: Path, clone: Path) -> list[str]:
    """Make sure that the files in the index are there, as git leaves out what it cannot read, and still succeeds.

    Submodules are taken from the original's own. Returns those that it does not have at the commit needed.
    """
    missing, lacking = [], []
    for entry in filter(None, git(clone, "ls-files", "-z", "--stage").split(b"\0")):
        details, _, path = os.fsdecode(entry).partition("\t")
        mode, commit, _ = details.split()
        if mode != "160000":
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
        raise InputError(
            f"git cannot read {listing(missing)}. {remedy_for_missing_files(original)}", "incomplete-clone"
        )
    return lacking


def _copy_generated(original: Path, root: Path) -> None:
    """Bring along ignored modules that an install generates, such as `_version.py`."""
    listed = git(original, "ls-files", "-z", "--others", "--ignored", "--exclude-standard", "--directory")
    for name in map(os.fsdecode, listed.split(b"\0")):
        if name.endswith(".py") and (root / name).parent.is_dir() and not (root / name).exists():
            shutil.copyfile(original / name, root / name)
