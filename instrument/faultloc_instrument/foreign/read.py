"""Finding other tools' files, and reading each by what it holds."""

from __future__ import annotations

import gzip
import io
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from ..errors import InputError
from ..runs.run import Run
from ..runs.wording import listing
from ..system.files import MAX_TEXT_BYTES, decode, read_bytes
from .join import join
from .junit import Case, once_each, read_junit
from .spectra import Spectra
from .tracefiles import read_gcov_json, read_lcov

_ENDINGS = re.compile(r"(\.(gz|json|gcov|info|lcov|dat|txt|cov))+$", re.IGNORECASE)
_LCOV = re.compile(r"^\s*(TN|SF):", re.MULTILINE)
_HEAD = 8192
_ACCEPTED = "a faultloc run, a coverage.py data file, LCOV, gcov's JSON or JUnit XML"


def read_foreign(paths: Sequence[Path], root: Path) -> Run:
    """A run from coverage files, or folders of them, and JUnit XML; the sources are read from `root`.

    If no report is among `paths` or in a folder, reports beside them are taken. Raises `InputError` unless there is
    coverage for each test apart, of the project's files, under names that the reports also use.
    """
    spectra, cases, databases = Spectra(), list[Case](), []
    for path, kind, names in _files(paths):
        if kind == "coverage.py":
            databases.append(path)
        elif kind == "junit":
            cases += read_junit(_content(path), path)
        else:
            (read_lcov if kind == "lcov" else read_gcov_json)(decode(_content(path)), path, names, spectra)
    if databases:
        from .coverage_py import read_coverage_data  # coverage.py is slow to import

        read_coverage_data(databases, spectra)
    given = ", ".join(map(str, paths))
    if not spectra.tests and not databases and not _only_imports_failed(cases):
        raise InputError(
            f"There is no coverage of any test in {given}. Add --from with a coverage.py data file that has contexts, "
            "or with a folder that has an LCOV or gcov JSON file for each test.",
            "no-coverage",
        )
    warnings = []
    if not cases:
        reports = list(_reports_beside(paths))
        if len(reports) > 1:
            warnings.append(f"Outcomes were read from {listing([str(report) for report in reports])}.")
        cases = [case for report in reports for case in read_junit(_content(report), report)]
    if not spectra.tests and not _only_imports_failed(cases):
        raise InputError(
            f"{databases[0]} has no contexts, so it does not say which test ran which line. Gather it with "
            "`pytest --cov --cov-context=test`, or with `dynamic_context = test_function` in coverage.py's settings; "
            "on Python 3.14 and later also set COVERAGE_CORE=ctrace. Lines that a subprocess ran get no context; "
            "`faultloc rank` without --from records those too.",
            "no-contexts",
        )
    if not cases:
        raise InputError(
            f"Nothing in or beside {given} says which tests failed. Add --from with the JUnit XML report of the same "
            "run, as `pytest --junitxml FILE` or `ctest --output-junit FILE` writes it.",
            "no-outcomes",
        )
    return join(spectra, once_each(cases), root, warnings)


def _only_imports_failed(cases: list[Case]) -> bool:
    """pytest runs no test once a file cannot be imported. There is no coverage then, and the traceback must do."""
    return {case.result.kind for case in cases if case.result.outcome == "failed"} == {"import"}


def _files(paths: Sequence[Path]) -> Iterator[tuple[Path, str, tuple[str, ...]]]:
    """Each file to read, what it holds, and what its test may be called."""
    for path in paths:
        if path.is_dir():
            for file in sorted(path.rglob("*")):
                if file.is_file() and (kind := _kind(file)):
                    yield file, kind, _names(file.relative_to(path))
        elif kind := _kind(path, named=True):
            yield path, kind, _names(Path(path.parent.name, path.name))
        else:
            raise InputError(f"{path} is not {_ACCEPTED}.", "foreign-file")


def _content(path: Path) -> bytes:
    data = read_bytes(path)
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_TEXT_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is truncated or damaged: {error}. Write it again.", "damaged-file") from error
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(f"{path} unpacks to more than {MAX_TEXT_BYTES:,} bytes, which is the limit.", "too-big")
    return data


def _kind(path: Path, named: bool = False) -> str:
    """What a file holds, by its beginning. Of a file that the user `named`, any XML or JSON is taken as meant."""
    try:
        with path.open("rb") as stream:
            head = stream.read(_HEAD)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.", "unreadable") from error
    if head.startswith(b"SQLite format 3"):
        return "coverage.py"
    if head.startswith(b"\x1f\x8b"):
        with suppress(zlib.error):
            head = zlib.decompressobj(31).decompress(head, _HEAD)
    text = decode(head).lstrip()
    if text.startswith("<"):
        return "junit" if named or re.search(r"<(\w+:)?test(suite|case)", text) else ""
    if text.startswith("{"):
        return "gcov" if named or re.search(r'"(gcc_version|format_version|line_number)"', text) else ""
    return "lcov" if _LCOV.search(text) or (not text and path.suffix in (".info", ".lcov")) else ""


def _names(path: Path) -> tuple[str, ...]:
    """What a test may be called, given the path of its file: after the file, or after a folder of its own."""
    stem = _ENDINGS.sub("", path.as_posix())
    return tuple(dict.fromkeys(name for name in (stem, path.parent.as_posix(), stem.rpartition("/")[2]) if name != "."))


def _reports_beside(paths: Sequence[Path]) -> Iterator[Path]:
    for folder in dict.fromkeys(path.resolve().parent for path in paths):
        yield from (file for file in sorted(folder.glob("*.xml")) if file.is_file() and _kind(file) == "junit")
