"""CMake and CTest."""

from __future__ import annotations

import json
import os
import re
import shlex
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ...errors import CollectionError, InputError
from ...project.copy import remove
from ...system.files import read_text
from ..suite import Rules, TestCommand, with_distinct_ids
from ..toolchain import COMPILER_ERROR
from .base import DOCUMENTATION, BuildSystem, newest, text_of
from .cmake_options import chosen_options, downloads, presets, read_cache, test_switches

_ADD_TEST = re.compile(r'^\s*add_test\((?:\[=*\[.*?\]=*\]|\S+) "([^"]+)"', re.MULTILINE)
_NINJA_ALL = re.compile(r"^build (?:.*/)?all: phony (.*)", re.MULTILINE)
_MAKE_ALL = re.compile(r"^(?!.*\.dir/all:)(?:.*/)?all: .*CMakeFiles/(.+)\.dir/all$", re.MULTILINE)
_OPTION = re.compile(r"\b(?:option|cmake_dependent_option)\s*\(\s*(\w+)", re.IGNORECASE)

Properties = Mapping[str, Any]


class CMake(BuildSystem):
    """Takes the options of the user's build folder, or else of a preset. Tests that are off are switched on."""

    name = "cmake"
    top_files = ("CMakeLists.txt",)
    script_names = ("CMakeLists.txt", ".cmake")
    declaration = r"(?i)^[^#\n]*(add_test|enable_testing|\(\s*CTest|discover_tests)"
    _targets: Sequence[str] = ()

    @classmethod
    def users_folder(cls, source: Path, root: Path) -> Path | None:
        folders = (file.parent for file in newest(source, root, "CMakeCache.txt"))
        homes = ((folder, read_cache(folder).get("CMAKE_HOME_DIRECTORY", ("", "/"))[1]) for folder in folders)
        return next((folder for folder, home in homes if Path(home).resolve() == source), None)

    @classmethod
    def users_options(cls, source: Path, root: Path) -> list[str]:
        folder = cls.users_folder(source, root)
        return chosen_options(folder) if folder else []

    def options(self) -> list[str]:
        given = self.users_options(self.original, self.tools.copy.root)
        kept = [option for option in given if option.startswith("-DFETCHCONTENT_")]  # the copy has no build folder
        return [option for option in super().options() if not option.startswith("-DFETCHCONTENT_")] + kept

    def configure(self) -> None:
        self.tools.require("cmake", "a CMakeLists.txt")
        if (self.folder / "cmake_install.cmake").is_file():
            return
        own, named = self.options(), presets(self.source)
        ways = [own] if own else [["--preset", name] for name, plain in named[:1] if plain]
        ways += [way for way in ([], *(["--preset", name] for name, _ in named)) if way not in ways]
        errors, usable = [], []
        for way in ways:
            try:
                self._configure(way)
            except CollectionError as error:
                errors.append(error)
                continue
            if self.may_have_tests():
                return
            usable.append(way)
        if not usable:
            remove(self.folder)
            raise errors[0]
        if usable[0] is not ways[-1]:
            self._configure(usable[0])

    def _configure(self, way: list[str]) -> None:
        remove(self.folder)
        ninja = shutil.which("ninja") and "CMAKE_GENERATOR" not in self.tools.env and "--preset" not in way
        names = {name for text in self.scripts(*self.script_names) for name in _OPTION.findall(text)}
        command = ["cmake", *way, "-S", str(self.source), "-B", str(self.folder), "-Wno-dev"]
        command += [
            f"-D{name}=OFF" for name in sorted(names) if DOCUMENTATION.fullmatch(name) and not _is_negative(name)
        ]
        command += ["-GNinja"] * bool(ninja)
        self.tools.run(command, self.source, CMAKE_POLICY_VERSION_MINIMUM="3.5")
        top = read_text(self.source / "CMakeLists.txt")
        tried: set[str] = set()
        while not self.may_have_tests() and (switches := sorted(set(test_switches(self.folder, top)) - tried)):
            tried.update(switches)
            # What the user's own build has fetched is at hand.
            fetching = [name for name in switches if "FETCHCONTENT_" not in str(way) and downloads(name, self.source)]
            if fetching:
                self.declined = (
                    f"The option {fetching[0]} would download files, so it was left off. To allow that, give "
                    f'--build "cmake -S {os.path.relpath(self.source, self.tree)} -B build -D{fetching[0]}=ON && '
                    'cmake --build build".'
                )
            if options := [f"-D{name}=ON" for name in switches if name not in fetching]:
                command += [*options, "-DFETCHCONTENT_FULLY_DISCONNECTED=ON"]
                self.tools.run(command, self.source, CMAKE_POLICY_VERSION_MINIMUM="3.5")

    def may_have_tests(self) -> bool:
        texts = map(read_text, self.folder.rglob("CTestTestfile.cmake"))
        return any(re.search(r"^\s*(add_test|include)\(", text, re.MULTILINE) for text in texts)

    def _configuration(self) -> str:
        """Of a generator that has several configurations, the one that was built, or else the one for debugging."""
        names = read_cache(self.folder).get("CMAKE_CONFIGURATION_TYPES", ("", ""))[1].split(";")
        if "Multi" not in read_cache(self.folder).get("CMAKE_GENERATOR", ("", ""))[1]:
            return ""
        built = {Path(path).parent.name for path in self._programs() if os.path.exists(path)}
        return min(names, key=lambda name: (name not in built, name != "Debug"))

    def compile(self) -> None:
        command = ["cmake", "--build", str(self.folder), "--parallel", str(self.tools.jobs)]
        command += ["--config", configuration] if (configuration := self._configuration()) else []
        if needed := self._all_but_spared():
            done = self.tools.attempt([*command, "--target", *needed])
            if not done.status:
                return
            if COMPILER_ERROR.search(done.output):
                raise self.tools.failure(command, done)
        done = self.tools.attempt(command)
        if done.status and not COMPILER_ERROR.search(done.output):  # such as a manual whose tool is missing
            is_ninja = (self.folder / "build.ninja").is_file()
            again = self.tools.attempt([*command, "--", *(["-k", "0"] if is_ninja else ["-k"])])
            own = self._own_programs()
            done = again if COMPILER_ERROR.search(again.output) else done
            if done is again or not self.may_have_tests() or (own and not any(map(os.path.exists, own))):
                raise self.tools.failure(command, done)
        elif done.status:
            raise self.tools.failure(command, done)
        # Test programs that are left out of `all` are built by their names.
        paths = self._own_programs()
        missing = {path.name for path in paths} - {path.name for path in paths if path.exists()}
        self._targets = sorted({*self._targets, *missing})
        if self._targets:
            done = self.tools.attempt([*command, "--target", *self._targets])
            if done.status and not re.search("unknown target|No rule to make target", done.output):
                raise self.tools.failure(command, done)

    def _all_but_spared(self) -> list[str]:
        """The targets of `all` and the test programs, less the spared ones. Empty if the generator does not tell."""
        if not self.spared:
            return []
        programs = set(self._own_programs())
        ninja, make = text_of(self.folder / "build.ninja"), text_of(self.folder / "CMakeFiles" / "Makefile2")
        if names := _MAKE_ALL.findall(make):
            return sorted({*names, *(path.name for path in programs)} - {path.name for path in self.spared})
        words = (word for line in _NINJA_ALL.findall(ninja) for word in line.split() if Path(word).name != "all")
        outputs = {self.folder / word for word in words}
        if not outputs or any("$" in str(path) for path in outputs):
            return []
        return sorted(os.path.relpath(path, self.folder) for path in (outputs | programs).difference(self.spared))

    def _own_programs(self) -> list[Path]:
        """The tests' programs that this build makes, as against scripts and installed tools."""
        return [Path(path) for path in self._programs() if path.startswith(str(self.folder))]

    def _programs(self) -> list[str]:
        return [
            path for file in self.folder.rglob("CTestTestfile.cmake") for path in _ADD_TEST.findall(read_text(file))
        ]

    def tests(self, arguments: Sequence[str]) -> list[TestCommand]:
        folders = sorted(file.parent for file in self.folder.rglob("CTestTestfile.cmake"))
        entries = []
        if (configuration := self._configuration()) and "-C" not in arguments:
            arguments = ["-C", configuration, *arguments]
        self._ctest = shlex.join(
            ["ctest", "--test-dir", self.shown_folder(), *(["-C", configuration] * bool(configuration))]
        )
        for top in (folder for folder in folders if not set(folder.parents).intersection(folders)):
            done = self.tools.attempt(["ctest", "--show-only=json-v1", *arguments], top)
            try:
                entries += json.JSONDecoder().raw_decode(done.output, done.output.index('{\n  "'))[0]["tests"]
            except ValueError:
                raise InputError(
                    f"ctest could not list the tests: {done.output.strip()[:500]}\n"
                    "It must be version 3.14 or newer, and what follows `--` must be arguments of ctest.",
                    "ctest-failed",
                ) from None
        settings = [{item["name"]: item["value"] for item in entry.get("properties", ())} for entry in entries]
        fixtures: dict[tuple[str, str], list[str]] = {}
        for entry, properties in zip(entries, settings, strict=True):
            for role in ("FIXTURES_SETUP", "FIXTURES_REQUIRED", "FIXTURES_CLEANUP"):
                for fixture in properties.get(role, ()):
                    fixtures.setdefault((role, fixture), []).append(entry["name"])
        return with_distinct_ids(self._test(*pair, fixtures) for pair in zip(entries, settings, strict=True))

    def _test(
        self, entry: Properties, properties: Properties, fixtures: Mapping[tuple[str, str], list[str]]
    ) -> TestCommand:
        def partners(own: str, other: str) -> tuple[str, ...]:
            names = properties.get(f"FIXTURES_{own}", ())
            return tuple(test for name in names for test in fixtures.get((f"FIXTURES_{other}", name), ()))

        cwd = Path(properties.get("WORKING_DIRECTORY", self.folder))
        pattern = re.sub(r"[][\\^$.|?*+()]", r"\\\g<0>", entry["name"])
        needs, verdict = partners("REQUIRED", "SETUP"), None
        lacking = [name for name in properties.get("REQUIRED_FILES", ()) if not (cwd / name).exists()]
        if properties.get("DISABLED"):
            verdict = ("skipped", "")
        elif not entry.get("command"):
            verdict = ("failed", "CTest cannot find the test's program.")
        elif lacking and not needs and not properties.get("DEPENDS"):
            verdict = ("failed", f"The required file {lacking[0]} is missing.")
        return TestCommand(
            id=entry["name"],
            argv=tuple(entry.get("command", ())),
            cwd=cwd,
            env=_environment(properties, self.tools.env),
            rules=Rules(
                expect_failure=bool(properties.get("WILL_FAIL")),
                skip_status=properties.get("SKIP_RETURN_CODE"),
                pass_patterns=tuple(properties.get("PASS_REGULAR_EXPRESSION", ())),
                fail_patterns=tuple(properties.get("FAIL_REGULAR_EXPRESSION", ())),
                skip_patterns=tuple(properties.get("SKIP_REGULAR_EXPRESSION", ())),
            ),
            timeout=properties.get("TIMEOUT") or None,
            after=(
                *properties.get("DEPENDS", ()),
                *needs,
                *partners("CLEANUP", "REQUIRED"),
                *partners("CLEANUP", "SETUP"),
            ),
            needs=needs,
            cleanups=partners("REQUIRED", "CLEANUP") + partners("SETUP", "CLEANUP"),
            locks=frozenset(properties.get("RESOURCE_LOCK", ())),
            serial=bool(properties.get("RUN_SERIAL")),
            verdict=verdict,  # type: ignore[arg-type]
            command=f"{self._ctest} --output-on-failure -R {shlex.quote(f'^{pattern}$')}",
        )


def _is_negative(option: str) -> bool:
    return bool(re.search("DISABLE|SKIP|WITHOUT|(^|_)NO_", option, re.IGNORECASE))


def _environment(properties: Properties, inherited: Mapping[str, str]) -> dict[str, str | None]:
    given = dict(entry.partition("=")[::2] for entry in properties.get("ENVIRONMENT", ()))
    env: dict[str, str | None] = dict(given)
    for entry in properties.get("ENVIRONMENT_MODIFICATION", ()):
        name, _, rest = entry.partition("=")
        operation, _, value = rest.partition(":")
        old = env.get(name, inherited.get(name)) or ""
        glue = {"path": os.pathsep, "cmake": ";"}.get(operation.partition("_")[0], "") if old else ""
        if operation.endswith("pend"):
            env[name] = old + glue + value if operation.endswith("append") else value + glue + old
        else:
            env[name] = {"set": value, "reset": given.get(name, inherited.get(name))}.get(operation)
    return env
