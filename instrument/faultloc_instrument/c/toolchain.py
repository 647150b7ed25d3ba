"""Running build commands so that every compiler they call adds coverage, with no edit to any build file."""

from __future__ import annotations

import os
import re
import shlex
import shutil
import sys
from collections.abc import Mapping
from pathlib import Path

from ..errors import CollectionError
from ..project.copy import PrivateCopy
from ..system.processes import Command, Finished, describe_status, run_command

GUEST = Path(__file__).parent / "guest"
UNITS = (".c", ".cc", ".cpp", ".cxx")
COMPILER_ERROR = re.compile(r"^\S[^\n]*:\d+(:\d+)?: (fatal )?error: |undefined reference to ", re.MULTILINE)

_NAME = r"(?:[\w.]+-linux-\w+-)?(?:cc|c89|c99|gcc|clang|c\+\+|g\+\+|clang\+\+)(?:-\d[\d.]*)?"
_BY_PATH = re.compile(rf"(?<![\w/.)}}-])/(?:[\w.+-]+/)+{_NAME}(?![\w/.+-])")
_FLAGS = "--coverage -g -fno-lto -fasynchronous-unwind-tables -fno-omit-frame-pointer -U_FORTIFY_SOURCE -Wno-error"
# The system's headers and the large frameworks are never ranked, and are most of the code of a C++ test.
_UNMEASURED = (
    *("/usr/include/", "/usr/lib/", "/usr/bin/../", "/usr/local/include/", "/googletest/", "/googlemock/"),
    *("/gtest/gtest", "/gmock/gmock", "/catch2/", "catch.hpp", "catch_amalgamated.", "doctest.h"),
)
_WRAPPED = (
    "exit signal __sysv_signal sigaction _tcase_add_test UnityDefaultTestRun UnityTestRunner _cmocka_run_group_tests "
    "llvm_gcov_init llvm_gcda_start_file llvm_gcda_emit_function llvm_gcda_emit_arcs llvm_gcda_summary_info "
    "llvm_gcda_end_file"
)
_DESCRIBE = (
    f"import sys; sys.path.append(sys.argv.pop()); import {__package__}.describe as d; d.describe(*sys.argv[1:])"
)
_NOT_INHERITED = "MAKEFLAGS MAKELEVEL MFLAGS GCOV_PREFIX GCOV_PREFIX_STRIP FAULTLOC_CASE FAULTLOC_CHANGE"
_SHOWN_LINES = 25


