"""The compiled steps of MC-SAT.

A factor's *status* sums one number from each edge: the index into its table, or the count of literals that hold. A
change of one variable therefore costs one addition for each of its edges. The fields are not sliced; they enter the
moves' acceptance. Every move is a Metropolis move whose proposal depends on the slice and not on the world:

- change one variable;
- change all variables of a *region*, a random piece of the graph that constraints hold together;
- change two variables of one constraint;
- an *excursion*: anneal within a region, through worlds that break constraints, up to the next one that breaks none.
  A reversible chain that is looked at only within a set is reversible on that set, and giving up after a fixed
  number of steps keeps it so, because a path and its reverse are equally long.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from faultloc_engine.core.arrays import Bools, Floats, Ints
from faultloc_engine.core.compiled import kernel, subroutine
from faultloc_engine.core.factor_graph import ALL, ANY, GATE, ONE, TABLE, FactorGraph
from faultloc_engine.errors import no_possible_world
from faultloc_engine.inference.messages import log_potential

_HEAD = 1 << 32  # what a gate's first literal adds to the status
_WALK_TRIES, _WALK_FLIPS, _WALK_NOISE = 5, 100_000, 0.3
_EXCURSION_STEPS = 8  # for each variable of the region
_EXCURSION_REGION = 16


class Network(NamedTuple):
    kind: Ints
    weight: Floats
    table_start: Ints
    tables: Floats
    lowest: Floats  # each factor's least log potential: a level at or under it constrains nothing
    edge_start: Ints
    edge_variable: Ints
    edge_state: Ints
    incident_start: Ints
    # By variable: in state s, an edge adds base + slope · s to the status of its factor.
    factor: Ints
    base: Ints
    slope: Ints
    state_start: Ints
    field: Floats
    head: Ints  # the variable that each factor defines, or -1
    defined: Bools  # such variables follow the others, and no move changes them directly


class Chain(NamedTuple):
    states: Ints
    status: Ints
    level: Floats
    binding: Bools  # whether the level constrains the factor
    region: Ints
    saved: Ints
    seen: Bools
    stale: Ints  # a stack of the definitions to check
    stacked: Bools
    random: NDArray[np.uint64]


def network_of(graph: FactorGraph, heads: Ints) -> Network:
    lengths, factor = np.diff(graph.edge_start), graph.edge_factor
    worth = np.ones(len(factor), np.int64)
    worth[graph.edge_start[:-1][graph.kind == GATE]] = _HEAD
    base, slope = worth * (graph.edge_state == 0), np.where(graph.edge_state == 0, -worth, worth)
    tables = np.flatnonzero(graph.kind == TABLE)
    size = np.ones(len(tables), np.int64)
    for back in range(1, lengths[tables].max(initial=0) + 1):
        longer = lengths[tables] >= back
        edges = graph.edge_start[1:][tables[longer]] - back
        base[edges], slope[edges] = 0, size[longer]
        size[longer] *= graph.cardinality[graph.edge_variable[edges]]
    lowest = np.where(graph.weight == np.inf, -np.inf, np.minimum(graph.weight, 0.0))
    _lowest(tables, size, graph.table_start, graph.tables, graph.weight, lowest)
    start, edges = graph.incidence
    by_variable = (factor[edges].astype(np.int64), base[edges], slope[edges])
    structure = (
        graph.edge_start,
        graph.edge_variable,
        graph.edge_state,
        start,
        *by_variable,
        graph.state_start,
        graph.field,
    )
    defined = np.isin(np.arange(graph.n_variables), heads)
    return Network(graph.kind, graph.weight, graph.table_start, graph.tables, lowest, *structure, heads, defined)


def statuses(n: Network, states: Ints) -> Ints:
    """Each factor's status in a world."""
    status = np.zeros(len(n.kind), np.int64)
    np.add.at(status, n.factor, n.base + n.slope * np.repeat(states, np.diff(n.incident_start)))
    return status


def start(graph: FactorGraph, network: Network, generator: np.random.Generator) -> Chain | None:
    """A chain at a random world that meets the hard constraints, or None if WalkSAT finds none."""
    if (np.maximum.reduceat(graph.field, graph.state_start[:-1]) == -np.inf).any():
        raise no_possible_world()
    for _ in range(_WALK_TRIES):
        scores = np.where(graph.field > -np.inf, generator.random(len(graph.field)), -1.0)
        states = graph.best_states(scores)
        status = statuses(network, states)
        level, binding = np.full(graph.n_factors, -np.finfo(np.float64).max), network.lowest == -np.inf
        buffers = np.empty_like(states), np.empty_like(states), np.zeros(len(states), np.bool_)
        stack = np.empty(network.defined.sum(), np.int64), np.zeros(graph.n_factors, np.bool_)
        chain = Chain(
            states, status, level, binding, *buffers, *stack, generator.integers(2**63, size=1, dtype=np.uint64)
        )
        flips = _WALK_FLIPS + 20 * len(graph.edge_variable)
        if _walk_sat(network, chain, np.empty_like(status), np.zeros(graph.n_factors, np.bool_), flips):
            return chain
    return None


