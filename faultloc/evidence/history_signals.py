"""Signals from version control: how lately and how often each statement changed."""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.typing import NDArray

from faultloc_instrument.runs.run import History
from faultloc_instrument.runs.wording import counted

from .neighbours import Neighbours, group_max, log_rank
from .reasons import Evidence, Reason, shortened
from .spectrum import Spectrum

HISTORY_SIGNALS = (
    *("recency", "recency_rank", "function_recency", "file_recency"),
    *("changes", "fixes", "function_changes", "function_fixes"),
)
_RECENT_COMMITS, _RECENT_DAYS = 10, 14
_STALE_DAYS = 120
_OFTEN = 3


def history_signals(spectrum: Spectrum, around: Neighbours) -> Evidence:
    """Without git, every statement is old and was never changed."""
    history, size = spectrum.run.history, len(spectrum)
    age, changes, fixes = np.ones(size), np.zeros(size), np.zeros(size)
    reasons = []
    if history:
        ages = history.age
        if spectrum.run.base:  # the edits since the base are weighed apart, and must not count twice
            ages = np.where(ages == 0, history.depth + 1, ages)
        commits_ago = _over_lines(spectrum, ages, np.minimum)
        age = np.maximum(commits_ago, 1) / (history.depth + 1)
        changes, fixes = (_over_lines(spectrum, counts, np.maximum) for counts in (history.changes, history.fixes))
        edited = uncommitted(spectrum)
        reasons = [
            Reason("edited", lambda candidate: "you changed it since the last commit" * bool(edited[candidate])),
            Reason("recency recency_rank", partial(_last_change, history, commits_ago)),
            Reason("changes fixes function_changes function_fixes", partial(_many_changes, history, changes, fixes)),
        ]
    recency = -np.log(age)
    values = (
        *(recency, log_rank(recency) - np.log((size + 1) / 2), around.unit_max(recency)),
        *(group_max(around.file, recency), np.log1p(changes), np.log1p(fixes)),
        *(around.unit_max(np.log1p(changes)), around.unit_max(np.log1p(fixes))),
    )
    return Evidence(dict(zip(HISTORY_SIGNALS, values, strict=True)), reasons)


def uncommitted(spectrum: Spectrum) -> NDArray[np.bool_]:
    """The candidates changed since the last commit. None if the run has a base: its edits are then weighed apart."""
    if not (history := spectrum.run.history) or spectrum.run.base:
        return np.zeros(len(spectrum), bool)
    return np.asarray(_over_lines(spectrum, history.age, np.minimum) == 0)


def _over_lines(spectrum: Spectrum, values: np.ndarray, reduce: np.ufunc) -> np.ndarray:
    """Reduce a value for each line id to one for each candidate."""
    return np.asarray(reduce.reduceat(np.append(values, 0), spectrum.spans.ravel())[::2])


def _last_change(history: History, commits_ago: np.ndarray, candidate: int) -> str:
    ago = int(commits_ago[candidate])
    if not 0 < ago < history.depth:  # the oldest commit wrote everything
        return ""
    commit = history.commits[ago - 1] if ago <= len(history.commits) else None
    if ago > _RECENT_COMMITS and not (commit and commit.days <= _RECENT_DAYS):
        return ""
    if commit and commit.days > _STALE_DAYS and ago > 1:
        return ""
    if commit is None:
        return "changed by the last commit" if ago == 1 else f"changed {ago} commits ago"
    return f'changed {_days_ago(commit.days)} by {commit.id[:7]}, "{shortened(commit.subject, 36)}"'


def _days_ago(days: int) -> str:
    if days < 2:
        return "a day ago" if days == 1 else "today"
    length, unit = (1, "day") if days < 61 else (30, "month") if days < 730 else (365, "year")
    return f"{counted(days // length, unit)} ago"


def _many_changes(history: History, changes: np.ndarray, fixes: np.ndarray, candidate: int) -> str:
    if (count := int(changes[candidate])) < _OFTEN:
        return ""
    fixed = int(fixes[candidate])
    of_them = f", {fixed} of them {'a fix' if fixed == 1 else 'fixes'}" if fixed else ""
    return f"changed by {count} of the last {history.depth} commits{of_them}"
