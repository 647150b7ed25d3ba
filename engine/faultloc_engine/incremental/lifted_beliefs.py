"""Belief propagation on the partition that ΔLNC maintains, without copying a lifted graph out of it.

Each superfeature keeps its messages in the slots of one of its ground factors, its *representative*, and each supernode
the sum of what all its members receive. After an update only the superfeatures that gained or lost members are counted
again. As in EFBP, a supernode then passes a change on only once that could move a log message by more than a threshold.
"""

import math
from typing import NamedTuple

import numpy as np

from faultloc_engine.core.arrays import Bools, Floats, Ints
from faultloc_engine.core.compiled import kernel, subroutine
from faultloc_engine.incremental.classes import COLOUR, FIRST, NEXT, SIZE, Classes, Hashes
from faultloc_engine.incremental.signatures import Wiring
from faultloc_engine.inference.messages import Arrays, factor_messages, scratch

_MAX_ROUNDS, _UNDAMPED_ROUNDS, _LOCAL_ROUNDS = 500, 30, 3


class State(NamedTuple):
    """Supernodes and superfeatures go by their colours. No message rules a state out, so all are finite."""

    representative: Ints  # (superfeatures,): -1 for none
    key: Hashes  # the signature that the superfeature had when the representative was chosen
    members: Floats  # for how many its messages stand in `sums`
    node: Ints  # (ground edges,): for a representative's edge, the supernode at its other end
    messages: Floats
    sums: Floats  # (supernodes, states)
    sent: Floats  # (supernodes, states): the belief that was last passed on
    features: Ints  # the superfeatures to update
    feature_listed: Bools
    nodes: Ints  # the supernodes whose sums have changed
    node_listed: Bools
    incoming: Floats
    outgoing: Floats

    @classmethod
    def empty(cls, g: Arrays) -> "State":
        features, nodes = 2 * len(g.kind), 2 * (len(g.state_start) - 1)
        shape = nodes, int(np.diff(g.state_start).max(initial=1))
        return cls(
            np.full(features, -1, np.int32),
            np.zeros(features, np.uint64),
            np.zeros(features),
            np.zeros(len(g.edge_variable), np.int32),
            np.zeros(g.message_start[-1]),
            np.zeros(shape),
            np.zeros(shape),
            np.zeros(features, np.int32),
            np.zeros(features, np.bool_),
            np.zeros(nodes, np.int32),
            np.zeros(nodes, np.bool_),
            scratch(g),
            scratch(g),
        )


@kernel
def catch_up(
    g: Arrays,
    field: Floats,
    w: Wiring,
    supernodes: Classes,
    superfeatures: Classes,
    s: State,
    touched_nodes: Ints,
    touched_features: Ints,
    threshold: float,
    gain: float,
) -> bool:
    """Count the touched superfeatures again, and pass messages until they settle. Says whether they did.

    `gain` is the most that a log message can move for each unit by which its sender's probabilities do.
    """
    n_nodes = n_features = 0
    for node in touched_nodes:
        n_nodes = _list_node(s, node, n_nodes)
    for colour in touched_features:
        if not s.feature_listed[colour]:
            s.features[n_features], s.feature_listed[colour], n_features = colour, True, n_features + 1
            n_nodes = _recount(g, s, colour, 0.0, n_nodes)
    for colour in s.features[:n_features]:  # only now, since a representative may have moved to another superfeature
        factor, size = s.representative[colour], superfeatures.colours[colour, SIZE]
        if not size:
            s.representative[colour] = -1
        elif factor < 0 or s.key[colour] != superfeatures.keys[colour] or superfeatures.items[factor, COLOUR] != colour:
            factor = superfeatures.colours[colour, FIRST]
            s.representative[colour], s.key[colour] = factor, superfeatures.keys[colour]
            for edge in range(g.edge_start[factor], g.edge_start[factor + 1]):
                s.node[edge] = supernodes.items[g.edge_variable[edge], COLOUR]
        n_nodes = _recount(g, s, colour, float(size), n_nodes)

    for number in range(_MAX_ROUNDS):
        damping = 0.0 if number < _UNDAMPED_ROUNDS else 0.5
        for _ in range(1 if number else _LOCAL_ROUNDS):  # a new representative starts with any messages
            for colour in s.features[:n_features]:
                s.feature_listed[colour] = False
                if s.representative[colour] >= 0:
                    n_nodes = _update(g, field, supernodes, s, colour, damping, n_nodes)
        n_features = 0
        for node in s.nodes[:n_nodes]:
            s.node_listed[node] = False
            member = supernodes.colours[node, FIRST] if _moved(g, field, supernodes, s, node, threshold, gain) else -1
            while member >= 0:
                for factor in w.incident_factors[w.incident_start[member] : w.incident_start[member + 1]]:
                    colour = superfeatures.items[factor, COLOUR]
                    if not s.feature_listed[colour]:
                        s.features[n_features], s.feature_listed[colour], n_features = colour, True, n_features + 1
                member = supernodes.items[member, NEXT]
        n_nodes = 0
        if not n_features:
            return True
    for colour in s.features[:n_features]:
        s.feature_listed[colour] = False
    return False


