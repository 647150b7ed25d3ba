"""Signals from which tests ran a statement and the statements around it."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .formulas import dstar, ochiai, ratio
from .neighbours import Neighbours, Signals, at, group_max, log_rank
from .spectrum import Spectrum

_LATER_CALLERS = 3


def coverage_signals(spectrum: Spectrum, around: Neighbours) -> Signals:
    """See `reasons.py` for what each one says."""
    ef, ep, failing, passing = spectrum.failed, spectrum.passed, len(spectrum.failing), len(spectrum.passing)
    score = ochiai(ef, ep, failing, passing)
    relative = ratio(score, score.max())
    unit_best = around.unit_max(relative)
    units_best = unit_best[np.unique(around.unit, return_index=True)[1]]
    logged = np.log(score + 1e-3)
    return {
        "ochiai": score,
        "ochiai_relative": relative,
        "ochiai_rank": log_rank(score),
        "dstar": np.log(dstar(ef, ep, failing, passing) + 1e-3),
        "failing_share": ratio(ef, failing),
        "all_failing": ef == failing,
        "no_passing": ep == 0,
        "passing_share": ratio(ep, passing),
        "runs_once": _runs_once(spectrum, around),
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


def _runs_once(spectrum: Spectrum, around: Neighbours) -> NDArray[np.bool_]:
    """What fills a cache: of the passing tests, only the first to come that way ran it.

    A failing test is run again alone, which fills the cache anew, and so makes such code look like its own.
    """
    first, passed = spectrum.first_passing, spectrum.passed
    first_caller = (first == -around.unit_max(-first)) & (around.unit_max(passed) > _LATER_CALLERS)
    earlier = first < np.searchsorted(spectrum.passing, min(spectrum.failing, default=0))
    return np.asarray((passed == 1) & earlier & (first_caller | (first == first.min())))
