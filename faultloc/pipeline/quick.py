"""What `--quick` needs of a model, and the same sampling played back on a stored run."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from faultloc_instrument.errors import FaultlocError
from faultloc_instrument.request import Quick
from faultloc_instrument.runs.run import Run, TestResult
from faultloc_instrument.sampling.known import Known, unit_of
from faultloc_instrument.sampling.sampler import Sampler

from ..evidence.candidates import select_failing, spectrum_of
from ..evidence.case import describe
from ..models.base import Model

LEADERS = 5


def leaders(model: Model, pattern: str | None, run: Run) -> list[tuple[str, int]]:
    """The path and line of the leading statements. There are none if the failures tell nothing of the code."""
    with suppress(FaultlocError):
        run = select_failing(run, pattern)
    try:
        spectrum, _ = spectrum_of(replace(run, extent="sampled"))
    except FaultlocError:
        return []
    if not len(spectrum) or all(run.tests[test].flaky for test in run.having("failed")):
        return []
    best = np.argsort(-model.scores(describe(spectrum, model.uses_signals)), kind="stable")[:LEADERS].tolist()
    return [(run.sources[spectrum.places[at].file].path, spectrum.statements[at].line) for at in best]


def replay(run: Run, model: Model | None, seed: int = 0) -> Run:
    """The part of a whole run that `--quick` would have gathered, had it known which tests fail.

    Without a model the ranking never counts as settled. Each `seed` gives another sample.
    """
    suite = _Stored(run)
    look = partial(leaders, model, None) if model else lambda run: [object()]
    Sampler(suite, Quick(look), Known(tuple(run.tests[test].id for test in run.having("failed"))), seed=seed).run()
    return suite.so_far()


class _Stored:
    """A `Suite` whose tests have all been run already."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._positions = {test.id: position for position, test in enumerate(run.tests)}
        self._ended: dict[str, TestResult] = {}
        self._loaded: list[str] = []
        self.files: Sequence[str] = [] if run.setup.get("language") == "c" else sorted({*map(unit_of, self._positions)})

    def load(self, files: Collection[str] | None) -> list[str]:
        self._loaded = [test for test in self._positions if files is None or unit_of(test) in files]
        return self._loaded

    def run(self, tests: Sequence[str], *, patience: float | None = None, until_failure: bool = False) -> list[str]:
        results = (self._run.tests[self._positions[test]] for test in tests)
        self._ended.update((test.id, test) for test in results if not patience or test.seconds <= patience)
        return list(tests)

    def confirm(self) -> bool:
        return True

    def results(self) -> Mapping[str, TestResult]:
        return self._ended

    def so_far(self) -> Run:
        part = self._run.keeping(sorted(self._positions[test] for test in self._ended))
        unrun = len(self._run.tests) - len(part.tests)
        return replace(part, extent="sampled", unrun=unrun) if unrun else part

    def left_out(self) -> int:
        return len(self._positions) - len(self._loaded)

    def texts(self) -> Mapping[str, str]:
        return {}
