"""Tests that no build file declares: programs that were built from test code, or a script that runs the product."""

from __future__ import annotations

import os
import re
import shlex
import tempfile
from pathlib import Path

from ...system.processes import run_command
from ..programs import Programs
from ..roles import VENDORED
from ..suite import TestCommand, with_distinct_ids
from ..toolchain import Toolchain
from .base import DOWNLOADS, text_of

_SCRIPT = re.compile(
    r"([^/]+/){0,2}((run[-_]?(all[-_]?)?)?(unit[-_]?)?tests?|run[-_]?checks?)\.(sh|py|pl)|([^/]+/)?tests?/run(\.sh|\.py)?"
)
_NO_TEST = re.compile(r"bench|fuzz|perf|example|demo|\.so\b", re.IGNORECASE)
_FETCHES = re.compile(DOWNLOADS + r"|urllib|\brequests\b", re.MULTILINE)
_SCRIPT_SECONDS = 180.0


def test_scripts(paths: list[str]) -> list[str]:
    """Those of a project's files that look like the script that runs its tests, the likeliest first."""
    found = [path for path in paths if _SCRIPT.fullmatch(path) and not VENDORED.fullmatch(path)]
    return sorted(found, key=lambda path: ("run" not in path, path.count("/"), path))


def loose_tests(tools: Toolchain, programs: Programs, source: Path, folder: Path) -> list[TestCommand]:
    """The tests of a finished build of `source` in `folder`, whose build system lists none."""
    tree = tools.copy.tree
    paths = {Path(one.path) for one in programs.all() if one.tests}
    tests = [
        TestCommand(path.name, (str(path),), source, serial=True)
        for path in sorted(paths)
        if path.is_relative_to(folder) and path.is_file() and not _NO_TEST.search(str(path.relative_to(folder)))
    ]
    if tests:
        return with_distinct_ids(tests)
    for path in test_scripts(list(tools.copy.originals)):
        text = text_of(script := tree / path)
        if not text or _FETCHES.search(re.sub(r"(?m)^\s*#.*", "", text)):
            continue
        usual = {".py": "python3", ".pl": "perl"}.get(script.suffix, "sh")
        runner = text.partition("\n")[0][2:].split() if text.startswith("#!") else [usual]
        for cwd in dict.fromkeys((folder, source, script.parent, tree)):
            if _starts_a_program(argv := (*runner, str(script)), cwd, tools):
                shown = shlex.join([usual, os.path.relpath(script, cwd)])
                shown = shown if cwd == tree else f"cd {shlex.quote(os.path.relpath(cwd, tree))} && {shown}"
                return [TestCommand(path, argv, cwd, command=shown)]
    return []


def _starts_a_program(argv: tuple[str, ...], cwd: Path, tools: Toolchain) -> bool:
    """Run a script until it starts a program of the project, which then ends it."""
    with tempfile.TemporaryDirectory(prefix="faultloc-") as folder:
        env = {**tools.env, "FAULTLOC_PROBE": f"{folder}/ran"}
        run_command(["/bin/sh", "-c", 'exec "$@"', "sh", *argv], cwd=cwd, env=env, timeout=_SCRIPT_SECONDS)
        return os.path.exists(env["FAULTLOC_PROBE"])
