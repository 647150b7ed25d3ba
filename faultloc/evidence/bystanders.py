"""Failures that tell of the tests' environment, and nothing of the project's code."""

from __future__ import annotations

import re
from pathlib import PurePosixPath

from faultloc_instrument.runs.run import Run, TestResult

_MISSING = re.compile(r"ModuleNotFoundError: No module named '(\w+)'")
_NO_DJANGO = re.compile(r"ImproperlyConfigured: Requested .* settings are not configured")


def bystanders(run: Run) -> dict[int, str]:
    """For each failing test whose environment lacks something: the cause and the remedy.

    The collector, which can look at the environment, says so in `obstacle`. For another tool's results, and for runs
    saved before that was recorded, there is only the message to go by.
    """
    failing = {position: run.tests[position] for position in run.having("failed")}
    if "runner" in run.setup:
        return {position: test.obstacle for position, test in failing.items() if test.obstacle}
    own = {part.removesuffix(".py") for source in run.sources for part in PurePosixPath(source.path).parts}
    return {position: why for position, test in failing.items() if (why := test.obstacle or _guess(run, test, own))}


def _guess(run: Run, test: TestResult, own: set[str]) -> str:
    if _NO_DJANGO.match(test.message):
        return "Django is not set up. Set DJANGO_SETTINGS_MODULE to the module that has the tests' settings"
    if any(frame.path in run.index and not run.sources[run.index[frame.path]].is_test for frame in test.frames):
        return ""  # the project's own code may have misspelt the name
    if (missing := _MISSING.match(test.message)) and missing[1] not in own:
        return f"the module {missing[1]} is missing. Install it, or name the right interpreter with --python"
    return ""
