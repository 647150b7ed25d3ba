"""Saying in plain words which signals moved a statement's score.

Signals that measure much the same thing share their credit unevenly, so each reason adds up a family of them.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .case import Case
from .formulas import Floats
from .neighbours import Indices
from .spectrum import Spectrum

MAX_REASONS = 4
_NOTICEABLE = 0.15  # in log odds


class Reason(NamedTuple):
    """`text` is given only where it is true: where the first of the `signals` is above `floor`."""

    text: str
    signals: tuple[str, ...]
    floor: float = 0.0


def _reason(text: str, signals: str, floor: float = 0.0) -> Reason:
    return Reason(text, tuple(signals.split()), floor)


COVERAGE = (
    *("ochiai", "ochiai_relative", "ochiai_rank", "dstar", "failing_share", "all_failing", "no_passing"),
    *("passing_share", "runs_once", "function_top", "next_ochiai", "previous_ochiai"),
)
REASONS = (
    _reason("you changed it since the last commit", "edited"),
    _reason(
        "a small change here makes a failing test pass",
        "fixes_some fixes_all fixes_safely fixes_rarely fixes_gently fixes_in_traceback",
    ),
    _reason("a small change here alters the failure", "alters alters_often"),
    _reason("the error arose here, or in a call from here", "in_traceback innermost raised_here traceback_closeness"),
    _reason("it decides whether the error is raised", "guards_raise"),
    _reason("it sets a value that the failing line reads", "feeds_traceback reader_closeness"),
    _reason("it runs just before the failing line", "just_before_traceback"),
    _reason("its function is in the traceback", "function_in_traceback function_closeness"),
    _reason("its function has code that mostly failing tests run", "function_ochiai function_rank function_mean", 0.5),
    _reason("its file has code that mostly failing tests run", "file_ochiai class_ochiai reader_ochiai", 0.5),
    _reason("it leads into code that mostly failing tests run", "before_block guards_block"),
    _reason("it ends a stretch that mostly failing tests run", "leaves_block"),
    _reason("it begins a stretch that mostly failing tests run", "enters_block"),
    _reason("the failing test's name matches its function", "name_like_function name_like_reader name_like_body"),
    _reason("the failing test's name matches this statement", "name_like_statement"),
    _reason("the failing test is named or filed after its class or module", "place_like_owner name_like_owner"),
    _reason("the failing test mentions its function", "test_like_function called_by_test"),
    _reason("the failing test mentions its class or module", "test_like_owner"),
    _reason("it shares names with the failing test", "test_like_statement unusual_like_statement"),
    _reason("its function shares words with the failing test", "unusual_like_body unusual_like_body_best"),
    _reason("the failure message names something in it", "named_in_message"),
    _reason("it shares words with the failure message", "message_like_statement difference_like_statement"),
    _reason("its text appears in the failure message", "literal_in_message", 0.2),
    _reason("its text appears in the failing test", "literal_in_test", 0.2),
    _reason("it changed recently", "recency recency_rank", 1.5),
    _reason("it has changed often", "changes fixes", 1.2),
    _reason("its function has changed often", "function_changes function_fixes function_recency", 1.2),
    _reason("it is a long statement", "size size_in_function length", 2.7),
    _reason("it is a comparison", "compares"),
    _reason("no failing test takes this branch", "branch_not_taken"),
)


def reasons_for(
    spectrum: Spectrum, case: Case, contributions: Mapping[str, Floats], order: Indices
) -> list[tuple[str, ...]]:
    """The reasons for each candidate in `order`, the weightiest first. Its coverage is always among them."""
    if not contributions:
        return [(coverage_text(spectrum, candidate),) for candidate in order.tolist()]
    nothing = np.zeros(len(case))
    values = {**case.signals, "edited": case.edited.astype(np.float32)}
    weights = [np.maximum(sum((contributions.get(name, nothing) for name in COVERAGE), nothing), _NOTICEABLE)]
    for _, signals, floor in REASONS:
        moved = sum((contributions.get(name, nothing) for name in signals), nothing)
        weights.append(moved * (values[signals[0]] > floor))
    table = np.array(weights).T[order]
    rows = []
    for candidate, row, best in zip(
        order.tolist(), table, np.argsort(-table, kind="stable")[:, :MAX_REASONS].tolist(), strict=True
    ):
        chosen = [at for at in best if row[at] >= _NOTICEABLE]
        chosen = chosen if 0 in chosen else [*chosen[: MAX_REASONS - 1], 0]
        rows.append(tuple(REASONS[at - 1].text if at else coverage_text(spectrum, candidate) for at in chosen))
    return rows


def coverage_text(spectrum: Spectrum, candidate: int) -> str:
    """Such as: run by both failing tests and 1 of 40 passing."""
    verb = "used" if spectrum.inherited[candidate] else "run"
    ran, failing = int(spectrum.failed[candidate]), len(spectrum.failing)
    passed, passing = int(spectrum.passed[candidate]), len(spectrum.passing)
    if not failing:
        return f"{verb} by {passed:,} of {passing:,} passing tests"
    if ran < failing:
        tests = f"{ran:,} of {failing:,} failing tests"
    else:
        tests = {1: "the failing test", 2: "both failing tests"}.get(failing, f"all {failing:,} failing tests")
    return f"{verb} by {tests}" + (f" and {f'{passed:,}' if passed else 'none'} of {passing:,} passing" * (passing > 0))
