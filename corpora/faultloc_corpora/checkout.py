"""Temporary checkouts. They borrow the repository's objects, and leave its tree, index and branches alone."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from faultloc_instrument.errors import InputError
from faultloc_instrument.project.language import language_of
from faultloc_instrument.python.interpreter import find_interpreter
from faultloc_instrument.request import Request, no_progress
from faultloc_instrument.runs.run import Source
from faultloc_instrument.system.files import decode, encoding_of
from faultloc_instrument.system.git import LOCAL_CLONE, git

_SOURCE_FOLDERS = ("src", "lib")


@dataclass(frozen=True)
class Checkout:
    """A private copy of a project. `request` is the caller's, pointed at the copy."""

    request: Request

    def git(self, *arguments: str) -> bytes:
        """Run git in the copy."""
        return git(self.request.root, *arguments)

    def take(self, commit: str, paths: Iterable[str]) -> None:
        """Make these files as they are in another commit, without moving HEAD."""
        if listed := [f":(literal){path}" for path in paths]:
            self.git("restore", "--staged", "--worktree", f"--source={commit}", "--", *listed)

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
        clone = Path(folder).resolve() / top.name
        flags = ("--quiet", "--shared", "--no-checkout", "--no-tags", "--template=")
        git(top, "clone", *flags, str(top), str(clone), env=LOCAL_CLONE)
        git(clone, "checkout", "--quiet", "--detach", commit, env={"GIT_LFS_SKIP_SMUDGE": "1"})
        root = clone / request.root.relative_to(top.resolve())
        _copy_generated(request.root, root)
        # The project's environment has the user's own tree installed; the copy must come before it.
        folders = [*(root / name for name in _SOURCE_FOLDERS if (root / name).is_dir()), root]
        inherited = request.env.get("PYTHONPATH", os.environ.get("PYTHONPATH", ""))
        search_path = os.pathsep.join(filter(None, (*map(str, folders), inherited)))
        yield Checkout(
            replace(
                request,
                root=root,
                python=find_interpreter(request.root, request.python) if language_of(request) == "python" else None,
                env={**request.env, "PYTHONPATH": search_path},
                progress=no_progress,
            )
        )


def _copy_generated(original: Path, root: Path) -> None:
    """Bring along ignored modules that an install generates, such as `_version.py`."""
    listed = git(original, "ls-files", "-z", "--others", "--ignored", "--exclude-standard", "--directory")
    for name in map(os.fsdecode, listed.split(b"\0")):
        if name.endswith(".py") and (root / name).parent.is_dir() and not (root / name).exists():
            shutil.copyfile(original / name, root / name)
