"""Which failures to rank by, and which statements they make candidates."""

from __future__ import annotations

from collections import Counter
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
    """The failing tests to rank by, and why the others are left out. Flaky ones count only if there are no others."""
    failing, remedies = run.having("failed"), bystanders(run)
    of_the_code = [test for test in failing if test not in remedies]
    steady = [test for test in of_the_code if not run.tests[test].flaky]
    warnings = [
        f"{counted(count, 'test')} failed{', and took no part in the ranking,' * bool(of_the_code)} because {remedy}."
        for remedy, count in Counter(remedies.values()).most_common(_SHOWN_REMEDIES)
    ]
    if steady and (flaky := len(of_the_code) - len(steady)):
        warnings.append(f"{counted(flaky, 'flaky failure')} took no part in the ranking.")
    return steady or of_the_code, warnings


def spectrum_of(run: Run) -> tuple[Spectrum, list[str]]:
    """The candidates of a run, and what the user should know of them. With no failure, all that the tests ran.

    There are none if every failure is the set-up's, or if a blind spot hides all that the failing tests ran.
    """
    failing = run.having("failed")
    telling, warnings = _telling_failures(run)
    suspects = telling if failing else run.having("passed")
    spectrum = Spectrum(Program(run), suspects)
    if failing and not telling:
        return spectrum, warnings
    if not len(spectrum):
        spectrum = Spectrum(Program(run, with_tests=True), suspects)
        if len(spectrum):
            warnings.append("The failing tests ran none of the project's code, so their own lines are ranked.")
        elif failing and run.blind_spots:
            return spectrum, [*warnings, "No line that the failing tests ran was recorded, so none is ranked."]
        else:
            raise _nothing_ran(run)
    if not failing:
        warnings.append("Every test passes, so this ranks by the code and its history alone.")
    elif not spectrum.passing and run.extent == "whole":
        warnings.append("No test passes, so coverage tells little. A few passing tests would sharpen the ranking.")
    elif not spectrum.passing:
        warnings.append("None of the tests that were run passed, so coverage tells little.")
    return spectrum, warnings


def _nothing_ran(run: Run) -> CollectionError:
    failures = [run.tests[test] for test in run.having("failed")]
    first = f" The first, {failures[0].id}, says: {failures[0].message[:300]}" if failures else ""
    return CollectionError(
        "No line of the project ran in these tests, so there is nothing to rank. Check that they use this copy of the "
        f"code.{first}",
        "no-coverage",
    )
