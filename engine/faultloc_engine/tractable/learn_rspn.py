"""LearnRSPN (Nath 2015, algorithm 7): LearnSPN over aggregates, recursing into the parts."""

from collections import deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from faultloc_engine.core.arrays import Bools, Floats, Ints
from faultloc_engine.core.distributions import Distribution, family_named
from faultloc_engine.core.parts import Forest
from faultloc_engine.tractable.classes import PartClass
from faultloc_engine.tractable.edt import Counts, edt_named
from faultloc_engine.tractable.nodes import Leaf, Node, Part
from faultloc_engine.tractable.passes import upward
from faultloc_engine.tractable.rspn_evidence import Evidence
from faultloc_engine.tractable.structure import Search


class _Aggregates(NamedTuple):
    """The arguments of `Search.grow` for all the objects of one class."""

    data: Floats
    discrete: Bools
    columns: list[list[int]]


class RSPNLearner:
    """Learns the class SPNs of `classes` from `examples`.

    Each part leaf gets a class SPN of its own, learned from the parts of just the objects that reach it. A recursive
    class has to close somewhere, so that a deeper decomposition than any in training can be grounded. Below
    `max_depth`, and where fewer than `min_parts` parts remain, the leaf refers to `Class#any`, which is learned from
    all the objects of the class.
    """

    def __init__(
        self,
        classes: Mapping[str, PartClass],
        examples: Sequence[Evidence],
        search: Search,
        *,
        smoothing: float,
        max_depth: int,
        min_parts: int,
    ) -> None:
        self._classes, self._search = classes, search
        self._smoothing, self._max_depth, self._min_parts = smoothing, max_depth, min_parts
        self._forest = Forest.concatenate(example.forest for example in examples)
        codes = self._forest.symbols_in(list(classes))
        self._members = {name: np.flatnonzero(codes == code) for code, name in enumerate(classes)}
        self._values = {key: np.concatenate([e.attributes[key] for e in examples]) for key in examples[0].attributes}
        self._counts = {
            key: Counts(*np.concatenate([e.relations[key] for e in examples], axis=1)) for key in examples[0].relations
        }
        self._pooled: dict[tuple[str, str], Distribution] = {}
        for (name, attribute), values in self._values.items():
            self._pooled[name, attribute] = family_named(classes[name].attributes[attribute]).pooled(values)
            self._pooled[name, attribute].check(values, attribute)
        self._templates = {
            (name, str(relation)): edt_named(relation.family).fit(self._counts[name, str(relation)])
            for name, declared in classes.items()
            for relation in declared.relations
        }
        self._waiting: deque[tuple[str, str, Ints, int]] = deque()
        self._named: set[str] = set()

    def learn(self, rng: np.random.Generator) -> dict[str, Node]:
        """The class SPNs by name. The one named after a class is for a root, and is learned from roots if any are."""
        summaries = self._subtree_summaries()
        aggregates = {name: self._aggregates(name, summaries) for name in self._classes}
        for name, nodes in self._members.items():
            roots = np.flatnonzero(self._forest.parents[nodes] < 0)
            self._waiting.append(
                (name, name, roots, 0) if len(roots) else (name, name, np.arange(len(nodes)), self._max_depth)
            )
        spns: dict[str, Node] = {}
        while self._waiting:
            title, name, objects, depth = self._waiting.popleft()
            spns[title] = self._grow(name, aggregates[name], objects, depth, rng)
        return spns

    def _grow(self, name: str, aggregates: _Aggregates, objects: Ints, depth: int, rng: np.random.Generator) -> Node:
        variables = self._classes[name].variables

        def leaf(index: int, rows: Ints) -> Node:
            variable, reaching = variables[index], objects[rows]
            if prior := self._pooled.get((name, variable)):
                totals = prior.statistics(self._values[name, variable][reaching]).sum(axis=1)
                return Leaf(variable, prior.refit(totals, self._smoothing))
            if template := self._templates.get((name, variable)):
                return Leaf(
                    variable, template.fit(self._counts[name, variable].take(reaching), template, self._smoothing)
                )
            return self._part(variable, self._members[name][reaching], depth + 1)

        return self._search.grow(aggregates.data[objects], aggregates.discrete, aggregates.columns, leaf, rng)

    def _part(self, name: str, owners: Ints, depth: int) -> Part:
        """A leaf for the parts of class `name` of the nodes `owners`. Its class SPN is queued to be learned."""
        parts = np.flatnonzero(np.isin(self._forest.parents[self._members[name]], owners))
        title = f"{name}#{len(self._named)}"
        if depth > self._max_depth or len(parts) < self._min_parts or not self._classes[name].variables:
            title, parts, depth = f"{name}#any", np.arange(len(self._members[name])), self._max_depth
        if title not in self._named:
            self._named.add(title)
            self._waiting.append((title, name, parts, depth))
        return Part(title)

    def _own_columns(self, name: str) -> list[Floats]:
        """The attributes of the class's objects, then the fraction of each relation's known atoms that are true."""
        columns = [self._values[name, attribute] for attribute in self._classes[name].attributes]
        for relation in self._classes[name].relations:
            true, false, _ = self._counts[name, str(relation)]
            columns.append(_ratio(true, true + false))
        return columns

    def _subtree_summaries(self) -> Floats:
        """(2, statistics, nodes): the sum and number of known values in each subtree, for every class's own columns."""
        statistics = []
        for name, nodes in self._members.items():
            families = list(self._classes[name].attributes.values())
            for index, column in enumerate(self._own_columns(name)):
                parts = [column]
                if families[index : index + 1] == ["categorical"]:  # The mean of categories' numbers says nothing.
                    parts = [np.where(np.isnan(column), np.nan, column == c) for c in np.unique(column[column >= 0])]
                for part in parts:
                    statistics.append(np.full(len(self._forest), np.nan))
                    statistics[-1][nodes] = part
        schedule = self._forest.schedule
        table = np.reshape(statistics, (len(statistics), len(self._forest)))[:, schedule.order]
        totals = np.concatenate([np.nan_to_num(table), ~np.isnan(table)])
        upward(schedule, totals, lambda _, below: below)
        return totals[:, schedule.position].reshape(2, *table.shape)

    def _aggregates(self, name: str, summaries: Floats) -> _Aggregates:
        """A part is described by the mean of each statistic over all that lies inside the parts of its class."""
        declared, nodes, size = self._classes[name], self._members[name], len(self._forest)
        data = self._own_columns(name)
        columns = [[index] for index in range(len(data))]
        for part in declared.parts:
            parts = self._members[part]
            owners = self._forest.parents[parts] + 1
            means = [
                _ratio(*(np.bincount(owners, row[parts], size + 1)[nodes + 1] for row in rows))
                for rows in zip(*summaries, strict=True)
            ]
            means = [column for column in means if not np.isnan(column).all()]
            columns.append(list(range(len(data), len(data) + len(means))))
            data += means
        discrete = np.zeros(len(data), np.bool_)
        discrete[: len(declared.attributes)] = [f in ("bernoulli", "categorical") for f in declared.attributes.values()]
        return _Aggregates(np.reshape(data, (len(data), len(nodes))).T, discrete, columns)


def _ratio(top: Floats | Ints, bottom: Floats | Ints) -> Floats:
    return np.asarray(np.divide(top, bottom, out=np.full(len(top), np.nan), where=bottom > 0))
