"""What all the learners of rules and trees share: their data, their answers and their stored form."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from faultloc_engine.core.arrays import Floats, Ints, find, row_keys
from faultloc_engine.core.display import Shown
from faultloc_engine.core.joins import Bindings
from faultloc_engine.core.progress import Progress, silent
from faultloc_engine.core.schema import Schema
from faultloc_engine.core.settings import check_count, fitted
from faultloc_engine.errors import EngineError, ModelError
from faultloc_engine.formats.evidence import Facts, as_database, as_databases
from faultloc_engine.learning.estimator import Databases, settings_of
from faultloc_engine.learning.relational.examples import MAX_CLASSES, Examples, Target, gather
from faultloc_engine.learning.relational.worlds import Worlds
from faultloc_engine.mln.evidence import Evidence
from faultloc_engine.mln.model import MLN
from faultloc_engine.queries.parsing import Query, items
from faultloc_engine.queries.questions import MarkovQuestion
from faultloc_engine.queries.result import Result
from faultloc_engine.storage import Storable


class Evaluation(NamedTuple):
    """Labelled examples beside a model's answers, ready for scikit-learn's metrics.

    For a true-or-false target: 0 or 1, and the probability of 1. For classes: the index into `classes_`, and a
    probability for each class. For a regression: the value and its prediction.
    """

    truth: Floats
    predicted: Floats


class Unknowns(NamedTuple):
    """The random variables of one target that the evidence leaves open."""

    table: Bindings
    atoms: Ints  # (atoms, 1 + arity): the unknown atoms, as `Worlds` holds them
    variable: Ints  # (atoms,): the row of `table` that each is a state of
    state: Ints  # (atoms,): its column in a prediction, or -1 for a class that training never saw

    @classmethod
    def of(cls, evidence: Evidence, target: Target) -> Unknowns:
        rows = evidence.unknown_rows(target.name)
        atoms = np.column_stack([np.zeros(len(rows), np.int64), rows])
        _, first, variable = np.unique(row_keys(rows[:, list(target.keys)]), return_index=True, return_inverse=True)
        state = np.ones(len(rows), np.int64) if target.boolean else rows[:, target.predicate.exclusive[0]]
        return cls(target.table(atoms[first]), atoms, variable, np.where(state < target.width, state, -1))

    def possible(self, target: Target) -> np.typing.NDArray[np.bool_]:
        """(variables, target.width): the states that the evidence allows."""
        allowed = np.full((len(self.table), target.width), target.boolean)
        allowed[self.variable[self.state >= 0], self.state[self.state >= 0]] = True
        return allowed


class Answer(NamedTuple):
    unknowns: Unknowns
    probabilities: Floats  # (variables, target.width)


class RelationalModel(Storable, Shown):
    """A model that predicts some predicates from the others. `print` shows it as clauses."""

    schema_: Schema | None = None
    """The predicates that it was trained with. Read evidence against it."""

    @property
    @abstractmethod
    def targets_(self) -> list[Target]: ...

    @abstractmethod
    def fit(self, data: Databases, progress: Progress | None = None) -> Self:
        """Learn from a database, or from several independent ones."""

    @abstractmethod
    def infer(
        self,
        evidence: Facts = None,
        query: Query = None,
        *,
        samples: int = 2000,
        seed: int = 0,
        progress: Progress | None = None,
    ) -> Result:
        """The probability of each unknown atom of the targets. Unlisted atoms of other predicates are false."""

    @abstractmethod
    def to_mln(self) -> MLN:
        """The model as weighted formulas. Aggregates and thresholds have no such form, and raise `EngineError`."""

    def _question(self, evidence: Facts, query: Query) -> tuple[MarkovQuestion, Worlds]:
        schema, names = fitted(self.schema_, self), [target.name for target in self.targets_]
        model, classified = MLN(schema), [target.name for target in self.targets_ if target.classes]
        # A `!` elsewhere would make each missing value a row of unknown atoms, and here those are simply false.
        model.predicates |= {n: replace(p, exclusive=()) for n, p in model.predicates.items() if n not in classified}
        question = MarkovQuestion(model, as_database(MLN(schema), evidence), items(query) or names)
        if question.events:
            raise ModelError("A model's own `infer` takes no formulas. Call `faultloc_engine.infer(model, ...)`.")
        for name in (name for name in question.evidence.query if name not in names):
            raise ModelError(f"The model predicts {', '.join(names)}, and not {name}. Query one of those.")
        return question, Worlds(schema, [question.evidence.database])

    def _result(self, question: MarkovQuestion, answers: Mapping[str, Answer], sweeps: int, converged: bool) -> Result:
        notes = [*question.warnings, *["The Gibbs chains disagree. Take more samples."] * (not converged)]
        method = "gibbs" if sweeps else self.KIND
        return Result(
            question.marginals(partial(_probability, answers)),
            None,
            method,
            not sweeps,
            converged,
            sweeps or None,
            tuple(notes),
        )

    def _schema_to_data(self) -> dict[str, Any]:
        schema = fitted(self.schema_, self)
        return {
            "predicates": {
                name: [kind + "!" * (at in predicate.exclusive) for at, kind in enumerate(predicate.types)]
                for name, predicate in schema.predicates.items()
            },
            "domains": {kind: list(domain) for kind, domain in schema.domains.items() if len(domain)},
        }

    @staticmethod
    def _schema_from_data(data: Mapping[str, Any]) -> Schema:
        schema = Schema()
        for name, types in data["predicates"].items():
            schema.declare(name, *types)
        for kind, constants in data["domains"].items():
            schema.domain(kind, constants[:MAX_CLASSES])
        return schema


def _probability(answers: Mapping[str, Answer], predicate: str, rows: Ints) -> Floats:
    if predicate not in answers:  # the model takes unlisted atoms of other predicates as false
        return np.zeros(len(rows))
    unknowns, probabilities = answers[predicate]
    keys = row_keys(np.concatenate([unknowns.atoms[:, 1:], rows]))
    at = find(keys[: len(unknowns.atoms)], keys[len(unknowns.atoms) :])
    return np.where(unknowns.state[at] < 0, 0.0, probabilities[unknowns.variable[at], unknowns.state[at]])


def training_worlds(data: Databases) -> Worlds:
    databases = as_databases(data)
    schema = Schema()
    for database in reversed(databases):
        schema.predicates |= database.predicates
    for predicate in schema.predicates.values():
        for kind in predicate.types:
            schema.domain(kind)
    return Worlds(schema, databases)


def model_schema(worlds: Worlds, targets: Sequence[Target]) -> Schema:
    """The declarations without the training data's objects: only the targets' classes stay."""
    schema = Schema()
    for name, predicate in worlds.schema.predicates.items():
        schema.declare(name, *(kind + "!" * (at in predicate.exclusive) for at, kind in enumerate(predicate.types)))
    for target in targets:
        for at in target.predicate.exclusive:
            schema.domain(target.predicate.types[at], target.classes)
    return schema


@dataclass(eq=False, repr=False)
class TargetModel(RelationalModel):
    """A learner for one predicate.

    `modes` lists how predicates may be used, like "Friends(+person, -person)"; by default they are derived from the
    types. If there are over `max_examples` examples, a sample chosen by `seed` stands for them.
    """

    target: str
    _: KW_ONLY
    modes: Sequence[str] | None = None
    max_examples: int = 10_000
    seed: int = 0
    target_: Target | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        check_count("max_examples", self.max_examples, 2)
        check_count("seed", self.seed, 0)
        if not isinstance(self.target, str):
            raise EngineError(f"The target is {self.target!r}. Give the name of one predicate.")
        if self.modes is not None:
            self.modes = [self.modes] if isinstance(self.modes, str) else list(self.modes)

    @property
    def targets_(self) -> list[Target]:
        return [fitted(self.target_, self)]

    @property
    def classes_(self) -> tuple[str, ...]:
        """The values of the target's `!` argument."""
        return fitted(self.target_, self).classes

    def fit(self, data: Databases, progress: Progress | None = None) -> Self:
        """Learn from a database, or from several independent ones.

        The target's true atoms are the positive examples. The negative ones are its false atoms if the database lists
        any, and otherwise all that it does not list.
        """
        worlds, report = training_worlds(data), progress or silent
        report(f"Learning {self.target}", 0, 0)
        self.fit_worlds(worlds, report)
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
        question, worlds = self._question(evidence, query)
        target = fitted(self.target_, self)
        unknowns = Unknowns.of(question.evidence, target)
        probabilities = conditioned(self._predict(worlds, unknowns.table), unknowns.possible(target))
        return self._result(question, {target.name: Answer(unknowns, probabilities)}, 0, True)

    def evaluate(self, database: Databases) -> Evaluation:
        """Predict every labelled example of a database, without sight of the labels."""
        target, worlds = (
            fitted(self.target_, self),
            Worlds(fitted(self.schema_, self), as_databases(database, self.schema_)),
        )
        examples = gather(worlds, target)
        blind = worlds.assuming({target.name: worlds.true_rows(target.name)[:0]})
        predicted = self._predict(blind, examples.table)
        if target.boolean or target.classes:
            return Evaluation(examples.labels.astype(np.float64), predicted[:, 1] if target.boolean else predicted)
        return Evaluation(numeric_labels(worlds, target, examples), predicted[:, 0])

    def to_dict(self) -> dict[str, Any]:
        return {"settings": settings_of(self), "schema": self._schema_to_data(), **self.learned_to_data()}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        model = cls(**data["settings"])
        model.restore(cls._schema_from_data(data["schema"]), data)
        return model

    @abstractmethod
    def fit_worlds(self, worlds: Worlds, progress: Progress, recursive: bool = False) -> None: ...

    @abstractmethod
    def learned_to_data(self) -> dict[str, Any]: ...

    @abstractmethod
    def restore(self, schema: Schema, data: Mapping[str, Any]) -> None: ...

    @abstractmethod
    def _predict(self, worlds: Worlds, examples: Bindings) -> Floats:
        """(examples, target.width)"""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.target!r})"


