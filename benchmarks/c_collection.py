"""What collecting from a C project costs, beside running its instrumented tests alone.

    python benchmarks/c_collection.py PROJECT [--build CMD --test-list FILE] [--repeats N] [--gcov TOOL]

The build is made once and is not timed. The yardstick is one shell that starts the same commands one after another,
with their output thrown away. Collection runs one test at a time too, and ends with the finished `Run`.
"""

from __future__ import annotations

import argparse
import shlex
import subprocess
from pathlib import Path

from timing import call, interleaved, median, ratio

from faultloc_instrument.c.build import Build
from faultloc_instrument.c.collect import run_suite
from faultloc_instrument.project.copy import open_copy
from faultloc_instrument.request import Request


def script_of(build: Build) -> str:
    """A shell script that runs every test as its runner would start it."""
    rows, cwd = [], None
    for test in (test for test in build.tests if not test.verdict):
        if test.cwd != cwd:
            rows.append(f"cd {shlex.quote(str(cwd := test.cwd))}")
        settings = [f"{name}={shlex.quote(value or '')}" for name, value in test.env.items()]
        rows.append(" ".join([*settings, shlex.join(test.argv)]))
    return "\n".join(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("project", type=Path)
    parser.add_argument("--build")
    parser.add_argument("--test-list", type=Path)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--gcov", help="read the counters with this tool, in place of faultloc's own reader")
    options = parser.parse_args()
    env = {"GCOV": options.gcov} if options.gcov else {}
    root = options.project.resolve()
    request = Request(root, build=options.build, test_list=options.test_list, env=env, jobs=1, recheck=False)
    with open_copy(root) as workspace:
        build = Build(request, workspace)
        build.update()
        script = workspace.folder / "alone.sh"
        script.write_text(script_of(build))
        quiet = subprocess.DEVNULL

        def alone() -> None:
            subprocess.run(["/bin/sh", script], env=build.tools.env, stdin=quiet, stdout=quiet, stderr=quiet)

        rounds = interleaved({"alone": call(alone), "collected": call(run_suite, build, request)}, options.repeats)
    cases = len(rounds["collected"][0].result.tests)
    print(f"{root.name}: {len(build.tests)} commands, {cases} cases, medians of {options.repeats} alternating runs")
    for clock in ("cpu", "wall"):
        plain, collected = (median(rounds[side], clock) for side in rounds)
        slower = ratio(rounds["collected"], rounds["alone"], clock)
        print(f"{clock:>5}: alone {plain:.2f} s, collected {collected:.2f} s, ratio {slower:.2f}")


if __name__ == "__main__":
    main()
