"""`Case`: all that a model sees of one failure. It holds only arrays, so it travels between processes cheaply."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from faultloc_engine.tractable import Forest

from .coverage_signals import coverage_signals
from .formulas import Counts, Floats, Formula
from .neighbours import Indices, Neighbours
from .shape_signals import history_signals, over_lines, shape_signals
from .spectrum import Spectrum
from .statements import Place
from .text_signals import text_signals
from .traceback_signals import traceback_signals
from .trial_signals import TRIAL_SIGNALS, trial_signals

_FAMILIES = (coverage_signals, traceback_signals, text_signals, shape_signals, history_signals, trial_signals)


@dataclass(frozen=True)
class Case:
    """Each array has one entry for each candidate; `failed` and `passed` count the tests that ran it.

    `forest` holds the functions that have candidates, whole, and what encloses them; `nodes` finds the candidates in
    it. `edited` marks uncommitted changes. `unit` numbers the functions.
    """

    failed: Counts
    passed: Counts
    failing: int
    passing: int
    wiring: NDArray[np.bool_]
    edited: NDArray[np.bool_]
    unit: Indices
    forest: Forest
    nodes: Indices
    signals: dict[str, NDArray[np.float32]]

    def __len__(self) -> int:
        return len(self.failed)

    def formula(self, formula: Formula) -> Floats:
        """A formula's score for each candidate."""
        return formula(self.failed, self.passed, self.failing, self.passing)

    def on_nodes(self, values: ArrayLike, elsewhere: float = 0.0) -> Floats:
        """Spread a value for each candidate over the forest."""
        result = np.full(len(self.forest), elsewhere)
        result[self.nodes] = values
        return result


def describe(spectrum: Spectrum, with_signals: bool = True) -> Case:
    """Work out the case for a spectrum that has candidates. Formulas need no signals, which take most of the time."""
    around = Neighbours(spectrum)
    signals = {
        name: np.asarray(values, np.float32)
        for family in (_FAMILIES if with_signals else ())
        for name, values in family(spectrum, around).items()
    }
    history = spectrum.run.history
    edited = over_lines(spectrum, history.age, np.minimum) == 0 if history else np.zeros(len(spectrum), bool)
    tests = len(spectrum.failing), len(spectrum.passing)
    return Case(
        spectrum.failed, spectrum.passed, *tests, spectrum.wiring, edited, around.unit, *_forest(spectrum), signals
    )


def without_trials(case: Case) -> Case:
    """The case as it would be without `--deep`."""
    return replace(case, signals=case.signals | dict.fromkeys(TRIAL_SIGNALS, np.zeros(len(case), np.float32)))


def _forest(spectrum: Spectrum) -> tuple[Forest, Indices]:
    entered = {Place(p.file, s.scope) for p, s in zip(spectrum.places, spectrum.statements, strict=True) if s.scope}
    node: dict[Place, int] = {}
    parents: list[int] = []
    symbols: list[str] = []
    for file in dict.fromkeys(place.file for place in spectrum.places):
        statements = spectrum.program.tree(file).statements
        kept = [(file, s.scope) in entered or (file, at) in spectrum.index for at, s in enumerate(statements)]
        for position in range(len(statements) - 1, 0, -1):
            kept[statements[position].parent] |= kept[position]
        for position, statement in enumerate(statements):
            if kept[position]:
                node[Place(file, position)] = len(parents)
                parents.append(node.get(Place(file, statement.parent), -1))
                symbols.append(statement.symbol)
    return Forest(parents, symbols), np.array([node[place] for place in spectrum.places], np.intp)
