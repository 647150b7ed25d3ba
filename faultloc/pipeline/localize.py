"""From a run and a model to a ranking."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from faultloc_instrument.errors import InputError
from faultloc_instrument.runs.run import Edit, Frame, Run, TestResult

from ..evidence.candidates import spectrum_of
from ..evidence.causes import group_failures
from ..evidence.formulas import ochiai
from ..evidence.spectrum import Spectrum
from ..models.base import Model
from ..models.formula import FormulaModel
from ..ranking import MAX_LISTED_TESTS, Group, Ranking, Suspect
from .blame import in_doubt, with_change
from .suspects import suspects_of

GROUP_SUSPECTS = 5
Deepen = Callable[[Spectrum, Sequence[Suspect]], Spectrum]
"""Adds the evidence of `--deep` to a spectrum, given its suspects so far."""


def rank_run(run: Run, name: str, model: Model, anyway: bool = False, deepen: Deepen | None = None) -> Ranking:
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
        changes=_proven_edits(run),
        blind_spots=run.blind_spots,
        extent=run.extent,
        unrun=run.unrun,
        setup=run.setup,
    )
    if not failing and not anyway:
        return ranking
    if not failing and isinstance(model, FormulaModel):
        raise InputError(f"Every test passes, and {name} needs one that fails. Use --model default.", "no-failure")
    spectrum, warnings = spectrum_since_base(run)
    numbers = {test: number for number, test in enumerate(failing)}

    def suspects(part: Spectrum) -> tuple[Suspect, ...]:
        lines = suspects_of(part, model, numbers, None)
        return with_change(part, lines, numbers) if ranking.calibrated else lines

    if deepen and failing:
        spectrum = deepen(spectrum, suspects(spectrum))
    causes = [] if ranking.changes else group_failures(spectrum)  # an experiment tells causes apart better
    groups = tuple(
        Group(tuple(numbers[test] for test in tests), suspects(Spectrum(spectrum.program, tests))[:GROUP_SUSPECTS])
        for tests in (causes if len(causes) > 1 else ())
    )
    lines = suspects(spectrum)
    spectrum.memo.clear()  # it refers back to the spectrum, which would stay in memory
    paths = {suspect.path for suspect in lines}
    paths |= {frame.path for test in ranking.failures[:MAX_LISTED_TESTS] for frame in _frames(test)}
    paths |= {edit.path for edit in ranking.changes} | {test.path for test in ranking.failures[:MAX_LISTED_TESTS]}
    texts = {**run.edited_texts, **{source.path: source.text for source in run.sources}}
    sources = {path: text for path, text in texts.items() if path in paths}
    ranked_by = {run.tests[test].id for test in spectrum.failing or failing}
    spots = tuple(spot for spot in run.blind_spots if not spot.tests or not ranked_by.isdisjoint(spot.tests))
    ranking = replace(ranking, changes=_likeliest_first(ranking.changes, lines), blind_spots=spots)
    return replace(ranking, lines=lines, groups=groups, warnings=(*spectrum.run.warnings, *warnings), sources=sources)


def rivals(run: Run) -> dict[tuple[str, int], float]:
    """The changed statements that are still in doubt, with their chances. A formula is quick, and will do for that."""
    spectrum, _ = spectrum_since_base(run)
    numbers = dict.fromkeys(spectrum.failing, 0)
    return in_doubt(spectrum, suspects_of(spectrum, FormulaModel(ochiai, with_readers=True), numbers, None))


def spectrum_since_base(run: Run) -> tuple[Spectrum, list[str]]:
    """`spectrum_of`, less the tests that already failed at the base, if others did not."""
    spectrum, warnings = spectrum_of(run)
    fresh = [test for test in spectrum.failing if run.tests[test].at_base != "failed"]
    return Spectrum(spectrum.program, fresh) if 0 < len(fresh) < len(spectrum.failing) else spectrum, warnings


def _proven_edits(run: Run) -> tuple[Edit, ...]:
    """The edits whose undoing makes tests of this run pass, with the cure of most tests first."""
    failing = {run.tests[test].id for test in run.having("failed")}
    edits = (replace(edit, tests=tuple(test for test in edit.tests if test in failing)) for edit in run.edits)
    return tuple(sorted((edit for edit in edits if edit.tests), key=lambda edit: -len(edit.tests)))


def _likeliest_first(edits: tuple[Edit, ...], lines: tuple[Suspect, ...]) -> tuple[Edit, ...]:
    """Of edits that only work together, the one that holds the best suspect comes first."""

    def best(edit: Edit) -> int:
        own = (s.rank for s in lines[:200] if s.path == edit.path and edit.line <= s.at <= edit.end_line)
        return next(own, len(lines) + 1)

    causes = list(dict.fromkeys(edit.tests for edit in edits))
    return tuple(sorted(edits, key=lambda edit: (causes.index(edit.tests), best(edit))))


def _frames(test: TestResult) -> tuple[Frame, ...]:
    return (*test.frames, *(frame for stack in test.stacks for frame in stack.frames))
