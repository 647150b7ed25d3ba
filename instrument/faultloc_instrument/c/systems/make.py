"""Plain Makefiles, whose `test` or `check` target builds and runs in one step.

The target is made with guest/recipe.sh as its shell, which finds the lines that start a program of the project. Each
becomes a test, so that one failure does not hide the tests after it.
"""

from __future__ import annotations

import json
import os
import re
import shlex
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ...errors import CollectionError
from ...project.layout import is_test_path
from ..suite import TestCommand, with_distinct_ids
from ..toolchain import COMPILER_ERROR, GUEST
from .base import DOWNLOADS, BuildSystem, text_of

_GOALS = ("test", "check", "tests", "run-tests", "run_tests", "runtests", "runtest", "run-test", "unittest", "unit")
_TEST_PROGRAM = re.compile(r"(?!.*(clean|install|fuzz|bench|cov|valgrind|win|docker))(tests?[-_]\w+|\w+[-_]tests?)")
_LOOP = re.compile(r"(.*?\bfor (\w+) in )([\w\s./+-]+?)(\s*;\s*do\b.*\bdone)[\s;]*", re.DOTALL)
_PLAIN = re.compile(r"(\w+=\S* +)*[\w.+-]*/[\w./+-]+( +[\w./+=:,-]+)*")
_COMPARES = re.compile(r"\s*(!|\[|test|diff|cmp|grep|\w+sum|git diff|python3?|perl|sh|bash|\./)")


class _Line(NamedTuple):
    """A line of a recipe that `ran` a program of the project, `compiled` something, or did some `other` thing."""

    kind: str
    cwd: str
    target: str
    text: str
    env: dict[str, str]


