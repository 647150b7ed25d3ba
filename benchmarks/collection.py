"""Is Python collection right, and what does it cost? Give it a project in which some tests fail.

    python benchmarks/collection.py PROJECT [--fault PATH:LINE]... [--repeats N] [--python EXE]

It times plain pytest, `faultloc rank` and pytest-cov with contexts, and then compares the lines that the last two
recorded for each test. The project's environment needs pytest-cov. pytest writes its usual caches into the project.
"""

from __future__ import annotations

import argparse
import json
import os
import sys
from collections import Counter, defaultdict
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from coverage import CoverageData
from timing import interleaved, median, process, ratio

from faultloc.state import run_file
from faultloc_instrument.python.collect import find_interpreter
from faultloc_instrument.runs.run import Run, build_run
from faultloc_instrument.runs.runfile import load_run, save_run

Command = list[str | Path]
FAULTLOC = Path(sys.executable).with_name("faultloc")


def plain_pytest(python: Path) -> Command:
    """The whole suite, without any coverage or early stop that the project's settings ask for."""
    return [python, "-m", "pytest", "-q", "--maxfail=0", "--continue-on-collection-errors", "--cov-reset"]


def pytest_cov(python: Path, scratch: Path) -> Command:
    """Line coverage with a context for each test, and no report."""
    settings = scratch / "coveragerc"
    settings.write_text(f"[run]\ncore = ctrace\nomit = */site-packages/*\ndata_file = {scratch / 'coverage'}\n")
    options = ("--cov=.", "--cov-context=test", "--cov-report=", "--cov-fail-under=0", f"--cov-config={settings}")
    return [*plain_pytest(python), *options]


def as_coverage_saw_it(run: Run, root: Path, data_file: Path) -> Run:
    """The same tests and sources, with the lines that coverage.py recorded."""
    data = CoverageData(str(data_file))
    data.read()
    lines: defaultdict[str, defaultdict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for path in run.index:
        for line, contexts in data.contexts_by_lineno(str(root / path)).items():
            for context in contexts:
                lines[context.rpartition("|")[0]][path].append(line)
    return build_run(run.sources, ((test, lines[test.id]) for test in run.tests), lines[""])


def rank_of(faults: list[str], root: Path, run: Run, scratch: Path, *options: str) -> str:
    """The place of the first faulty statement in `faultloc rank`; a range if it is tied."""
    save_run(run, scratch / "saved.run")
    command: Command = [FAULTLOC, "rank", "--from", scratch / "saved.run", "--format", "json", *options]
    entries = json.loads(process(command, root)().result)["lines"]
    places = [(path, int(line)) for path, _, line in (fault.rpartition(":") for fault in faults)]
    for entry in entries:
        if any(entry["path"] == path and entry["line"] <= line <= entry["end_line"] for path, line in places):
            tied = [place for place, other in enumerate(entries, 1) if other["score"] == entry["score"]]
            return str(tied[0]) if len(tied) == 1 else f"{tied[0]} to {tied[-1]}"
    return "not ranked"


def agreement(ours: Run, theirs: Run) -> None:
    """Compare the (test, line) pairs of the code under test."""
    is_product = np.repeat([not source.is_test for source in ours.sources], np.diff(ours.offsets))
    counts: Counter[str] = Counter()
    for test, mine, other in zip(ours.tests, ours.covered, theirs.covered, strict=True):
        mine, other = mine[is_product[mine]], other[is_product[other]]
        missing, extra = np.setdiff1d(other, mine), np.setdiff1d(mine, other)
        imported = int(np.isin(missing, ours.startup).sum())
        counts["tests with the same lines"] += not len(missing) and not len(extra)
        counts["pairs in both"] += len(mine) - len(extra)
        counts["pairs only in faultloc"] += len(extra)
        counts["pairs only in coverage.py, run by an import"] += imported
        counts["pairs only in coverage.py, of other passing tests"] += (len(missing) - imported) * (not test.kind)
        counts["pairs only in coverage.py, of other failing tests"] += (len(missing) - imported) * bool(test.kind)
    for name, count in counts.items():
        print(f"  {name}: {count:,}")


def speed(root: Path, python: Path, repeats: int, scratch: Path) -> None:
    """Take turns, so that a change in the machine's load falls on all three."""
    process([*plain_pytest(python), "--collect-only"], root, statuses=(0, 1))()  # compiles the project and its tests
    commands: dict[str, Command] = {
        "pytest": plain_pytest(python),
        "faultloc rank": [FAULTLOC, "rank", "--no-isolate", "--python", python],
        "pytest-cov with contexts": pytest_cov(python, scratch),
    }
    rounds = interleaved({name: process(command, root, statuses=(0, 1)) for name, command in commands.items()}, repeats)
    for name, timings in rounds.items():
        cpu, wall = ratio(timings, rounds["pytest"], "cpu"), ratio(timings, rounds["pytest"])
        print(f"  {name:26}{median(timings, 'cpu'):7.1f} CPU s{cpu:7.2f}x CPU{wall:7.2f}x wall")
    print(f"  pytest:   {rounds['pytest'][-1].result.strip().splitlines()[-1].strip('= ')}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("project", type=Path)
    parser.add_argument("--python", type=Path)
    parser.add_argument("--fault", action="append", default=[], metavar="PATH:LINE")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    root = arguments.project.resolve()
    python = find_interpreter(root, arguments.python)
    os.environ["PYTHONHASHSEED"] = "0"
    with TemporaryDirectory() as folder:
        scratch = Path(folder)
        print(f"{root.name}, medians of {arguments.repeats}")
        speed(root, python, arguments.repeats, scratch)
        ours = load_run(run_file(root))
        theirs = as_coverage_saw_it(ours, root, scratch / "coverage")
        print(f"  faultloc: {dict(Counter(test.outcome for test in ours.tests))}")
        print(f"  Python {ours.setup['version']}, traced with {ours.setup['tracer']}")
        agreement(ours, theirs)
        if faults := arguments.fault:
            for name, run in (("coverage.py", theirs), ("faultloc", ours)):
                place = rank_of(faults, root, run, scratch, "--model", "ochiai")
                print(f"  rank of the fault by Ochiai, on the lines from {name}: {place}")
            print(f"  rank of the fault by the default model: {rank_of(faults, root, ours, scratch)}")


if __name__ == "__main__":
    main()
