"""`--deep`: choosing the statements on which small changes are tried."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import islice

from faultloc_corpora.checkout import checkout
from faultloc_corpora.corpus import Bug, Corpus
from faultloc_corpora.harvest import project_name
from faultloc_corpora.parallel import Workers
from faultloc_instrument.errors import FaultlocError
from faultloc_instrument.experiments import try_changes
from faultloc_instrument.request import Progress, Request
from faultloc_instrument.runs.masked import masked
from faultloc_instrument.runs.run import Run

from ..evidence.candidates import spectrum_of
from ..evidence.spectrum import Spectrum
from ..models import find_model
from ..models.base import Model
from ..ranking import Suspect
from ..settings import Settings
from .suspects import suspects_of

TARGETS = 20
DEFAULT_BUDGET = 30.0


def with_trials(
    run: Run, request: Request, budget: float | None, spectrum: Spectrum, suspects: Sequence[Suspect]
) -> Spectrum:
    """The spectrum, now with trials on the leading suspects, or with a warning if none can be made.

    The spectrum may be of the masked run. `run` is the one as gathered, since tests are run again by their real ids.
    """
    found = (spectrum.find(suspect.path, suspect.line) for suspect in suspects[: 5 * TARGETS])
    best = islice(dict.fromkeys(candidate for candidate in found if candidate is not None), TARGETS)
    targets = [(spectrum.path(candidate), spectrum.statements[candidate].line) for candidate in best]
    run = replace(run, trials=(), warnings=())
    try:
        trials = try_changes(request, run, targets, budget or DEFAULT_BUDGET) if targets else ()
        tried, setup = masked(replace(run, trials=trials)), {**spectrum.run.setup, "deep": "tried"}
    except FaultlocError as error:
        tried, setup = masked(replace(run, warnings=(f"--deep tried nothing: {error}",))), dict(spectrum.run.setup)
    warnings = (*spectrum.run.warnings, *tried.warnings)
    return spectrum.about(replace(spectrum.run, trials=tried.trials, warnings=warnings, setup=setup))


def deepen(run: Run, model: Model, request: Request, budget: float | None) -> Run:
    """The run with trials, for a caller that does not go on to rank it."""
    spectrum, _ = spectrum_of(replace(run, trials=()))
    suspects = suspects_of(spectrum, model, dict.fromkeys(spectrum.failing, 0), TARGETS)
    return with_trials(run, request, budget, spectrum, suspects).run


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
