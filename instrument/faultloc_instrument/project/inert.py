"""Edits that seldom break a test: comments, layout, prints and logging, and the plain renaming of something."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from difflib import SequenceMatcher

from ..trees.c import C
from ..trees.cpp import CPP

_STRING = r""""(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*'"""
_REST = r"\w+|[=!<>+*/%&|^-]=|\S"
_PYTHON = re.compile(rf"#.*|({_STRING}|{_REST})")
_C = re.compile(rf"//.*|/\*(?s:.*?)\*/|^\s*(?:/\*|\* |\*/|\*$).*|({_STRING}|{_REST})", re.M)
_OTHER = re.compile(rf"({_REST})")
_REPORTS = re.compile(
    r"\s*(p?print|pprint\.pp\w*|breakpoint|ic|(\w+\.)*_*(log|logger|logging)\w*\.\w+|sys\.std(err|out)\.(write|flush)"
    r"|f?printf|f?puts|perror|fflush|(\w+_)?(log|trace|dbg|debug)(_\w+)?)\s*\(|\s*(std::)?c(out|err|log)\s*<<"
    r"|\s*(import (logging|pdb|pprint|sys)\s*$|\w+ = logging\.getLogger\(|#\s*include <(stdio\.h|iostream)>)",
    re.IGNORECASE,
)
C_SUFFIXES = (*C.suffixes, *CPP.suffixes)
COMPILED = (*C_SUFFIXES, ".pyx", ".pxd", ".rs", ".f90", ".go")
"""The sources of extension modules. Undoing an edit to one changes nothing for a Python test until it is built."""


def tokens(path: str, text: str) -> list[str]:
    """The words and signs of some lines, without comments, and with one kind of quotation mark in Python."""
    found = filter(None, (pattern := _pattern(path)).findall(text))
    return [token.replace("'", '"') for token in found] if pattern is _PYTHON else list(found)


def token_spans(path: str, text: str) -> list[tuple[int, int]]:
    """Where each of the `tokens` begins and ends."""
    return [found.span(1) for found in _pattern(path).finditer(text) if found[1]]


def _pattern(path: str) -> re.Pattern[str]:
    return _PYTHON if path.endswith((".py", ".pyi")) else _C if path.endswith(C_SUFFIXES) else _OTHER


def only_reports(line: str) -> bool:
    """Whether a line begins a statement that prints or logs."""
    return _REPORTS.match(line) is not None


def is_inert(path: str, old: Sequence[str], new: Sequence[str]) -> bool:
    """Whether two runs of lines differ only in comments, layout, prints and logging.

    >>> is_inert("a.py", ["x = f(a,b)"], ["print(a)", "x = f(", "    a, b,  # both", ")"])
    True
    >>> is_inert("a.py", ["    return x"], ["        return x"])
    False
    """
    sides = [[line for line in lines if tokens(path, line) and not only_reports(line)] for lines in (old, new)]
    before, after = (re.sub(r" ,(?= [)\]}])", "", " ".join(tokens(path, "\n".join(lines)))) for lines in sides)
    if before != after:
        return False
    depths = [[len(line) - len(line.lstrip()) for line in lines] for lines in sides]
    if path.endswith(C_SUFFIXES):
        return True
    return depths[0] == depths[1] if len(sides[0]) == len(sides[1]) else depths[0][0] == depths[1][0]


def renames(pairs: Iterable[tuple[list[str], list[str]]]) -> dict[str, str]:
    """The names that gave way to one other name in several lines, given each changed line's old and new tokens."""
    seen: Counter[tuple[str, str]] = Counter()
    for old, new in pairs:
        steps = SequenceMatcher(None, old[:100], new[:100], autojunk=False).get_opcodes() if old and new else ()
        swaps = {(old[a], new[c]) for kind, a, b, c, d in steps if kind == "replace" and b - a == d - c == 1}
        seen.update(swap for swap in swaps if all(map(str.isidentifier, swap)))
    return {old: new for (old, new), count in reversed(seen.most_common()) if count > 1}
