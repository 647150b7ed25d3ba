"""The sum-product update in vector form, for the commonest factors: moderate ones on two or three binary variables.

Such a message is one number, its log odds. For two variables it is  log((t10 + t11 · r) / (t00 + t01 · r)),  with r the
cavity odds of the other variable. A pass takes all exponentials in one call and all logarithms in another, which NumPy
runs on the processor's vector units; one at a time they would be most of the cost. The other factors of the same graph
go through `messages.sweep`, and the results are the same.
"""

import math
from collections.abc import Iterator

import numpy as np

from faultloc_engine.core.arrays import Bools, Floats, Ints
from faultloc_engine.core.compiled import small_kernel
from faultloc_engine.core.factor_graph import ALL, ANY, TABLE
from faultloc_engine.inference.messages import Arrays, log_potential

# By the number of variables: the widest range of a table's logarithms, and the log odds beyond which a cavity is as
# good as certain for such a table. Within both, nothing overflows.
_MAX_RANGE = {2: 150.0, 3: 75.0}
_MAX_ODDS = {2: 400.0, 3: 200.0}
_BLOCK = 1 << 13  # factors


def binary_factors(g: Arrays, messages: Floats) -> Iterator["BinaryFactors"]:
    """The factors that qualify, in blocks that stay in the processor's cache through all steps of an update."""
    lengths = np.diff(g.edge_start)
    for arity in (2, 3) if (np.diff(g.state_start) == 2).any() else ():
        candidates = np.flatnonzero(lengths == arity)
        for start in range(0, len(candidates), _BLOCK):
            yield BinaryFactors(g, messages, candidates[start : start + _BLOCK], arity)


class BinaryFactors:
    """The factors of one arity that qualify, with their messages in one row for each of their edges."""

    def __init__(self, g: Arrays, messages: Floats, candidates: Ints, arity: int) -> None:
        taken, tables = np.zeros(len(candidates), np.bool_), np.empty((1 << arity, len(candidates)))
        count = _select(g, candidates, arity, _MAX_RANGE[arity], taken, tables)
        self.factors, self._limit = candidates[taken], _MAX_ODDS[arity]
        edges = g.edge_start[self.factors] + np.arange(arity)[:, np.newaxis]
        self._scale, self._tables = tables[0, :count].copy(), np.exp(tables[1:, :count])
        self._slots = g.message_start[edges]
        self._states = g.state_start[g.edge_variable[edges]].astype(np.uint32)  # unsigned: no test for wrap-around
        self._counts = g.edge_count[edges]
        self._odds = messages[self._slots + 1] - messages[self._slots]
        self._buffer = np.empty_like(self._odds)

    def sweep(self, beliefs: Floats, damping: float, tolerance: float) -> bool:
        """Update all messages. Says whether any changed by more than the tolerance."""
        _cavities(self._states.ravel(), beliefs, self._odds.ravel(), self._limit, self._buffer.ravel())
        np.exp(self._buffer, out=self._buffer)
        if len(self._buffer) == 2:
            _pair_ratios(*self._tables, *self._buffer)
        else:
            _triple_ratios(*self._tables, *self._buffer)
        np.log(self._buffer, out=self._buffer)
        return damp(self._buffer.ravel(), self._odds.ravel(), damping, tolerance) > 0

    def receive(self, total: Floats) -> None:
        _receive(self._states.ravel(), self._counts.ravel(), self._odds.ravel(), total[1:])

    def store(self, messages: Floats) -> None:
        """Write the messages out in the general form, as `receive` counted them."""
        messages[self._slots], messages[self._slots + 1] = 0.0, self._odds

    def bethe_terms(self, beliefs: Floats, counts: Floats) -> float:
        """These factors' part of `messages.bethe_terms`."""
        _cavities(self._states.ravel(), beliefs, self._odds.ravel(), self._limit, self._buffer.ravel())
        false, true = np.exp(-np.maximum(self._buffer, 0)), np.exp(np.minimum(self._buffer, 0))
        joint = [1.0, *self._tables]
        for side in reversed(range(len(false))):
            joint = [low * false[side] + high * true[side] for low, high in zip(joint[::2], joint[1::2], strict=True)]
        overlap = (false + true * np.exp(self._odds)).prod(axis=0)
        return float(counts[self.factors] @ (np.log(joint[0] / overlap) + self._scale))


@small_kernel
def _select(g: Arrays, candidates: Ints, arity: int, widest: float, taken: Bools, tables: Floats) -> int:
    """Mark the factors that qualify. Write the log of their first entry, and of the others relative to it."""
    count = 0
    for at, factor in enumerate(candidates):
        first, kind = g.edge_start[factor], g.kind[factor]
        moderate = kind in (TABLE, ANY, ALL)
        for edge in range(first, first + arity):
            moderate &= g.message_start[edge + 1] - g.message_start[edge] == 2
        for entry in range(1 << arity if moderate else 0):
            holding = 0
            for side in range(arity):
                holding += int(entry >> (arity - 1 - side) & 1 == g.edge_state[first + side])
            holds = holding == arity if kind == ALL else holding > 0
            feature = g.tables[g.table_start[factor] + entry] if kind == TABLE else 1.0 * holds
            value = log_potential(feature, g.weight[factor]) - (tables[0, count] if entry else 0.0)
            tables[entry, count] = value
            moderate &= math.fabs(value) <= widest
        taken[at] = moderate
        count += int(moderate)
    return count


@small_kernel
def _cavities(states: Ints, beliefs: Floats, odds: Floats, limit: float, cavities: Floats) -> None:
    if_true = beliefs[1:]
    for at in range(len(states)):
        cavities[at] = min(max(if_true[states[at]] - beliefs[states[at]] - odds[at], -limit), limit)


@small_kernel
def _pair_ratios(t01: Floats, t10: Floats, t11: Floats, first: Floats, second: Floats) -> None:
    for at in range(len(first)):
        from_first, from_second = first[at], second[at]
        first[at] = (t10[at] + t11[at] * from_second) / (1 + t01[at] * from_second)
        second[at] = (t01[at] + t11[at] * from_first) / (1 + t10[at] * from_first)


@small_kernel
def _triple_ratios(
    t1: Floats, t2: Floats, t3: Floats, t4: Floats, t5: Floats, t6: Floats, t7: Floats, x: Floats, y: Floats, z: Floats
) -> None:
    """`t5` is the entry 101: the first and the third variable are true."""
    for at in range(len(x)):
        a, b, c = x[at], y[at], z[at]
        s00, s01, s10, s11 = 1 + t1[at] * c, t2[at] + t3[at] * c, t4[at] + t5[at] * c, t6[at] + t7[at] * c
        x[at] = (s10 + s11 * b) / (s00 + s01 * b)
        y[at] = (s01 + s11 * a) / (s00 + s10 * a)
        z[at] = (t1[at] + t3[at] * b + a * (t5[at] + t7[at] * b)) / (1 + t2[at] * b + a * (t4[at] + t6[at] * b))


@small_kernel
def damp(new: Floats, old: Floats, damping: float, tolerance: float) -> int:
    """Move the old messages towards the new ones, and count those that were further apart than the tolerance."""
    moved = 0  # a count vectorises, and a maximum of floats does not
    for at in range(len(new)):
        change = old[at] - new[at]
        moved += abs(change) > tolerance
        old[at] = new[at] + damping * change
    return moved


@small_kernel
def _receive(states: Ints, counts: Floats, odds: Floats, if_true: Floats) -> None:
    for at in range(len(states)):
        if_true[states[at]] += counts[at] * odds[at]
