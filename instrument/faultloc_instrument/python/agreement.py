"""Holding the journals' outcomes against pytest's own summary, so that no plugin can make the two differ unnoticed."""

from __future__ import annotations

import shlex
from collections.abc import Sequence
from dataclasses import replace

from ..runs.run import TestResult
from ..runs.wording import listing
from .journals import Journals, Step


def with_pytest_outcomes(steps: Sequence[Step], journals: Journals) -> tuple[list[Step], list[str]]:
    """The steps as pytest's summary has them, and warnings of what is known to differ from plain pytest."""
    passed, failed = journals.passed_for_pytest, journals.failed_for_pytest
    agreed = []
    for step in steps:
        result = step.result or {}
        if step.kind == "test" and failed.get(step.id) and result["outcome"] != "failed":
            step = replace(step, result={**result, **failed[step.id], "outcome": "failed"})
        elif step.id in passed and step.id not in failed and result.get("reported"):
            step = replace(
                step, result={"outcome": "passed", "seconds": result["seconds"], "doctest": result["doctest"]}
            )
        agreed.append(step)

    warnings = []
    if missed := [step.id for step in agreed if (step.result or {}).get("unrecorded")]:
        warnings.append(
            f"A plugin ran {listing(missed)} where their lines could not be recorded, so only their outcomes count. "
            "Switch that plugin off, as in `faultloc rank -- -p no:NAME`."
        )
    if options := journals.notes.get("overruled"):
        warnings.append(
            f"Ran all the tests, though {listing(options)} would have plain pytest leave some out: "
            "the ranking needs the passing ones too."
        )
    status = journals.notes.get("status", 0)
    if status not in (0, 5) and agreed and not any((step.result or {})["outcome"] == "failed" for step in agreed):
        warnings.append(
            f"pytest exited with status {status}, though it reported no failed test. Run it by itself to see why."
        )
    return agreed, warnings


def with_command(test: TestResult, journals: Journals) -> TestResult:
    """A failed test with the shell command that runs it alone, if pytest got far enough to say what that is."""
    command = journals.notes.get("command")
    if not command or test.outcome != "failed":
        return test
    target = test.id if command["folder"] == "." else f"{command['folder']}/{test.id}"
    if test.id.rpartition("/")[2] == "conftest.py":  # it is imported for the tests of its folder
        target = target.rpartition("/")[0] or "."
    path = f"PYTHONPATH={shlex.quote(':'.join(command['path']))} " if command["path"] else ""
    return replace(test, command=path + shlex.join([*command["words"], target]))
