"""The file form of a run: a zip archive of one JSON document and a few arrays of little-endian 32-bit integers."""

from __future__ import annotations

import json
import zipfile
from collections.abc import Callable
from dataclasses import asdict, fields
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, get_args

import numpy as np

from ..errors import InputError
from ..system.files import replacing
from ..system.formats import Format
from .run import (
    AtBase,
    Base,
    BlindSpot,
    Commit,
    CompilerWarning,
    Edit,
    Extent,
    Frame,
    History,
    Ids,
    Outcome,
    Run,
    Source,
    Stack,
    TestResult,
    Trial,
    Value,
)

RUN = Format("run", 2, "Make one with `faultloc collect --output FILE`.")
MAX_UNPACKED_BYTES = 8 * 2**30
_Record = TypeVar("_Record", Base, BlindSpot, Commit, CompilerWarning, Edit, Trial, Value)
_HISTORY = ("age", "changes", "fixes")
_TEST_FIELDS = {field.name: field.default for field in fields(TestResult)}


def save_run(run: Run, path: Path, with_values: bool = False) -> None:
    """Write a run, all or nothing. Variables' values may be private, so they are left out unless asked for."""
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
            "blind_spots": [asdict(spot) for spot in run.blind_spots],
            "values": [asdict(value) for value in run.values if with_values],
            "base": run.base and asdict(run.base),
            "edits": [asdict(edit) for edit in run.edits],
            "edited_texts": dict(run.edited_texts),
            "commits": [asdict(commit) for commit in run.history.commits] if run.history else [],
            "extent": run.extent,
            "unrun": run.unrun,
            "repairs": [asdict(trial) for trial in run.repairs],
            "compiler_warnings": [asdict(warning) for warning in run.compiler_warnings],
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
        commits = tuple(record_from_json(Commit, commit) for commit in document.get("commits", ()))
        run = Run(
            sources=tuple(
                Source(_text(s["path"]), _text(s["text"]), bool(s["is_test"]), tuple(map(int, s["executable"])))
                for s in document["sources"]
            ),
            tests=tuple(map(test_from_json, document["tests"])),
            covered=covered,
            startup=array("startup"),
            warnings=tuple(map(_text, document["warnings"])),
            history=None
            if depth is None
            else History(int(depth), array("age"), array("changes"), array("fixes"), commits),
            trials=tuple(Trial(**trial) for trial in document["trials"]),
            setup=dict(document["setup"]),
            blind_spots=tuple(record_from_json(BlindSpot, spot) for spot in document.get("blind_spots", ())),
            values=tuple(record_from_json(Value, value) for value in document.get("values", ())),
            base=record_from_json(Base, document["base"]) if document.get("base") else None,
            edits=tuple(record_from_json(Edit, edit) for edit in document.get("edits", ())),
            edited_texts={path: _text(text) for path, text in document.get("edited_texts", {}).items()},
            extent=one_of(Extent, document.get("extent", "whole")),
            unrun=int(document.get("unrun", 0)),
            repairs=tuple(record_from_json(Trial, trial) for trial in document.get("repairs", ())),
            compiler_warnings=tuple(
                record_from_json(CompilerWarning, one) for one in document.get("compiler_warnings", ())
            ),
        )
        _check(run)
        return run


def test_to_json(test: TestResult) -> dict[str, Any]:
    record = {name: value for name, default in _TEST_FIELDS.items() if (value := getattr(test, name)) != default}
    if test.frames:
        record["frames"] = _frames_to_json(test.frames)
    if test.stacks:
        record["stacks"] = [[stack.label, _frames_to_json(stack.frames), stack.message] for stack in test.stacks]
    return record


def test_from_json(record: dict[str, Any]) -> TestResult:
    return TestResult(
        id=_text(record["id"]),
        outcome=one_of(Outcome, record["outcome"]),
        kind=record.get("kind", ""),
        message=_text(record.get("message", "")),
        frames=_frames(record.get("frames", ())),
        path=_text(record.get("path", "")),
        line=int(record.get("line", 0)),
        seconds=float(record.get("seconds", 0.0)),
        flaky=bool(record.get("flaky")),
        stacks=tuple(
            Stack(_text(label), _frames(frames), _text(message)) for label, frames, message in record.get("stacks", ())
        ),
        at_base=one_of(AtBase, record.get("at_base", "unknown")),
        doubt=min(max(float(record.get("doubt", 0.0)), 0.0), 1.0),
        obstacle=_text(record.get("obstacle", "")),
        command=_text(record.get("command", "")),
    )


def record_from_json(kind: type[_Record], record: dict[str, Any]) -> _Record:
    """The inverse of `dataclasses.asdict`, for a flat record. Raises `TypeError` if a value is of the wrong type."""
    types = {field.name: str(field.type) for field in fields(kind)}
    return kind(**{name: _READERS[types[name]](value) for name, value in record.items()})


def one_of(choices: Any, value: Any) -> Any:
    """The value, if this `Literal` type allows it."""
    if value not in _allowed(choices):
        raise ValueError(f"{value!r} is none of {_allowed(choices)}")
    return value


_allowed = cache(get_args)


def _frames_to_json(frames: tuple[Frame, ...]) -> list[list[object]]:
    return [[frame.path, frame.line, frame.function] for frame in frames]


def _frames(rows: list[list[Any]]) -> tuple[Frame, ...]:
    return tuple(Frame(_text(path), int(line), _text(name)) for path, line, name in rows)


def _text(value: object) -> str:
    if not isinstance(value, str):
        raise TypeError(f"{value!r} stands where text should")
    return value


_READERS: dict[str, Callable[[Any], Any]] = {
    "str": _text,
    "int": int,
    "float": float,
    "bool": bool,
    "tuple[str, ...]": lambda texts: tuple(map(_text, texts)),
    "tuple[int, ...]": lambda numbers: tuple(map(int, numbers)),
}


def _check(run: Run) -> None:
    size = run.offsets[-1]
    if len(run.covered) != len(run.tests):
        raise ValueError("tests and coverage differ in number")
    if any(len(ids) and (ids.min() < 0 or ids.max() >= size) for ids in (*run.covered, run.startup)):
        raise ValueError("coverage of lines that no source has")
    if run.history and any(len(getattr(run.history, name)) != size for name in _HISTORY):
        raise ValueError("history and sources differ in length")
