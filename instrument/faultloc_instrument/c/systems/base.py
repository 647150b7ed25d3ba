"""What the collector asks of a build system."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from pathlib import Path

from ...system.files import read_text
from ..suite import TestCommand
from ..toolchain import Toolchain


class BuildSystem(ABC):
    """Works in the private copy, where `folder` is the build folder."""

    name: str

    def __init__(self, tools: Toolchain, folder: Path | None = None) -> None:
        self.tools, self.tree = tools, tools.copy.tree
        taken = (self.tree / "build").is_file() or any(path.startswith("build/") for path in tools.copy.originals)
        self.folder = folder or self.tree / ("faultloc-build" if taken else "build")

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
        """The text of the project's files whose names end so."""
        for path in self.tools.copy.originals:
            if path.endswith(endings) and (self.tree / path).is_file():
                yield read_text(self.tree / path)
