"""A factor graph over finite variables, held in flat arrays that compiled loops can walk."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from faultloc_engine.core import inputs
from faultloc_engine.core.arrays import Floats, Ints, groups, offsets, row_keys, runs
from faultloc_engine.core.display import Tabulated, View, counted
from faultloc_engine.core.names import suggestion
from faultloc_engine.errors import ModelError

# What a factor's feature is. All but TABLE are over literals of binary variables, and cost time linear in their number.
TABLE = 0  # an entry of a table
ANY = 1  # 1 if some literal holds: a clause
ALL = 2  # 1 if every literal holds
ONE = 3  # 1 if exactly one literal holds; always hard
GATE = 4  # 1 if the first literal holds just when one of the others does; always hard


@dataclass(frozen=True, eq=False, repr=False)
class FactorGraph(Tabulated):
    """The distribution  P(x) ∝ exp(constant + Σ_v field[v, x_v] + Σ_f weight[f] · feature_f(x)).

    A factor of infinite weight is hard: it contributes 1 where its feature is positive, and 0 elsewhere. Evidence is
    a field of -inf. Tables are in C order over their factor's scope, and many factors may share one.

    In a lifted graph a variable stands for `variable_count` ground variables and a factor for `factor_count` ground
    factors, and a scope may repeat a variable. In a ground graph all counts are 1.

    Make one with `from_tables` or a `GraphBuilder`, and changed copies with `dataclasses.replace`.
    """

    cardinality: Ints  # (variables,)
    field: Floats  # (states,): the states of variable v start at state_start[v]
    kind: Ints  # (factors,)
    weight: Floats  # (factors,)
    table_start: Ints  # (factors,): where a TABLE factor's entries start in `tables`
    tables: Floats
    edge_start: Ints  # (factors + 1,)
    edge_variable: Ints  # (edges,)
    edge_state: Ints  # (edges,): the state in which the edge's literal holds; 0 in a table
    variable_count: Floats  # (variables,)
    factor_count: Floats  # (factors,)
    constant: float = 0.0
    names: tuple[str, ...] | None = None
    state_names: tuple[tuple[str, ...], ...] | None = None
    directed: bool = False  # a Bayesian network: each table gives the last variable of its scope, given the others

    @classmethod
    def from_tables(
        cls,
        variables: Mapping[str, int | Sequence[str]] | Sequence[int],
        factors: Iterable[tuple[Sequence[str | int], ArrayLike]],
        *,
        log: bool = False,
        directed: bool = False,
    ) -> FactorGraph:
        """A graph from (scope, potentials) pairs. A table has one axis for each variable of its scope.

        `variables` gives each one's states or their number, by name or in order. With `log` the tables hold logarithms.
        `directed` says that it is a Bayesian network, each table that of the last variable in its scope.

        >>> FactorGraph.from_tables({"rain": ["no", "yes"], "wet": 2}, [(["rain", "wet"], [[9, 1], [2, 8]])]).n_factors
        1
        """
        if not isinstance(variables, Mapping) and not inputs.is_listing(variables):
            raise inputs.refused(variables, "The variables", "a dict from their names to their states")
        named = variables if isinstance(variables, Mapping) else {f"X{at}": n for at, n in enumerate(variables)}
        states = tuple(tuple(map(str, s if isinstance(s, Iterable) else range(s))) for s in named.values())
        for name in (name for name, own in zip(named, states, strict=True) if len(set(own)) < len(own)):
            raise ModelError(f"{name} has two states of one name. List each state once.")
        builder = GraphBuilder([len(names) for names in states])
        labelled = replace(builder.build(), names=tuple(map(str, named)), state_names=states)
        scopes, tables = [], []
        for scope, potentials in factors:
            members = [labelled.variable(name) for name in scope]
            table = inputs.numbers_of(potentials, f"The table over {list(scope)}")
            if (labels := inputs.axis_labels(potentials)) and table.shape == tuple(builder.cardinality[members]):
                table = table[np.ix_(*map(labelled._order, members, labels))]
            if not log and table.min(initial=0) < 0:
                raise ModelError(f"The table over {list(scope)} has a negative potential. Give values from 0 up.")
            scopes.append(members)
            tables.append(table)
        with np.errstate(divide="ignore"):
            builder.add_each(scopes, tables if log else list(map(np.log, tables)))
        return replace(builder.build(), names=labelled.names, state_names=states, directed=directed)

    @property
    def n_variables(self) -> int:
        return len(self.cardinality)

    @property
    def n_factors(self) -> int:
        return len(self.kind)

    @cached_property
    def state_start(self) -> Ints:
        return offsets(self.cardinality)

    @cached_property
    def edge_factor(self) -> Ints:
        return np.repeat(np.arange(self.n_factors, dtype=np.int32), np.diff(self.edge_start))

    @cached_property
    def edge_count(self) -> Floats:
        """How many copies of each edge's message one ground variable receives."""
        return self.factor_count[self.edge_factor] / self.variable_count[self.edge_variable]

    @cached_property
    def incidence(self) -> tuple[Ints, Ints]:
        """(start, edges): the edges of variable v are edges[start[v]:start[v + 1]]."""
        degree = np.bincount(self.edge_variable, minlength=self.n_variables)
        return offsets(degree), np.argsort(self.edge_variable, kind="stable")

    @cached_property
    def _index(self) -> dict[str, int]:
        return {self.name(variable): variable for variable in range(self.n_variables)}

    def name(self, variable: int) -> str:
        return self.names[variable] if self.names else f"X{variable}"

    def states(self, variable: int) -> tuple[str, ...]:
        return self.state_names[variable] if self.state_names else tuple(map(str, range(self.cardinality[variable])))

    def has_variable(self, name: str) -> bool:
        return name in self._index

    def variable(self, name: str | int) -> int:
        """The index of a variable that is given by name or, if none has that name, by index."""
        if str(name) in self._index:
            return self._index[str(name)]
        if str(name).isdecimal() and int(name) < self.n_variables:
            return int(name)
        raise ModelError(f"The model has no variable {name}. {suggestion(str(name), self._index)}")

    def state(self, variable: int, name: object) -> int:
        """The index of a variable's state that is given by name or, if none has that name, by index."""
        return inputs.state_index(name, self.name(variable), self.states(variable))

    def scope(self, factor: int) -> Ints:
        return self.edge_variable[self.edge_start[factor] : self.edge_start[factor + 1]]

    def literal_states(self, factor: int) -> Ints:
        return self.edge_state[self.edge_start[factor] : self.edge_start[factor + 1]]

    def feature_table(self, factor: int) -> Floats:
        """A factor's feature with one axis for each variable of its scope: exponential in a clause's length."""
        shape = tuple(self.cardinality[self.scope(factor)].tolist())
        if self.kind[factor] == TABLE:
            start = self.table_start[factor]
            return self.tables[start : start + math.prod(shape)].reshape(shape)
        return literal_table(int(self.kind[factor]), self.literal_states(factor).tolist())

    def log_table(self, factor: int) -> Floats:
        """A factor's log potential, shaped like its `feature_table`."""
        return log_potential(self.feature_table(factor), float(self.weight[factor]))

    def features(self, states: Ints) -> Floats:
        """Each factor's feature in the world that gives each variable a state."""
        first, lengths = self.edge_start[:-1], np.diff(self.edge_start)
        holds = states[self.edge_variable] == self.edge_state
        count, head = np.add.reduceat(holds, first, dtype=np.int64), holds[first]
        by_kind = [count > 0, count == lengths, count == 1, head == (count > head)]
        features: Floats = np.select([self.kind == kind for kind in (ANY, ALL, ONE, GATE)], by_kind).astype(np.float64)
        tables = np.flatnonzero(self.kind == TABLE)
        entry = np.zeros(len(tables), np.int64)
        for position in range(lengths[tables].max(initial=0)):
            longer = lengths[tables] > position
            variables = self.edge_variable[first[tables[longer]] + position]
            entry[longer] = entry[longer] * self.cardinality[variables] + states[variables]
        features[tables] = self.tables[self.table_start[tables] + entry]
        return features

    def log_weight(self, states: Ints) -> float:
        """The logarithm of one world's unnormalised probability."""
        features, hard = self.features(states), self.weight == np.inf
        if (features[hard] <= 0).any():
            return -math.inf
        soft = ~hard & (self.weight != 0)
        field = self.variable_count @ self.field[self.state_start[:-1] + states]
        return float(self.constant + field + (self.factor_count * self.weight)[soft] @ features[soft])

    def best_states(self, scores: Floats) -> Ints:
        """Each variable's first state of highest score. The last axis of `scores` is laid out like the field."""
        starts = self.state_start[:-1]
        best = np.repeat(np.maximum.reduceat(scores, starts, axis=-1), self.cardinality, axis=-1)
        candidates = np.where(scores == best, np.arange(len(self.field)), len(self.field))
        return np.asarray(np.minimum.reduceat(candidates, starts, axis=-1) - starts)

    def by_shape(self, factors: Ints) -> Iterator[tuple[Ints, tuple[int, ...]]]:
        """Some factors, in groups whose variables have the same numbers of states."""
        lengths = np.diff(self.edge_start)[factors]
        for alike in groups(lengths):
            edges = self.edge_start[factors[alike], np.newaxis] + np.arange(lengths[alike[0]])
            shapes = self.cardinality[self.edge_variable[edges]]
            for same in groups(row_keys(shapes)) if np.ptp(shapes) else [np.arange(len(alike))]:
                yield factors[alike[same]], tuple(shapes[same[0]].tolist())

    def observe(self, evidence: Mapping[Any, Any]) -> FactorGraph:
        """A copy with evidence in its field: for some variables a state, or a likelihood for each state."""
        field = self.field.copy()
        for name, value in evidence.items():
            variable = self.variable(name)
            if (weights := inputs.likelihood_of(value, self.name(variable), self.states(variable))) is not None:
                with np.errstate(divide="ignore"):
                    field[self.state_start[variable] : self.state_start[variable + 1]] += np.log(weights)
        return replace(self, field=field)

    def to_networkx(self) -> Any:
        """The variables, with their `states`: a DiGraph of a Bayesian network's arcs, or else a Graph."""
        import networkx as nx

        graph = nx.DiGraph() if self.directed else nx.Graph()
        graph.add_nodes_from((self.name(at), {"states": self.states(at)}) for at in range(self.n_variables))
        for factor in range(self.n_factors):
            names = list(map(self.name, self.scope(factor).tolist()))
            arcs = itertools.product(names[:-1], names[-1:])
            graph.add_edges_from(arcs if self.directed else itertools.combinations(names, 2))
        return graph

    def _view(self) -> View:
        def row(variable: int) -> list[str]:
            scopes = [self.scope(factor).tolist() for factor in self.edge_factor[self.edge_variable == variable][:20]]
            linked = {v: None for scope in scopes if scope[-1] == variable or not self.directed for v in scope}
            names = [self.name(other) for other in linked if other != variable]
            return [
                self.name(variable),
                *(", ".join(s[:8]) + ", ..." * (len(s) > 8) for s in (self.states(variable), names)),
            ]

        title = f"FactorGraph: {counted(self.n_variables, 'variable')}, {counted(self.n_factors, 'factor')}"
        headers = ["Variable", "States", "Parents" if self.directed else "Neighbours"]
        return View(title, headers, map(row, range(self.n_variables)), self.n_variables)

    def _order(self, variable: int, labels: Sequence[object]) -> Ints:
        """Where each of a variable's states stands among the labels of a table's axis."""
        states = [self.state(variable, label) for label in labels]
        if len(set(states)) < len(states):
            raise ModelError(f"A table has two labels for one state of {self.name(variable)}. Label each state once.")
        return np.argsort(states)

    def fold_units(self) -> FactorGraph:
        """The same distribution, with the tables over one variable moved into the field."""
        unit = (np.diff(self.edge_start) == 1) & (self.kind == TABLE) & np.isfinite(self.weight) & (self.weight != 0)
        if not unit.any():
            return self
        edges = self.edge_start[:-1][unit]
        factor, state = runs(self.cardinality[self.edge_variable[edges]])
        gain = (self.weight[unit] * self.edge_count[edges])[factor] * self.tables[
            self.table_start[unit][factor] + state
        ]
        field = self.field.copy()
        np.add.at(field, self.state_start[self.edge_variable[edges]][factor] + state, gain)
        return replace(self.select_factors(np.flatnonzero(~unit)), field=field)

    def with_factors(self, other: FactorGraph) -> FactorGraph:
        """A copy with another graph's factors, which must be over the same variables, after its own."""
        shifted = replace(other, table_start=other.table_start + len(self.tables))
        columns = ("kind", "weight", "table_start", "tables", "edge_variable", "edge_state", "factor_count")
        joined: dict[str, Any] = {c: np.concatenate([getattr(self, c), getattr(shifted, c)]) for c in columns}
        edge_start = np.append(self.edge_start, other.edge_start[1:] + self.edge_start[-1])
        return replace(self, edge_start=edge_start, **joined)

    def select_factors(self, factors: Ints) -> FactorGraph:
        """A copy with only the given factors, in that order."""
        lengths = self.edge_start[factors + 1] - self.edge_start[factors]
        factor, position = runs(lengths)
        edges = self.edge_start[factors][factor] + position
        per_factor: dict[str, Any] = {
            name: getattr(self, name)[factors] for name in ("kind", "weight", "table_start", "factor_count")
        }
        return replace(
            self,
            edge_start=offsets(lengths),
            edge_variable=self.edge_variable[edges],
            edge_state=self.edge_state[edges],
            **per_factor,
        )


