"""Does faultloc agree with plain pytest under the plugins that change how tests run?

    python benchmarks/plugins.py --packages               # what to install into an environment of their own
    python benchmarks/plugins.py ENV/bin/python [NAME...]

Each plugin is loaded alone, on a small project with one fault and tests that use the plugin's features. faultloc
agrees if the same tests fail, as many pass, each failure has its traceback, the faulty line counts for the failing
tests and no others, and nothing is written into the project.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path
from typing import NamedTuple

from faultloc_instrument.errors import FaultlocError
from faultloc_instrument.python.collect import collect_python
from faultloc_instrument.request import Request

FAULT = 3
PRODUCT = "def fee(weight):\n    if weight > 10:\n        return weight.extra\n    return 5\n"
TESTS = """
import asyncio, os, time, unittest
import pytest
from ship import fee
tries = []
def settles():
    tries.append(1)
    return len(tries) > 1 and fee(1)
def test_light(): assert fee(1) == 5
def test_heavy(): assert fee(12) == 7
"""


class Trial(NamedTuple):
    package: str
    plugins: str  # the names of its entry points
    options: str = ""
    tests: str = ""
    plain: str | None = None  # the options for plain pytest, where faultloc overrules some
    files: tuple[tuple[str, str], ...] = ()


def marked(mark: str, kind: str = "def", pause: str = "pass") -> str:
    return "".join(
        f"@pytest.mark.{mark}\n{kind} test_{name}():\n    {pause}\n    assert fee({weight}) == 5\n"
        for name, weight in (("a", 1), ("b", 12), ("c", 2))
    )


def asynchronous(mark: str) -> str:
    return marked(mark, "async def", "await asyncio.sleep(0.01)")


SETTLES = "def test_settles(): assert settles()\n"
SUBTESTS = "def test_parts(subtests):\n    for n in (1, 12, 2):\n        with subtests.test(n=n): fee(n)\n"
HANGS = "def test_hangs():\n    try: fee(12)\n    except AttributeError: time.sleep(30)\n"
STEPS = """
from pytest_bdd import given, parsers, scenarios
scenarios("ship.feature")
@given(parsers.parse("a weight of {n:d}"))
def weigh(n): fee(n)
"""
FEATURE = "Feature: Fees\n Scenario: One\n  Given a weight of 1\n Scenario: Twelve\n  Given a weight of 12\n"
DJANGO = "SECRET_KEY = 'x'\nDATABASES = {'default': {'ENGINE': 'django.db.backends.sqlite3', 'NAME': ':memory:'}}\n"
GIVEN = "from hypothesis import given, strategies as s\n@given(s.integers(0, 20))\ndef test_any(n): fee(n)\n"
SOCKET = "def test_offline():\n    import socket\n    with pytest.raises(RuntimeError): socket.socket()\n"
DEPENDS = """
@pytest.mark.dependency()
def test_first(): fee(1)
@pytest.mark.dependency(depends=["test_first"])
def test_second(): fee(12)
@pytest.mark.dependency(depends=["test_second"])
def test_third(): pass
"""
TRIALS = [
    Trial("anyio", "anyio", tests=asynchronous("anyio")),
    Trial("pytest-cov", "pytest_cov", "--cov=ship"),
    Trial("pytest-asyncio", "asyncio", tests=asynchronous("asyncio")),
    Trial("pytest-xdist", "xdist", "-n 2", SUBTESTS),
    Trial("pytest-timeout", "timeout", "--timeout 2", HANGS),
    Trial("pytest-rerunfailures", "rerunfailures", "--reruns 2", SETTLES + SUBTESTS),
    Trial("hypothesis", "hypothesispytest", tests=GIVEN),
    Trial("pytest-django", "django", "--ds conf", marked("django_db"), files=(("conf.py", DJANGO),)),
    Trial("pytest-split", "pytest-split", "--splits 2 --group 1", marked("filterwarnings('default')")),
    Trial("pytest-benchmark", "benchmark", "--benchmark-max-time 0.01", "def test_b(benchmark): benchmark(fee, 12)\n"),
    Trial("pytest-repeat", "repeat", "--count 2"),
    Trial("pytest-socket", "socket", "--disable-socket", SOCKET),
    Trial("pytest-order", "pytest_order", tests=marked("order(0)")),
    Trial(
        "pytest-forked", "pytest_forked", "--forked", "def test_dies():\n    try: fee(12)\n    finally: os.abort()\n"
    ),
    Trial("pytest-randomly", "randomly", "--randomly-seed 1"),
    Trial("pytest-aiohttp", "asyncio aiohttp", "--asyncio-mode auto", "async def test_b(aiohttp_client): fee(12)\n"),
    Trial("pytest-subtests", "subtests", tests=SUBTESTS),
    Trial("pytest-ordering", "pytest_ordering", tests=marked("first")),
    Trial("flaky", "flaky", "--force-flaky --max-runs 3", SETTLES),
    Trial("pytest-codspeed", "codspeed", "--codspeed", "def test_b(benchmark): benchmark(fee, 12)\n"),
    Trial("pytest-check", "check", tests="def test_b(check):\n    check.equal(1, 2)\n    check.equal(fee(12), 7)\n"),
    Trial("pytest-timeouts", "timeouts", "--execution-timeout 2", HANGS),
    Trial("pytest-testmon", "pytest-testmon", "--testmon", plain=""),
    Trial("pytest-bdd", "pytest-bdd", tests=STEPS, files=(("ship.feature", FEATURE),)),
    Trial("pytest-random-order", "random_order", "--random-order"),
    Trial("pytest-retry", "pytest-retry", "--retries 2", SETTLES),
    Trial("pytest-dependency", "dependency", tests=DEPENDS),
    Trial("pytest-picked", "picked", "--picked", plain=""),
    Trial("pytest-asyncio-cooperative", "asyncio-cooperative", tests=asynchronous("asyncio_cooperative")),
    Trial("pytest-asyncio-concurrent", "asyncio-concurrent", tests=asynchronous("asyncio_concurrent(group='g')")),
    Trial("pytest-run-parallel", "run-parallel", "--parallel-threads 2"),
    Trial("pytest-parallel", "parallel", "--workers 2 --tests-per-worker 2"),
    Trial("pytest-isolate", "pytest_isolate", "--isolate"),
]
ALONE = {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}


def lay_out(trial: Trial, root: Path) -> Path:
    root.mkdir()
    for name, text in (("ship.py", PRODUCT), ("test_ship.py", TESTS + textwrap.dedent(trial.tests)), *trial.files):
        (root / name).write_text(text)
    return root


def arguments(trial: Trial, options: str) -> tuple[str, ...]:
    return (*(word for plugin in trial.plugins.split() for word in ("-p", plugin)), *options.split())


def differences(trial: Trial, python: Path, folder: Path) -> list[str]:
    options = arguments(trial, trial.options if trial.plain is None else trial.plain)
    command, place = [python, "-m", "pytest", "-rA", *options], lay_out(trial, folder / "plain")
    plain = subprocess.run(command, cwd=place, env={**os.environ, **ALONE}, capture_output=True, text=True)
    if plain.returncode != 1:
        return [f"plain pytest exited with status {plain.returncode}: {(plain.stdout + plain.stderr)[-200:]}"]
    summary = plain.stdout.rpartition("short test summary info")[2]
    failed = set(re.findall(r"(?m)^[^:\n]*?(?:FAIL|ERROR).*?(test_ship\.py::\S+)", summary))
    if "test_ship.py::test_light" in failed:
        return ["the plugin does not work with this version of pytest"]
    passed = int((re.findall(r"(\d+) passed", plain.stdout.splitlines()[-1]) or [0])[0])
    passed -= len(failed.intersection(re.findall(r"(?m)^PASSED (\S+)", summary)))  # a test counts once

    root = lay_out(trial, folder / "traced")
    before = set(root.rglob("*"))
    try:
        run = collect_python(Request(root, python, arguments(trial, trial.options), env=ALONE))
    except FaultlocError as error:
        return [str(error)]
    found = [f"writes {path.name}" for path in set(root.rglob("*")) - before]
    if (ours := {run.tests[test].id for test in run.having("failed")}) != failed:
        found.append(f"fails {sorted(ours)}, not {sorted(failed)}")
    if len(run.having("passed")) != passed:
        found.append(f"passes {len(run.having('passed'))}, not {passed}")
    for test, ids in zip(run.tests, run.covered, strict=True):
        if (FAULT in run.by_path(ids).get("ship.py", ())) != (test.outcome == "failed"):
            found.append(f"{test.id} has the wrong lines")
        raised = any((frame.path, frame.line) == ("ship.py", FAULT) for frame in test.frames)
        if test.outcome == "failed" and not raised and test.kind not in ("crash", "timeout"):
            found.append(f"{test.id} has no traceback")
        if test.flaky:
            found.append(f"{test.id} is called flaky")
    if trial.plain is None:
        found += [f"warns: {warning}" for warning in run.warnings]
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("python", nargs="?", type=Path, help="an interpreter that has the packages")
    parser.add_argument("names", nargs="*", help="try only these packages")
    parser.add_argument("--packages", action="store_true", help="print the packages to install")
    given = parser.parse_args()
    if given.packages or not given.python:
        print("django py", *(trial.package for trial in TRIALS))
        return 0
    wrong = 0
    for trial in (trial for trial in TRIALS if not given.names or trial.package in given.names):
        with tempfile.TemporaryDirectory() as folder:
            found = differences(trial, given.python.absolute(), Path(folder).resolve())
        print(f"{trial.package}: {'; '.join(found) or 'agrees'}", flush=True)
        wrong += bool(found)
    return int(bool(wrong))


if __name__ == "__main__":
    sys.exit(main())
