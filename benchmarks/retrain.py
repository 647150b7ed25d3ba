"""Rebuild the training corpus from a folder of clones, and retrain the shipped model on it.

    python benchmarks/retrain.py CLONES [--python EXE] [--corpus FOLDER] [--output MODEL]

CLONES holds a whole clone of each project in training-bugs.tsv and c-fixes.tsv, under the name that it has there.
`--python` has pytest and what those projects import. The tests of each listed bug run once; the runs are kept in
`--corpus`, so a second call only trains. The weights are shrunk towards those of starting-model.json, which learned
from the bugs of starting-bugs.tsv.
"""

import argparse
from collections import Counter
from pathlib import Path

import c_fixes

from faultloc.cli.mine import describe
from faultloc.models import load_model, save_model, trained_on
from faultloc.models.learned import LearnedModel
from faultloc.training.examples import examples_of, label_bugs, part_for_training, read_bugs
from faultloc.training.fitting import retrain
from faultloc_corpora.parallel import Workers
from faultloc_corpora.rebuild import read_list, rebuild
from faultloc_instrument.request import Request

HERE = Path(__file__).resolve().parent
LISTING, START = HERE / "training-bugs.tsv", HERE / "starting-model.json"


def starting_model() -> LearnedModel:
    model = load_model(START)
    assert isinstance(model, LearnedModel)
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("clones", type=Path)
    parser.add_argument("--python", type=Path)
    parser.add_argument("--corpus", type=Path, help="by default CLONES/corpus")
    parser.add_argument("--output", type=Path, default=HERE.parent / "faultloc/models/shipped/default.json")
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    corpus, workers = arguments.corpus or arguments.clones / "corpus", Workers(arguments.jobs)

    request = Request(arguments.clones, arguments.python)
    for project, summary in rebuild(LISTING, arguments.clones, corpus, request, workers).items():
        print(describe(summary, corpus / project), flush=True)
    corpus.mkdir(parents=True, exist_ok=True)
    listed = {(row.project, row.commit) for row in read_list(LISTING)} | c_fixes.rebuild(arguments.clones, corpus)
    bugs = [bug for bug in read_bugs([corpus]) if (bug.project, bug.commit) in listed]
    model = retrain(starting_model(), examples_of(label_bugs(bugs, workers, sample=part_for_training)))
    projects = dict.fromkeys(trained_on(str(START)), 0) | Counter(bug.project for bug in bugs)
    save_model(arguments.output, model, dict(sorted(projects.items())))
    print(f"Trained on {len(bugs)} of the {len(listed)} listed bugs, and wrote {arguments.output}.")


if __name__ == "__main__":
    main()
