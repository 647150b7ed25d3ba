"""A corpus: a folder with a run and a label file for each bug.

Each file is written whole, and a bug's label after its run. So a corpus is sound at every moment, and any number
of processes can add to it.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from faultloc_instrument.errors import InputError
from faultloc_instrument.runs.masked import masked
from faultloc_instrument.runs.run import Run
from faultloc_instrument.runs.runfile import load_run, save_run
from faultloc_instrument.system.files import read_text
from faultloc_instrument.system.formats import Format
from faultloc_instrument.system.masking import Secrets

_REMEDY = "Delete it and run `faultloc mine` again, which fills in what is missing."
LABEL = Format("bug", 1, _REMEDY)
SKIP = Format("skip", 1, _REMEDY)
_PLACE = re.compile(
    r"""["']?(?P<path>.+?)["']?\s*[:,;\t]\s*["']?(?P<first>\d{1,9})(?:\s*-\s*(?P<last>\d{1,9}))?["']?[,;]*"""
)

Faults = Mapping[str, tuple[int, ...]]
"""Faulty line numbers for each path."""


def faults_as_text(faults: Faults) -> str:
    """Such as `shop/cart.py:3,4 shop/tax.py:9`."""
    return " ".join(f"{path}:{','.join(map(str, lines))}" for path, lines in faults.items())


@dataclass(frozen=True)
class Bug:
    """A label, and where its run is.

    `name` is unique in its corpus and safe as a file name. `commit` is the fix, or the commit that a fault was seeded
    in. `time` orders one project's bugs. Bugs of one `version` are left out together. In an `omission` the fix only
    added code, and the faults are its neighbours. A `feature` commit brought something new, and mended no wrong line.
    """

    name: str
    project: str
    faults: Faults
    origin: Literal["mined", "seeded", "given"] = "given"
    commit: str = ""
    version: str = ""
    time: int = 0
    omission: bool = False
    run_file: Path = Path()
    feature: bool = False

    def load(self) -> Run:
        """Read the bug's run."""
        return load_run(self.run_file)


@dataclass(frozen=True)
class Corpus:
    """The bugs in one folder, and a record of the attempts that gave none."""

    folder: Path

    def add(self, bug: Bug, run: Run) -> Bug:
        """Store a bug."""
        bug = replace(bug, run_file=self.folder / f"{bug.name}.run")
        save_run(masked(run), bug.run_file)
        self.label(bug)
        return bug

    def label(self, bug: Bug) -> None:
        """Store a bug's label, and leave its run as it is."""
        label = {name: getattr(bug, name) for name in ("project", "origin", "commit", "time", "omission", "feature")}
        LABEL.save(
            self.folder / f"{bug.name}.json", {**label, "program_version": bug.version, "faults": dict(bug.faults)}
        )

    def unlabel(self, name: str) -> None:
        """Take a bug out. Its run stays, so that it can be labelled again without running tests."""
        (self.folder / f"{name}.json").unlink(missing_ok=True)

    def has_run(self, name: str) -> bool:
        """Whether a run of this name is stored, with or without a label."""
        return (self.folder / f"{name}.run").is_file()

    def skip(self, name: str, reason: str, detail: str = "") -> None:
        """Record why an attempt gave no bug, so that it is not made again."""
        SKIP.save(self.folder / "skipped" / f"{name}.json", {"reason": reason, "detail": Secrets().mask(detail)})

    def has(self, name: str) -> bool:
        """Whether a bug of this name is stored."""
        return (self.folder / f"{name}.json").is_file() and self.has_run(name)

    def skipped(self, name: str) -> tuple[str, str] | None:
        """The reason and detail, if this attempt was skipped."""
        path = self.folder / "skipped" / f"{name}.json"
        if not path.is_file():
            return None
        with SKIP.reading(path):
            record = SKIP.load(path)
            return str(record["reason"]), str(record["detail"])

    def bugs(self) -> list[Bug]:
        """Every bug, each project's oldest first. A `NAME.faults` written by hand overrides `NAME.json`."""
        if not self.folder.is_dir():
            raise InputError(
                f"{self.folder} is no corpus: it is not a folder. Make one with `faultloc mine --output FOLDER`.",
                "no-corpus",
            )
        found: dict[str, Bug] = {}
        for path in sorted(self.folder.glob("*.json")):
            if path.with_suffix(".run").is_file():
                found[path.stem] = _read_label(path)
        for path in sorted(self.folder.glob("*.faults")):
            given = Bug(path.stem, self.folder.resolve().name, {}, run_file=path.with_suffix(".run"))
            found[path.stem] = replace(found.get(path.stem, given), faults=_read_faults(path))
        return sorted(found.values(), key=lambda bug: (bug.project, bug.time, bug.name))


def _read_label(path: Path) -> Bug:
    with LABEL.reading(path):
        label = LABEL.load(path)
        return Bug(
            name=path.stem,
            project=str(label["project"]),
            faults={str(file): tuple(map(int, lines)) for file, lines in label["faults"].items()},
            origin=label["origin"],
            commit=str(label["commit"]),
            version=str(label["program_version"]),
            time=int(label["time"]),
            omission=bool(label["omission"]),
            run_file=path.with_suffix(".run"),
            feature=bool(label.get("feature")),
        )


def _read_faults(path: Path) -> Faults:
    faults: dict[str, tuple[int, ...]] = {}
    for number, row in enumerate(read_text(path).split("\n"), 1):
        if not (row := row.strip()).strip(",;") or row.startswith("#"):
            continue
        place = _PLACE.fullmatch(row)
        first, last = (int(place["first"]), int(place["last"] or place["first"])) if place else (0, 0)
        if not place or not 1 <= first <= last < first + 10_000:
            raise InputError(f"{path}:{number}: cannot read {row[:80]!r}. Write PATH:LINE or PATH:FIRST-LAST.")
        file = place["path"].replace("\\", "/").removeprefix("./")
        faults[file] = (*faults.get(file, ()), *range(first, last + 1))
    if not faults:
        raise InputError(f"{path} names no faulty line. Write one PATH:LINE a line.")
    return faults
