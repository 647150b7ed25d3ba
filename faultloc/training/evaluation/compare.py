"""What `faultloc eval` does: decide which models can be trained fairly on these bugs, and measure them all."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from faultloc_corpora.parallel import Workers
from faultloc_instrument.request import Progress

from ...evidence.formulas import FORMULAS
from ...models import LEARNERS, find_model, trained_on
from ..examples import Labelled
from .summary import BASELINE, summarise
from .validation import Results, Unit, apply_models, cross_validate, unit_of

DEFAULT_MODELS = ("default", "paper", *FORMULAS)
FEWEST_TRAINING_BUGS = 5


def compare(
    names: Sequence[str],
    bugs: Sequence[Labelled],
    training: Sequence[Labelled],
    unit: Unit | None,
    workers: Workers,
    progress: Progress,
) -> dict[str, Any]:
    """Measure the named models on `bugs`. A kind of model is trained anew on `training` for each unit left out.

    `shipped` is the default model as it ships. It joins the default list when it has seen none of these projects.
    """
    projects = {bug.bug.project for bug in bugs}
    unit = unit or ("project" if len({bug.bug.project for bug in training} | projects) > 1 else "version")
    left = min(
        sum(other.example.faulty.any() and unit_of(other, unit) != key for other in training)
        for key in {unit_of(bug, unit) for bug in bugs}
    )
    trainable = bool(left >= FEWEST_TRAINING_BUGS)
    if not names:
        unseen = projects.isdisjoint(trained_on("default"))
        names = ["shipped"] * (unseen and trainable) + list(DEFAULT_MODELS)
    names = list(dict.fromkeys([*names, BASELINE]))
    kinds = [name for name in names if name in LEARNERS and trainable]
    fixed = {name: find_model("default" if name == "shipped" else name)[1] for name in names if name not in kinds}

    notes = [f"Trained anew, leaving out one {unit} at a time: {', '.join(kinds)}."] if kinds else []
    if not trainable and any(name in LEARNERS for name in names):
        notes.append(f"Leaving out a {unit} leaves too few bugs to train on, so the shipped models are measured.")
    for name in fixed:
        if seen := sorted(projects.intersection(trained_on("default" if name == "shipped" else name))):
            notes.append(f"{name} was trained on {', '.join(seen)}, so its figures may flatter it.")

    deep = any(bug.example.case.signals["tried"].any() for bug in bugs)
    results: Results = apply_models(fixed, bugs, deep)
    if kinds:
        results |= cross_validate(kinds, bugs, training, unit, deep, workers, progress)
    ordered = {key: results[key] for name in names for key in (name, f"{name}+deep") if key in results}
    calibrated = [name for name in names if (fixed[name] if name in fixed else LEARNERS[name]).calibrated]
    return {**summarise(bugs, ordered, calibrated), "left_out": unit if kinds else None, "notes": notes}
