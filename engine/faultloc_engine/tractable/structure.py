"""The top-down search that LearnSPN (Gens and Domingos 2013) and LearnRSPN (Nath 2015, algorithm 7) share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from faultloc_engine.core.arrays import Bools, Floats, Ints, groups
from faultloc_engine.core.progress import Progress, silent
from faultloc_engine.core.settings import check_count, check_number
from faultloc_engine.errors import EngineError
from faultloc_engine.tractable.nodes import Node, Product, Sum
from faultloc_engine.tractable.splits import Clusterer, IndependenceTest


@dataclass(frozen=True)
class Search:
    """Variables count as independent if every p-value between them exceeds `significance`, or rows are too few."""

    significance: float
    min_instances: int
    cluster: Clusterer
    independence: IndependenceTest
    progress: Progress = silent

    def __post_init__(self) -> None:
        check_number("significance", self.significance, 0, 1)
        check_count("min_instances", self.min_instances, least=2)
        if not (callable(self.cluster) and callable(self.independence)):
            raise EngineError("`cluster` and `independence` must be functions, like naive_bayes_mixture and g_test.")

    def grow(
        self,
        data: Floats,
        discrete: Bools,
        columns: Sequence[Sequence[int]],
        leaf: Callable[[int, Ints], Node],
        rng: np.random.Generator,
    ) -> Node:
        """A network in which variable v is described by `data[:, columns[v]]`, and fitted by `leaf(v, rows)`.

        Variables that fall into independent sets give a product. Otherwise the rows are clustered, giving a sum.
        """
        pending = Product([])
        top = Product([pending])
        tasks: list[tuple[Product | Sum, int, Ints, Ints]] = [(top, 0, np.arange(len(data)), np.arange(len(columns)))]
        done = 0  # cells of the data that a leaf covers
        while tasks:
            parent, slot, rows, variables = tasks.pop()
            if len(variables) == 1:
                done += len(rows)
                parent.children[slot] = leaf(int(variables[0]), rows)
                continue
            self.progress("Learning the structure", done, len(data) * len(columns))
            used = [column for variable in variables for column in columns[variable]]
            node: Product | Sum = Product([pending] * len(variables))
            parts = [(rows, single) for single in variables[:, None]]
            if used and len(rows) >= self.min_instances:
                table = data[np.ix_(rows, used)]
                owners = np.repeat(np.arange(len(variables)), [len(columns[variable]) for variable in variables])
                if len(sets := self._independent_sets(table, discrete[used], owners, len(variables))) > 1:
                    node, parts = Product([pending] * len(sets)), [(rows, variables[found]) for found in sets]
                elif len(sets := self._clusters(table, discrete[used], rng)) > 1:
                    node = Sum([pending] * len(sets), [len(found) / len(rows) for found in sets])
                    parts = [(rows[found], variables) for found in sets]
            parent.children[slot] = node
            tasks += [(node, index, *part) for index, part in enumerate(parts)]
        self.progress("Learning the structure", done, len(data) * len(columns))
        return top.children[0]

    def _independent_sets(self, table: Floats, discrete: Bools, owners: Ints, count: int) -> list[Ints]:
        from scipy.sparse.csgraph import connected_components

        p_values = np.asarray(self.independence(table, discrete))
        if p_values.shape != (len(owners), len(owners)):
            raise EngineError(f"The independence test gave shape {p_values.shape}. Return a p-value a pair of columns.")
        linked = np.zeros((count, count), np.bool_)
        first, second = np.nonzero(p_values <= self.significance)
        linked[owners[first], owners[second]] = True
        return groups(connected_components(linked, directed=False)[1])

    def _clusters(self, table: Floats, discrete: Bools, rng: np.random.Generator) -> list[Ints]:
        labels = np.asarray(self.cluster(table, discrete, rng))
        if labels.shape != (len(table),):
            raise EngineError(f"The clustering gave shape {labels.shape} for {len(table)} rows. Return a label a row.")
        return groups(labels.astype(np.int64))
