"""Signals from the changes that `--deep` tried. All are 0 for a run without trials."""

from __future__ import annotations

import numpy as np

from .formulas import ratio
from .neighbours import Neighbours, Signals
from .spectrum import Spectrum

TRIAL_SIGNALS = ("tried", "fixes_some", "fixes_all", "fixes_safely", "fixes_rarely", "alters", "function_fixed")


def trial_signals(spectrum: Spectrum, around: Neighbours) -> Signals:
    """See `reasons.py` for what each one says."""
    tried, fixed, safely, altered = np.zeros((4, len(spectrum)))
    for trial in spectrum.run.trials:
        if trial.failing and (candidate := spectrum.find(trial.path, trial.line)) is not None:
            share = trial.fixed / trial.failing
            tried[candidate] = 1
            fixed[candidate] = max(fixed[candidate], share)
            safely[candidate] = max(safely[candidate], share * (trial.broken == 0))
            altered[candidate] = max(altered[candidate], trial.altered + trial.fixed > 0)
    some = fixed > 0
    values = tried, some, fixed == 1, safely, ratio(some, some.sum()), altered, around.unit_max(some)
    return dict(zip(TRIAL_SIGNALS, values, strict=True))
