"""What every reader of coverage gives back."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

FileLines = dict[str, set[int]]
MAX_LINE = 2**31 - 1


def no_lines() -> FileLines:
    """An empty table of line numbers by file, in which any file may be looked up."""
    return defaultdict(set)


@dataclass
class Spectra:
    """Lines by the tool's own names for tests and files.

    A test may have several names, best first, as an LCOV record has its own and its file's. `startup` ran outside
    any test, and `executable` could have run. `contexts` is true if the tool is coverage.py, and `setups` then holds
    that part of each test's lines which its fixtures ran, if the data tells.
    """

    tests: dict[tuple[str, ...], FileLines] = field(default_factory=lambda: defaultdict(no_lines))
    startup: FileLines = field(default_factory=no_lines)
    executable: FileLines = field(default_factory=no_lines)
    contexts: bool = False
    setups: dict[tuple[str, ...], FileLines] = field(default_factory=lambda: defaultdict(no_lines))

    def add(self, names: tuple[str, ...], file: str, counts: Iterable[tuple[int, float]]) -> None:
        """Enter how often one test ran the lines of one file."""
        ran, executable = self.tests[names][file], self.executable[file]
        for line, count in counts:
            if 0 < line <= MAX_LINE:
                executable.add(line)
                if count > 0:
                    ran.add(line)
