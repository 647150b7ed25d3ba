"""Meson."""

from __future__ import annotations

import configparser
import json
import re
import secrets
import shlex
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from ...errors import CollectionError, InputError
from ...runs.run import Outcome
from ...system.files import read_text
from ..suite import Rules, TestCommand, with_distinct_ids
from .base import DOCUMENTATION, BuildSystem, newest, replay, text_of

_SWITCH = re.compile(r"((build|enable|with)[-_])?(unit[-_]?)?test(s|ing)?")
_ON = {False: "true", "disabled": "enabled", "auto": "enabled", "false": "true"}
_OPTION = re.compile(r"option\s*\(\s*'([\w-]+)'[^)]*?type\s*:\s*'(boolean|feature)'")
_OUTCOMES: dict[str, Outcome] = {"OK": "passed", "EXPECTEDFAIL": "passed", "SKIP": "skipped", "IGNORED": "skipped"}


class Meson(BuildSystem):
    """Takes the options of the user's build folder. Tests that an option such as `tests` leaves out are switched on."""

    name = "meson"
    top_files = script_names = ("meson.build",)
    declaration = r"^[^#\n]*\btest\s*\("

    @classmethod
    def users_folder(cls, source: Path, root: Path) -> Path | None:
        files = newest(source, root, "meson-info/meson-info.json")
        return next((file.parents[1] for file in files if json.dumps(str(source)) in text_of(file)), None)

    @classmethod
    def users_options(cls, source: Path, root: Path) -> list[str]:
        saved = configparser.ConfigParser(interpolation=None, delimiters=("=",))
        saved.optionxform = str  # type: ignore[assignment, method-assign]
        try:
            if folder := cls.users_folder(source, root):
                saved.read_string(text_of(folder / "meson-private" / "cmd_line.txt"))
            return [f"-D{name}={value}" for name, value in saved["options"].items() if name != "b_coverage"]
        except (configparser.Error, KeyError):
            return []

    def configure(self) -> None:
        self.tools.require("meson", "a meson.build")
        if (self.folder / "build.ninja").is_file():
            return
        declared = _OPTION.findall(text_of(self.source / "meson_options.txt") + text_of(self.source / "meson.options"))
        off = {"boolean": "false", "feature": "disabled"}
        command = ["meson", "setup", str(self.folder), str(self.source), *self.options()]
        self.tools.run(
            [*command, *(f"-D{name}={off[kind]}" for name, kind in declared if DOCUMENTATION.fullmatch(name))]
        )
        switches = [
            f"-D{option['name']}={_ON[option['value']]}"
            for option in self._info("buildoptions")
            if _SWITCH.fullmatch(option["name"]) and option["value"] in tuple(_ON)
        ]
        if switches and not self._info("tests"):
            try:
                self.tools.run([*command[:4], "--reconfigure", "--wrap-mode=nodownload", *switches])
            except CollectionError as error:
                if "download" not in str(error):
                    raise
                self.declined = (
                    f"The option {switches[0]} would download a subproject, so it was left off. To allow that, give "
                    f'--build "meson setup build {switches[0]} && meson compile -C build".'
                )

    def may_have_tests(self) -> bool:
        return bool(self._info("tests"))

    def compile(self) -> None:
        targets = ["all"]
        if "build meson-test-prereq:" in read_text(self.folder / "build.ninja"):
            targets.append("meson-test-prereq")
        self.tools.run(["ninja", f"-j{self.tools.jobs}", *targets], self.folder)

    def _info(self, topic: str) -> Any:
        return json.loads(read_text(self.folder / "meson-info" / f"intro-{topic}.json"))

    def tests(self, arguments: Sequence[str]) -> list[TestCommand]:
        """Introspection leaves out set-ups, what is expected of a test, and part of its environment.

        So Meson first runs `true` in each test's place. If that is no pass, the test's verdict is left to Meson.
        """
        entries = self._info("tests")
        rows, output = self._run(["--wrapper=true", *arguments]) if entries else ([], "")
        if wrapped := "exe wrapper" in output:  # a set-up has its own, so the programs are ended as they start
            rows, output = self._run(arguments, FAULTLOC_PROBE=str(self.folder / "meson-logs" / "probe"))
        if not rows and output:
            raise InputError(
                f"`meson test` could not list the tests: {output.strip()[-500:]}\n"
                "What follows `--` must be arguments of `meson test`; or give the tests with --test-list.",
                "meson-failed",
            )
        scripts = "\n".join(self.scripts("meson.build"))
        given = re.findall(r"(?:^| )(?:-t ?|--timeout-multiplier[= ])([\d.]+)", " ".join(arguments))
        patience = max(map(float, given or re.findall(r"timeout_multiplier\s*:\s*(\d+)", scripts) or ["1"]))
        tests = []
        for entry in entries:
            if (row := next((row for row in rows if _describes(row, entry)), None)) is None:
                continue
            rows.remove(row)
            env = self.own_variables([f"{name}={value}" for name, value in row["env"].items()])
            if "MALLOC_PERTURB_" in env and "MALLOC_PERTURB_" not in entry["env"]:
                env = {**env, "MALLOC_PERTURB_": "165"}  # Meson draws it at random
            usual = wrapped or (row["result"] == "OK" and entry.get("protocol") in (None, "exitcode", "gtest"))
            rules = Rules(
                expect_failure=row["result"] in ("UNEXPECTEDPASS", "EXPECTEDFAIL"),
                crash_may_be_expected=True,
                skip_status=77,
                hard_status=99,
                tap=entry.get("protocol") == "tap",
                referee=None if usual else partial(self._judge, entry, arguments),
            )
            tests.append(
                TestCommand(
                    id=entry["name"],
                    argv=tuple(word for word in row["command"][not wrapped :] if "--gtest_output=" not in word),
                    cwd=Path(entry["workdir"] or self.folder),
                    env=env,
                    rules=rules,
                    timeout=entry["timeout"] * patience or None if (entry["timeout"] or 0) > 0 else None,
                    serial=not entry["is_parallel"],
                    command=shlex.join(["meson", "test", "-C", self.shown_folder(), entry["name"]]),
                )
            )
        return with_distinct_ids(tests)

    def _run(self, arguments: Sequence[str], **env: str) -> tuple[list[Any], str]:
        """The rows of the log of `meson test`, and its output if it failed."""
        log, name = self.folder / "meson-logs", f"faultloc-{secrets.token_hex(4)}"
        done = self.tools.attempt(
            ["meson", "test", "--no-rebuild", f"--logbase={name}", *arguments], self.folder, **env
        )
        rows = [json.loads(row) for file in log.glob(f"{name}*.json") for row in read_text(file).split("\n") if row]
        for file in log.glob(f"{name}*"):
            file.unlink()
        return rows, done.output if done.status else ""

    def _judge(self, entry: Any, arguments: Sequence[str], status: int, output: str) -> Outcome | None:
        """Meson's verdict on a test that ended so."""
        alone = [entry["name"]] if re.fullmatch(r"\w[\w .-]*", entry["name"]) else []
        with replay(status, output) as (command, _):
            rows, _ = self._run([f"--wrapper={shlex.join(command)}", *arguments, *alone])
        return next((_OUTCOMES.get(row["result"], "failed") for row in rows if _describes(row, entry)), None)


def _describes(row: Any, entry: Any) -> bool:
    words, size = row["command"], len(entry["cmd"])
    named = re.search(rf"(^|[ :]){re.escape(entry['name'])}$", row["name"])
    return bool(named) and any(words[at : at + size] == entry["cmd"] for at in range(len(words)))
