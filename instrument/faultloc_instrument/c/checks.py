"""Cutting one long test function into its checks, and finding the earlier checks that one of them builds on."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

from ..errors import InputError
from ..system.files import read_text
from .calls import Calls, Node

_PROSE = re.compile(r"""/\*.*?\*/|//[^\n]*|"(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*'""", re.DOTALL)
_CHECK = re.compile(r"(assert|check|expect|verify|test|require|ensure|equal|\b(ok|is|eq|if)\b)\w*\s*\(", re.IGNORECASE)
_VARIABLE = re.compile(r"(?<![\w.:])(?<!->)([a-z_]\w*)\b(?!\s*(?:\(|::))|(?<=[\w>] )(?<!return )([a-z_]\w*)\(")
_SETS = re.compile(r"\s*(?:(?:[\w:<>,]+[\s*&]+)+(\w+)\s*(?:[;({\[]|=)|(\w+)\s*=(?!=))")
_KEYWORDS = re.compile(
    r"if|else|for|while|do|return|int|char|long|short|unsigned|signed|float|double|void|const|static|struct|bool|auto"
    r"|true|false|nullptr|sizeof|new|delete|break|continue|goto|stdout|stderr|\w+_t"
)
_LONGEST_CHECK = 30
_NEIGHBOURS = 3


@dataclass(eq=False)
class Check:
    """The events after `first` and up to `last`, which come from the source `rows` that begin at `line`."""

    first: int
    last: int
    line: int
    rows: list[str] = field(default_factory=list)
    final: bool = True


@lru_cache(maxsize=16)
def _code(path: str, _stamp: int) -> list[str]:
    """A file's lines without comments and strings, counted from 1."""
    return ["", *_PROSE.sub(lambda prose: "\n" * prose[0].count("\n") or " ", read_text(Path(path))).split("\n")]


def _start(code: list[str], line: int) -> int:
    """The first line of the statement that holds a line."""
    for above in range(line, max(line - 8, 1), -1):
        if not code[above - 1].rstrip().endswith((",", "(", "&&", "||", "=")):
            return above
    return line


def checks_of(node: Node, calls: Calls, printed: Sequence[bool]) -> list[Check]:
    """A function's calls, grouped so that each group ends with a check. `printed` marks events with a verdict."""
    steps = sorted(
        [(at - 1, at, calls.events[at].site) for at in node.steps]
        + [(child.first, child.last, child.site) for child in node.children if child.site]
    )
    home, spots = calls.spot(node), calls.programs.lines(site for _, _, site in steps)
    try:
        code = _code(home.path, Path(home.path).stat().st_mtime_ns)
    except (OSError, InputError):
        return []
    end = next((n for n in range(home.line, len(code)) if code[n].startswith("}")), len(code) - 1)
    name = Path(home.path).name
    placed = [
        (last, _start(code, spot.line))
        for _, last, site in steps
        if (spot := spots[site]) and spot.path.endswith(name) and spot.line < len(code)
    ]
    checks: list[Check] = []
    first, lines, seen = node.first, [], set()
    for n, (last, line) in enumerate(placed):
        lines.append(line)
        seen.add(calls.events[last].site)
        then, following = placed[n + 1] if n + 1 < len(placed) else (node.last, end + 1)
        looped = following < line or (following == line and calls.events[then].site in seen)
        if following == line and not looped:
            continue
        top = checks[-1].line + len(checks[-1].rows) if checks else home.line + 1
        top = min(*lines, top if min(lines) - top < _LONGEST_CHECK else end)
        stop = line + _NEIGHBOURS if looped else min(following, line + _LONGEST_CHECK)
        judged = any(_CHECK.search(row) for row in code[line:stop]) or any(printed[last:then])
        if (judged or n + 1 == len(placed)) and calls.works(first, last):
            final = not any(_CHECK.search(row) for row in code[line + 2 : end])
            checks.append(Check(first, last, top, code[top : max(stop, max(lines) + 1)], final))
            first, lines, seen = last, [], set()
    if checks:
        checks[-1].last = node.last
    return checks


def label(check: Check) -> int:
    """The line by which a check is known: its first that checks anything."""
    return check.line + next((n for n, row in enumerate(check.rows) if _CHECK.search(row)), 0)


@lru_cache(maxsize=2**12)
def _variables(row: str) -> set[str]:
    return {name for pair in _VARIABLE.findall(row) for name in pair if name and not _KEYWORDS.fullmatch(name)}


def built_on(checks: Sequence[Check]) -> list[Check]:
    """The earlier checks that handle the variables of the last one, back to where those were set.

    Code that names no variable works on the product's own state, so then the nearest checks count.
    """
    *earlier, own = checks
    live: set[str] = set()
    found = [] if any(map(_variables, own.rows)) else earlier[-_NEIGHBOURS:]
    line = label(own)
    for check in (own, *(one for one in reversed(earlier) if label(one) != line)):
        matters = any(re.fullmatch(r"\s*\w+\(\s*\);\s*", row) for row in check.rows)  # such as `init();`
        for row in reversed(check.rows):
            names, sets = _variables(row), _SETS.match(row)
            if check is own or names & live:
                matters = True
                live |= names
                if sets and len(re.findall(rf"\b{(name := sets[1] or sets[2])}\b", row)) == 1:
                    live.discard(name)
        if matters and check is not own and check not in found:
            found.append(check)
    return found
