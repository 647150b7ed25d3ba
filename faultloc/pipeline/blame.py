"""Joining what the model makes of the failures with what is known of the user's change, into one ranking."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from faultloc_instrument.project.rewrites import rewrites_of
from faultloc_instrument.runs.run import AS_BEFORE, Run
from faultloc_instrument.runs.wording import counted

from ..evidence.change_signals import features_of
from ..evidence.changed_lines import Changed, changed_lines
from ..evidence.compiler_signs import mark_warnings
from ..evidence.forgotten import with_forgotten
from ..evidence.formulas import Floats
from ..evidence.reasons import Resemblance
from ..evidence.slip_signs import ODDITIES, mark_signs
from ..evidence.spectrum import Spectrum
from ..models.changes import shipped_change_model
from ..ranking import MAX_LISTED_TESTS, Suspect, ranked

# In the benchmark the change always brought the fault. A user's change or new test may only bring an old bug to light.
_PROVEN, _PRIOR = 0.98, 0.9
_EDITED_TEST = 0.6  # a test that fails only as it was edited may be wrong, or may show a fault in older code
_FAILED_BEFORE = 0.5  # the prior for a test that failed at the base too, if it did so in other words or can be repaired
_INERT = 0.02
_CLEAR, _LEAST_RIVAL, _MOST_RIVALS = 0.96, 0.00001, 40
_UNTOUCHED, _MOST_UNTOUCHED = 0.02, 6  # the share of the unchanged lines among the rivals, and their number


class Cause(NamedTuple):
    """The `tests` that one cure makes pass, or none for the failures that no cure explains."""

    tests: tuple[str, ...]
    features: Floats


def causes_of(spectrum: Spectrum, suspects: Sequence[Suspect]) -> tuple[list[Changed], list[Cause]]:
    """The changed lines, and their features under each cause."""
    run = spectrum.run
    failing = {run.tests[test].id: test for test in spectrum.failing}
    changed = changed_lines(spectrum.program, suspects, failing)
    rewrites = rewrites_of(run.edits)
    mark_signs(spectrum.program, changed, spectrum.failing, rewrites)
    mark_warnings(spectrum.program, changed)
    changed = with_forgotten(spectrum.program, changed, suspects, rewrites)
    cured = [own for edit in run.edits if (own := tuple(test for test in edit.tests if test in failing))]
    groups = [tests for tests in dict.fromkeys(cured) if any(one.cures(tests) for one in changed)]
    rest = [position for test, position in failing.items() if not any(test in tests for tests in groups)]
    if changed and (not groups or _stand_apart(run, rest, [one for one in changed if any(map(one.cures, groups))])):
        groups.append(())

    def cause(tests: tuple[str, ...]) -> Cause:
        own = sorted({*rest, *map(failing.__getitem__, tests)})  # what another cure explains says nothing of this one
        return Cause(tests, features_of(spectrum.program, changed, tests, own))

    return changed, list(map(cause, groups))


def _stand_apart(run: Run, tests: Sequence[int], cures: Sequence[Changed]) -> bool:
    """Whether a test that was tried, and that no cure explains, ran none of their code. It has a cause of its own."""
    spans = [(one.path, one.line, one.end_line) for one in cures if one.statement and one.statement.scope]
    if len(spans) < len(cures):  # data and constants leave no trace in a test's lines
        return False
    for test in (test for test in tests if run.tests[test].at_base != "unknown"):
        ran = run.by_path(run.covered[test])
        if not any(
            path in ran and ((ran[path] >= first - 1) & (ran[path] <= last)).any() for path, first, last in spans
        ):
            return True
    return False


def with_change(spectrum: Spectrum, suspects: Sequence[Suspect], numbers: dict[int, int]) -> tuple[Suspect, ...]:
    """Rerank the model's suspects, and add the changed lines that it does not know, such as those of data files.

    Each cause gets an equal part of the probability. `numbers` gives each failing test's position in the ranking.
    """
    changed, causes = causes_of(spectrum, suspects) if spectrum.run.edits else ([], [])
    if not causes:
        return tuple(suspects)
    model = shipped_change_model()
    scores, left, parts = np.zeros(len(changed)), 0.0, []
    for cause in causes:
        own = _mass(spectrum, suspects, changed, cause) * model.shares(cause.features)[:-1]
        parts.append(own / len(causes))
        scores, left = scores + parts[-1], left + (1 - own.sum()) / len(causes)
    entries = {id(one.suspect) for one in changed}
    result = [s._replace(score=s.score * left) for s in suspects if id(s) not in entries]
    for at, one in enumerate(changed):
        cause = causes[int(np.argmax([part[at] for part in parts]))]
        score = float(scores[at]) + (one.suspect.score * left if one.suspect else 0.0)
        result.append(_entry(spectrum, one, cause.tests, changed, numbers)._replace(score=float(f"{score:.9g}")))
    return ranked(sorted(result, key=lambda suspect: (-suspect.score, suspect.path, suspect.line)))


def in_doubt(spectrum: Spectrum, suspects: Sequence[Suspect]) -> dict[tuple[str, int], float]:
    """The written lines of the product that may be a cause, with their shares, where no one line clearly is.

    A few unchanged lines come with them.
    """
    changed, causes = causes_of(spectrum, suspects)
    each = [(own := shipped_change_model().shares(cause.features)[:-1]) / own.sum() for cause in causes]
    # If the tests failed before too, it is in doubt whether the change has a part in that at all.
    shares = sum((own for own in each if own.max() < _CLEAR or _failed_before(spectrum)), np.zeros(len(changed)))
    written = (
        ((one.path, one.line), float(shares[at]))
        for at in np.argsort(-shares, kind="stable")
        if (one := changed[at]).place and shares[at] >= _LEAST_RIVAL
        if not one.is_test and not one.inert and any(row.new for row in one.rows)
    )
    rivals = dict(islice(written, _MOST_RIVALS))
    if not rivals or _failed_before(spectrum):  # a repair to an unchanged line would then say nothing of the change
        return rivals
    # An edit may have been left out. That is likeliest in the functions that were edited.
    edited, known = {(one.path, one.statement.function) for one in changed if one.statement}, {*rivals}
    known |= {(one.path, one.line) for one in changed if not one.inert}
    others = [one for one in suspects if one.function and one.failed and (one.path, one.line) not in known]
    others = [one for one in others if not spectrum.run.sources[spectrum.run.index[one.path]].is_test]
    others = sorted(others, key=lambda one: -one.score * (1 + 9 * ((one.path, one.function) in edited)))
    more = {(one.path, one.line): _UNTOUCHED / (2 + at) for at, one in enumerate(others[:_MOST_UNTOUCHED])}
    return dict(sorted((rivals | more).items(), key=lambda rival: -rival[1]))


def _failed_before(spectrum: Spectrum) -> bool:
    return all(spectrum.run.tests[test].at_base == "failed" for test in spectrum.failing)


def _mass(spectrum: Spectrum, suspects: Sequence[Suspect], changed: Sequence[Changed], cause: Cause) -> float:
    """The probability that the change brought the fault, beyond what the model gives its lines anyway."""
    cure = [one for one in changed if one.cures(cause.tests)]
    if cure:
        only_tests = all(one.is_test for one in cure) and not any(not one.is_test and not one.inert for one in changed)
        return _EDITED_TEST if only_tests else _PROVEN
    prior = _FAILED_BEFORE if _failed_before(spectrum) else _PRIOR
    # Bayes' rule: how much likelier the model finds the changed statements than an average one.
    seen = sum(suspect.score for suspect in suspects)
    average = seen / len(suspects) if seen else 1.0
    weights = np.array([_INERT if one.inert else float(one.is_touched) for one in changed])
    ratios = np.array([one.nearest.score / average if one.nearest else 1.0 for one in changed])
    odds = prior / (1 - prior) * float(weights @ ratios) / max(float(weights.sum()), 1.0)
    return (seen or 1.0) * odds / (1 + odds)


def _entry(
    spectrum: Spectrum, one: Changed, tests: tuple[str, ...], changed: Sequence[Changed], numbers: dict[int, int]
) -> Suspect:
    run = spectrum.run
    listed = tuple(numbers[test] for test in spectrum.failing if run.tests[test].id in tests)[:MAX_LISTED_TESTS]
    function = one.statement.function if one.statement else ""
    entry = one.suspect or Suspect(0, one.path, one.line, one.end_line, function, 0.0, 0, 0, (), listed)
    cured = one.cures(tests)
    deleted = all(row.new is None for row in cured or one.rows)
    if cured:
        which = "the failing test" if len(spectrum.failing) == 1 else counted(len(tests), "failing test")
        how = "with the lines deleted here put back" if deleted else "without this edit"
        reason = f"{which} {'passes' if len(tests) == 1 else 'pass'} {how}"
        if others := sum(bool(other.cures(tests)) and not other.inert for other in changed if other is not one):
            reason += f" and {counted(others, 'other')}"
        elif AS_BEFORE in entry.hint:  # the edit's own diff says that
            entry = entry._replace(hint="")
        signs = (text for sign, text in one.signs.items() if others or sign not in ODDITIES)
        # Beside a proof, that two names share a word only distracts.
        why = (reason, *signs, *(text for text in entry.why if not isinstance(text, Resemblance)))
    elif not one.is_touched:
        why = (*one.signs.values(), *entry.why)
    else:
        when, commit = _when(run, one, deleted)
        reason = ("lines were deleted here " if deleted else "changed ") + when
        if tests and (origin := one.reached_from):
            reason += f", and reached from the edit at {origin.path}:{origin.focus(tests)}"
        rest = (text for text in entry.why if not commit or commit not in text)
        why = entry.why if one.inert and entry.why else (reason, *one.signs.values(), *rest)
    return entry._replace(why=why, focus=one.focus(tests))


def _when(run: Run, one: Changed, deleted: bool) -> tuple[str, str]:
    """When a line was changed, in words; and the id of that commit, where the run's history tells."""
    if run.history and not deleted and one.path in run.index:
        age = int(run.history.age[run.offsets[run.index[one.path]] + one.focus(()) - 1])
        if not age:
            return "since the last commit", ""
        for commit in run.history.commits[age - 1 : age]:
            return f'in {commit.id} "{commit.subject}"', commit.id
    return f"since {run.base.commit if run.base else 'the base'}", ""
