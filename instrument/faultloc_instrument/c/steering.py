"""Which of a C project's tests run, and when to stop."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..request import Request
from ..runs.run import Run
from .launcher import Launcher
from .schedule import Attempt, Pool
from .suite import TestCommand


@dataclass
class Steered:
    """The tests that were run."""

    attempts: list[Attempt]
    interrupted: bool = False

    def marked(self, run: Run) -> Run:
        """The run, with how much of the suite it rests on."""
        return run


def steer(
    request: Request,
    tests: Sequence[TestCommand],
    pool: Pool,
    work: Callable[[TestCommand, Launcher], Attempt],
    choose: Callable[[Sequence[str]], list[TestCommand]],
    so_far: Callable[[list[Attempt]], Run],
) -> Steered:
    """Run the tests. `choose` gives the commands for some ids, and `so_far` makes a run of some attempts."""
    return Steered(pool.run(tests, work, lambda done: request.progress("Running tests", done, len(tests))))
