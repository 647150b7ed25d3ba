"""Scoring the candidates with a model, and giving each its reasons."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from faultloc_instrument.runs.run import Trial, is_exchange

from ..evidence.case import describe_with_reasons
from ..evidence.coverage_signals import counts_text
from ..evidence.focus import focus_of
from ..evidence.reasons import reasons_for
from ..evidence.spectrum import Spectrum
from ..evidence.values import Values
from ..models.base import Model
from ..models.formula import FormulaModel
from ..ranking import MAX_LISTED_TESTS, Suspect
from ..reports.text import counted

EXPLAINED = 200
"""So many suspects get all their reasons, and a focus. The others get their counts of tests."""
_TIE_DIGITS = 9
_SEARCHED_TESTS = 256


def suspects_of(spectrum: Spectrum, model: Model, numbers: dict[int, int], top: int | None) -> tuple[Suspect, ...]:
    """The candidates, best first; ties in the order of the source. `numbers` maps tests to `Ranking.failures`."""
    if not len(spectrum):
        return ()
    case, reasons = describe_with_reasons(spectrum, model.uses_signals)
    scores = settled(model.scores(case))
    chosen = np.argsort(-scores, kind="stable")[:top]
    order, leading = chosen.tolist(), chosen[:EXPLAINED].tolist()
    ranks = np.searchsorted(-scores[chosen], -scores[chosen]) + 1

    failed, passed, used = case.failed, case.passed, spectrum.inherited.copy()
    if isinstance(model, FormulaModel) and not model.with_readers:  # it counts only the tests that ran a statement
        failed, passed = np.where(used, (failed, passed), case.ran)
    else:
        used[list(spectrum.cached)] = True
    counts = list(zip(used[chosen].tolist(), failed[chosen].tolist(), passed[chosen].tolist(), strict=True))
    worded = {key: (counts_text(spectrum, "used" if key[0] else "run", *key[1:]),) for key in set(counts)}
    whys: list[tuple[str, ...]] = [worded[key] for key in counts]
    if reasons:
        whys[: len(leading)] = reasons_for(reasons, model.contributions(case, leading), leading)

    focus, hints = {candidate: focus_of(spectrum, candidate) for candidate in leading}, _hints(spectrum)
    values = _values(spectrum, focus)
    rows = zip(
        order, ranks.tolist(), scores[chosen].tolist(), counts, whys, _tests(spectrum, numbers, order), strict=True
    )
    return tuple(
        Suspect(
            rank,
            spectrum.path(candidate),
            statement.line,
            statement.end_line,
            statement.function,
            score,
            failing,
            passing,
            why,
            tests,
            hints.get(candidate, ""),
            focus.get(candidate, 0),
            values.get(candidate, ()),
        )
        for candidate, rank, score, (_, failing, passing), why, tests in rows
        for statement in [spectrum.statements[candidate]]
    )


def _values(spectrum: Spectrum, focus: dict[int, int]) -> dict[int, tuple[str, ...]]:
    """What the variables of the leading candidates held, given the focus of each."""
    values = Values(spectrum.run.values)
    return {
        candidate: values.of(spectrum.path(candidate), statement.line, statement.end_line, line)
        for candidate, line in focus.items()
        for statement in [spectrum.statements[candidate]]
    }


def _tests(spectrum: Spectrum, numbers: dict[int, int], candidates: list[int]) -> list[tuple[int, ...]]:
    """For each candidate, the first few failures that ran it. Candidates that the same ones ran share a tuple."""
    listed = np.array([numbers[test] for test in spectrum.failing[:_SEARCHED_TESTS]], int)
    ran = spectrum.failing_rows(range(len(listed)), candidates).T
    keys = [row.tobytes() for row in np.packbits(ran, axis=1)]
    one_of_each = dict(zip(keys, range(len(keys)), strict=True))
    tests = {key: tuple(listed[ran[row]][:MAX_LISTED_TESTS].tolist()) for key, row in one_of_each.items()}
    return [tests[key] for key in keys]


def settled(scores: np.ndarray) -> np.ndarray:
    """Round away the last bits, so that scores which are equal on paper tie."""
    fractions, exponents = np.frexp(scores)
    return np.asarray(np.ldexp(np.round(fractions, _TIE_DIGITS), exponents))


def _hints(spectrum: Spectrum) -> dict[int, str]:
    """For each candidate, a change to it under which every test that was tried passed."""
    cures: Sequence[Trial] = [trial for trial in (*spectrum.run.repairs, *spectrum.run.trials) if trial.repairs]
    hints = {}
    for trial in sorted(cures, key=lambda trial: (is_exchange(trial.change), trial.complete, trial.passing)):
        if (candidate := spectrum.find(trial.path, trial.line)) is not None:
            is_complete = trial.complete and spectrum.run.extent == "whole"
            tried = trial.failing + trial.passing
            sample = "the failing test passes" if tried == 1 else f"the {counted(tried, 'test')} tried pass"
            tests = "all its tests pass" if is_complete else sample
            code = " ".join(trial.code.split())
            hints[candidate] = f"{tests} if you {trial.change}" + (f": {code}" if code else "")
    return hints
