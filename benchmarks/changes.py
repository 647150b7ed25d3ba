"""How often is the slip in a real commit named first, and what does isolation cost?

    python benchmarks/changes.py plant FOLDER REPOSITORY... [--python EXE] [--count N] [--kind KIND] [--new-tests]
    python benchmarks/changes.py adopt FOLDER REPOSITORY... --slips FOLDER [--python EXE]
    python benchmarks/changes.py isolate FOLDER [REPOSITORY...] [--both] [--again]
    python benchmarks/changes.py report FOLDER [--misses]
    python benchmarks/changes.py wait FOLDER [--every N]   the seconds that isolation adds to `faultloc rank`
    python benchmarks/changes.py train FOLDER...   writes faultloc/models/shipped/changes.json
    python benchmarks/changes.py list FOLDER --use USE [--new-tests]   its rows for slips.tsv
    python benchmarks/changes.py many [--hunks N]  one slip among many harmless hunks of a made-up project

`plant` runs each suite, and saves the slips in FOLDER. `adopt` does so for slips that you supply, each a `.slip` file
with the fields of `slips.Slip` as JSON. `isolate` finds the base and the edits for each, as a branch or as uncommitted
work by lot, or as `--both`. Train on one FOLDER, and report on another with other projects. The seconds of `report`
include starting pytest in the copy, which `rank` does while the suite still runs; `wait` times the command.
Few slips fail only new tests, so plant a folder of those with --new-tests. Slips that fail both kinds are also ranked
with the old tests left out.
"""

from __future__ import annotations

import argparse
import statistics
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from random import Random
from typing import NamedTuple

import numpy as np
from slips import KINDS, Slip, adopt, arrange, git, plant
from timing import call, interleaved, process
from waiting import FAULTLOC

from faultloc.models import find_model
from faultloc.models.changes import SHIPPED, ChangeModel, Example
from faultloc.pipeline.blame import causes_of, with_change
from faultloc.pipeline.localize import rank_run, rivals, spectrum_since_base
from faultloc.pipeline.suspects import suspects_of
from faultloc.ranking import Suspect
from faultloc_instrument.collect import SUFFIXES, run_tests
from faultloc_instrument.errors import FaultlocError
from faultloc_instrument.experiments.isolation import with_changes
from faultloc_instrument.project.history import read_log, with_history
from faultloc_instrument.request import Request
from faultloc_instrument.runs.run import Run
from faultloc_instrument.runs.runfile import load_run, save_run

MODES = ("branch", "uncommitted")
METHODS = ("rank", "no repairs", "--no-isolate", "changed lines by Ochiai")


class Result(NamedTuple):
    """`hits` has, for each method, the chances that the slip is first and in the first five; ties are drawn by lot."""

    slip: Slip
    mode: str
    run: Run
    group: str
    hits: dict[str, tuple[float, float]]
    first: Suspect | None


def slips_in(folder: Path) -> list[Slip]:
    return [Slip.load(path) for path in sorted(folder.glob("*.slip"))]


def mode_of(slip: Slip) -> str:
    return MODES[int(slip.commit, 16) % 2]


def group_of(run: Run) -> str:
    """If no failure could be judged, the slip counts with the first group, against it."""
    verdicts = {run.tests[test].at_base for test in run.having("failed")}
    return "passed at the base" if "passed" in verdicts or verdicts == {"unknown"} else "no base passes"


