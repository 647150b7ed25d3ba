"""Is Python collection right, and what does it cost? Give it a project in which some tests fail.

    python benchmarks/collection.py agreement PROJECT [--fault PATH:LINE]... [--python EXE]
    python benchmarks/collection.py speed PROJECT [--repeats N] [--python EXE]

The project's environment needs pytest-cov, the yardstick for both. Both write caches into the project, as pytest does.
"""

from __future__ import annotations

import argparse
import ctypes
import json
import os
import resource
import statistics
import subprocess
import sys
import time
from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from coverage import CoverageData

from faultloc_instrument.python.collect import collect_python, find_interpreter
from faultloc_instrument.request import Request
from faultloc_instrument.run import Run, build_run
from faultloc_instrument.runfile import save_run

Command = list[str | Path]
PR_SET_CHILD_SUBREAPER = 36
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


def execute(command: Command, root: Path) -> tuple[float, float, str]:
    """Wall seconds, CPU seconds and output."""
    before, started = resource.getrusage(resource.RUSAGE_CHILDREN), time.monotonic()
    done = subprocess.run(command, cwd=root, capture_output=True, text=True, check=False)
    wall = time.monotonic() - started
    with suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    if done.returncode > 1:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
    return wall, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, done.stdout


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


def rank_of(faults: list[str], root: Path, *options: str | Path) -> str:
    """The place of the first faulty statement in `faultloc rank`; a range if it is tied."""
    entries = json.loads(execute([FAULTLOC, "rank", "--format", "json", *options], root)[2])["lines"]
    places = [(path, int(line)) for path, _, line in (fault.rpartition(":") for fault in faults)]
    for entry in entries:
        if any(entry["path"] == path and entry["line"] <= line <= entry["end_line"] for path, line in places):
            tied = [place for place, other in enumerate(entries, 1) if other["score"] == entry["score"]]
            return str(tied[0]) if len(tied) == 1 else f"{tied[0]} to {tied[-1]}"
    return "not ranked"


def agreement(root: Path, python: Path, faults: list[str], scratch: Path) -> None:
    """Compare the (test, line) pairs of the code under test, and the faulty line's rank under each set of pairs."""
    ours = collect_python(Request(root, python, recheck=False))
    output = execute(pytest_cov(python, scratch), root)[2]
    theirs = as_coverage_saw_it(ours, root, scratch / "coverage")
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
    print(f"{root.name}, Python {ours.setup['version']}, {ours.setup['tracer']}")
    print(f"  faultloc: {dict(Counter(test.outcome for test in ours.tests))}")
    print(f"  pytest:   {output.strip().splitlines()[-1].strip('= ')}")
    for name, count in counts.items():
        print(f"  {name}: {count:,}")
    if faults:
        for name, run in (("faultloc", ours), ("coverage.py", theirs)):
            save_run(replace(run, warnings=()), scratch / "saved.run")
            place = rank_of(faults, root, "--model", "ochiai", "--from", scratch / "saved.run")
            print(f"  Ochiai's rank of the fault, on the lines from {name}: {place}")


def speed(root: Path, python: Path, repeats: int, scratch: Path) -> None:
    """Take turns, so that a change in the machine's load falls on all three. The first round only warms caches."""
    commands: dict[str, Command] = {
        "pytest": plain_pytest(python),
        "faultloc rank": [FAULTLOC, "rank", "--python", python],
        "pytest-cov with contexts": pytest_cov(python, scratch),
    }
    rounds = [{name: execute(command, root)[:2] for name, command in commands.items()} for _ in range(repeats + 1)][1:]
    print(f"{root.name}, {execute([python, '-V'], root)[2].strip()}, medians of {repeats}")
    for name in commands:
        seconds = statistics.median(times[name][1] for times in rounds)
        wall, cpu = (statistics.median(times[name][i] / times["pytest"][i] for times in rounds) for i in (0, 1))
        print(f"  {name:26}{seconds:7.1f} CPU s{cpu:7.2f}x CPU{wall:7.2f}x wall")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=("agreement", "speed"))
    parser.add_argument("project", type=Path)
    parser.add_argument("--python", type=Path)
    parser.add_argument("--fault", action="append", default=[], metavar="PATH:LINE")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    root = arguments.project.resolve()
    python = find_interpreter(root, arguments.python)
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # plain pytest gets its caches too
    os.environ["PYTHONHASHSEED"] = "0"
    if sys.platform == "linux":  # adopt orphans, so that the CPU time of faultloc's reruns is counted
        ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1)
    with TemporaryDirectory() as scratch:
        if arguments.what == "speed":
            speed(root, python, arguments.repeats, Path(scratch))
        else:
            agreement(root, python, arguments.fault, Path(scratch))
            if arguments.fault:
                print(
                    f"  rank of the fault in plain `faultloc rank`: {rank_of(arguments.fault, root, '--python', python)}"
                )


if __name__ == "__main__":
    main()
