"""Finding other tools' files, and joining them into a run."""

from __future__ import annotations

import gzip
import io
import re
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ..errors import InputError
from ..project.layout import is_test_path
from ..runs.run import Frame, Run, Source, TestResult, build_run
from ..runs.wording import listing
from ..system.files import MAX_TEXT_BYTES, decode, read_bytes, read_text
from .junit import Case, once_each, read_junit
from .names import FileNames, TestNames
from .spectra import FileLines, Spectra
from .tracefiles import read_gcov_json, read_lcov

_ENDINGS = re.compile(r"(\.(gz|json|gcov|info|lcov|dat|txt|cov))+$", re.IGNORECASE)
_LCOV = re.compile(r"^\s*(TN|SF):", re.MULTILINE)
_HEAD = 8192
_PLACE = re.compile(r"""((?:[A-Za-z]:)?[^\s:"'(),]+\.\w{1,5})(?::|", line |\()(\d{1,9})""")
_OUTERMOST_FIRST = (".py",)
_ACCEPTED = "a faultloc run, a coverage.py data file, LCOV, gcov's JSON or JUnit XML"


def read_foreign(paths: Sequence[Path], root: Path) -> Run:
    """A run from coverage files, or folders of them, and JUnit XML; the sources are read from `root`.

    If no report is among `paths` or in a folder, reports beside them are taken. Raises `InputError` unless there is
    coverage for each test apart, of the project's files, under names that the reports also use.
    """
    spectra, cases = Spectra(), list[Case]()
    for path in paths:
        if path.is_dir():
            for file in sorted(path.rglob("*")):
                if file.is_file() and (kind := _kind(file)):
                    _read(file, kind, _names(file.relative_to(path)), spectra, cases)
        elif kind := _kind(path, named=True):
            _read(path, kind, _names(Path(path.parent.name, path.name)), spectra, cases)
        else:
            raise InputError(f"{path} is not {_ACCEPTED}.", "foreign-file")
    given = ", ".join(map(str, paths))
    if not spectra.tests:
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
    if not cases:
        raise InputError(
            f"Nothing in or beside {given} says which tests failed. Add --from with the JUnit XML report of the same "
            "run, as `pytest --junitxml FILE` or `ctest --output-junit FILE` writes it.",
            "no-outcomes",
        )
    return _join(spectra, once_each(cases), root, warnings)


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


def _read(path: Path, kind: str, names: tuple[str, ...], spectra: Spectra, cases: list[Case]) -> None:
    if kind == "coverage.py":
        from .coverage_py import read_coverage_data  # coverage.py is slow to import

        read_coverage_data(path, spectra)
    elif kind == "junit":
        cases += read_junit(_content(path), path)
    else:
        (read_lcov if kind == "lcov" else read_gcov_json)(decode(_content(path)), path, names, spectra)


def _reports_beside(paths: Sequence[Path]) -> Iterator[Path]:
    for folder in dict.fromkeys(path.resolve().parent for path in paths):
        yield from (file for file in sorted(folder.glob("*.xml")) if file.is_file() and _kind(file) == "junit")


def _join(spectra: Spectra, cases: list[Case], root: Path, warnings: list[str]) -> Run:
    measured = sorted({file for lines in (spectra.startup, *spectra.tests.values()) for file in lines})
    files, tests = FileNames(root, measured), TestNames(cases)

    def add(lines: FileLines, into: FileLines) -> FileLines:
        for file, numbers in lines.items():
            if path := files.find(file):
                into[path] |= numbers
        return into

    covered: dict[int, FileLines] = defaultdict(lambda: defaultdict(set))
    unknown, shared = [], []
    for names, lines in spectra.tests.items():
        found = tests.find(names)
        if not found:
            unknown.append(names[0])
        elif len({cases[position].result.outcome for position in found} - {"skipped"}) > 1:
            shared.append(names[0])
        for position in found:
            add(lines, covered[position])
    if not (paths := set(filter(None, map(files.find, measured)))):
        raise InputError(
            f"None of the measured files, such as {listing(measured, 2) or '(there are none)'}, is in {root}. "
            "Name the project's folder: faultloc rank FOLDER --from ...",
            "no-sources",
        )
    failing = [position for position, case in enumerate(cases) if case.result.outcome == "failed"]
    if not covered or (failing and covered.keys().isdisjoint(failing)):
        raise InputError(
            f"No coverage goes by the name of a {'failed ' * bool(covered)}test. The report has "
            f"{listing([cases[n].result.id for n in failing or range(len(cases))], 3)}; the coverage has "
            f"{listing(unknown or [names[0] for names in spectra.tests], 3)}. Give each test a coverage file of its "
            "own, named after it.",
            "names-differ",
        )
    executable = add(spectra.executable, defaultdict(set))
    sources = [
        Source(path, read_text(root / path), is_test_path(path), tuple(sorted(executable[path]))) for path in paths
    ]
    startup = add(spectra.startup, defaultdict(set))
    results = [(_with_frames(case, files, paths), covered.get(position, {})) for position, case in enumerate(cases)]
    if unknown:
        warnings.append(f"Left out, because no single test in the report has its name: {listing(unknown)}.")
    if shared:
        warnings.append(f"Passing and failing tests share the coverage of {listing(shared)}; the ranking is coarser.")
    if lacking := [cases[position].result.id for position in failing if not any(covered.get(position, {}).values())]:
        warnings.append(f"Failed, but has no coverage: {listing(lacking)}.")
    last = {
        source.path: max((max(lines.get(source.path) or [0]) for lines in (executable, *covered.values())), default=0)
        for source in sources
    }
    if stale := sorted(source.path for source in sources if last[source.path] > len(source.lines)):
        warnings.append(f"The coverage names lines past the end of {listing(stale)}: the file has changed since.")
    return replace(build_run(sources, results, startup, warnings), setup={"from": "other tools"})


def _with_frames(case: Case, files: FileNames, known: set[str]) -> TestResult:
    """The result with the project's places that its failure names. Python lists them outermost first; others last."""
    frames = []
    for row in case.details[-(2**16) :].split("\n"):
        for name, line in _PLACE.findall(row[:1000]):
            namesakes = [path for path in known if path.endswith(f"/{name}")] if "/" not in name else []
            if path := files.find(name) or (namesakes[0] if len(namesakes) == 1 else None):
                frames.append(Frame(path, int(line)))
    if not any(frame.path.endswith(_OUTERMOST_FIRST) for frame in frames):
        frames.reverse()
    return replace(case.result, frames=tuple(frame for frame in frames if frame.path in known)[-200:])
