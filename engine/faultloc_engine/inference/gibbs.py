"""Gibbs sampling on a ground graph, with parallel tempering to cross between modes, and annealing to find the best.

A *chain* holds one world for each temperature. At inverse temperature β a world scores β · (its soft log weight) less a
penalty for each hard constraint that it breaks, and neighbouring temperatures swap worlds by the Metropolis rule (Geyer
1991). Only the coldest world is counted; it has β = 1 and a penalty that no weight outdoes. Variables that a hard
factor defines follow the others, and the true atom of an "exactly one" moves in a single step.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from faultloc_engine.core.arrays import Bools, Floats, Ints
from faultloc_engine.core.compiled import kernel, subroutine
from faultloc_engine.core.factor_graph import ONE, FactorGraph
from faultloc_engine.inference.definitions import definitions
from faultloc_engine.inference.slice_moves import Network, network_of, statuses, uniform, value_at

CHAINS = 8
_HOTTEST = 0.05  # β, unless the weights are so heavy that a lower one is needed
_PENALTY = 12.0  # for a broken constraint, times β
_FORBIDDEN = 1e12  # the same in the coldest world


class _Chain(NamedTuple):
    states: Ints  # (temperatures, variables)
    status: Ints  # (temperatures, factors): as in `slice_moves`
    order: Ints  # the row at each temperature, coldest first
    best: Ints  # the best world so far that breaks no constraint
    record: Floats  # its score, then the soft score and broken constraints of each row
    feeds: Bools  # (variables,): whether a definition reads the variable
    stale: Ints  # a stack of the definitions to check
    stacked: Bools
    scores: Floats  # room for one variable's states
    random: NDArray[np.uint64]


class Estimate(NamedTuple):
    marginals: Floats  # (states,)
    error: Floats  # (states,): the standard error, from the spread among the chains
    sweeps: int  # over all chains


class Gibbs:
    """Independent chains. Some start from the given worlds, and the others from random ones that cool down slowly."""

    def __init__(
        self, graph: FactorGraph, seed: int, temperatures: int = 1, starts: Sequence[Ints] = (), chains: int = CHAINS
    ) -> None:
        self._graph, heads = definitions(graph)
        self._network, generator = network_of(self._graph, heads), np.random.default_rng(seed)
        heaviest = np.abs(graph.weight[np.isfinite(graph.weight)]).max(initial=1.0)
        self._hottest = min(_HOTTEST, 0.3 / max(heaviest, 1.0))
        self._betas = np.geomspace(1.0, self._hottest, temperatures)
        self._given = min(len(starts), chains // 2 or 1)
        self._chains = [self._start(starts[at] if at < self._given else None, generator) for at in range(chains)]
        self._counts, self._sweeps = np.zeros((chains, len(graph.field))), 0

    @staticmethod
    def work(graph: FactorGraph) -> int:
        """The cost of one sweep over one world, in units of a few nanoseconds."""
        return int(graph.cardinality[graph.edge_variable].sum()) + graph.n_factors + 3 * len(graph.field) + 10

    def sample(self, sweeps: int) -> Estimate | None:
        """Add so many sweeps of each chain to the estimate. None if a chain has not met the hard constraints."""
        for at, (chain, counts) in enumerate(zip(self._chains, self._counts, strict=True)):
            if not self._sweeps:
                start = 1.0 if at < self._given else self._hottest
                _run(self._network, chain, self._betas, start, 1.0, sweeps // 3 + 1, np.zeros_like(counts))
                _run(self._network, chain, self._betas, 1.0, 1.0, sweeps // 6 + 1, np.zeros_like(counts))
            if chain.record[2 + 2 * chain.order[0]]:
                return None
            _run(self._network, chain, self._betas, 1.0, 1.0, sweeps, counts)
        self._sweeps += sweeps
        means = self._counts / self._sweeps
        error = means.std(axis=0, ddof=1) / math.sqrt(len(means))
        return Estimate(means.mean(axis=0), error, self._sweeps * len(means))

    def anneal(self, sweeps: int) -> Ints | None:
        """The best world that the chains meet while they freeze, or None if all of them break a hard constraint."""
        for at, (chain, counts) in enumerate(zip(self._chains, self._counts, strict=True)):
            start = 3.0 if at < self._given else 4 * self._hottest
            _run(self._network, chain, self._betas, start, 10.0, sweeps, counts)
            _run(self._network, chain, self._betas, 10.0, 1e4, sweeps // 10 + 3, counts)
        best = max(self._chains, key=lambda chain: chain.record[0])
        return best.best if best.record[0] > -np.inf else None

    def _start(self, given: Ints | None, generator: np.random.Generator) -> _Chain:
        graph, n, rows = self._graph, self._network, len(self._betas)
        if given is None:
            given = graph.best_states(np.where(graph.field > -np.inf, generator.random(len(graph.field)), -1.0))
        feeds = np.zeros(graph.n_variables, np.bool_)
        feeds[graph.edge_variable[n.head[graph.edge_factor] >= 0]] = True
        return _Chain(
            np.tile(given.astype(np.int64), (rows, 1)),
            np.tile(statuses(n, given), (rows, 1)),
            np.arange(rows),
            np.zeros(graph.n_variables, np.int64),
            np.append(-np.inf, np.zeros(2 * rows)),
            feeds,
            np.empty(n.defined.sum(), np.int64),
            np.zeros(graph.n_factors, np.bool_),
            np.empty(graph.cardinality.max(initial=1)),
            generator.integers(2**63, size=1, dtype=np.uint64),
        )


@kernel
def _run(n: Network, c: _Chain, betas: Floats, first: float, last: float, sweeps: int, counts: Floats) -> None:
    """Sweep every world while all β are scaled from `first` to `last`.

    Adds the coldest world's conditionals to `counts`.
    """
    for sweep in range(sweeps):
        scale = first * (last / first) ** ((sweep + 1) / sweeps)
        for level in range(len(betas)):
            row, beta = c.order[level], scale * betas[level]
            penalty = _FORBIDDEN if level == 0 and (scale == 1 or scale >= 3) else _PENALTY * beta
            _sweep(n, c, c.states[row], c.status[row], beta, penalty, counts, level == 0)
            soft, broken = _score(n, c.states[row], c.status[row])
            c.record[1 + 2 * row], c.record[2 + 2 * row] = soft, broken
            if broken == 0 and soft > c.record[0]:
                c.record[0] = soft
                for variable in range(len(c.best)):
                    c.best[variable] = c.states[row, variable]
        for level in range(sweep % 2, len(betas) - 1, 2):
            cold, hot, gap = c.order[level], c.order[level + 1], scale * (betas[level] - betas[level + 1])
            gain = gap * (c.record[1 + 2 * hot] - c.record[1 + 2 * cold])
            gain -= (_FORBIDDEN if level == 0 else _PENALTY * gap) * (c.record[2 + 2 * hot] - c.record[2 + 2 * cold])
            if gain >= 0 or uniform(c) < math.exp(gain):
                c.order[level], c.order[level + 1] = hot, cold


@subroutine
def _sweep(
    n: Network, c: _Chain, states: Ints, status: Ints, beta: float, penalty: float, counts: Floats, counting: bool
) -> None:
    for factor in range(len(n.kind)):
        if n.head[factor] >= 0 and value_at(n, factor, status[factor]) == -np.inf:  # only in a world just begun
            _move(n, c, states, status, n.head[factor], 1 - states[n.head[factor]], beta, penalty)
        elif n.kind[factor] == ONE and status[factor] == 1:
            _move_the_one(n, c, states, status, factor, beta, penalty)
    for variable in range(len(states)):
        first, old = n.state_start[variable], states[variable]
        width = n.state_start[variable + 1] - first
        if n.defined[variable]:
            counts[first + old] += counting
            continue
        high, others = 0.0, 0
        for state in range(width):
            score = 0.0
            if n.field[first + state] == -np.inf:
                score = -np.inf
            elif state != old and c.feeds[variable]:
                score = _move(n, c, states, status, variable, state, beta, penalty)
                _move(n, c, states, status, variable, old, beta, penalty)
            elif state != old:
                score = _gain(n, status, variable, old, state, beta, penalty)
            c.scores[state], high, others = score, max(high, score), others + int(state != old and score > -np.inf)
        total = 0.0
        for state in range(width):
            c.scores[state] = 1.0 if c.scores[state] == high else math.exp(c.scores[state] - high)
            total += c.scores[state]
        draw, new = uniform(c) * total if others else 0.0, old
        for state in range(width):
            counts[first + state] += c.scores[state] / total if counting else 0.0
            if 0 <= draw < c.scores[state]:
                new = state
            draw -= c.scores[state]
        if new != old and c.feeds[variable]:
            _move(n, c, states, status, variable, new, beta, penalty)
        elif new != old:
            _assign(n, states, status, variable, new)


@subroutine
def _move_the_one(n: Network, c: _Chain, states: Ints, status: Ints, factor: int, beta: float, penalty: float) -> None:
    first, length, holding = n.edge_start[factor], n.edge_start[factor + 1] - n.edge_start[factor], 0
    for at in range(length):
        holding = at if states[n.edge_variable[first + at]] == n.edge_state[first + at] else holding
    for _ in range(length):
        at = int(uniform(c) * length)
        old, new = n.edge_variable[first + holding], n.edge_variable[first + at]
        if at == holding or min(_field(n, old, 1 - states[old]), _field(n, new, 1 - states[new])) == -np.inf:
            continue
        # The two steps break the factor and mend it. A small penalty keeps the digits that a huge one would swallow.
        gain = _move(n, c, states, status, old, 1 - states[old], beta, min(penalty, 1e6))
        gain += _move(n, c, states, status, new, 1 - states[new], beta, min(penalty, 1e6))
        if gain >= 0 or uniform(c) < math.exp(gain):
            holding = at
        else:
            _move(n, c, states, status, new, 1 - states[new], beta, penalty)
            _move(n, c, states, status, old, 1 - states[old], beta, penalty)


@subroutine
def _field(n: Network, variable: int, state: int) -> float:
    return float(n.field[n.state_start[variable] + state])


@subroutine
def _terms(n: Network, factor: int, status: int) -> tuple[float, int]:
    """A factor's soft log potential, and how far it is from being met.

    A definition always is, once its head follows.
    """
    if n.kind[factor] == ONE:
        return 0.0, int(abs(status - 1))
    value = value_at(n, factor, status)
    return (value, 0) if value > -np.inf else (0.0, int(n.head[factor] < 0))


@subroutine
def _gain(n: Network, status: Ints, variable: int, old: int, new: int, beta: float, penalty: float) -> float:
    soft, broken = _field(n, variable, new) - _field(n, variable, old), 0
    for edge in range(n.incident_start[variable], n.incident_start[variable + 1]):
        factor = n.factor[edge]
        before, broken_before = _terms(n, factor, status[factor])
        after, broken_after = _terms(n, factor, status[factor] + (new - old) * n.slope[edge])
        soft, broken = soft + after - before, broken + broken_after - broken_before
    return beta * soft - penalty * broken


@subroutine
def _assign(n: Network, states: Ints, status: Ints, variable: int, state: int) -> None:
    for edge in range(n.incident_start[variable], n.incident_start[variable + 1]):
        status[n.factor[edge]] += (state - states[variable]) * n.slope[edge]
    states[variable] = state


@subroutine
def _move(
    n: Network, c: _Chain, states: Ints, status: Ints, variable: int, state: int, beta: float, penalty: float
) -> float:
    """Give a variable a state, and let the defined ones follow. Gives the gain in the score."""
    gain, top = 0.0, 0
    while variable >= 0:
        gain += _gain(n, status, variable, states[variable], state, beta, min(penalty, 1e6))
        _assign(n, states, status, variable, state)
        for edge in range(n.incident_start[variable], n.incident_start[variable + 1] if c.feeds[variable] else 0):
            factor = n.factor[edge]
            if n.head[factor] >= 0 and n.head[factor] != variable and not c.stacked[factor]:
                c.stale[top], c.stacked[factor], top = factor, True, top + 1
        variable = -1
        while top and variable < 0:
            top -= 1
            factor = c.stale[top]
            c.stacked[factor] = False
            if value_at(n, factor, status[factor]) == -np.inf:
                variable = n.head[factor]
                state = 1 - states[variable]
    return gain


@subroutine
def _score(n: Network, states: Ints, status: Ints) -> tuple[float, int]:
    soft, broken = 0.0, 0
    for variable in range(len(states)):
        soft += _field(n, variable, states[variable])
    for factor in range(len(n.kind)):
        value, missing = _terms(n, factor, status[factor])
        soft, broken = soft + value, broken + missing
    return soft, broken
