"""Building a project with coverage in its copy, and finding its tests."""

from __future__ import annotations

import hashlib
import json
import os
import re
import shlex
import sys
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ..errors import CollectionError, InputError
from ..project.copy import PrivateCopy, project_files
from ..project.inert import C_SUFFIXES
from ..request import Request
from .cases import Splitter
from .programs import Programs
from .suite import TestCommand
from .systems.base import BuildSystem, text_of
from .systems.cmake_options import cached_commands
from .systems.listed import listed_tests, read_test_list
from .systems.loose import loose_tests, test_scripts
from .systems.make import Make
from .systems.search import Candidate, candidates, configured
from .toolchain import COMPILER_ERROR, GUEST, UNITS, Toolchain

_SCRIPT = re.compile(r"(.*/)?((GNU)?[Mm]akefile|CMakeLists\.txt|meson\.build|[^/]*\.(mk|mak|sh|cmake))")
_OPTIONS = re.compile(r"CMake(User)?Presets\.json|meson\.build|meson[._]options.*|configure(\.ac|\.in)?")
_MAKERS = [GUEST.with_name(name) for name in ("toolchain.py", "describe.py", "roles.py")]  # of what a copy keeps
_PROSE = re.compile(r"(.*/)?(README|CHANGELOG|NEWS)[^/]*|faultloc\.toml|\.faultloc/.*")
_PLAIN = "-O0 -finstrument-functions"  # the hooks take each function's address, so `inline` alone will not do
_PLAIN_MAKE = re.compile(r"""make( +([\w./=:+,-]|"[^"$`]*"|'[^']*')+)*""")
_SETTINGS = ("PATH", "CC", "CXX", "CFLAGS", "CXXFLAGS", "CPPFLAGS", "LDFLAGS", "LIBS", "PKG_CONFIG_PATH")
_THREADS = re.compile(rb"pthread_create|thrd_create|pragma omp|uv_thread_create|g_thread_new|std::(j?thread|async)")
_UNDEFINED = re.compile(r"undefined reference to .(\w+)")


