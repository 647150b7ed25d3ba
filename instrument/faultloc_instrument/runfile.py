"""The file form of a run: a zip archive of one JSON document and a few arrays of little-endian 32-bit integers."""

from __future__ import annotations

import json
import zipfile
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any, get_args

import numpy as np

from .errors import InputError
from .files import replacing
from .formats import Format
from .run import Frame, History, Ids, Outcome, Run, Source, TestResult, Trial

RUN = Format("run", 1, "Make one with `faultloc collect --output FILE`.")
MAX_UNPACKED_BYTES = 8 * 2**30
_HISTORY = ("age", "changes", "fixes")
_TEST_FIELDS = {field.name: field.default for field in fields(TestResult)}


def save_run(run: Run, path: Path) -> None:
    """Write a run, all or nothing."""
    document = RUN.stamp(
        {
            "sources": [
                {"path": s.path, "text": s.text, "is_test": s.is_test, "executable": list(map(int, s.executable))}
                for s in run.sources
            ],
            "tests": [test_to_json(test) for test in run.tests],
            "trials": [asdict(trial) for trial in run.trials],
            "warnings": run.warnings,
            "setup": dict(run.setup),
            "history_depth": run.history.depth if run.history else None,
        }
    )
    arrays = {"sizes": np.array([len(ids) for ids in run.covered]), "startup": run.startup}
    if run.history:
        arrays |= {name: getattr(run.history, name) for name in _HISTORY}
    with replacing(path) as stream, zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("run.json", json.dumps(document))
        for name, array in arrays.items():
            archive.writestr(name, array.astype("<i4").tobytes())
        with archive.open("covered", "w", force_zip64=True) as member:
            for ids in run.covered:  # gaps between ids are mostly 1, and compress far better than the ids
                gaps = ids.astype("<i4")
                gaps[1:] -= ids[:-1]
                member.write(gaps.tobytes())


def is_run_file(path: Path) -> bool:
    """Whether a file begins as a run does. A truncated run does too."""
    try:
        with path.open("rb") as stream:
            return stream.read(2) == b"PK"
    except OSError:
        return False


def load_run(path: Path) -> Run:
    """Read a run. Raises `InputError` for a missing, foreign, damaged or newer file."""
    if not path.is_file():
        raise InputError(f"There is no run file {path}. {RUN.remedy}", "unreadable")
    if not is_run_file(path):
        raise InputError(f"{path} is not a faultloc run. {RUN.remedy}", "foreign-file")
    with RUN.reading(path), zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise InputError(f"{path} unpacks to over 8 GiB, the limit for a run. Collect fewer tests.", "too-big")
        document = RUN.check(json.loads(archive.read("run.json")) if "run.json" in archive.namelist() else None, path)

        def array(name: str) -> Ids:
            return np.frombuffer(archive.read(name), "<i4")

        with archive.open("covered") as member:
            covered = tuple(
                np.frombuffer(member.read(4 * size), "<i4", size).cumsum(dtype=np.int32)
                for size in array("sizes").tolist()
            )
            if member.read(1):
                raise ValueError("more coverage than tests")
        depth = document["history_depth"]
        run = Run(
            sources=tuple(
                Source(_text(s["path"]), _text(s["text"]), bool(s["is_test"]), tuple(map(int, s["executable"])))
                for s in document["sources"]
            ),
            tests=tuple(map(test_from_json, document["tests"])),
            covered=covered,
            startup=array("startup"),
            warnings=tuple(map(_text, document["warnings"])),
            history=None if depth is None else History(int(depth), *map(array, _HISTORY)),
            trials=tuple(Trial(**trial) for trial in document["trials"]),
            setup=dict(document["setup"]),
        )
        _check(run)
        return run


def test_to_json(test: TestResult) -> dict[str, Any]:
    record = {name: value for name, default in _TEST_FIELDS.items() if (value := getattr(test, name)) != default}
    if test.frames:
        record["frames"] = [[frame.path, frame.line, frame.function] for frame in test.frames]
    return record


def test_from_json(record: dict[str, Any]) -> TestResult:
    if record["outcome"] not in _OUTCOMES:
        raise ValueError(f"unknown outcome {record['outcome']!r}")
    return TestResult(
        id=_text(record["id"]),
        outcome=record["outcome"],
        kind=record.get("kind", ""),
        message=_text(record.get("message", "")),
        frames=tuple(Frame(_text(path), int(line), _text(name)) for path, line, name in record.get("frames", ())),
        path=_text(record.get("path", "")),
        line=int(record.get("line", 0)),
        seconds=float(record.get("seconds", 0.0)),
        flaky=bool(record.get("flaky")),
    )


_OUTCOMES = get_args(Outcome)


def _text(value: object) -> str:
    if not isinstance(value, str):
        raise TypeError(f"{value!r} stands where text should")
    return value


def _check(run: Run) -> None:
    size = run.offsets[-1]
    if len(run.covered) != len(run.tests):
        raise ValueError("tests and coverage differ in number")
    if any(len(ids) and (ids.min() < 0 or ids.max() >= size) for ids in (*run.covered, run.startup)):
        raise ValueError("coverage of lines that no source has")
    if run.history and any(len(getattr(run.history, name)) != size for name in _HISTORY):
        raise ValueError("history and sources differ in length")
