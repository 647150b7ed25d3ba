"""Expected utility from beliefs, one ground utility formula at a time.

A *term* is one grounding of a utility formula: the gates of its helper variables, if it is long or quantified, and
then its root factor. Its probability is worked out from the marginals of its atoms as if they were independent, which
is what BP makes of a factor without weight. Where one factor of the model spans all of a term's state atoms, that
*host's* joint belief is used instead.

Everything is computed on intervals, which gives Lemma 1 of Nath (2015); a point is an interval with equal ends.
"""

import math
from typing import NamedTuple

import numpy as np

from faultloc_engine.core.arrays import Bools, Floats, Ints, offsets
from faultloc_engine.core.compiled import kernel, small_kernel, subroutine
from faultloc_engine.core.factor_graph import ALL, TABLE, FactorGraph
from faultloc_engine.inference.bounds import shifted
from faultloc_engine.inference.messages import Arrays, cavity, combine, factor_messages

_MAX_HOSTED = 8  # a hosted term's atoms are enumerated


class Circuit(NamedTuple):
    """Factors in the order of their terms. Variables are the model graph's, followed by the helpers."""

    term_start: Ints  # (terms + 1,): a term's last factor is its root
    utility: Floats  # (terms,)
    kind: Ints
    table_start: Ints
    tables: Floats
    edge_start: Ints
    edge_variable: Ints
    edge_state: Ints
    user_start: Ints  # the terms that mention variable v are users[user_start[v]:user_start[v + 1]]
    users: Ints
    listed: Bools  # (terms,): all false between calls


def build_circuit(utilities: FactorGraph, roots: Bools) -> Circuit:
    """From the factors of the ground utility formulas. Every gate comes before what uses its first variable."""
    gates, owner = np.flatnonzero(~roots), np.full(utilities.n_variables, -1)
    term = np.where(roots, np.cumsum(roots) - 1, -1)
    heads = utilities.edge_variable[utilities.edge_start[gates]]
    while True:  # one round for each level of nesting
        known = term[utilities.edge_factor] >= 0
        owner[utilities.edge_variable[known]] = term[utilities.edge_factor[known]]
        if np.array_equal(term[gates], owner[heads]):
            break
        term[gates] = owner[heads]
    used = np.flatnonzero(term >= 0)  # the evidence can settle a formula after a gate was made for part of it
    order = used[np.argsort(term[used], kind="stable")]
    graph, n_terms = utilities.select_factors(order), int(roots.sum())
    user_start, edges = graph.incidence
    return Circuit(
        term_start=offsets(np.bincount(term[order], minlength=n_terms)),
        utility=utilities.weight[roots],
        kind=graph.kind,
        table_start=graph.table_start,
        tables=graph.tables,
        edge_start=graph.edge_start,
        edge_variable=graph.edge_variable,
        edge_state=graph.edge_state,
        user_start=user_start,
        users=term[order][graph.edge_factor[edges]],
        listed=np.zeros(n_terms, np.bool_),
    )


def find_hosts(c: Circuit, graph: FactorGraph, is_action: Bools) -> Ints:
    """For each term without gates and with several state atoms, a factor of the model that spans them; else -1."""
    hosts, roots = np.full(len(c.utility), -1), c.term_start[1:] - 1
    simple = (np.diff(c.term_start) == 1) & (np.diff(c.edge_start)[roots] <= _MAX_HOSTED)
    state_atoms = np.append(0, np.cumsum(~is_action[c.edge_variable]))[c.edge_start]
    if len(terms := np.flatnonzero(simple & (np.diff(state_atoms)[roots] > 1))):
        start, edges = graph.incidence
        _find_hosts(c, terms, is_action, start, graph.edge_factor[edges], graph.edge_start, graph.edge_variable, hosts)
    return hosts


@kernel
def follow(c: Circuit, variables: Ints, total: Floats, zeros: Floats, true: Floats, terms: Ints) -> int:
    """Write some variables' probabilities from their beliefs, list the terms that use them, and give their number."""
    count = 0
    for variable in variables:
        if c.user_start[variable] == c.user_start[variable + 1]:
            continue
        if max(zeros[2 * variable], zeros[2 * variable + 1]) > 1e-9:
            true[variable] = zeros[2 * variable] > 1e-9
        else:
            true[variable] = 1 / (1 + math.exp(total[2 * variable] - total[2 * variable + 1]))
        for term in c.users[c.user_start[variable] : c.user_start[variable + 1]]:
            if not c.listed[term]:
                c.listed[term], terms[count], count = True, term, count + 1
    for term in terms[:count]:
        c.listed[term] = False
    return count