@kernel
def log_beliefs(g: Arrays, field: Floats, supernodes: Classes, s: State, beliefs: Floats) -> None:
    """Write a row for each colour: its log belief in each state, and -inf beyond its states."""
    for node in range(len(beliefs)):
        member, size = supernodes.colours[node, FIRST], supernodes.colours[node, SIZE]
        for state in range(beliefs.shape[1]):
            beliefs[node, state] = -np.inf if size else 0.0
            if size and state < g.state_start[member + 1] - g.state_start[member]:
                beliefs[node, state] = field[g.state_start[member] + state] + s.sums[node, state] / size


@subroutine
def _list_node(s: State, node: int, n_nodes: int) -> int:
    if s.node_listed[node]:
        return n_nodes
    s.nodes[n_nodes], s.node_listed[node] = node, True
    return n_nodes + 1


@subroutine
def _recount(g: Arrays, s: State, colour: int, count: float, n_nodes: int) -> int:
    """Let a superfeature's messages stand in the sums for another number of members."""
    factor, change = s.representative[colour], count - s.members[colour]
    s.members[colour] = count
    for edge in range(g.edge_start[max(factor, 0)], g.edge_start[factor + 1]):
        for state in range(g.message_start[edge + 1] - g.message_start[edge]):
            s.sums[s.node[edge], state] += change * s.messages[g.message_start[edge] + state]
        n_nodes = _list_node(s, s.node[edge], n_nodes)
    return n_nodes


@subroutine
def _update(g: Arrays, field: Floats, supernodes: Classes, s: State, colour: int, damping: float, n_nodes: int) -> int:
    factor = s.representative[colour]
    base = g.message_start[g.edge_start[factor]]
    for edge in range(g.edge_start[factor], g.edge_start[factor + 1]):
        node, start = s.node[edge], g.message_start[edge]
        first = g.state_start[supernodes.colours[node, FIRST]]
        for state in range(g.message_start[edge + 1] - start):
            belief = field[first + state] + s.sums[node, state] / supernodes.colours[node, SIZE]
            s.incoming[start - base + state] = belief - s.messages[start + state]
    factor_messages(g, factor, s.incoming, s.outgoing, False)
    for edge in range(g.edge_start[factor], g.edge_start[factor + 1]):
        start = g.message_start[edge]
        for state in range(1, g.message_start[edge + 1] - start):
            change = (1 - damping) * (
                s.outgoing[start - base + state] - s.outgoing[start - base] - s.messages[start + state]
            )
            s.messages[start + state] += change
            s.sums[s.node[edge], state] += s.members[colour] * change
        n_nodes = _list_node(s, s.node[edge], n_nodes)
    return n_nodes


@subroutine
def _moved(g: Arrays, field: Floats, supernodes: Classes, s: State, node: int, threshold: float, gain: float) -> bool:
    """Whether a supernode's belief has moved enough to be passed on, in which case it counts as sent."""
    member, size = supernodes.colours[node, FIRST], supernodes.colours[node, SIZE]
    if not size:
        return False
    first, low, high, changed = g.state_start[member], np.inf, -np.inf, False
    for state in range(g.state_start[member + 1] - first):
        belief = field[first + state] + s.sums[node, state] / size
        changed |= (belief == -np.inf) != (s.sent[node, state] == -np.inf)
        if belief > -np.inf:
            low, high = min(low, belief - s.sent[node, state]), max(high, belief - s.sent[node, state])
    if not changed:
        # A belief that is all but certain can move far in its logarithm, and still change no message.
        best, second = -np.inf, -np.inf
        for state in range(g.state_start[member + 1] - first):
            best, second = max(best, s.sent[node, state]), max(second, min(best, s.sent[node, state]))
        doubt = (g.state_start[member + 1] - first - 1) * math.exp(second - best + high - low)
        if (high - low) * min(1.0, gain * min(doubt, 0.25)) <= threshold:
            return False
    for state in range(g.state_start[member + 1] - first):
        s.sent[node, state] = field[first + state] + s.sums[node, state] / size
    return True
