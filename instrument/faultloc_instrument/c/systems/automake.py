"""Autotools. Automake cannot list its tests, so `make check` is run once with a recorder in each test's place."""

from __future__ import annotations

import os
import re
import shlex
import tempfile
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

from ..suite import Rules, TestCommand, with_distinct_ids
from ..toolchain import COMPILER_ERROR, GUEST
from .base import BuildSystem

_DRIVER = re.compile(rb"^(\w*LOG_DRIVER = )(?!\$\(FAULTLOC_RECORD\))", re.MULTILINE)
_SERIAL = re.compile(rb"(if \$\(TESTS_ENVIRONMENT\) )(?=\$\$\{dir\}\$\$tst)")
_SERIAL_RECORD = rb'\1$(FAULTLOC_RECORD) $(if $(FAULTLOC_RECORD),--test-name $$tst --xfail " $(XFAIL_TESTS) " --) '
_MAKES_OWN = (
    "MAKEFLAGS",
    "MAKELEVEL",
    "MFLAGS",
    "MAKEOVERRIDES",
    "FAULTLOC_RECORD",
    "FAULTLOC_RECORDS",
    "FAULTLOC_TREE",
)


class Automake(BuildSystem):
    """Builds in the copy itself, which works for more projects than a separate build folder does."""

    name = "autotools"

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        if len(arguments) == 1:
            self.folder = self.tree
        self._listed: tuple[Sequence[str], list[TestCommand]] | None = None

    def configure(self) -> None:
        self.tools.require("make", "a configure script")
        if (self.folder / "config.status").is_file():
            return
        if not (self.tree / "configure").is_file():
            self.tools.require("autoreconf", "a configure.ac and no configure script")
            command = ["autoreconf", "--force", "--install"]
            scripts = [name for name in ("autogen.sh", "bootstrap", "bootstrap.sh") if (self.tree / name).is_file()]
            if (done := self.tools.attempt(command)).status:
                if not scripts:
                    raise self.tools.failure(command, done)
                self.tools.run(["/bin/sh", scripts[0]], NOCONFIGURE="1")
        self.tools.run(["/bin/sh", "./configure"])

    def compile(self) -> None:
        self.tools.run(["make", f"-j{self.tools.jobs}"], self.folder)
        self._listed = ((), self._record(()))  # the test programs are built on the way

    def tests(self, arguments: Sequence[str]) -> list[TestCommand]:
        return self._listed[1] if self._listed and not arguments else self._record(arguments)

    def _record(self, arguments: Sequence[str]) -> list[TestCommand]:
        if not any([_hook(makefile) for makefile in self.folder.rglob("Makefile")]):  # noqa: C419 - hook them all
            has_check = self.tools.attempt(["make", "-n", "check"], self.folder).status == 0
            whole = TestCommand("make check", ("make", "check", *arguments), self.folder, timeout=600)
            return [whole] if has_check and not any(self.scripts("Makefile.am")) else []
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
        env = dict(entry.partition("=")[::2] for entry in variables if entry)
        if "/" not in argv[0] and (cwd / argv[0]).is_file():
            argv[0] = f"./{argv[0]}"
        return TestCommand(
            id=os.path.relpath(cwd / name, self.folder),
            argv=("/bin/sh", "-c", 'exec "$@"', "sh", *argv),  # a script may lack its #! line
            cwd=cwd,
            env={
                key: value for key, value in env.items() if key not in _MAKES_OWN and self.tools.env.get(key) != value
            },
            rules=Rules(
                expect_failure=expected,
                crash_may_be_expected=True,
                skip_status=77,
                hard_status=None if options.get("--enable-hard-errors") == "no" else 99,
                tap=any("tap-driver" in word for word in driver),
            ),
            serial="--xfail" in options,
        )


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
