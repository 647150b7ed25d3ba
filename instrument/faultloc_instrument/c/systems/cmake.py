"""CMake and CTest."""

from __future__ import annotations

import json
import os
import re
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...system.files import read_text
from ..suite import Rules, TestCommand, with_distinct_ids
from .base import BuildSystem

_SWITCH = re.compile(r"^((?:\w+_)?(?:UNIT_?)?TEST(?:S|ING)?):BOOL=(?:OFF|FALSE|NO|0)$", re.MULTILINE | re.IGNORECASE)
_ADD_TEST = re.compile(r'^add_test\((?:\[=*\[.*?\]=*\]|\S+) "([^"]+)"', re.MULTILINE)

Properties = Mapping[str, Any]


class CMake(BuildSystem):
    """Tests that an option such as `FOO_BUILD_TESTS` leaves out by default are switched on."""

    name = "cmake"

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._targets: list[str] = []

    def configure(self) -> None:
        self.tools.require("cmake", "a CMakeLists.txt")
        if (self.folder / "cmake_install.cmake").is_file():
            return
        ninja = shutil.which("ninja") and "CMAKE_GENERATOR" not in self.tools.env
        command = ["cmake", "-S", str(self.tree), "-B", str(self.folder), "-Wno-dev", *(["-GNinja"] if ninja else [])]
        self.tools.run(command, CMAKE_POLICY_VERSION_MINIMUM="3.5")
        switches = _SWITCH.findall(read_text(self.folder / "CMakeCache.txt"))
        switches = [name for name in switches if not re.search("DISABLE|SKIP|WITHOUT|(^|_)NO_", name.upper())]
        if switches and not self._programs():
            self.tools.run([*command, *(f"-D{name}=ON" for name in switches)])

    def compile(self) -> None:
        command = ["cmake", "--build", str(self.folder), "--parallel", str(self.tools.jobs)]
        self.tools.run(command)
        # Test programs that are left out of `all` are built by their names.
        missing = [path for path in self._programs() if path.startswith(str(self.folder)) and not os.path.exists(path)]
        self._targets = sorted({*self._targets, *(Path(path).name for path in missing)})
        if self._targets:
            done = self.tools.attempt([*command, "--target", *self._targets])
            if done.status and not re.search("unknown target|No rule to make target", done.output):
                raise self.tools.failure(command, done)

    def _programs(self) -> list[str]:
        return [
            path for file in self.folder.rglob("CTestTestfile.cmake") for path in _ADD_TEST.findall(read_text(file))
        ]

    def tests(self, arguments: Sequence[str]) -> list[TestCommand]:
        folders = sorted(file.parent for file in self.folder.rglob("CTestTestfile.cmake"))
        entries = []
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
        )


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
