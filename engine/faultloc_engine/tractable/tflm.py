"""Tractable fault localization models: a grammar whose symbols have latent subclasses and attributes."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from faultloc_engine.core.arrays import Floats
from faultloc_engine.core.display import Tabulated, View, counted
from faultloc_engine.core.distributions import MAX_MAGNITUDE, Distribution, family_named
from faultloc_engine.core.inputs import columns_of, is_frame, numbers_of, refused
from faultloc_engine.core.parts import Forest, Indices
from faultloc_engine.core.progress import Progress, silent
from faultloc_engine.core.settings import check_choice, check_count, check_number, fitted
from faultloc_engine.errors import EngineError
from faultloc_engine.storage import Storable
from faultloc_engine.tractable.em import expectation_maximisation, initial_subclasses
from faultloc_engine.tractable.grammar import Grammar, Layout
from faultloc_engine.tractable.regression import SubclassRegressions
from faultloc_engine.tractable.subclasses import max_product, sum_product

Values = Mapping[str, ArrayLike]
"""One value a node for each attribute. NaN, or leaving the attribute out, means unknown."""


class TreeMarginals(NamedTuple):
    """Everything that two passes give."""

    subclasses: Floats
    """(nodes, subclasses): P(subclass | evidence)."""
    values: dict[str, Floats]
    """Each attribute where it is known and its expectation elsewhere: for a Bernoulli, the probability of 1."""
    log_likelihood: Floats
    """(trees,): log P(evidence | tree)."""


class TreeState(NamedTuple):
    """The most probable state."""

    subclasses: Indices
    values: dict[str, Floats]
    """Each attribute where it is known, and its mode in the node's subclass elsewhere."""
    log_probability: Floats
    """(trees,)"""


