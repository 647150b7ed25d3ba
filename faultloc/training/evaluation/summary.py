"""Means over bugs, with bootstrap intervals, and how well the probabilities were calibrated."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from ...evidence.formulas import Floats
from ..examples import Labelled
from .measures import MEASURES
from .validation import Results

BASELINE = "ochiai"
_RESAMPLES = 2000
_BANDS = (0.0, 0.1, 0.2, 0.4, 0.6, 1.0)


def summarise(
    bugs: Sequence[Labelled], results: Results, calibrated: Collection[str], baseline: str = BASELINE
) -> dict[str, Any]:
    """The figures of `faultloc eval`, as JSON data. Intervals hold 95 % of the means of resampled bugs."""
    tables = {name: np.array([[row[key] for key in MEASURES] for row in rows]) for name, rows in results.items()}
    # The same resamples serve every model, so that a gain over the baseline is a paired comparison.
    resamples = np.random.default_rng(0).multinomial(len(bugs), np.full(len(bugs), 1 / len(bugs)), _RESAMPLES) / len(
        bugs
    )
    projects = np.array([bug.bug.project for bug in bugs])
    features = np.array([bug.bug.feature for bug in bugs])
    models: dict[str, dict[str, Any]] = {}
    for name, table in tables.items():
        models[name] = _intervals(table, resamples)
        if baseline in tables and name != baseline:
            models[name]["gain"] = _intervals(table - tables[baseline], resamples)
        if name.removesuffix("+deep") in calibrated:
            models[name]["calibration"] = _calibration(
                np.array([row["confidence"] for row in results[name]]), table[:, 0]
            )
        if features.any() and not features.all():
            for kind, chosen in (("fixes", ~features), ("features", features)):
                models[name][kind] = dict(zip(MEASURES, table[chosen].mean(axis=0).tolist(), strict=True))
        models[name]["projects"] = {
            project: dict(zip(MEASURES, table[projects == project].mean(axis=0).tolist(), strict=True))
            for project in dict.fromkeys(projects.tolist())
        }
    return {
        "version": 1,
        "bugs": len(bugs),
        "baseline": baseline,
        "features": int(features.sum()),
        "reachable": sum(bool(bug.example.faulty.any()) for bug in bugs),
        "projects": {project: int((projects == project).sum()) for project in dict.fromkeys(projects.tolist())},
        "models": models,
    }


def _intervals(table: Floats, resamples: Floats) -> dict[str, Any]:
    low, high = np.percentile(resamples @ table, [2.5, 97.5], axis=0).tolist()
    means = table.mean(axis=0).tolist()
    return {key: {"mean": means[at], "low": low[at], "high": high[at]} for at, key in enumerate(MEASURES)}


def _calibration(confidence: Floats, hit: Floats) -> dict[str, Any]:
    """For bands of the top probability, how often the top statement was at fault; and the mean gap between the two.

    `by_chance` is the mean gap that so few bugs would show if every probability were exactly right.
    """
    band_of = np.digitize(confidence, _BANDS[1:-1])
    bands = [
        {
            "from": low,
            "to": high,
            "bugs": int(inside.sum()),
            "predicted": float(confidence[inside].mean()),
            "observed": float(hit[inside].mean()),
        }
        for band, (low, high) in enumerate(pairwise(_BANDS))
        if (inside := band_of == band).any()
    ]
    error = sum(band["bugs"] * abs(band["predicted"] - band["observed"]) for band in bands) / len(hit)
    surprises = (np.random.default_rng(0).random((_RESAMPLES, len(hit))) < confidence) - confidence
    by_chance = np.abs(surprises @ np.eye(len(_BANDS))[band_of]).sum(axis=1).mean() / len(hit)
    return {"error": error, "by_chance": float(by_chance), "bands": bands}