def isolate(folder: Path, projects: Sequence[str], again: bool, both: bool) -> None:
    for slip in slips_in(folder):
        if projects and slip.project not in projects:
            continue
        root, plain = (folder / "clones" / slip.project).resolve(), load_run(folder / f"{slip.name}.run")
        modes = MODES if both else [mode_of(slip)]
        for mode in (mode for mode in modes if again or not (folder / f"{slip.name}.{mode}").exists()):
            arrange(root, slip, mode == "branch")
            log, request = read_log(root, SUFFIXES), Request(root, jobs=1)
            run = with_history(plain, log)
            if plain.setup["language"] == "c":  # a real run leaves its build behind
                run_tests(replace(request, only=(), trace=False))
            save_run(with_changes(request, run), folder / f"{slip.name}.{mode}-not-isolated")
            timed = call(with_changes, replace(request, isolate=True), run, None, rivals)()
            run = replace(timed.result, setup={**timed.result.setup, "seconds": f"{timed.wall:.2f}"})
            save_run(run, folder / f"{slip.name}.{mode}")
            verdicts = {test.at_base for test, ids in zip(run.tests, run.covered, strict=True) if len(ids)}
            if mode == modes[-1] and {"new", "passed"} <= verdicts:
                new = [n for n, test in enumerate(run.tests) if test.outcome != "failed" or test.at_base == "new"]
                rest = with_history(plain.keeping(new), log)
                save_run(with_changes(request, rest), folder / f"{slip.name}.new-not-isolated")
                rest = with_changes(replace(request, isolate=True), rest, None, rivals)
                save_run(rest, folder / f"{slip.name}.new")
            print(
                slip.name, mode, run.setup.get("experiments"), run.setup["seconds"], run.warnings[len(plain.warnings) :]
            )


def isolated(folder: Path) -> Iterator[tuple[Slip, str, Run, Run]]:
    for slip in slips_in(folder):
        for mode in (*MODES, "new"):
            if (path := folder / f"{slip.name}.{mode}").exists():
                yield slip, mode, load_run(path), load_run(Path(f"{path}-not-isolated"))


def holds(slip: Slip, path: str, line: int, end_line: int) -> bool:
    return path == slip.path and any(line <= faulty <= end_line for faulty in slip.lines)


def chances(slip: Slip, scored: Sequence[tuple[float, Suspect]]) -> tuple[float, float]:
    right = [score for score, one in scored if holds(slip, one.path, one.line, one.end_line)]
    if not right:
        return 0.0, 0.0
    above, tied = sum(score > max(right) for score, _ in scored), sum(score == max(right) for score, _ in scored)

    def within(top: int) -> float:
        missed = [max(tied - right.count(max(right)) - n, 0) / (tied - n) for n in range(min(top - above, tied))]
        return 1 - float(np.prod(missed))

    return within(1), within(5)


def measure(slip: Slip, mode: str, run: Run, not_isolated: Run) -> Result:
    _, model = find_model("default", Path.cwd())
    group = "old tests left out" if mode == "new" else group_of(run)
    try:
        lines = rank_run(run, "default", model).lines
    except FaultlocError:  # no ranking is a miss
        return Result(slip, mode, run, group, dict.fromkeys(METHODS, (0.0, 0.0)), None)
    spectrum, _ = spectrum_since_base(not_isolated)
    numbers = {test: number for number, test in enumerate(run.having("failed"))}
    by_model = suspects_of(spectrum, model, numbers, None)

    def ochiai_if_changed(one: Suspect) -> float:
        edits = (edit for edit in not_isolated.edits if edit.path == one.path)
        changed = any(edit.line <= one.end_line and one.line <= edit.end_line for edit in edits)
        return 2 * changed + one.failed / np.sqrt(len(spectrum.failing) * max(one.failed + one.passed, 1))

    scorings = (
        [(one.score, one) for one in lines],
        [(one.score, one) for one in rank_run(replace(run, repairs=()), "default", model).lines],
        [(one.score, one) for one in with_change(spectrum, by_model, numbers)],
        [(ochiai_if_changed(one), one) for one in by_model],
    )
    hits = {name: chances(slip, scored) for name, scored in zip(METHODS, scorings, strict=True)}
    return Result(slip, mode, run, group, hits, lines[0] if lines else None)


