"""Running a project's tests as they were at some commit."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from faultloc_instrument.errors import InputError
from faultloc_instrument.project.commit_copy import CommitCopy, copy_of_commit
from faultloc_instrument.project.language import language_of
from faultloc_instrument.python.interpreter import find_interpreter
from faultloc_instrument.python.redirect import Redirection
from faultloc_instrument.request import Request, no_progress
from faultloc_instrument.runs.run import Source
from faultloc_instrument.system.files import decode, encoding_of
from faultloc_instrument.system.git import git

INCOMPLETE = "needs files that this clone lacks"
_SOURCE_FOLDERS = ("src", "lib")
_OLD_NAMES = Path(__file__).with_name("guest")


@dataclass(frozen=True)
class Checkout:
    """`request` is the caller's, pointed at the project's folder within `copy`. Paths begin at that folder."""

    request: Request
    copy: CommitCopy

    def take(self, commit: str, paths: Iterable[str]) -> None:
        """Make these files as they are in another commit, without moving HEAD."""
        self.copy.take(commit, (self._from_top(self.request.root / path) for path in paths))

    def overwrite(self, sources: Iterable[Source]) -> None:
        """Make the files as a run saw them."""
        for source in sources:
            path = (self.request.root / source.path).resolve()
            if path.is_relative_to(self.request.root) and path.parent.is_dir():
                data = path.read_bytes() if path.is_file() else b""
                if decode(data) != source.text:
                    self.copy.write({self._from_top(path): source.text.encode(encoding_of(data), "replace")})

    def _from_top(self, path: Path) -> str:
        return path.relative_to(self.copy.tree).as_posix()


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
    with copy_of_commit(request.root, commit) as copy:
        root = copy.tree / request.root.resolve().relative_to(copy.root)
        if language_of(request) == "python":
            whole = replace(request, root=copy.root, python=find_interpreter(request.root, request.python))
            request = Redirection(whole, copy.tree, (), copy.folder).request
            request = replace(request, env={**request.env, **_for_old_commits(request.env, root)})
        yield Checkout(replace(request, root=root, progress=no_progress), copy)


def _for_old_commits(env: Mapping[str, str], root: Path) -> dict[str, str]:
    """An old commit may keep its package in another folder than today's, and use names that Python has dropped."""
    folders = [*(root / name for name in _SOURCE_FOLDERS if (root / name).is_dir()), root]
    return {
        "PYTHONPATH": os.pathsep.join(filter(None, (*map(str, folders), env.get("PYTHONPATH"), str(_OLD_NAMES)))),
        "PYTEST_PLUGINS": ",".join(filter(None, (env.get("PYTEST_PLUGINS"), "faultloc_old_names"))),
    }