def check_examples(target: Target, examples: Examples) -> None:
    present = set(examples.labels.tolist())
    if not present or (target.boolean and 1 not in present):
        raise EngineError(f"The data hold no true atom of {target.name}. Add positive examples, or check the target.")
    if target.boolean and 0 not in present:
        raise EngineError(f"Every atom of {target.name} is true or unknown in the data. Add negative examples.")


def numeric_labels(worlds: Worlds, target: Target, examples: Examples) -> Floats:
    kind = target.predicate.types[target.predicate.exclusive[0]]
    values = worlds.numbers(kind)[examples.labels]
    for label in examples.labels[np.isnan(values)][:1]:
        constant = worlds.schema.domains[kind].constants[label]
        raise ModelError(
            f"{target.name} has the value {constant}, which is no number. Use a decision tree for classes."
        )
    return values


def conditioned(probabilities: Floats, possible: np.typing.NDArray[np.bool_]) -> Floats:
    """Distributions over just the states that are possible; even, where the model expects none of them."""
    kept = probabilities * possible
    kept = np.where(kept.any(axis=1, keepdims=True), kept, possible)
    return np.asarray(kept / np.maximum(kept.sum(axis=1, keepdims=True), 1e-300))


def head_text(target: Target, value: str = "") -> str:
    return str(target.head(value))