def literal_table(kind: int, states: Sequence[int]) -> Floats:
    """The feature of an ANY, ALL, ONE or GATE factor whose literals hold in these states."""
    holds = np.indices((2,) * len(states)) == np.reshape(states, (-1,) + (1,) * len(states))
    if kind == GATE:
        return np.asarray(holds[0] == holds[1:].any(axis=0), np.float64)
    count = holds.sum(axis=0)
    return np.asarray(count > 0 if kind == ANY else count == (len(states) if kind == ALL else 1), np.float64)


def log_potential(feature: Floats, weight: float) -> Floats:
    if weight == math.inf:
        return np.where(feature > 0, 0.0, -np.inf)
    return weight * feature if weight else np.zeros_like(feature)


class GraphBuilder:
    """Collects factors in batches of arrays. They keep the order in which they were added.

    >>> builder = GraphBuilder([2, 2, 2])
    >>> builder.add_tables([[0, 1], [1, 2]], [[1, -1], [-1, 1]], weights=[0.5, 0.2])
    >>> builder.add_literals(ANY, [[0, 1, 2]], states=[1, 1, 0], weights=np.inf)
    >>> builder.build().n_factors
    3
    """

    def __init__(self, cardinality: ArrayLike) -> None:
        self.cardinality = np.asarray(cardinality, np.int32)
        if (self.cardinality < 1).any():
            raise ModelError(f"Variable {np.argmin(self.cardinality)} has no states. Give each at least one.")
        self.field: Floats = np.zeros(int(self.cardinality.sum()))
        self.constant = 0.0
        self._batches: list[tuple[Any, ...]] = []
        self._tables: list[Floats] = [np.empty(0)]
        self._entries = 0

    def add_tables(self, scopes: ArrayLike, tables: ArrayLike, weights: ArrayLike = 1.0, counts: ArrayLike = 1) -> None:
        """Add one factor for each row of `scopes`, with one log table for all or a stack of one for each."""
        scope, table = self._scopes(scopes), np.asarray(tables, np.float64)
        stacked = table.ndim == scope.shape[1] + 1 and len(table) == len(scope)
        shape = table.shape[1:] if stacked else table.shape
        if len(shape) != scope.shape[1] or (self.cardinality[scope] != shape).any():
            raise ModelError(
                f"A table has the shape {shape}, which is not that of its variables' states, such as "
                f"{tuple(self.cardinality[scope[:1]].ravel().tolist())}. Give it one axis for each variable."
            )
        if not (table < np.inf).all():
            raise ModelError("A table holds NaN or infinity. Give finite potentials.")
        if not shape:
            self.constant += float(np.broadcast_to(table * np.asarray(weights) * np.asarray(counts), len(scope)).sum())
            return
        starts = self._entries + math.prod(shape) * stacked * np.arange(len(scope))
        self._tables.append(table.ravel())
        self._entries += table.size
        self._add(TABLE, np.full(len(scope), scope.shape[1]), scope.ravel(), 0, weights, starts, counts)

    def add_each(self, scopes: Sequence[Sequence[int]], tables: Sequence[Floats]) -> None:
        """Add log tables of any shapes, each over its own scope, in one batch."""
        sizes, plain = self.cardinality.tolist(), []
        for scope, table in zip(scopes, tables, strict=True):
            fits = scope and len(set(scope)) == len(scope) and table.shape == tuple(sizes[at] for at in scope)
            if fits and table.max() < np.inf:
                plain.append((scope, table.ravel()))
            else:  # a constant, or a mistake to be explained
                self.add_tables([scope], table)
        starts = self._entries + offsets(np.array([len(table) for _, table in plain], np.int64))
        self._tables += [table for _, table in plain]
        self._entries = int(starts[-1])
        variables = np.array([variable for scope, _ in plain for variable in scope], np.int64)
        self._add(TABLE, np.array([len(scope) for scope, _ in plain], np.int64), variables, 0, 1.0, starts[:-1], 1)

    def add_literals(
        self, kind: int, scopes: ArrayLike, states: ArrayLike, weights: ArrayLike, counts: ArrayLike = 1
    ) -> None:
        """Add one ANY, ALL, ONE or GATE factor for each row of `scopes`."""
        scope = self._scopes(scopes)
        if (self.cardinality[scope] != 2).any() or not scope.shape[1]:
            raise ModelError("A clause needs one or more variables, each with two states. Use a table instead.")
        if kind in (ONE, GATE) and (np.asarray(weights) != np.inf).any():
            raise ModelError("ONE and GATE factors are hard. Give them an infinite weight.")
        literal_states = np.broadcast_to(states, scope.shape).ravel()
        self._add(kind, np.full(len(scope), scope.shape[1]), scope.ravel(), literal_states, weights, 0, counts)

    def build(self) -> FactorGraph:
        dtypes = (np.int8, np.int64, np.int32, np.int8, np.float64, np.int64, np.float64)
        kind, lengths, variable, state, weight, table_start, count = (
            np.concatenate([np.empty(0, dtype), *(batch[at] for batch in self._batches)], dtype=dtype, casting="unsafe")
            for at, dtype in enumerate(dtypes)
        )
        return FactorGraph(
            cardinality=self.cardinality,
            field=self.field.copy(),
            kind=kind,
            weight=weight,
            table_start=table_start,
            tables=np.concatenate(self._tables),
            edge_start=offsets(lengths),
            edge_variable=variable,
            edge_state=state,
            variable_count=np.ones(len(self.cardinality)),
            factor_count=count,
            constant=self.constant,
        )

    def _scopes(self, scopes: ArrayLike) -> Ints:
        scope = np.asarray(list(scopes.edges()) if inputs.is_graph(scopes) else scopes, np.int64)  # type: ignore[union-attr]
        if scope.ndim != 2 or (scope < 0).any() or (scope >= len(self.cardinality)).any():
            raise ModelError(f"Scopes must be rows of variable indices from 0 to {len(self.cardinality) - 1}.")
        if (repeats := (np.diff(np.sort(scope, axis=1), axis=1) == 0).any(axis=1)).any():
            raise ModelError(f"The scope {scope[repeats][0].tolist()} repeats a variable. List each once.")
        return scope

    def _add(self, kind: int, lengths: Ints, variables: Ints, states: ArrayLike, *per_factor: ArrayLike) -> None:
        weights, starts, counts = (np.broadcast_to(values, len(lengths)) for values in per_factor)
        if not (weights > -np.inf).all():
            raise ModelError("A factor's weight is NaN or -inf. Give a number, or +inf for a hard factor.")
        edge_states = np.broadcast_to(states, len(variables))
        self._batches.append((np.full(len(lengths), kind), lengths, variables, edge_states, weights, starts, counts))
