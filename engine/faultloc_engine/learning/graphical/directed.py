"""Learn a Bayesian network: its tables by counting or by EM, and its arcs by search or by structural EM."""

from __future__ import annotations

import graphlib
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from scipy.special import xlogy

from faultloc_engine.core.arrays import Floats
from faultloc_engine.core.inputs import is_listing, is_mapping, tuples_of
from faultloc_engine.core.progress import Progress, silent
from faultloc_engine.core.settings import check_choice, check_count, check_number
from faultloc_engine.errors import ModelError
from faultloc_engine.learning.estimator import warn_unconverged
from faultloc_engine.learning.graphical.expectation import CliqueTree, Scope
from faultloc_engine.learning.graphical.samples import MISSING, Samples
from faultloc_engine.learning.graphical.scores import SCORES, FamilyScores, penalty
from faultloc_engine.learning.graphical.search import hill_climb
from faultloc_engine.learning.graphical.table_network import Data, TableNetwork, as_samples

COMPLETIONS = 32  # of each row, in structural EM
_STRUCTURAL_ROUNDS = 30


class _Fit(NamedTuple):
    scopes: list[Scope]
    tables: list[Floats]
    log_likelihood: float
    history: list[float]
    converged: bool


@dataclass(eq=False, repr=False)
class BayesianNetwork(TableNetwork):
    """P(x) = Π P(variable | its parents), where each table is (count + smoothing) / (its row's total).

    `parents` gives the arcs: each variable's parents, (parent, child) pairs, a DiGraph, or a network's file or text.
    Where values are missing or variables hidden, EM puts expected counts in place of the
    counts, and never lowers the log likelihood plus  smoothing · Σ log P(entry).  With hidden variables it keeps the
    best of `restarts` + 1 random starts.

    With `search`, the given arcs are only the start of a hill climb on `score`; "bdeu" has the prior strength
    `sample_size`. On incomplete data that is structural EM (Friedman 1997): complete the rows by the current model,
    climb, run EM, and go on while the score of the observed data rises.

    >>> model = BayesianNetwork({"wet": ["rain"]}, smoothing=0).fit({"rain": "yynn", "wet": "yyyn"})
    >>> model.table("wet")
    array([[0.5, 0.5],
           [0. , 1. ]])
    """

    KIND = "bayesian-network"
    DIRECTED = True

    parents: Any = None
    _: KW_ONLY
    smoothing: float = 1.0
    search: bool = False
    score: Literal["bic", "aic", "bdeu"] = "bic"
    sample_size: float = 1.0
    max_parents: int = 5
    tabu: int = 10
    restarts: int = 4
    score_: float | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("smoothing", self.smoothing, 0)
        check_number("sample_size", self.sample_size, 1e-9)
        check_choice("score", self.score, SCORES)
        for name in ("max_parents", "tabu", "restarts"):
            check_count(name, getattr(self, name), 0)
        structure = self._declared(self.parents)
        self.parents = _parents_by_child(structure.parents if structure else self.parents)
        try:
            graphlib.TopologicalSorter(self.parents).prepare()
        except graphlib.CycleError as error:
            raise ModelError(f"The arcs form the cycle {' -> '.join(error.args[1])}. Remove one of them.") from None

    @property
    def parents_(self) -> dict[str, list[str]]:
        names = list(self.states_)
        return {names[scope[-1]]: [names[parent] for parent in scope[:-1]] for scope in self.scopes_}

    def table(self, variable: str) -> Floats:
        """P(variable | parents), with an axis for each of `parents_[variable]` and then its own."""
        graph = self.to_graph()
        return np.exp(graph.log_table(graph.variable(variable)))

    def fit(self, data: Data, progress: Progress | None = None) -> Self:
        """Learn from one column for each variable. Warns if EM reaches `max_iter` before `tol`."""
        samples, report = as_samples(data, self.states).distinct(), progress or silent
        given = {samples.index(child): tuple(map(samples.index, own)) for child, own in (self.parents or {}).items()}
        parents = [given.get(child, ()) for child in range(len(samples.states))]
        rng = np.random.default_rng(self.seed)
        if samples.complete:
            scores = FamilyScores(samples, self.score, self.sample_size)
            if self.search:
                parents = hill_climb(scores, parents, self.max_parents, self.tabu, self.restarts, rng, report)
            scopes = _families(parents)
            fit = _Fit(scopes, [self._normalised(samples.counts(scope)) for scope in scopes], 0.0, [], True)
            self.score_ = scores.total(parents)
        else:
            hidden = np.flatnonzero((samples.codes == MISSING).all(axis=0)).tolist()
            scopes = _families(self._connected(parents, hidden) if self.search else parents)
            starts = [self._start(samples, scopes, hidden, rng) for _ in range(1 + self.restarts * bool(hidden))]
            fit = max((self._em(samples, scopes, start, report) for start in starts), key=lambda fit: fit.history[-1])
            fit = self._structural_em(samples, fit, rng, report) if self.search else fit
            self.score_ = self._observed_score(samples, fit)
        if not fit.converged:
            warn_unconverged("EM", self.max_iter)
        self.states_, self.scopes_, self.tables_ = samples.states, fit.scopes, fit.tables
        self.history_, self.converged_ = fit.history, fit.converged
        return self

    def __str__(self) -> str:
        lines = [f"{child}{' | ' * bool(own)}{', '.join(own)}" for child, own in self.parents_.items()]
        return "\n".join(lines) or repr(self)

    def _normalised(self, counts: Floats) -> Floats:
        counts = counts + self.smoothing
        counts = np.where(counts.sum(axis=-1, keepdims=True) > 0, counts, 1.0)
        return np.asarray(counts / counts.sum(axis=-1, keepdims=True))

    def _start(
        self, samples: Samples, scopes: list[Scope], hidden: list[int], rng: np.random.Generator
    ) -> list[Floats]:
        """Even tables; random ones around a hidden variable, whose states EM could not tell apart otherwise."""
        tables = [np.ones(samples.shape(scope)) for scope in scopes]
        for table, scope in zip(tables, scopes, strict=True):
            table *= rng.gamma(2, size=table.shape) if set(scope) & set(hidden) else 1
        return [table / table.sum(axis=-1, keepdims=True) for table in tables]

    def _em(self, samples: Samples, scopes: list[Scope], tables: list[Floats], progress: Progress) -> _Fit:
        tree, size = CliqueTree(scopes, samples.cardinality), samples.weights.sum()
        history: list[float] = []
        while True:
            progress("EM", len(history), 0)
            counts, log_likelihood = tree.expected_counts(tables, samples)
            history.append((log_likelihood + sum(xlogy(self.smoothing, table).sum() for table in tables)) / size)
            converged = len(history) > 1 and history[-1] - history[-2] <= self.tol
            if converged or len(history) >= self.max_iter:
                return _Fit(scopes, tables, log_likelihood, history, converged)
            tables = list(map(self._normalised, counts))

    def _structural_em(self, samples: Samples, fit: _Fit, rng: np.random.Generator, progress: Progress) -> _Fit:
        history = [self._observed_score(samples, fit)]
        for _ in range(_STRUCTURAL_ROUNDS):
            completed = CliqueTree(fit.scopes, samples.cardinality).completions(fit.tables, samples, COMPLETIONS, rng)
            scores = FamilyScores(completed, self.score, self.sample_size)
            start = [scope[:-1] for scope in fit.scopes]
            scopes = _families(hill_climb(scores, start, self.max_parents, self.tabu, self.restarts, rng, progress))
            if scopes == fit.scopes:
                break
            # Drawn completions can miss a state that some row needs, so no entry starts at zero.
            tables = [self._normalised(completed.counts(scope) + 1e-3) for scope in scopes]
            rival = self._em(samples, scopes, tables, progress)
            if (score := self._observed_score(samples, rival)) <= history[-1]:
                break
            fit = rival
            history.append(score)
        return fit._replace(history=[score / samples.weights.sum() for score in history])

    def _observed_score(self, samples: Samples, fit: _Fit) -> float:
        """BIC or AIC of the observed data. BDeu has no closed form for it, and BIC is its limit."""
        size = float(samples.weights.sum())
        return fit.log_likelihood - sum(penalty(self.score, table.shape, size) for table in fit.tables)

    def _connected(self, parents: list[Scope], hidden: list[int]) -> list[Scope]:
        """Make each hidden variable without arcs a parent of all that is observed, or the search would never use it."""
        for variable in hidden:
            if not parents[variable] and not any(variable in own for own in parents):
                parents = [
                    own if child in hidden or len(own) >= self.max_parents else (*own, variable)
                    for child, own in enumerate(parents)
                ]
        return parents


def _parents_by_child(given: Any) -> dict[str, list[str]]:
    if given is not None and not is_mapping(given):
        arcs = tuples_of(given, "the arcs", ("parent", "child")).rows
        if any(len(arc) != 2 for arc in arcs):
            raise ModelError("An arc must be a pair. Give (parent, child) pairs, or a dict of each variable's parents.")
        given = {child: [parent for parent, own in arcs if own == child] for _, child in arcs}
    return {
        str(child): list(dict.fromkeys(map(str, own if is_listing(own) or isinstance(own, Mapping) else [own])))
        for child, own in (given or {}).items()
    }


def _families(parents: Sequence[Scope]) -> list[Scope]:
    return [(*own, child) for child, own in enumerate(parents)]
