"""A change to one statement, and what a language must offer so that changes can be tried."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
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

    @property
    def key(self) -> tuple[str, int, int, str]:
        """What tells it from other changes."""
        return self.path, self.start, self.end, self.replacement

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


class RepairBench(Bench, Protocol):
    """A bench that tries many changes quickly, and keeps them from having effects outside the private copy."""

    shares_process: bool
    """Whether the changes of one `screen` run in one process."""
    most_trials: int

    def usable(self, offers: Sequence[Iterator[Change]], deadline: float) -> Sequence[Iterator[Change]]:
        """Make ready for changes, given best first for each statement. Only those that come back may be tried."""

    def can_screen(self, change: Change, test: str) -> bool:
        """Whether `screen` can try a change."""

    def screen(
        self, tries: Sequence[tuple[Change, str]], limits: Mapping[str, float], deadline: float
    ) -> list[TestResult | None]:
        """Run a test under each change, in the quickest way.

        The answer may end early, as at a hang or the deadline, but has at least one entry. That is `None` for a
        change that has to be `run` by itself.
        """
