"""How much belief does an innocent line get when the fault is where no line tracer can see?

    python benchmarks/blind_spots.py [--faultloc COMMAND] [--only KIND] [--keep FOLDER]

Each fault of `unseen_projects.py` is put into its project, which has no history, and ranked. The aim is that no
innocent line gets over 50 %. As a control, each project also gets one fault in its visible Python, which should still
be ranked first. `--keep` saves the runs, for `faultloc rank --from`.
"""

from __future__ import annotations

import argparse
import importlib.util
import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from unseen_projects import FRONT, PROJECTS, TESTS, VISIBLE_FAULT, Project

LIMIT = 0.5


@dataclass(frozen=True)
class Verdict:
    """`innocent` is the most that any other line than the faulty one got. `rank` is 0 if that one is not ranked."""

    innocent: float
    rank: int
    is_named: bool


def try_fault(faultloc: str, project: Project, fault: tuple[str, str, str], keep: Path | None) -> Verdict:
    path, old, new = fault
    files = {"pytest.ini": "", "shop/__init__.py": "", "shop/front.py": FRONT, "test_quote.py": TESTS, **project.files}
    before = files[path][: files[path].index(old) + len(old) - len(old.lstrip())]
    place = path, before.count("\n") + 1
    files[path] = files[path].replace(old, new)
    with TemporaryDirectory() as folder:
        root = Path(folder, "project")
        for name, text in files.items():
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).write_text(text)
        env = {**os.environ, **project.env, "PYTHON_INCLUDE": sysconfig.get_paths()["include"]}
        env["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"  # this environment's plugins would take most of the time
        subprocess.run(project.build or "true", shell=True, cwd=root, env=env, check=True)
        command = [faultloc, "rank", "--format", "json", "--python", sys.executable]
        done = subprocess.run(command, cwd=root, env=env, capture_output=True, text=True, check=False)
        for saved in root.glob(".faultloc/*run*") if keep else ():
            shutil.copy(saved, f"{keep}{saved.suffix}")
    if done.returncode not in (0, 3):
        sys.exit(done.stderr)
    answer = json.loads(done.stdout or "{}")
    if answer and not answer["failures"]:
        sys.exit(f"{new!r} in {path} makes no test fail")
    lines = [((line["path"], line["line"]), line["score"]) for line in answer.get("lines", ())]
    rank = next((number for number, (where, _) in enumerate(lines, 1) if where == place), 0)
    innocent = max((score for where, score in lines if where != place), default=0.0)
    return Verdict(innocent, rank, bool(answer.get("blind_spots")))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--faultloc", default=str(Path(sys.executable).with_name("faultloc")))
    parser.add_argument("--only", default="", help="a regular expression for the kinds to try")
    parser.add_argument("--keep", type=Path)
    arguments = parser.parse_args()
    print("| Fault in | Most for an innocent line | Rank of the fault | Named as unseen | Rank of a visible fault |")
    print("|---|---|---|---|---|")
    verdicts: list[Verdict] = []
    for kind, project in PROJECTS.items():
        if not re.search(arguments.only, kind):
            continue
        if project.needs and not (shutil.which(project.needs) or importlib.util.find_spec(project.needs)):
            print(f"| {kind} | skipped: no {project.needs} | | | |")
            continue
        faults = [(project.faulty, *fault) for fault in project.faults]
        has_front = not {"shop/front.py", "test_quote.py"} & project.files.keys()
        found = [
            try_fault(arguments.faultloc, project, fault, arguments.keep and arguments.keep / f"{kind}-{number}")
            for number, fault in enumerate(faults + [VISIBLE_FAULT] * has_front)
        ]
        control = found.pop().rank if has_front else ""
        verdicts += found
        shares, ranks = (", ".join(f"{v.innocent:.0%}" for v in found), ", ".join(str(v.rank or "-") for v in found))
        print(
            f"| {kind} | {shares} | {ranks} | {sum(v.is_named for v in found)} of {len(found)} | {control} |",
            flush=True,
        )
    over = sum(verdict.innocent > LIMIT for verdict in verdicts)
    print(f"\nAn innocent line got over {LIMIT:.0%} for {over} of {len(verdicts)} faults.")


if __name__ == "__main__":
    main()
