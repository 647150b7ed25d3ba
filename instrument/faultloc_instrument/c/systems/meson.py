"""Meson."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...system.files import read_text
from ..suite import Rules, TestCommand, with_distinct_ids
from .base import BuildSystem

_SWITCH = re.compile(r"((build|enable|with)[-_])?(unit[-_]?)?test(s|ing)?")
_ON = {False: "true", "disabled": "enabled", "auto": "enabled", "false": "true"}


class Meson(BuildSystem):
    """Tests that an option such as `tests` leaves out by default are switched on."""

    name = "meson"

    def configure(self) -> None:
        self.tools.require("meson", "a meson.build")
        if (self.folder / "build.ninja").is_file():
            return
        command = ["meson", "setup", str(self.folder), str(self.tree)]
        self.tools.run(command)
        switches = [
            f"-D{option['name']}={_ON[option['value']]}"
            for option in self._info("buildoptions")
            if _SWITCH.fullmatch(option["name"]) and option["value"] in tuple(_ON)
        ]
        if switches and not self._info("tests"):
            self.tools.run([*command, "--reconfigure", *switches])

    def compile(self) -> None:
        targets = ["all"]
        if "build meson-test-prereq:" in read_text(self.folder / "build.ninja"):
            targets.append("meson-test-prereq")
        self.tools.run(["ninja", f"-j{self.tools.jobs}", *targets], self.folder)

    def _info(self, topic: str) -> Any:
        return json.loads(read_text(self.folder / "meson-info" / f"intro-{topic}.json"))

    def tests(self, arguments: Sequence[str]) -> list[TestCommand]:
        entries = self._info("tests")
        subtle = any(
            re.search("should_fail|expected_fail|add_test_setup", text) for text in self.scripts("meson.build")
        )
        rehearsal = self._rehearse(arguments) if entries and (arguments or subtle) else None
        tests = []
        for entry in entries:
            env, result = {"MALLOC_PERTURB_": "165", **entry["env"]}, ""
            if rehearsal is not None:
                row = next((row for row in rehearsal if _describes(row, entry)), None)
                if row is None:
                    continue
                rehearsal.remove(row)
                own = {name: value for name, value in row["env"].items() if self.tools.env.get(name) != value}
                env, result = {**own, **env}, row["result"]
            tests.append(
                TestCommand(
                    id=entry["name"],
                    argv=tuple(entry["cmd"]),
                    cwd=Path(entry["workdir"] or self.folder),
                    env=env,
                    rules=Rules(
                        expect_failure=result == "EXPECTEDFAIL",
                        crash_may_be_expected=True,
                        skip_status=77,
                        hard_status=99,
                        tap=entry.get("protocol") == "tap",
                    ),
                    timeout=entry["timeout"] if (entry["timeout"] or 0) > 0 else None,
                    serial=not entry["is_parallel"],
                )
            )
        return with_distinct_ids(tests)

    def _rehearse(self, arguments: Sequence[str]) -> list[Any]:
        """Introspection leaves out `should_fail` and test setups, so let Meson run `false` in each test's place."""
        log = self.folder / "meson-logs"
        for old in log.glob("faultloc*.json"):
            old.unlink()
        command = ["meson", "test", "--no-rebuild", "--logbase=faultloc", "--wrapper=false", *arguments]
        done = self.tools.attempt(command, self.folder)
        rows = [json.loads(row) for file in log.glob("faultloc*.json") for row in read_text(file).split("\n") if row]
        if not rows and done.status:
            raise InputError(
                f"`meson test` could not list the tests: {done.output.strip()[-500:]}\n"
                "What follows `--` must be arguments of `meson test`; or give the tests with --test-list.",
                "meson-failed",
            )
        return rows


def _describes(row: Any, entry: Any) -> bool:
    return bool(row["name"].endswith(entry["name"]) and row["command"][1 : 1 + len(entry["cmd"])] == entry["cmd"])
