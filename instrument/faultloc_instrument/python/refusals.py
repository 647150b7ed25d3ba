"""Why no test ran, or why those that did leave nothing to rank; and what the user can do about it."""

from __future__ import annotations

import re
import shlex
import subprocess
from collections import Counter
from pathlib import Path

from ..errors import CollectionError
from ..runs.run import Run
from ..runs.wording import counted
from ..system.processes import describe_status
from .distributions import PLUGIN_OF
from .remedies import install_command, packaged_folder, shown
from .requirements import Environment
from .suites import Suite
from .supervisor import Supervisor

NO_TESTS = 5  # the exit status of pytest and unittest


def require_something_to_rank(run: Run, suite: Suite) -> None:
    """Refuse a run in which the set-up let no test pass, or that unaccountably ran no line outside the tests."""
    failed = [run.tests[test] for test in run.having("failed")]
    if failed and all(test.obstacle for test in failed):
        if not run.having("passed"):
            causes = Counter(test.obstacle for test in failed).most_common(5)
            lines = [f"{counted(count, 'test')} failed because {cause}." for cause, count in causes]
            raise CollectionError("\n".join([*lines, *_about_guess(suite)]), "setup")
    elif failed and not run.blind_spots and all(source.is_test for source in run.sources):
        home = packaged_folder(suite.survey.project / "_", suite.request.root)
        copy = f"If they import an installed copy of it, run `{install_command(suite, home)}`. " if home else ""
        raise CollectionError(
            f"The tests ran none of the code under {suite.request.root}, so there is nothing to rank. "
            f"{failed[0].id} failed with {failed[0].message.partition(chr(10))[0]}\n"
            f"{copy}If the code is elsewhere, name the folder that holds both it and the tests.",
            "no-coverage",
        )


def why_nothing_ran(suite: Suite, supervisor: Supervisor) -> CollectionError:
    """The error for a run without tests."""
    message, slug = _cause(suite, supervisor)
    return CollectionError("\n".join([message, *_about_guess(suite)]), slug)


def _about_guess(suite: Suite) -> list[str]:
    why = suite.interpreter.chosen_by
    return [f"The tests' Python was {shown(suite.python)} ({why}). Name another with --python."] * bool(why)


def _cause(suite: Suite, supervisor: Supervisor) -> tuple[str, str]:
    python, output = shown(suite.python), supervisor.output
    if not supervisor.journals.steps:
        version = _version(suite.python)
        if version is None:
            return f"{python} does not run as Python. Name the project's interpreter with --python.", "no-python"
        if version < (3, 9):
            return (
                f"{python} is Python {version[0]}.{version[1]}, and faultloc needs 3.9 or newer to run tests in. "
                "Name another interpreter with --python."
            ), "old-python"
    if found := re.search(r"No module named '?(pytest|django)'?$", output, re.MULTILINE):
        return (
            f"These tests need {found[1]}, which is not installed for {python}. "
            f"Run `{install_command(suite, found[1])}`, or name the project's interpreter with --python."
        ), f"no-{found[1]}"
    if plugins := _missing_plugins(suite, output):
        return (
            f"pytest's settings or arguments need {' and '.join(plugins)}, which {python} does not have. "
            f"Run `{install_command(suite, *plugins)}`."
        ), "setup"
    arguments = suite.request.test_args
    if supervisor.status in (0, NO_TESTS):
        chosen = f" with the arguments {' '.join(arguments)}" if arguments else ""
        return (
            f"{suite.name} ran no tests in {suite.cwd}{chosen}. Run faultloc in the project's folder, "
            "or name the tests after `--`, as in `faultloc rank -- checks/cart.py`."
        ), "no-tests"
    return (
        f"{suite.name} {describe_status(supervisor.status)} before it ran a test. "
        f"Make `{shlex.join([str(suite.python), *suite.runner, *arguments])}` work in {suite.cwd} first. "
        f"It said:\n{last_words(supervisor, 15)}"
    ), "pytest-failed" if suite.is_pytest else "runner-failed"


def _missing_plugins(suite: Suite, output: str) -> list[str]:
    options = " ".join(re.findall(r"(?:unrecognized arguments|Unknown config option): (.*)", output)).split()
    named = [PLUGIN_OF.get(option.partition("=")[0]) or PLUGIN_OF.get(option[:2]) for option in options]
    required = " ".join(re.findall(r"Missing required plugins: (.*)", output)).replace(", ", " ").split()
    installed = Environment(suite.python).distributions
    return [name for name in dict.fromkeys([*named, *required]) if name and name not in installed]


def last_words(supervisor: Supervisor, lines: int) -> str:
    """The end of what the test runner printed."""
    return "\n".join(supervisor.output.strip().splitlines()[-lines:])


def _version(python: Path) -> tuple[int, int] | None:
    try:
        answer = subprocess.run([python, "-V"], stdin=subprocess.DEVNULL, capture_output=True, timeout=30, check=False)
    except (OSError, subprocess.SubprocessError):
        return None
    found = re.match(rb"Python (\d+)\.(\d+)", answer.stdout + answer.stderr)
    return (int(found[1]), int(found[2])) if found else None