class Make(BuildSystem):
    """Builds in the copy itself. `words` are the arguments of a `make` command that the user gave."""

    name = "make"
    top_files = ("GNUmakefile", "makefile", "Makefile")
    script_names = (*top_files, ".mk")
    knows_headers = False
    words: Sequence[str] = ()
    arguments: Sequence[str] = ()

    def _own_folder(self) -> Path:
        return self.source

    def _text(self) -> str:
        return "\n".join(map(text_of, [*(self.source / name for name in self.top_files), *self.source.glob("*.mk")]))

    def _goals(self) -> list[str]:
        named = " ".join(re.findall(r"^([\w -]+?) *::?(?!=)", self._text(), re.MULTILINE)).split()
        in_tests = is_test_path(f"{self.source.relative_to(self.tree)}/x.c")
        goals = [goal for goal in _GOALS if goal in named]
        goals += [goal for goal in ("run", "") if in_tests and goal in (*named, "")]
        return goals or [" ".join(dict.fromkeys(filter(_TEST_PROGRAM.fullmatch, named)))] * any(
            map(_TEST_PROGRAM.fullmatch, named)
        )

    def declares_tests(self) -> bool:
        return bool(self._goals())

    def configure(self) -> None:
        self.tools.require("make", "a Makefile")
        self.tools.require("setsid", "a Makefile")

    def compile(self) -> None:
        # A target that is up to date is not made again, so what earlier runs found is kept.
        self._notes = (
            self.tools.kit / f"make-{re.sub(r'[^a-zA-Z0-9]', '-', str(self.source.relative_to(self.tree)))}.json"
        )
        known = json.loads(text_of(self._notes) or "{}")
        goals = (
            [known["goal"]]
            if known.get("arguments") == list(self.arguments)
            else [*[None] * bool(self.words), *self._goals()] or [""]
        )
        for goal in goals:
            lines = self._record(goal)
            if goals == [known.get("goal", 0)]:
                made = {(line.cwd, line.target) for line in lines}
                lines += [line for row in known["lines"] if (line := _Line(*row))[1:3] not in made]
            self._goal, self._lines = goal, sorted(lines, key=lambda line: line[1:3])
            if any(line.kind == "ran" for line in lines):
                self._notes.write_text(json.dumps({"goal": goal, "arguments": self.arguments, "lines": self._lines}))
                return

    def _record(self, goal: str | None) -> list[_Line]:
        own = re.search(r"^SHELL\s*:?=.*bash", self._text(), re.MULTILINE) and shutil.which("bash")
        self._shell = own or "/bin/sh"
        shutil.copyfile(GUEST / "recipe.sh", recipe := self.tools.kit / "recipe.sh")
        settings = [word for word in self.words if "=" in word]
        words = [*(self.words if goal is None else [*settings, *goal.split()]), *self.arguments]
        with tempfile.TemporaryDirectory(prefix="faultloc-") as folder:
            env = {"FAULTLOC_RECORDS": folder, "FAULTLOC_SHELL": self._shell, "FAULTLOC_DOWNLOADS": DOWNLOADS}
            make = ["make", f"SHELL=/bin/sh {shlex.quote(str(recipe))} @$@"]
            done = self.tools.attempt([*make, f"-j{self.tools.jobs}", *words], self.source, **env)
            guessed = bool(goal and " " in goal)  # some of these programs may be meant for another configuration
            if done.status and (guessed or not re.search(r":\d+:\d+: error: ", done.output)):
                # Many a Makefile expects `make` before `make test`, or cannot run in parallel.
                self.tools.attempt([*make, *settings], self.source, **env)
                Path(folder, "order").unlink(missing_ok=True)
                done = self.tools.attempt([*make, "-k", *words], self.source, **env)
            lines = [self._line(Path(folder, name)) for name in text_of(Path(folder, "order")).split()]
            ran, download = any(line.kind == "ran" for line in lines), text_of(Path(folder, "download")).strip()
        if download and not ran:
            raise CollectionError(
                f"`{shlex.join(['make', *words])}` would download something: {download[:200]}\n"
                "faultloc does not do that unasked. Run that command once yourself, and then faultloc again.",
                "would-download",
            )
        if guessed and any((self.source / name).is_file() for name in str(goal).split()):
            return lines
        if done.status and (not ran or COMPILER_ERROR.search(done.output)):
            raise self.tools.failure(["make", *words], done)
        return lines

    def _line(self, record: Path) -> _Line:
        kind, cwd, target, text, *variables = os.fsdecode(record.read_bytes()).split("\0")
        return _Line(kind, cwd, target, text.replace("\\\n", " ").strip(), dict(self.own_variables(variables)))

    def tests(self, arguments: Sequence[str]) -> list[TestCommand]:
        found: list[tuple[_Line, list[str]]] = []
        runs = [(line.cwd, line.text) for line in self._lines if line.kind == "ran"]
        for before, line in zip([None, *self._lines], self._lines, strict=False):
            same = bool(found) and found[-1][0][1:3] == line[1:3]
            if line.kind == "ran":
                # A program that is built anew under one name must be built before each of its runs.
                again = before and before.kind == "compiled" and runs.count((line.cwd, line.text)) > 1
                found += [
                    (line._replace(text=part), [before.text] * 1 + [part] if again and before else [part])
                    for part in _parts(line.text)
                ]
            elif line.kind == "other" and found and _COMPARES.match(line.text) and "make" not in line.text:
                files = {word for word in re.findall(r"[\w./-]+", line.text) if "." in word or "/" in word}
                users = [steps for _, steps in found if files.intersection(re.findall(r"[\w./-]+", steps[-1]))]
                for steps in [found[-1][1]] if same else users[-1:]:
                    steps.append(line.text)
        place = os.path.relpath(self.source, self.tree)
        words = [*(("-C", place) if place != "." else ()), *(self.words if self._goal is None else self._goal.split())]
        return with_distinct_ids(self._test(line, steps, shlex.join(["make", *words])) for line, steps in found)

    def _test(self, line: _Line, steps: list[str], command: str) -> TestCommand:
        script = steps[0] if len(steps) == 1 else " && ".join(f"( {step}\n)" for step in steps)
        place = os.path.relpath(line.cwd, self.tree)
        name = re.sub(r"\s+", " ", line.text.replace(f"{self.tree}/", ""))
        if loop := _LOOP.fullmatch(name):
            name = loop[3]
        elif len(name) > 60:
            name = line.target
        return TestCommand(
            id=name if place == "." else f"{place}/{name.removeprefix('./')}",
            argv=(self._shell, "-c", script),
            cwd=Path(line.cwd),
            env=line.env,
            serial=True,  # as make runs them
            command=command,
        )


def _parts(line: str) -> Iterator[str]:
    """The tests in one line: each round of a loop over programs, or each of several plain commands."""
    parts = [part.strip() for part in re.split(r"&&|;", line) if part.strip() not in ("", "true", ":", "set -e")]
    if (loop := _LOOP.fullmatch(line)) and line.count("done") == 1:
        yield from (f"{loop[1]}{word}{loop[4]}" for word in loop[3].split())
    elif len(parts) > 1 and all(_PLAIN.fullmatch(part) for part in parts):
        yield from parts
    else:
        yield line
