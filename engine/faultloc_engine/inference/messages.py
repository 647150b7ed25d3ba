"""The belief propagation kernel: the messages of one factor, for ground and lifted graphs alike.

Messages run from factors to variables and hold one logarithm for each state, up to a constant; -inf rules a state
out. A variable's belief is kept in two parts, so that one message can be taken out of it again without computing
-inf - -inf:

    total[state] = field + Σ count · message, over the finite terms
    zeros[state] = the number of terms that are -inf

`count` is how many copies of the message each ground variable receives (Singla and Domingos 2008), and 1 in a ground
graph. The message that a variable sends back, its *cavity*, is its belief without one copy.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from faultloc_engine.core.arrays import Floats, Ints, offsets
from faultloc_engine.core.compiled import small_kernel, subroutine
from faultloc_engine.core.factor_graph import ALL, GATE, ONE, TABLE, FactorGraph

NEGLIGIBLE = -40.0  # a log probability that no double can add to 1
FLOOR = -1e12  # hard constraints on a loop can drive a message down without end


class Arrays(NamedTuple):
    """A `FactorGraph` as compiled code sees it. Edge e's message is messages[message_start[e]:message_start[e + 1]]."""

    kind: Ints
    weight: Floats
    table_start: Ints
    tables: Floats
    edge_start: Ints
    edge_variable: Ints
    edge_state: Ints
    edge_count: Floats
    message_start: Ints
    state_start: Ints


def arrays_of(graph: FactorGraph) -> Arrays:
    """The graph's own arrays wherever they have the right type, so that changes to its weights show through."""

    def typed(values: Any, dtype: type) -> Any:
        return np.require(values, dtype, ["C", "W"])  # any other layout would be compiled anew

    return Arrays(
        typed(graph.kind, np.int8),
        typed(graph.weight, np.float64),
        typed(graph.table_start, np.int64),
        typed(graph.tables, np.float64),
        typed(graph.edge_start, np.int64),
        typed(graph.edge_variable, np.int32),
        typed(graph.edge_state, np.int8),
        graph.edge_count,
        offsets(graph.cardinality[graph.edge_variable]),
        graph.state_start,
    )


def scratch(g: Arrays) -> Floats:
    """A buffer that holds the messages of any one factor."""
    return np.empty(int(np.diff(g.message_start[g.edge_start]).max(initial=0)))


@small_kernel
def combine(a: float, b: float, maximize: bool) -> float:
    """log(e^a + e^b), or the larger of the two for max-product."""
    high, low = max(a, b), min(a, b)
    if maximize or low == -np.inf:
        return high
    return high + math.log1p(math.exp(low - high))


@small_kernel
def log_potential(feature: float, weight: float) -> float:
    if weight == np.inf:
        return 0.0 if feature > 0 else -np.inf
    return weight * feature if weight != 0 else 0.0


@small_kernel
def cavity(g: Arrays, factor: int, messages: Floats, total: Floats, zeros: Floats, incoming: Floats) -> None:
    """Write into `incoming` what a factor's variables send it, edge after edge."""
    at = 0
    for edge in range(g.edge_start[factor], g.edge_start[factor + 1]):
        first, start, high = g.state_start[g.edge_variable[edge]], g.message_start[edge], -np.inf
        width = g.message_start[edge + 1] - start
        for state in range(width):
            own = messages[start + state]
            if own == -np.inf:
                value = total[first + state] if zeros[first + state] < 1 + 1e-9 else -np.inf
            else:
                value = total[first + state] - own if zeros[first + state] < 1e-9 else -np.inf
            incoming[at + state] = value
            high = max(high, value)
        if high > -np.inf:
            for state in range(width):
                incoming[at + state] -= high
        at += width


@small_kernel
def factor_messages(g: Arrays, factor: int, incoming: Floats, outgoing: Floats, maximize: bool) -> None:
    """Write into `outgoing` what a factor sends its variables, not normalised. `incoming` may be rescaled."""
    if g.kind[factor] == TABLE:
        _table_messages(g, factor, incoming, outgoing, maximize)
    else:
        _literal_messages(g, factor, incoming, outgoing, maximize)