@small_kernel
def evaluate(c: Circuit, terms: Ints, lower: Floats, upper: Floats, least: Floats, most: Floats) -> None:
    """Bound the probability of each of `terms`, given those of the atoms. Fills in the helpers' on the way."""
    for at, term in enumerate(terms):
        root = c.term_start[term + 1] - 1
        for gate in range(c.term_start[term], root):
            head = c.edge_variable[c.edge_start[gate]]
            lower[head], upper[head] = _bound(c, gate, 1, lower, upper), _bound(c, gate, 1, upper, lower)
        least[at], most[at] = _bound(c, root, 0, lower, upper), _bound(c, root, 0, upper, lower)


@small_kernel
def evaluate_hosted(
    c: Circuit,
    terms: Ints,
    hosts: Ints,
    g: Arrays,
    messages: Floats,
    total: Floats,
    zeros: Floats,
    cavity_error: Floats,
    true: Floats,
    incoming: Floats,
    outgoing: Floats,
    least: Floats,
    most: Floats,
) -> None:
    """Overwrite what `evaluate` gave for the terms that have hosts. An empty `cavity_error` stands for no error."""
    for at, term in enumerate(terms):
        root, host, probability = c.term_start[term], hosts[term], 0.0
        if host < 0:
            continue
        first, length = c.edge_start[root], c.edge_start[root + 1] - c.edge_start[root]
        for entry in range(1 << length):
            # By the chain rule: hold each atom in turn, and ask the host for its belief in the next.
            joint = _feature(c, root, entry)
            cavity(g, host, messages, total, zeros, incoming)
            for position in range(length):
                variable, state = c.edge_variable[first + position], entry >> (length - 1 - position) & 1
                slot = _position(g.edge_start, g.edge_variable, host, variable) * 2
                if slot < 0:
                    joint *= true[variable] if state else 1 - true[variable]
                elif joint > 0:
                    factor_messages(g, host, incoming, outgoing, False)
                    own, other = slot + state, slot + 1 - state
                    belief = incoming[own] + outgoing[own]
                    rival = incoming[other] + outgoing[other]
                    joint *= math.exp(belief - combine(belief, rival, False)) if belief > -np.inf else 0.0
                    incoming[other] = -np.inf
            probability += joint
        error = 0.0
        for edge in range(g.edge_start[host], g.edge_start[host + 1] if len(cavity_error) else 0):
            error += cavity_error[edge]
        least[at], most[at] = shifted(probability, -error), shifted(probability, error)


@subroutine
def _bound(c: Circuit, factor: int, skip: int, near: Floats, far: Floats) -> float:
    """One end of the interval on a feature, or with `skip` on a gate's head. `near` is that end for the inputs."""
    first, last, kind = c.edge_start[factor] + skip, c.edge_start[factor + 1], c.kind[factor]
    if kind != TABLE:
        product = 1.0
        for edge in range(first, last):
            variable = c.edge_variable[edge]
            holds = near[variable] if c.edge_state[edge] else 1 - far[variable]
            product *= holds if kind == ALL else 1 - holds
        return product if kind == ALL else 1 - product
    entries, result = 1 << (last - first), 0.0
    for entry in range(entries):
        product = c.tables[c.table_start[factor] + skip * entries + entry]
        for edge in range(first, last):
            variable = c.edge_variable[edge]
            product *= near[variable] if entry >> (last - 1 - edge) & 1 else 1 - far[variable]
        result += product
    return min(result, 1.0)


@subroutine
def _feature(c: Circuit, factor: int, entry: int) -> float:
    if c.kind[factor] == TABLE:
        return c.tables[c.table_start[factor] + entry] * 1.0  # type: ignore[no-any-return]
    first, last, holding = c.edge_start[factor], c.edge_start[factor + 1], 0
    for edge in range(first, last):
        holding += int((entry >> (last - 1 - edge) & 1) == c.edge_state[edge])
    return 1.0 if holding >= (last - first if c.kind[factor] == ALL else 1) else 0.0


@subroutine
def _position(edge_start: Ints, edge_variable: Ints, factor: int, variable: int) -> int:
    for edge in range(edge_start[factor], edge_start[factor + 1]):
        if edge_variable[edge] == variable:
            return int(edge - edge_start[factor])
    return -1


@small_kernel
def _find_hosts(
    c: Circuit,
    terms: Ints,
    is_action: Bools,
    start: Ints,
    factors: Ints,
    edge_start: Ints,
    edge_variable: Ints,
    hosts: Ints,
) -> None:
    for term in terms:
        scope, rarest = c.edge_variable[c.edge_start[c.term_start[term]] : c.edge_start[c.term_start[term] + 1]], -1
        for v in scope:
            if not is_action[v] and (rarest < 0 or start[v + 1] - start[v] < start[rarest + 1] - start[rarest]):
                rarest = v
        for factor in factors[start[rarest] : start[rarest + 1]]:
            spans = True
            for v in scope:
                spans = spans and (is_action[v] or _position(edge_start, edge_variable, factor, v) >= 0)
            if spans:
                hosts[term] = factor
                break
