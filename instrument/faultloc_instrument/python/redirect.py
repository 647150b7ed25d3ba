"""Pointing a request at a copy of the project, so that the tests import the copy's code and not the user's."""

from __future__ import annotations

import marshal
import os
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from ..request import Request
from .interpreter import find_interpreter


class Redirection:
    """`request` runs the tests in `copy`, with the project's own interpreter. Two small files are kept in `folder`.

    The tests cannot write to these `files` of the user's, and it is noted if they read one. `guest/relocate.py` does
    the part inside the tests' processes.
    """

    def __init__(self, request: Request, copy: Path, files: Iterable[str], folder: Path) -> None:
        note, self._read = folder / "original", folder / "original.read"
        note.write_bytes(marshal.dumps((str(request.root), str(copy), list(files)), 4))
        self._read.unlink(missing_ok=True)
        self._places = [str(request.root), str(copy)]
        mention = re.compile(re.escape(str(request.root)) + r"(/[^:\s]*)?(?![\w.-])")

        def moved(text: str) -> str:
            """Environments are not copied, so a path into one stays."""
            return mention.sub(lambda m: twin if os.path.exists(twin := f"{copy}{m[1] or ''}") else m[0], text)

        env = {name: moved(value) for name, value in {**os.environ, **request.env}.items()}
        env |= {"FAULTLOC_ORIGINAL": str(note), "GIT_CEILING_DIRECTORIES": str(copy.parent)}
        python = find_interpreter(request.root, request.python)
        self.request = replace(request, root=copy, python=python, env=env, test_args=(*map(moved, request.test_args),))

    def test_id(self, test: str) -> str:
        """What a test is called in the copy. Its parameters may hold the full path of, say, a data file."""
        escaped = [path.encode("unicode_escape").decode() for path in self._places]  # as pytest spells them
        original, copy = self._places if self._places[0] in test else escaped
        return re.sub(re.escape(original) + r"(?![\w.])", lambda _: copy, test)

    def read_from_original(self) -> set[str]:
        """The files that a test has read in the user's tree after all."""
        return set(os.fsdecode(self._read.read_bytes()).split("\0")) if self._read.exists() else set()
