"""A sum-product network compiled to layers, so that a pass handles a layer of many rows or objects at once.

Arrays are (nodes, rows), with the leaves first.
"""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from faultloc_engine.core.arrays import Floats
from faultloc_engine.core.distributions import Distribution, log
from faultloc_engine.core.parts import Indices
from faultloc_engine.errors import ModelError
from faultloc_engine.tractable.nodes import Leaf, Node, Part, Sum, Variable, children_first


class _Layer(NamedTuple):
    """Sums or products of one height, and their edges."""

    span: slice
    children: Indices
    parents: Indices
    """Counted from the start of `span`."""
    starts: Indices
    log_weights: Floats | None
    shares_children: bool


class Univariates(NamedTuple):
    """All the leaves over one variable: their rows in the circuit, and their distributions, singly and as a table."""

    rows: Indices
    singles: list[Distribution]
    table: Distribution

    def log_values(self, values: Floats, *, maximise: bool = False) -> Floats:
        """(leaves, rows). An unknown value is summed out or, with `maximise`, set to the leaf's mode."""
        scores = self.table.log_prob(values[:, None]).T
        if maximise:
            return np.where(np.isnan(values), self.table.log_prob(self.table.mode())[:, None], scores)
        return scores

    def expected(self, values: Floats, flows: Floats) -> Floats:
        """`values` with each unknown one replaced by its expectation."""
        return np.where(np.isnan(values), self.table.mean() @ flows[self.rows], values)

    def chosen(self, values: Floats, flows: Floats, rng: np.random.Generator | None) -> Floats:
        """`values` with each unknown one drawn from the leaf that `flows` selects; without `rng`, its mode."""
        filled, selected = values.copy(), np.where(np.isnan(values), flows[self.rows].argmax(axis=0), -1)
        for leaf in np.unique(selected[selected >= 0]):
            here, single = selected == leaf, self.singles[leaf]
            filled[here] = single.sample(rng, int(here.sum())) if rng else single.mode()
        return filled


class Circuit:
    """The networks under `roots`, which may share nodes. It does not check that they are valid."""

    def __init__(self, roots: Sequence[Node]) -> None:
        heights: dict[Node, int] = {}
        for node in children_first(roots):
            heights[node] = 1 + max((heights[child] for child in node.children), default=-1)
        ordered = sorted(heights, key=lambda node: (heights[node], isinstance(node, Sum)))
        row = {node: index for index, node in enumerate(ordered)}
        self.size = len(ordered)
        self.roots = np.array([row[root] for root in roots], np.intp)
        self.leaves: dict[Variable, list[tuple[int, Leaf | Part]]] = {}
        for node in ordered:
            if isinstance(node, Leaf | Part):
                self.leaves.setdefault(node.variable, []).append((row[node], node))

        self._layers = []
        inner = (node for node in ordered if node.children)
        for (_, is_sum), group in groupby(inner, lambda node: (heights[node], isinstance(node, Sum))):
            nodes = list(group)
            children = np.array([row[child] for node in nodes for child in node.children], np.intp)
            widths = np.array([len(node.children) for node in nodes])
            weights = [node.weights for node in nodes if isinstance(node, Sum)]
            self._layers.append(
                _Layer(
                    slice(row[nodes[0]], row[nodes[-1]] + 1),
                    children,
                    np.repeat(np.arange(len(nodes)), widths),
                    np.cumsum(widths) - widths,
                    log(np.concatenate(weights))[:, None] if is_sum else None,
                    len(np.unique(children)) < len(children),
                )
            )

    def univariates(self, variable: Variable) -> Univariates:
        """The leaves over `variable`, which must be distributions of one family."""
        rows, leaves = zip(*self.leaves[variable], strict=True)
        singles = [leaf.distribution for leaf in leaves if isinstance(leaf, Leaf)]
        alike = [single for single in singles if isinstance(single, Distribution)]
        if len(alike) < len(leaves) or len({(single.FAMILY, single.coefficients().shape) for single in alike}) > 1:
            raise ModelError(
                f"The leaves for {variable!r} must be univariate, of one family, and over the same values."
            )
        return Univariates(np.array(rows), alike, type(alike[0]).stack(alike))

    def upward(self, values: Floats, *, maximise: bool = False) -> Floats:
        """Given the log-values of the leaves, and zeros elsewhere, fill in those of all the nodes."""
        for layer in self._layers:
            terms = values[layer.children]
            if layer.log_weights is None:
                values[layer.span] = np.add.reduceat(terms, layer.starts)
                continue
            terms += layer.log_weights
            peak = np.maximum.reduceat(terms, layer.starts)
            if not maximise:
                peak = _finite(peak)
                peak += log(np.add.reduceat(np.exp(terms - peak[layer.parents]), layer.starts))
            values[layer.span] = peak
        return values

    def downward(
        self, values: Floats, flows: Floats, *, choose: bool = False, rng: np.random.Generator | None = None
    ) -> Floats:
        """Given the probability that each root is in use, and zeros elsewhere, fill in that of every node.

        With `choose`, each sum passes everything to one child: a draw from its posterior or, without `rng`, the best.
        """
        for layer in reversed(self._layers):
            passed = flows[layer.span][layer.parents]
            if layer.log_weights is not None:
                terms = values[layer.children] + layer.log_weights
                if choose:
                    passed *= _first_maximum(terms + rng.gumbel(size=terms.shape) if rng else terms, layer)
                else:
                    passed *= np.exp(terms - _finite(values[layer.span])[layer.parents])
            if layer.shares_children:
                np.add.at(flows, layer.children, passed)
            else:
                flows[layer.children] += passed
        return flows


def _finite(values: Floats) -> Floats:
    """Subtracting -inf from the terms of an impossible sum would give NaN."""
    return np.where(np.isneginf(values), 0.0, values)


def _first_maximum(terms: Floats, layer: _Layer) -> Floats:
    edges = np.arange(len(terms))[:, None]
    best = terms == np.maximum.reduceat(terms, layer.starts)[layer.parents]
    first = np.minimum.reduceat(np.where(best, edges, len(terms)), layer.starts)
    return np.asarray(edges == first[layer.parents], dtype=np.float64)