def report(folder: Path, misses: bool) -> None:
    results = [measure(*instance) for instance in isolated(folder)]
    print(f"{len({r.slip.name for r in results})} commits of {len({r.slip.project for r in results})} projects")
    for group in ("passed at the base", "no base passes", "old tests left out"):
        own = [result for result in results if result.group == group]
        parts = {"all": own} | {mode: [r for r in own if r.mode == mode] for mode in MODES}
        parts |= {kind: [r for r in own if r.slip.kind == kind] for kind in KINDS}
        parts |= {name: [r for r in own if r.run.setup["language"] == name] for name in ("python", "c")}
        for label, part in ((label, part) for label, part in parts.items() if part):
            means = {name: 100 * np.mean([r.hits[name] for r in part], axis=0) for name in part[0].hits}
            cells = "  ".join(f"{name} {first:.1f} / {five:.1f}" for name, (first, five) in means.items())
            seconds = [float(r.run.setup.get("seconds", "nan")) for r in part]
            counts = [int(r.run.setup.get("experiments", 0)) for r in part]
            cost = f"{statistics.median(seconds):.1f} s (most {max(seconds):.0f}), {statistics.median(counts):g} runs"
            print(f"{group:19}{label:12}{len(part):4}  {cells}  {cost} (most {max(counts)})")
    for low, high in ((0.9, 1.01), (0.7, 0.9), (0.5, 0.7), (0, 0.5)):
        if part := [r for r in results if r.first and low <= r.first.score < high]:
            said, right = np.mean([(r.first.score, r.hits["rank"][0]) for r in part if r.first], axis=0)
            print(f"first suspect from {low:.0%}: {len(part)} times, said {said:.1%}, right {right:.1%}")
    for r in results if misses else ():
        if r.hits["rank"][0] < 1 and r.first:
            cure = [f"{edit.path}:{edit.line}-{edit.end_line}" for edit in r.run.edits if edit.tests]
            print(f"{r.slip.name} {r.mode} {r.group} {r.slip.kind} {r.slip.path}:{r.slip.lines}", end=" ")
            print(f"first {r.first.path}:{r.first.at} {r.first.score:.0%} cure {cure[:6]}")


def wait(folder: Path, every: int) -> None:
    """Time the command itself on every so many slips. Those of commits with failures of their own are passed over."""
    added: dict[tuple[str, str], list[float]] = defaultdict(list)
    for slip in [slip for slip in slips_in(folder) if not slip.skipped][::every]:
        root, run = (folder / "clones" / slip.project).resolve(), load_run(folder / f"{slip.name}.{mode_of(slip)}")
        arrange(root, slip, mode_of(slip) == "branch")
        command = [FAULTLOC, "rank", *(("--python", run.setup["python"]) if "python" in run.setup else ())]
        plain = process([*command, "--no-isolate"], root)
        plain()  # so that both find the bytecode or the build
        rounds = interleaved({"without": plain, "with": process(command, root)}, 1)
        added[group_of(run), run.setup["language"]].append(rounds["with"][0].wall - rounds["without"][0].wall)
    for (group, language), seconds in sorted(added.items()):
        print(f"{group:19}{language:7}{len(seconds):4}  {statistics.median(seconds):.1f} s (most {max(seconds):.0f})")


def train(folders: Sequence[Path]) -> None:
    _, model = find_model("default", Path.cwd())
    examples = []
    for slip, _, *runs in (instance for folder in folders for instance in isolated(folder)):
        for run, weight in zip(runs, (1.0, 0.5), strict=True):  # most users isolate
            spectrum, _ = spectrum_since_base(run)
            numbers = {test: number for number, test in enumerate(run.having("failed"))}
            changed, causes = causes_of(spectrum, suspects_of(spectrum, model, numbers, None))
            faulty = [holds(slip, one.path, one.line, one.end_line) for one in changed]
            examples += [Example(cause.features, np.array([*faulty, not any(faulty)]), weight) for cause in causes[:1]]
    ChangeModel.fit(examples).save(SHIPPED)
    print(SHIPPED.read_text())