@kernel
def run(n: Network, c: Chain, steps: int, counts: Floats) -> None:
    """Take some steps, and count the states after each."""
    variables = len(c.states)
    for _ in range(steps):
        for factor in range(len(n.kind)):
            value = value_at(n, factor, c.status[factor])
            c.level[factor] = value + math.log(1 - uniform(c))
            c.binding[factor] = c.level[factor] > n.lowest[factor]
        for variable in range(variables):
            if not n.defined[variable] and uniform(c) < 0.9:  # always trying would flip a loose variable in step
                c.region[0] = variable
                _change_together(n, c, 1)
        for _ in range((variables + 15) // 16):
            _change_together(n, c, _grow(n, c, _region_size(c, variables)))
            size = _grow(n, c, 2 + _below(c, _EXCURSION_REGION - 1))
            for _ in range(size - 1):
                _excursion(n, c, size)
        for factor in range(len(n.kind)):
            length = n.edge_start[factor + 1] - n.edge_start[factor]
            for _ in range(length // 2 if c.binding[factor] and n.lowest[factor] == -np.inf else 0):
                _change_two(n, c, factor, length)
        for variable in range(variables):
            counts[n.state_start[variable] + c.states[variable]] += 1


@subroutine
def uniform(c: Any) -> float:
    """SplitMix64. A chain carries its own generator, and leaves NumPy's and Numba's global ones alone."""
    c.random[0] += np.uint64(0x9E3779B97F4A7C15)
    value = c.random[0]
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float(np.int64((value ^ (value >> np.uint64(31))) >> np.uint64(11))) / 2.0**53


@subroutine
def _below(c: Chain, bound: int) -> int:
    return int(uniform(c) * bound)


@subroutine
def _region_size(c: Chain, variables: int) -> int:
    """Mostly small, but the whole graph often enough, at a cost of a few sweeps for each step."""
    return min(variables, int(8 / (1 - uniform(c))))


@subroutine
def value_at(n: Network, factor: int, status: int) -> float:
    kind = n.kind[factor]
    if kind == TABLE:
        return log_potential(n.tables[n.table_start[factor] + status], n.weight[factor])
    if kind == ANY:
        holds = status > 0
    elif kind == ALL:
        holds = status == n.edge_start[factor + 1] - n.edge_start[factor]
    elif kind == ONE:
        holds = status == 1
    else:
        holds = (status >= _HEAD) == (status % _HEAD > 0)
    return log_potential(1.0 * holds, n.weight[factor])


@subroutine
def _broken(n: Network, c: Chain, factor: int) -> int:
    """How far a constraint is from being met. Counting the excess of an "exactly one" gives the search a slope."""
    if n.kind[factor] == ONE:
        return int(abs(c.status[factor] - 1))
    return int(value_at(n, factor, c.status[factor]) < c.level[factor])


@subroutine
def _set(n: Network, c: Chain, variable: int, state: int) -> int:
    """Give a free variable a state, and let the defined ones follow. Gives the change in broken constraints."""
    if n.defined[variable]:
        return 0
    change, top = _assign(n, c, variable, state), 0
    while len(c.stale):
        for edge in range(n.incident_start[variable], n.incident_start[variable + 1]):
            factor = n.factor[edge]
            if n.head[factor] >= 0 and n.head[factor] != variable and not c.stacked[factor]:
                c.stale[top], c.stacked[factor] = factor, True
                top += 1
        variable = -1
        while top and variable < 0:
            top -= 1
            factor = c.stale[top]
            c.stacked[factor] = False
            if value_at(n, factor, c.status[factor]) == -np.inf:
                variable = n.head[factor]
        if variable < 0:
            break
        change += _assign(n, c, variable, 1 - c.states[variable])
    return change


@subroutine
def _assign(n: Network, c: Chain, variable: int, state: int) -> int:
    step, change = state - c.states[variable], 0
    c.states[variable] = state
    for edge in range(n.incident_start[variable], n.incident_start[variable + 1]):
        factor = n.factor[edge]
        if c.binding[factor]:
            change -= _broken(n, c, factor)
        c.status[factor] += step * n.slope[edge]
        if c.binding[factor]:
            change += _broken(n, c, factor)
    return change


@subroutine
def _other_state(n: Network, c: Chain, variable: int) -> tuple[int, float]:
    """A random state other than the current one, and the gain in the field."""
    first = n.state_start[variable]
    width = n.state_start[variable + 1] - first
    state = 1 - c.states[variable] if width == 2 else (c.states[variable] + 1 + _below(c, width - 1)) % width
    return state, n.field[first + state] - n.field[first + c.states[variable]]


@subroutine
def _accepts(c: Chain, gain: float) -> bool:
    return gain >= 0 or (gain > -40 and uniform(c) < math.exp(gain))


@subroutine
def _restore(n: Network, c: Chain, size: int) -> None:
    for at in range(size):
        if c.states[c.region[at]] != c.saved[at]:
            _set(n, c, c.region[at], c.saved[at])


@subroutine
def _change_together(n: Network, c: Chain, size: int) -> None:
    gain, broken = 0.0, 0
    for at in range(size):
        c.saved[at], step = _other_state(n, c, c.region[at])
        gain += step
    if _accepts(c, gain):
        for at in range(size):
            state, c.saved[at] = c.saved[at], c.states[c.region[at]]
            broken += _set(n, c, c.region[at], state)
        if broken:
            _restore(n, c, size)


@subroutine
def _change_two(n: Network, c: Chain, factor: int, length: int) -> None:
    """In an "exactly one", the true literal and another: a random pair would seldom hold the true one."""
    first = _below(c, length)
    if n.kind[factor] == ONE and uniform(c) * length < 8:
        for at in range(length):
            edge = n.edge_start[factor] + at
            first = at if c.states[n.edge_variable[edge]] == n.edge_state[edge] else first
    elif n.kind[factor] == ONE:
        return
    c.region[0] = n.edge_variable[n.edge_start[factor] + first]
    c.region[1] = n.edge_variable[n.edge_start[factor] + (first + 1 + _below(c, length - 1)) % length]
    _change_together(n, c, 2)


@subroutine
def _grow(n: Network, c: Chain, limit: int) -> int:
    """Fill `region` breadth first along the binding constraints from a random variable. Gives its size.

    The search passes through defined variables, which do not count and are left out.
    """
    c.region[0] = _below(c, len(c.states))
    c.seen[c.region[0]] = True
    size, head, free = 1, 0, int(not n.defined[c.region[0]])
    while head < size < 8 * limit and free < limit:
        variable, head = c.region[head], head + 1
        degree = n.incident_start[variable + 1] - n.incident_start[variable]
        turn = _below(c, degree)
        for step in range(degree):
            factor = n.factor[n.incident_start[variable] + (turn + step) % degree]
            if free == limit or not c.binding[factor]:
                continue
            length = n.edge_start[factor + 1] - n.edge_start[factor]
            shift = _below(c, length)
            for at in range(min(length, _EXCURSION_REGION)):
                other = n.edge_variable[n.edge_start[factor] + (shift + at) % length]
                if free < limit and not c.seen[other]:
                    c.region[size], c.seen[other] = other, True
                    size, free = size + 1, free + int(not n.defined[other])
    free = 0
    for at in range(size):
        variable = c.region[at]
        c.seen[variable], c.region[free] = False, variable
        free += int(not n.defined[variable])
    return free


@subroutine
def _excursion(n: Network, c: Chain, size: int) -> None:
    for at in range(size):
        c.saved[at] = c.states[c.region[at]]
    # The fields are damped on the way, and the rest of their ratio is paid on arrival.
    coldness, trust = 3 * uniform(c), uniform(c)
    broken, total = 0, 0.0
    for _ in range(_EXCURSION_STEPS * size):
        variable = c.region[_below(c, size)]
        old = c.states[variable]
        state, gain = _other_state(n, c, variable)
        if gain > -np.inf:
            change = _set(n, c, variable, state)
            if _accepts(c, trust * gain - coldness * change):
                broken, total = broken + change, total + gain
            else:
                _set(n, c, variable, old)
        if broken == 0:  # also when the first step is refused: trying again would favour worlds that are hard to leave
            break
    if broken or not _accepts(c, (1 - trust) * total):
        _restore(n, c, size)


@kernel
def _walk_sat(n: Network, c: Chain, suspects: Ints, listed: Bools, flips: int) -> bool:
    """Repair broken constraints, each by the change that breaks fewest or, at times, by any (Selman et al. 1994)."""
    count = 0
    for factor in range(len(n.kind)):
        if c.binding[factor]:
            suspects[count], listed[factor], count = factor, True, count + 1
    while count and flips:
        at = _below(c, count)
        factor = suspects[at]
        if not _broken(n, c, factor):
            suspects[at], listed[factor], count = suspects[count - 1], False, count - 1
            continue
        flips -= 1
        noisy = uniform(c) < _WALK_NOISE
        best, best_variable, best_state = np.inf, -1, 0
        for edge in range(n.edge_start[factor], n.edge_start[factor + 1]):
            variable = n.edge_variable[edge]
            old = c.states[variable]
            state, gain = _other_state(n, c, variable)
            if gain > -np.inf and state != old:
                before = _broken(n, c, factor)
                change = _assign(n, c, variable, state)
                score = uniform(c) + (_broken(n, c, factor) > before if noisy else change)
                _assign(n, c, variable, old)
                if score < best:
                    best, best_variable, best_state = score, variable, state
        if best_variable >= 0:
            _assign(n, c, best_variable, best_state)
            for edge in range(n.incident_start[best_variable], n.incident_start[best_variable + 1]):
                other = n.factor[edge]
                if c.binding[other] and not listed[other]:
                    suspects[count], listed[other], count = other, True, count + 1
    return count == 0


@kernel
def _lowest(factors: Ints, sizes: Ints, table_start: Ints, tables: Floats, weight: Floats, lowest: Floats) -> None:
    for at in range(len(factors)):
        factor = factors[at]
        lowest[factor] = np.inf
        for entry in range(table_start[factor], table_start[factor] + sizes[at]):
            lowest[factor] = min(lowest[factor], log_potential(tables[entry], weight[factor]))