class Build:
    """A project's instrumented build. After `update`, `tests` are ready to be run in `tools.env`.

    The `spared` programs will not be run, and need not be brought up to date.
    """

    def __init__(self, request: Request, copy: PrivateCopy, spared: Collection[Path] = ()) -> None:
        self.request, self.copy, self.spared = request, copy, spared
        self.jobs = max(1, request.jobs or len(os.sched_getaffinity(0)))
        self.tests: list[TestCommand] = []
        self.warnings: list[str] = []
        self._commands = read_test_list(request.test_list) if request.test_list else None
        if self._commands and request.test_args:
            raise InputError("A test list takes no arguments after `--`. Put them in its commands.", "bad-usage")
        self._command = request.build
        files = list(project_files(request.root))
        self._candidates = candidates(request.root, files)
        if not self._command and self._commands:
            own = [one for one in self._candidates if not one.folder]
            self._candidates = own
            self._command = None if any(one.kind is not Make for one in own) else "make" if own else ":"
        if not self._command and not self._candidates and not test_scripts(files):
            raise CollectionError(
                f"{request.root} has no CMake, Meson, Autotools or Make build. Give the command that builds the tests "
                'and a file with one test command a line, as in: --build "./build.sh" --test-list tests.txt',
                "no-build-system",
            )
        self.system: BuildSystem | None = None
        self._declined, self._is_built = "", False
        self.programs: Programs
        self.tools: Toolchain

    def update(self) -> None:
        """Copy what changed and build it. Raises `CollectionError` if that fails or yields no test."""
        optimised = self.copy.recipe == self._recipe("-O1")
        try:
            self._update("-O1" if optimised else _PLAIN)
        except CollectionError as error:
            if optimised or not self._lacks_inline_function(str(error)):
                raise
            optimised = True
            self._update("-O1")
        if optimised and not self.warnings:
            self.warnings.append(
                "The project links only if `inline` functions are inlined, so it was built with -O1 and its lines "
                "are less exact. Declare them `static inline` to mend that."
            )

    def unused_by(self, tests: Sequence[TestCommand]) -> set[Path]:
        """The other tests' own programs. Empty if one of these tests is a script or a tool, which may start any."""

        def own_program(test: TestCommand) -> Path | None:
            program = self.programs.at(test.cwd / test.argv[0]) if test.argv else None
            return test.cwd / test.argv[0] if program and program.tests else None

        if not all(map(own_program, tests)):
            return set()
        named = {Path(word or "").name for test in tests for word in (*test.argv, *test.env.values())}
        return {path for path in map(own_program, self.tests) if path and path.name not in named}

    def is_spared(self, test: TestCommand) -> bool:
        """Whether a test's program may be out of date."""
        return bool(test.argv) and test.cwd / test.argv[0] in self.spared

    def splitter(self, timeout: float | None) -> Splitter:
        """What runs this build's tests and splits them into cases."""
        by_tool = bool(self.tools.env.get("GCOV", "").strip())  # gcov can read only whole runs
        return Splitter(self.programs, self.tools.kit / "dependent", timeout, by_stretches=not by_tool)

    def _update(self, level: str) -> None:
        self.request.progress("Building", 0, 0)
        recipe, options = self._recipe(level), self._lasting_options()
        changed = self.copy.sync(recipe)
        if changed == [] and self._is_built:
            return self.copy.commit()
        self._is_built = False
        if changed and not self._can_follow(changed, options):
            if not all(path.endswith(C_SUFFIXES) or _PROSE.fullmatch(path) for path in changed):
                self.copy.wipe()  # the tools remember how it is built, and what its tests are
            changed = self.copy.sync(recipe, afresh=True)
        try:
            self._build(level)
        except CollectionError as error:
            if changed is None or COMPILER_ERROR.search(str(error)):
                raise
            self.copy.wipe()  # such as `mkdir build && ...`, which works only once
            self.copy.sync(recipe)
            self._build(level)
        finally:
            self.copy.commit()
        self._is_built = True

    def _recipe(self, level: str) -> str:
        env = {**os.environ, **self.request.env}
        guest = hashlib.sha256(b"".join(file.read_bytes() for file in sorted([*GUEST.iterdir(), *_MAKERS]))).hexdigest()
        root = self.request.root
        kinds = [(kind.name, folder, kind.users_options(root / folder, root)) for kind, folder in self._candidates]
        return json.dumps([self._command, kinds, level, guest, sys.executable, [env.get(name) for name in _SETTINGS]])

    def _texts(self) -> list[bytes]:
        texts = []
        for path in project_files(self.request.root):
            if path.endswith((*UNITS, ".h", ".hpp")):
                with suppress(OSError):
                    texts.append((self.request.root / path).read_bytes())
        return texts

    def _lasting_options(self) -> list[str]:
        """What the copy's top CMakeLists.txt has CMake remember."""
        chosen = self._remembered()
        return cached_commands(text_of(self.copy.tree / chosen.folder / "CMakeLists.txt")) if chosen else []

    def _can_follow(self, paths: list[str], options: list[str]) -> bool:
        """Whether an incremental build can be trusted after changes to these files. `options` are those from before.

        A build system keeps old options when its top file changes. A Makefile or a command of the user's may know no
        dependencies, so it is trusted only with sources that no other includes.
        """
        chosen = None if self._command else self._remembered()
        if chosen and chosen.kind.knows_headers:
            names = {os.path.relpath(path, chosen.folder or ".") for path in paths}
            return options == self._lasting_options() and not any(map(_OPTIONS.fullmatch, names))
        paths = [path for path in paths if not _PROSE.fullmatch(path)]
        if not all(path.endswith(UNITS) and path in self.copy.originals for path in paths):
            return False
        included = {
            name for text in self._texts() for name in re.findall(rb'include\s*["<](?:.*/)?(.+\.c\w*)[">]', text)
        }
        return included.isdisjoint(os.fsencode(Path(path).name) for path in paths)

    def _lacks_inline_function(self, message: str) -> bool:
        names = "|".join(_UNDEFINED.findall(message)).encode()
        return bool(names) and any(re.search(rb"\binline\b[^;{(]*\b(%s)\s*\(" % names, text) for text in self._texts())

    def _build(self, level: str) -> None:
        new = not (self.copy.folder / "kit").is_dir()
        # Lost updates would leave counters that do not add up; atomic ones are too slow to use without need.
        atomic = " -fprofile-update=atomic" if new and any(map(_THREADS.search, self._texts())) else ""
        self.tools = Toolchain(self.copy, self.request.env, level + atomic, self.jobs)
        self._redirect_scripts()
        self.programs = Programs(self.tools.kit / "programs")
        if self._command:
            self._run_command()
        elif self.system and self.tests:
            self.system.compile()
        else:
            self._search()
        self.programs.prune()
        if not self.tests and self.request.only is None:
            raise self._no_tests()

    def _run_command(self) -> None:
        command = self.tools.redirect(self.copy.relocate(self._command or ""))
        if not self._commands and _PLAIN_MAKE.fullmatch(command):  # it may run the tests too
            self.system = plain = Make(self.tools, self.copy.tree)
            plain.words, plain.arguments = shlex.split(command)[1:], self.request.test_args
            plain.configure()
            plain.compile()
        else:
            self.tools.run(["/bin/sh", "-c", command])
            self.system = None
        if not self._commands:
            self.system = configured(self.tools, self.programs) or self.system
        if not self.tests:
            self._list(loosely=True)

    def _remembered(self) -> Candidate | None:
        name = text_of(self.copy.folder / "kit" / "system")
        return next((one for one in self._candidates if one.name == name), None)

    def _search(self) -> None:
        """Build with the first of the project's build systems that has tests. Those that declare some come first."""
        remembered = self._remembered()
        errors: list[CollectionError] = []
        systems = {one: one.kind(self.tools, self.copy.tree / one.folder) for one in self._candidates}
        declaring = [] if remembered or self._commands else [one for one in systems if systems[one].declares_tests()]
        plan = [(one, False) for one in declaring] + [(one, True) for one in ([remembered] if remembered else systems)]
        for one, loosely in plan:
            if errors and loosely:
                break
            self.system = system = systems[one]
            system.spared = self.spared if remembered else ()
            if isinstance(system, Make):
                system.arguments = self.request.test_args
            try:
                system.configure()
                self._declined = self._declined or system.declined
                if loosely or system.may_have_tests():
                    system.compile()
                    self._list(loosely)
            except CollectionError as error:
                # A part of this build, with a few of its tests, must not stand in for the whole.
                has_parts = one in declaring and any(other.is_part_of(one, self.copy.tree) for other in systems)
                if remembered or has_parts or re.search(r":\d+:\d+: error: ", str(error)):
                    (self.tools.kit / "system").write_text(one.name)
                    raise
                errors.append(error)
            if self.tests or (self.request.test_args and not errors and system.may_have_tests() and not loosely):
                (self.tools.kit / "system").write_text(one.name)
                return
        if errors:
            raise next((error for error in errors if error.slug != "no-build-tool"), errors[0])
        if not self._candidates:
            self._list(loosely=True)

    def _list(self, loosely: bool) -> None:
        """Find the tests of the finished build."""
        tree, system = self.copy.tree, self.system
        if self._commands:
            self.tests = listed_tests(self._commands, self.tools)
        elif system:
            self.tests = system.tests(self.request.test_args)
        if not self.tests and loosely and not self.request.test_args:
            self.tests = loose_tests(
                self.tools, self.programs, *((system.source, system.folder) if system else (tree, tree))
            )
        shown = system.shown_folder() if system else "."
        self.tests = [self._with_direct_command(test, shown) for test in self.tests]

    def _with_direct_command(self, test: TestCommand, shown: str) -> TestCommand:
        """If a test just starts a program, say how the user would start theirs."""
        words = test.argv[2].split() if test.argv[1:2] == ("-c",) and len(test.argv) == 3 else list(test.argv)
        if not words or "/" not in words[0] or not all(re.fullmatch(r"[\w./=:,+*-]+", word) for word in words):
            return test
        program, folder = (test.cwd / words[0]).resolve(), self.system.folder if self.system else self.copy.tree
        if not program.is_relative_to(folder):
            return test

        def users(path: Path) -> str:
            inside = path.is_relative_to(folder)
            return os.path.normpath(
                f"{shown}/{path.relative_to(folder)}" if inside else os.path.relpath(path, self.copy.tree)
            )

        cwd = users(test.cwd)
        rest = [word.replace(str(self.copy.tree), str(self.copy.root)) for word in words[1:]]
        direct = shlex.join([f"./{os.path.relpath(users(program), cwd)}".replace("./../", "../", 1), *rest])
        direct = direct if cwd == "." else f"cd {shlex.quote(cwd)} && {direct}"
        return replace(test, direct=direct, command=test.command or direct)

    def _no_tests(self) -> CollectionError:
        names = " or ".join(dict.fromkeys(one.kind.name for one in self._candidates))
        return CollectionError(
            f"The {'given' if self._command or not names else names} build of {self.request.root} has no tests"
            f"{' that match ' + ' '.join(self.request.test_args) if self.request.test_args else ''}. "
            + (
                self._declined
                or "If an option enables them, give the whole build command with --build; or list them, one shell "
                "command a line, with --test-list FILE."
            ),
            "no-tests",
        )

    def _redirect_scripts(self) -> None:
        """In the copy's build scripts, point full paths of compilers and of the project at their stand-ins."""
        for path in filter(_SCRIPT.fullmatch, self.copy.originals):
            file = self.copy.tree / path
            if file.is_file() and not file.is_symlink():
                text = os.fsdecode(file.read_bytes())
                if (redirected := self.tools.redirect(self.copy.relocate(text))) != text:
                    before = file.stat()
                    file.write_bytes(os.fsencode(redirected))
                    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
