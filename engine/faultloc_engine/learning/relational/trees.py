"""Learners of one relational tree: for classes, for numbers and for probabilities."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from scipy.special import softmax

from faultloc_engine.core.arrays import Bools, Floats
from faultloc_engine.core.formulas import Atom, Var, atom_name
from faultloc_engine.core.joins import Bindings, count_matches, match
from faultloc_engine.core.progress import Progress
from faultloc_engine.core.schema import Schema
from faultloc_engine.core.settings import check_count, check_number, fitted
from faultloc_engine.errors import EngineError
from faultloc_engine.formats.evidence import Facts
from faultloc_engine.learning.relational.aggregates import Aggregates
from faultloc_engine.learning.relational.conjunctions import Conjunctions
from faultloc_engine.learning.relational.examples import Examples, Target, all_examples, gather
from faultloc_engine.learning.relational.export import log_potentials, weighted_formulas
from faultloc_engine.learning.relational.growing import (
    MAX_DEPTH,
    Limits,
    chi_square,
    grow,
    information_gain,
    newton_gain,
)
from faultloc_engine.learning.relational.model import TargetModel, check_examples, head_text, numeric_labels
from faultloc_engine.learning.relational.refinement import Refiner
from faultloc_engine.learning.relational.tree import Node, predict
from faultloc_engine.learning.relational.worlds import Worlds
from faultloc_engine.mln.model import MLN
from faultloc_engine.queries.parsing import Query
from faultloc_engine.queries.result import Result

_SHOWN_CLASSES = 4


@dataclass(eq=False, repr=False, kw_only=True)
class TreeModel(TargetModel):
    """Trees whose leaves add up. A test has up to `lookahead` literals, and a leaf at least `min_leaf` examples."""

    LOGISTIC: ClassVar[bool] = False  # whether the sum is log odds, or else the prediction itself
    NUMERIC: ClassVar[bool] = False

    max_depth: int = 10
    max_leaves: int = 64
    min_leaf: int = 1
    lookahead: int = 2
    trees_: list[Node] = field(default_factory=list, init=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("max_depth", "max_leaves", "min_leaf", "lookahead"):
            check_count(name, getattr(self, name))
        check_number("max_depth", self.max_depth, 1, MAX_DEPTH)
        check_number("lookahead", self.lookahead, 1, 4)

    def to_mln(self) -> MLN:
        """One weighted formula for each leaf. The network gives the target the same probabilities as the trees."""
        if self.NUMERIC:
            raise EngineError("A regression tree has no probabilities to turn into weights. Save it as it is.")
        return weighted_formulas(fitted(self.schema_, self), {fitted(self.target_, self): self.log_odds_trees()})

    def log_odds_trees(self) -> list[Node]:
        return self.trees_ if self.LOGISTIC else list(map(log_potentials, self.trees_))

    def learned_to_data(self) -> dict[str, Any]:
        return {"trees": [tree.to_data() for tree in self.trees_]}

    def restore(self, schema: Schema, data: Mapping[str, Any]) -> None:
        self.schema_, self.target_ = schema, Target.of(schema, self.target, self.NUMERIC)
        self.trees_ = [Node.from_data(tree, schema, self.target_) for tree in data["trees"]]
        values = np.array([node.value for tree in self.trees_ for node, _, _ in tree.walk()])
        if not len(values) or (not self.LOGISTIC and not self.NUMERIC and (values < 0).any()):
            raise ValueError("it needs a tree, with no negative probability")

    def __str__(self) -> str:
        if not self.target_:
            return repr(self)
        return "\n\n".join(tree.text(self.target_, self._conclusion) for tree in self.trees_)

    @property
    def _limits(self) -> Limits:
        return Limits(self.max_depth, self.max_leaves, self.min_leaf)

    def _prepare(self, worlds: Worlds, recursive: bool, negative_ratio: float = np.inf) -> tuple[Refiner, Examples]:
        target = Target.of(worlds.schema, self.target, self.NUMERIC)
        examples = gather(worlds, target, self.seed, self.max_examples, negative_ratio)
        check_examples(target, examples)
        refiner = Refiner(worlds.hiding(target.name, target.keys), target, self.modes, recursive)
        self.target_ = target
        return refiner, examples

    def _predict(self, worlds: Worlds, examples: Bindings) -> Floats:
        target = fitted(self.target_, self)
        total = predict(self.trees_, worlds.hiding(target.name, target.keys), target, examples)
        return np.asarray(softmax(total, axis=1)) if self.LOGISTIC else total

    def _conclusion(self, value: Floats) -> str:
        target = fitted(self.target_, self)
        if target.boolean:
            return {0.0: "!", 1.0: ""}.get(value[1], f"{value[1]:.3g} ") + head_text(target)
        likely = [at for at in np.argsort(-value, kind="stable")[:_SHOWN_CLASSES] if value[at]]
        return ", ".join(
            f"{value[at]:.3g} " * int(value[at] < 1) + head_text(target, target.classes[at]) for at in likely
        )


@dataclass(eq=False, repr=False, kw_only=True)
class DecisionTree(TreeModel):
    """A first-order logical decision tree, grown by information gain (Blockeel and De Raedt 1998).

    The target is true or false, or has its class in a `!` argument. A variable that a test brings in is known on its
    true branch only. A leaf holds the shares of the classes among its examples.
    """

    KIND = "decision-tree"

    def fit_worlds(self, worlds: Worlds, progress: Progress, recursive: bool = False) -> None:
        refiner, examples = self._prepare(worlds, recursive)
        self.fit_distributions(refiner, examples, np.eye(refiner.target.width)[examples.labels])

    def fit_distributions(self, refiner: Refiner, examples: Examples, classes: Floats) -> None:
        """Learn from a distribution over the classes for each example."""
        counts = classes * examples.weights[:, None]

        def shares(here: Bools) -> Floats:
            total = counts[here].sum(axis=0)
            return np.asarray(total / total.sum())

        candidates = Conjunctions(refiner, examples.table, self.lookahead)
        self.trees_ = [grow(candidates, counts, information_gain, shares, self._limits)[0]]


@dataclass(eq=False, repr=False, kw_only=True)
class RegressionTree(TreeModel):
    """A relational regression tree for the number in the target's `!` argument. Its tests reduce the squared error."""

    KIND = "regression-tree"
    NUMERIC = True

    min_leaf: int = 2

    def fit_worlds(self, worlds: Worlds, progress: Progress, recursive: bool = False) -> None:
        refiner, examples = self._prepare(worlds, recursive)
        values = numeric_labels(worlds, refiner.target, examples)
        statistics = np.column_stack([(values - values.mean()) / (values.std() or 1), np.ones(len(values))])
        candidates = Conjunctions(refiner, examples.table, self.lookahead)
        tree, _ = grow(candidates, statistics, newton_gain(0), lambda at: values[at].mean(keepdims=True), self._limits)
        self.trees_ = [tree]

    def infer(
        self,
        evidence: Facts = None,
        query: Query = None,
        *,
        samples: int = 2000,
        seed: int = 0,
        progress: Progress | None = None,
    ) -> Result:
        """For each object without a value, the atom with the predicted one, such as `Price(Mini,12.5)`, at 1.0."""
        target = fitted(self.target_, self)
        question, worlds = self._question(evidence, query)
        table = all_examples(worlds, target)
        table = table.take(count_matches(table, target.table(worlds.true_rows(target.name))) == 0)
        rows, wanted = target.rows(table)[:, 1:], np.zeros(len(table), np.bool_)
        for pattern in question.queries:
            args = tuple(arg if at in target.keys else Var("#value") for at, arg in enumerate(pattern.args))
            atom = Atom(target.name, args)
            found = match(worlds.schema, atom, rows).rows_of(atom, worlds.schema)
            wanted |= count_matches(table, target.table(np.insert(found, 0, 0, axis=1))) > 0
        answers = {}
        for row, value in zip(rows[wanted], self._predict(worlds, table.take(wanted))[:, 0], strict=True):
            constants = [worlds.schema.domains[target.predicate.types[at]].constants[row[at]] for at in target.keys]
            constants.insert(target.predicate.exclusive[0], _number_text(value))
            answers[atom_name(target.name, constants)] = 1.0
        return Result(answers, None, self.KIND, exact=True, converged=True)

    def _conclusion(self, value: Floats) -> str:
        return head_text(fitted(self.target_, self), _number_text(value[0]))


