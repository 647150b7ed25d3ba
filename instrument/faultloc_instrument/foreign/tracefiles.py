"""Per-test coverage files: LCOV tracefiles and gcov's JSON."""

from __future__ import annotations

import json
import posixpath
import re
from pathlib import Path

from ..errors import InputError
from .spectra import Spectra

_RECORD = re.compile(r"^[ \t]*(TN|SF|DA|end_of_record)[ \t]*:?(.*)$", re.MULTILINE)
_SPACE = re.compile(r"\s*")


def read_lcov(text: str, path: Path, names: tuple[str, ...], spectra: Spectra) -> None:
    """Enter a tracefile, which is one test called by one of `names`, or several that `TN:` records name."""
    titles = {row[2].strip() for row in _RECORD.finditer(text) if row[1] == "TN"} - {""}
    title, file, counts = "", None, []
    for row in _RECORD.finditer(text):
        kind, value = row[1], row[2].strip()
        if kind == "TN":
            title = value
        elif kind == "SF" and file is None:
            file = value
        elif kind == "DA" and file is not None:
            try:
                line, count = value.split(",")[:2]
                counts.append((int(line), float(count)))
            except ValueError:
                raise _bad_row(path, row, "Write DA:LINE,COUNT.") from None
        elif kind == "end_of_record" and file is not None:
            spectra.add((title,) if len(titles) > 1 else (*names, *titles), file, counts)
            file, counts = None, []
        elif kind != "end_of_record":
            raise _bad_row(path, row, "A record is SF:PATH, its DA lines, and end_of_record.")
    if file is not None:
        raise InputError(f"{path} ends within the record of {file[:200]}. It is truncated; write it again.", "bad-lcov")
    if len(titles) <= 1:
        spectra.tests[(*names, *titles)]  # a test that ran nothing is still a test


def _bad_row(path: Path, row: re.Match[str], remedy: str) -> InputError:
    line = row.string.count("\n", 0, row.start()) + 1
    return InputError(f"{path}:{line}: cannot read {row[0][:80]!r} as LCOV. {remedy}", "bad-lcov")


def read_gcov_json(text: str, path: Path, names: tuple[str, ...], spectra: Spectra) -> None:
    """Enter the output of `gcov --json-format` for one test: one document for each object file, one after another."""
    decoder, at = json.JSONDecoder(), 0
    try:
        while (at := _SPACE.match(text, at).end()) < len(text):  # type: ignore[union-attr]
            report, at = decoder.raw_decode(text, at)
            spectra.tests[names]
            for file in report["files"]:
                name = posixpath.join(report.get("current_working_directory", ""), file["file"])
                spectra.add(names, name, [(int(row["line_number"]), float(row["count"])) for row in file["lines"]])
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError, OverflowError) as error:
        raise InputError(
            f"{path} is truncated, or is not gcov's JSON ({type(error).__name__}: {str(error)[:100]}). "
            "Write it with `gcov --json-format`.",
            "bad-gcov-json",
        ) from error
