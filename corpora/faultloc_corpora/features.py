"""Telling a commit that adds a feature from one that mends a bug.

Both make a failing test pass, and both often say "fixes #12". But no line was wrong before a feature, so figures on
those commits are reported apart.
"""

from __future__ import annotations

import re
from collections.abc import Iterable

from faultloc_instrument.runs.run import Source
from faultloc_instrument.trees import parse

_TAGS = re.compile(r"^(?:\W*(?:\[[^\]]*\]|(?:fix(?:e[sd])?|close[sd]?|resolve[sd]?|issue)? ?#\d+))*\W*", re.I)
_ANNOUNCES = re.compile(
    r"(?:feat(?:ure)?|enh)\b|(?:[\w./-]+: +)?(?:add(?:s|ed|ing)?|implement\w*|introduc\w+|support\w*|allow\w*|new)\b",
    re.IGNORECASE,
)
_FIXES = re.compile(r"(?:[\w./-]+: +)?(?:bug ?)?fix(?:e[sd]|ing)?\b", re.IGNORECASE)
_MENDS = re.compile(
    r"\b(?:fix\w*\b(?!\W*(?:issue|gh)?\W*\d)|bug|regress|crash|missing|forgot|check|guard|test|incorrect|wrong|broke)",
    re.IGNORECASE,
)


def is_feature(subject: str, files: Iterable[tuple[Source, Source]], new_test_code: str) -> bool:
    """Whether the commit's subject announces a feature, or all its new tests use a name that the commit brings.

    `files` holds each changed file of the product, before and after. "Add support for tuples (fixes #12)" announces a
    feature, and "Add a missing check" does not. "Fix the rounding" is taken at its word.
    """
    subject = _TAGS.sub("", subject)
    if _FIXES.match(subject):
        return False
    if _ANNOUNCES.match(subject) and not _MENDS.search(subject):
        return True
    uses = []
    for before, after in files:
        known = set(re.findall(r"\w+", before.text))
        uses += [use for name, use in _offered(after) if name not in known]
    # A fix may bring a helper and test that too, but then another of its tests shows the bug without it.
    tests = re.split(r"def test\w*", new_test_code)[1:] or [new_test_code]
    return all(any(re.search(use, test) for use in uses) for test in tests)


def _offered(source: Source) -> set[tuple[str, str]]:
    """Each public function, class and parameter, with a pattern for a use of it."""
    offered = set()
    for statement in parse(source).statements:
        if statement.symbol in ("function", "class"):
            name = statement.function.rpartition(".")[2]
            offered.add((name, rf"\.{re.escape(name)}\b|(?<!def )\b{re.escape(name)}\("))
            header = " ".join(source.lines[statement.line - 1 : statement.end_line])
            for parameter in re.findall(r"[(,]\s*(\w+)\s*[:=]", header):
                offered.add((parameter, rf"""\b{parameter}=|["']{parameter}["']"""))
    return {(name, use) for name, use in offered if not name.startswith("_")}
