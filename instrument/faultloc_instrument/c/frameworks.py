"""What is known of each test framework: what its cases are called, and how they are listed and selected."""

from __future__ import annotations

import re
import shlex
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from ..errors import InputError
from ..system.files import read_text
from .programs import Spot, plain_name
from .suite import TestCommand

SEPARATOR = "::"
MANY_CASES = re.compile(
    r"\b([2-9]|\d\d+) (tests?|cases|test\(s\))\b|^1\.\.([2-9]|\d\d+)|\b(Checks|Tested|Tests run): ([2-9]|\d\d+)",
    re.MULTILINE | re.IGNORECASE,
)
SKIPPED = (
    r"(?m)^\[  SKIPPED \]|^[^\n]*:\d+:[^\n:]+:IGNORE\b|Tests 0 Failures 1 Ignored|Synthesis: Tested: 0 |\[ SKIP  \]"
    r"|^SKIP \w+: "
)
"""What a framework prints for a case that it skips."""

_ANONYMOUS = re.compile(r"DOCTEST_(ANON|AUTOGEN)|C_A_T_C_H|CATCH2_INTERNAL")
_TITLE = re.compile(r'(\w+)\s*\([^"]*"((?:\\.|[^"\\])*)"')


@dataclass(frozen=True)
class Framework:
    """`listing` are the arguments that make a program list its cases, and `names` reads that list.

    `selecting` gives the arguments that run one case, and `none_ran` matches the output if there is no such case. One
    that `forks` hides its cases' output, so they are always run one by one.
    """

    listing: tuple[str, ...]
    names: Callable[[str], list[str]]
    selecting: Callable[[str], tuple[str, ...]]
    none_ran: str = r"(?!)"
    forks: bool = False


def _rows(pattern: str) -> Callable[[str], list[str]]:
    return lambda output: re.findall(pattern, output, re.MULTILINE)


def _grouped(pattern: str, glue: str) -> Callable[[str], list[str]]:
    """Reads a list in which a line with the first group is a heading over lines with the second."""

    def names(output: str) -> list[str]:
        found, group = [], ""
        for heading, name in re.findall(pattern, output, re.MULTILINE):
            group = heading or group
            found += [f"{group}{glue}{name}"] * bool(name and "DISABLED_" not in group + name)
        return found

    return names


def _escaped(name: str, special: str) -> str:
    return re.sub(f"([{re.escape(special)}])", r"\\\1", name)


FRAMEWORKS = {
    "googletest": Framework(
        ("--gtest_list_tests",),
        _grouped(r"^(?:(\S+)\.|  (\S+))(?: +#.*)?$", "."),
        lambda name: (f"--gtest_filter={name}",),
        r"Running 0 tests",
    ),
    "catch2": Framework(
        ("--list-tests", "--reporter", "xml"),  # version 2 lists as plain text all the same
        lambda output: _rows(r"<Name>(.*)</Name>")(output) or _rows(r"^  (\S.*)$")(output),
        lambda name: (_escaped(name, "\\,[]*~"),),
        r"No test cases matched|No tests ran",
    ),
    "doctest": Framework(
        ("--list-test-cases",),
        _rows(r"^(?!\[doctest\]|=====)(.+)$"),
        lambda name: ("--test-case=" + _escaped(name, "\\,"),),
        r"test cases: +0 \|",
    ),
    "utest": Framework(("--list-tests",), _rows(r"^(\w+\.\S+)$"), lambda name: (f"--filter={name}",), "Running 0 test"),
    "greatest": Framework(("-l",), _rows(r"^  (\w+)$"), lambda name: ("-e", "-t", name), r"Total: 0 tests"),
    "munit": Framework(("--list",), _rows(r"^(\S+)$"), lambda name: (name,), r"No tests run", forks=True),
    "unity": Framework(("-l",), _rows(r"^  (\w+)$"), lambda name: ("-n", name), r"^0 Tests"),
    "criterion": Framework(
        ("--list",), _grouped(r"^(?:(\w+): \d+ tests?|\W+ (\w+)(?: \(\w+\))?)$", "/"), lambda name: (), forks=True
    ),
}


def with_arguments(test: TestCommand, arguments: tuple[str, ...]) -> TestCommand:
    """A test's command with more arguments."""
    if test.argv[1:2] == ("-c",) and len(test.argv) == 3:
        return replace(test, argv=(*test.argv[:2], f"{test.argv[2]} {shlex.join(arguments)}"))
    return replace(test, argv=(*test.argv, *arguments))


def case_of(test: TestCommand, name: str, framework: Framework | None) -> TestCommand:
    """The command that runs one case alone. Unity, cmocka and Check are told through guest/cases.c."""
    arguments = framework.selecting(name) if framework else ()
    rules = replace(test.rules, skip_patterns=(*test.rules.skip_patterns, SKIPPED), pass_patterns=(), referee=None)
    case = replace(test, id=f"{test.id}{SEPARATOR}{name}", rules=replace(rules, tap=False), wanted=())
    if not arguments:
        return replace(case, env={**test.env, "FAULTLOC_CASE": name, "CRITERION_TEST_PATTERN": name})
    command = f"{test.direct} {shlex.join(arguments)}" if test.direct else test.command
    return replace(with_arguments(case, arguments), command=command)


def title_of(function: Spot) -> str:
    """What a case is called: as its function is, unless that has no name and the source gives it a title."""
    if _ANONYMOUS.search(function.symbol):
        with suppress(InputError):
            rows = read_text(Path(function.path)).split("\n")
            for above in range(function.line - 1, max(function.line - 5, -1), -1):
                if found := _TITLE.match("\n".join(rows[above : function.line + 2]).lstrip()):
                    return "Scenario: " * (found[1] == "SCENARIO") + re.sub(r"\\(.)", r"\1", found[2])
    return plain_name(function.symbol)


def passed_among_others(name: str, output: str) -> bool:
    """Whether the output of the whole program says that this case passed, and nowhere that it failed."""
    own = re.escape(name.rpartition("/")[2])
    if re.search(rf":{own}:FAIL|\[  (FAILED|ERROR) +\] {own}$", output, re.MULTILINE):
        return False
    return bool(re.search(rf":{own}:PASS$|\[ +OK \] {own}$", output, re.MULTILINE))
