"""`Case`: all that a model sees of one failure. It holds only arrays, so it travels between processes cheaply."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from faultloc_engine.tractable import Forest

from .coverage_signals import coverage_signals
from .formulas import Counts, Floats, Formula
from .history_signals import history_signals, uncommitted
from .neighbours import Indices, Neighbours
from .reasons import Evidence, Reason
from .shape_signals import shape_signals
from .spectrum import Spectrum
from .stack_signals import stack_signals
from .text_signals import text_signals
from .traceback_signals import traceback_signals
from .trial_signals import TRIAL_SIGNALS, trial_signals
from .unseen import unseen_share

_FROM_THE_TESTS = (coverage_signals, traceback_signals, stack_signals, text_signals, shape_signals)
"""These depend on nothing that `Spectrum.about` may change, so they are worked out once."""


@dataclass(frozen=True)
class Case:
    """Each array has one entry for each candidate.

    `failed` and `passed` count the tests that ran or used it, and `ran` only those that ran it. `valueless` marks
    imports and bare headers, `edited` uncommitted changes, and `unit` numbers the functions. `forest` holds the
    functions that have candidates, whole, and what encloses them; `nodes` finds the candidates in it. `unseen` is the
    chance that the fault is in a blind spot, and a case is `sampled` if only a part of the suite was run.
    """

    failed: Counts
    passed: Counts
    ran: tuple[Counts, Counts]
    failing: int
    passing: int
    valueless: NDArray[np.bool_]
    edited: NDArray[np.bool_]
    unit: Indices
    forest: Forest
    nodes: Indices
    signals: dict[str, NDArray[np.float32]]
    unseen: float = 0.0
    sampled: bool = False

    def __len__(self) -> int:
        return len(self.failed)

    def formula(self, formula: Formula) -> Floats:
        """A formula's score for each candidate, where using a statement counts as running it."""
        return formula(self.failed, self.passed, self.failing, self.passing)

    def on_nodes(self, values: ArrayLike, elsewhere: float = 0.0) -> Floats:
        """Spread a value for each candidate over the forest."""
        result = np.full(len(self.forest), elsewhere)
        result[self.nodes] = values
        return result

    def without(self, signals: Iterable[str]) -> Case:
        """The case as it would be if these signals were the same for every candidate."""
        return replace(self, signals=self.signals | dict.fromkeys(signals, np.zeros(len(self), np.float32)))


def describe(spectrum: Spectrum, with_signals: bool = True) -> Case:
    """Work out the case for a spectrum that has candidates. Formulas need no signals, which take most of the time."""
    return describe_with_reasons(spectrum, with_signals)[0]


def describe_with_reasons(spectrum: Spectrum, with_signals: bool = True) -> tuple[Case, list[Reason]]:
    """The case, and the reasons that word its signals."""
    memo, evidence = spectrum.memo, []
    if "neighbours" not in memo:
        memo["neighbours"], memo["forest"] = Neighbours(spectrum), _forest(spectrum)
    around = memo["neighbours"]
    if with_signals:
        if "evidence" not in memo:
            memo["evidence"] = [_compact(family(spectrum, around)) for family in _FROM_THE_TESTS]
        evidence = [*memo["evidence"], *(_compact(f(spectrum, around)) for f in (history_signals, trial_signals))]
    case = Case(
        failed=spectrum.failed,
        passed=spectrum.passed,
        ran=(spectrum.failing_tally.ran, spectrum.passing_tally.ran),
        failing=len(spectrum.failing),
        passing=len(spectrum.passing),
        valueless=spectrum.valueless,
        edited=uncommitted(spectrum),
        unit=around.unit,
        forest=memo["forest"][0],
        nodes=memo["forest"][1],
        signals={name: np.asarray(values) for family in evidence for name, values in family.signals.items()},
        unseen=unseen_share(spectrum),
        sampled=spectrum.run.extent != "whole",
    )
    return case, [reason for family in evidence for reason in family.reasons]


def _compact(evidence: Evidence) -> Evidence:
    signals = {name: np.asarray(values, np.float32) for name, values in evidence.signals.items()}
    nothing = np.zeros(len(next(iter(signals.values()))), np.float32)
    return Evidence({name: values if values.any() else nothing for name, values in signals.items()}, evidence.reasons)


def without_trials(case: Case) -> Case:
    """The case as it would be without `--deep`."""
    return case.without(TRIAL_SIGNALS)


def _forest(spectrum: Spectrum) -> tuple[Forest, Indices]:
    parents, symbols, nodes, size = [], [], [], 0
    for file, positions in spectrum.by_file.items():
        statements = spectrum.program.tree(file).statements
        above, scopes = [s.parent for s in statements], np.array([s.scope for s in statements])
        marks = np.isin(scopes, scopes[positions]) & (scopes > 0)
        marks[positions] = True
        kept = marks.tolist()
        for position in range(len(statements) - 1, 0, -1):
            if kept[position]:
                kept[above[position]] = True
        numbers = np.append(size + np.cumsum(kept) - 1, -1)
        parents.append(numbers[above][kept])
        symbols += [statement.symbol for statement, keep in zip(statements, kept, strict=True) if keep]
        nodes.append(numbers[positions])
        size = len(symbols)
    return Forest(np.concatenate(parents), symbols), np.concatenate(nodes)
