"""The models' accuracy on several sets of bugs, from one round of leaving out each project.

    python benchmarks/accuracy.py --set real=CORPUS --set seeded=CORPUS [--check NAME=CORPUS] [--only NAME=P1,P2]

It is `faultloc eval` with the figures kept apart for each set. All sets are trained on together. A `--check` set is
never trained on, and meets the shipped models. `--only` reports some projects of the first set again, by themselves.
"""

import argparse
from pathlib import Path

from faultloc.evidence.formulas import FORMULAS
from faultloc.models import find_model
from faultloc.reports.evaluation import render
from faultloc.training.evaluation.summary import summarise
from faultloc.training.evaluation.validation import Results, apply_models, cross_validate
from faultloc.training.examples import Labelled, label_bugs, read_bugs
from faultloc_corpora.parallel import Workers

KINDS = ("default", "paper")
MOST_LISTED = 8


def report(name: str, bugs: list[Labelled], results: Results, chosen: list[int]) -> None:
    bugs = [bugs[at] for at in chosen]
    deep = any(bug.example.case.signals["tried"].any() for bug in bugs)
    results = {model: [rows[at] for at in chosen] for model, rows in results.items() if deep or "+deep" not in model}
    summary = summarise(bugs, results, ["default"])
    print(f"## {name}\n\n{render({**summary, 'notes': []})}")
    for project, count in summary["projects"].items() if len(summary["projects"]) <= MOST_LISTED else ():
        figures = {model: summary["models"][model]["projects"][project] for model in (*KINDS, "tarantula", "sbi")}
        cells = (
            f"{model} {row['fraction_skipped']:.3f} / {row['top_1']:.0%} / {row['top_5']:.0%} / {row['top_10']:.0%}"
            for model, row in figures.items()
        )
        print(f"{project}, {count} bugs; fraction skipped / Top-1 / Top-5 / Top-10: {'; '.join(cells)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for flag in ("--set", "--check", "--only"):
        parser.add_argument(flag, action="append", default=[], type=lambda text: text.split("=", 1))
    arguments, workers = parser.parse_args(), Workers()
    formulas = {name: find_model(name)[1] for name in FORMULAS}
    sets = [(name, bug) for name, folder in arguments.set for bug in label_bugs(read_bugs([Path(folder)]), workers)]
    if bugs := [bug for _, bug in sets]:
        results = cross_validate(KINDS, bugs, bugs, "project", True, workers) | apply_models(formulas, bugs, False)
        for name, _ in arguments.set:
            report(name, bugs, results, [at for at, (own, _) in enumerate(sets) if own == name])
        for name, projects in arguments.only:
            first = [at for at, (own, _) in enumerate(sets) if own == arguments.set[0][0]]
            report(name, bugs, results, [at for at in first if bugs[at].bug.project in projects.split(",")])
    for name, folder in arguments.check:
        bugs = label_bugs(read_bugs([Path(folder)]), workers)
        shipped = {kind: find_model(kind)[1] for kind in KINDS}
        report(name, bugs, apply_models(shipped | formulas, bugs, False), list(range(len(bugs))))


if __name__ == "__main__":
    main()
