"""Saying in plain words which signals moved a statement's score."""

from __future__ import annotations

from collections.abc import Mapping

from .evidence.case import Case
from .evidence.formulas import Floats
from .evidence.neighbours import Indices
from .evidence.spectrum import Spectrum


def reasons_for(
    spectrum: Spectrum, case: Case, contributions: Mapping[str, Floats], order: Indices
) -> list[tuple[str, ...]]:
    """The reasons for each candidate in `order`, the weightiest first."""
    return [(coverage_text(spectrum, candidate),) for candidate in order.tolist()]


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