class TFLM(Storable, Tabulated):
    """A distribution over the attributes of a given parse tree (Nath 2015, section 8.3).

        P(attributes, subclasses | tree) = Π_nodes π(subclass | parent's subclass) · Π_attributes ψ(value | subclass)

    π depends on the symbols of the node and its parent, and ψ on the node's. Inference is exact, takes
    O(nodes * n_subclasses²), and copes with symbols and parent-child pairs that training never saw.

    `attributes` gives each one's family: "bernoulli", "categorical", "gaussian" or "poisson". `smoothing` is the number
    of imaginary nodes that pull each estimate towards a coarser one. With a `target`, `fit` ends by regressing that
    0/1 column on `features` (by default the other attributes) in each subclass: `regression="balanced"` is the
    dissertation's scikit-learn recipe, whose outputs are not probabilities. The target shapes the subclasses only if it
    is among the `attributes`.

    >>> forest = Forest([-1, 0, 0, -1, 3, 3], ["block", "call", "call"] * 2)
    >>> model = TFLM({"hot": "bernoulli"}, smoothing=0.1).fit(forest, {"hot": [1, 1, 1, 0, 0, 0]})
    >>> tree = Forest([-1, 0, 0], ["block", "call", "call"])
    >>> bool(model.marginals(tree, {"hot": [np.nan, 1, np.nan]}).values["hot"][2] > 0.9)
    True
    """

    KIND = "tflm"

    def __init__(
        self,
        attributes: Mapping[str, str],
        *,
        n_subclasses: int = 2,
        em: Literal["soft", "hard"] = "soft",
        max_iter: int = 100,
        tol: float = 1e-4,
        smoothing: float = 1.0,
        target: str | None = None,
        features: Sequence[str] | None = None,
        regression: Literal["shrunk", "balanced"] = "shrunk",
        seed: int = 0,
    ) -> None:
        self.attributes = dict(attributes)
        self.n_subclasses = n_subclasses
        self.em = em
        self.max_iter = max_iter
        self.tol = tol
        self.smoothing = smoothing
        self.target = target
        self.features = [name for name in attributes if name != target] if features is None else list(features)
        self.regression = regression
        self.seed = seed
        self._check_settings()

        self.grammar_: Grammar | None = None
        self.regressions_: SubclassRegressions | None = None
        self.history_: list[float] = []
        """The mean log-probability of a node after each iteration."""
        self.converged_ = False

    @property
    def n_iter_(self) -> int:
        """How many iterations of EM ran."""
        return len(self.history_)

    def fit(self, forest: Forest, values: Values, progress: Progress | None = None) -> Self:
        """Learn from all the trees of `forest`. Warns (`RuntimeWarning`) if `max_iter` comes before `tol` > 0."""
        self._check_settings()
        if not len(forest):
            raise EngineError("The forest is empty. Give at least one tree to learn from.")
        columns = self._columns(forest, values)
        for name in self._names():
            if name not in columns:
                raise EngineError(f"There are no values for {name!r}. Give one a node, with NaN where it is unknown.")
        modelled = {name: columns[name] for name in self.attributes}
        pooled = {name: family_named(self.attributes[name]).pooled(column) for name, column in modelled.items()}
        _check_support(pooled, modelled)
        if self.target is not None:
            family_named("bernoulli").pooled(columns[self.target]).check(columns[self.target], self.target)

        visible = [column for name, column in modelled.items() if name != self.target]
        start = initial_subclasses(visible, len(forest), self.n_subclasses, np.random.default_rng(self.seed))
        fit = expectation_maximisation(
            forest,
            modelled,
            pooled,
            start,
            n_subclasses=self.n_subclasses,
            hard=self.em == "hard",
            smoothing=self.smoothing,
            max_iter=self.max_iter,
            tol=self.tol,
            progress=progress or silent,
        )
        self.grammar_, self.history_, self.converged_ = fit.grammar, fit.history, fit.converged
        if self.target is not None:
            evidence = {name: column for name, column in columns.items() if name != self.target}
            if any(np.isnan(modelled[name]).any() for name in self.features if name in modelled):
                evidence |= self.marginals(forest, evidence).values
            features, balanced = self._features(forest, evidence), self.regression == "balanced"
            self.regressions_ = SubclassRegressions.fit(
                features, columns[self.target], fit.members, fit.posterior, balanced=balanced
            )
        if not fit.converged and self.tol > 0:
            message = f"EM had not converged after {self.max_iter} iterations. Raise max_iter or tol."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return self

    def marginals(self, forest: Forest, values: Values, *, subclasses: ArrayLike | None = None) -> TreeMarginals:
        """The posterior of every subclass and unknown attribute, in two passes.

        `subclasses` adds evidence on the subclasses themselves: one a node, -1 where unknown.
        """
        grammar, columns = fitted(self.grammar_, self), self._columns(forest, values)
        layout, evidence = self._evidence(forest, columns, subclasses)
        found = sum_product(layout.schedule, evidence, grammar.tables(), layout.rules)
        posterior = found.weights.take(layout.schedule.position, axis=1)

        def expected(name: str) -> Floats:
            if name in columns and not np.isnan(columns[name]).any():
                return columns[name].copy()
            means = grammar.leaves[name].mean().T.take(layout.symbols, axis=1)
            return _completed(columns.get(name), np.einsum("kn,kn->n", posterior, means))

        return TreeMarginals(posterior.T, {name: expected(name) for name in self.attributes}, found.log_probability)

    def most_probable(
        self,
        forest: Forest,
        values: Values,
        *,
        subclasses: ArrayLike | None = None,
        sum_out: Collection[str] = (),
    ) -> TreeState:
        """The MAP state of the subclasses and unknown attributes together, with those in `sum_out` summed out."""
        grammar, columns = fitted(self.grammar_, self), self._columns(forest, values)
        for name in sum_out:
            check_choice("An attribute in sum_out", name, self.attributes)
        layout, evidence = self._evidence(forest, columns, subclasses)
        order = layout.schedule.order
        for name, leaf in grammar.leaves.items():
            if name not in sum_out:
                unknown = np.isnan(columns[name][order]) if name in columns else True
                evidence += unknown * leaf.log_prob(leaf.mode()).T.take(layout.symbols[order], axis=1)
        best, log_probability = max_product(layout.schedule, evidence, grammar.tables(), layout.rules)
        best = best[layout.schedule.position]
        completed = {
            name: _completed(columns.get(name), leaf.mode()[layout.symbols, best])
            for name, leaf in grammar.leaves.items()
        }
        return TreeState(best, completed, log_probability)

    def predict_proba(self, forest: Forest, values: Values) -> Floats:
        """P(target = 1) for each node: its subclasses' regressions, weighted by their posterior.

        Known values of the target are evidence for the other nodes, and are returned as they are. A missing
        feature is replaced by its posterior mean if it is an attribute, and otherwise by its mean in training.
        """
        grammar = fitted(self.grammar_, self)
        if self.regressions_ is None or self.target is None:
            raise EngineError("This TFLM has no regressions. Fit it with a `target`, or use `marginals`.")
        columns = self._columns(forest, values)
        posterior, completed, _ = self.marginals(forest, columns)
        features = self._features(forest, columns | completed)
        predictions = self.regressions_.predict(features, forest.symbols_in(grammar.symbols))
        return _completed(columns.get(self.target), np.sum(posterior * predictions, axis=1))

    def to_dict(self) -> dict[str, Any]:
        names = ("n_subclasses", "em", "max_iter", "tol", "smoothing", "target", "features", "regression", "seed")
        return {
            "settings": {"attributes": dict(self.attributes)} | {name: getattr(self, name) for name in names},
            "grammar": fitted(self.grammar_, self).to_dict(),
            "regressions": self.regressions_.to_dict() if self.regressions_ else None,
            "history": list(self.history_),
            "converged": self.converged_,
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        model = cls(**data["settings"])
        grammar = model.grammar_ = Grammar.from_dict(data["grammar"])
        families = {name: leaf.FAMILY for name, leaf in grammar.leaves.items()}
        if families != model.attributes or grammar.priors.shape[1] != model.n_subclasses:
            raise EngineError("The grammar's attributes or number of subclasses differ from the settings.")
        if model.target is not None:
            shape = (len(grammar.priors), model.n_subclasses, 1 + len(model.features))
            model.regressions_ = SubclassRegressions.from_dict(data["regressions"], shape)
        model.history_ = [float(value) for value in data.get("history", [])]
        model.converged_ = bool(data.get("converged"))
        return model

    def _view(self) -> View:
        size = counted(len(self.grammar_.symbols), "symbol") if self.grammar_ else "not fitted"
        rows = (
            [
                name,
                self.attributes.get(name, ""),
                "target" if name == self.target else "feature" * bool(self.target and name in self.features),
            ]
            for name in self._names()
        )
        return View(
            f"TFLM: {size}, {self.n_subclasses} subclasses", ["Column", "Family", "Role"], rows, len(self._names())
        )

    def _check_settings(self) -> None:
        for family in self.attributes.values():
            family_named(family)
        check_count("n_subclasses", self.n_subclasses)
        check_count("max_iter", self.max_iter)
        check_count("seed", self.seed, least=0)
        check_number("tol", self.tol, 0)
        check_number("smoothing", self.smoothing, 1e-9)
        check_choice("em", self.em, ("soft", "hard"))
        check_choice("regression", self.regression, ("shrunk", "balanced"))
        if not all(isinstance(name, str) for name in self._names()):
            raise EngineError("The attributes, features and target of a TFLM must be named by strings.")
        if self.target in self.features:
            raise EngineError(f"The target {self.target!r} is among its own features. Take it out of `features`.")

    def _names(self) -> list[str]:
        regressed = [] if self.target is None else [self.target, *self.features]
        return list(dict.fromkeys([*self.attributes, *regressed]))

    def _columns(self, forest: Forest, values: Values) -> dict[str, Floats]:
        columns, names = {}, self._names()
        if not isinstance(forest, Forest):
            raise refused(forest, "The trees", "a Forest")
        if not isinstance(values, Mapping) and not is_frame(values):
            raise refused(values, "The values", "a dict of arrays or a DataFrame, with one entry for each node")
        for name, column in (columns_of(values, "The values") if is_frame(values) else values).items():
            check_choice("An attribute", name, names)
            columns[name] = numbers_of(column, repr(name))
            if columns[name].shape != (len(forest),):
                raise EngineError(f"{name!r} has shape {columns[name].shape}. Give {len(forest)} values, one a node.")
        return columns

    def _features(self, forest: Forest, columns: Mapping[str, Floats]) -> Floats:
        features = np.full((len(forest), len(self.features)), np.nan)
        for index, name in enumerate(self.features):
            features[:, index] = columns.get(name, np.nan)
            if np.any(np.abs(features[:, index]) >= MAX_MAGNITUDE):
                raise EngineError(f"The feature {name!r} has an infinite or huge value. Use NaN where it is unknown.")
        return features

    def _evidence(
        self, forest: Forest, columns: Mapping[str, Floats], subclasses: ArrayLike | None
    ) -> tuple[Layout, Floats]:
        grammar = fitted(self.grammar_, self)
        modelled = {name: column for name, column in columns.items() if name in grammar.leaves}
        _check_support(grammar.leaves, modelled)
        layout = Layout(forest, grammar.symbols, grammar.pairs, grammar.leaves, modelled)
        evidence = layout.evidence(grammar)
        if subclasses is not None:
            given, choices = np.asarray(subclasses), np.arange(-1, len(evidence))
            if given.shape != (len(forest),) or not np.isin(given, choices).all():
                raise EngineError(f"`subclasses` needs one entry a node, from 0 to {choices[-1]}, or -1 if unknown.")
            given = given[layout.schedule.order]
            evidence[(given >= 0) & (given != choices[1:, None])] = -np.inf
        return layout, evidence


def _check_support(leaves: Mapping[str, Distribution], columns: Mapping[str, Floats]) -> None:
    for name, column in columns.items():
        leaves[name].check(column, repr(name))


def _completed(known: Floats | None, inferred: Floats) -> Floats:
    return inferred if known is None else np.where(np.isnan(known), inferred, known)
