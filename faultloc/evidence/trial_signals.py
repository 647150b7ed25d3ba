"""Signals from the changes that `--deep` tried. All are 0 for a run without trials."""

from __future__ import annotations

import numpy as np

from .formulas import ratio
from .neighbours import Neighbours, Signals
from .spectrum import Spectrum

TRIAL_SIGNALS = (
    *("tried", "fixes_some", "fixes_all", "fixes_safely", "fixes_rarely", "alters", "function_fixed"),
    *("fixes_gently", "fixes_in_traceback", "alters_often"),
)


def trial_signals(spectrum: Spectrum, around: Neighbours) -> Signals:
    """See `reasons.py` for what each one says. A change in the traceback often just silences the error."""
    tried, fixed, safely, gently, altered, framed = np.zeros((6, len(spectrum)))
    for trial in spectrum.run.trials:
        if trial.failing and (candidate := spectrum.find(trial.path, trial.line)) is not None:
            share, spared = trial.fixed / trial.failing, 1 - trial.broken / max(trial.passing, 1)
            tried[candidate] += 1
            fixed[candidate] = max(fixed[candidate], share)
            safely[candidate] = max(safely[candidate], share * (trial.broken == 0))
            gently[candidate] = max(gently[candidate], spared * (share > 0))
            altered[candidate] += trial.altered + trial.fixed > 0
    some = fixed > 0
    for test in spectrum.failing if some.any() else ():
        framed[list(spectrum.stack(test))] += 1 / len(spectrum.failing)
    values = (
        *(tried > 0, some, fixed == 1, safely, ratio(some, some.sum()), altered > 0, around.unit_max(some)),
        *(gently, some * framed, ratio(altered, tried)),
    )
    return dict(zip(TRIAL_SIGNALS, values, strict=True))
