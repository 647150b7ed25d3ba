"""What the reruns of failed tests add to their first run."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..runs.run import Frame, Ids, Source, Stack, TestResult, distinct
from ..runs.wording import listing
from .journals import Step

MOST_SWALLOWED = 3
LEAST_LIKENESS = 0.8  # the share of their lines that two tests must have in common


def stacks_of(records: Iterable[Sequence[Any]]) -> tuple[Stack, ...]:
    """Stacks from the guest's triples of label, frames and message."""
    return tuple(
        Stack(label, tuple(Frame(*frame) for frame in frames), message.encode("utf-8", "backslashreplace").decode())
        for label, frames, message in records
    )


def repeats(first: Step, reruns: Iterable[Step]) -> list[Step]:
    """The reruns that ended as the test first did, and whose lines therefore count for it.

    One that never ended ran a part of the test. One that raised another exception met some other trouble, such as a
    thread that the fork had lost.
    """

    def ending(step: Step) -> tuple[str, str]:
        result = step.result or {}
        return result["outcome"], result.get("message", "").partition(":")[0]

    died = (first.result or {}).get("kind") in ("crash", "timeout")
    return [
        rerun
        for rerun in reruns
        if rerun.kind not in ("after", "contrast")
        if rerun.result is None or ending(rerun) == ending(first) or (died and ending(rerun)[0] == "failed")
    ]


class Verdicts:
    """Tells from their reruns which failures are not what they seem."""

    def __init__(self) -> None:
        self._flaky: list[str] = []
        self._dependent: list[str] = []
        self._disturbed: list[str] = []

    def judge(self, test: TestResult, reruns: Iterable[Step]) -> TestResult:
        """The result of a failed test, as its reruns correct it."""
        telling = (rerun for rerun in reruns if rerun.kind in ("alone", "after", "untraced"))
        outcomes = [rerun.result["outcome"] if rerun.result else "failed" for rerun in telling]
        if outcomes == ["passed", "failed", "passed"]:
            self._dependent.append(test.id)
        elif outcomes == ["failed", "passed", "failed", "passed"]:  # traced and untraced by turns
            self._disturbed.append(test.id)
            return replace(test, outcome="passed", kind="", message="", frames=(), stacks=())
        elif "passed" in outcomes:
            self._flaky.append(test.id)
            return replace(test, flaky=True)
        return test

    def warnings(self) -> list[str]:
        """What was found, for the user."""
        warnings = []
        if self._flaky:
            warnings.append(f"Flaky (failed, then passed when run again): {listing(self._flaky)}.")
        if self._dependent:
            warnings.append(
                f"Order-dependent (passed alone, and failed again after the other tests): {listing(self._dependent)}. "
                "Look for state that an earlier test leaves behind."
            )
        if self._disturbed:
            warnings.append(f"Failed only while traced, and so counted as passed: {listing(self._disturbed)}.")
        return warnings


def swallowed(reruns: Iterable[Step], sources: Iterable[Source]) -> tuple[Stack, ...]:
    """The last exceptions that went through product code and never reached the test, the latest first."""
    records = next((found for rerun in reruns if (found := (rerun.result or {}).get("swallowed"))), ())
    product = {source.path for source in sources if not source.is_test} if records else ()
    return tuple(stack for stack in stacks_of(records) if stack.frames[0].path in product)[:MOST_SWALLOWED]


def lend_hidden_lines(covered: list[Ids], first_lines: Mapping[int, Ids], rerun: Sequence[int]) -> None:
    """Give each failed test that was not rerun the lines that the rerun of a very similar one brought to light.

    Only some failures are rerun. Without this, code behind a cache would seem to be run by those alone, and so rank
    below the lookup that all of them run. `first_lines` has every failed test's lines before any rerun, by its
    position in `covered`, and `rerun` the positions of those that were rerun.
    """
    hidden = {position: np.setdiff1d(covered[position], first_lines[position], True) for position in rerun}
    if not any(len(lines) for lines in hidden.values()):
        return
    for position in first_lines.keys() - hidden.keys():
        likeness, twin = max((_likeness(first_lines[position], first_lines[other]), other) for other in rerun)
        if likeness >= LEAST_LIKENESS:
            covered[position] = distinct(np.concatenate([covered[position], hidden[twin]]))


def _likeness(one: Ids, other: Ids) -> float:
    shared = len(np.intersect1d(one, other, True))
    return shared / max(len(one) + len(other) - shared, 1)
