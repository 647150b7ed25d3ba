"""The compiled loops of EFBP: a queue of variables whose messages are out of date, and a trail for taking work back.

Nothing here looks at a variable or a factor that the frontier has not reached.
"""

import math
from typing import NamedTuple

import numpy as np

from faultloc_engine.core.arrays import Bools, Floats, Ints
from faultloc_engine.core.compiled import kernel, subroutine
from faultloc_engine.inference.bounds import diameter_at, distance
from faultloc_engine.inference.bp import UNDAMPED_ITERATIONS
from faultloc_engine.inference.messages import (
    NEGLIGIBLE,
    Arrays,
    cavity,
    factor_messages,
    normalise,
    receive,
)

CONVERGED, UNFINISHED, CONTRADICTION = 0, 1, 2

# The entries of `Frontier.counters`.
HEAD, TAIL, FACTORS, MESSAGES, VARIABLES, BELIEFS, SENT = range(7)


class Frontier(NamedTuple):
    """BP's state between updates. `total` and `zeros` are the beliefs, as `inference.messages` keeps them."""

    incident_start: Ints
    incident_edges: Ints
    incident_factors: Ints
    field: Floats
    spreads: Floats
    messages: Floats
    total: Floats
    zeros: Floats
    drift: Floats  # (variables,): how far its incoming messages have moved, in all, since it last sent
    reach: Floats  # (variables,): the largest diameter among its factors
    queue: Ints  # a ring with room for every variable
    queued: Bools
    incoming: Floats
    outgoing: Floats
    # The trail: each factor and variable that this update has changed, once, with its earlier values packed in order.
    factor_saved: Bools
    saved_factors: Ints
    saved_messages: Floats
    variable_saved: Bools
    saved_variables: Ints
    saved_beliefs: Floats
    counters: Ints


@kernel
def update(
    g: Arrays, s: Frontier, variables: Ints, factors: Ints, threshold: float, rounds: int, maximize: bool
) -> int:
    """Bring the messages up to date after the fields of `variables` and the weights of `factors` have changed."""
    forget(s)
    s.counters[HEAD] = s.counters[TAIL] = s.counters[SENT] = 0
    for variable in variables:
        _enqueue(g, s, variable)
    for factor in factors:
        _retract(g, s, factor)
        for edge in range(g.edge_start[factor], g.edge_start[factor + 1]):
            variable = g.edge_variable[edge]
            s.reach[variable] = max(s.reach[variable], diameter_at(g.weight[factor], s.spreads[factor]))
            _enqueue(g, s, variable)

    # A state that the old evidence ruled out would keep itself ruled out around a loop. So all that hard factors have
    # concluded from the changed variables is dropped first, and derived again where it still holds.
    at, status = 0, CONVERGED
    while at < s.counters[TAIL]:
        variable, at = s.queue[at], at + 1
        if s.reach[variable] == np.inf:
            for factor in s.incident_factors[s.incident_start[variable] : s.incident_start[variable + 1]]:
                if diameter_at(g.weight[factor], s.spreads[factor]) == np.inf:
                    _retract(g, s, factor)
    for at in range(s.counters[TAIL]):
        _recount(g, s, s.queue[at])
        status = status if _possible(g, s, s.queue[at]) else CONTRADICTION
    return _settle(g, s, status, threshold, rounds, maximize)


@kernel
def refine(g: Arrays, s: Frontier, threshold: float, rounds: int, maximize: bool) -> int:
    """Let every variable send whose drift matters at this threshold. Looks at all variables."""
    forget(s)
    s.counters[HEAD] = s.counters[TAIL] = s.counters[SENT] = 0
    for variable in range(len(s.drift)):
        if _due(g, s, variable, threshold, maximize):
            _enqueue(g, s, variable)
    return _settle(g, s, CONVERGED, threshold, rounds, maximize)


@kernel
def undo(g: Arrays, s: Frontier) -> None:
    at = 0
    for factor in s.saved_factors[: s.counters[FACTORS]]:
        for slot in range(g.message_start[g.edge_start[factor]], g.message_start[g.edge_start[factor + 1]]):
            s.messages[slot], at = s.saved_messages[at], at + 1
    at = 0
    for variable in s.saved_variables[: s.counters[VARIABLES]]:
        s.drift[variable], at = s.saved_beliefs[at], at + 1
        for state in range(g.state_start[variable], g.state_start[variable + 1]):
            s.total[state], s.zeros[state], at = s.saved_beliefs[at], s.saved_beliefs[at + 1], at + 2
    forget(s)


