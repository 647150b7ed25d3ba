"""The BP update in vector form for tables on two variables with any number of states, as in image labelling.

Messages are held as (states, factors) arrays of logarithms relative to state 0, so every step runs along the factors on
the processor's vector units. The factors are cut into blocks that stay in its cache through all steps of an update.
Tables that rule out an entry, or nearly, are left to `messages.sweep`.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from faultloc_engine.core.arrays import Floats, Ints
from faultloc_engine.core.compiled import small_kernel
from faultloc_engine.core.factor_graph import TABLE, FactorGraph
from faultloc_engine.inference.binary_factors import damp
from faultloc_engine.inference.messages import Arrays

_MAX_RANGE = 150.0  # of a table's logarithms
_BLOCK = 1 << 14  # message entries on one side
_FEWEST = 16  # factors of one shape; fewer do not pay for the calls


def label_pairs(
    graph: FactorGraph, g: Arrays, factors: Ints, messages: Floats, maximize: bool
) -> Iterator["LabelPairs"]:
    """Blocks of those among `factors` that qualify."""
    pairs = factors[(graph.kind[factors] == TABLE) & (np.diff(graph.edge_start)[factors] == 2)]
    for same, shape in graph.by_shape(pairs[np.isfinite(graph.weight[pairs])]):
        if len(same) < _FEWEST:
            continue
        starts, table_of = np.unique(graph.table_start[same], return_inverse=True)
        tables = graph.tables[starts[:, np.newaxis] + np.arange(shape[0] * shape[1])]
        with np.errstate(invalid="ignore"):
            moderate = np.abs(graph.weight[same]) * np.ptp(tables, axis=1)[table_of] <= _MAX_RANGE
        same, table_of = same[moderate], table_of[moderate]
        if (tables == tables[0]).all():
            table_of = np.zeros_like(table_of)
        step = max(_BLOCK // max(shape), _FEWEST)
        room = np.empty((4, min(step, len(same)) * max(shape)))
        for start in range(0, len(same), step):
            block, own = same[start : start + step], table_of[start : start + step]
            weights = graph.weight[block]
            if (own == own[0]).all():
                own, weights = own[:1], weights[:1] if (weights == weights[0]).all() else weights
            yield LabelPairs(g, block, tables[own].T.reshape(*shape, -1), weights, messages, maximize, room)


class LabelPairs:
    """Factors of one shape. `features` is (states, states, factors); it and `weights` may hold one entry for all.

    `room` is four rows to work in, which all blocks share.
    """

    def __init__(
        self,
        g: Arrays,
        factors: Ints,
        features: Floats,
        weights: Floats,
        messages: Floats,
        maximize: bool,
        room: Floats,
    ) -> None:
        self.factors, self._maximize = factors, maximize
        edges = [g.edge_start[factors], g.edge_start[factors] + 1]
        self._slots = [
            g.message_start[e] + np.arange(n)[:, np.newaxis] for e, n in zip(edges, features.shape, strict=False)
        ]
        self._states: list[Any] = [g.state_start[g.edge_variable[e]].astype(np.uint32) for e in edges]
        self._counts = [g.edge_count[e] for e in edges]
        self._logs = [np.clip(messages[s] - messages[s[0]], -_MAX_RANGE, _MAX_RANGE) for s in self._slots]
        buffers = [row[: logs.size].reshape(logs.shape) for row, logs in zip(room, self._logs * 2, strict=True)]
        self._cavities, self._new = buffers[:2], buffers[2:]

        # A Potts table has one value on its diagonal and another off it, and its product takes linear time.
        # A low diagonal is left out, since that product would subtract nearly equal numbers.
        self._potts = not maximize and _is_potts(features) and (weights * (features[0, 0] - features[0, 1]) > -5).all()
        if self._potts:
            self._scale = np.broadcast_to(weights * features[0, 1], len(factors))
            self._tables = np.exp(weights * features[0, 0] - self._scale)
        else:
            logs = np.ascontiguousarray(features * weights)
            self._scale = np.broadcast_to(logs.max(axis=(0, 1)), len(factors))
            logs -= logs.max(axis=(0, 1))
            self._tables = logs if maximize else np.exp(logs)

    def sweep(self, beliefs: Floats, damping: float, tolerance: float) -> bool:
        """Update all messages. Says whether any changed by more than the tolerance."""
        self._send(beliefs)
        moved = 0
        for new, logs in zip(self._new, self._logs, strict=True):
            if self._maximize:
                new[1:] -= new[0]
            else:
                new[1:] *= np.reciprocal(new[0], out=new[0])
                np.log(new[1:], out=new[1:])
            moved += damp(new[1:].ravel(), logs[1:].ravel(), damping, tolerance)
        return moved > 0

    def receive(self, total: Floats) -> None:
        for states, counts, logs in zip(self._states, self._counts, self._logs, strict=True):
            _receive(states, counts, logs, total)

    def store(self, messages: Floats) -> None:
        for slots, logs in zip(self._slots, self._logs, strict=True):
            messages[slots] = logs

    def bethe_terms(self, beliefs: Floats, counts: Floats) -> float:
        """These factors' part of `messages.bethe_terms`."""
        self._send(beliefs)
        terms = np.log((self._cavities[0] * self._new[0]).sum(axis=0)) + self._scale
        for cavities, logs in zip(self._cavities, self._logs, strict=True):
            terms -= np.log((cavities * np.exp(logs)).sum(axis=0))
        return float(counts[self.factors] @ terms)

    def _send(self, beliefs: Floats) -> None:
        """Fill `_cavities` and `_new`, not normalised: with probabilities, or for max-product their logarithms."""
        for states, logs, cavities in zip(self._states, self._logs, self._cavities, strict=True):
            _cavities(states, beliefs, logs, cavities)
            if not self._maximize:
                np.exp(cavities, out=cavities)
        if self._maximize:
            _best(self._tables, *self._cavities, *self._new)
        elif self._potts:
            _potts(self._tables, self._cavities[1], self._new[0])
            _potts(self._tables, self._cavities[0], self._new[1])
        elif self._tables.shape[2] == 1:
            np.matmul(self._tables[:, :, 0], self._cavities[1], out=self._new[0])
            np.matmul(self._tables[:, :, 0].T, self._cavities[0], out=self._new[1])
        else:
            _sums(self._tables, *self._cavities, *self._new)


