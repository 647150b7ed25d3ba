"""ΔLNC: a lifted network kept up to date as the evidence or the model changes."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from faultloc_engine.core.arrays import Floats, Ints
from faultloc_engine.core.factor_graph import FactorGraph
from faultloc_engine.errors import EngineError, TooLargeError
from faultloc_engine.incremental import lifted_beliefs
from faultloc_engine.incremental.changes import Change, Changes, ChangingGraph, nothing_to_undo
from faultloc_engine.incremental.classes import COLOUR, FIRST, LIVE, SIZE, USED, Classes, Hashes, regroup
from faultloc_engine.incremental.signatures import Wiring, sign_factors, sign_fields, sign_potentials, sign_variables
from faultloc_engine.inference.bp import Beliefs, belief_propagation
from faultloc_engine.inference.colour_passing import Colouring, checked_levels, expand, merge, potentials_and_roles
from faultloc_engine.inference.messages import arrays_of

_MAX_PENDING = 30_000  # records of updates that BP has not caught up with; after more, it starts anew
MAX_BYTES = 4_000_000_000
_BYTES_PER_VARIABLE, _BYTES_PER_FACTOR = 50, 8  # on each level


class LiftedNetwork:
    """The supernodes and superfeatures of a ground graph after `levels` refinements, or with None the exact ones.

    Every level's partition is kept. An update retraces, level by level, only the variables and factors whose
    signatures it changes, and leaves the partition that building anew would give. Its time is linear in their edges.

    >>> ring = FactorGraph.from_tables([2] * 6, [([at, (at + 1) % 6], [[3, 1], [1, 3]]) for at in range(6)])
    >>> network = LiftedNetwork(ring)
    >>> network.n_supernodes
    1
    >>> network.update({0: 1})
    >>> network.n_supernodes
    4

    Nath (2015), Algorithm 4.
    """

    def __init__(self, graph: FactorGraph, evidence: Changes = None, *, levels: int | None = None) -> None:
        if (graph.variable_count != 1).any() or (graph.factor_count != 1).any():
            raise EngineError("A lifted network is built from a ground graph, and this one is lifted already.")
        self._wanted = checked_levels(levels)
        self._changing = ChangingGraph(graph, evidence)
        self._last: Change | None = None
        self._state: lifted_beliefs.State | None = None  # once BP follows the network
        self._touched: tuple[list[Ints], list[Ints]] = [], []  # the supernodes and superfeatures that it has to revisit
        self._widest, self.converged = 0.0, True
        graph = self._changing.graph
        self._arrays = g = arrays_of(graph)
        incident_start, incident_edges = graph.incidence
        self._wiring = w = Wiring(
            edge_start=g.edge_start,
            edge_variable=g.edge_variable,
            roles=potentials_and_roles(replace(graph, weight=np.ones(graph.n_factors)), 0.0)[1].astype(np.int64),
            incident_start=incident_start,
            incident_factors=graph.edge_factor[incident_edges],
            potentials=np.zeros(graph.n_factors, np.uint64),
            moved=np.arange(graph.n_variables),
            former=np.empty(graph.n_variables, np.int64),
            factors=np.empty(graph.n_factors, np.int64),
            listed=np.zeros(graph.n_variables, np.bool_),
        )
        self._earlier: Hashes = np.zeros(graph.n_factors, np.uint64)
        sign_potentials(g, np.arange(graph.n_factors), w.potentials)
        self._supernodes = [Classes.empty(graph.n_variables)]
        sign_fields(g.state_start, graph.field, w.moved, self._supernodes[0].signatures)
        self._factor_signatures: list[Hashes] = []
        self._group_top()
        self._deepen()
        self._superfeatures = self._group_factors()

    def update(self, evidence: Changes = None, *, fields: Changes = None, weights: Changes = None) -> None:
        """Observe variables, replace their log potentials, or reweigh factors: the arguments of `EFBP.update`."""
        self._last = self._changing.apply(evidence, fields, weights)
        self._retrace(self._last)

    def undo(self) -> None:
        """Take back the last update. Only one can be taken back."""
        if self._last is None:
            raise nothing_to_undo()
        change, self._last = self._last, None
        self._changing.revert(change)
        self._retrace(change)

    @property
    def n_supernodes(self) -> int:
        return int(self._supernodes[-1].counters[LIVE])

    @property
    def n_superfeatures(self) -> int:
        return int(self._superfeatures.counters[LIVE])

    def graph(self) -> FactorGraph:
        """A copy of the ground graph as it is now, with the evidence in its field."""
        return self._changing.snapshot()

    def colouring(self) -> Colouring:
        """The variable of `lifted()` for each ground variable, and its factor for each ground factor."""
        return Colouring(*(_numbers(c)[c.items[:, COLOUR]] for c in (self._supernodes[-1], self._superfeatures)))

    def lifted(self) -> FactorGraph:
        """The lifted graph, in time linear in its own size. Short of the exact level, its edge counts are averages."""
        nodes, features = (c.colours[c.live()] for c in (self._supernodes[-1], self._superfeatures))
        numbers, colours = _numbers(self._supernodes[-1]), self._supernodes[-1].items[:, COLOUR]
        return merge(
            self._changing.graph,
            (nodes[:, FIRST], nodes[:, SIZE]),
            (features[:, FIRST], features[:, SIZE]),
            lambda variables: numbers[colours[variables]],
        )

    def beliefs(self, **settings: Any) -> Beliefs:
        """Run `belief_propagation` on the lifted graph, and give the marginals as the ground graph's."""
        lifted, nodes = self.lifted(), self._supernodes[-1]
        beliefs = belief_propagation(lifted, **settings)
        colouring = Colouring(_numbers(nodes)[nodes.items[:, COLOUR]], np.empty(0, np.int64))
        return replace(beliefs, marginals=expand(lifted, colouring, beliefs.marginals))

    def marginals(self, threshold: float = 1e-4) -> Floats:
        """The marginals of `beliefs()`, from messages that are kept between calls and renewed only where they change.

        A supernode passes a change on once that could move a log message by over `threshold`. `converged` says whether
        the messages settled. A graph with hard factors runs BP anew.
        """
        if not self.soft:
            beliefs = self.beliefs()
            self.converged = beliefs.converged
            return beliefs.marginals
        rows, colours = self.by_supernode(threshold)
        return np.asarray(rows[colours][np.arange(rows.shape[1]) < self._changing.graph.cardinality[:, np.newaxis]])

    @property
    def soft(self) -> bool:
        """Whether no factor rules anything out."""
        return bool(np.isfinite(self._changing.spreads).all() and np.isfinite(self._changing.graph.weight).all())

    def by_supernode(self, threshold: float, everywhere: bool = False) -> tuple[Floats, Ints]:
        """For a `soft` graph: a row of probabilities for each supernode, and the row of each variable.

        With `everywhere`, changes that an earlier, higher threshold held back are passed on too.
        """
        g, field, nodes, features = self._arrays, self._changing.graph.field, self._supernodes[-1], self._superfeatures
        if self._state is None:
            self._state, self._touched = lifted_beliefs.State.empty(g), ([nodes.live()], [features.live()])
            self._widest = float(np.abs(self._changing.graph.weight * self._changing.spreads).max(initial=0))
        elif everywhere:
            self._touched[0].append(nodes.live())
        touched = [np.concatenate([np.empty(0, np.int64), *own]) for own in self._touched]
        self._touched, gain = ([], []), math.exp(min(self._widest, 30)) * math.expm1(min(self._widest, 30))
        self.converged = lifted_beliefs.catch_up(
            g, field, self._wiring, nodes, features, self._state, touched[0], touched[1], float(threshold), gain
        )
        rows = np.empty((self._state.sums.shape[1], nodes.counters[USED])).T
        lifted_beliefs.log_beliefs(g, field, nodes, self._state, rows)
        rows = np.exp(rows - rows.max(axis=1, keepdims=True))
        return rows / rows.sum(axis=1, keepdims=True), nodes.items[:, COLOUR]

    def _retrace(self, change: Change) -> None:
        w, variables = self._wiring, np.unique(change.variables) if len(change.variables) > 1 else change.variables
        sign_fields(self._arrays.state_start, self._changing.graph.field, variables, self._supernodes[0].signatures)
        if len(change.factors):
            sign_potentials(self._arrays, change.factors, w.potentials)
        count, top = len(variables), len(self._supernodes) - 1
        w.moved[:count] = variables
        for level, (nodes, own) in enumerate(zip(self._supernodes, self._factor_signatures, strict=True)):
            moved = regroup(nodes, w.moved, count, w.former)
            if level == top and self._state:
                self._touched[0].extend([w.former[:moved].copy(), nodes.items[w.moved[:moved], COLOUR]])
            if not moved and not len(change.factors):
                break
            factors = sign_factors(w, nodes.items, moved, change.factors, own, self._earlier)
            if level < top:
                finer = self._supernodes[level + 1].signatures
                count = sign_variables(w, nodes.items, moved, factors, own, self._earlier, finer)
            else:
                self._regroup_factors(factors)
        if self._state:
            self._touched[0].append(self._supernodes[-1].items[variables, COLOUR])
            if len(self._touched[0]) > _MAX_PENDING or self._outweighs(change.factors):
                self._state = None
        if self._deepen():
            self._superfeatures, self._state = self._group_factors(), None

    def _outweighs(self, factors: Ints) -> bool:
        """Whether some factors have become stronger than BP's threshold allows for."""
        changing = self._changing
        return bool(
            len(factors)
            and not (np.abs(changing.graph.weight[factors]) * changing.spreads[factors]).max() <= self._widest
        )

    def _regroup_factors(self, count: int) -> None:
        changed, colours = (
            self._wiring.factors[:count].copy() if self._state else None,
            self._superfeatures.items[:, COLOUR],
        )
        if changed is not None:
            self._touched[1].append(colours[changed])
        regroup(self._superfeatures, self._wiring.factors, count, self._earlier.view(np.int64))
        if changed is not None:
            self._touched[1].append(colours[changed])

    def _deepen(self) -> bool:
        """Add levels until there are enough or the last splits nothing. Says whether it added any."""
        w, before = self._wiring, len(self._supernodes)
        while len(self._supernodes) - 1 != self._wanted and not self._stable():
            size = len(self._supernodes) * (_BYTES_PER_VARIABLE * len(w.moved) + _BYTES_PER_FACTOR * len(w.factors))
            if size > MAX_BYTES:
                self._superfeatures = self._group_factors()
                self._wanted = len(self._supernodes) - 1
                raise TooLargeError(
                    f"The lifted network still splits after {self._wanted:,} levels, which take {size / 1e9:.1f} GB, "
                    "and goes no deeper. Give a smaller number of levels."
                )
            w.moved[:], w.former[:] = np.arange(len(w.moved)), -1
            w.factors[:], self._earlier[:] = np.arange(len(w.factors)), 0
            top, finer = self._supernodes[-1], Classes.empty(len(w.moved))
            own = self._factor_signatures[-1]
            sign_variables(w, top.items, len(w.moved), len(w.factors), own, self._earlier, finer.signatures)
            self._supernodes.append(finer)
            self._group_top()
        return len(self._supernodes) > before

    def _stable(self) -> bool:
        return len(self._supernodes) > 1 and self._supernodes[-2].counters[LIVE] == self._supernodes[-1].counters[LIVE]

    def _group_top(self) -> None:
        """Colour all variables of a new level, and sign its factors."""
        w, top = self._wiring, self._supernodes[-1]
        regroup(top, w.moved, len(w.moved), w.former)
        self._factor_signatures.append(np.zeros(len(w.factors), np.uint64))
        sign_factors(w, top.items, 0, np.arange(len(w.factors)), self._factor_signatures[-1], self._earlier)

    def _group_factors(self) -> Classes:
        size = len(self._wiring.factors)
        classes = Classes.empty(size)._replace(signatures=self._factor_signatures[-1])
        regroup(classes, np.arange(size), size, self._earlier.view(np.int64))
        return classes


def _numbers(classes: Classes) -> Ints:
    """Each colour's position among the live ones."""
    return np.cumsum(classes.colours[: classes.counters[USED], SIZE] > 0) - 1
