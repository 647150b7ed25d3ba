"""Which failures to rank by, and which statements they make candidates."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from fnmatch import fnmatchcase

from faultloc_instrument.errors import CollectionError, InputError
from faultloc_instrument.runs.run import Run
from faultloc_instrument.runs.wording import counted

from .bystanders import bystanders
from .spectrum import Spectrum
from .statements import Program

_SHOWN_REMEDIES = 5


def select_failing(run: Run, pattern: str | None) -> Run:
    """Leave out the failing tests whose id neither holds the pattern nor matches it as a glob."""
    failing = run.having("failed")
    if pattern is None or not failing:
        return run
    other = {t for t in failing if pattern not in run.tests[t].id and not fnmatchcase(run.tests[t].id, f"*{pattern}*")}
    if len(other) == len(failing):
        listed = ", ".join(run.tests[test].id for test in failing[:5])
        raise InputError(f"No failing test matches {pattern!r}. Give part of an id, such as: {listed}", "no-match")
    return run.keeping([test for test in range(len(run.tests)) if test not in other])


def _telling_failures(run: Run) -> tuple[list[int], list[str]]:
    """The failing tests to rank by, and why the others are left out. If none tells of the code, all of them."""
    failing, remedies = run.having("failed"), bystanders(run)
    telling = [test for test in failing if not run.tests[test].flaky and test not in remedies]
    warnings = [
        f"{counted(count, 'test')} failed{', and took no part in the ranking,' * bool(telling)} because {remedy}."
        for remedy, count in Counter(remedies.values()).most_common(_SHOWN_REMEDIES)
    ]
    if telling and (flaky := len(failing) - len(telling) - len(remedies)):
        warnings.append(f"{counted(flaky, 'flaky failure')} took no part in the ranking.")
    return telling or failing, warnings


def spectrum_of(run: Run) -> tuple[Spectrum, list[str]]:
    """The candidates of a run, and what the user should know of them. With no failure, all that the tests ran."""
    failing = run.having("failed")
    telling, warnings = _telling_failures(run)
    suspects = telling or run.having("passed")
    spectrum = Spectrum(Program(run), suspects)
    if not len(spectrum):
        warnings.append("The failing tests ran none of the project's code, so their own lines are ranked.")
        own = tuple(replace(source, is_test=False) for source in run.sources)
        spectrum = Spectrum(Program(replace(run, sources=own)), suspects)
    if not len(spectrum):
        first = (
            f" The first, {run.tests[failing[0]].id}, says: {run.tests[failing[0]].message[:300]}" if failing else ""
        )
        raise CollectionError(
            f"No line of the project ran in these tests, so there is nothing to rank. Check that they use this copy "
            f"of the code.{first}",
            "no-coverage",
        )
    if not failing:
        warnings.append("Every test passes, so this ranks by the code and its history alone.")
    elif not spectrum.passing:
        warnings.append("No test passes, so coverage tells little. A few passing tests would sharpen the ranking.")
    return spectrum, warnings
