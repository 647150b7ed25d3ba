"""Exact marginals in a graph that is too wide as a whole: component by component, and then variable by variable."""

from typing import NamedTuple

import numpy as np

from faultloc_engine.core.arrays import Bools, Floats, Ints, groups
from faultloc_engine.core.factor_graph import FactorGraph
from faultloc_engine.core.progress import Progress
from faultloc_engine.errors import TooLargeError, no_possible_world
from faultloc_engine.inference.junction_tree import JunctionTree
from faultloc_engine.inference.relevance import Part, Relevance

MAX_FACTORS = 30_000  # in one junction tree, which takes some seconds
_TREES = 8  # all trees together may cost as much as this many of the largest
_SMALL = 8  # components of so few factors share one tree


class Partial(NamedTuple):
    marginals: Floats  # (states,): NaN where no exact answer was found, or none was wanted
    log_z: float | None


class Piecewise:
    """Solves what it can within a budget. No one junction tree has more than `max_entries` entries."""

    def __init__(self, max_entries: int, progress: Progress) -> None:
        self._max_entries, self._progress = max_entries, progress
        self._entries_left, self._factors_left = _TREES * max_entries, _TREES * MAX_FACTORS

    def solve(self, graph: FactorGraph, wanted: Bools) -> Partial:
        if (np.maximum.reduceat(graph.field, graph.state_start[:-1]) == -np.inf).any():
            raise no_possible_world()
        relevance = Relevance(graph)
        factors, dropped = relevance.needed(wanted)
        constant, marginals = relevance.outside(factors, dropped)
        terms: list[float | None] = [constant]
        for members in _batches(factors, *relevance.components(factors), wanted & relevance.free):
            if len(members) > MAX_FACTORS and not relevance.barren:
                terms.append(None)
                continue
            part = relevance.part(members)
            found = self._whole(part) or self._one_by_one(part.graph, wanted[part.variables])
            marginals[part.states] = np.where(np.isnan(found.marginals), marginals[part.states], found.marginals)
            terms.append(found.log_z)
        return Partial(marginals, None if None in terms else sum(filter(None, terms), 0.0))

    def _whole(self, part: Part) -> Partial | None:
        if part.graph.n_factors > min(MAX_FACTORS, self._factors_left):
            return None
        self._factors_left -= part.graph.n_factors + 10
        try:
            tree = JunctionTree(part.graph, min(self._max_entries, max(self._entries_left, 1 << 12)))
        except TooLargeError:
            self._factors_left -= 5 * part.graph.n_factors  # several orders were tried
            return None
        self._entries_left -= tree.entries
        calibration = tree.calibrate()
        return Partial(calibration.marginals, calibration.log_z)

    def _one_by_one(self, graph: FactorGraph, wanted: Bools) -> Partial:
        """Answer each barren variable from its own ancestors and those of the evidence, which answers them too."""
        relevance = Relevance(graph)
        if not relevance.barren:
            return Partial(np.full(len(graph.field), np.nan), None)
        marginals, log_z = self.solve(graph, np.zeros_like(wanted))
        for done, variable in enumerate(relevance.barren):
            if self._factors_left > 0 and wanted[variable] and np.isnan(marginals[graph.state_start[variable]]):
                self._progress("Exact inference", done, len(relevance.barren))
                part = relevance.part(relevance.reaching(np.arange(graph.n_variables) == variable)[0])
                if found := self._whole(part):
                    marginals[part.states] = found.marginals
        return Partial(marginals, log_z)


def _batches(factors: Ints, of_variable: Ints, of_factor: Ints, wanted: Bools) -> list[Ints]:
    """The factors of each component, those with wanted variables first and the smaller first. Tiny ones are joined."""
    sizes, idle = np.bincount(of_factor)[of_factor], ~np.isin(of_factor, of_variable[wanted])
    batches = groups(np.where(sizes <= _SMALL, -1 - idle, of_factor))
    return [factors[members] for members in sorted(batches, key=lambda members: (idle[members[0]], len(members)))]
