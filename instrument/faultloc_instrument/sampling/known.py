"""What earlier runs left behind: pytest's cache, the logs of CTest and Meson, and faultloc's own last run.

These are only hints of what to run first, so a file that is stale, damaged or missing costs time and nothing else.
"""

from __future__ import annotations

import json
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError
from ..project.workspace import text_of
from ..runs.run import Run
from ..runs.runfile import load_run

_PYTEST_SETTINGS = (
    "pytest.toml",
    ".pytest.toml",
    "pytest.ini",
    ".pytest.ini",
    "pyproject.toml",
    "tox.ini",
    "setup.cfg",
)
_CACHE_SETTING = re.compile(r"""(?m)(?:^[ \t]*|-o[ \t"',]*)cache_dir[ \t]*[=:][ \t]*(?:"(.+?)"|'(.+?)'|([^\s"']+))""")
SLOW_PROGRAM_SECONDS = 2.0
_GOOGLETEST_CASE = re.compile(r"(?m)^\[ +(OK|FAILED) +\] ([^\s,]+).* \((\d{1,12}) ms\)$")
_BUILD_FOLDERS = ("", "*/", "*/*/", "*/*/*/")
_MESON_FAILURES = ("FAIL", "TIMEOUT", "ERROR", "UNEXPECTEDPASS")


class Record(NamedTuple):
    """The tests that failed in one earlier run, when that was, and the ids of all its tests if it tells them.

    `slow_cases` are the cases of C test programs that take long, and that can be told to run just one case.
    """

    time: float
    failed: Sequence[str]
    tests: Sequence[str] = ()
    slow_cases: Sequence[str] = ()


@dataclass(frozen=True)
class Known:
    """The ids of the tests that `failed` when they last ran, and of all `tests` that are known to exist."""

    failed: tuple[str, ...] = ()
    tests: tuple[str, ...] = ()
    last_run: Run | None = field(default=None, repr=False)
    slow_cases: tuple[str, ...] = ()

    def within(self, folder: str) -> Known:
        """With ids as a runner that starts in this folder of the project has them. A stored run's are from the root."""
        failed, tests = ({test.removeprefix(f"{folder}/"): None for test in ids} for ids in (self.failed, self.tests))
        return Known(tuple(failed), tuple(tests), self.last_run)


def unit_of(test: str) -> str:
    """The file or the program that a test's id begins with."""
    return test.partition("::")[0]


def recall(records: Sequence[Record], last_run: Path | None) -> Known:
    """Join the runner's newest record with faultloc's last run. A failure is forgotten if the newer one saw it pass."""
    newest = max(records, key=lambda record: record.time, default=Record(0, ()))
    with suppress(InputError, OSError):
        if last_run and last_run.is_file():
            run = load_run(last_run)
            failed = [run.tests[test].id for test in run.having("failed")]
            if last_run.stat().st_mtime > newest.time:
                ended = {test.id for test in run.tests}
                failed += [test for test in newest.failed if test not in ended]
            else:
                failed = [*newest.failed, *failed]
            tests = (*newest.tests, *(test.id for test in run.tests))
            cases = dict.fromkeys((*newest.slow_cases, *_slow_cases(run)))
            return Known(tuple(dict.fromkeys(failed)), tuple(dict.fromkeys(tests)), run, tuple(cases))
    return Known(tuple(newest.failed), tuple(newest.tests), None, tuple(newest.slow_cases))


def _slow_cases(run: Run) -> list[str]:
    """A case can be selected if its command names it. Of a sampled run, the cases that did not run are not known."""
    programs = defaultdict(list)
    for test in run.tests if run.setup.get("language") == "c" else ():
        programs[unit_of(test.id)].append(test)
    return [
        case.id
        for cases in programs.values()
        if any("::" in case.id and case.id.partition("::")[2] in case.command for case in cases)
        if sum(case.seconds for case in cases) * (1 + run.unrun / len(run.tests)) > SLOW_PROGRAM_SECONDS
        for case in cases
    ]


def pytest_records(folder: Path, test_args: Sequence[str]) -> list[Record]:
    """What the caches of pytest, started in this folder or by tox, say."""
    records = []
    for cache in dict.fromkeys(_pytest_caches(folder, test_args)):
        failed, tests = cache / "v/cache/lastfailed", cache / "v/cache/nodeids"
        if time := max(_time(failed), _time(tests)):
            records.append(Record(time, _texts(_json(text_of(failed))), _texts(_json(text_of(tests)))))
    return records


def _pytest_caches(folder: Path, test_args: Sequence[str]) -> Iterator[Path]:
    """pytest keeps its cache beside its settings, which may lie above the folder or among the tests."""
    given = " ".join((*test_args, os.environ.get("PYTEST_ADDOPTS", "")))
    for place in (folder, *folder.parents):
        names = [name for name in _PYTEST_SETTINGS if os.path.isfile(place / name)]
        settings = [text for name in names if "pytest" in name + (text := text_of(place / name))]
        for found in _CACHE_SETTING.finditer("\n".join((given, *settings))):
            yield place / os.path.expanduser(os.path.expandvars(found[found.lastindex or 0]))
        if settings or place == folder:
            yield place / ".pytest_cache"
        if settings or os.path.exists(place / ".git"):
            break
    for pattern in ("test*/.pytest_cache", ".tox/*/.pytest_cache"):
        yield from folder.glob(pattern)


def c_records(root: Path) -> list[Record]:
    """What the logs of CTest and Meson say, in any build folder of the project."""
    records = []
    for folder in _BUILD_FOLDERS:
        for log in root.glob(f"{folder}Testing/Temporary/LastTestsFailed*.log"):
            parts = re.split(r"(?m)^\d+/\d+ Testing: (.*)$", text_of(log.with_name("LastTest.log")))
            outputs = dict(zip(parts[1::2], parts[2::2], strict=True))
            names = re.findall(r"(?m)^\s*\d+:(.*\S)", text_of(log))
            records.append(_with_cases(_time(log), {name: outputs.get(name, "") for name in names}))
        for log in root.glob(f"{folder}meson-logs/testlog*.json"):
            rows = [row for line in text_of(log).split("\n") if isinstance(row := _json(line), dict)]
            rows = [row for row in rows if row.get("result") in _MESON_FAILURES]
            outputs = {name: str(row.get("stdout")) for row in rows for name in _meson_names(str(row.get("name")))}
            records.append(_with_cases(_time(log), outputs))
    return records


def _with_cases(time: float, outputs: dict[str, str]) -> Record:
    """The record of failed programs, given with their output. GoogleTest's names each case, with its time."""
    failed, cases = list(outputs), []
    for program, output in outputs.items():
        found = _GOOGLETEST_CASE.findall(output)
        if sum(int(milliseconds) for _, _, milliseconds in found) > 1000 * SLOW_PROGRAM_SECONDS:
            cases += [f"{program}::{name}" for _, name, _ in found]
            failed += [f"{program}::{name}" for outcome, name, _ in found if outcome == "FAILED"]
    return Record(time, failed, cases, cases)


def _meson_names(logged: str) -> list[str]:
    """The log puts the project and suite first: `shop:unit / cart`, or in newer versions `unit - shop:cart`."""
    return list(dict.fromkeys((logged, logged.split(" / ", 1)[-1], logged.split(":", 1)[-1])))


def _json(text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return None


def _texts(value: Any) -> list[str]:
    return [item for item in value if isinstance(item, str) and item] if isinstance(value, list | dict) else []


def _time(path: Path) -> float:
    try:
        return path.stat().st_mtime
    except (OSError, ValueError):
        return 0.0
