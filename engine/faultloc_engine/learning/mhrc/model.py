"""Multiple hierarchical relational clustering: the estimator."""

import inspect
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from faultloc_engine.core.arrays import Floats
from faultloc_engine.core.database import Database
from faultloc_engine.core.display import Tabulated, View, counted
from faultloc_engine.core.progress import Progress, silent
from faultloc_engine.core.schema import Schema
from faultloc_engine.core.settings import check_count, check_number, fitted
from faultloc_engine.errors import EngineError, ModelError
from faultloc_engine.formats.evidence import Facts, as_databases
from faultloc_engine.learning.mhrc.atoms import Atoms
from faultloc_engine.learning.mhrc.clustering import Clustering
from faultloc_engine.learning.mhrc.report import Hierarchy, describe
from faultloc_engine.learning.mhrc.vocabulary import Vocabulary
from faultloc_engine.mln.model import MLN
from faultloc_engine.queries.parsing import Query
from faultloc_engine.queries.questions import MarkovQuestion
from faultloc_engine.queries.result import Result
from faultloc_engine.storage import Storable


class MHRC(Storable, Tabulated):
    """Clusters the constants and predicates of a database, and predicts its unknown atoms (Nath 2015, chapter 6).

    The atoms are divided into blocks, each with a hierarchical clustering of its own. An atom's log-odds is the sum of
    one weight from each level of its block's hierarchy (equation 6.5). Unlisted atoms are false.

    `n_samples` such models are learned from different random choices, and their predictions averaged; by default from
    5 to 30, more for a smaller database. `max_cuts` is how often a block may be cut again (0 gives one clustering),
    `max_levels` the height of a hierarchy, and `max_clusters` the most finest clusters of one kind in a block. `l0` and
    `l1` penalise weights. `smoothing` is the number of imaginary atoms in a cell; by default each block estimates it.

    >>> from faultloc_engine.formats.db import parse_db
    >>> pairs = [(f"{team}{i}", f"{team}{j}") for team in "AB" for i in range(4) for j in range(4)]
    >>> facts = "\\n".join(f"{'?' * (pair == ('A0', 'A1'))}Knows({pair[0]}, {pair[1]})" for pair in pairs)
    >>> database = parse_db(facts)
    >>> MHRC().fit(database).predict_unknown(database)["Knows(A0,A1)"] > 0.9
    True
    """

    KIND = "mhrc"

    def __init__(
        self,
        *,
        n_samples: int | None = None,
        max_cuts: int = 5,
        max_levels: int = 10,
        max_clusters: int = 48,
        l0: float = 0.01,
        l1: float = 0.1,
        smoothing: float | None = None,
        seed: int = 0,
    ) -> None:
        self.n_samples = n_samples
        self.max_cuts = max_cuts
        self.max_levels = max_levels
        self.max_clusters = max_clusters
        self.l0 = l0
        self.l1 = l1
        self.smoothing = smoothing
        self.seed = seed
        self._check_settings()

        self._vocabulary: Vocabulary | None = None
        self._samples: list[list[Clustering]] = []
        self.scores_: list[float] = []
        """The log posterior of each sample's flat clusterings, up to a constant; the best first."""

    def fit(self, database: Facts, progress: Progress | Callable[[int, int], None] | None = None) -> Self:
        """MHRC-LEARN (algorithm 5), once for each sample. A `progress` of two arguments is not told the stage."""
        # The search loads Numba, which a saved model does not need.
        from faultloc_engine.learning.mhrc.hierarchy import Penalties, build_hierarchy
        from faultloc_engine.learning.mhrc.multicluster import multicluster

        self._check_settings()
        database, report = _one(database, None), _staged(progress)
        vocabulary = Vocabulary(database)
        atoms = vocabulary.atoms(database)
        total = self.n_samples or _affordable_samples(atoms)
        smoothing = None if self.smoothing is None else float(self.smoothing)
        penalties = Penalties(float(self.l0), float(self.l1), smoothing)
        flat_rng, level_rng = np.random.default_rng(self.seed).spawn(2)
        samples: list[tuple[float, list[Clustering]]] = []
        report("Clustering", 0, total)
        for _ in range(total):
            found = multicluster(atoms, flat_rng, max_cuts=self.max_cuts, max_clusters=self.max_clusters)
            clusterings = [build_hierarchy(flat, penalties, self.max_levels, level_rng) for flat in found.clusterings]
            samples.append((found.score, clusterings))
            report("Clustering", len(samples), total)
        samples.sort(key=lambda sample: -sample[0])
        self._vocabulary = vocabulary
        self.scores_, self._samples = [score for score, _ in samples], [sample for _, sample in samples]
        return self

    def predict_proba(self, predicate: str, rows: ArrayLike) -> Floats:
        """The probability of each atom of `predicate`. `rows` (atoms, arity) index the fitted database's domains."""
        vocabulary = fitted(self._vocabulary, self)
        kind, item = vocabulary.place(predicate)
        shape, indices = vocabulary.schema.shape(predicate), np.asarray(rows)
        if (
            indices.shape[1:] != (len(shape),)
            or indices.dtype.kind not in "iu"
            or np.any((indices < 0) | (indices >= shape))
        ):
            raise ModelError(f"The rows of {predicate} must be an integer array, with indices below {shape} in each.")
        atoms = np.column_stack([np.full(len(indices), item), indices.astype(np.intp)])
        total = np.zeros(len(atoms))
        for sample in self._samples:
            for clustering in sample:
                inside, logits = clustering.logits(kind, atoms)
                total[inside] += np.exp(-np.logaddexp(0, -logits))
        return total / len(self._samples)

    def predict_unknown(self, database: Facts) -> dict[str, float]:
        """The probability of each atom that `database` lists as unknown, by name: `{"Likes(Ana,Bo)": 0.7}`."""
        vocabulary, marginals = fitted(self._vocabulary, self), dict[str, float]()
        database = _one(database, vocabulary.schema)
        for name in database.predicates:
            rows, values = database.facts(name)
            if len(rows := rows[np.isnan(values)]):
                probabilities = self.predict_proba(name, vocabulary.recode(database, name, rows))
                marginals.update(zip(database.atom_names(name, rows), probabilities.tolist(), strict=True))
        return marginals

    def infer(
        self,
        evidence: Facts = None,
        query: Query = None,
        *,
        samples: int = 0,
        seed: int = 0,
        progress: Progress | None = None,
    ) -> Result:
        """The predictions as `infer` gives them.

        The evidence says which atoms are open; it does not move the clusters.
        """
        schema = MLN(fitted(self._vocabulary, self).schema)
        schema.predicates = {name: replace(predicate, exclusive=()) for name, predicate in schema.predicates.items()}
        question = MarkovQuestion(schema, evidence, query)
        for kind, domain in question.evidence.database.domains.items():
            for stranger in domain.constants[len(schema.domains[kind]) :]:
                raise ModelError(f"{stranger} was not clustered. Add its facts to the database, and fit again.")
        return Result(
            question.marginals(self.predict_proba), None, self.KIND, False, True, warnings=tuple(question.warnings)
        )

    def _view(self) -> View:
        if not self._samples:
            return View("MHRC, not fitted")
        found = self.hierarchies()
        rows = [
            [number, tree.title, " | ".join(", ".join(part.members) for part in tree.root.children or (tree.root,))]
            for number, hierarchy in enumerate(found, 1)
            for tree in hierarchy.trees
        ]
        title = f"MHRC: {counted(len(found), 'clustering')} in the best of {counted(len(self._samples), 'sample')}"
        return View(title, ["Clustering", "Of", "Coarsest clusters"], rows, len(rows))

    def hierarchies(self) -> list[Hierarchy]:
        """The clusterings of the most probable sample, in the database's names; the one with most atoms first."""
        vocabulary = fitted(self._vocabulary, self)
        return sorted((describe(part, vocabulary) for part in self._samples[0]), key=lambda found: -found.atoms)

    def to_dict(self) -> dict[str, Any]:
        names = ("n_samples", "max_cuts", "max_levels", "max_clusters", "l0", "l1", "smoothing", "seed")
        return {
            "settings": {name: getattr(self, name) for name in names},
            "vocabulary": fitted(self._vocabulary, self).to_dict(),
            "samples": [
                {"score": score, "clusterings": [clustering.to_dict() for clustering in sample]}
                for score, sample in zip(self.scores_, self._samples, strict=True)
            ],
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        model = cls(**data["settings"])
        vocabulary = model._vocabulary = Vocabulary.from_dict(data["vocabulary"])
        sizes = [len(names) for names in vocabulary.names]
        for sample in data["samples"]:
            model.scores_.append(float(sample["score"]))
            model._samples.append([Clustering.from_dict(part, sizes) for part in sample["clusterings"]])
        if not model._samples or not all(_covers(sample, vocabulary) for sample in model._samples):
            raise EngineError("The clusterings do not cover the atoms of the predicates.")
        return model

    def _check_settings(self) -> None:
        if self.n_samples is not None:
            check_count("n_samples", self.n_samples)
        if self.smoothing is not None:
            check_number("smoothing", self.smoothing, 1e-6)
        check_count("max_cuts", self.max_cuts, least=0)
        check_count("max_levels", self.max_levels)
        check_count("max_clusters", self.max_clusters)
        check_count("seed", self.seed, least=0)
        check_number("l0", self.l0, 0)
        check_number("l1", self.l1, 0)


def _one(facts: Facts, schema: Schema | None) -> Database:
    first, *others = as_databases(facts, schema)
    if others:
        raise ModelError(f"The data hold {1 + len(others)} databases, and clustering takes one. Join them.")
    return first


def _staged(progress: Callable[..., None] | None) -> Progress:
    """Programs may count on `progress(done, total)` here, so a function that can be called that way is."""
    if progress is None:
        return silent
    with suppress(TypeError, ValueError):
        inspect.signature(progress).bind(0, 0)
        return lambda _, done, total: progress(done, total)
    return progress


def _affordable_samples(atoms: Atoms) -> int:
    """A small database gains most from averaging, and pays least for it."""
    work = len(atoms.listed[1]) + 20 * sum(atoms.sizes)
    return min(max(150_000 // work, 5), 30)


def _covers(sample: list[Clustering], vocabulary: Vocabulary) -> bool:
    """Whether the blocks have the right kinds on their axes, and as many atoms as the database."""
    missing = {kinds: math.prod(len(vocabulary.names[kind]) for kind in kinds) for kinds in vocabulary.axes}
    for clustering in sample:
        for features in clustering.features:
            sources = [clustering.sources[kind] for kind in features.kinds]
            kinds = tuple(source.kind for source in sources)
            missing[kinds] = missing.get(kinds, 0) - math.prod(len(source.items) for source in sources)
    return not any(missing.values())
