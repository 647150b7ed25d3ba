"""Scoring the candidates with a model, and giving each its reasons."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from faultloc_instrument.runs.run import Trial

from ..evidence.case import describe
from ..evidence.reasons import reasons_for
from ..evidence.spectrum import Spectrum
from ..models.base import Model
from ..ranking import MAX_LISTED_TESTS, Suspect, ranked
from ..reports.text import counted

_TIE_DIGITS = 9
_SEARCHED_TESTS = 256


def suspects_of(spectrum: Spectrum, model: Model, numbers: dict[int, int], top: int | None) -> tuple[Suspect, ...]:
    """The candidates, best first; ties in the order of the source."""
    if not len(spectrum):
        return ()
    case = describe(spectrum, model.uses_signals)
    scores = settled(model.scores(case))
    order = np.argsort(-scores, kind="stable")[:top]
    reasons = reasons_for(spectrum, case, model.contributions(case), order)
    ran = spectrum.failing_rows(range(min(len(spectrum.failing), _SEARCHED_TESTS))).T
    listed = np.array([numbers[test] for test in spectrum.failing[:_SEARCHED_TESTS]], int)
    hints = _hints(spectrum)
    return ranked(
        Suspect(
            0,
            spectrum.run.sources[spectrum.places[candidate].file].path,
            statement.line,
            statement.end_line,
            statement.function,
            float(scores[candidate]),
            int(case.failed[candidate]),
            int(case.passed[candidate]),
            why,
            tuple(listed[ran[candidate]][:MAX_LISTED_TESTS].tolist()),
            hints.get(candidate, ""),
        )
        for candidate, why in zip(order.tolist(), reasons, strict=True)
        for statement in [spectrum.statements[candidate]]
    )


def settled(scores: np.ndarray) -> np.ndarray:
    """Round away the last bits, so that scores which are equal on paper tie."""
    fractions, exponents = np.frexp(scores)
    return np.asarray(np.ldexp(np.round(fractions, _TIE_DIGITS), exponents))


def _hints(spectrum: Spectrum) -> dict[int, str]:
    """For each candidate, a change to it under which every test that was tried passed."""
    cures: Sequence[Trial] = [t for t in spectrum.run.trials if t.failing and t.fixed == t.failing and not t.broken]
    hints = {}
    for trial in sorted(cures, key=lambda trial: (trial.complete, trial.passing)):
        if (candidate := spectrum.find(trial.path, trial.line)) is not None:
            tests = "all its tests" if trial.complete else f"the {counted(trial.failing + trial.passing, 'test')} tried"
            code = " ".join(trial.code.split())
            hints[candidate] = f"{tests} pass if you {trial.change}" + (f": {code}" if code else "")
    return hints
