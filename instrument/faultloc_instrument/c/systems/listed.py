"""A file of test commands: one shell command a line, which passes if it exits with status 0."""

from __future__ import annotations

import re
from pathlib import Path

from ...errors import InputError
from ...system.files import read_text
from ..suite import TestCommand, with_distinct_ids
from ..toolchain import Toolchain

_PLAIN = re.compile(r"[\w.+-]*/[\w./+-]*( +[\w./+=:,@%-]+)*", re.ASCII)


def read_test_list(path: Path) -> list[str]:
    """The commands in a test list. Blank lines and lines that begin with `#` are passed over."""
    text = read_text(path)
    if "\0" in text:
        raise InputError(f"{path} is not text. A test list has one shell command a line.", "bad-test-list")
    commands = [row for row in map(str.strip, text.split("\n")) if row and not row.startswith("#")]
    if not commands:
        raise InputError(f"{path} names no test. Write one shell command a line; exit status 0 passes.", "no-tests")
    return commands


def listed_tests(commands: list[str], tools: Toolchain) -> list[TestCommand]:
    """The tests, to be run at the top of the copy. Each one's id is its command."""
    tree = tools.copy.tree
    programs: dict[str, bool] = {}

    def argv(command: str) -> tuple[str, ...]:
        command = tools.redirect(tools.copy.relocate(command))
        if _PLAIN.fullmatch(command):  # starting a shell can take as long as the test
            words = command.split()
            if words[0] not in programs:
                programs[words[0]] = _is_program(tree / words[0])
            if programs[words[0]]:
                return tuple(words)
        return ("/bin/sh", "-c", command)

    return with_distinct_ids(TestCommand(command, argv(command), tree, command=command) for command in commands)


def _is_program(path: Path) -> bool:
    try:
        with path.open("rb") as stream:
            return stream.read(4).startswith((b"\x7fELF", b"#!"))
    except OSError:
        return False
