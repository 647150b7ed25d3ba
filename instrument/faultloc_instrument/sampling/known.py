"""What earlier runs left behind: pytest's cache, the logs of CTest and Meson, and faultloc's own last run.

These are only hints of what to run first, so a file that is stale, damaged or missing costs time and nothing else.
"""

from __future__ import annotations

import json
import os
import re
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
_BUILD_FOLDERS = ("", "*/", "*/*/", "*/*/*/")
_MESON_FAILURES = ("FAIL", "TIMEOUT", "ERROR", "UNEXPECTEDPASS")


class Record(NamedTuple):
    """The tests that failed in one earlier run, when that was, and the ids of all its tests if it tells them."""

    time: float
    failed: Sequence[str]
    tests: Sequence[str] = ()


@dataclass(frozen=True)
class Known:
    """The ids of the tests that `failed` when they last ran, and of all `tests` that are known to exist."""

    failed: tuple[str, ...] = ()
    tests: tuple[str, ...] = ()
    last_run: Run | None = field(default=None, repr=False)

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
            return Known(tuple(dict.fromkeys(failed)), tuple(dict.fromkeys(tests)), run)
    return Known(tuple(newest.failed), tuple(newest.tests))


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
            records.append(Record(_time(log), re.findall(r"(?m)^\s*\d+:(.*\S)", text_of(log))))
        for log in root.glob(f"{folder}meson-logs/testlog*.json"):
            rows = [row for line in text_of(log).split("\n") if isinstance(row := _json(line), dict)]
            names = [str(row.get("name")) for row in rows if row.get("result") in _MESON_FAILURES]
            records.append(Record(_time(log), [spelling for name in names for spelling in _meson_names(name)]))
    return records


def _meson_names(logged: str) -> list[str]:
    """The log puts the project and suite first: `shop:unit / cart`, or since Meson 1.10 `unit - shop:cart`."""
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
