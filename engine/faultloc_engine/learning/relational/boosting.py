"""RDN-Boost: a conditional distribution as a sum of relational regression trees."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import softmax

from faultloc_engine.core.arrays import Bools, Floats
from faultloc_engine.core.progress import Progress
from faultloc_engine.core.settings import check_count, check_number, fitted
from faultloc_engine.formats.evidence import as_databases
from faultloc_engine.learning.estimator import Databases
from faultloc_engine.learning.relational.conjunctions import Conjunctions
from faultloc_engine.learning.relational.examples import gather
from faultloc_engine.learning.relational.growing import grow, newton_gain
from faultloc_engine.learning.relational.model import check_examples, head_text
from faultloc_engine.learning.relational.refinement import Refiner
from faultloc_engine.learning.relational.tree import Node
from faultloc_engine.learning.relational.trees import DecisionTree, TreeModel
from faultloc_engine.learning.relational.worlds import Worlds

MAX_STEP = 4.0  # in log odds: far from the optimum, a Newton step on a rare class overshoots without bound
BAGGED_SHARE = 0.5


@dataclass(eq=False, repr=False, kw_only=True)
class RDNBoost(TreeModel):
    """Functional gradient boosting (Natarajan, Khot, Kersting, Gutmann and Shavlik 2012).

        P(y | x) ∝ exp(ψ_y(x)),   ψ = ψ_0 + Δ_1 + ... + Δ_n

    Each tree Δ is fitted to the gradients  I(y) - P(y | x).  Its leaves take a Newton step,
    `learning_rate` · Σ gradient / (Σ curvature + `l2`),  so that few trees reach real probabilities. Training sees at
    most `negative_ratio` false atoms for each true one, and ψ_0 corrects for those left out.

    With `n_bags` above 1, ψ is the mean of that many runs. Each sees a bootstrap sample of the examples, and at each
    node a random half of the tests.
    """

    KIND = "rdn-boost"
    LOGISTIC = True

    n_trees: int = 20
    n_bags: int = 1
    max_leaves: int = 8
    min_leaf: int = 2
    learning_rate: float = 0.3
    l2: float = 1.0
    negative_ratio: float = 20.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("n_trees", self.n_trees)
        check_count("n_bags", self.n_bags)
        check_number("learning_rate", self.learning_rate, 1e-6, 1)
        check_number("l2", self.l2, 0)
        check_number("negative_ratio", self.negative_ratio, 0.1)

    def fit_worlds(self, worlds: Worlds, progress: Progress, recursive: bool = False) -> None:
        refiner, examples = self._prepare(worlds, recursive, self.negative_ratio)
        target, size = refiner.target, len(examples.table)
        candidates = Conjunctions(refiner, examples.table, self.lookahead)
        truth = np.eye(target.width)[examples.labels]
        start = np.log(truth.sum(axis=0) + 0.5)
        free = slice(int(target.boolean), None)  # of true and false, one potential is enough
        rng = np.random.default_rng(self.seed)
        choose = (lambda n: rng.random(n) < BAGGED_SHARE) if self.n_bags > 1 else None

        prior = start - np.log(examples.rates[: target.width])
        trees = [Node(prior - prior[0], size)]
        for _ in range(self.n_bags):
            copies = rng.multinomial(size, np.full(size, 1 / size)) if choose else np.ones(size)
            potentials = np.tile(start, (size, 1))
            for _ in range(self.n_trees):
                progress(f"Boosting {target.name}", len(trees) - 1, self.n_bags * self.n_trees)
                p = softmax(potentials, axis=1)
                statistics = np.hstack([(truth - p)[:, free], (p * (1 - p))[:, free]]) * copies[:, None]
                step = partial(self._step, statistics, target.width)
                score = newton_gain(self.l2)
                tree, steps = grow(candidates, statistics, score, step, self._limits, present=copies > 0, choose=choose)
                potentials += steps
                trees.append(tree.mapped(lambda value: value / self.n_bags))
        self.trees_ = trees

    def combined(self, data: Databases, max_leaves: int = 12) -> DecisionTree:
        """One tree for people to read, fitted to the ensemble's probabilities on `data`."""
        target = fitted(self.target_, self)
        worlds = Worlds(fitted(self.schema_, self), as_databases(data, self.schema_)).hiding(target.name, target.keys)
        examples = gather(worlds, target, self.seed, self.max_examples, self.negative_ratio)
        check_examples(target, examples)
        tree = DecisionTree(
            self.target, modes=self.modes, max_leaves=max_leaves, min_leaf=self.min_leaf, lookahead=self.lookahead
        )
        tree.schema_, tree.target_ = self.schema_, target
        tree.fit_distributions(Refiner(worlds, target, self.modes), examples, self._predict(worlds, examples.table))
        return tree

    def _step(self, statistics: Floats, width: int, here: Bools) -> Floats:
        gradients, curvatures = np.split(here @ statistics, 2)
        step = np.clip(gradients / np.maximum(curvatures + self.l2, 1e-12), -MAX_STEP, MAX_STEP)
        return np.concatenate([np.zeros(width - len(step)), self.learning_rate * step])

    def _conclusion(self, value: Floats) -> str:
        target = fitted(self.target_, self)
        if target.boolean:
            return f"{value[1]:+.3g} {head_text(target)}"
        return ", ".join(f"{v:+.3g} {head_text(target, name)}" for v, name in zip(value, target.classes, strict=True))
