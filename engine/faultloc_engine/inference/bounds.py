"""How far BP's marginals can lie from those of any approximate messages.

The *error* of a message is the range, largest less smallest entry, of its log ratio to the message at a fixed point of
BP: twice the log of the dynamic range that Ihler, Fisher and Willsky (2005) use. Errors add up at a variable, and a
factor of diameter D shrinks their sum e to at most

    2 log((exp(D/2 + e/2) + 1) / (exp(D/2) + exp(e/2)))

(Nath 2015, Theorems 3 and 4). An approximate message differs from what one true BP step would make of its inputs by a
*residual* that can be measured, so  error ≤ residual + shrink(Σ errors that flow in).  Starting from infinite errors,
every round of this recursion is a bound. Theorems 1, 5 and 6 are this recursion with three sources of residuals: a
frontier that stopped, merged supernodes, and flipped evidence.
"""

import math
from typing import NamedTuple

import numpy as np

from faultloc_engine.core.arrays import Bools, Floats, Ints
from faultloc_engine.core.compiled import kernel, subroutine
from faultloc_engine.core.factor_graph import ALL, ANY, TABLE, FactorGraph
from faultloc_engine.inference import messages as passing
from faultloc_engine.inference.messages import Arrays, cavity, factor_messages, normalise

_MAX_ROUNDS = 300
_PROGRESS = 1e-3  # rounds stop when no error falls by this share
_ROUNDING = 1e-9


class Bounds(NamedTuple):
    """Intervals that hold the marginals of every fixed point of sum-product BP."""

    lower: Floats  # (states,), laid out like the graph's field
    upper: Floats
    cavity_error: Floats  # (edges,): of the message that the variable sends along the edge


def bound_marginals(graph: FactorGraph, messages: Floats) -> Bounds:
    """Intervals on BP's marginals from any factor-to-variable messages, on a ground or an exactly lifted graph.

    They narrow to points as the messages approach a fixed point, if the couplings are weak enough for it to be the
    only one. Strong or hard factors on a loop leave them wide. A round takes time linear in the edges.
    """
    g = passing.arrays_of(graph)
    total, zeros = passing.beliefs_after(g, graph.field, messages)
    stepped, residual = np.empty_like(messages), np.empty(len(g.edge_variable))
    _step(g, messages, total, zeros, passing.scratch(g), passing.scratch(g), stepped, residual)

    held = np.add.reduceat(graph.field > -np.inf, graph.state_start[:-1], dtype=np.int64) == 1
    diameter = np.where(_decided(graph, held), 0.0, diameters(graph))
    passed, sent = np.full(len(residual), np.inf), np.empty(len(residual))
    _recurse(g, held, diameter, residual, passed, sent, np.empty((2, graph.n_variables)))

    # The interval is centred on each variable's own belief after the true step, which `passed` alone separates from
    # the fixed point's.
    total, zeros = passing.beliefs_after(g, graph.field, stepped)
    radius = np.bincount(g.edge_variable, g.edge_count * passed, graph.n_variables).astype(np.float64) + _ROUNDING
    lower, upper = np.zeros(len(total)), np.zeros(len(total))
    _intervals(g.state_start, graph.field, held, np.where(zeros < 1e-9, total, -np.inf), radius, lower, upper)
    return Bounds(lower, upper, sent)


def spreads(graph: FactorGraph) -> Floats:
    """Each factor's diameter at weight 1: the most that its other variables can move its message to one of them.

    That is Birkhoff's projective diameter. It is never above the 4 log d(f) of the theorems, and half of it for a
    clause. A table that rules out some entry has an infinite one.
    """
    result = np.ones(graph.n_factors)
    tables = np.flatnonzero(graph.kind == TABLE)
    _, first, same = np.unique(graph.table_start[tables], return_index=True, return_inverse=True)
    distinct = np.empty(len(first))
    _table_spreads(
        graph.edge_start,
        graph.cardinality[graph.edge_variable],
        graph.table_start,
        graph.tables,
        tables[first],
        distinct,
    )
    result[tables] = distinct[same]
    return result


def diameters(graph: FactorGraph) -> Floats:
    """Each factor's diameter at its own weight."""
    result = np.empty(graph.n_factors)
    _scale(np.require(graph.weight, np.float64, ["C", "W"]), spreads(graph), result)
    return result


@subroutine
def diameter_at(weight: float, spread: float) -> float:
    if weight == np.inf:
        return np.inf
    return abs(weight) * spread if weight != 0 else 0.0


@subroutine
def distance(first: Floats, first_start: int, second: Floats, second_start: int, width: int) -> float:
    """The range of the difference between two log messages; infinite unless they rule out the same states."""
    low, high = np.inf, -np.inf
    for state in range(width):
        a, b = first[first_start + state], second[second_start + state]
        if (a == -np.inf) != (b == -np.inf):
            return np.inf
        if a > -np.inf:
            low, high = min(low, a - b), max(high, a - b)
    return max(high - low, 0.0)


@subroutine
def shifted(probability: float, log_odds: float) -> float:
    """A probability with its log odds moved: the lb and ub of the theorems, for ∓2 log ζ."""
    if math.isinf(log_odds):
        return 1.0 if log_odds > 0 else 0.0
    if probability <= 0 or probability >= 1:
        return min(max(probability, 0.0), 1.0)
    return 1 / (1 + math.exp(math.log1p(-probability) - math.log(probability) - log_odds))


