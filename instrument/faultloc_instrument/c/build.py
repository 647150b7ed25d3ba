"""Building a project with coverage in its copy, and finding its tests."""

from __future__ import annotations

import hashlib
import json
import os
import re
from contextlib import suppress
from pathlib import Path

from ..errors import CollectionError, InputError
from ..project.copy import PrivateCopy, project_files
from ..request import Request
from .suite import TestCommand
from .systems.automake import Automake
from .systems.base import BuildSystem
from .systems.cmake import CMake
from .systems.listed import listed_tests, read_test_list
from .systems.meson import Meson
from .toolchain import COMPILER_ERROR, GUEST, Toolchain

_SYSTEMS: dict[str, type[BuildSystem]] = {
    "CMakeLists.txt": CMake,
    "meson.build": Meson,
    "configure.ac": Automake,
    "configure.in": Automake,
    "configure": Automake,
}
_CONFIGURED: dict[str, type[BuildSystem]] = {"CMakeCache.txt": CMake, "meson-info": Meson, "config.status": Automake}
_MAKEFILES = ("GNUmakefile", "makefile", "Makefile")
_SCRIPT = re.compile(r"(.*/)?((GNU)?[Mm]akefile|CMakeLists\.txt|meson\.build|[^/]*\.(mk|mak|sh|cmake))")
_OPTIONS = re.compile(r"CMakeLists\.txt|meson\.build|meson[._]options.*|configure(\.ac|\.in)?")
_SETTINGS = ("PATH", "CC", "CXX", "CFLAGS", "CXXFLAGS", "CPPFLAGS", "LDFLAGS", "LIBS", "PKG_CONFIG_PATH")
_THREADS = re.compile(rb"pthread_create|thrd_create|pragma omp|uv_thread_create|g_thread_new")
_UNDEFINED = re.compile(r"undefined reference to .(\w+)")


class Build:
    """A project's instrumented build. After `update`, `tests` are ready to be run in `tools.env`."""

    def __init__(self, request: Request, copy: PrivateCopy) -> None:
        self.request, self.copy = request, copy
        self.jobs = max(1, request.jobs or len(os.sched_getaffinity(0)))
        self.tests: list[TestCommand] = []
        self.warnings: list[str] = []
        self._commands = read_test_list(request.test_list) if request.test_list else None
        if self._commands and request.test_args:
            raise InputError("A test list takes no arguments after `--`. Put them in its commands.", "bad-usage")
        self._kinds = list(dict.fromkeys(kind for name, kind in _SYSTEMS.items() if (request.root / name).is_file()))
        self._command = request.build
        if not self._command and not self._kinds:
            if not self._commands:
                raise CollectionError(
                    f"{request.root} has no CMake, Meson or Autotools build. Give the command that builds the tests "
                    'and a file with one test command a line, as in: --build "make tests" --test-list tests.txt',
                    "no-build-system",
                )
            self._command = "make" if any((request.root / name).is_file() for name in _MAKEFILES) else ":"
        self.system: BuildSystem | None = None
        self.tools: Toolchain

    def update(self) -> None:
        """Copy what changed and build it. Raises `CollectionError` if that fails or yields no test."""
        optimised = self.copy.recipe == self._recipe("-O1")
        try:
            self._update("-O1" if optimised else "-O0")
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

    def _update(self, level: str) -> None:
        self.request.progress("Building", 0, 0)
        recipe = self._recipe(level)
        changed = self.copy.sync(recipe)
        if changed and not self._can_follow(changed):
            self.copy.wipe()
            changed = self.copy.sync(recipe)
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

    def _recipe(self, level: str) -> str:
        env = {**os.environ, **self.request.env}
        guest = hashlib.sha256(b"".join(file.read_bytes() for file in sorted(GUEST.iterdir()))).hexdigest()
        kinds = [kind.name for kind in self._kinds]
        return json.dumps([self._command, kinds, level, guest, [env.get(name) for name in _SETTINGS]])

    def _texts(self) -> list[bytes]:
        texts = []
        for path in project_files(self.request.root):
            if path.endswith((".c", ".h")):
                with suppress(OSError):
                    texts.append((self.request.root / path).read_bytes())
        return texts

    def _can_follow(self, paths: list[str]) -> bool:
        """Whether an incremental build can be trusted after changes to these files.

        A build system keeps old options when its top file changes. A command of the user's may know no dependencies,
        so it is trusted only with C files that no other includes.
        """
        if not self._command:
            return not any(_OPTIONS.fullmatch(path) for path in paths)
        if not all(path.endswith(".c") and path in self.copy.originals for path in paths):
            return False
        included = {name for text in self._texts() for name in re.findall(rb'include\s*["<](?:.*/)?(.+\.c)[">]', text)}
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
        if self._command:
            self._compile()
            self.system = None if self._commands else self._configured_system()
        else:
            self.system = self._configure()
            self._compile()
        if self.tests:
            return
        if self._commands:
            self.tests = listed_tests(self._commands, self.tools)
        elif self.system:
            self.tests = self.system.tests(self.request.test_args)
        if not self.tests and self.request.only is None:
            raise CollectionError(
                f"The {self.system.name if self.system else 'given'} build of {self.request.root} has no tests"
                f"{' that match ' + ' '.join(self.request.test_args) if self.request.test_args else ''}. "
                "If an option enables them, give the whole build command with --build; or list them, one shell "
                "command a line, with --test-list FILE.",
                "no-tests",
            )

    def _configure(self) -> BuildSystem:
        """The first of the project's build systems that can be configured."""
        errors = []
        for kind in self._kinds:
            try:
                (system := kind(self.tools)).configure()
                return system
            except CollectionError as error:
                if error.slug != "no-build-tool":
                    raise
                errors.append(error)
        raise errors[0]

    def _configured_system(self) -> BuildSystem | None:
        """The build system that the user's command has set up, if any."""
        for depth in ("", "*/", "*/*/"):
            for mark, kind in _CONFIGURED.items():
                for found in sorted(self.copy.tree.glob(depth + mark)):
                    return kind(self.tools, found.parent)
        return None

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

    def _compile(self) -> None:
        if self._command:
            self.tools.run(["/bin/sh", "-c", self.tools.redirect(self.copy.relocate(self._command))])
        elif self.system:
            self.system.compile()