def many(hunks: int) -> None:
    """Every hunk changes a function that the failing test calls, so that coverage cannot tell them apart."""
    counts, seconds = [], []
    for seed in range(5):
        with tempfile.TemporaryDirectory() as name:
            root, wrong = Path(name).resolve(), Random(seed).randrange(hunks)
            calls = "".join(f"    total += steps.step{n}(1)\n" for n in range(hunks))
            test = f"import steps\ndef test_sum():\n    total = 0\n{calls}    assert total == {sum(range(hunks + 1))}\n"
            (root / "test_steps.py").write_text(test)
            (root / "steps.py").write_text("".join(f"def step{n}(x):\n    return x + {n}\n" for n in range(hunks)))
            for words in ("init -q", "add .", "commit -qm start"):
                git(root, *words.split())
            text = "".join(f"def step{n}(x):\n    return {n + (n == wrong)} + x\n" for n in range(hunks))
            (root / "steps.py").write_text(text)
            request = Request(root, python=Path(sys.executable), isolate=True)
            timed = call(with_changes, request, run_tests(request), None, rivals)()
            run = timed.result
            seconds.append(timed.wall)
            counts.append(int(run.setup["experiments"]))
            print(
                "right" if [edit.line for edit in run.edits if edit.tests] == [2 * wrong + 2] else "WRONG", counts[-1]
            )
    print(f"{hunks} hunks: median {statistics.median(counts)} experiments, {statistics.median(seconds):.1f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=("plant", "adopt", "isolate", "report", "wait", "train", "list", "many"))
    parser.add_argument("folder", type=Path, nargs="?", default=Path())
    parser.add_argument("repositories", type=Path, nargs="*")
    parser.add_argument("--python", type=Path)
    parser.add_argument("--slips", type=Path, default=Path())
    parser.add_argument("--count", type=int, default=10, help="slips for each project")
    parser.add_argument("--kind", choices=KINDS, help="of slip to try first; drawn by lot if left out")
    parser.add_argument("--new-tests", action="store_true", help="keep only slips that no older test catches")
    parser.add_argument("--hunks", type=int, default=500)
    parser.add_argument("--every", type=int, default=1)
    parser.add_argument("--use", choices=("training", "measuring"), default="measuring")
    parser.add_argument("--again", action="store_true")
    parser.add_argument("--both", action="store_true")
    parser.add_argument("--misses", action="store_true")
    given = parser.parse_args()
    if given.what == "plant":
        given.folder.mkdir(parents=True, exist_ok=True)
        for repository in given.repositories:
            wanted = given.count, given.kind, given.new_tests
            for slip in plant(repository.resolve(), given.folder, given.python, *wanted):
                print(slip.name, slip.kind, slip.path, *slip.lines, flush=True)
    elif given.what == "adopt":
        given.folder.mkdir(parents=True, exist_ok=True)
        repositories = {path.name: path.resolve() for path in given.repositories}
        for slip in (slip for slip in slips_in(given.slips) if slip.project in repositories):
            is_caught = adopt(slip, repositories[slip.project], given.folder, given.python)
            print(slip.name, "saved" if is_caught else "is not caught here", flush=True)
    elif given.what == "isolate":
        isolate(given.folder, [path.name for path in given.repositories], given.again, given.both)
    elif given.what == "report":
        report(given.folder, given.misses)
    elif given.what == "wait":
        wait(given.folder, given.every)
    elif given.what == "list":
        for slip in slips_in(given.folder):
            lines = ",".join(map(str, slip.lines))
            use = given.use + ", new tests" * given.new_tests
            print(slip.project, slip.commit, use, slip.kind, f"{slip.path}:{lines}", sep="\t")
    else:
        train([given.folder, *given.repositories]) if given.what == "train" else many(given.hunks)


if __name__ == "__main__":
    main()
