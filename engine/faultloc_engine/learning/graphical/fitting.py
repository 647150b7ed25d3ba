"""Three ways to give a Markov network's factors the marginals that they should have.

Each takes the current tables and the wanted marginals, and gives better tables. The iterative ones do one sweep of

    table ← table · wanted marginal / the model's marginal

and also give the largest error that they met. Every update raises the likelihood.
"""

from collections.abc import Sequence

import numpy as np

from faultloc_engine.core.arrays import Floats
from faultloc_engine.core.factor_graph import FactorGraph
from faultloc_engine.inference.junction_tree import JunctionTree
from faultloc_engine.learning.graphical.expectation import MAX_ENTRIES, CliqueTree, Scope, aligned, marginal


def separators(scopes: Sequence[Scope]) -> list[Scope] | None:
    """What each scope shares with those before it on a junction tree of the scopes, or None if there is no such tree.

    Maximum cardinality search on the hypergraph (Tarjan and Yannakakis 1984).
    """
    seen: set[int] = set()
    shared: dict[int, Scope] = {}
    while len(shared) < len(scopes):
        waiting = (at for at in range(len(scopes)) if at not in shared)
        at = max(waiting, key=lambda at: (len(seen.intersection(scopes[at])), len(scopes[at])))
        separator = tuple(variable for variable in scopes[at] if variable in seen)
        if separator and not any(set(separator) <= set(scopes[earlier]) for earlier in shared):
            return None
        shared[at] = separator
        seen.update(scopes[at])
    return [shared[at] for at in range(len(scopes))]


def closed_form(scopes: Sequence[Scope], shared: Sequence[Scope], wanted: Sequence[Floats]) -> list[Floats]:
    """Each clique's marginal over its separator's. The product has Z = 1."""
    return [
        _ratio(table, aligned(marginal(table, scope, separator), separator, scope))
        for scope, separator, table in zip(scopes, shared, wanted, strict=True)
    ]


class PlainIPF:
    """Asks exact inference afresh before each update, so a sweep costs one calibration for every factor."""

    def __init__(self, scopes: Sequence[Scope], cardinality: Sequence[int]) -> None:
        self.scopes, self.cardinality = scopes, cardinality
        even = [np.ones([cardinality[variable] for variable in scope]) for scope in scopes]
        self.tree = JunctionTree(self._graph(even), MAX_ENTRIES)

    def sweep(self, tables: Sequence[Floats], wanted: Sequence[Floats]) -> tuple[list[Floats], float]:
        tables, error = list(tables), 0.0
        for factor, goal in enumerate(wanted):
            now = self.tree.calibrate(self._graph(tables), factors=True).factor_marginals[factor]
            error = max(error, float(np.abs(goal - now).max()))
            tables[factor] = _scaled(tables[factor] * _ratio(goal, now))
        return tables, error

    def _graph(self, tables: Sequence[Floats]) -> FactorGraph:
        return FactorGraph.from_tables(self.cardinality, zip(self.scopes, tables, strict=True))


class TreeIPF:
    """Walks a junction tree depth first, updates each clique's factors, and sends one message a step.

    The clique in hand is always calibrated, so a sweep costs about two calibrations (Jiroušek and Přeučil 1995).
    """

    def __init__(self, scopes: Sequence[Scope], cardinality: Sequence[int]) -> None:
        self.tree = CliqueTree(scopes, cardinality)
        self.children: list[list[int]] = [[] for _ in self.tree.cliques]
        for at, parent in enumerate(self.tree.parent):
            if parent >= 0:
                self.children[parent].append(at)

    def sweep(self, tables: Sequence[Floats], wanted: Sequence[Floats]) -> tuple[list[Floats], float]:
        tree, tables, error = self.tree, list(tables), 0.0
        beliefs = [tree.potential(at, tables) for at in range(len(tree.cliques))]
        sent = [np.ones(belief.shape[1:]) for belief in beliefs]  # over each clique's separator from its parent

        def send(source: int, target: int) -> None:
            edge = min(source, target)
            separator = tree.cliques[edge][1:]
            message = marginal(beliefs[source], tree.cliques[source], separator)
            update = aligned(_ratio(message, sent[edge]), separator, tree.cliques[target])
            beliefs[target], sent[edge] = _scaled(beliefs[target] * update), message

        for at, parent in enumerate(tree.parent):
            if parent >= 0:
                send(at, parent)
        route = [(root, False) for root, parent in enumerate(tree.parent) if parent < 0]
        while route:
            at, returning = route.pop()
            if tree.parent[at] >= 0:
                send(*((at, tree.parent[at]) if returning else (tree.parent[at], at)))
            if returning:
                continue
            for factor in tree.factors[at]:
                now = marginal(beliefs[at], tree.cliques[at], tree.scopes[factor]) / beliefs[at].sum()
                error = max(error, float(np.abs(wanted[factor] - now).max()))
                ratio = _ratio(wanted[factor], now)
                tables[factor] = _scaled(tables[factor] * ratio)
                beliefs[at] = beliefs[at] * aligned(ratio, tree.scopes[factor], tree.cliques[at])
            route += [(at, True), *((child, False) for child in self.children[at])]
        return tables, error


def _ratio(top: Floats, bottom: Floats) -> Floats:
    """With 0 / 0 = 0."""
    return np.asarray(top / np.where(bottom > 0, bottom, np.inf))


def _scaled(table: Floats) -> Floats:
    return np.asarray(table / table.max())
