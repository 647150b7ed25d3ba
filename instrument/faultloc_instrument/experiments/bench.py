"""A change to one statement, and what a language must offer so that changes can be tried."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Protocol

from ..runs.run import TestResult
from ..trees import Statement, Tree

MEMORY_BYTES = 2 * 2**30
"""How much more memory an experiment may take than its process had at the start."""


@dataclass(frozen=True)
class Change:
    """Bytes `start` to `end` of a file, as UTF-8, give way to `replacement`, which has as many line ends as they.

    `words` says what was done, and `code` shows the statement afterwards.
    """

    tree: Tree
    statement: Statement
    start: int
    end: int
    replacement: str
    words: str
    code: str

    @property
    def path(self) -> str:
        return self.tree.source.path

    @property
    def text(self) -> str:
        """The whole file as changed."""
        data = self.tree.source.text.encode("utf-8", "replace")
        return data[: self.start].decode() + self.replacement + data[self.end :].decode()

    def control(self) -> Change:
        """A change at the same place that changes nothing, to tell the effect of a change from that of trying it."""
        return replace(self, end=self.start, replacement="")


class Bench(Protocol):
    """Runs tests on changed code, away from the user's files."""

    def run(
        self, change: Change | None, tests: Mapping[str, float], stop_after: int, deadline: float
    ) -> list[TestResult] | None:
        """Run tests in order, on the project with one change or none. `tests` gives each id its limit in seconds.

        Tests that were not run are left out of the answer: those after the `stop_after`-th failure or after a hang,
        those that `deadline` (by `time.monotonic`) cut off, and unknown ones. A failure has its `kind`, and its
        `message` and `frames` where they are cheap. `None` means that the change does not compile or cannot be made.
        """
