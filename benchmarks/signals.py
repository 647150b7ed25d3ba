"""What each family of signals is worth, and what the prior on uncommitted changes gains and costs.

    python benchmarks/signals.py CORPUS... [--train-on CORPUS...]

Projects are dealt into five folds, and each fold is ranked by one regression that was trained on the others.
No corpus holds uncommitted changes, so they are simulated: an edit is all the candidates of three functions, drawn at
random, one of which does or does not hold the fault.
"""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from faultloc.evidence.case import Case, without_trials
from faultloc.evidence.history_signals import HISTORY_SIGNALS
from faultloc.models.base import folds
from faultloc.models.learned import LearnedModel
from faultloc.training.evaluation.measures import measure
from faultloc.training.examples import Labelled, label_bugs, read_bugs
from faultloc.training.fitting import train
from faultloc_corpora.parallel import Workers

HISTORY = " ".join(HISTORY_SIGNALS)
FAMILIES = {
    "": "",
    "history": HISTORY,
    "the failure message and literals": "message_like_statement message_like_body difference_like_statement "
    "named_in_message names_error literal_in_message literal_in_test",
    "the places of omissions": "enters_block leaves_block guards_block before_block next_ochiai previous_ochiai "
    "branch_not_taken first_in_function last_in_function just_before_traceback",
    "the readers of constants": "class_ochiai reader_ochiai reader_closeness name_like_reader unusual_like_reader",
    "data dependence": "feeds_traceback",
    "earlier exceptions": "cause_closeness swallowed_closeness handles_error function_of_earlier_error",
    "the allowance for tables": "table_size table_length",
}


def blanked(case: Case, signals: str) -> Case:
    return without_trials(case).without(signals.split())


def edited(bug: Labelled, at_fault: bool, random: np.random.Generator) -> Case:
    case, faulty, _ = bug.example
    guilty = np.unique(case.unit[faulty])
    units = random.permutation(np.setdiff1d(case.unit, guilty))[: 3 - at_fault].tolist() + guilty[:at_fault].tolist()
    return replace(without_trials(case), edited=np.isin(case.unit, units))


def report(label: str, bugs: Sequence[Labelled], cases: Sequence[Case], models: dict[str, LearnedModel]) -> None:
    rows = [measure(bug, models[bug.bug.project].scores(case), True) for bug, case in zip(bugs, cases, strict=True)]
    top_1, top_5, mrr = (np.mean([row[key] for row in rows]) for key in ("top_1", "top_5", "mrr"))
    print(f"| {label} | {100 * top_1:.1f} | {100 * top_5:.1f} | {mrr:.3f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("corpora", type=Path, nargs="+")
    parser.add_argument("--train-on", type=Path, nargs="+", default=[], help="more bugs, only to train on")
    arguments = parser.parse_args()
    bugs = label_bugs(read_bugs(arguments.corpora), Workers())
    examples = [bug.example for bug in (*bugs, *label_bugs(read_bugs(arguments.train_on), Workers()))]
    fold = folds(examples, 5)
    print("| Variant | Top-1 % | Top-5 % | MRR |\n|---|---|---|---|")
    for family, signals in FAMILIES.items():
        models = {}
        for number in range(5):
            taught = [
                e._replace(case=blanked(e.case, signals)) for e, f in zip(examples, fold, strict=True) if f != number
            ]
            model = train(taught, subclasses=())
            models |= {e.group: model for e, f in zip(examples, fold, strict=True) if f == number}
        report(
            f"trained without {family}" if family else "all signals",
            bugs,
            [blanked(bug.example.case, signals) for bug in bugs],
            models,
        )
        if not signals:
            random = np.random.default_rng(0)
            report("no git when ranking", bugs, [blanked(bug.example.case, HISTORY) for bug in bugs], models)
            for label, at_fault in (("an edit that holds the fault", True), ("an unrelated edit", False)):
                report(label, bugs, [edited(bug, at_fault, random) for bug in bugs], models)


if __name__ == "__main__":
    main()
