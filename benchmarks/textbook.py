"""Are faultloc's formulas the textbook's? This works them out from coverage.py's data, with none of faultloc's code.

    python benchmarks/textbook.py PROJECT [--python EXE] [--own]

Some of PROJECT's tests must fail, and its interpreter needs pytest-cov. The exit status is 1 if faultloc, given the
same data, scores any statement otherwise or leaves out a line that a failing test ran. `--own` also compares Ochiai
on the coverage that faultloc gathers itself, which counts imports, shared fixtures and caches in its own way.
"""

import argparse
import json
import math
import os
import re
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any

from coverage import CoverageData

FORMULAS = {
    "ochiai": lambda ef, ep, nf, np: ef / math.sqrt((ef + nf) * (ef + ep)),
    "tarantula": lambda ef, ep, nf, np: ef / (ef + nf) / (ef / (ef + nf) + ep / max(ep + np, 1)),
    "dstar": lambda ef, ep, nf, np: ef**2 / (ep + nf) if ep + nf else math.inf,
    "op2": lambda ef, ep, nf, np: ef - ep / (ep + np + 1),
    "jaccard": lambda ef, ep, nf, np: ef / (ef + nf + ep),
    "sbi": lambda ef, ep, nf, np: ef / (ef + ep),
}


class Coverage:
    """Which tests ran each line under pytest-cov, and how they ended."""

    def __init__(self, project: Path, python: str, folder: Path) -> None:
        flags = ["--cov=.", "--cov-context=test", "--cov-report=", "-rfp", f"--junitxml={folder / 'report.xml'}"]
        environment = {**os.environ, "COVERAGE_FILE": str(folder / "data"), "COVERAGE_CORE": "ctrace"}
        done = subprocess.run([python, "-m", "pytest", *flags], cwd=project, env=environment, capture_output=True)
        output, data = done.stdout.decode(errors="replace"), CoverageData(str(folder / "data"))
        data.read()
        self.tests: dict[tuple[str, int], set[str]] = defaultdict(set)
        for file in data.measured_files():
            for line, contexts in data.contexts_by_lineno(file).items():
                self.tests[os.path.relpath(file, project), line] = {name.rpartition("|")[0] for name in contexts}
        self.passed = set(re.findall(r"^PASSED (.*)", output, re.MULTILINE))
        known = {name.rpartition("|")[0] for name in data.measured_contexts()} - {""}
        self.failed = {test for test in known if f"FAILED {test} - " in output or f"FAILED {test}\n" in output}
        if not self.failed:
            raise SystemExit(f"No test failed:\n{output[-2000:]}")

    def score(self, formula: str, entry: dict[str, Any]) -> float | None:
        """The score of one statement, if a failing test ran it."""
        tests = set().union(*(self.tests[entry["path"], n] for n in range(entry["line"], entry["end_line"] + 1)))
        ef, ep = len(tests & self.failed), len(tests & self.passed)
        return FORMULAS[formula](ef, ep, len(self.failed) - ef, len(self.passed) - ep) if ef else None

    def compare(self, formula: str, entries: list[dict[str, Any]]) -> tuple[int, int, int]:
        """How many statements agree, how many do not, and how many lines of their files are missing."""
        expected = [self.score(formula, entry) for entry in entries]
        lowest = min(entry["score"] for entry, score in zip(entries, expected, strict=True) if score is not None)
        finite = max((score for score in expected if score not in (None, math.inf)), default=0)

        def agrees(given: float, score: float | None) -> bool:
            if score is None:
                return given < lowest
            return given > finite if score == math.inf else math.isclose(given, score, rel_tol=1e-6)

        same = sum(agrees(entry["score"], score) for entry, score in zip(entries, expected, strict=True))
        listed = {(entry["path"], n) for entry in entries for n in range(entry["line"], entry["end_line"] + 1)}
        paths = {path for path, _ in listed}
        ran = {place for place, tests in self.tests.items() if place[0] in paths and tests & self.failed}
        return same, len(entries) - same, len(ran - listed)


def rank(project: Path, *flags: str | Path) -> list[dict[str, Any]]:
    command = [sys.executable, "-P", "-m", "faultloc", "rank", "--format", "json", *flags]
    return list(json.loads(subprocess.check_output(command, cwd=project))["lines"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("project", type=Path)
    parser.add_argument("--python", default=sys.executable)
    parser.add_argument("--formula", action="append", choices=FORMULAS)
    parser.add_argument("--own", action="store_true")
    arguments = parser.parse_args()
    project, wrong = arguments.project.resolve(), 0
    row = "{}: {} statements agree, {} differ, {} lines are missing"
    with tempfile.TemporaryDirectory() as name:
        coverage = Coverage(project, arguments.python, Path(name))
        for formula in arguments.formula or FORMULAS:
            entries = rank(
                project, "--from", Path(name, "data"), "--from", Path(name, "report.xml"), "--model", formula
            )
            print(row.format(formula, *(counts := coverage.compare(formula, entries))))
            wrong += sum(counts[1:])
    if arguments.own:
        entries = rank(project, "--python", arguments.python, "--model", "ochiai", "--no-isolate")
        print(row.format("ochiai on faultloc's own coverage", *coverage.compare("ochiai", entries)))
    sys.exit(bool(wrong))


if __name__ == "__main__":
    main()
