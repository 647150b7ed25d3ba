"""Expanding frontier belief propagation: BP's answer kept up to date as the evidence or the model changes."""

from dataclasses import replace
from typing import Any

import numpy as np

from faultloc_engine.core.arrays import Floats, Ints
from faultloc_engine.core.factor_graph import GATE, ONE, FactorGraph
from faultloc_engine.errors import EngineError, ModelError, no_possible_world
from faultloc_engine.incremental import frontier
from faultloc_engine.incremental.changes import Change, Changes, ChangingGraph, nothing_to_undo
from faultloc_engine.inference import messages as passing
from faultloc_engine.inference.bounds import bound_marginals, diameters
from faultloc_engine.inference.bp import belief_propagation


class EFBP:
    """Runs BP once, and after each change passes only the messages that the change reaches.

    A variable sends again when what it has received since it last sent could move a log message of one of its
    factors by more than `threshold`. Smaller changes are remembered and add up, so the error does not grow with the
    number of updates. `update` and `undo` take time linear in the factors that they touch, whatever the graph's size.
    `tolerance` is that of the first run, and `maximize` gives max-product.

    >>> chain = FactorGraph.from_tables([2, 2, 2], [([0, 1], [[3, 1], [1, 3]]), ([1, 2], [[3, 1], [1, 3]])])
    >>> beliefs = EFBP(chain, {0: 1})
    >>> beliefs.update({0: 0})
    >>> beliefs.marginal(2)
    array([0.625, 0.375])
    >>> beliefs.undo()
    >>> beliefs.marginal(2)
    array([0.375, 0.625])

    Nath (2015), Algorithm 2.
    """

    def __init__(
        self,
        graph: FactorGraph,
        evidence: Changes = None,
        *,
        threshold: float = 1e-3,
        maximize: bool = False,
        tolerance: float = 1e-10,
        max_iterations: int = 1000,
    ) -> None:
        self.threshold = checked_threshold(threshold)
        self._maximize, self._rounds = bool(maximize), int(max_iterations)
        self._changing = ChangingGraph(graph, evidence)
        first = belief_propagation(
            self._changing.graph, maximize=maximize, tolerance=tolerance, max_iterations=max_iterations
        )
        self.converged = first.converged
        self._last: tuple[Change, bool] | None = None
        self._lay_out(first.messages, np.full(graph.n_variables, 0.0 if first.converged else np.inf))

    def update(self, evidence: Changes = None, *, fields: Changes = None, weights: Changes = None) -> None:
        """Observe variables (None stops observing one), replace their log potentials, or reweigh factors.

        Each argument maps names or indices to new values, or is a tuple of an index array and a value array. A change
        that leaves no possible world raises `ContradictionError` and is taken back; the one before it then stays.
        """
        change = self._changing.apply(evidence, fields, weights)
        threshold = checked_threshold(self.threshold)
        status = frontier.update(
            self._arrays, self._frontier, change.variables, change.factors, threshold, self._rounds, self._maximize
        )
        self._finish(change, status, self.converged)

    def add_factors(self, extra: FactorGraph) -> Ints:
        """Add the factors of another graph over the same variables, and give their indices. Its field plays no part.

        The arrays are copied once, and messages pass only along the frontier. `undo` leaves the factors at weight 0.
        """
        graph = self._changing.graph
        if not np.array_equal(extra.cardinality, graph.cardinality):
            raise ModelError("The new factors are over other variables. Build them on the same variables and states.")
        if np.isin(extra.kind, (ONE, GATE)).any():
            raise ModelError("ONE and GATE factors cannot be switched on later. Add them as tables.")
        joined = graph.with_factors(replace(extra, weight=np.zeros(extra.n_factors)))
        observed = (np.arange(graph.n_variables), self._changing.observed)
        self._changing = ChangingGraph(replace(joined, field=self._changing.prior), observed)
        uniform = np.zeros(graph.cardinality[extra.edge_variable].sum())
        self._lay_out(np.concatenate([self._frontier.messages, uniform]), self._frontier.drift)
        added = graph.n_factors + np.arange(extra.n_factors)
        self._last = None
        self.update(weights=(added, extra.weight))
        return added

    def refine(self, threshold: float) -> None:
        """Pass the messages that a lower threshold calls for, anywhere in the graph. It counts as an update."""
        status = frontier.refine(
            self._arrays, self._frontier, checked_threshold(threshold), self._rounds, self._maximize
        )
        self._finish(Change(), status, True)

    def undo(self) -> None:
        """Take back the last update, exactly. Only one can be taken back."""
        if self._last is None:
            raise nothing_to_undo()
        (change, self.converged), self._last = self._last, None
        frontier.undo(self._arrays, self._frontier)
        self._changing.revert(change)

    def marginal(self, variable: Any) -> Floats:
        """The probability of each state of one variable, given by name or index. An atom's are false, then true."""
        at, starts = self._changing.variable(variable), self._arrays.state_start
        return self._normalised(slice(starts[at], starts[at + 1]), np.zeros(1, np.int64))

    def marginals(self) -> Floats:
        """The probabilities of all states, laid out like the graph's field."""
        return self._normalised(slice(None), self._arrays.state_start[:-1])

    def bounds(self) -> tuple[Floats, Floats]:
        """Lower and upper bounds on the marginals that converged BP would give now (Theorem 1), like `marginals`.

        This looks at the whole graph, and costs about as much as a run of BP.
        """
        if self._maximize:
            raise EngineError("The bounds hold for sum-product only. Leave out maximize=True.")
        lower, upper, _ = bound_marginals(self._changing.graph, self._frontier.messages)
        estimate = self.marginals()
        return np.minimum(lower, estimate), np.maximum(upper, estimate)

    @property
    def touched(self) -> Ints:
        """The variables whose beliefs the last update changed."""
        return self._frontier.saved_variables[: self._frontier.counters[frontier.VARIABLES]].copy()

    @property
    def work(self) -> int:
        """How many times the last update computed a factor's messages."""
        return int(self._frontier.counters[frontier.SENT])

    def graph(self) -> FactorGraph:
        """A copy of the graph as it is now, with the evidence in its field."""
        return self._changing.snapshot()

    def _finish(self, change: Change, status: int, otherwise_converged: bool) -> None:
        self._last = change, self.converged
        self.converged = otherwise_converged and status == frontier.CONVERGED
        if status == frontier.CONTRADICTION:
            self.undo()
            raise no_possible_world()

    def _normalised(self, states: slice, starts: Ints) -> Floats:
        logs = np.where(self._frontier.zeros[states] < 1e-9, self._frontier.total[states], -np.inf)
        widths = np.diff(starts, append=len(logs))
        return np.asarray(np.exp(logs - np.repeat(np.logaddexp.reduceat(logs, starts), widths)))

    def _lay_out(self, messages: Floats, drift: Floats) -> None:
        graph = self._changing.graph
        self._arrays = g = passing.arrays_of(graph)
        total, zeros = passing.beliefs_after(g, graph.field, messages)
        reach = np.zeros(graph.n_variables)
        np.maximum.at(reach, graph.edge_variable, diameters(graph)[graph.edge_factor])
        incident_start, incident_edges = graph.incidence
        self._frontier = frontier.Frontier(
            incident_start=incident_start,
            incident_edges=incident_edges,
            incident_factors=graph.edge_factor[incident_edges],
            field=graph.field,
            spreads=self._changing.spreads,
            messages=messages,
            total=total,
            zeros=zeros,
            drift=drift,
            reach=reach,
            queue=np.empty(graph.n_variables + 1, np.int64),
            queued=np.zeros(graph.n_variables, np.bool_),
            incoming=passing.scratch(g),
            outgoing=passing.scratch(g),
            factor_saved=np.zeros(graph.n_factors, np.bool_),
            saved_factors=np.empty(graph.n_factors, np.int64),
            saved_messages=np.empty(len(messages)),
            variable_saved=np.zeros(graph.n_variables, np.bool_),
            saved_variables=np.empty(graph.n_variables, np.int64),
            saved_beliefs=np.empty(graph.n_variables + 2 * len(total)),
            counters=np.zeros(frontier.SENT + 1, np.int64),
        )


def checked_threshold(threshold: float) -> float:
    if not 0 < threshold < np.inf:
        raise EngineError(f"The threshold is {threshold}. Give a number above 0, such as 0.001.")
    return float(threshold)


def internals(efbp: EFBP) -> frontier.Frontier:
    """The live messages and beliefs, for the engine's own compiled loops to read."""
    return efbp._frontier
