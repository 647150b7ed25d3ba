"""Running the cases of one test program apart: Unity, cmocka, Check and Criterion."""

from __future__ import annotations

import re
from dataclasses import replace

from .launcher import Execution, Launcher
from .suite import TestCommand

SEPARATOR = "::"
MANY_CASES = re.compile(
    r"\b([2-9]|\d\d+) (tests?|cases|test\(s\))\b|^1\.\.([2-9]|\d\d+)|\b(Checks|Tested|Tests run): ([2-9]|\d\d+)",
    re.MULTILINE | re.IGNORECASE,
)

_CRITERION_ROW = re.compile(r"^(?:(\w+): \d+ tests?|\W+ (\w+)(?: \(\w+\))?)$", re.MULTILINE)
_SKIPPED = r"(?m)^\[  SKIPPED \]|^[^\n]*:\d+:[^\n:]+:IGNORE\b|Tests 0 Failures 1 Ignored|Synthesis: Tested: 0 "
_COLOUR = re.compile(r"\x1b\[[\d;]*m")


def framework_of(whole: Execution) -> str:
    """The framework that a run of a whole program used, if it is one whose cases can be selected."""
    return whole.cases.partition(" ")[0]


def list_cases(test: TestCommand, whole: Execution, launcher: Launcher, timeout: float) -> list[str]:
    """The names of a program's cases. A program that crashed has not offered them all, so it is asked again."""
    if framework_of(whole) != "criterion":
        listed = launcher.run(replace(test, env={**test.env, "FAULTLOC_CASE": ""}), timeout)
        return list(dict.fromkeys(row.partition(" ")[2] for row in listed.cases.splitlines()))
    argv = (*test.argv[:2], f"{test.argv[2]} --list") if test.argv[1:2] == ("-c",) else (*test.argv, "--list")
    names, suite = [], ""
    for row in _CRITERION_ROW.finditer(_COLOUR.sub("", launcher.run(replace(test, argv=argv), timeout).output)):
        suite = row[1] or suite
        if row[2]:
            names.append(f"{suite}/{row[2]}")
    return names


def case_of(test: TestCommand, name: str) -> TestCommand:
    """The command that runs one case alone."""
    env = {**test.env, "FAULTLOC_CASE": name, "CRITERION_TEST_PATTERN": name}
    rules = replace(test.rules, skip_patterns=(*test.rules.skip_patterns, _SKIPPED))
    return replace(test, id=f"{test.id}{SEPARATOR}{name}", env=env, rules=rules)


def passed_among_others(name: str, whole: Execution) -> bool:
    """Whether the output of the whole program says that this case passed, and nowhere that it failed."""
    own = re.escape(name.rpartition("/")[2])
    if re.search(rf":{own}:FAIL|\[  (FAILED|ERROR) +\] {own}$", whole.output, re.MULTILINE):
        return False
    return bool(re.search(rf":{own}:PASS$|\[ +OK \] {own}$", whole.output, re.MULTILINE))
