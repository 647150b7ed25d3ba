"""Signals from which tests ran a statement and the statements around it."""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.typing import NDArray

from faultloc_instrument.runs.wording import counted

from .formulas import Floats, dstar, ochiai, ratio
from .neighbours import Neighbours, at, group_max, log_rank
from .reasons import Evidence, Reason, code
from .spectrum import Spectrum
from .statements import Place

_LATER_CALLERS = 3
_MOST_DOUBTS = 256
_OWN_COVERAGE = (
    "ochiai ochiai_relative ochiai_rank dstar failing_share all_failing no_passing passing_share runs_once "
    "function_top next_ochiai previous_ochiai"
)


def coverage_signals(spectrum: Spectrum, around: Neighbours) -> Evidence:
    """Ochiai's score of the statement and of what holds it. Jumps in the score mark where code may be missing."""
    ef, ep, failing, passing = spectrum.expected_counts()
    score = ochiai(ef, ep, failing, passing)
    relative = ratio(score, score.max())
    unit_best = around.unit_max(relative)
    units_best = unit_best[around.first]
    logged = np.log(score + 1e-3)
    signals = {
        "ochiai": score,
        "ochiai_relative": relative,
        "ochiai_rank": log_rank(score),
        "dstar": np.log(dstar(ef, ep, failing, passing) + 1e-3),
        "failing_share": ratio(ef, failing),
        "all_failing": _run_by_all_failing(spectrum),
        "no_passing": np.clip(1 - ep, 0, 1),
        "passing_share": ratio(ep, passing),
        "runs_once": _runs_once(spectrum, around),
        "behind_cache": np.isin(np.arange(len(spectrum)), list(spectrum.cached)),
        "function_ochiai": unit_best,
        "function_rank": log_rank(unit_best, units_best),
        "function_mean": around.unit_sum(relative) / around.unit_sum(np.ones(len(ef))),
        "function_top": (relative == unit_best) & (failing > 0),
        "class_ochiai": group_max(around.owner, relative * ~spectrum.inherited),
        "reader_ochiai": around.or_users(around.unit_max(relative * ~spectrum.inherited)),
        "file_ochiai": group_max(around.file, relative),
        "enters_block": np.clip(logged - at(logged, around.previous, logged), 0, 2),
        "leaves_block": np.clip(logged - at(logged, around.next, logged), 0, 2),
        "guards_block": np.clip(np.log(around.child_max(score) + 1e-3) - logged, 0, 2),
        "before_block": np.clip(at(logged, around.next, logged) - logged, 0, 2),
        "next_ochiai": at(relative, around.next, relative),
        "previous_ochiai": at(relative, around.previous, relative),
    }
    reasons = (
        Reason(_OWN_COVERAGE, partial(coverage_text, spectrum), always=True),
        Reason("behind_cache", partial(_from_cache, spectrum), worth_knowing=True),
        Reason("before_block guards_block", partial(_branch, around), worth_knowing=True),
        Reason("reader_ochiai", partial(_reader, around, score), worth_knowing=True),
    )
    return Evidence(dict(signals), reasons)


def _run_by_all_failing(spectrum: Spectrum) -> Floats:
    """The chance that every test which really failed ran the statement. Without doubts it is 0 or 1."""
    doubts = np.array(spectrum.doubts(spectrum.failing))
    unsure = np.flatnonzero(doubts)[:_MOST_DOUBTS].tolist()
    chance, missed = np.ones(len(spectrum)), len(spectrum.failing) - spectrum.failed
    for row in unsure:
        skipped = ~spectrum.failing_rows([row])[0]
        chance[skipped] *= doubts[row]
        missed = missed - skipped
    return np.asarray(chance * (missed == 0))


def _runs_once(spectrum: Spectrum, around: Neighbours) -> NDArray[np.bool_]:
    """What fills a cache that `caches.py` does not know: of the passing tests, only the first to come that way ran it.

    A failing test is run again alone, which fills the cache anew, and so makes such code look like its own.
    """
    first, passed = spectrum.passing_tally.first, spectrum.passed
    first_caller = (first == -around.unit_max(-first)) & (around.unit_max(passed) > _LATER_CALLERS)
    earlier = first < np.searchsorted(spectrum.passing, min(spectrum.failing, default=0))
    return np.asarray((passed == 1) & earlier & (first_caller | (first == first.min())))


