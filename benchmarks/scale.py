"""Time and memory of `faultloc rank --from` on a generated run, at full size and at a tenth of it.

    python benchmarks/scale.py [--failing 20] [--shards 1] [--rounds 3] [--faultloc EXE]

The tests, the statements and the candidates all grow tenfold. The program has modules of 20 functions of 10
statements. Every test runs a common core, and 100 functions of ten modules near one another. The failing tests all
run one faulty function, and between them half of the program. The report is JSON, with every candidate.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from timing import interleaved, median, process, ratio

from faultloc_instrument.runs.run import Run, Source, TestResult
from faultloc_instrument.runs.runfile import save_run

FUNCTIONS, STATEMENTS = 20, 10
LINES = FUNCTIONS * STATEMENTS + 1
SIZES = (2_000, 20_000)  # tests; there are ten statements to each
REACHED = 0.5
MEASURES = ("wall", "cpu", "megabytes")


def module(number: int) -> Source:
    lines = []
    for function in range(FUNCTIONS):
        lines += [f"def step_{number}_{function}(value, limit):"]
        lines += [f"    value = scale_{row}(value, limit + {row}) * {function}" for row in range(STATEMENTS - 2)]
        lines += ["    return value"]
    return Source(f"app/module_{number:04}.py", "\n".join(lines) + "\n")


def generate(tests: int, failing: int) -> Run:
    random, modules = np.random.default_rng(0), 10 * tests // (FUNCTIONS * STATEMENTS)
    faulty, reached = modules // 2 * FUNCTIONS, round(REACHED * modules * FUNCTIONS)
    shares = iter(np.array_split(np.arange(reached) + faulty - reached // 2, failing))
    results, covered = [], []
    for test in range(tests):
        if fails := test % (tests // failing) == 0 and test < tests // failing * failing:
            own = [faulty, *next(shares)]
        else:
            near = (random.integers(modules) + random.integers(-25, 25, 10)) % modules
            own = np.setdiff1d(random.choice(near, 100) * FUNCTIONS + random.integers(FUNCTIONS, size=100), faulty)
        functions = np.unique([*range(50), *own])
        starts = functions // FUNCTIONS * LINES + functions % FUNCTIONS * STATEMENTS
        covered.append((starts[:, None] + np.arange(1, STATEMENTS)).ravel().astype(np.int32))
        results.append(TestResult(f"tests/test_{test // 50}.py::test_{test}", "failed" if fails else "passed"))
    headers = (np.arange(modules)[:, None] * LINES + np.arange(FUNCTIONS) * STATEMENTS).ravel().astype(np.int32)
    return Run(tuple(map(module, range(modules))), tuple(results), tuple(covered), headers)


def write_runs(folder: Path, tests: int, failing: int, shards: int) -> None:
    run = generate(tests, failing)
    for shard in range(shards):
        save_run(run.keeping(range(shard, tests, shards)), folder / f"{shard}.run")
    print(sum(map(len, run.covered)))


def candidates(folder: Path, tests: int) -> int:
    lines = json.loads((folder / "out.json").read_text())["lines"]
    if lines[0]["function"] != f"step_{10 * tests // (FUNCTIONS * STATEMENTS) // 2}_0":
        raise SystemExit("The faulty function was not ranked first.")
    return len(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--failing", type=int, default=20)
    parser.add_argument("--shards", type=int, default=1)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--faultloc", help="another faultloc command to measure")
    parser.add_argument("--write", nargs=4, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.write:
        write_runs(Path(arguments.write[0]), *map(int, arguments.write[1:]))
        return
    program = [arguments.faultloc] if arguments.faultloc else [sys.executable, "-m", "faultloc"]
    sources = [word for shard in range(arguments.shards) for word in ("--from", f"{shard}.run")]
    command = [*program, "rank", *sources, "--format", "json", "--output", "out.json"]
    with tempfile.TemporaryDirectory() as name:
        folders, entries = {tests: Path(name, str(tests)) for tests in SIZES}, {}
        for tests, folder in folders.items():  # written elsewhere: a child's peak memory starts from its parent's
            words = map(str, (folder, tests, arguments.failing, arguments.shards))
            entries[tests] = int(subprocess.check_output([sys.executable, __file__, "--write", *words]))
        rounds = interleaved({str(tests): process(command, folders[tests]) for tests in SIZES}, arguments.rounds)
        print("| Tests | Coverage entries, millions | Candidates | Wall s | CPU s | Peak MB |\n" + "|--:" * 6 + "|")
        for tests, folder in folders.items():
            figures = "{:.2f} | {:.2f} | {:.0f}".format(*(median(rounds[str(tests)], what) for what in MEASURES))
            print(f"| {tests:,} | {entries[tests] / 1e6:.1f} | {candidates(folder, tests):,} | {figures} |")
    small, large = rounds.values()
    print("| ratio | | | " + " | ".join(f"{ratio(large, small, what):.1f}" for what in MEASURES) + " |")


if __name__ == "__main__":
    main()
