"""What the compiler finds suspicious in edited files, such as a pointer that stands for a number.

Each file is compiled once more, with the build's own include paths and definitions, and with warnings in the place of
its other flags. The user's files are only read.
"""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from time import monotonic
from typing import NamedTuple

from ..project.copy import PrivateCopy, last_copy
from ..request import Request
from ..runs.run import CompilerWarning, Run
from ..system.processes import run_command
from .toolchain import UNITS

_SECONDS = 10.0
_FLAGS = "-S -o /dev/null -O0 -Wall -Wextra -fno-diagnostics-color"
_OF_GCC = "-Wlogical-op -Wduplicated-cond -Wduplicated-branches -ftrack-macro-expansion=0"
_OF_CLANG = "-Wconditional-uninitialized -Wimplicit-fallthrough -Wcomma"
_FOLDERS = ("-I", "-isystem", "-iquote", "-idirafter")
_WITH_VALUE = (*_FOLDERS, "-D", "-U", "-x", "-include", "-imacros", "-isysroot")
_KEPT = re.compile(
    r"-(std=.*|ansi|pthread|nostdinc.*|m[\w.=-]+|-sysroot=.*)"
    r"|-f(no-)?((un)?signed-char|exceptions|rtti|openmp|permissive|ms-extensions|gnu89-inline|freestanding|coroutines)"
)
_WARNING = re.compile(r"^(\S.*?):(\d+):\d+: warning: (.*?)(?: \[-W([\w+-]+).*\])?$", re.MULTILINE)
# Sound code is full of these.
_STYLE = re.compile(
    r"sign-compare|pointer-sign|missing-.*|deprecated.*|unknown-.*|comment|cpp|attributes|ignored-.*|reorder.*|trigraphs"
    r"|char-subscripts|.*-qualifiers|cast-function-type|old-style.*|implicit-int|write-strings|format-truncation"
    r"|unused-(parameter|label|local.*|const.*|result)|c\+\+.*|c\d\d.*|#.*|.*-prototypes?|variadic-macros|long-long"
)
_INCLUDE = re.compile(r'^\s*#\s*include\s*["<](?:.*/)?([^/">]+)[">]', re.MULTILINE)


class _Command(NamedTuple):
    """How the build compiled the `source`, which is a path in the project."""

    source: str
    compiler: str
    options: tuple[str, ...]
    cwd: Path


class Linter:
    """Knows how the run's build compiled each file. Make it before experiments build anything else."""

    def __init__(self, request: Request) -> None:
        self._request = request
        self._commands: dict[str, _Command] = {}
        if folder := last_copy(request.root, request.env):
            copy = PrivateCopy(request.root, folder)
            with suppress(OSError, ValueError):  # another run may be writing there
                files = sorted((copy.folder / "kit" / "commands").iterdir(), key=lambda file: file.stat().st_mtime)
                self._commands = {one.source: one for file in files for one in _commands(copy, file)}

    def warnings(self, run: Run) -> tuple[CompilerWarning, ...]:
        """For the edited files of the product, as far as a few seconds allow."""
        edited = (run.sources[run.index[edit.path]] for edit in run.edits if edit.path in run.index)
        paths = dict.fromkeys(source.path for source in edited if not source.is_test)
        ran = {path for test in run.having("failed") for path in run.by_path(run.covered[test])}
        units = (_unit_of(path, run, self._commands, ran) for path in sorted(paths, key=lambda path: path not in ran))
        deadline = monotonic() + _SECONDS
        with ThreadPoolExecutor(self._request.jobs or len(os.sched_getaffinity(0))) as pool:
            found = pool.map(lambda unit: self._compile(unit, deadline), filter(None, dict.fromkeys(units)))
            return tuple(dict.fromkeys(one for own in found for one in own if one.path in paths))

    def _compile(self, source: str, deadline: float) -> list[CompilerWarning]:
        root, (_, compiler, options, cwd) = self._request.root, self._commands[source]
        own = _OF_CLANG if "clang" in Path(compiler).resolve().name + Path(compiler).name else _OF_GCC
        words = [compiler, *options, *_FLAGS.split(), *own.split(), str(root / source)]
        env, output = {**os.environ, **self._request.env, "LC_ALL": "C"}, ""
        if (left := deadline - monotonic()) > 0:
            with suppress(OSError):
                output = run_command(words, cwd=cwd if cwd.is_dir() else root, env=env, timeout=left, grace=0).output
        return [
            CompilerWarning(os.path.relpath(path, root), int(line), text, flag)
            for path, line, text, flag in _WARNING.findall(output)
            if os.path.isabs(path) and not _STYLE.fullmatch(flag)
        ]


def _commands(copy: PrivateCopy, file: Path) -> Iterator[_Command]:
    """From a record of guest/compiler.sh. Headers are sought among the user's files, then among the generated ones."""
    folder, compiler, *words = os.fsdecode(file.read_bytes()).split("\0")[:-1]
    cwd, options, later, sources = Path(folder), [], [], []

    def inside(word: str) -> str | None:
        path = Path(os.path.normpath(cwd / word))
        return str(path.relative_to(copy.tree)) if path.is_relative_to(copy.tree) else None

    for word in (rest := iter(words)):
        if flag := next((flag for flag in _WITH_VALUE if word.startswith(flag)), None):
            value = word.removeprefix(flag) or next(rest, "")
            own = inside(value) if flag in _FOLDERS else None
            options += [flag, str(copy.root / own) if own else value]
            later += ["-idirafter", str(cwd / value)] if own else []
        elif _KEPT.fullmatch(word):
            options.append(word)
        elif word.endswith(UNITS) and (own := inside(word)):
            sources.append(own)
    for source in sources:
        yield _Command(source, compiler, (*options, *later, "-idirafter", str((copy.tree / source).parent)), cwd)


def _unit_of(path: str, run: Run, units: Collection[str], ran: Collection[str]) -> str | None:
    """The file itself if it is compiled; or else a short one that includes it, best one that the failing tests ran."""
    level: Sequence[str] = [path]
    seen = {path}
    while level and not (found := [one for one in level if one in units]):
        names = {Path(one).name for one in level}
        level = [s.path for s in run.sources if s.path not in seen and not names.isdisjoint(_INCLUDE.findall(s.text))]
        seen.update(level)
    return min(found, key=lambda one: (one not in ran, len(run.sources[run.index[one]].text))) if level else None
