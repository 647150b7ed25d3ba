"""Takes the values of the variables that a line mentions, just before the line runs."""

from __future__ import annotations

import keyword
import posix
import re
from types import CodeType, FrameType
from typing import Optional

from .display import HIDDEN, MISSING, attribute, facts, is_code, is_secret
from .journal import real
from .project import Project

MOST_NAMES = 6  # of one line
MOST_VISITS = 16  # to one line in one test; a loop may make millions
INNER_FRAMES = 8

Visit = dict[str, tuple[str, str, Optional[float]]]
"""For each name, such as `self.total`, what `display.facts` says of its value."""

Watched = tuple[str, int, int, str, list[Visit]]
"""A path, a line, and the line where its function begins. Then "all" or "first" with its different visits, or "last"
with the one that a failure ended."""

# Compiling these takes longer than a quick test, so that is left until one fails.
_STRING = r"""(?i)(?<!\w)([rbuft]{0,2})("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|["'].*)|#.*"""
_TARGETS = r"^[\w\s,.*]+(:[^=<>!]+)?=(?!=)|^\s*(async\s+)?for\s.*?\sin\s|\sas\s+\w+"
_NAME = r"(?<![\w.])[^\W\d]\w*(?:\.[^\W\d]\w*)*(?![\w.]|\s*:?=(?!=))"
_DEFINITION = r"\s*(@|(def|async def|class|import|from|global|nonlocal)\s)"


def names_in(text: str) -> list[list[str]]:
    """What a line of source reads: `[["order", "to"], ["n"]]` for `x = order.to + n`.

    Parsing the file would be more exact, but takes longer than most tests. A word that is no variable is passed over.
    """

    def fields(found: re.Match[str]) -> str:
        is_formatted = (found[1] or "").lower().strip("rbu")
        return f"({' '.join(re.findall(r'{([^{}!:=]*)', found[2])) if is_formatted else ''})"

    if re.match(_DEFINITION, text):
        return []
    names = dict.fromkeys(re.findall(_NAME, re.sub(_TARGETS, " ", re.sub(_STRING, fields, text[:400]))))
    return [name.split(".") for name in names if not keyword.iskeyword(name)]


def read(frame: FrameType, names: list[list[str]], depth: int) -> Visit:
    """The values of these names. Of `a.b.c`, as much is followed as is stored data."""
    visit: Visit = {}
    try:
        own = frame.f_locals if frame.f_code.co_flags & 1 else {}  # a class body's names may be in any mapping
        for first, *rest in names:
            is_local = first in own
            value, name = own[first] if is_local else dict.get(frame.f_globals, first, MISSING), first
            for part in rest if value is not MISSING else ():
                inner = attribute(value, part)
                if inner is MISSING:
                    break
                value, name = inner, f"{name}.{part}"
            is_class = issubclass(type(value), type) and (not is_local or name == "cls")
            if not (value is MISSING or is_code(value) or is_class or name in visit or (name == "self" and rest)):
                shown = facts(value, depth)
                hide = shown[1] in ("str", "bytes") and shown[2] and is_secret(name)
                visit[name] = (HIDDEN, shown[1], None) if hide else shown
                if len(visit) == MOST_NAMES:
                    break
    except Exception:  # as when the stack is nearly full, or another thread changes a container
        pass
    return visit


class Watcher:
    """Gathers values at some `lines`, given by path. A `brief` one does not look inside containers and objects."""

    def __init__(self, project: Project, lines: dict[str, list[int]], *, brief: bool = False) -> None:
        self._project, self._depth = project, 0 if brief else 2
        self._names: dict[str, dict[int, list[list[str]]]] = {}
        for path, numbers in lines.items():
            source = _source(f"{project.root}{path}")
            found = ((line, names_in(source[line - 1])) for line in numbers if line <= len(source))
            self._names[path] = {line: names for line, names in found if names}
        self._by_filename: dict[str, dict[int, list[list[str]]]] = {}
        self._visits: dict[tuple[str, int, int], list[Visit]] = {}

    def lines_of(self, code: CodeType) -> dict[int, list[list[str]]]:
        """The watched lines of the file that has this code."""
        filename = code.co_filename
        if filename not in self._by_filename:
            self._by_filename[filename] = self._names.get(self._project.relative(filename) or "", {})
        return self._by_filename[filename]

    def visit(self, frame: FrameType, line: int) -> bool:
        """`frame` is about to run `line`. Returns whether to call again when it next does."""
        names = self.lines_of(frame.f_code).get(line)
        if not names:
            return False
        visits = self._visits.setdefault((frame.f_code.co_filename, line, frame.f_code.co_firstlineno), [])
        if len(visits) <= MOST_VISITS:
            visits.append(read(frame, names, self._depth))
        return len(visits) <= MOST_VISITS

    def take(self) -> list[Watched]:
        """What has been gathered since the last call."""
        gathered, self._visits = self._visits, {}
        taken = []
        for (filename, line, function), visits in list(gathered.items()):
            different = list({tuple(visit.items()): visit for visit in visits[::-1] if visit}.values())[::-1]
            if different:
                extent = "all" if len(visits) <= MOST_VISITS else "first"
                taken.append((self._project.relative(filename) or "", line, function, extent, different))
        return taken


def values_in_traceback(error: BaseException, project: Project) -> list[Watched]:
    """The values in the project's innermost frames, as the exception left them."""
    places = []
    entry = error.__traceback__
    while entry is not None:
        if path := project.relative(entry.tb_frame.f_code.co_filename):
            places.append((path, entry.tb_lineno or 0, entry.tb_frame))
        entry = entry.tb_next
    taken: dict[tuple[str, int], Watched] = {}
    for path, line, frame in places[-INNER_FRAMES:]:
        text = _source(f"{project.root}{path}")[line - 1 : line]
        if visit := read(frame, names_in("".join(text)), 2):
            taken[path, line] = (path, line, frame.f_code.co_firstlineno, "last", [visit])
    return list(taken.values())


def _source(filename: str) -> list[str]:
    """A file's lines. Tests may have replaced `open`."""
    try:
        handle = real.open(filename, posix.O_RDONLY)
        try:
            return str(real.read(handle, real.stat(handle).st_size).decode("utf-8", "replace")).split("\n")
        finally:
            real.close(handle)
    except OSError:
        return []
