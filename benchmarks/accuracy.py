"""The default model's accuracy on projects that it never saw, beside the textbook's Ochiai.

    python benchmarks/accuracy.py CORPUS... [--samples 3]
    python benchmarks/accuracy.py CORPUS... --retrain-on TRAINING...

The first measures the shipped model, and the starting model that it was shrunk towards. The second retrains as
retrain.py does, five times, each time without a fifth of CORPUS's projects, which it is then measured on. Fixes and
feature commits are reported apart.
`--samples` also ranks each fix from so many samples of its tests, drawn as `--quick` draws them.
"""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from retrain import START, starting_model

from faultloc.evidence.case import Case, without_trials
from faultloc.evidence.history_signals import HISTORY_SIGNALS
from faultloc.models import find_model, trained_on
from faultloc.models.base import Model
from faultloc.models.learned import has_trials
from faultloc.pipeline.quick import replay
from faultloc.reports.evaluation import render
from faultloc.training.evaluation.measures import measure
from faultloc.training.evaluation.summary import summarise
from faultloc.training.evaluation.validation import Results, apply_models
from faultloc.training.examples import Labelled, examples_of, label_bug, label_bugs, part_for_training, read_bugs
from faultloc.training.fitting import retrain
from faultloc_corpora.parallel import Workers

FOLDS = 5
Models = dict[str, Model]
"""For each project, the model that is measured on it."""


def measured(bugs: Sequence[Labelled], models: Models, change: Callable[[Case], Case]) -> list[dict[str, float]]:
    return [measure(bug, models[bug.bug.project].scores(change(bug.example.case)), True) for bug in bugs]


def report(title: str, bugs: Sequence[Labelled], results: Results, baseline: str = "ochiai") -> None:
    summary = summarise(bugs, results, results.keys() - {"ochiai"}, baseline)
    print(f"## {title}\n\n{render({**summary, 'notes': []})}", flush=True)


def report_whole(title: str, bugs: Sequence[Labelled], models: Models) -> None:
    results = {
        "default": measured(bugs, models, without_trials),
        "no git": measured(bugs, models, lambda case: without_trials(case).without(HISTORY_SIGNALS)),
    }
    rivals = {"starting": starting_model(), "ochiai": find_model("ochiai")[1]}
    report(title, bugs, results | apply_models(rivals, bugs, False))


def report_deep(bugs: Sequence[Labelled], models: Models) -> None:
    results = {"plain": measured(bugs, models, without_trials), "deep": measured(bugs, models, lambda case: case)}
    report("The fixes on which --deep was tried", bugs, results, "plain")


def report_samples(bugs: Sequence[Labelled], models: Models, samples: int) -> None:
    rows, shares = [], []
    for labelled in bugs:
        run, model = labelled.bug.load(), models[labelled.bug.project]
        parts = [replay(run, model, seed) for seed in range(samples)]
        shares += [len(part.tests) / len(run.tests) for part in parts]
        own = measured([label_bug(labelled.bug, part, run) for part in parts], models, without_trials)
        rows.append({key: float(np.mean([row[key] for row in own])) for key in own[0]})
    title = f"Samples, of a median {np.median(shares):.0%} of the tests"
    report(title, bugs, {"whole": measured(bugs, models, without_trials), "sampled": rows}, "whole")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("corpora", type=Path, nargs="+")
    parser.add_argument("--retrain-on", type=Path, nargs="+")
    parser.add_argument("--samples", type=int, default=0)
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    workers = Workers(arguments.jobs)
    bugs = label_bugs(read_bugs(arguments.corpora), workers)
    models: Models = dict.fromkeys((bug.bug.project for bug in bugs), find_model("default")[1])
    if seen := sorted(models.keys() & trained_on(str(START) if arguments.retrain_on else "default")):
        raise SystemExit(f"The model has learned from {', '.join(seen)}. Measure it on other projects.")
    if arguments.retrain_on:
        examples = examples_of(label_bugs(read_bugs(arguments.retrain_on), workers, sample=part_for_training))
        for fold in filter(None, (sorted(models)[start::FOLDS] for start in range(FOLDS))):
            others = [example for example in examples if example.group not in fold]
            models |= dict.fromkeys(fold, retrain(starting_model(), others))

    fixes, features = ([bug for bug in bugs if bug.bug.feature == kind] for kind in (False, True))
    for title, some in (("Fixes", fixes), ("Feature commits", features)):
        if some:
            report_whole(title, some, models)
    if deep := [bug for bug in fixes if has_trials(bug.example.case)]:
        report_deep(deep, models)
    if arguments.samples:
        report_samples(fixes, models, arguments.samples)


if __name__ == "__main__":
    main()