@subroutine
def _table_messages(g: Arrays, factor: int, incoming: Floats, outgoing: Floats, maximize: bool) -> None:
    first, last = g.edge_start[factor], g.edge_start[factor + 1]
    base, size = g.message_start[first], 1
    for edge in range(first, last):
        size *= g.message_start[edge + 1] - g.message_start[edge]
    for at in range(g.message_start[last] - base):
        outgoing[at] = -np.inf
    for entry in range(size):
        finite = log_potential(g.tables[g.table_start[factor] + entry], g.weight[factor])
        if finite == -np.inf:
            continue
        ruled_out, rest = 0, entry
        for edge in range(last - 1, first - 1, -1):
            rest, state = _split(rest, g.message_start[edge + 1] - g.message_start[edge])
            value = incoming[g.message_start[edge] - base + state]
            if value == -np.inf:
                ruled_out += 1
            else:
                finite += value
        rest = entry
        for edge in range(last - 1, first - 1, -1):
            rest, state = _split(rest, g.message_start[edge + 1] - g.message_start[edge])
            at = g.message_start[edge] - base + state
            if ruled_out == 0:
                outgoing[at] = combine(outgoing[at], finite - incoming[at], maximize)
            elif ruled_out == 1 and incoming[at] == -np.inf:
                outgoing[at] = combine(outgoing[at], finite, maximize)


