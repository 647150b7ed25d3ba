"""The kernel's sum-product update in vector form, for the commonest factor: a moderate table on two binary variables.

Such a message is one number, its log odds:  log((t10 + t11 · r) / (t00 + t01 · r)),  with r the cavity odds of the
other variable. A pass takes all exponentials in one call and all logarithms in another, which NumPy runs on the
processor's vector units; one at a time they would be most of the cost. The other factors of the same graph go
through `messages.sweep`, and the results are the same.
"""

import math

import numpy as np

from faultloc_engine.core.arrays import Bools, Floats, Ints
from faultloc_engine.core.factor_graph import ALL, ANY, TABLE
from faultloc_engine.inference.messages import Arrays, kernel, log_potential

_MAX_RANGE = 150.0  # of a table's logarithms
_MAX_ODDS = 400.0  # beyond it a cavity is as good as certain for such a table, and below it nothing overflows


class Pairs:
    """The factors that qualify, with their messages. Side 0 and side 1 are a factor's two edges."""

    def __init__(self, g: Arrays, messages: Floats, enabled: bool) -> None:
        self.taken = np.zeros(len(g.kind), np.bool_)
        tables = np.empty((4, len(g.kind) if enabled else 0))
        count = _select(g, self.taken, tables) if enabled else 0
        edges = g.edge_start[:-1][self.taken] + np.array([[0], [1]])
        self._t00, self._tables = tables[0, :count], np.exp(tables[1:, :count])
        self._slots = g.message_start[edges]
        self._states = g.state_start[g.edge_variable[edges]].astype(np.uint32)  # unsigned: no test for wrap-around
        self._counts = g.edge_count[edges]
        self._odds = messages[self._slots + 1] - messages[self._slots]
        self._buffer = np.empty_like(self._odds)

    def sweep(self, beliefs: Floats, damping: float, tolerance: float) -> bool:
        """Update all messages. Says whether any changed by more than the tolerance."""
        _cavities(self._states.ravel(), beliefs, self._odds.ravel(), self._buffer.ravel())
        np.exp(self._buffer, out=self._buffer)
        _ratios(*self._tables, *self._buffer)
        np.log(self._buffer, out=self._buffer)
        return _damp(self._buffer.ravel(), self._odds.ravel(), damping, tolerance) > 0

    def receive(self, total: Floats) -> None:
        _receive(self._states.ravel(), self._counts.ravel(), self._odds.ravel(), total[1:])

    def store(self, messages: Floats) -> None:
        """Write the messages out in the general form, as `receive` counted them."""
        messages[self._slots], messages[self._slots + 1] = 0.0, self._odds

    def bethe_terms(self, beliefs: Floats, counts: Floats) -> float:
        """These factors' part of `messages.bethe_terms`."""
        _cavities(self._states.ravel(), beliefs, self._odds.ravel(), self._buffer.ravel())
        scale = np.exp(-np.maximum(self._buffer, 0))
        (false0, false1), (true0, true1) = scale, np.exp(np.minimum(self._buffer, 0))
        t01, t10, t11 = self._tables
        joint = false0 * (false1 + t01 * true1) + true0 * (t10 * false1 + t11 * true1)
        overlap = (false0 + true0 * np.exp(self._odds[0])) * (false1 + true1 * np.exp(self._odds[1]))
        return float(counts[self.taken] @ (np.log(joint / overlap) + self._t00))


@kernel
def _select(g: Arrays, taken: Bools, tables: Floats) -> int:
    """Mark the factors that qualify, and write their log t00, then log t01, t10 and t11 relative to it."""
    count = 0
    for factor in range(len(g.kind)):
        first, kind = g.edge_start[factor], g.kind[factor]
        if g.edge_start[factor + 1] - first != 2 or kind not in (TABLE, ANY, ALL):
            continue
        start = g.message_start[first]
        if g.message_start[first + 1] - start != 2 or g.message_start[first + 2] - start != 4:
            continue
        moderate = True
        for entry in range(4):
            holding = int(entry >> 1 == g.edge_state[first]) + int(entry & 1 == g.edge_state[first + 1])
            feature = g.tables[g.table_start[factor] + entry] if kind == TABLE else 1.0 * (holding > (kind == ALL))
            value = log_potential(feature, g.weight[factor]) - (tables[0, count] if entry else 0.0)
            tables[entry, count] = value
            moderate &= math.fabs(value) <= _MAX_RANGE
        taken[factor] = moderate
        count += moderate
    return count


@kernel
def _cavities(states: Ints, beliefs: Floats, odds: Floats, cavities: Floats) -> None:
    if_true = beliefs[1:]
    for at in range(len(states)):
        cavities[at] = min(max(if_true[states[at]] - beliefs[states[at]] - odds[at], -_MAX_ODDS), _MAX_ODDS)


@kernel
def _ratios(t01: Floats, t10: Floats, t11: Floats, first: Floats, second: Floats) -> None:
    for at in range(len(first)):
        from_first, from_second = first[at], second[at]
        first[at] = (t10[at] + t11[at] * from_second) / (1 + t01[at] * from_second)
        second[at] = (t01[at] + t11[at] * from_first) / (1 + t10[at] * from_first)


@kernel
def _damp(new: Floats, odds: Floats, damping: float, tolerance: float) -> int:
    moved = 0  # a count vectorises, and a maximum of floats does not
    for at in range(len(new)):
        change = odds[at] - new[at]
        moved += abs(change) > tolerance
        odds[at] = new[at] + damping * change
    return moved


@kernel
def _receive(states: Ints, counts: Floats, odds: Floats, if_true: Floats) -> None:
    for at in range(len(states)):
        if_true[states[at]] += counts[at] * odds[at]
