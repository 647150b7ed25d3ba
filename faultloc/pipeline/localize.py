"""From a run and a model to a ranking."""

from __future__ import annotations

from dataclasses import replace

from faultloc_instrument.errors import InputError
from faultloc_instrument.runs.run import Frame, Run, TestResult

from ..evidence.candidates import spectrum_of
from ..evidence.causes import group_failures
from ..evidence.spectrum import Spectrum
from ..models.base import Model
from ..models.formula import FormulaModel
from ..ranking import MAX_LISTED_TESTS, Group, Ranking
from .suspects import suspects_of

GROUP_SUSPECTS = 5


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
        base=run.base,
        changes=tuple(edit for edit in run.edits if edit.tests),
        blind_spots=run.blind_spots,
        extent=run.extent,
        unrun=run.unrun,
        setup=run.setup,
    )
    if not failing and not anyway:
        return ranking
    if not failing and isinstance(model, FormulaModel):
        raise InputError(f"Every test passes, and {name} needs one that fails. Use --model default.", "no-failure")
    spectrum, warnings = spectrum_of(run)
    numbers = {test: number for number, test in enumerate(failing)}
    causes = group_failures(spectrum)
    groups = tuple(
        Group(tuple(numbers[test] for test in tests), suspects_of(part, model, numbers, GROUP_SUSPECTS))
        for tests in (causes if len(causes) > 1 else ())
        for part in [Spectrum(spectrum.program, tests)]
    )
    lines = suspects_of(spectrum, model, numbers, None)
    paths = {suspect.path for suspect in lines}
    paths |= {frame.path for test in ranking.failures[:MAX_LISTED_TESTS] for frame in _frames(test)}
    paths |= {edit.path for edit in ranking.changes} | {test.path for test in ranking.failures[:MAX_LISTED_TESTS]}
    sources = {source.path: source.text for source in run.sources if source.path in paths}
    return replace(ranking, lines=lines, groups=groups, warnings=(*run.warnings, *warnings), sources=sources)


def _frames(test: TestResult) -> tuple[Frame, ...]:
    return (*test.frames, *(frame for stack in test.stacks for frame in stack.frames))
