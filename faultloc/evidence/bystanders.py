"""Failures that tell of the tests' environment, and nothing of the project's code."""

from __future__ import annotations

import re
from pathlib import PurePosixPath

from faultloc_instrument.runs.run import Run, TestResult

_MISSING = re.compile(r"ModuleNotFoundError: No module named '(\w+)'")
_NO_DJANGO = re.compile(r"ImproperlyConfigured: Requested .* settings are not configured|AppRegistryNotReady: ")


def bystanders(run: Run) -> dict[int, str]:
    """For each failing test whose environment lacks something: the cause and the remedy."""
    own = {part.removesuffix(".py") for source in run.sources for part in PurePosixPath(source.path).parts}
    return {test: remedy for test in run.having("failed") if (remedy := _remedy(run, run.tests[test], own))}


def _remedy(run: Run, test: TestResult, own: set[str]) -> str:
    if any(frame.path in run.index and not run.sources[run.index[frame.path]].is_test for frame in test.frames):
        return ""  # the project's own code may ask for the wrong thing
    if (missing := _MISSING.match(test.message)) and missing[1] not in own:
        return f"the module {missing[1]} is missing. Install it, or name the right interpreter with --python"
    if _NO_DJANGO.match(test.message):
        return "Django is not set up. Install pytest-django, and run `faultloc rank -- --ds SETTINGS_MODULE`"
    return ""
