"""Relational dependency networks: one conditional distribution for each of some predicates."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from typing import Any, Self

from faultloc_engine.core.progress import Progress, silent
from faultloc_engine.core.settings import check_count, fitted
from faultloc_engine.errors import EngineError
from faultloc_engine.formats.evidence import Facts
from faultloc_engine.learning.estimator import Databases, settings_of
from faultloc_engine.learning.relational.boosting import RDNBoost
from faultloc_engine.learning.relational.examples import Target
from faultloc_engine.learning.relational.export import weighted_formulas
from faultloc_engine.learning.relational.model import Answer, RelationalModel, Unknowns, model_schema, training_worlds
from faultloc_engine.learning.relational.trees import DecisionTree, ProbabilityTree, TreeModel
from faultloc_engine.mln.model import MLN
from faultloc_engine.queries.parsing import Query
from faultloc_engine.queries.result import Result

_LEARNERS: dict[str, type[TreeModel]] = {learner.KIND: learner for learner in (ProbabilityTree, RDNBoost, DecisionTree)}


class DependencyNetwork(RelationalModel):
    """Each target's distribution given all other atoms, its own predicate's included (Neville and Jensen 2007).

    `learners` holds a `ProbabilityTree`, an `RDNBoost` or a `DecisionTree` for each target; a bare name stands for
    a probability tree. Each is learned on its own, and `infer` joins them by Gibbs sampling. The conditionals need not
    agree with any one joint distribution; the answer is that of the chain, which visits the atoms in random order.
    """

    KIND = "dependency-network"

    def __init__(self, learners: Iterable[TreeModel | str]) -> None:
        given = [learners] if isinstance(learners, str | TreeModel) else list(learners)
        self.learners = [ProbabilityTree(learner) if isinstance(learner, str) else learner for learner in given]
        if not given or any(getattr(learner, "KIND", None) not in _LEARNERS for learner in self.learners):
            raise EngineError("A dependency network needs one or more of ProbabilityTree, RDNBoost and DecisionTree.")
        names = [learner.target for learner in self.learners]
        for name in (name for name in names if names.count(name) > 1):
            raise EngineError(f"The target {name} is given twice. Give each once.")
        self._conditionals: list[TreeModel] | None = None

    @property
    def targets_(self) -> list[Target]:
        return [target for conditional in fitted(self._conditionals, self) for target in conditional.targets_]

    def fit(self, data: Databases, progress: Progress | None = None) -> Self:
        worlds = training_worlds(data)
        conditionals = [copy.copy(learner) for learner in self.learners]
        for done, conditional in enumerate(conditionals):
            if progress:
                progress("Learning conditionals", done, len(conditionals))
            conditional.fit_worlds(worlds, progress or silent, recursive=True)
        self._conditionals = conditionals
        self.schema_ = model_schema(worlds, self.targets_)
        return self

    def infer(
        self,
        evidence: Facts = None,
        query: Query = None,
        *,
        samples: int = 2000,
        seed: int = 0,
        progress: Progress | None = None,
    ) -> Result:
        """Joint inference, from `samples` sweeps over the unknown atoms after a burn-in.

        A target that has evidence and is not queried is closed-world, as in Markov logic.
        """
        from faultloc_engine.learning.relational.gibbs import gibbs  # Numba loads only for those who sample

        check_count("samples", samples)
        check_count("seed", seed, 0)
        question, worlds = self._question(evidence, query)
        unknowns = [Unknowns.of(question.evidence, target) for target in self.targets_]
        estimates, sweeps, converged = gibbs(
            worlds, fitted(self._conditionals, self), unknowns, samples, seed, progress or silent
        )
        answers = {t.name: Answer(u, p) for t, u, p in zip(self.targets_, unknowns, estimates, strict=True)}
        return self._result(question, answers, sweeps, converged)

    def to_mln(self) -> MLN:
        """One weighted formula for each leaf.

        Where targets depend on each other, Markov logic counts a formula towards every atom in it, and so only
        approximates the network. Learn the weights again to make it a model of the data.
        """
        trees = {c.targets_[0]: c.log_odds_trees() for c in fitted(self._conditionals, self)}
        return weighted_formulas(fitted(self.schema_, self), trees)

    def to_dict(self) -> dict[str, Any]:
        conditionals = [
            {"kind": conditional.KIND, "settings": settings_of(conditional), **conditional.learned_to_data()}
            for conditional in fitted(self._conditionals, self)
        ]
        return {"schema": self._schema_to_data(), "conditionals": conditionals}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        model = cls(_LEARNERS[entry["kind"]](**entry["settings"]) for entry in data["conditionals"])
        model.schema_ = cls._schema_from_data(data["schema"])
        model._conditionals = [copy.copy(learner) for learner in model.learners]
        for conditional, entry in zip(model._conditionals, data["conditionals"], strict=True):
            conditional.restore(model.schema_, entry)
        return model

    def __repr__(self) -> str:
        return f"DependencyNetwork({self.learners!r})"

    def __str__(self) -> str:
        return "\n\n".join(map(str, self._conditionals or self.learners))