def _decided(graph: FactorGraph, held: Bools) -> Bools:
    """The clauses and conjunctions whose value the evidence on one variable fixes."""
    kind = graph.kind[graph.edge_factor]
    holds = graph.field[graph.state_start[graph.edge_variable] + graph.edge_state] > -np.inf
    deciding = held[graph.edge_variable] & np.where(holds, kind == ANY, kind == ALL)
    return np.bincount(graph.edge_factor[deciding], minlength=graph.n_factors) > 0


@kernel
def _scale(weights: Floats, spread: Floats, result: Floats) -> None:
    for factor in range(len(result)):
        result[factor] = diameter_at(weights[factor], spread[factor])


@kernel
def _table_spreads(
    edge_start: Ints, widths: Ints, table_start: Ints, tables: Floats, factors: Ints, result: Floats
) -> None:
    for at, factor in enumerate(factors):
        size, start, widest = 1, table_start[factor], 0.0
        for edge in range(edge_start[factor], edge_start[factor + 1]):
            size *= widths[edge]
        for entry in range(size):
            if tables[start + entry] == -np.inf:
                widest = np.inf
        stride = size
        for edge in range(edge_start[factor], edge_start[factor + 1] if widest == 0 else 0):
            stride //= widths[edge]
            for a in range(widths[edge]):
                for b in range(a):
                    low, high = np.inf, -np.inf
                    for rest in range(size // widths[edge]):
                        entry = start + rest // stride * stride * widths[edge] + rest % stride
                        gap = tables[entry + a * stride] - tables[entry + b * stride]
                        low, high = min(low, gap), max(high, gap)
                    widest = max(widest, high - low)
        result[at] = widest


@kernel
def _step(
    g: Arrays,
    messages: Floats,
    total: Floats,
    zeros: Floats,
    incoming: Floats,
    outgoing: Floats,
    stepped: Floats,
    residual: Floats,
) -> None:
    for factor in range(len(g.kind)):
        cavity(g, factor, messages, total, zeros, incoming)
        factor_messages(g, factor, incoming, outgoing, False)
        base = g.message_start[g.edge_start[factor]]
        for edge in range(g.edge_start[factor], g.edge_start[factor + 1]):
            start, width = g.message_start[edge], g.message_start[edge + 1] - g.message_start[edge]
            normalise(outgoing, start - base, width)
            for at in range(start, start + width):
                stepped[at] = outgoing[at - base]
            residual[edge] = distance(messages, start, stepped, start, width)


@subroutine
def _shrink(error: float, diameter: float) -> float:
    low, high = min(error, diameter), max(error, diameter)
    if high == np.inf or low == 0:
        return low
    return low + 2 * (math.log1p(math.exp(-(high + low) / 2)) - math.log1p(math.exp((low - high) / 2)))


@subroutine
def _without(finite: float, infinite: float, own: float) -> float:
    """A sum less one of its terms. The sum is kept as that of its finite terms and the number of the others."""
    if own == np.inf:
        return finite if infinite < 1 + 1e-9 else np.inf
    return max(finite - own, 0.0) if infinite < 1e-9 else np.inf


@kernel
def _recurse(
    g: Arrays, held: Bools, diameter: Floats, residual: Floats, passed: Floats, sent: Floats, sums: Floats
) -> None:
    """Lower `passed`, the part of each message's error that comes from its inputs, until it stops falling."""
    for _ in range(_MAX_ROUNDS):
        for variable in range(len(held)):
            sums[0, variable] = sums[1, variable] = 0.0
        for edge in range(len(passed)):
            error = residual[edge] + passed[edge]
            sums[int(error == np.inf), g.edge_variable[edge]] += g.edge_count[edge] * (1 if error == np.inf else error)
        falling = False
        for factor in range(len(diameter)):
            finite = infinite = 0.0
            for edge in range(g.edge_start[factor], g.edge_start[factor + 1]):
                variable, own = g.edge_variable[edge], residual[edge] + passed[edge]
                sent[edge] = 0.0 if held[variable] else _without(sums[0, variable], sums[1, variable], own)
                finite += sent[edge] if sent[edge] < np.inf else 0.0
                infinite += sent[edge] == np.inf
            for edge in range(g.edge_start[factor], g.edge_start[factor + 1]):
                error = max(_shrink(_without(finite, infinite, sent[edge]), diameter[factor]), 0.0)
                falling |= error < passed[edge] * (1 - _PROGRESS) - 1e-13
                passed[edge] = min(passed[edge], error)
        if not falling:
            return


@kernel
def _intervals(
    state_start: Ints, field: Floats, held: Bools, beliefs: Floats, radius: Floats, lower: Floats, upper: Floats
) -> None:
    for variable in range(len(radius)):
        for state in range(state_start[variable], state_start[variable + 1]):
            others = -np.inf
            for other in range(state_start[variable], state_start[variable + 1]):
                others = others if other == state else passing.combine(others, beliefs[other], False)
            if field[state] == -np.inf or held[variable]:
                lower[state] = upper[state] = field[state] > -np.inf
            elif radius[variable] == np.inf or max(others, beliefs[state]) == -np.inf:
                upper[state] = 1.0
            else:
                lower[state] = 1 / (1 + math.exp(others - beliefs[state] + radius[variable]))
                upper[state] = 1 / (1 + math.exp(others - beliefs[state] - radius[variable]))
