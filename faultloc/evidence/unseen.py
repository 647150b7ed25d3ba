"""The chance that the fault lies where faultloc cannot see. The model takes it out of the probabilities.

These shares are assumed. Mined bugs cannot teach them, because a bug is only kept if its fix is in code that was
recorded. They are set so that no line is likelier than not while the failing tests depend on something unrecorded.
"""

from __future__ import annotations

from math import prod
from statistics import fmean

from faultloc_instrument.runs.run import BlindSpot, TestResult

from .spectrum import Spectrum

USED = 0.7
"""A failing test used a blind spot, such as a function that Numba compiles."""
AROSE_INSIDE = 0.85
AROSE_ELSEWHERE = 0.5
"""It used one, but its error arose in code that is ranked."""
ONLY_TESTS = 0.7
"""The failing tests ran none of the product, so what is ranked is their own code."""
FEW_STATEMENTS = {0: 0.5, 1: 0.5, 2: 0.2, 3: 0.1}
"""By the number of ranked statements that ran. A lone one is first for want of a rival, and not on evidence."""


def unseen_share(spectrum: Spectrum) -> float:
    """The chance that the fault is in a blind spot, or beyond a ranking that rests on very little."""
    run = spectrum.run
    if not spectrum.failing:
        return 0.0
    spots = [(spot, frozenset(spot.tests)) for spot in run.blind_spots]
    blind = fmean(
        max((_share(spectrum, spot, test) for spot, users in spots if not users or test.id in users), default=0.0)
        for test in (run.tests[position] for position in spectrum.failing)
    )
    only_tests = all(run.sources[file].is_test for file in {place.file for place in spectrum.places})
    few = FEW_STATEMENTS.get(int((~spectrum.inherited).sum()), 0.0)
    # Test code alone, or a single statement, is what a blind spot leaves behind, so these three do not add up.
    seen = 1 - max(blind, ONLY_TESTS * only_tests, few)
    none_really_failed = min(prod(spectrum.doubts(spectrum.failing)), AROSE_INSIDE)
    return 1 - seen * (1 - none_really_failed)


def _share(spectrum: Spectrum, spot: BlindSpot, test: TestResult) -> float:
    if spot.in_traceback:
        return AROSE_INSIDE
    return AROSE_ELSEWHERE if spectrum.among(test.frames[-1:]) else USED
