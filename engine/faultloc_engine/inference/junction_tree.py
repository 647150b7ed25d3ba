"""Exact inference on a junction tree: marginals, log Z, the most probable world and samples."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from faultloc_engine.core.arrays import Floats, Ints
from faultloc_engine.core.factor_graph import ALL, ANY, GATE, ONE, TABLE, FactorGraph, literal_table, log_potential
from faultloc_engine.errors import EngineError, TooLargeError, no_possible_world
from faultloc_engine.inference.elimination import eliminate

MAX_ENTRIES = 1 << 27  # 1 GB of tables
MAX_FACTORS = 2_000_000
LONG_CLAUSE = 8


@dataclass(frozen=True, eq=False)
class Calibration:
    log_z: float
    marginals: Floats  # (states,), laid out like the graph's field
    factor_marginals: list[Floats]  # if asked for: each factor's joint table, but a long clause's P(false), P(true)
    expected_features: Floats  # if asked for: (factors,), the derivative of log Z by each weight


class _Piece(NamedTuple):
    """A factor, or one link of the chain that replaces a long clause."""

    scope: tuple[int, ...]
    factor: int | None  # whose weight applies; a link without one is hard
    feature: Floats | None  # None: the factor's own table


class JunctionTree:
    """A tree of cliques for a ground graph, one for each variable that is eliminated.

    Building it fixes the structure only: its methods also take another graph with the same scopes and other weights,
    tables or evidence. Variables that the first graph holds in one state are cut out, so the others must hold them
    too. Long clauses become chains of small tables. Time and memory are linear in `entries`, which is exponential in
    `width`; more than `max_entries` raise `TooLargeError`.

    >>> graph = FactorGraph.from_tables([2, 2], [([0, 1], [[3, 1], [1, 5]])])
    >>> JunctionTree(graph).calibrate().marginals.round(2)
    array([0.4, 0.6, 0.4, 0.6])

    Lauritzen and Spiegelhalter (1988), in the form of Dechter's (1999) bucket tree.
    """

    def __init__(self, graph: FactorGraph, max_entries: int = MAX_ENTRIES) -> None:
        if (graph.factor_count != 1).any() or (graph.variable_count != 1).any():
            raise EngineError("A junction tree needs a ground graph, and this one is lifted. Use BP on it.")
        if graph.n_factors > MAX_FACTORS:
            raise TooLargeError(f"The network has {graph.n_factors:,} factors, too many for a junction tree.")
        self.graph = graph
        self._cardinality: list[int] = graph.cardinality.tolist()
        possible = graph.field > -np.inf
        single = np.add.reduceat(possible, graph.state_start[:-1], dtype=np.int64) == 1
        held = np.flatnonzero(possible & np.repeat(single, graph.cardinality)) - graph.state_start[:-1][single]
        self._held: dict[int, int] = dict(zip(np.flatnonzero(single).tolist(), held.tolist(), strict=True))
        self._pieces = [piece for factor in range(graph.n_factors) for piece in self._split(factor)]

        scopes = [[variable for variable in piece.scope if variable not in self._held] for piece in self._pieces]
        self.cliques = eliminate(scopes, self._cardinality, max_entries)
        self.width = max(map(len, self.cliques), default=1) - 1
        self.entries = sum(int(np.prod(self._shape(clique, clique))) for clique in self.cliques)
        position = {clique[0]: at for at, clique in enumerate(self.cliques)}
        self._children: list[list[int]] = [[] for _ in self.cliques]
        for at, clique in enumerate(self.cliques):
            if len(clique) > 1:
                self._children[position[clique[1]]].append(at)
        # Each piece goes to the clique of its first variable; one without a free variable goes to an extra list.
        self._assigned: list[list[int]] = [[] for _ in range(len(self.cliques) + 1)]
        self._axes = [sorted(range(len(scope)), key=lambda axis: position[scope[axis]]) for scope in scopes]
        self._scopes = [tuple(sorted(scope, key=position.__getitem__)) for scope in scopes]
        for at, scope in enumerate(self._scopes):
            self._assigned[position[scope[0]] if scope else -1].append(at)
        self._alone = np.ones(graph.n_variables, np.bool_)
        self._alone[[variable for variable in position if variable < graph.n_variables]] = False

    def calibrate(self, graph: FactorGraph | None = None, *, factors: bool = False) -> Calibration:
        """log Z and all marginals. With `factors`, also each factor's marginal and expected feature."""
        graph = graph or self.graph
        log_z, tables = self._collect(graph, maximize=False)
        marginals = _softmax(graph)[1]
        piece_marginals: dict[int, Floats] = {at: np.ones(()) for at in self._assigned[-1]}
        for at in reversed(range(len(self.cliques))):
            clique, joint = self.cliques[at], tables.pop()
            if clique[0] < graph.n_variables:
                start = graph.state_start[clique[0]]
                marginals[start : start + len(joint)] = joint.reshape(len(joint), -1).sum(axis=1)
            for child in self._children[at]:
                tables[child] *= _marginal(joint, clique, self.cliques[child][1:])
            for piece in self._assigned[at] if factors else ():
                piece_marginals[piece] = _marginal(joint, clique, self._scopes[piece])

        factor_marginals, expected = [], []
        for at, (scope, factor, _) in enumerate(self._pieces) if factors else ():
            if factor is not None:
                feature = self._feature(graph, at)
                full = np.zeros(feature.shape)
                full[self._slice(scope)] = piece_marginals[at].transpose(np.argsort(self._axes[at]))
                factor_marginals.append(full)
                expected.append(float(full[full > 0] @ feature[full > 0]))
        return Calibration(log_z, marginals, factor_marginals, np.array(expected))

    def most_probable(self, graph: FactorGraph | None = None) -> tuple[Ints, float]:
        """The state of each variable in a most probable world, and the world's log potential."""
        graph = graph or self.graph
        score, choices = self._collect(graph, maximize=True)
        states = np.zeros(len(self._cardinality), np.int64)
        states[: graph.n_variables] = graph.best_states(graph.field)
        for clique, choice in zip(reversed(self.cliques), reversed(choices), strict=True):
            states[clique[0]] = choice[tuple(states[list(clique[1:])])]
        return states[: graph.n_variables], score

    def sample(self, size: int, seed: int = 0, graph: FactorGraph | None = None) -> Ints:
        """Independent worlds, as a (size, variables) array of states."""
        graph, rng = graph or self.graph, np.random.default_rng(seed)
        tables = self._collect(graph, maximize=False)[1]
        states = np.zeros((len(self._cardinality), size), np.int64)
        states[: graph.n_variables] = graph.best_states(graph.field + rng.gumbel(size=(size, len(graph.field)))).T
        for clique, table in zip(reversed(self.cliques), reversed(tables), strict=True):
            cumulative = table[(slice(None), *states[list(clique[1:])])].reshape(len(table), -1).cumsum(axis=0)
            states[clique[0]] = (rng.random(size) * cumulative[-1] >= cumulative).sum(axis=0)
        return states[: graph.n_variables].T

    def _collect(self, graph: FactorGraph, maximize: bool) -> tuple[float, list[Any]]:
        """The upward pass. For each clique: its variable's distribution, or best state, given the others."""
        alone = np.maximum.reduceat(graph.field, graph.state_start[:-1]) if maximize else _softmax(graph)[0]
        total = graph.constant + alone[self._alone].sum() + sum(self._log(graph, at) for at in self._assigned[-1])
        messages: dict[int, Floats] = {}
        results = []
        for at, clique in enumerate(self.cliques):
            parts = [self._log(graph, p).reshape(self._shape(self._scopes[p], clique)) for p in self._assigned[at]]
            parts += [messages.pop(c).reshape(self._shape(self.cliques[c][1:], clique)) for c in self._children[at]]
            table = np.zeros(self._shape(clique[:1], clique))
            if clique[0] < graph.n_variables:
                table.flat[:] = graph.field[graph.state_start[clique[0]] : graph.state_start[clique[0] + 1]]
            for part in sorted(parts, key=np.size):
                table = table + part
            table = np.require(np.broadcast_to(table, self._shape(clique, clique)), requirements=["C", "W"])
            message = table.max(axis=0)
            if maximize:
                results.append(table.argmax(axis=0))
            else:
                table -= np.where(message > -np.inf, message, 0.0)
                sums = np.maximum(np.exp(table, out=table).sum(axis=0), 1.0)  # below 1 only where nothing is possible
                table /= sums
                message = message + np.log(sums)
                results.append(table)
            if len(clique) > 1:
                messages[at] = message
            else:
                total += message
        if total == -np.inf:
            raise no_possible_world()
        return float(total), results

    def _split(self, factor: int) -> Iterator[_Piece]:
        scope, kind = self.graph.scope(factor).tolist(), int(self.graph.kind[factor])
        if kind == TABLE or len(scope) <= LONG_CLAUSE:
            yield _Piece(tuple(scope), factor, None)
            return
        # Each link's new variable says whether some literal so far holds (for ALL: fails).
        literals = list(zip(scope, (self.graph.literal_states(factor) ^ (kind == ALL)).tolist(), strict=True))
        head = literals.pop(0) if kind == GATE else None
        so_far, holds = literals[0]
        for variable, state in literals[1:]:
            link = literal_table(GATE, [1, holds, state])
            if kind == ONE:
                link[:, holds, state] = 0
            yield _Piece((len(self._cardinality), so_far, variable), None, link)
            so_far, holds = len(self._cardinality), 1
            self._cardinality.append(2)
        if head:
            yield _Piece((head[0], so_far), factor, literal_table(GATE, [head[1], holds]))
        else:
            yield _Piece((so_far,), factor, literal_table(ANY, [holds ^ (kind == ALL)]))

    def _feature(self, graph: FactorGraph, at: int) -> Floats:
        _, factor, feature = self._pieces[at]
        return graph.feature_table(factor or 0) if feature is None else feature

    def _log(self, graph: FactorGraph, at: int) -> Floats:
        """A piece's log potential over its free variables, in elimination order."""
        scope, factor, _ = self._pieces[at]
        table = log_potential(self._feature(graph, at), np.inf if factor is None else float(graph.weight[factor]))
        return np.asarray(table[self._slice(scope)]).transpose(self._axes[at])

    def _slice(self, scope: tuple[int, ...]) -> tuple[int | slice, ...]:
        return tuple(self._held.get(variable, slice(None)) for variable in scope)

    def _shape(self, scope: tuple[int, ...], clique: tuple[int, ...]) -> list[int]:
        return [self._cardinality[variable] if variable in scope else 1 for variable in clique]


def _marginal(joint: Floats, clique: tuple[int, ...], scope: tuple[int, ...]) -> Floats:
    # Leading axes first and one at a time: NumPy is slow at summing over many short axes at once.
    for gone, axis in enumerate(axis for axis, variable in enumerate(clique) if variable not in scope):
        joint = joint.sum(axis=axis - gone)
    return joint


def _softmax(graph: FactorGraph) -> tuple[Floats, Floats]:
    """Each variable's log Z and marginal under its field alone."""
    log_z = np.logaddexp.reduceat(graph.field, graph.state_start[:-1])
    if (log_z == -np.inf).any():
        raise no_possible_world()
    return log_z, np.exp(graph.field - np.repeat(log_z, graph.cardinality))