def coverage_text(spectrum: Spectrum, candidate: int) -> str:
    """Such as: run by both failing tests and 1 of 40 passing."""
    verb = "used" if spectrum.inherited[candidate] or candidate in spectrum.cached else "run"
    return counts_text(spectrum, verb, int(spectrum.failed[candidate]), int(spectrum.passed[candidate]))


def counts_text(spectrum: Spectrum, verb: str, failed: int, passed: int) -> str:
    """The text of `coverage_text`, for given counts."""
    failing, passing = len(spectrum.failing), len(spectrum.passing)
    if not failing:
        return f"{verb} by {passed:,} of {passing:,} passing tests"
    tests = _failing_tests(failed, failing)
    return f"{verb} by {tests}" + (f" and {f'{passed:,}' if passed else 'none'} of {passing:,} passing" * (passing > 0))


def _failing_tests(count: int, failing: int) -> str:
    if count < failing:
        return f"{count:,} of {failing:,} failing tests"
    return {1: "the failing test", 2: "both failing tests"}.get(failing, f"all {failing:,} failing tests")


def _from_cache(spectrum: Spectrum, candidate: int) -> str:
    if candidate not in spectrum.cached or spectrum.failed[candidate] == spectrum.failing_tally.ran[candidate]:
        return ""
    return f"its result reached a failing test through the cache of {code(spectrum.cached[candidate])}"


def _branch(around: Neighbours, candidate: int) -> str:
    """Which way the failing tests went at a condition, where that sets them apart from the passing ones."""
    spectrum, statement = around.spectrum, around.spectrum.statements[candidate]
    file, position = spectrum.places[candidate]
    statements, failing = spectrum.program.tree(file).statements, len(spectrum.failing)
    if statement.symbol not in ("if", "elif", "for", "while") or not failing or spectrum.inherited[candidate]:
        return ""
    if position + 1 == len(statements) or (first := statements[position + 1]).parent != position:
        return ""
    if first.symbol in ("else", "elif", "declaration", "pass"):  # the branch has no line that coverage records
        return ""
    verb = "enter" if statement.symbol in ("for", "while") else "take"
    block = f"the {'loop' if verb == 'enter' else 'branch'} at line {first.line}"
    passed, reaching = int(spectrum.passed[candidate]), int(spectrum.failed[candidate])
    if (inner := spectrum.index.get(Place(file, position + 1))) is None:
        entered = int(spectrum.program.passed[spectrum.program.ids(Place(file, position + 1))].max())
        if not entered:
            return f"no test {verb}s {block}" if spectrum.passing and spectrum.run.extent == "whole" else ""
        who = "the failing test never" if failing == 1 else "no failing test"
        return f"{who} {verb}s {block}; {counted(entered, 'passing test')} {'does' if entered == 1 else 'do'}"
    entered = int(spectrum.passed[inner])
    if spectrum.failed[inner] < reaching or not passed or 2 * entered > passed:
        return ""
    others = f"{f'only {entered:,}' if entered else 'none'} of the {passed:,} passing that get here"
    others = f"{others} {'do' if entered > 1 else 'does'}" if passed > 1 else "the passing one that gets here does not"
    return f"{'the failing test' + (f' {verb}s' if reaching == 1 else f's {verb}')} {block}; {others}"


def _reader(around: Neighbours, score: Floats, candidate: int) -> str:
    """Where a constant is read, since no test runs the constant itself."""
    spectrum = around.spectrum
    if not spectrum.inherited[candidate] or spectrum.statements[candidate].scope:
        return ""
    names = set(spectrum.facts[candidate].writes)
    users = spectrum.users[spectrum.definitions == candidate]
    for user in users[np.argsort(-(score + ~spectrum.inherited)[users], kind="stable")].tolist():
        if read := sorted(names.intersection(spectrum.facts[user].names)):
            return f"{code(read[0])} is read at {around.where(user, candidate)}"
    return ""
