"""Signals from the changes that `--deep` tried. All are 0 for a run without trials."""

from __future__ import annotations

import numpy as np

from faultloc_instrument.runs.run import Trial

from .formulas import ratio
from .neighbours import Neighbours
from .reasons import Evidence, Reason, shortened
from .spectrum import Spectrum

TRIAL_SIGNALS = (
    *("tried", "fixes_some", "fixes_all", "fixes_safely", "fixes_rarely", "alters", "function_fixed"),
    *("fixes_gently", "fixes_in_traceback", "alters_often"),
)


def trial_signals(spectrum: Spectrum, around: Neighbours) -> Evidence:
    """Whether a change mended failing tests, at what cost. A change in the traceback often just silences the error."""
    tried, fixed, safely, gently, altered, framed = np.zeros((6, len(spectrum)))
    best: dict[int, Trial] = {}
    for trial in sorted(spectrum.run.trials, key=lambda trial: (trial.fixed, -trial.broken, trial.altered)):
        if trial.failing and (candidate := spectrum.find(trial.path, trial.line)) is not None:
            share, spared = trial.fixed / trial.failing, 1 - trial.broken / max(trial.passing, 1)
            best[candidate] = trial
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
    reason = Reason(" ".join(TRIAL_SIGNALS), lambda candidate: _outcome(best[candidate]) if candidate in best else "")
    return Evidence(dict(zip(TRIAL_SIGNALS, values, strict=True)), [reason])


def _outcome(trial: Trial) -> str:
    change = shortened(trial.change, 60)
    if not trial.fixed:
        return f"a test fails in another way if you {change}" if trial.altered else ""
    tests = f"{trial.fixed} of {trial.failing} failing tests" if trial.failing > 1 else "the failing test"
    cost = f", but {trial.broken} of {trial.passing} others then {'fail' if trial.broken > 1 else 'fails'}"
    return f"{tests} {'pass' if trial.fixed > 1 else 'passes'} if you {change}{cost * bool(trial.broken)}"
