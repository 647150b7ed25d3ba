"""How long does a user wait for an answer, beside plain pytest? Give it a Python project in which some tests fail.

    python benchmarks/waiting.py PROJECT --python EXE [--rounds N] [--time NAME]... [-- PYTEST_ARGS]

In each round the chosen commands take turns, and each is divided by the first. `pytest` leaves its cache in the
project, and that is all that `quick` knows: faultloc's own last run is deleted first. `quick+isolation` also finds the
edit, so the fault should be an uncommitted change. The others run with --no-isolate.
"""

from __future__ import annotations

import argparse
import json
import sys
from functools import partial
from pathlib import Path

from timing import Timed, Timing, interleaved, median, process, ratio

from faultloc.state import run_file

FAULTLOC = Path(sys.executable).with_name("faultloc")
FLAGS = {
    "rank": ["--no-isolate"],
    "quick": ["--no-isolate", "--quick"],
    "quick+isolation": ["--quick"],
    "jobs1": ["--no-isolate", "--jobs", "1"],
    "jobs2": ["--no-isolate", "--jobs", "2"],
}


def contender(name: str, root: Path, python: Path, arguments: list[str]) -> Timed:
    """One of the commands."""
    if name == "pytest":
        return process([python, "-m", "pytest", "-q", *arguments], root, statuses=(1,))
    command = [FAULTLOC, "rank", "--format", "json", "--top", "10", "--python", python, *FLAGS[name], "--", *arguments]
    return partial(_afresh, root, process(command, root))


def _afresh(root: Path, timed: Timed) -> Timing:
    run_file(root).unlink(missing_ok=True)
    return timed()


def outcome(name: str, output: str) -> str:
    """What a command found."""
    if name == "pytest":
        return output.strip().splitlines()[-1]
    document = json.loads(output)
    places = " ".join(f"{Path(line['path']).name}:{line['line']}" for line in document["lines"][:5])
    return f"{document['tests']}, {document['unrun']} not run; first: {places}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("project", type=Path)
    parser.add_argument("--python", type=Path, required=True)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--time", action="append", choices=["pytest", *FLAGS], help="by default: pytest, rank, quick")
    cut = sys.argv.index("--") if "--" in sys.argv else len(sys.argv)
    options, arguments = parser.parse_args(sys.argv[1:cut]), sys.argv[cut + 1 :]
    root, names = options.project.resolve(), options.time or ["pytest", "rank", "quick"]
    rounds = interleaved({name: contender(name, root, options.python, arguments) for name in names}, options.rounds)
    print(f"{root.name}, medians of {options.rounds}")
    for name, timings in rounds.items():
        wall, cpu = (ratio(timings, rounds[names[0]], measure) for measure in ("wall", "cpu"))
        print(f"  {name:16}{median(timings):7.2f} s{wall:6.2f}x wall{median(timings, 'cpu'):8.2f} CPU s{cpu:6.2f}x")
        print(f"    {outcome(name, timings[-1].result)}")


if __name__ == "__main__":
    main()
