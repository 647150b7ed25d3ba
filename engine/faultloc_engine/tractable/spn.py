"""Sum-product networks over the columns of a table (Poon and Domingos 2011; Nath 2015, chapter 2)."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from faultloc_engine.core.arrays import Floats, Ints
from faultloc_engine.core.display import Tabulated, View, counted
from faultloc_engine.core.distributions import Bernoulli, Categorical, family_named
from faultloc_engine.core.progress import Progress, silent
from faultloc_engine.core.settings import check_count, check_number, fitted
from faultloc_engine.errors import ContradictionError, EngineError, ModelError
from faultloc_engine.storage import Storable
from faultloc_engine.tractable.circuit import Circuit, Univariates
from faultloc_engine.tractable.columns import Columns
from faultloc_engine.tractable.nodes import Leaf, Node, nodes_from_data, nodes_to_data, scopes
from faultloc_engine.tractable.splits import Clusterer, IndependenceTest, g_test, naive_bayes_mixture
from faultloc_engine.tractable.structure import Search

_CELLS_PER_BATCH = 2**21


class Marginals(NamedTuple):
    """Everything that two passes give."""

    values: Floats
    """(rows, variables): each value where it is known, and its expectation elsewhere; for 0 or 1, P(1)."""
    categories: dict[int, Floats]
    """For each categorical variable, the probability of each value, as (rows, values)."""
    log_likelihood: Floats
    """(rows,)"""


class SPN(Storable, Tabulated):
    """A sum-product network, learned by LearnSPN (`fit`) or built by hand (`from_root`).

    Data is (rows, variables), with NaN for an unknown value, or a table with named columns, which are then matched by
    name. A column of words is categorical, with its words numbered in `states`. Every query is linear in the size of
    the network.

    `families` names the distribution of all the columns or of each; by default "bernoulli" for a column of 0 and 1, and
    "gaussian" otherwise. Columns count as dependent where `independence` gives a p-value up to `significance`. Fewer
    than `min_instances` rows are not split further. `smoothing` is the number of imaginary rows in each leaf.

    >>> from faultloc_engine.tractable import Product, Sum
    >>> both = [Product([Leaf(0, Bernoulli(p)), Leaf(1, Bernoulli(p))]) for p in (0.9, 0.1)]
    >>> SPN.from_root(Sum(both, [0.5, 0.5])).marginals([[1, np.nan]]).values.round(2)
    array([[1.  , 0.82]])
    """

    KIND = "spn"

    def __init__(
        self,
        families: str | Sequence[str] | None = None,
        *,
        significance: float = 0.001,
        min_instances: int = 50,
        smoothing: float = 1.0,
        cluster: Clusterer = naive_bayes_mixture,
        independence: IndependenceTest = g_test,
        seed: int = 0,
    ) -> None:
        self.families = families if families is None or isinstance(families, str) else list(families)
        self.significance = significance
        self.min_instances = min_instances
        self.smoothing = smoothing
        self.cluster = cluster
        self.independence = independence
        self.seed = seed

        self.root_: Node | None = None
        self._circuit: Circuit | None = None
        self._variables: list[Univariates] = []
        self._columns = Columns()

    @property
    def names(self) -> list[str]:
        """The columns' names in training, or X0, X1, ... if they had none."""
        fitted(self._circuit, self)
        return list(self._columns.names or (f"X{at}" for at in range(len(self._variables))))

    @property
    def states(self) -> list[Sequence[str]]:
        """The values of each column in the order of their codes. A column of numbers has none."""
        sizes = (
            2 if isinstance(t, Bernoulli) else t.p.shape[-1] if isinstance(t, Categorical) else 0
            for _, _, t in self._variables
        )
        return [
            self._columns.words.get(name) or tuple(map(str, range(size)))
            for name, size in zip(self.names, sizes, strict=True)
        ]

    @classmethod
    def from_root(cls, root: Node) -> Self:
        """The network under `root`, over variables numbered from 0. Raises `ModelError` if it is not valid."""
        return cls()._compile(root)

    def fit(self, data: Any, progress: Progress | None = None) -> Self:
        """Learn the structure and the parameters by LearnSPN (Gens and Domingos 2013)."""
        search = Search(self.significance, self.min_instances, self.cluster, self.independence, progress or silent)
        check_number("smoothing", self.smoothing, 1e-9)
        check_count("seed", self.seed, least=0)
        layout, table = Columns.learned(data)
        if table.ndim != 2 or not table.size:
            raise EngineError(f"The data has shape {table.shape}. Give (rows, variables), with at least one of each.")
        families = [self.families] * table.shape[1] if isinstance(self.families, str) else self.families
        if families is None:
            families = [
                "bernoulli" if np.isin(np.nan_to_num(column), (0, 1)).all() else "gaussian" for column in table.T
            ]
            for name in layout.words:
                families[layout.names.index(name)] = "categorical"
        if len(families) != table.shape[1]:
            raise EngineError(f"There are {len(families)} families for {table.shape[1]} columns. Give one a column.")
        pooled = [family_named(family).pooled(column) for family, column in zip(families, table.T, strict=True)]
        for variable, prior in enumerate(pooled):
            prior.check(table[:, variable], f"Column {variable}")

        def leaf(variable: int, rows: Ints) -> Leaf:
            prior = pooled[variable]
            return Leaf(variable, prior.refit(prior.statistics(table[rows, variable]).sum(axis=1), self.smoothing))

        discrete = np.array([isinstance(prior, Bernoulli | Categorical) for prior in pooled])
        columns = [[variable] for variable in range(len(pooled))]
        self._compile(search.grow(table, discrete, columns, leaf, np.random.default_rng(self.seed)))._columns = layout
        return self

    def log_likelihood(self, data: Any) -> Floats:
        """The log-probability of each row's known values; -inf if they are impossible."""
        root = fitted(self._circuit, self).roots[0]
        return np.concatenate([values[root] for _, values in self._upward(data, allow_impossible=True)])

    def score(self, data: Any) -> float:
        """The mean log-likelihood of a row."""
        return float(self.log_likelihood(data).mean())

    def marginals(self, data: Any) -> Marginals:
        """The posterior of every unknown value, in two passes."""
        circuit, expected, likelihoods = fitted(self._circuit, self), [], []
        categories: dict[int, list[Floats]] = {}
        for batch, values in self._upward(data):
            flows = circuit.downward(values, self._root_flows(values))
            likelihoods.append(values[circuit.roots[0]])
            expected.append(
                np.column_stack([leaves.expected(batch[:, v], flows) for v, leaves in enumerate(self._variables)])
            )
            for variable, (rows, _, table) in enumerate(self._variables):
                if isinstance(table, Categorical):
                    known = table.statistics(batch[:, variable]).T
                    found = np.where(known.any(axis=1, keepdims=True), known, flows[rows].T @ table.p)
                    categories.setdefault(variable, []).append(found)
        joined = {variable: np.concatenate(parts) for variable, parts in categories.items()}
        return Marginals(np.concatenate(expected), joined, np.concatenate(likelihoods))

    def most_probable(self, data: Any) -> Floats:
        """The rows completed by MPE: the most probable unknown values together with a child of each sum.

        That is also the most probable row when each row is possible under only one child of each sum. In general,
        finding the most probable row is NP-hard.
        """
        return self._complete(data, None)

    def sample(self, evidence: Any, *, seed: int | None = None) -> Floats:
        """Draw that many rows; or, given rows, draw the unknown values of each from their posterior."""
        if isinstance(evidence, int | np.integer):
            check_count("The number of rows", int(evidence), least=0)
            evidence = np.full((int(evidence), len(self._variables)), np.nan)
        return self._complete(evidence, np.random.default_rng(seed))

    def to_dict(self) -> dict[str, Any]:
        names = ("families", "significance", "min_instances", "smoothing", "seed")
        nodes, _ = nodes_to_data([fitted(self.root_, self)])
        return {"settings": {name: getattr(self, name) for name in names}, "nodes": nodes} | self._columns.to_dict()

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        model = cls(**data["settings"])._compile(nodes_from_data(data["nodes"])[-1])
        model._columns = Columns.from_dict(data, len(model._variables))
        return model

    def _view(self) -> View:
        if self._circuit is None:
            return View("SPN, not fitted")
        title = f"SPN: {counted(len(self._variables), 'column')}, {counted(self._circuit.size, 'node')}"
        rows = zip(
            self.names, (leaves.table.FAMILY for leaves in self._variables), map(", ".join, self.states), strict=True
        )
        return View(title, ["Column", "Family", "States"], rows, len(self._variables))

    def _compile(self, root: Node) -> Self:
        (scope,) = scopes([root])
        if not scope or scope != set(range(len(scope))):
            raise ModelError(f"The variables of an SPN are numbered from 0 without gaps, not {sorted(scope, key=str)}.")
        circuit = Circuit([root])
        self._variables = [circuit.univariates(variable) for variable in range(len(scope))]
        self.root_, self._circuit = root, circuit
        return self

    def _upward(
        self, data: Any, *, maximise: bool = False, allow_impossible: bool = False
    ) -> Iterator[tuple[Floats, Floats]]:
        """Batches of rows, each with the log-values of all the nodes."""
        circuit, table = fitted(self._circuit, self), self._columns.table(data, self.names)
        if table.shape[1:] != (len(self._variables),):
            raise EngineError(f"The data has shape {table.shape}. Give (rows, {len(self._variables)}).")
        step = max(_CELLS_PER_BATCH // circuit.size, 1)
        for start in range(0, max(len(table), 1), step):
            batch = table[start : start + step]
            values = np.zeros((circuit.size, len(batch)))
            for variable, leaves in enumerate(self._variables):
                leaves.table.check(batch[:, variable], f"Column {variable}")
                values[leaves.rows] = leaves.log_values(batch[:, variable], maximise=maximise)
            impossible = np.isneginf(circuit.upward(values, maximise=maximise)[circuit.roots[0]])
            if impossible.any() and not allow_impossible:
                raise ContradictionError(
                    f"Row {start + impossible.argmax()} has probability 0, so nothing follows from it. "
                    "Make one of its values unknown, or smooth the leaves."
                )
            yield batch, values

    def _root_flows(self, values: Floats) -> Floats:
        flows = np.zeros_like(values)
        flows[fitted(self._circuit, self).roots[0]] = 1
        return flows

    def _complete(self, data: Any, rng: np.random.Generator | None) -> Floats:
        circuit, completed = fitted(self._circuit, self), []
        for batch, values in self._upward(data, maximise=rng is None):
            flows = circuit.downward(values, self._root_flows(values), choose=True, rng=rng)
            completed.append(
                np.column_stack([leaves.chosen(batch[:, v], flows, rng) for v, leaves in enumerate(self._variables)])
            )
        return np.concatenate(completed)
