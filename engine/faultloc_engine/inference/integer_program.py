"""The most probable world of a ground graph as an integer program, which SciPy's HiGHS solves.

There is a 0/1 column for each state of each variable. A clause adds one column for its being broken, and a table one
for each entry. A large graph enters by cutting planes (Riedel 2008): a factor is left out until some solution fails to
give it its best value. Leaving it out can only flatter a world, so a solution that needs no new factor is the best of
all.
"""

import time
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from faultloc_engine.core.arrays import Bools, Floats, Ints
from faultloc_engine.core.factor_graph import ALL, ANY, GATE, ONE, TABLE, FactorGraph
from faultloc_engine.core.progress import Progress
from faultloc_engine.errors import no_possible_world

_AT_ONCE = 20_000  # coefficients up to which all factors enter from the start
_SIZE_PER_SECOND = 8_000  # with more coefficients than this for each second allowed, HiGHS seldom ends in time
_INFEASIBLE = 2


class Solution(NamedTuple):
    states: Ints | None  # the best world found that breaks no hard constraint
    optimal: bool


def solve(graph: FactorGraph, seconds: float, progress: Progress, *, hard_only: bool = False) -> Solution:
    """Search for `seconds` at most. With `hard_only` any world that keeps the hard constraints ends the search.

    Raises `ContradictionError` if there is no such world.
    """
    deadline, sizes, tops = time.monotonic() + seconds, *_sizes_and_tops(graph)
    active = np.isin(graph.kind, (ONE, GATE)) | (sizes.sum() <= _AT_ONCE)
    best, best_score = None, -np.inf
    while (hard_only or sizes[active].sum() <= max(_AT_ONCE, _SIZE_PER_SECOND * seconds)) and (
        left := deadline - time.monotonic()
    ) > 0:
        progress("Integer program", int(active.sum()), 0)
        result = _Program(graph, np.flatnonzero(active), hard_only).solved(left)
        if result.status == _INFEASIBLE:
            raise no_possible_world()
        if result.x is None:
            break
        states = graph.best_states(result.x[: len(graph.field)])
        values = _values(graph, graph.features(states), graph.weight)
        missed = ~active & (values == -np.inf if hard_only else values < tops - 1e-12)
        if (score := graph.log_weight(states)) > best_score:
            best, best_score = states, score
        if not missed.any():
            return Solution(best, best is not None and result.status == 0 and not hard_only)
        active |= missed
    return Solution(best, False)


def _values(graph: FactorGraph, features: Floats, weights: Floats) -> Floats:
    with np.errstate(invalid="ignore"):
        soft = np.where(weights == 0, 0.0, weights * features)
    return np.where(weights == np.inf, np.where(features > 0, 0.0, -np.inf), soft)


def _log_tables(graph: FactorGraph, factors: Ints, shape: tuple[int, ...]) -> Floats:
    features = graph.tables[graph.table_start[factors, np.newaxis] + np.arange(np.prod(shape))]
    return _values(graph, features, graph.weight[factors, np.newaxis])