@subroutine
def forget(s: Frontier) -> None:
    for factor in s.saved_factors[: s.counters[FACTORS]]:
        s.factor_saved[factor] = False
    for variable in s.saved_variables[: s.counters[VARIABLES]]:
        s.variable_saved[variable] = False
    s.counters[FACTORS] = s.counters[MESSAGES] = s.counters[VARIABLES] = s.counters[BELIEFS] = 0


@subroutine
def _settle(g: Arrays, s: Frontier, status: int, threshold: float, rounds: int, maximize: bool) -> int:
    """Let the queued variables send, first come first served. A round ends when all who began it have sent."""
    done, round_end = 0, s.counters[TAIL]
    while s.counters[HEAD] < s.counters[TAIL]:
        if s.counters[HEAD] == round_end:
            done, round_end = done + 1, s.counters[TAIL]
            status = max(status, UNFINISHED) if done >= rounds else status
        variable = s.queue[s.counters[HEAD] % len(s.queue)]
        s.counters[HEAD] += 1
        s.queued[variable] = False
        if status != CONVERGED:
            continue
        s.drift[variable] = 0.0
        if s.reach[variable] == np.inf:  # hard factors send huge messages, which leave rounding errors in a running sum
            _recount(g, s, variable)
        for factor in s.incident_factors[s.incident_start[variable] : s.incident_start[variable + 1]]:
            if not _send(g, s, factor, threshold, 0.5 * (done >= UNDAMPED_ITERATIONS), maximize):
                status = CONTRADICTION
                break
    return status


@subroutine
def _send(g: Arrays, s: Frontier, factor: int, threshold: float, damping: float, maximize: bool) -> bool:
    """Update one factor's messages and queue the variables that now have news. False if one has no state left."""
    s.counters[SENT] += 1
    _save_factor(g, s, factor)
    cavity(g, factor, s.messages, s.total, s.zeros, s.incoming)
    factor_messages(g, factor, s.incoming, s.outgoing, maximize)
    base = g.message_start[g.edge_start[factor]]
    for edge in range(g.edge_start[factor], g.edge_start[factor + 1]):
        variable, start = g.edge_variable[edge], g.message_start[edge]
        width = g.message_start[edge + 1] - start
        normalise(s.outgoing, start - base, width)
        moved = distance(s.messages, start, s.outgoing, start - base, width)
        if moved < 1e-14 or (s.reach[variable] == np.inf and moved < np.inf and _sinking(g, s, edge, start - base)):
            continue
        _save_variable(g, s, variable)
        receive(g, edge, s.messages, s.total, s.zeros, -1.0)
        for at in range(start, start + width):
            old, new = s.messages[at], s.outgoing[at - base]
            s.messages[at] = new if moved == np.inf or new == -np.inf else new + damping * (old - new)
        receive(g, edge, s.messages, s.total, s.zeros, 1.0)
        if moved == np.inf and not _possible(g, s, variable):
            return False
        s.drift[variable] += g.edge_count[edge] * moved
        if not s.queued[variable] and (damping * moved > threshold or _due(g, s, variable, threshold, maximize)):
            _enqueue(g, s, variable)
    return True


@subroutine
def _due(g: Arrays, s: Frontier, variable: int, threshold: float, maximize: bool) -> bool:
    """Whether the variable's drift could move a message that its factors send on by more than the threshold.

    A factor of diameter D passes on at most tanh(D / 4) of a change, and at most (exp(D) - 1) times the odds against
    the variable's best state. The second keeps hubs quiet, whose many messages make them all but certain.
    """
    drift, reach = s.drift[variable], s.reach[variable]
    if drift * (1.0 if maximize else min(reach / 4, 1.0)) <= threshold:
        return False
    best, second, states = -np.inf, -np.inf, 0
    for state in range(g.state_start[variable], g.state_start[variable + 1]):
        if s.field[state] > -np.inf:
            best, second, states = max(best, s.total[state]), max(second, min(best, s.total[state])), states + 1
    if states == 1:
        return False
    if maximize or max(reach, drift) > 100:
        return True
    return bool(drift * (states - 1) * math.exp(second - best + drift) * math.expm1(reach) > threshold)


