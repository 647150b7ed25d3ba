"""Autotools. Automake cannot list its tests, so `make check` is run once with a recorder in each test's place."""

from __future__ import annotations

import os
import re
import shlex
import tempfile
from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from pathlib import Path

from ...runs.run import Outcome
from ..suite import Rules, TestCommand, with_distinct_ids
from ..toolchain import COMPILER_ERROR, GUEST
from .base import DOWNLOADS, BuildSystem, newest, replay, text_of
from .make import Make

_DRIVER = re.compile(rb"^(\w*LOG_DRIVER = )(?!\$\(FAULTLOC_RECORD\))", re.MULTILINE)
_SERIAL = re.compile(rb"(if \$\(TESTS_ENVIRONMENT\) )(?=\$\$\{dir\}\$\$tst)")
_SERIAL_RECORD = rb'\1$(FAULTLOC_RECORD) $(if $(FAULTLOC_RECORD),--test-name $$tst --xfail " $(XFAIL_TESTS) " --) '


class Automake(BuildSystem):
    """Builds in the copy itself, which works for more projects than a separate build folder does."""

    name = "autotools"
    top_files = ("configure.ac", "configure.in", "configure")
    script_names = ("Makefile.am", "Makefile.in")
    declaration = r"\bTESTS\s*\+?=|^(check|test)\s*:"
    _listed: list[TestCommand] | None = None

    def _own_folder(self) -> Path:
        return self.source

    @classmethod
    def users_folder(cls, source: Path, root: Path) -> Path | None:
        files = newest(source, root, "config.status")
        return next((file.parent for file in files if file.is_relative_to(source)), None)

    @classmethod
    def users_options(cls, source: Path, root: Path) -> list[str]:
        folder = cls.users_folder(source, root)
        found = folder and re.search(r"^ac_cs_config=(.*)", text_of(folder / "config.status"), re.MULTILINE)
        try:
            return shlex.split(shlex.split(found[1])[0]) if found else []
        except (ValueError, IndexError):
            return []

    def configure(self) -> None:
        self.tools.require("make", "a configure script")
        if (self.folder / "config.status").is_file():
            return
        if not (self.source / "configure").is_file():
            self.tools.require("autoreconf", "a configure.ac and no configure script")
            command = ["autoreconf", "--force", "--install"]
            names = ("autogen.sh", "bootstrap", "bootstrap.sh", "buildconf.sh")
            scripts = [
                name
                for name in names
                if (text := text_of(self.source / name)) and not re.search(DOWNLOADS, text, re.MULTILINE)
            ]
            if (done := self.tools.attempt(command, self.source)).status:
                if not scripts:
                    raise self.tools.failure(command, done)
                self.tools.run(["/bin/sh", scripts[0]], self.source, NOCONFIGURE="1")
        script = self.source / "configure"
        self.tools.run(
            [*([] if os.access(script, os.X_OK) else ["/bin/sh"]), "./configure", *self.options()], self.source
        )

    def compile(self) -> None:
        command = ["make", "-k", f"-j{self.tools.jobs}"]
        done = self.tools.attempt(command, self.folder)
        if done.status and COMPILER_ERROR.search(done.output):
            raise self.tools.failure(command, done)
        self._listed = self._record(())  # the test programs are built on the way
        if done.status and not self._listed:  # otherwise it was something like a manual whose tool is missing
            raise self.tools.failure(command, done)

    def tests(self, arguments: Sequence[str]) -> list[TestCommand]:
        return self._listed if self._listed is not None and not arguments else self._record(arguments)

    def _record(self, arguments: Sequence[str]) -> list[TestCommand]:
        if not any([_hook(makefile) for makefile in self.folder.rglob("Makefile")]):  # noqa: C419 - hook them all
            plain = Make(self.tools, self.folder)
            plain.arguments = arguments
            if not plain.declares_tests():
                return []
            plain.compile()
            return plain.tests(arguments)
        with tempfile.TemporaryDirectory(prefix="faultloc-") as folder:
            recorder = f"FAULTLOC_RECORD=/bin/sh {shlex.quote(str(GUEST / 'record.sh'))}"
            command = ["make", "-k", f"-j{self.tools.jobs}", "check", *arguments]
            done = self.tools.attempt([*command, recorder], self.folder, FAULTLOC_RECORDS=folder)
            order = Path(folder, "order")
            names = order.read_text().split() if order.is_file() else []
            if done.status and (not names or COMPILER_ERROR.search(done.output)):
                raise self.tools.failure(command, done)
            tests = [self._test(os.fsdecode(Path(folder, name).read_bytes()).split("\0")) for name in names]
        # Only the serial harness promises an order, and it records its tests in that order.
        return with_distinct_ids(sorted(tests, key=lambda test: (test.cwd, "" if test.serial else test.id)))

    def _test(self, record: list[str]) -> TestCommand:
        cwd, count = Path(record[0].rstrip("\n")), int(record[1])
        words, variables = record[2 : 2 + count], record[2 + count :]
        driver, argv = words[: words.index("--")], words[words.index("--") + 1 :]
        options = dict(pairwise(driver))
        name = options["--test-name"]
        expected = options.get("--expect-failure") == "yes" or name in options.get("--xfail", "").split()
        env = self.own_variables(variables)
        usual = "--xfail" in options or any(word.endswith("/test-driver") for word in driver)
        place = os.path.normpath(os.path.join(self.shown_folder(), os.path.relpath(cwd, self.folder)))
        if "/" not in argv[0] and (cwd / argv[0]).is_file():
            argv[0] = f"./{argv[0]}"
        return TestCommand(
            id=os.path.relpath(cwd / name, self.folder),
            argv=("/bin/sh", "-c", 'exec "$@"', "sh", *argv),  # a script may lack its #! line
            cwd=cwd,
            env=env,
            rules=Rules(
                expect_failure=expected,
                crash_may_be_expected=True,
                skip_status=77,
                hard_status=None if options.get("--enable-hard-errors") == "no" else 99,
                tap=any("tap-driver" in word for word in driver),
                referee=None if usual else partial(self._judge, driver, cwd),
            ),
            serial="--xfail" in options,
            command=shlex.join(["make", *(["-C", place] * (place != ".")), "check", f"TESTS={name}"]),
        )

    def _judge(self, driver: list[str], cwd: Path, status: int, output: str) -> Outcome | None:
        """The verdict of the project's own test driver on a test that ended so."""
        with replay(status, output) as (command, folder):
            files = {"--log-file": str(folder / "log"), "--trs-file": str(folder / "trs")}
            words = [files.get(before, word) for before, word in pairwise(["", *driver])]
            self.tools.attempt([*words, "--", *command], cwd)
            results = set(re.findall(r"^ *:test-result: *(\w+)", text_of(folder / "trs"), re.MULTILINE))
        if not results:
            return None
        return "failed" if results & {"FAIL", "ERROR", "XPASS"} else "skipped" if results == {"SKIP"} else "passed"


def _hook(makefile: Path) -> bool:
    """Make a generated Makefile of the copy start its tests through `$(FAULTLOC_RECORD)`; false if it has none."""
    if not makefile.is_file():
        return False
    text, before = makefile.read_bytes(), makefile.stat()
    hooked = _SERIAL.sub(_SERIAL_RECORD, _DRIVER.sub(rb"\1$(FAULTLOC_RECORD) ", text))
    if hooked != text:
        makefile.write_bytes(hooked)
        os.utime(makefile, ns=(before.st_atime_ns, before.st_mtime_ns))
    return b"$(FAULTLOC_RECORD)" in hooked
