"""Time and memory of `faultloc rank --from` on a generated run, at full size and at a tenth of it.

    python benchmarks/scale.py [--failing 20] [--shards 1]

The program has modules of 20 functions of 10 statements. Every test runs a common core, and 100 functions of ten
modules near one another. The failing tests all run one faulty function.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from faultloc_instrument.runs.run import Run, Source, TestResult
from faultloc_instrument.runs.runfile import save_run

FUNCTIONS, STATEMENTS = 20, 10
LINES = FUNCTIONS * STATEMENTS + 1


def module(number: int) -> Source:
    lines = []
    for function in range(FUNCTIONS):
        lines += [f"def step_{number}_{function}(value, limit):"]
        lines += [f"    value = scale_{row}(value, limit + {row}) * {function}" for row in range(STATEMENTS - 2)]
        lines += ["    return value"]
    return Source(f"app/module_{number:04}.py", "\n".join(lines) + "\n")


def generate(tests: int, statements: int, failing: int) -> Run:
    random, modules = np.random.default_rng(0), statements // (FUNCTIONS * STATEMENTS)
    faulty = modules // 2 * FUNCTIONS
    results, covered = [], []
    for test in range(tests):
        fails = test % (tests // failing) == 0
        centre = modules // 2 if fails else random.integers(modules)
        near = (centre + random.integers(-25, 25, 10)) % modules
        own = random.choice(near, 100) * FUNCTIONS + random.integers(FUNCTIONS, size=100)
        functions = np.unique([*range(50), *own[own != faulty], *[faulty] * fails])
        starts = functions // FUNCTIONS * LINES + functions % FUNCTIONS * STATEMENTS
        covered.append((starts[:, None] + np.arange(1, STATEMENTS)).ravel().astype(np.int32))
        results.append(TestResult(f"tests/test_{test // 50}.py::test_{test}", "failed" if fails else "passed"))
    headers = (np.arange(modules)[:, None] * LINES + np.arange(FUNCTIONS) * STATEMENTS).ravel().astype(np.int32)
    return Run(tuple(map(module, range(modules))), tuple(results), tuple(covered), headers)


def write_runs(folder: Path, tests: int, statements: int, failing: int, shards: int) -> None:
    run = generate(tests, statements, failing)
    for shard in range(shards):
        save_run(run.keeping(range(shard, tests, shards)), folder / f"{shard}.run")
    print(sum(map(len, run.covered)))


def measure(tests: int, statements: int, failing: int, shards: int) -> tuple[float, ...]:
    with tempfile.TemporaryDirectory() as name:
        # Generated elsewhere, because a child's peak memory starts from its parent's.
        words = [name, *map(str, (tests, statements, failing, shards))]
        entries = int(subprocess.check_output([sys.executable, __file__, "--write", *words]))
        sources = [word for shard in range(shards) for word in ("--from", f"{shard}.run")]
        command = [sys.executable, "-m", "faultloc", "rank", *sources, "--format", "json", "--output", "out.json"]
        started = time.perf_counter()
        _, status, usage = os.wait4(subprocess.Popen(command, cwd=name).pid, 0)
        seconds = time.perf_counter() - started
        lines = json.loads(Path(name, "out.json").read_text())["lines"]
        if status or lines[0]["function"] != f"step_{statements // (FUNCTIONS * STATEMENTS) // 2}_0":
            raise SystemExit("The faulty function was not ranked first.")
    return entries / 1e6, len(lines), seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--failing", type=int, default=20)
    parser.add_argument("--shards", type=int, default=1)
    parser.add_argument("--write", nargs=5, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.write:
        write_runs(Path(arguments.write[0]), *map(int, arguments.write[1:]))
        return
    print(
        "| Tests | Statements | Coverage entries, millions | Candidates | Wall s | CPU s | Peak MB |\n"
        + "|---" * 7
        + "|"
    )
    rows = [measure(tests, 10 * tests, arguments.failing, arguments.shards) for tests in (2_000, 20_000)]
    for tests, row in zip((2_000, 20_000), rows, strict=True):
        print(f"| {tests:,} | {10 * tests:,} | " + "{:.1f} | {:,} | {:.2f} | {:.2f} | {:.0f} |".format(*row))
    print("| ratio | 10 | " + " | ".join(f"{big / small:.1f}" for small, big in zip(*rows, strict=True)) + " |")


if __name__ == "__main__":
    main()
