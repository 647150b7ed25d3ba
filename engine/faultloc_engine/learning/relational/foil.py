"""FOIL: cover the positive examples with Horn clauses, each specialised one literal at a time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from faultloc_engine.core.arrays import Floats
from faultloc_engine.core.joins import Bindings
from faultloc_engine.core.progress import Progress
from faultloc_engine.core.schema import Schema
from faultloc_engine.core.settings import check_count, check_number, fitted
from faultloc_engine.errors import EngineError
from faultloc_engine.learning.relational.clauses import Clause, ClauseSearch
from faultloc_engine.learning.relational.examples import Target, all_examples, gather
from faultloc_engine.learning.relational.export import log_potentials, weighted_formulas
from faultloc_engine.learning.relational.literals import body_from_data, body_to_data, check_body
from faultloc_engine.learning.relational.model import TargetModel, check_examples, head_text
from faultloc_engine.learning.relational.refinement import Refiner
from faultloc_engine.learning.relational.tree import Node, Split
from faultloc_engine.learning.relational.worlds import Worlds
from faultloc_engine.mln.model import MLN


@dataclass(eq=False, repr=False, kw_only=True)
class FOIL(TargetModel):
    """First-order inductive learning (Quinlan 1990; Quinlan and Cameron-Jones 1993).

    A literal is chosen by  gain = t · (log₂ p₁/(p₁+n₁) - log₂ p₀/(p₀+n₀)),  where p and n count the positive and
    negative substitutions before and after it, and t the positive ones that it keeps. The `beam` best bodies of each
    length are followed, and of the finished clauses the one is taken that gains most for each bit of its length.

    A clause is kept if it covers `min_support` new positive examples with `min_precision`. With `length_cutoff`, it
    must also take fewer bits than listing those examples would. With `recursion` it may call the target, but only if
    no chain of calls on the examples comes back to where it began. For a target with a `!` argument, the clauses are
    tried in order, and the commonest class that they leave is the default.

    >>> from faultloc_engine import parse_db
    >>> facts = "Parent(A, B)\\nParent(B, C)\\nParent(C, D)\\nParent(D, E)\\n"
    >>> print(FOIL("Grand").fit(parse_db(facts + "Grand(A, C)\\nGrand(B, D)\\nGrand(C, E)")))
    Parent(x, a) ^ Parent(a, y) => Grand(x, y)  // 3 true, 0 false
    """

    KIND = "foil"

    max_examples: int = 50_000
    max_clauses: int = 50
    max_literals: int = 6
    min_precision: float = 0.8
    min_support: int = 1
    beam: int = 5
    negation: bool = True
    recursion: bool = True
    length_cutoff: bool = True
    clauses_: list[Clause] = field(default_factory=list, init=False)
    default_: int = field(default=0, init=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("max_clauses", "max_literals", "min_support", "beam"):
            check_count(name, getattr(self, name))
        check_number("min_precision", self.min_precision, 0, 1)

    def fit_worlds(self, worlds: Worlds, progress: Progress, recursive: bool = False) -> None:
        target = Target.of(worlds.schema, self.target)
        examples = gather(worlds, target, self.seed, self.max_examples)
        check_examples(target, examples)
        refiner = Refiner(worlds, target, self.modes, self.recursion and target.boolean)
        clauses: list[Clause] = []
        left = np.ones(len(examples.table), np.bool_)  # the examples that no clause has decided
        search = ClauseSearch(refiner, examples, self)
        while len(clauses) < self.max_clauses:
            present = np.unique(examples.labels[left]).tolist()
            labels = [1] if target.boolean else present if len(present) > 1 else []
            # Clauses for "true" stand in no order, so each must avoid all the negative examples.
            pool = left | (examples.labels == 0) if target.boolean else left
            if not (found := search.best_clause(labels, pool)):
                break
            clauses.append(found[0])
            left &= ~found[1]
            progress("Learning clauses", len(clauses), 0)
        default = 0 if target.boolean else int(np.bincount(examples.labels[left if left.any() else ~left]).argmax())
        self.target_, self.clauses_, self.default_ = target, clauses, default

    def to_mln(self) -> MLN:
        """Weighted formulas that all but force the clauses' answers."""
        target = fitted(self.target_, self)
        if self._is_recursive:
            raise EngineError(
                "Markov logic has no least model, so it cannot state recursive clauses. Save them as JSON."
            )
        certain = np.eye(target.width)
        tree = Node(certain[self.default_], 0)
        for clause in reversed(self.clauses_):
            tree = Node(tree.value, 0, Split("exists", clause.body), (Node(certain[clause.label], 0), tree))
        return weighted_formulas(fitted(self.schema_, self), {target: [log_potentials(tree)]})

    def learned_to_data(self) -> dict[str, Any]:
        clauses = [clause._asdict() | {"body": body_to_data(clause.body)} for clause in self.clauses_]
        return {"clauses": clauses, "default": self.default_}

    def restore(self, schema: Schema, data: Mapping[str, Any]) -> None:
        target = Target.of(schema, self.target)
        self.schema_, self.target_, self.default_ = schema, target, range(target.width)[data["default"]]
        for entry in data["clauses"]:
            body = body_from_data(entry["body"], schema)
            check_body(body, schema, target.types)
            label = range(target.width)[entry["label"]]
            self.clauses_.append(Clause(body, label, int(entry["positives"]), int(entry["negatives"])))

    def __str__(self) -> str:
        if not (target := self.target_):
            return repr(self)
        lines = [f"{c.text(target)}  // {c.positives} true, {c.negatives} false" for c in self.clauses_]
        if not target.boolean:
            return "\nelse ".join([*lines, head_text(target, target.classes[self.default_])])
        return "\n".join(lines) or f"// No clause for {target.name} is precise and short enough."

    @property
    def _is_recursive(self) -> bool:
        return any(literal.predicate == self.target for clause in self.clauses_ for literal in clause.body)

    def _predict(self, worlds: Worlds, examples: Bindings) -> Floats:
        target = fitted(self.target_, self)
        if self._is_recursive:
            worlds = self._fixpoint(worlds, target)
        labels = np.full(len(examples), self.default_)
        for clause in reversed(self.clauses_):
            labels[worlds.count(examples, clause.body, target.types, exists=True) > 0] = clause.label
        return np.eye(target.width).take(labels, axis=0)

    def _fixpoint(self, worlds: Worlds, target: Target) -> Worlds:
        """The least model: apply the clauses until nothing new follows."""
        waiting = all_examples(worlds, target)
        while True:
            follows = np.zeros(len(waiting), np.bool_)
            for clause in self.clauses_:
                follows |= worlds.count(waiting, clause.body, target.types, exists=True) > 0
            if not follows.any():
                return worlds
            known = np.concatenate([worlds.true_rows(target.name), target.rows(waiting.take(follows))])
            worlds, waiting = worlds.assuming({target.name: known}), waiting.take(~follows)
