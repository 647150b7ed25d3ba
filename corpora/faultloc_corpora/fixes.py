"""Which commits of a history look like small bug fixes."""

from __future__ import annotations

import os
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from faultloc_instrument.project.history import FIX_WORDS
from faultloc_instrument.project.layout import is_test_path
from faultloc_instrument.system.git import GitError, git
from faultloc_instrument.trees import grammar_for

from .checkout import INCOMPLETE

MAX_FILES = 3
MAX_LINES = 60
_PAGE = 2000
_LOG = ("log", "--no-merges", "--no-renames", "--relative", "--name-only", "-z", "--format=%x01%H %ct %P%x02%B%x02")
_CHORE = re.compile(r"\b(typos?|spelling|docs?|docstrings?|lint\w*|flake8|pep8|mypy|typing|readme|changelog)\b", re.I)
_NOT_PRODUCT = re.compile(r"(^|/)(docs?|examples?|benchmarks?)/|^(setup|noxfile)\.py$")


@dataclass(frozen=True)
class Fix:
    """A commit to try. `code` lists the changed files of the product, and `rest` all others, tests among them."""

    commit: str
    parent: str
    time: int
    code: tuple[str, ...]
    rest: tuple[str, ...]
    message: str

    @property
    def subject(self) -> str:
        """The message's first line."""
        return self.message.partition("\n")[0]


def find_fixes(root: Path, limit: int) -> tuple[list[Fix], Counter[str]]:
    """Up to `limit` fixes (0: all), and how many other commits were passed over for each reason.

    Newest first, but fixes that bring a test of their own come before the others, few of which any test notices.
    """
    tested: list[Fix] = []
    untested: list[Fix] = []
    passed_over: Counter[str] = Counter()
    seen = 0
    while records := git(root, *_LOG, f"--skip={seen}", f"-{_PAGE}", "--", ".").split(b"\x01")[1:]:
        seen += _PAGE
        for record in records:
            fix = _read(record)
            if isinstance(fix, Fix):
                fix = _objection(root, fix) or fix
            if isinstance(fix, str):
                passed_over[fix] += 1
            else:
                (tested if any(map(is_test_path, fix.rest)) else untested).append(fix)
            if limit and len(tested) == limit:
                return tested, passed_over
    return (tested + untested)[: limit or None], passed_over


def fix_at(root: Path, commit: str) -> Fix | str:
    """One commit, whatever its message and size; or why it cannot be a fix. Raises `GitError` if it is not there."""
    records = git(root, *_LOG, "--no-walk", commit, "--").split(b"\x01", 1)[1:]
    return _read(records[0]) if records else "is a merge"


def _read(record: bytes) -> Fix | str:
    if record.count(b"\x02") != 2:
        return "has control characters in its message"
    header, message, names = map(os.fsdecode, record.split(b"\x02"))
    commit, time, *parents = header.split()
    paths = [path for row in names.split("\0") if (path := row.lstrip("\n"))]
    code = [path for path in paths if grammar_for(path) and not is_test_path(path) and not _NOT_PRODUCT.search(path)]
    rest = [path for path in paths if path not in code]
    if not parents:
        return "has no parent"
    if not code:
        return "changes no product code"
    return Fix(commit, parents[0], int(time), tuple(code), tuple(rest), message)


def _objection(root: Path, fix: Fix) -> str:
    if not FIX_WORDS.search(fix.message) or (_CHORE.search(fix.subject) and not any(map(is_test_path, fix.rest))):
        return "does not read as a bug fix"
    try:
        if len(fix.code) > MAX_FILES or _lines_changed(root, fix.commit, fix.code) > MAX_LINES:
            return f"changes over {MAX_FILES} files or {MAX_LINES} lines"
    except GitError:
        return INCOMPLETE
    return ""


def _lines_changed(root: Path, commit: str, paths: tuple[str, ...]) -> int:
    literal = (f":(literal){path}" for path in paths)
    rows = git(root, "diff-tree", "-r", "--numstat", "--no-commit-id", commit, "--", *literal).splitlines()
    return sum(int(count) for row in rows for count in row.split(b"\t")[:2] if count.isdigit())
