"""Find the part of a ground graph that can affect some of its variables.

Two things cannot. A *barren* variable is in one factor only, and summing it out of that factor leaves a constant: in a
Bayesian network, a node without evidence at or below it (Shachter 1986). And a *component* that no chain of factors
links to them, where a chain ends at an observed variable.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from faultloc_engine.core.arrays import Bools, Floats, Ints, runs
from faultloc_engine.core.factor_graph import GATE, TABLE, FactorGraph

_MAX_PEELED = 100_000  # factors; barren variables are found one by one
_ROUNDING = 1e-12
_ROUNDED_TABLE = 0.021  # by how much the rows of a Bayesian network's published tables may miss 1


class Part(NamedTuple):
    """Some factors of a graph and their variables, as a graph of their own. Held variables add nothing to its Z."""

    graph: FactorGraph
    variables: Ints  # their numbers in the whole graph
    states: Ints  # the same for their states


class Relevance:
    """A graph's barren variables, in the order in which they fall away, each with the factor that goes with it."""

    def __init__(self, graph: FactorGraph) -> None:
        self.graph = graph
        self.free: Bools = np.add.reduceat(graph.field > -np.inf, graph.state_start[:-1], dtype=np.int64) > 1
        self.barren: dict[int, int] = {}
        self._log_sums: Floats = np.logaddexp.reduceat(graph.field, graph.state_start[:-1])
        if graph.n_factors <= _MAX_PEELED:
            self._peel()

    def needed(self, wanted: Bools) -> tuple[Ints, Bools]:
        """The factors that stay when all but the wanted barren variables go, and the variables that go."""
        kept, waiting = np.ones(self.graph.n_factors, np.bool_), np.flatnonzero(wanted).tolist()
        gone = dict(self.barren)
        while waiting and gone:
            if (factor := gone.pop(waiting.pop(), None)) is not None:
                waiting += self.graph.scope(factor).tolist()
        kept[list(gone.values())] = False
        dropped = np.zeros(self.graph.n_variables, np.bool_)
        dropped[list(gone)] = True
        return np.flatnonzero(kept), dropped

    def components(self, factors: Ints) -> tuple[Ints, Ints]:
        """A label for each variable and for each of `factors`, equal where those factors link them."""
        from scipy.sparse import coo_array, csgraph

        chosen, n = self.graph.select_factors(factors), self.graph.n_variables
        linking = self.free[chosen.edge_variable]
        ends = chosen.edge_variable[linking], n + chosen.edge_factor[linking]
        links = coo_array((np.ones(len(ends[0]), np.bool_), ends), shape=(n + len(factors),) * 2)
        labels = csgraph.connected_components(links, directed=False)[1]
        return labels[:n], labels[n:]

    def reaching(self, wanted: Bools) -> tuple[Ints, Ints, Bools]:
        """The factors that can affect the wanted variables, the other needed ones, and the variables that go."""
        factors, dropped = self.needed(wanted)
        of_variable, of_factor = self.components(factors)
        linked = np.isin(of_factor, of_variable[wanted & self.free])
        return factors[linked], factors[~linked], dropped

    def part(self, factors: Ints) -> Part:
        graph, chosen = self.graph, self.graph.select_factors(factors)
        variables, renumbered = np.unique(chosen.edge_variable, return_inverse=True)
        variable, state = runs(graph.cardinality[variables])
        states = graph.state_start[variables][variable] + state
        field = np.where(self.free[variables][variable] | (graph.field[states] == -np.inf), graph.field[states], 0.0)
        own = replace(
            chosen,
            cardinality=graph.cardinality[variables],
            field=field,
            edge_variable=renumbered.astype(np.int32),
            variable_count=np.ones(len(variables)),
            constant=0.0,
            names=None,
            state_names=None,
        )
        return Part(own, variables, states)

    def outside(self, factors: Ints, dropped: Bools) -> tuple[float, Floats]:
        """What the parts made from the needed `factors` leave out: a term of log Z, and some marginals (else NaN)."""
        graph, inside = self.graph, np.zeros(self.graph.n_variables, np.bool_)
        inside[graph.select_factors(factors).edge_variable] = True
        alone = ~dropped & ~(inside & self.free)
        log_z = np.logaddexp.reduceat(graph.field, graph.state_start[:-1])
        marginals = np.exp(graph.field - np.repeat(np.where(alone, log_z, np.nan), graph.cardinality))
        return graph.constant + float(log_z[alone].sum() + self._log_sums[dropped].sum()), marginals

    def _peel(self) -> None:
        graph = self.graph
        start, edges = graph.incidence
        degree, gone = np.diff(start), np.zeros(graph.n_factors, np.bool_)
        waiting = np.flatnonzero(self.free & (degree == 1)).tolist()
        for variable in waiting:
            factors = graph.edge_factor[edges[start[variable] : start[variable + 1]]]
            if degree[variable] != 1:
                continue
            factor = int(factors[~gone[factors]][0])
            if (log_sum := self._constant_sum(variable, factor)) is not None:
                self.barren[variable], self._log_sums[variable], gone[factor] = factor, log_sum, True
                scope = graph.scope(factor)
                degree[scope] -= 1
                waiting += scope[self.free[scope] & (degree[scope] == 1)].tolist()

    def _constant_sum(self, variable: int, factor: int) -> float | None:
        """The log of the factor summed over the variable, if that is the same for all states of the others."""
        graph, scope = self.graph, self.graph.scope(factor).tolist()
        field = graph.field[graph.state_start[variable] : graph.state_start[variable + 1]]
        if graph.kind[factor] != TABLE:
            return (
                float(field[0])
                if graph.kind[factor] == GATE and scope[0] == variable and field[0] == field[1]
                else None
            )
        sums = np.logaddexp.reduce(np.moveaxis(graph.log_table(factor), scope.index(variable), -1) + field, axis=-1)
        low, high = float(np.min(sums)), float(np.max(sums))
        conditional = graph.directed and scope[-1] == variable and not field.any() and max(high, -low) <= _ROUNDED_TABLE
        return float(np.mean(sums)) if conditional or (low > -np.inf and high - low <= _ROUNDING) else None