def _is_potts(features: Floats) -> bool:
    if not 1 < features.shape[0] == features.shape[1]:
        return False
    diagonal = np.eye(len(features), dtype=np.bool_)
    return bool((features[diagonal] == features[0, 0]).all() and (features[~diagonal] == features[0, 1]).all())


@small_kernel
def _cavities(states: Ints, beliefs: Floats, logs: Floats, cavities: Floats) -> None:
    """Four states at a time, which lie side by side in `beliefs`. The last pass may repeat some."""
    top = len(logs) - 1
    for a in range(0, len(logs), 4):
        b, c, d = min(a + 1, top), min(a + 2, top), min(a + 3, top)
        in_a, in_b, in_c, in_d = beliefs[a:], beliefs[b:], beliefs[c:], beliefs[d:]
        for at in range(len(states)):
            first = states[at]
            cavities[a, at], cavities[b, at] = in_a[first] - logs[a, at], in_b[first] - logs[b, at]
            cavities[c, at], cavities[d, at] = in_c[first] - logs[c, at], in_d[first] - logs[d, at]


@small_kernel
def _receive(states: Ints, counts: Floats, logs: Floats, total: Floats) -> None:
    """Three states at a time. Row 0 is all zeros, and stands in for those beyond the last."""
    for a in range(1, len(logs), 3):
        b, c = (a + 1) * (a + 1 < len(logs)), (a + 2) * (a + 2 < len(logs))
        to_a, to_b, to_c = total[a:], total[b:], total[c:]
        for at in range(len(states)):
            first, count = states[at], counts[at]
            to_a[first] += count * logs[a, at]
            to_b[first] += count * logs[b, at]
            to_c[first] += count * logs[c, at]


@small_kernel
def _potts(diagonal: Floats, cavities: Floats, new: Floats) -> None:
    """Each state gets the sum of the cavities, and its own cavity times what the diagonal adds to 1."""
    sums = new[len(new) - 1]
    for at in range(len(sums)):
        sums[at] = 0.0
    for state in range(len(new)):
        own = cavities[state]
        for at in range(len(sums)):
            sums[at] += own[at]
    for state in range(len(new)):
        own, out = cavities[state], new[state]
        for at in range(len(sums)):
            out[at] = sums[at] + (diagonal[at] - 1) * own[at]


@small_kernel
def _sums(tables: Floats, first: Floats, second: Floats, to_first: Floats, to_second: Floats) -> None:
    _fill(to_first, 0.0)
    _fill(to_second, 0.0)
    for a in range(len(first)):
        for b in range(len(second)):
            table, from_a, from_b, to_a, to_b = tables[a, b], first[a], second[b], to_first[a], to_second[b]
            for at in range(len(table)):
                to_a[at] += table[at] * from_b[at]
                to_b[at] += table[at] * from_a[at]


@small_kernel
def _best(tables: Floats, first: Floats, second: Floats, to_first: Floats, to_second: Floats) -> None:
    _fill(to_first, -np.inf)
    _fill(to_second, -np.inf)
    for a in range(len(first)):
        for b in range(len(second)):
            table, from_a, from_b, to_a, to_b = tables[a, b], first[a], second[b], to_first[a], to_second[b]
            shared, for_all = len(table) == 1, table[0]
            for at in range(len(from_a)):
                entry = for_all if shared else table[at]
                to_a[at] = max(to_a[at], entry + from_b[at])
                to_b[at] = max(to_b[at], entry + from_a[at])


@small_kernel
def _fill(rows: Floats, value: float) -> None:
    for state in range(len(rows)):
        row = rows[state]
        for at in range(len(row)):
            row[at] = value