def _sizes_and_tops(graph: FactorGraph) -> tuple[Ints, Floats]:
    """Each factor's number of coefficients, and its highest log potential."""
    sizes, tops = np.diff(graph.edge_start), np.where(graph.weight == np.inf, 0.0, np.maximum(graph.weight, 0.0))
    for factors, shape in graph.by_shape(np.flatnonzero(graph.kind == TABLE)):
        sizes[factors] *= np.prod(shape)
        for chunk in np.array_split(factors, 1 + sizes[factors].sum() // 10_000_000):
            tops[chunk] = _log_tables(graph, chunk, shape).max(axis=1)
    if (tops == -np.inf).any():
        raise no_possible_world()
    return sizes, tops


class _Program:
    """Minimise the weight that a world loses. The first columns are the graph's states."""

    def __init__(self, graph: FactorGraph, factors: Ints, hard_only: bool) -> None:
        self._graph, self._n_rows, self._n_columns, self._hard_only = graph, 0, 0, hard_only
        self._costs: list[Floats] = []
        self._entries: list[tuple[Ints, Ints, Floats]] = []
        self._limits: list[Floats] = []
        states = self._columns(-graph.field)
        self._put(np.repeat(self._rows(graph.n_variables, 1, 1), graph.cardinality), states, 1)
        for same, shape in graph.by_shape(factors[graph.kind[factors] == TABLE]):
            self._add_tables(same, shape)
        kind, weight = graph.kind[factors], graph.weight[factors]
        # `ALL` is the negation of a clause, and a negative weight is a positive one on the negation.
        for own, sign in ((ANY, 1), (ALL, -1), (ALL, 1), (ANY, -1)):
            chosen = graph.select_factors(factors[(kind == own) & (sign * weight > 0)])
            self._add_clauses(chosen, negated=sign < 0, each=(own == ALL) == (sign > 0))
        ones, gates = (graph.select_factors(factors[kind == own]) for own in (ONE, GATE))
        self._put(self._rows(ones.n_factors, 1, 1)[ones.edge_factor], self._literals(ones), 1)
        self._add_gates(gates)

    def solved(self, seconds: float) -> Any:
        rows, columns, values = map(np.concatenate, zip(*self._entries, strict=True))
        matrix = sparse.csr_array((values, (rows, columns)), shape=(self._n_rows, self._n_columns))
        costs, limits = np.concatenate(self._costs), np.concatenate(self._limits)
        allowed: Bools = costs < np.inf
        return milp(
            np.where(allowed & (not self._hard_only), costs, 0.0),
            integrality=np.arange(self._n_columns) < len(self._graph.field),
            bounds=Bounds(0, allowed.astype(np.float64)),
            constraints=LinearConstraint(matrix, *limits.T),
            options={"time_limit": seconds, "mip_rel_gap": 0.0},
        )

    def _add_clauses(self, part: FactorGraph, negated: bool, each: bool) -> None:
        """Each factor loses its weight unless some of its literals hold or, with `each`, all of them."""
        broken, literals = self._columns(np.abs(part.weight)), self._literals(part, negated)
        rows = self._rows(len(literals) if each else part.n_factors, 1, np.inf)
        self._put(rows if each else rows[part.edge_factor], literals, 1)
        self._put(rows, broken[part.edge_factor] if each else broken, 1)

    def _add_gates(self, gates: FactorGraph) -> None:
        """The head is at most the sum of the other literals, and at least each of them."""
        literals, is_head = self._literals(gates), np.zeros(len(gates.edge_variable), np.bool_)
        is_head[gates.edge_start[:-1]] = True
        self._put(self._rows(gates.n_factors, 0, np.inf)[gates.edge_factor], literals, np.where(is_head, -1.0, 1.0))
        rows = self._rows(int((~is_head).sum()), 0, np.inf)
        self._put(rows, literals[is_head][gates.edge_factor[~is_head]], 1)
        self._put(rows, literals[~is_head], -1)

    def _add_tables(self, factors: Ints, shape: tuple[int, ...]) -> None:
        """The entries in which a variable has some state add up to that state's column."""
        graph = self._graph
        entries = self._columns(-_log_tables(graph, factors, shape).ravel())
        for axis, state in enumerate(np.indices(shape).reshape(len(shape), -1)):
            rows = self._rows(len(factors) * shape[axis], 0, 0).reshape(len(factors), -1)
            first = graph.state_start[graph.edge_variable[graph.edge_start[factors] + axis]]
            self._put(rows[:, state].ravel(), entries, 1)
            self._put(rows.ravel(), (first[:, np.newaxis] + np.arange(shape[axis])).ravel(), -1)

    def _literals(self, part: FactorGraph, negated: bool = False) -> Ints:
        return np.asarray(self._graph.state_start[part.edge_variable] + (part.edge_state ^ negated))

    def _columns(self, costs: Floats) -> Ints:
        """New columns. One of infinite cost is held at 0."""
        self._costs.append(costs)
        self._n_columns += len(costs)
        return np.arange(self._n_columns - len(costs), self._n_columns)

    def _rows(self, count: int, low: float, high: float) -> Ints:
        self._limits.append(np.tile(np.array([low, high], np.float64), (count, 1)))
        self._n_rows += count
        return np.arange(self._n_rows - count, self._n_rows)

    def _put(self, rows: Ints, columns: Ints, values: float | Floats) -> None:
        self._entries.append((rows, columns, np.broadcast_to(np.asarray(values, np.float64), len(rows))))
