"""One learned hierarchical clustering: the atoms it contains, its levels, and its weights."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from faultloc_engine.core.arrays import Floats, find
from faultloc_engine.core.inputs import numbers_of
from faultloc_engine.core.parts import Indices
from faultloc_engine.errors import EngineError
from faultloc_engine.learning.mhrc.atoms import Source


class Features(NamedTuple):
    """The weights of one tensor."""

    kinds: tuple[int, ...]
    bias: float
    """The log-odds of the whole block, which no penalty touches."""
    weights: list[Floats]
    """For each level from the finest, a table with one axis for each of `kinds`."""


class Clustering(NamedTuple):
    """P(atom) = σ(bias + Σ_levels weight[the atom's cluster combination]) (Nath 2015, equation 6.4)."""

    sources: tuple[Source, ...]
    levels: list[list[Indices]]
    """`levels[0][kind]` gives each item's finest cluster; each later level gives the parents of the one before."""
    features: list[Features]

    def logits(self, predicate_kind: int, rows: Indices) -> tuple[Indices, Floats]:
        """Which `rows` (the predicate, then its arguments, as items of the database) lie here, and their log-odds."""
        for features in self.features:
            if self.sources[features.kinds[0]].kind == predicate_kind:
                inside = np.arange(len(rows))
                for axis, kind in enumerate(features.kinds):
                    inside = inside[find(self.sources[kind].items, rows[inside, axis]) >= 0]
                    if not len(inside):
                        return inside, np.empty(0)
                clusters = [
                    self.levels[0][kind][find(self.sources[kind].items, rows[inside, axis])]
                    for axis, kind in enumerate(features.kinds)
                ]
                return inside, self.finest_logits(features)[tuple(clusters)]
        return np.empty(0, np.intp), np.empty(0)

    def finest_logits(self, features: Features) -> Floats:
        """The log-odds of each finest cluster combination: the sum of its weight and its ancestors'."""
        logits = features.bias + features.weights[-1]
        for parents, weights in zip(self.levels[:0:-1], features.weights[-2::-1], strict=True):
            logits = logits[np.ix_(*(parents[kind] for kind in features.kinds))] + weights
        return logits

    def to_dict(self) -> dict[str, Any]:
        return {
            "kinds": [{"kind": source.kind, "items": source.items.tolist()} for source in self.sources],
            "levels": [[labels.tolist() for labels in level] for level in self.levels],
            "tensors": [
                {"kinds": list(kinds), "bias": bias, "weights": [table.tolist() for table in weights]}
                for kinds, bias, weights in self.features
            ],
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], sizes: Sequence[int]) -> Self:
        """`sizes` is the number of items of each kind in the database."""
        sources = tuple(Source(int(kind["kind"]), np.array(kind["items"], np.intp)) for kind in data["kinds"])
        levels = [[np.array(labels, np.intp) for labels in level] for level in data["levels"]]
        features = [
            Features(tuple(part["kinds"]), float(part["bias"]), [numbers_of(t, "Weights") for t in part["weights"]])
            for part in data["tensors"]
        ]
        sound = bool(levels) and all(
            items.ndim == 1 and np.all(np.diff([-1, *items, sizes[kind]]) > 0) for kind, items in sources
        )
        below = [len(source.items) for source in sources]
        for depth, level in enumerate(levels):
            sound &= [labels.shape for labels in level] == [(count,) for count in below]
            below = [len(np.unique(labels)) for labels in level]
            sound &= all(labels.min() == 0 and labels.max() == n - 1 for labels, n in zip(level, below, strict=True))
            for kinds, _, weights in features:
                sound &= len(weights) == len(levels) and weights[depth].shape == tuple(below[kind] for kind in kinds)
                sound &= bool(np.isfinite(weights[depth]).all())
        if not sound:
            raise EngineError("The items, levels and weights of a clustering do not fit one another.")
        return cls(sources, levels, features)
