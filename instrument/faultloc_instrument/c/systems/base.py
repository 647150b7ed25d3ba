"""What the collector asks of a build system."""

from __future__ import annotations

import os
import re
import shlex
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import ClassVar

from ...errors import InputError
from ...system.files import read_text
from ..suite import TestCommand
from ..toolchain import Toolchain

DOWNLOADS = (
    r"(^|[;&|(`\"]|\b(COMMAND|then|do|sudo)\s)\s*(/usr/bin/)?"
    r"(curl|wget|git +(clone|fetch|pull|submodule +update)|(pip3?|npm|apt|apt-get|conan) +install) "
)
"""Shell code that fetches something, as a pattern that `grep -E` reads too."""
DOCUMENTATION = re.compile(r"(.*[-_])?(docs?|documentation|doxygen|gtk[-_]doc|man(pages?)?|sphinx)", re.IGNORECASE)
"""The names of options that build documentation, which often needs tools that are not there."""

_PASSING = re.compile(r"MAKE(FLAGS|LEVEL|OVERRIDES|_TERM\w+)|MFLAGS|FAULTLOC_\w+|_|SHLVL|(OLD)?PWD|SHELL")


class BuildSystem(ABC):
    """Works in the private copy, where `source` holds its top file and `folder` is the build folder.

    `declined` says why tests that seem to be there were not switched on. `spared` has the paths of programs that
    `compile` may leave out of date.
    """

    name: ClassVar[str]
    top_files: ClassVar[tuple[str, ...]]
    script_names: ClassVar[tuple[str, ...]]
    declaration: ClassVar[str]
    knows_headers: ClassVar[bool] = True

    def __init__(self, tools: Toolchain, source: Path, folder: Path | None = None) -> None:
        self.tools, self.tree, self.source = tools, tools.copy.tree, source
        self.folder, self.declined = folder or self._own_folder(), ""
        self.spared: Collection[Path] = ()

    def _own_folder(self) -> Path:
        usual = self.source / "build"
        prefix = os.path.relpath(usual, self.tree)
        taken = usual.is_file() or any(path.startswith(f"{prefix}/") for path in self.tools.copy.originals)
        second = self.name != "cmake" and (self.source / "CMakeLists.txt").is_file()
        return self.source / f"faultloc-{self.name}" if taken or second else usual

    @classmethod
    def users_folder(cls, source: Path, root: Path) -> Path | None:
        """The folder in which the user last built the project at `source`, which is not the copy's."""
        return None

    @classmethod
    def users_options(cls, source: Path, root: Path) -> list[str]:
        """The options with which that folder was set up."""
        return []

    @property
    def original(self) -> Path:
        """What `source` is a copy of."""
        return self.tools.copy.root / self.source.relative_to(self.tree)

    def options(self) -> list[str]:
        """The user's own options, as they must be in the copy."""
        given = self.users_options(self.original, self.tools.copy.root)
        return [self.tools.redirect(self.tools.copy.relocate(option)) for option in given]

    def shown_folder(self) -> str:
        """The build folder as the user would name it, from the project's folder."""
        root = self.tools.copy.root
        own = self.users_folder(self.original, root)
        return (
            os.path.relpath(own, root)
            if own
            else re.sub(r"faultloc-\w+$", "build", os.path.relpath(self.folder, self.tree))
        )

    def declares_tests(self) -> bool:
        """Whether its scripts seem to have tests, going by their text."""
        return any(re.search(self.declaration, text, re.MULTILINE) for text in self.scripts(*self.script_names))

    def may_have_tests(self) -> bool:
        """After `configure`: false if it is plain that building would give no tests."""
        return True

    @abstractmethod
    def configure(self) -> None:
        """Prepare the build folder, unless that is done."""

    @abstractmethod
    def compile(self) -> None:
        """Bring the programs up to date."""

    @abstractmethod
    def tests(self, arguments: Sequence[str]) -> list[TestCommand]:
        """The tests that the runner would run if it were given these arguments."""

    def scripts(self, *endings: str) -> Iterator[str]:
        """The text of the files under `source` whose names end so."""
        for path in self.tools.copy.originals:
            if path.endswith(endings) and (self.tree / path).is_relative_to(self.source):
                yield text_of(self.tree / path)

    def own_variables(self, entries: Sequence[str]) -> Mapping[str, str]:
        """Of a recorded environment, what the build system added for the test."""
        env = dict(entry.partition("=")[::2] for entry in entries if entry)
        return {
            key: value for key, value in env.items() if not _PASSING.fullmatch(key) and self.tools.env.get(key) != value
        }


def text_of(path: Path) -> str:
    """A file's text, or nothing if it cannot be read."""
    with suppress(InputError):
        return read_text(path) if path.is_file() else ""
    return ""


def newest(source: Path, root: Path, mark: str) -> list[Path]:
    """The files of this name in folders near a project, the newest first."""
    depths = ("", "*/", "build*/*/", "out/*/", "out/*/*/", "_build*/*/")
    found = {file for base in {source, root} for depth in depths for file in base.glob(depth + mark)}
    found.update(root.parent.glob(f"*build*/{mark}"))
    return sorted(found, key=lambda file: -file.stat().st_mtime_ns)


@contextmanager
def replay(status: int, output: str) -> Iterator[tuple[list[str], Path]]:
    """A command that prints this output and ends with this status, for a runner to judge; and a scratch folder."""
    with TemporaryDirectory(prefix="faultloc-") as folder:
        Path(folder, "output").write_text(output, errors="replace")
        ending = f"exit {status}" if status >= 0 else f"ulimit -c 0; kill {status} $$"
        yield ["/bin/sh", "-c", f"cat {shlex.quote(folder)}/output; {ending}"], Path(folder)
