"""A spectrum formula as a model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..evidence.case import Case
from ..evidence.formulas import Floats, Formula


@dataclass(frozen=True)
class FormulaModel:
    """Learns nothing, and knows only the counts of tests."""

    formula: Formula
    calibrated: ClassVar[bool] = False
    uses_signals: ClassVar[bool] = False

    def scores(self, case: Case) -> Floats:
        # A bare header or an import would tie with the code that uses it, and only lengthen the list.
        return np.where(case.wiring, 0.0, case.formula(self.formula))

    def contributions(self, case: Case) -> dict[str, Floats]:
        return {}
