"""A spectrum formula as a model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from ..evidence.case import Case
from ..evidence.formulas import Floats, Formula


@dataclass(frozen=True)
class FormulaModel:
    """The textbook's formula, on the counts of the tests that ran each statement.

    So a constant that the failing tests only read comes after every statement that one of them ran. That is not so
    `with_readers`: then it counts the tests that ran a line which reads it.
    """

    formula: Formula
    with_readers: bool = False
    calibrated: ClassVar[bool] = False
    uses_signals: ClassVar[bool] = False

    def scores(self, case: Case) -> Floats:
        failed, passed = (case.failed, case.passed) if self.with_readers else case.ran
        return self.formula(failed, passed, case.failing, case.passing)

    def contributions(self, case: Case, candidates: Sequence[int]) -> dict[str, Floats]:
        return {}
