"""Lines that a test depends on, and that coverage.py counts for another test or for none.

Each function here gives such lines to the tests that may have run them. Where that is a guess, it also returns a blind
spot, so that the ranking is no surer than the data.
"""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from ..runs.run import BlindSpot, Source, TestResult
from ..trees import parse
from .python_tests import WrittenTest
from .spectra import FileLines, no_lines

_STARTS_A_PROCESS = re.compile(
    r"\b(subprocess\.|multiprocessing\.|Popen\(|check_(output|call)\(|os\.(system|popen|fork|spawn\w+)\(|"
    r"ProcessPool|Pool\(|pexpect\.|create_subprocess_|run(pytest)?_subprocess|sys\.executable|script_runner)"
)
_MOST_SHARED = 0.2
_OWN_RUN = "`faultloc rank` without --from records these lines for each test."
_Function = tuple[str, str]


@dataclass
class Observed:
    """One test: the lines that coverage.py counted for it, those of its set-up, and its source if that was found."""

    result: TestResult
    lines: FileLines
    setup: FileLines
    written: WrittenTest | None


def fill_gaps(
    tests: Sequence[Observed], sources: Mapping[str, Source], startup: FileLines, has_phases: bool
) -> list[BlindSpot]:
    """Add to each test's `lines`. `has_phases` says that the data tells a test's set-up from its body."""
    code = _Code(sources)
    ran = [test for test in tests if test.result.outcome != "skipped" and test.result.kind != "import"]
    spots = [*_first_test_only(ran, code)]
    spots += _without_context(ran, code, startup, has_phases)
    _share_fixtures(ran)
    return spots


class _Code:
    """The product's functions. `holder[path][line]` is the name of the function that has the line in its body."""

    def __init__(self, sources: Mapping[str, Source]) -> None:
        self.sources = sources
        self.holder: dict[str, dict[int, str]] = {}
        for path, source in sources.items():
            if path.endswith(".py") and not source.is_test:
                tree = parse(source)
                self.holder[path] = {
                    line: statement.function
                    for line, position in enumerate(tree.owner)
                    if (statement := tree.statements[position]).scope and statement.symbol != "function"
                }

    def in_functions(self, lines: FileLines) -> dict[_Function, set[int]]:
        found: dict[_Function, set[int]] = defaultdict(set)
        for path in lines.keys() & self.holder.keys():
            for line in lines[path] & self.holder[path].keys():
                found[path, self.holder[path][line]].add(line)
        return found

    def outside_functions(self, lines: FileLines) -> set[tuple[str, int]]:
        paths = lines.keys() & self.holder.keys()
        return {(path, line) for path in paths for line in lines[path] - self.holder[path].keys()}


def _lend(lines: Mapping[str, set[int]], test: Observed) -> None:
    for path, numbers in lines.items():
        test.lines[path] |= numbers


def _share_fixtures(tests: Sequence[Observed]) -> None:
    """A fixture for a class, module or session runs within the set-up of the first test that uses it."""
    first: dict[object, Observed] = {}
    for test in tests:
        for fixture in test.written.shared if test.written else ():
            _lend(first.setdefault(fixture, test).setup, test)


def _first_test_only(tests: Sequence[Observed], code: _Code) -> Iterator[BlindSpot]:
    """coverage.py's `sysmon` core stops watching a line once it has run, so only the first test to run it has it.

    The data does not name the core. Its mark is that tests hardly share a line, although one of them calls a function
    that only others ran, or ran a function's later lines without its first.
    """
    entered = [code.in_functions(test.lines) for test in tests]
    counts = Counter((function, line) for ran in entered for function, lines in ran.items() for line in lines)
    if sum(count > 1 for count in counts.values()) > _MOST_SHARED * len(counts):
        return
    whole: dict[_Function, set[int]] = defaultdict(set)
    by_name: dict[str, list[_Function]] = defaultdict(list)
    for function, line in counts:
        whole[function].add(line)
    for function in whole:
        by_name[function[1].removesuffix(".__init__").rpartition(".")[2]].append(function)
    found = False
    for test, ran in zip(tests, entered, strict=True):
        called = re.findall(r"(\w+)\(", test.written.text) if test.written and not test.written.shared else ()
        missed = [same[0] for name in called if len(same := by_name.get(name, [])) == 1 and same[0] not in ran]
        missed += [function for function, lines in ran.items() if min(whole[function]) not in lines]
        for function in missed:
            _lend({function[0]: whole[function]}, test)
            found = True
    if found:
        yield BlindSpot(
            "contexts",
            "lines that an earlier test had already run, as coverage.py seems to have kept one test for each line",
            "Its sysmon core, the default from Python 3.14 on, does that. Gather again with COVERAGE_CORE=ctrace.",
        )


def _without_context(
    tests: Sequence[Observed], code: _Code, startup: FileLines, has_phases: bool
) -> Iterator[BlindSpot]:
    """A subprocess does not know which test started it, and `dynamic_context` counts no fixture for its test."""
    loose = no_lines()
    for (path, _), lines in code.in_functions(startup).items():
        loose[path] |= lines
    imported = [code.outside_functions(test.lines) for test in tests]
    times = Counter(place for places in (code.outside_functions(startup), *imported) for place in places)
    starters = {
        path: {number for number, row in enumerate(source.lines, 1) if _STARTS_A_PROCESS.search(row.partition("#")[0])}
        for path, source in code.sources.items()
    }
    spawning, with_fixtures = [], []
    for test, places in zip(tests, imported, strict=True):
        spawns = any(lines & starters[path] for path, lines in test.lines.items())
        spawns = spawns or bool(test.written and _STARTS_A_PROCESS.search(test.written.text))
        # A module that is imported a second time within a test shows that its subprocess had the context after all.
        if spawns and not any(times[place] > 1 for place in places):
            _lend(loose if code.in_functions(test.lines) else startup, test)
            spawning.append(test.result)
        elif loose and not has_phases and test.written and test.written.has_fixtures:
            _lend(loose, test)
            with_fixtures.append(test.result)
    if failed := tuple(test.id for test in spawning if test.outcome == "failed"):
        yield BlindSpot("subprocess", "a subprocess, whose lines have no context in the coverage", _OWN_RUN, failed)
    if failed := tuple(test.id for test in with_fixtures if test.outcome == "failed"):
        remedy = "`dynamic_context` leaves them out. Gather with `pytest --cov --cov-context=test`."
        yield BlindSpot("fixtures", "fixtures, whose lines have no context in the coverage", remedy, failed)
