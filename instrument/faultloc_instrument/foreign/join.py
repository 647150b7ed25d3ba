"""Joining the coverage that one tool gathered and the outcomes that another reported into a run."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path

from ..errors import InputError
from ..project.layout import is_test_path
from ..runs.run import BlindSpot, Frame, Run, Source, TestResult, build_run
from ..runs.wording import listing
from ..system.files import read_text
from .case_names import TestNames
from .code_lines import lines_without_code
from .file_names import FileNames
from .gaps import Observed, fill_gaps
from .junit import Case
from .python_tests import PythonTests
from .spectra import FileLines, Spectra, no_lines

_PLACE = re.compile(r"""((?:[A-Za-z]:|file:)?[^\s:"'(),]+\.\w{1,5})(?::|", line |\()(\d{1,9})""")
_OUTERMOST_FIRST = (".py",)
_TEST_BESIDE_SOURCES = re.compile(
    r"[._-](test|spec|cy|e2e-spec)\.\w+$|[a-z0-9](Tests?|Spec|IT)\.(java|kt|scala|cs|php|swift)$"
    r"|(^|/)(__mocks__|__fixtures__)/|^spec/.*(?<!\.py)$"
)


@dataclass
class _Matched:
    """Lines by the position of each case, and the coverage's names that fitted no case or more than one."""

    covered: dict[int, FileLines] = field(default_factory=lambda: defaultdict(no_lines))
    setups: dict[int, FileLines] = field(default_factory=lambda: defaultdict(no_lines))
    unknown: list[str] = field(default_factory=list)
    shared: list[str] = field(default_factory=list)
    namesakes: set[int] = field(default_factory=set)


def join(spectra: Spectra, cases: list[Case], root: Path, warnings: list[str]) -> Run:
    """Raises `InputError` if the coverage is not of the project at `root`, or not of these tests."""
    measured = sorted({file for lines in (spectra.startup, *spectra.tests.values()) for file in lines})
    files = FileNames(root, measured)
    matched = _match(spectra, cases, files)
    results = [_with_frames(case, files) for case in cases]
    paths = set(filter(None, map(files.find, measured)))
    if not paths and not any(test.kind == "import" and test.frames for test in results):
        raise InputError(
            f"None of the measured files, such as {listing(measured, 2) or '(there are none)'}, is in {root}. "
            "Name the project's folder: faultloc rank FOLDER --from ...",
            "no-sources",
        )
    _require_shared_names(spectra, matched, results)

    python = PythonTests(root, files.find)
    tests = []
    for position, (case, result) in enumerate(zip(cases, results, strict=True)):
        if written := python.find(case) if spectra.contexts else None:
            result = replace(result, path=written.path, line=written.line)
        tests.append(Observed(result, matched.covered[position], matched.setups[position], written))
        paths.update(filter(None, (result.path, *(frame.path for frame in result.frames))))
    sources = {path: Source(path, _text(root, path, files, warnings), _is_test(path)) for path in sorted(paths)}
    startup, executable = files.translate(spectra.startup), files.translate(spectra.executable)
    warnings += _warnings(matched, sources, executable)

    spots = fill_gaps(tests, sources, startup, bool(spectra.setups)) if spectra.contexts else []
    failing = [test for test in tests if test.result.outcome == "failed"]
    for test in failing:
        if test.result.kind == "import":  # what ran of each module before it stopped has no test's name
            for frame in test.result.frames:
                test.lines[frame.path] |= {frame.line, *(line for line in startup[frame.path] if line < frame.line)}
    if lacking := [test.result.id for test in failing if not any(test.lines.values())]:
        remedy = "A test that crashes or cannot be loaded often writes none."
        spots.append(
            BlindSpot("unrecorded", f"what {listing(lacking, 2)} ran: it has no coverage", remedy, (*lacking,))
        )
    if unsure := tuple(results[n].id for n in sorted(matched.namesakes) if results[n].outcome == "failed"):
        what = "which of several tests of one name the coverage belongs to"
        spots.append(BlindSpot("namesakes", what, "Name each file after its suite too: SUITE/TEST.info.", unsure))
    _keep_code_only(tests, sources, executable)

    listed = [replace(source, executable=tuple(sorted(executable[path]))) for path, source in sources.items()]
    run = build_run(listed, [(test.result, test.lines) for test in tests], startup, warnings)
    return replace(run, setup={"from": "other tools"}, blind_spots=tuple(spots))


def _match(spectra: Spectra, cases: list[Case], files: FileNames) -> _Matched:
    matched, tests = _Matched(), TestNames(cases)
    for names, lines in spectra.tests.items():
        if not (found := tests.find(names)):
            matched.namesakes.update(found := tests.namesakes(names))
        if not found:
            matched.unknown.append(names[0])
        elif len({cases[position].result.outcome for position in found} - {"skipped"}) > 1:
            matched.shared.append(names[0])
        for position in found:
            files.translate(lines, matched.covered[position])
            files.translate(spectra.setups.get(names, {}), matched.setups[position])
    return matched


def _require_shared_names(spectra: Spectra, matched: _Matched, results: list[TestResult]) -> None:
    failed = [position for position, test in enumerate(results) if test.outcome == "failed"]
    ran = [position for position in failed if results[position].kind != "import"]
    if (failed and not ran) or (matched.covered and not (matched.unknown and ran and not matched.covered.keys() & ran)):
        return
    raise InputError(
        f"No coverage goes by the name of a {'failed ' * bool(matched.covered)}test. The report has "
        f"{listing([results[n].id for n in ran or range(len(results))], 3)}; the coverage has "
        f"{listing(matched.unknown, 3)}. "
        + (
            "Gather both in one run, with `pytest --cov --cov-context=test --junitxml FILE`."
            if spectra.contexts
            else "Give each test a coverage file of its own, named after it."
        ),
        "names-differ",
    )


def _is_test(path: str) -> bool:
    return is_test_path(path) or bool(_TEST_BESIDE_SOURCES.search(path))


def _text(root: Path, path: str, files: FileNames, warnings: list[str]) -> str:
    """The text that the line numbers refer to."""
    text = read_text(root / path)
    if (copy := files.installed.get(path)) and copy.is_file() and (ran := read_text(copy)) != text:
        warnings.append(
            f"The tests ran {copy}, which differs from {path}. Lines are shown and numbered as in that copy; "
            "install the project again to test today's code."
        )
        return ran
    return text


def _warnings(matched: _Matched, sources: dict[str, Source], executable: FileLines) -> list[str]:
    warnings = []
    if matched.unknown:
        warnings.append(f"Left out, because no test in the report has its name: {listing(matched.unknown)}.")
    if matched.shared:
        warnings.append(
            f"Passing and failing tests share the coverage of {listing(matched.shared)}; the ranking is coarser."
        )
    tables = (executable, *matched.covered.values())
    stale = {path for table in tables for path in table if max(table[path], default=0) > len(sources[path].lines)}
    if stale:
        warnings.append(f"The coverage names lines past the end of {listing(sorted(stale))}: it has changed since.")
    return warnings


def _keep_code_only(tests: list[Observed], sources: dict[str, Source], executable: FileLines) -> None:
    """Only the lines that may become suspects are worth the time: those of failing tests, or of all if none fails."""
    suspects = [test for test in tests if test.result.outcome == "failed"] or tests
    for path in {path for test in suspects for path, lines in test.lines.items() if lines}:
        if not path.endswith(".py") and not sources[path].is_test:
            empty = lines_without_code(path, sources[path].text)
            for table in (executable, *(test.lines for test in tests)):
                table.get(path, set()).difference_update(empty)


def _with_frames(case: Case, files: FileNames) -> TestResult:
    """The result with the project's places that its failure names. Python lists them outermost first; others last."""
    frames = [
        Frame(path, int(line))
        for row in case.details[-(2**16) :].split("\n")
        for name, line in _PLACE.findall(row[:1000])
        if (path := files.find_in_stack(name))
    ]
    if not any(frame.path.endswith(_OUTERMOST_FIRST) for frame in frames):
        frames.reverse()
    return replace(case.result, frames=tuple(frames[-200:])) if frames else case.result