@subroutine
def _sinking(g: Arrays, s: Frontier, edge: int, at: int) -> bool:
    """Whether a new message only pushes states further down that are negligible in it and in the belief.

    Hard factors on a loop can do that for ever.
    """
    first, start = g.state_start[g.edge_variable[edge]], g.message_start[edge]
    width, best = g.message_start[edge + 1] - start, -np.inf
    for state in range(first, first + width):
        best = max(best, s.total[state]) if s.zeros[state] < 1e-9 else best
    for state in range(width):
        old, new = s.messages[start + state], s.outgoing[at + state]
        negligible = s.zeros[first + state] > 1e-9 or s.total[first + state] - best < NEGLIGIBLE
        if new > old or (new < old and (old > NEGLIGIBLE or not negligible)):
            return False
    return True


@subroutine
def _retract(g: Arrays, s: Frontier, factor: int) -> None:
    """Make uniform those messages of a factor that rule a state out, or nearly."""
    for edge in range(g.edge_start[factor], g.edge_start[factor + 1]):
        variable, lowest, free = g.edge_variable[edge], 0.0, 0
        for at in range(g.message_start[edge], g.message_start[edge + 1]):
            lowest = min(lowest, s.messages[at])
            free += s.field[g.state_start[variable] + at - g.message_start[edge]] > -np.inf
        if lowest < NEGLIGIBLE / 2:
            _save_factor(g, s, factor)
            _save_variable(g, s, variable)
            receive(g, edge, s.messages, s.total, s.zeros, -1.0)
            for at in range(g.message_start[edge], g.message_start[edge + 1]):
                s.messages[at] = 0.0
            if free > 1:
                _enqueue(g, s, variable)


@subroutine
def _recount(g: Arrays, s: Frontier, variable: int) -> None:
    for state in range(g.state_start[variable], g.state_start[variable + 1]):
        ruled_out = s.field[state] == -np.inf
        s.total[state], s.zeros[state] = (0.0, 1.0) if ruled_out else (s.field[state], 0.0)
    for edge in s.incident_edges[s.incident_start[variable] : s.incident_start[variable + 1]]:
        receive(g, edge, s.messages, s.total, s.zeros, 1.0)


@subroutine
def _possible(g: Arrays, s: Frontier, variable: int) -> bool:
    fewest = np.inf
    for state in range(g.state_start[variable], g.state_start[variable + 1]):
        fewest = min(fewest, s.zeros[state])
    return fewest < 1e-9


@subroutine
def _enqueue(g: Arrays, s: Frontier, variable: int) -> None:
    if not s.queued[variable]:
        _save_variable(g, s, variable)
        s.queue[s.counters[TAIL] % len(s.queue)], s.queued[variable] = variable, True
        s.counters[TAIL] += 1


@subroutine
def _save_factor(g: Arrays, s: Frontier, factor: int) -> None:
    if not s.factor_saved[factor]:
        s.factor_saved[factor], s.saved_factors[s.counters[FACTORS]] = True, factor
        at = s.counters[MESSAGES]
        for slot in range(g.message_start[g.edge_start[factor]], g.message_start[g.edge_start[factor + 1]]):
            s.saved_messages[at], at = s.messages[slot], at + 1
        s.counters[FACTORS], s.counters[MESSAGES] = s.counters[FACTORS] + 1, at


@subroutine
def _save_variable(g: Arrays, s: Frontier, variable: int) -> None:
    if not s.variable_saved[variable]:
        s.variable_saved[variable], s.saved_variables[s.counters[VARIABLES]] = True, variable
        at = s.counters[BELIEFS]
        s.saved_beliefs[at], at = s.drift[variable], at + 1
        for state in range(g.state_start[variable], g.state_start[variable + 1]):
            s.saved_beliefs[at], s.saved_beliefs[at + 1], at = s.total[state], s.zeros[state], at + 2
        s.counters[VARIABLES], s.counters[BELIEFS] = s.counters[VARIABLES] + 1, at