@dataclass(eq=False, repr=False, kw_only=True)
class ProbabilityTree(TreeModel):
    """A relational probability tree (Neville, Jensen, Friedland and Hay 2003).

    Its tests are the degree, count, proportion and mode over the objects that up to `lookahead` atoms link an example
    to. A node splits on the highest χ², and only if that is significant at `alpha` divided by the number of
    candidate tests. Each leaf adds `smoothing` to the count of each class.
    """

    KIND = "probability-tree"

    max_depth: int = 7
    min_leaf: int = 3
    alpha: float = 0.05
    smoothing: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("alpha", self.alpha, 0, 1)
        check_number("smoothing", self.smoothing, 0)

    def fit_worlds(self, worlds: Worlds, progress: Progress, recursive: bool = False) -> None:
        refiner, examples = self._prepare(worlds, recursive)
        classes = np.eye(refiner.target.width)[examples.labels]
        counts = classes * examples.weights[:, None]

        def shares(here: Bools) -> Floats:
            total = counts[here].sum(axis=0) + self.smoothing
            return np.asarray(total / total.sum())

        candidates = Aggregates(refiner, examples.table, self.lookahead)
        score = chi_square(self.alpha / candidates.n_attributes)
        self.trees_ = [grow(candidates, classes, score, shares, self._limits)[0]]


def _number_text(value: float) -> str:
    return np.format_float_positional(value, 6, fractional=False, trim="-")
