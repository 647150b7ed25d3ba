"""Signals from which tests ran a statement and the statements around it."""

from __future__ import annotations

import numpy as np

from .formulas import Floats, dstar, ochiai, ratio
from .neighbours import Neighbours, Signals, at, group_max, log_rank, spread_out
from .spectrum import Spectrum

_NEAREST = 5
_COMPARED = 2048


def coverage_signals(spectrum: Spectrum, around: Neighbours) -> Signals:
    """See `reasons.py` for what each one says."""
    ef, ep, failing, passing = spectrum.failed, spectrum.passed, len(spectrum.failing), len(spectrum.passing)
    score = ochiai(ef, ep, failing, passing)
    relative = ratio(score, score.max())
    unit_best = around.unit_max(relative)
    units_best = unit_best[np.unique(around.unit, return_index=True)[1]]
    logged = np.log(score + 1e-3)
    contrast = _contrast(spectrum)
    return {
        "ochiai": score,
        "ochiai_relative": relative,
        "ochiai_rank": log_rank(score),
        "dstar": np.log(dstar(ef, ep, failing, passing) + 1e-3),
        "failing_share": ratio(ef, failing),
        "all_failing": ef == failing,
        "no_passing": ep == 0,
        "passing_share": ratio(ep, passing),
        "function_ochiai": unit_best,
        "function_rank": log_rank(unit_best, units_best),
        "function_mean": around.unit_sum(relative) / around.unit_sum(np.ones(len(ef))),
        "function_top": (relative == unit_best) & (failing > 0),
        "class_ochiai": group_max(around.owner, relative * ~spectrum.inherited),
        "reader_ochiai": around.or_users(around.unit_max(relative * ~spectrum.inherited)),
        "runs_once": _runs_once(spectrum),
        "file_ochiai": group_max(around.file, relative),
        "enters_block": np.clip(logged - at(logged, around.previous, logged), 0, 2),
        "leaves_block": np.clip(logged - at(logged, around.next, logged), 0, 2),
        "guards_block": np.clip(np.log(around.child_max(score) + 1e-3) - logged, 0, 2),
        "before_block": np.clip(at(logged, around.next, logged) - logged, 0, 2),
        "next_ochiai": at(relative, around.next, relative),
        "previous_ochiai": at(relative, around.previous, relative),
        "callee_ochiai": around.from_callees(relative),
        "caller_ochiai": around.from_callers(relative),
        "contrast": contrast,
        "function_contrast": around.unit_max(contrast),
    }


def _runs_once(spectrum: Spectrum) -> Floats:
    """Marks code that fills a cache, and so only seems rare: the one test that ran it was first to run common code."""
    first, ran = spectrum.first_passing, spectrum.passed > 0
    usual = ratio(np.bincount(first, np.log1p(spectrum.passed)), np.bincount(first, ran))[first]
    return np.asarray(ran * (spectrum.passed <= 3) * np.maximum(usual - np.log1p(spectrum.passed), 0) / 3)


def _contrast(spectrum: Spectrum) -> Floats:
    """The share of the passing tests most like the failing ones that did not run each statement."""
    share = ratio(spectrum.failed, len(spectrum.failing))
    if not spectrum.failing or not spectrum.passing:
        return np.zeros(len(spectrum))
    weight = (share / np.sqrt(1 + spectrum.passed)).astype(np.float32)
    compared = spread_out(len(spectrum.passing), _COMPARED)
    likeness = np.concatenate(
        [spectrum.passing_rows(compared[start : start + 64]) @ weight for start in range(0, len(compared), 64)]
    )
    nearest = np.argsort(-likeness, kind="stable")[:_NEAREST]
    return np.asarray(share * (1 - spectrum.passing_rows([compared[row] for row in nearest]).mean(axis=0)))
