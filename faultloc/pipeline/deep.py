"""`--deep`: choosing the statements on which small changes are tried."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from faultloc_corpora.checkout import checkout
from faultloc_corpora.corpus import Bug, Corpus
from faultloc_corpora.harvest import project_name
from faultloc_corpora.parallel import Workers
from faultloc_instrument.errors import FaultlocError
from faultloc_instrument.experiments import try_changes
from faultloc_instrument.request import Progress, Request
from faultloc_instrument.runs.run import Run

from ..evidence.candidates import spectrum_of
from ..evidence.case import describe
from ..evidence.spectrum import Spectrum
from ..models import find_model
from ..models.base import Model
from ..settings import Settings

TARGETS = 20
DEFAULT_BUDGET = 30.0


def with_trials(spectrum: Spectrum, model: Model, request: Request, budget: float | None) -> Spectrum:
    """The spectrum of the run with trials on the model's leading statements, or with a warning if none can be made."""
    run = replace(spectrum.run, trials=())
    if not len(spectrum):
        return spectrum.about(run)
    scores = model.scores(describe(spectrum.about(run), model.uses_signals))
    best = np.argsort(-scores, kind="stable")[:TARGETS].tolist()
    targets = [(spectrum.path(candidate), spectrum.statements[candidate].line) for candidate in best]
    try:
        trials = try_changes(request, run, targets, budget or DEFAULT_BUDGET)
    except FaultlocError as error:
        return spectrum.about(replace(run, warnings=(*run.warnings, f"--deep tried nothing: {error}")))
    return spectrum.about(replace(run, trials=trials, setup={**run.setup, "deep": "tried"}))


def deepen(run: Run, model: Model, request: Request, budget: float | None) -> Run:
    """The run with trials, for a caller that does not go on to rank it."""
    return with_trials(spectrum_of(run)[0], model, request, budget).run


def deepen_corpus(settings: Settings, corpus: Corpus, workers: Workers, progress: Progress) -> None:
    """Add trials to this project's bugs, where they have none yet."""
    _, model = find_model(settings.model, settings.root)
    project = project_name(settings.root)
    bugs = [bug for bug in corpus.bugs() if bug.project == project and bug.commit and "deep" not in bug.load().setup]
    progress("Trying changes", 0, len(bugs))
    for done, (position, run) in enumerate(workers.map(partial(_deepen_bug, settings, model), bugs), 1):
        corpus.add(bugs[position], run)
        progress("Trying changes", done, len(bugs))


def _deepen_bug(settings: Settings, model: Model, bug: Bug) -> Run:
    run = bug.load()
    with checkout(settings.request(), bug.commit) as copy:
        copy.overwrite(run.sources)
        return deepen(run, model, copy.request, settings.budget)
