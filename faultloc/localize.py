"""From a run and a model to a ranking."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np

from faultloc_instrument.errors import CollectionError, InputError
from faultloc_instrument.run import Run, Trial

from .evidence.bystanders import bystanders
from .evidence.case import describe
from .evidence.causes import group_failures
from .evidence.spectrum import Spectrum
from .evidence.statements import Program
from .models.base import Model
from .models.formula import FormulaModel
from .ranking import MAX_LISTED_TESTS, Group, Ranking, Suspect, ranked
from .reasons import reasons_for
from .reports.text import counted

GROUP_SUSPECTS = 5
_TIE_DIGITS = 9
_SEARCHED_TESTS = 256
_SHOWN_REMEDIES = 5


def select_failing(run: Run, pattern: str | None) -> Run:
    """Leave out the failing tests whose id neither holds the pattern nor matches it as a glob."""
    failing = run.having("failed")
    if pattern is None or not failing:
        return run
    other = {t for t in failing if pattern not in run.tests[t].id and not fnmatchcase(run.tests[t].id, f"*{pattern}*")}
    if len(other) == len(failing):
        listed = ", ".join(run.tests[test].id for test in failing[:5])
        raise InputError(f"No failing test matches {pattern!r}. Give part of an id, such as: {listed}", "no-match")
    return run.keeping([test for test in range(len(run.tests)) if test not in other])


def _telling_failures(run: Run) -> tuple[list[int], list[str]]:
    """The failing tests to rank by, and why the others are left out. If none tells of the code, all of them."""
    failing, remedies = run.having("failed"), bystanders(run)
    telling = [test for test in failing if not run.tests[test].flaky and test not in remedies]
    warnings = [
        f"{counted(count, 'test')} failed{', and took no part in the ranking,' * bool(telling)} because {remedy}."
        for remedy, count in Counter(remedies.values()).most_common(_SHOWN_REMEDIES)
    ]
    if telling and (flaky := len(failing) - len(telling) - len(remedies)):
        warnings.append(f"{counted(flaky, 'flaky failure')} took no part in the ranking.")
    return telling or failing, warnings


def spectrum_of(run: Run) -> tuple[Spectrum, list[str]]:
    """The candidates of a run, and what the user should know of them. With no failure, all that the tests ran."""
    failing = run.having("failed")
    telling, warnings = _telling_failures(run)
    suspects = telling or run.having("passed")
    spectrum = Spectrum(Program(run), suspects)
    if not len(spectrum):
        warnings.append("The failing tests ran none of the project's code, so their own lines are ranked.")
        own = tuple(replace(source, is_test=False) for source in run.sources)
        spectrum = Spectrum(Program(replace(run, sources=own)), suspects)
    if not len(spectrum):
        first = (
            f" The first, {run.tests[failing[0]].id}, says: {run.tests[failing[0]].message[:300]}" if failing else ""
        )
        raise CollectionError(
            f"No line of the project ran in these tests, so there is nothing to rank. Check that they use this copy "
            f"of the code.{first}",
            "no-coverage",
        )
    if not failing:
        warnings.append("Every test passes, so this ranks by the code and its history alone.")
    elif not spectrum.passing:
        warnings.append("No test passes, so coverage tells little. A few passing tests would sharpen the ranking.")
    return spectrum, warnings


def rank_run(run: Run, name: str, model: Model, anyway: bool = False) -> Ranking:
    """Rank a run's statements. If nothing failed the ranking is empty, unless it is wanted `anyway`."""
    failing = run.having("failed")
    ranking = Ranking(
        name,
        model.calibrated and bool(failing),
        len(run.having("passed")),
        len(run.having("skipped")),
        tuple(run.tests[test] for test in failing),
        (),
        warnings=run.warnings,
    )
    if not failing and not anyway:
        return ranking
    if not failing and isinstance(model, FormulaModel):
        raise InputError(f"Every test passes, and {name} needs one that fails. Use --model default.", "no-failure")
    spectrum, warnings = spectrum_of(run)
    numbers = {test: number for number, test in enumerate(failing)}
    causes = group_failures(spectrum)
    groups = tuple(
        Group(tuple(numbers[test] for test in tests), _suspects(part, model, numbers, GROUP_SUSPECTS))
        for tests in (causes if len(causes) > 1 else ())
        for part in [Spectrum(spectrum.program, tests)]
    )
    lines = _suspects(spectrum, model, numbers, None)
    paths = {suspect.path for suspect in lines}
    paths |= {frame.path for test in ranking.failures[:MAX_LISTED_TESTS] for frame in test.frames}
    sources = {source.path: source.text for source in run.sources if source.path in paths}
    return replace(ranking, lines=lines, groups=groups, warnings=(*run.warnings, *warnings), sources=sources)


def _suspects(spectrum: Spectrum, model: Model, numbers: dict[int, int], top: int | None) -> tuple[Suspect, ...]:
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