@subroutine
def _split(index: int, width: int) -> tuple[int, int]:
    return (index >> 1, index & 1) if width == 2 else (index // width, index % width)


@subroutine
def _literal_messages(g: Arrays, factor: int, incoming: Floats, outgoing: Floats, maximize: bool) -> None:
    """Linear in the number of literals.

    Of the other literals, an edge needs only the weight that *none* holds and that *some* holds (for ONE, exactly
    one). Both come from a pass over the prefixes, parked in `outgoing`, and a pass back over the suffixes.
    """
    kind, first = g.kind[factor], g.edge_start[factor]
    length, flip, skip = g.edge_start[factor + 1] - first, int(kind == ALL), int(kind == GATE)
    if_some, if_none = log_potential(1 - flip, g.weight[factor]), log_potential(flip, g.weight[factor])
    if kind == GATE:
        if_some, if_none = incoming[g.edge_state[first]], incoming[1 - g.edge_state[first]]

    none, some = 0.0, -np.inf
    for at in range(skip, length):
        holds = 2 * at + (int(g.edge_state[first + at]) ^ flip)
        norm = combine(incoming[holds], incoming[holds ^ 1], maximize)
        if norm > -np.inf:
            incoming[holds] -= norm
            incoming[holds ^ 1] -= norm
        outgoing[holds], outgoing[holds ^ 1] = some, none
        if at < length - 1 or kind == GATE:
            some = combine(some + incoming[holds ^ 1] if kind == ONE else some, none + incoming[holds], maximize)
            none += incoming[holds ^ 1]
    if kind == GATE:
        outgoing[g.edge_state[first]], outgoing[1 - g.edge_state[first]] = some, none

    none, some = 0.0, -np.inf
    for at in range(length - 1, skip - 1, -1):
        holds = 2 * at + (int(g.edge_state[first + at]) ^ flip)
        some_before, none_before = outgoing[holds], outgoing[holds ^ 1]
        others = combine(some_before + none if kind == ONE else some_before, none_before + some, maximize)
        if kind == ONE:
            outgoing[holds], outgoing[holds ^ 1] = none_before + none, others
        else:
            outgoing[holds] = if_some
            outgoing[holds ^ 1] = combine(if_some + others, if_none + none_before + none, maximize)
        if at > skip:
            some = combine(some + incoming[holds ^ 1] if kind == ONE else some, none + incoming[holds], maximize)
            none += incoming[holds ^ 1]


@small_kernel
def normalise(values: Floats, start: int, width: int) -> None:
    """Shift one message so that its largest entry is 0."""
    high = -np.inf
    for at in range(start, start + width):
        high = max(high, values[at])
    for at in range(start, start + width):
        if values[at] > -np.inf:
            values[at] = max(values[at] - high, FLOOR)


@small_kernel
def receive(g: Arrays, edge: int, messages: Floats, total: Floats, zeros: Floats, sign: float) -> None:
    """Put an edge's stored message into its variable's belief, or with sign -1 take it out."""
    first, start, count = g.state_start[g.edge_variable[edge]], g.message_start[edge], sign * g.edge_count[edge]
    for state in range(g.message_start[edge + 1] - start):
        if messages[start + state] == -np.inf:
            zeros[first + state] += count
        else:
            total[first + state] += count * messages[start + state]


@small_kernel
def receive_all(g: Arrays, factors: Ints, messages: Floats, total: Floats, zeros: Floats) -> None:
    for factor in factors:
        for edge in range(g.edge_start[factor], g.edge_start[factor + 1]):
            receive(g, edge, messages, total, zeros, 1.0)


def field_beliefs(field: Floats) -> tuple[Floats, Floats]:
    """`total` and `zeros` before any message has been received."""
    ruled_out = field == -np.inf
    return np.where(ruled_out, 0.0, field), ruled_out.astype(np.float64)


def beliefs_after(g: Arrays, field: Floats, messages: Floats) -> tuple[Floats, Floats]:
    """`total` and `zeros` once every factor's message has been received."""
    total, zeros = field_beliefs(field)
    receive_all(g, np.arange(len(g.kind)), messages, total, zeros)
    return total, zeros


@small_kernel
def log_beliefs(state_start: Ints, total: Floats, zeros: Floats, beliefs: Floats) -> int:
    """Write each state's log belief relative to its variable's best. Gives a variable with no state left, or -1."""
    for variable in range(len(state_start) - 1):
        high, false = -np.inf, np.uint64(state_start[variable])  # unsigned: no test for wrap-around
        true = false + np.uint64(1)
        if state_start[variable + 1] - state_start[variable] == 2 and max(zeros[false], zeros[true]) < 1e-9:
            odds = total[true] - total[false]
            beliefs[false], beliefs[true] = min(-odds, 0.0), min(odds, 0.0)
            continue
        for state in range(state_start[variable], state_start[variable + 1]):
            beliefs[state] = total[state] if zeros[state] < 1e-9 else -np.inf
            high = max(high, beliefs[state])
        if high == -np.inf:
            return variable
        for state in range(state_start[variable], state_start[variable + 1]):
            beliefs[state] -= high
    return -1


@small_kernel
def sweep(
    g: Arrays,
    factors: Ints,
    messages: Floats,
    total: Floats,
    zeros: Floats,
    beliefs: Floats,
    incoming: Floats,
    outgoing: Floats,
    maximize: bool,
    damping: float,
) -> float:
    """Update the messages of `factors` from the given beliefs, which stay as they are. Gives the largest change.

    A change that only pushes a negligible state further down does not count: it can go on for ever, and nothing
    depends on it.
    """
    residual = 0.0
    for factor in factors:
        cavity(g, factor, messages, total, zeros, incoming)
        factor_messages(g, factor, incoming, outgoing, maximize)
        base = g.message_start[g.edge_start[factor]]
        for edge in range(g.edge_start[factor], g.edge_start[factor + 1]):
            first, start = g.state_start[g.edge_variable[edge]], g.message_start[edge]
            width = g.message_start[edge + 1] - start
            normalise(outgoing, start - base, width)
            for state in range(width):
                old, new = messages[start + state], outgoing[start - base + state]
                if new > old or (new < old and (beliefs[first + state] > NEGLIGIBLE or new == -np.inf)):
                    residual = max(residual, abs(new - old))
                messages[start + state] = new if min(old, new) == -np.inf else new + damping * (old - new)
    return residual


@small_kernel
def bethe_terms(
    g: Arrays,
    factors: Ints,
    counts: Floats,
    messages: Floats,
    total: Floats,
    zeros: Floats,
    incoming: Floats,
    outgoing: Floats,
) -> float:
    """The factors' part of Bethe's log Z:  Σ count · (log Σ potential · Π cavity - Σ_edges log Σ cavity · message)."""
    result = 0.0
    for factor in factors:
        cavity(g, factor, messages, total, zeros, incoming)
        factor_messages(g, factor, incoming, outgoing, False)
        first = g.edge_start[factor]
        base, term = g.message_start[first], -np.inf
        for at in range(g.message_start[first + 1] - base):
            term = combine(term, incoming[at] + outgoing[at], False)
        if term == -np.inf:
            return term
        for edge in range(first, g.edge_start[factor + 1]):
            overlap = -np.inf
            for at in range(g.message_start[edge], g.message_start[edge + 1]):
                overlap = combine(overlap, incoming[at - base] + messages[at], False)
            term -= overlap
        result += counts[factor] * term
    return result
