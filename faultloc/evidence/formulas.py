"""The spectrum formulas.

`ef` and `ep` count the failing and the passing tests that ran a statement, and `F` and `P` all failing and passing
tests. Scores order statements; they are not probabilities. A zero denominator scores 0.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

Counts = NDArray[np.int64]
Floats = NDArray[np.float64]
Formula = Callable[[Counts, Counts, int, int], Floats]


def ratio(top: ArrayLike, bottom: ArrayLike) -> Floats:
    """`top / bottom`, and 0 where `bottom` is 0."""
    top, bottom = np.broadcast_arrays(np.asarray(top, float), np.asarray(bottom, float))
    return np.asarray(np.divide(top, bottom, out=np.zeros(top.shape), where=bottom != 0))


def tarantula(ef: Counts, ep: Counts, F: int, P: int) -> Floats:
    """(ef/F) / (ef/F + ep/P). Jones, Harrold and Stasko (2002)."""
    return ratio(ratio(ef, F), ratio(ef, F) + ratio(ep, P))


def ochiai(ef: Counts | Floats, ep: Counts | Floats, F: float, P: float) -> Floats:
    """ef / sqrt(F (ef + ep)). Abreu, Zoeteweij and van Gemund (2007)."""
    return ratio(ef, np.sqrt(F * (ef + ep)))


def dstar(ef: Counts | Floats, ep: Counts | Floats, F: float, P: float) -> Floats:
    """ef² / (ep + F - ef). Wong, Debroy, Gao and Li (2014).

    The denominator is 0 for a perfect suspect. It then counts as 1/2, which keeps the score highest and finite.
    """
    return ratio(ef**2, np.maximum(ep + F - ef, 0.5))


def op2(ef: Counts, ep: Counts, F: int, P: int) -> Floats:
    """ef - ep / (P + 1). Naish, Lee and Ramamohanarao (2011)."""
    return ef - ratio(ep, P + 1)


def jaccard(ef: Counts, ep: Counts, F: int, P: int) -> Floats:
    """ef / (F + ep). Chen, Kiciman, Fratkin, Fox and Brewer (2002)."""
    return ratio(ef, F + ep)


def sbi(ef: Counts, ep: Counts, F: int, P: int) -> Floats:
    """ef / (ef + ep). Liblit et al. (2005), for statements as in Yu, Jones and Harrold (2008)."""
    return ratio(ef, ef + ep)


FORMULAS: dict[str, Formula] = {formula.__name__: formula for formula in (ochiai, tarantula, dstar, op2, jaccard, sbi)}