class Toolchain:
    """Stand-ins for the machine's compilers, and the environment in which builds and tests find them first.

    `said` has the output of each command so far.
    """

    def __init__(self, copy: PrivateCopy, env: Mapping[str, str], flags: str, jobs: int) -> None:
        self.copy, self.jobs, self._flags = copy, jobs, flags
        self.kit = copy.folder / "kit"
        self.said: list[str] = []
        self.env = {**os.environ, **env, "CCACHE_DISABLE": "1", "FAULTLOC_PROGRAMS": f"{self.kit}/programs"}
        self.env.setdefault("PYTHONUNBUFFERED", "1")  # a script's complaint must follow the process that it is about
        self._path = self.env.get("PATH", os.defpath)
        self.env["PATH"] = f"{self.kit}/bin{os.pathsep}{self._path}"
        for name in _NOT_INHERITED.split():
            self.env.pop(name, None)
        if not (self.kit / "runtime.c").is_file():
            self._install()
        for name in ("CC", "CXX"):
            if name in self.env:
                self.env[name] = self._redirect_setting(name, self.env[name])

    def _install(self) -> None:
        found: dict[str, Path] = {}
        pattern = re.compile(_NAME)
        for folder in filter(os.path.isdir, self._path.split(os.pathsep)):
            for name in filter(pattern.fullmatch, os.listdir(folder) if os.access(folder, os.R_OK) else ()):
                if os.access(path := Path(folder, name).absolute(), os.X_OK):
                    found.setdefault(name, path)
        if not found and "CC" not in self.env:
            raise CollectionError("There is no C compiler on PATH. Install gcc or clang.", "no-compiler")
        (self.kit / "commands").mkdir(parents=True, exist_ok=True)
        for name, compiler in found.items():
            self._stand_in(compiler, self.kit / "bin" / name)
        for source in sorted(GUEST.glob("*.c")):  # the last one marks the kit as whole
            shutil.copyfile(source, self.kit / source.name)

    def _stand_in(self, compiler: Path, script: Path) -> Path:
        real = compiler.resolve().name
        own = "-Qunused-arguments" if "clang" in compiler.name + real else ""
        # Many Makefiles set CFLAGS for themselves, and would drop the user's sanitizer.
        given = f"{self.env.get('CFLAGS', '')} {self.env.get('CXXFLAGS', '')}"
        sanitizers = " ".join(re.findall(r"-f(?:no-)?sanitize\S+", given))
        unmeasured = [part for part in _UNMEASURED if part not in f"{self.copy.tree}/"]
        settings = {
            "compiler": str(compiler),
            "family": f"{compiler.name}-{real}",
            "flags": f"{_FLAGS} {own} {self._flags} {sanitizers}",
            "optional": f"-fprofile-exclude-files={';'.join(unmeasured).replace('.', '[.]')} "
            f"-finstrument-functions-exclude-file-list={','.join(unmeasured)}",
            "wraps": "-Wl," + ",".join(f"--wrap={name}" for name in _WRAPPED.split()),
            "kit": str(self.kit),
            "PATH": self._path,
        }
        head = "".join(f"{name}={shlex.quote(value)}\n" for name, value in settings.items())
        python = shlex.join([sys.executable, "-I", "-S", "-c", _DESCRIBE])
        places = shlex.join([self.env["FAULTLOC_PROGRAMS"], str(self.copy.tree), str(GUEST.parents[2])])
        head += f'describe() {{ {python} "$1" {places} 2>/dev/null; }}\n'
        if not script.is_file():
            script.parent.mkdir(parents=True, exist_ok=True)
            script.write_bytes(os.fsencode(f"#!/bin/sh\n{head}") + (GUEST / "compiler.sh").read_bytes())
            script.chmod(0o755)
        return script

    def _stand_in_for(self, compiler: str) -> str:
        if compiler.startswith(str(self.kit)) or not os.path.isfile(compiler):
            return compiler
        return str(self._stand_in(Path(compiler), self.kit / "by-path" / compiler.lstrip("/")))

    def _redirect_setting(self, name: str, value: str) -> str:
        first, *rest = value.split() or [""]
        if not first or Path(first).name in ("ccache", "sccache", "distcc"):
            return self.redirect(value)
        if not (found := shutil.which(first, path=self._path)):
            raise CollectionError(
                f"{name} is {value!r}, but there is no such compiler. Mend or unset it.", "no-compiler"
            )
        return " ".join([self._stand_in_for(os.path.abspath(found)), *rest])

    def redirect(self, text: str) -> str:
        """A command or script in which compilers that are named by their full path are stand-ins too."""
        return _BY_PATH.sub(lambda match: self._stand_in_for(match[0]), text)

    def folders(self) -> list[str]:
        """The folders in which a compiler has run."""
        log = self.kit / "folders"
        return sorted(set(os.fsdecode(log.read_bytes()).splitlines())) if log.is_file() else []

    def require(self, tool: str, reason: str) -> None:
        """Raise `CollectionError` unless a tool is installed."""
        if not shutil.which(tool, path=self._path):
            raise CollectionError(
                f"This project has {reason}, but `{tool}` is not on PATH. Install it, or give --build and --test-list.",
                "no-build-tool",
            )

    def attempt(self, command: Command, cwd: Path | None = None, **env: str) -> Finished:
        """Run a build command, by default at the top of the copy."""
        done = run_command(command, cwd=cwd or self.copy.tree, env={**self.env, **env}, output_limit=2**28)
        self.said.append(done.output)
        return done

    def run(self, command: Command, cwd: Path | None = None, **env: str) -> str:
        """Run a build command and give its output. Raises `CollectionError` with the compiler's error if it fails."""
        done = self.attempt(command, cwd, **env)
        if done.status:
            raise self.failure(command, done)
        return done.output

    def failure(self, command: Command, done: Finished) -> CollectionError:
        """The error for a failed command: its output from the first compiler error on, or else the end of it."""
        words = command[2] if command[:2] == ["/bin/sh", "-c"] else shlex.join(map(str, command))
        first = COMPILER_ERROR.search(done.output)
        if first:
            rows = done.output[done.output.rfind("\n", 0, first.start()) + 1 :].splitlines()[:_SHOWN_LINES]
        else:
            rows = done.output.splitlines()[-_SHOWN_LINES:]
        shown = "\n".join(row[:400] for row in rows)
        message = (
            f"The build failed: `{words}` {describe_status(done.status)}.\n{shown}\n"
            "Mend that, or give the whole build command with --build. It runs in a copy that has no build folder yet."
        )
        return CollectionError(message.replace(str(self.copy.tree), str(self.copy.root)), "build-failed")
