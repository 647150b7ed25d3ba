"""How well failing tests are grouped by cause.

    python benchmarks/causes.py SEEDED_CORPUS [--single CORPUS] [--model NAME|FILE]

Pairs of faults seeded in one commit are made into one run, by joining their failing tests. Each fault is then looked
for in the ranking of all failures together, and in the group that holds most of its tests. `--single` counts how
often the failures of one real bug are split by mistake.
"""

import argparse
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

from faultloc.evidence.candidates import spectrum_of
from faultloc.evidence.case import describe
from faultloc.evidence.causes import group_failures
from faultloc.evidence.spectrum import Spectrum
from faultloc.models import find_model
from faultloc.models.base import Model
from faultloc.pipeline.suspects import settled
from faultloc.training.evaluation.measures import first_fault
from faultloc.training.examples import read_bugs
from faultloc_corpora.corpus import Bug
from faultloc_instrument.runs.run import Run, build_run


def failing_ids(run: Run) -> set[str]:
    return {run.tests[test].id for test in run.having("failed")}


def pairs(bugs: Sequence[Bug]) -> Iterator[tuple[Run, list[tuple[Bug, set[str]]]]]:
    """Runs with two faults that move no line and fail no test in common."""
    for first, second in pairwise(bug for bug in bugs if not bug.omission):
        one, other = first.load(), second.load()
        alike = first.commit == second.commit and np.array_equal(one.offsets, other.offsets)
        if alike and failing_ids(one).isdisjoint(failing_ids(other)):
            tests = {test.id: (test, one.by_path(ids)) for test, ids in zip(one.tests, one.covered, strict=True)}
            for at in other.having("failed"):
                tests[other.tests[at].id] = other.tests[at], other.by_path(other.covered[at])
            joined = build_run(one.sources, tests.values(), one.by_path(one.startup))
            yield joined, [(first, failing_ids(one)), (second, failing_ids(other))]


def top_5(spectrum: Spectrum, model: Model, bug: Bug) -> float:
    if not len(spectrum):
        return 0.0
    faults = [spectrum.find(path, line) for path, lines in bug.faults.items() for line in lines]
    faulty = np.isin(np.arange(len(spectrum)), [fault for fault in faults if fault is not None])
    ranks, chances = first_fault(settled(model.scores(describe(spectrum, model.uses_signals))), faulty)
    return float(chances[ranks <= 5].sum())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("seeded", type=Path, nargs="+")
    parser.add_argument("--single", type=Path, nargs="+", default=[])
    parser.add_argument("--model", default="ochiai")
    arguments = parser.parse_args()
    model, rows = find_model(arguments.model)[1], []
    for run, faults in pairs(read_bugs(arguments.seeded)):
        together = spectrum_of(run)[0]
        groups = group_failures(together)
        own = [max(groups, key=lambda group: sum(run.tests[test].id in ids for test in group)) for _, ids in faults]
        for (bug, _), group in zip(faults, own, strict=True):
            grouped, alone = Spectrum(together.program, group), spectrum_of(bug.load())[0]
            rows.append((own[0] != own[1], *(top_5(spectrum, model, bug) for spectrum in (together, grouped, alone))))
    apart, *found = np.mean(rows, axis=0)
    print(f"{len(rows) // 2} pairs of faults; their failures were told apart in {apart:.0%}.")
    print("Top-5 of each fault: {:.0%} with all failures together, {:.0%} in its group, {:.0%} alone.".format(*found))
    runs = (run for bug in read_bugs(arguments.single) if len((run := bug.load()).having("failed")) > 1)
    if split := [len(group_failures(spectrum_of(run)[0])) > 1 for run in runs]:
        print(f"{len(split)} single bugs with several failing tests; {np.mean(split):.0%} were split.")


if __name__ == "__main__":
    main()
