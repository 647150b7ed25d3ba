"""Scoring every bug with models that never saw its project, or its version."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Literal

from faultloc_corpora.parallel import Workers
from faultloc_instrument.request import Progress, no_progress

from ...evidence.case import without_trials
from ...models.base import Model
from ...models.learned import LearnedModel
from ..examples import Labelled, examples_of
from ..fitting import TRAINERS
from .measures import measure

Unit = Literal["project", "version"]
Results = dict[str, list[dict[str, float]]]
"""For each model, the measures of each bug."""
_JOBS = 16


def unit_of(labelled: Labelled, unit: Unit) -> tuple[str, ...]:
    """What is left out together with this bug."""
    bug = labelled.bug
    return (bug.project,) if unit == "project" else (bug.project, bug.version or bug.name)


def apply_models(models: Mapping[str, Model], bugs: Sequence[Labelled], deep: bool) -> Results:
    """Measure models as they are. With `deep`, each that can use trials is measured again with them, as NAME+deep."""
    results: Results = {}
    for name, model in models.items():
        results[name] = [measure(b, model.scores(without_trials(b.example.case)), model.calibrated) for b in bugs]
        if deep and isinstance(model, LearnedModel):
            results[f"{name}+deep"] = [measure(bug, model.scores(bug.example.case), True) for bug in bugs]
    return results


def cross_validate(
    kinds: Sequence[str],
    bugs: Sequence[Labelled],
    training: Sequence[Labelled],
    unit: Unit,
    deep: bool,
    workers: Workers,
    progress: Progress = no_progress,
) -> Results:
    """For each unit of `bugs`, train these kinds of model on the `training` bugs of all other units, and measure."""
    members: dict[tuple[str, ...], list[int]] = {}
    for position, bug in enumerate(bugs):
        members.setdefault(unit_of(bug, unit), []).append(position)
    # A job takes several units, because sending the training bugs to a worker costs as much as one fit.
    units = list(members)
    jobs = [units[start::_JOBS] for start in range(min(_JOBS, len(units)))]
    tasks = [[[bugs[position] for position in members[key]] for key in job] for job in jobs]
    found: dict[str, dict[int, dict[str, float]]] = {}
    done = 0
    progress(f"Leaving out each {unit}", 0, len(units))
    for job, outcomes in workers.map(partial(_train_and_measure, kinds, training, unit, deep), tasks):
        for key, results in zip(jobs[job], outcomes, strict=True):
            for name, rows in results.items():
                found.setdefault(name, {}).update(zip(members[key], rows, strict=True))
        done += len(outcomes)
        progress(f"Leaving out each {unit}", done, len(units))
    return {name: [rows[position] for position in range(len(bugs))] for name, rows in found.items()}


def _train_and_measure(
    kinds: Sequence[str], training: Sequence[Labelled], unit: Unit, deep: bool, left_out: list[list[Labelled]]
) -> list[Results]:
    outcomes = []
    for bugs in left_out:
        examples = examples_of([other for other in training if unit_of(other, unit) != unit_of(bugs[0], unit)])
        outcomes.append(apply_models({kind: TRAINERS[kind](examples) for kind in kinds}, bugs, deep))
    return outcomes
