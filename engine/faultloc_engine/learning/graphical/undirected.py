"""Learn the tables of a Markov network."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, Self

import numpy as np
from scipy.special import xlogy

from faultloc_engine.core.arrays import Floats
from faultloc_engine.core.inputs import is_mapping, refused, tuples_of
from faultloc_engine.core.progress import Progress, silent
from faultloc_engine.core.settings import check_choice, check_number
from faultloc_engine.errors import ModelError
from faultloc_engine.learning.estimator import warn_unconverged
from faultloc_engine.learning.graphical.expectation import CliqueTree, Scope
from faultloc_engine.learning.graphical.fitting import PlainIPF, TreeIPF, closed_form, separators
from faultloc_engine.learning.graphical.samples import MISSING, Samples
from faultloc_engine.learning.graphical.table_network import Data, TableNetwork, as_samples

METHODS = ("auto", "closed-form", "ipf", "ipf-jt")


@dataclass(eq=False, repr=False)
class MarkovNetwork(TableNetwork):
    """P(x) ∝ Π table(x on its scope), fitted so that every scope has the marginal that it has in the data.

    "closed-form" needs a decomposable model: one whose `scopes` are the cliques of a junction tree. "ipf" is iterative
    proportional fitting, "ipf-jt" the same on a junction tree, and "auto" the first or else the last. IPF stops when
    no marginal is off by more than `tol`. `smoothing` adds that many imaginary samples, spread evenly over all worlds.

    On incomplete data each sweep follows an E step and aims at the expected marginals (EM-IPF). A variable in no scope
    gets a table of its own.
    """

    KIND = "markov-network"

    scopes: Any = ()  # lists of variables, a networkx graph with a factor for each edge, or a network's file or text
    _: KW_ONLY
    method: Literal["auto", "closed-form", "ipf", "ipf-jt"] = "auto"
    smoothing: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("method", self.method, METHODS)
        check_number("smoothing", self.smoothing, 0)
        structure = self._declared(self.scopes)
        if is_mapping(self.scopes):
            raise refused(self.scopes, "The scopes", "lists of variables, or a networkx graph")
        scopes = structure.scopes if structure else tuples_of(self.scopes, "the scopes", None).rows
        self.scopes = [list(dict.fromkeys(map(str, scope))) for scope in scopes]

    def fit(self, data: Data, progress: Progress | None = None) -> Self:
        """Learn from one column for each variable. Warns if `max_iter` comes before `tol`."""
        samples = as_samples(data, self.states).distinct()
        scopes = [tuple(map(samples.index, scope)) for scope in self.scopes if scope]
        scopes += [(variable,) for variable in range(len(samples.states)) if all(variable not in s for s in scopes)]
        shared = separators(scopes) if self.method in ("auto", "closed-form") else None
        if shared is None and self.method == "closed-form":
            raise ModelError(
                "The model is not decomposable: its scopes are not the cliques of a junction tree, as in a ring of "
                "pairs. Use ipf-jt, or merge the scopes of each ring."
            )
        if shared is not None and samples.complete:
            tables = closed_form(scopes, shared, self._wanted([samples.counts(scope) for scope in scopes]))
            self.history_, self.converged_ = [], True
        else:
            tables = self._iterate(samples, scopes, shared, progress or silent)
        self.states_, self.scopes_, self.tables_ = samples.states, scopes, tables
        if not self.converged_:
            warn_unconverged("IPF" if samples.complete else "EM-IPF", self.max_iter)
        return self

    def __str__(self) -> str:
        names = list(self.states_)
        return "\n".join(" -- ".join(names[variable] for variable in scope) for scope in self.scopes_) or repr(self)

    def _wanted(self, counts: list[Floats]) -> list[Floats]:
        return [(table + self.smoothing / table.size) / (table.sum() + self.smoothing) for table in counts]

    def _iterate(
        self, samples: Samples, scopes: list[Scope], shared: list[Scope] | None, progress: Progress
    ) -> list[Floats]:
        rng, size = np.random.default_rng(self.seed), float(samples.weights.sum())
        hidden = (samples.codes == MISSING).all(axis=0)
        tables = [np.ones(samples.shape(scope)) for scope in scopes]
        for table, scope in zip(tables, scopes, strict=True):
            table *= rng.gamma(2, size=table.shape) if hidden[list(scope)].any() else 1
        tree = CliqueTree(scopes, samples.cardinality)
        fitter = (PlainIPF if self.method == "ipf" else TreeIPF)(scopes, samples.cardinality)
        observed = [samples.counts(scope) for scope in scopes] if samples.complete else None
        self.history_, self.converged_ = [], False
        while not self.converged_ and len(self.history_) < self.max_iter:
            progress("IPF", len(self.history_), 0)
            if observed is None:
                counts, log_mass = tree.expected_counts(tables, samples)
            else:
                counts, log_mass = observed, sum(xlogy(c, t).sum() for c, t in zip(observed, tables, strict=True))
            log_mass += sum(xlogy(self.smoothing / table.size, table).sum() for table in tables)
            self.history_.append((log_mass - (size + self.smoothing) * tree.log_z(tables)) / size)
            if shared is None:
                tables, error = fitter.sweep(tables, self._wanted(counts))
            else:
                tables, error = closed_form(scopes, shared, self._wanted(counts)), np.inf
            # As in all EM, parameters can drift along a ridge long after the likelihood has settled.
            settled = observed is None and len(self.history_) > 1 and np.diff(self.history_[-2:])[0] <= self.tol / 100
            self.converged_ = bool(error <= self.tol or settled)
        return tables
