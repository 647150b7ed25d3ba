"""What a ranking rests on, and what it cannot see. Every report says these things in the same words."""

from __future__ import annotations

from faultloc_instrument.runs.run import BlindSpot

from ..ranking import Ranking
from .text import counted, printable

_MUCH = 1 / 3
_STANDS_OUT = 0.05


def outcome(ranking: Ranking) -> str:
    """`2 failed, 40 passed, 1 skipped, 300 not run`."""
    counts = {
        "failed": len(ranking.failures),
        "passed": ranking.passed,
        "skipped": ranking.skipped,
        "not run": ranking.unrun,
    }
    return ", ".join(f"{count:,} {word}" for word, count in counts.items() if count) or "no tests"


def is_green(ranking: Ranking) -> bool:
    """Whether the whole suite is known to have run, and without a failure."""
    return not ranking.failures and ranking.passed > 0 and ranking.extent == "whole" and not ranking.unrun


def no_suspects(ranking: Ranking) -> str:
    """The sentence for a ranking without lines. It says "Nothing failed" only of a whole suite."""
    if ranking.failures:
        return "No line can be blamed for these failures."
    if is_green(ranking):
        return f"Nothing failed: {outcome(ranking)}."
    if ranking.extent == "whole" and not ranking.unrun:
        return f"No test gave a result ({outcome(ranking)})."
    return f"Only part of the suite gave a result: {outcome(ranking)}. The rest may still fail."


def extent_note(ranking: Ranking) -> str:
    """How many tests a ranking rests on, if that is not all of them."""
    tests = counted(len(ranking.failures) + ranking.passed + ranking.skipped, "test")
    rest = f"; at least {ranking.unrun:,} did not run" if ranking.unrun else ""
    return {
        "whole": f"This rests on {tests}; {ranking.unrun:,} more gave no result." if ranking.unrun else "",
        "sampled": f"This rests on a sample of {tests}{rest}.",
        "interrupted": f"Partial: the run was stopped after {tests}{rest}.",
        "provisional": f"Provisional: this rests on the first {tests}.",
    }[ranking.extent]


def left_over(ranking: Ranking) -> float | None:
    """The chance that the fault is in none of the ranked lines; None if the scores are no probabilities."""
    return max(0.0, 1 - sum(suspect.score for suspect in ranking.lines)) if ranking.calibrated else None


def doubt_note(ranking: Ranking, rest: float | None = None) -> str:
    """A sentence if much of the probability is left over, or no suspect has much of it.

    A caller whose ranking holds only the leading suspects gives what is left over as `rest`.
    """
    if not ranking.lines or (rest := left_over(ranking) if rest is None else rest) is None:
        return ""
    if rest >= _MUCH:
        return f"The chance is {min(rest, 0.99):.0%} that the fault is in none of the ranked lines."
    return "No line stands out: these are weak leads." if ranking.lines[0].score < _STANDS_OUT else ""


def blind_spot_notes(ranking: Ranking) -> list[str]:
    """For each thing that could not be traced, what it is and how to see into it."""
    cured = {test for edit in ranking.changes for test in edit.tests}
    is_explained = bool(cured) and all(test.id in cured or test.at_base == "failed" for test in ranking.failures)
    # Undoing edits sees into data files too.
    spots = (spot for spot in ranking.blind_spots if not (is_explained and spot.kind == "data"))
    return list(dict.fromkeys(map(_blind_spot, spots))) if ranking.failures else []


def _blind_spot(spot: BlindSpot) -> str:
    arose = "; a failure arose there" if spot.in_traceback else ""
    return printable(f"Cannot see into {spot.what.rstrip('.')}{arose}. {spot.remedy}".rstrip())


def interpreter_note(ranking: Ranking) -> str:
    """Which Python ran the tests, if that was a guess."""
    if not (chosen_by := ranking.setup.get("python_chosen_by")):
        return ""
    return printable(f"Ran with {ranking.setup.get('python', 'Python')} ({chosen_by}); --python picks another.")


def all_warnings(ranking: Ranking) -> list[str]:
    """The run's warnings and its blind spots, for outputs that have no place of their own for those."""
    return [*ranking.warnings, *blind_spot_notes(ranking)]


def notes(ranking: Ranking, rest: float | None = None) -> list[str]:
    """The remarks that qualify a ranking but are no warnings. `rest` is as for `doubt_note`."""
    found = (extent_note(ranking) if ranking.failures else "", doubt_note(ranking, rest), interpreter_note(ranking))
    return [note for note in found if note]
