"""`Ranking`: the answer, complete with all that a report or an editor needs to show it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

from faultloc_instrument.runs.run import Base, BlindSpot, Edit, Extent, TestResult

Level = Literal["line", "function", "file"]
MAX_LISTED_TESTS = 20


class Suspect(NamedTuple):
    """One statement, or one function or file. Those that tie share a `rank`.

    `failed` and `passed` count the tests that ran it. `tests` gives the first few failing ones, as positions in
    `Ranking.failures`. `hint` describes a change here that made the tests pass. `focus` is the line within the
    statement that matters, or 0 if that is its first. `values` says what its variables held: "`quantity` = 10".
    """

    rank: int
    path: str
    line: int
    end_line: int
    function: str
    score: float
    failed: int
    passed: int
    why: tuple[str, ...]
    tests: tuple[int, ...] = ()
    hint: str = ""
    focus: int = 0
    values: tuple[str, ...] = ()

    @property
    def at(self) -> int:
        """The line that reports point at."""
        return self.focus or self.line


@dataclass(frozen=True)
class Group:
    """Failing tests (positions in `Ranking.failures`) that seem to share a cause, and their own leading suspects."""

    tests: tuple[int, ...]
    lines: tuple[Suspect, ...]


@dataclass(frozen=True)
class Ranking:
    """Suspects, best first; none if nothing failed.

    If `calibrated`, a score is the probability that its statement is the one to change, and the scores add up to
    less than 1: the rest is the chance that the fault is somewhere else. `groups` is empty unless the failures seem
    to have several causes. `sources` holds the text of each file with a suspect or in the first tracebacks, as
    it was when the tests ran. `changes` are the edits since `base` whose undoing makes failing tests pass. `setup`
    says how the run was gathered; `blind_spots`, `extent` and `unrun` are also as in `Run`.
    """

    model: str
    calibrated: bool
    passed: int
    skipped: int
    failures: tuple[TestResult, ...]
    lines: tuple[Suspect, ...]
    groups: tuple[Group, ...] = ()
    warnings: tuple[str, ...] = ()
    sources: Mapping[str, str] = field(default_factory=dict)
    base: Base | None = None
    changes: tuple[Edit, ...] = ()
    blind_spots: tuple[BlindSpot, ...] = ()
    extent: Extent = "whole"
    unrun: int = 0
    setup: Mapping[str, str] = field(default_factory=dict)

    def given_fine(self, is_fine: Callable[[Suspect], bool]) -> Ranking:
        """Condition on the fact that some statements are not the fault.

        The model gives each statement the odds of being the fault, so ruling some out divides the others'
        probabilities by the probability of that fact. A formula's scores stay as they are.
        """

        def condition(lines: Sequence[Suspect]) -> tuple[Suspect, ...]:
            fine = [is_fine(suspect) for suspect in lines]
            left = 1 - sum(suspect.score for suspect, out in zip(lines, fine, strict=True) if out)
            scale = 1 / max(left, 1e-12) if self.calibrated else 1.0
            return ranked((suspect for suspect, out in zip(lines, fine, strict=True) if not out), scale)

        groups = tuple(replace(group, lines=condition(group.lines)) for group in self.groups)
        return replace(self, lines=condition(self.lines), groups=groups)

    def by(self, level: Level) -> Ranking:
        """Rank functions or files, each shown at its best statement. Probabilities add up; other scores do not."""
        if level == "line":
            return self

        def gather(lines: Sequence[Suspect]) -> tuple[Suspect, ...]:
            units: dict[tuple[str, str], Suspect] = {}
            for suspect in lines:
                key = (suspect.path, suspect.function if level == "function" else "")
                if (best := units.get(key)) is None:
                    units[key] = suspect._replace(function=key[1])
                elif self.calibrated:
                    units[key] = best._replace(score=best.score + suspect.score)
            return ranked(sorted(units.values(), key=lambda unit: -unit.score))

        groups = tuple(replace(group, lines=gather(group.lines)) for group in self.groups)
        return replace(self, lines=gather(self.lines), groups=groups)

    def top(self, count: int) -> tuple[Suspect, ...]:
        """The first `count` suspects, or all for 0."""
        return self.lines[: count or None]


def ranked(ordered: Iterable[Suspect], scale: float = 1.0) -> tuple[Suspect, ...]:
    """Number suspects that are in order already, so that equal scores share the first rank among them."""
    result: list[Suspect] = []
    rank, previous = 0, None
    for position, suspect in enumerate(ordered, 1):
        if suspect.score != previous:
            rank, previous = position, suspect.score
        result.append(Suspect._make((rank, *suspect[1:5], suspect.score * scale, *suspect[6:])))
    return tuple(result)
