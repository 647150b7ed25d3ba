"""Relational sum-product networks (Nath and Domingos 2015; Nath 2015, chapter 7): the estimator."""

import os
from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np

from faultloc_engine.core.display import Tabulated, View, counted
from faultloc_engine.core.inputs import is_listing, is_path
from faultloc_engine.core.names import suggestion
from faultloc_engine.core.progress import Progress, silent
from faultloc_engine.core.settings import check_count, check_number, fitted
from faultloc_engine.errors import EngineError, ModelError
from faultloc_engine.storage import Storable
from faultloc_engine.tractable.classes import PartClass, index_classes, parse_classes, read_classes
from faultloc_engine.tractable.example import Example
from faultloc_engine.tractable.learn_rspn import RSPNLearner
from faultloc_engine.tractable.nodes import Node, Product, class_of, nodes_from_data, nodes_to_data
from faultloc_engine.tractable.rspn_evidence import Evidence
from faultloc_engine.tractable.rspn_grounding import ClassCircuit, Grounding, Inferred
from faultloc_engine.tractable.splits import Clusterer, IndependenceTest, g_test, naive_bayes_mixture
from faultloc_engine.tractable.structure import Search


class RSPN(Storable, Tabulated):
    """A distribution over the attributes and relations of any part decomposition that fits `classes`.

    `classes` are `PartClass` objects, their text or its file. The class SPNs are learned by LearnRSPN (`fit`) or built
    by hand (`from_spns`). Inference is exact, and linear in the number of objects and facts.

    `significance`, `min_instances`, `smoothing`, `cluster` and `independence` are as for `SPN`. Down to `max_depth`
    levels below a root, each branch of a mixture learns its own SPN for its parts, if it has `min_parts` of them.

    >>> from faultloc_engine.tractable import Bernoulli, Forest, Leaf, Part, Sum
    >>> spns = {f"Person#{p}": Leaf("Smokes", Bernoulli(p)) for p in (0.9, 0.1)}
    >>> spns["Club"] = Sum(map(Part, list(spns)), [0.5, 0.5])
    >>> model = RSPN.from_spns("class Club:\\n exchangeable part Person\\nclass Person:\\n attribute Smokes", spns)
    >>> club = Example(Forest([-1, 0, 0], ["Club", "Person", "Person"]), values={"Smokes": [np.nan, 1, np.nan]})
    >>> model.marginals(club).values["Smokes"].round(2)
    array([ nan, 1.  , 0.82])
    """

    KIND = "rspn"

    def __init__(
        self,
        classes: str | os.PathLike[str] | Iterable[PartClass],
        *,
        significance: float = 0.5,
        min_instances: int = 10,
        smoothing: float = 1.0,
        max_depth: int = 8,
        min_parts: int = 5,
        cluster: Clusterer = naive_bayes_mixture,
        independence: IndependenceTest = g_test,
        seed: int = 0,
    ) -> None:
        if isinstance(classes, str | os.PathLike):
            classes = read_classes(classes) if is_path(classes) else parse_classes(str(classes))
        self.classes = index_classes(classes)
        self.significance = significance
        self.min_instances = min_instances
        self.smoothing = smoothing
        self.max_depth = max_depth
        self.min_parts = min_parts
        self.cluster = cluster
        self.independence = independence
        self.seed = seed

        self.spns_: dict[str, Node] | None = None
        self._circuits: dict[str, ClassCircuit] | None = None

    @classmethod
    def from_spns(cls, classes: str | Iterable[PartClass], spns: Mapping[str, Node]) -> Self:
        """An RSPN with the given class SPNs, by name. Raises `ModelError` if one is not valid for its class.

        A root uses the SPN named after its class. A class with no attribute, relation or part needs none.
        """
        return cls(classes)._compile(spns)

    def fit(self, examples: Example | Iterable[Example], progress: Progress | None = None) -> Self:
        """Learn the class SPNs. Unknown values are left out of the estimates."""
        search = Search(self.significance, self.min_instances, self.cluster, self.independence, progress or silent)
        check_number("smoothing", self.smoothing, 1e-9)
        check_count("max_depth", self.max_depth, least=0)
        check_count("min_parts", self.min_parts)
        check_count("seed", self.seed, least=0)
        evidence = [Evidence(self.classes, one) for one in (examples if is_listing(examples) else [examples])]  # type: ignore[arg-type, union-attr]
        if not any(len(one.forest) for one in evidence):
            raise EngineError("There are no objects to learn from. Give at least one example that has some.")
        learner = RSPNLearner(
            self.classes, evidence, search, smoothing=self.smoothing, max_depth=self.max_depth, min_parts=self.min_parts
        )
        return self._compile(learner.learn(np.random.default_rng(self.seed)))

    def log_likelihood(self, example: Example) -> float:
        """The log-probability of the example's known atoms and values, given its decomposition."""
        return self.ground(example).log_probability

    def marginals(self, example: Example) -> Inferred:
        """The posterior of every unknown atom and attribute, in two passes."""
        return self.ground(example).infer()

    def most_probable(self, example: Example) -> Inferred:
        """The MPE state: the most probable unknown atoms and attributes together with a child of each sum."""
        return self.ground(example, maximise=True).infer(choose=True)

    def sample(self, example: Example, *, seed: int | None = None) -> Inferred:
        """One draw of the unknown atoms and attributes from their posterior."""
        return self.ground(example).infer(choose=True, rng=np.random.default_rng(seed))

    def to_dict(self) -> dict[str, Any]:
        names = ("significance", "min_instances", "smoothing", "max_depth", "min_parts", "seed")
        spns = fitted(self.spns_, self)
        nodes, roots = nodes_to_data(list(spns.values()))
        return {
            "settings": {name: getattr(self, name) for name in names},
            "classes": [declared.to_dict() for declared in self.classes.values()],
            "nodes": nodes,
            "spns": dict(zip(spns, roots, strict=True)),
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        nodes = nodes_from_data(data["nodes"])
        model = cls([PartClass(**declared) for declared in data["classes"]], **data["settings"])
        return model._compile({name: nodes[root] for name, root in data["spns"].items()})

    def _view(self) -> View:
        size = "not fitted" if self.spns_ is None else counted(len(self.spns_), "class SPN")
        rows = (
            [name, *(", ".join(map(str, own)) for own in (c.parts, c.attributes, c.relations))]
            for name, c in self.classes.items()
        )
        return View(f"RSPN: {size}", ["Class", "Parts", "Attributes", "Relations"], rows, len(self.classes))

    def _compile(self, given: Mapping[str, Node]) -> Self:
        spns: dict[str, Node] = {name: Product([]) for name, found in self.classes.items() if not found.variables}
        spns |= given
        by_class: dict[str, dict[str, Node]] = {name: {} for name in self.classes}
        for name, root in spns.items():
            if class_of(name) not in by_class:
                raise ModelError(f"The SPN {name} is not named after a class. {suggestion(name, self.classes)}")
            by_class[class_of(name)][name] = root
        for name in (name for name, found in by_class.items() if not found):
            raise ModelError(
                f"The class {name} has no SPN. Give one that covers {', '.join(self.classes[name].variables)}."
            )
        circuits = {name: ClassCircuit(self.classes[name], found) for name, found in by_class.items()}
        for _, part in (context for compiled in circuits.values() for context in compiled.contexts):
            if part.spn not in spns:
                raise ModelError(
                    f"A part refers to the SPN {part.spn}, which is not given. {suggestion(part.spn, spns)}"
                )
        self.spns_, self._circuits = spns, circuits
        return self

    def ground(self, example: Example, *, maximise: bool = False) -> Grounding:
        """The ground SPN of an example, after its upward pass."""
        circuits, evidence = fitted(self._circuits, self), Evidence(self.classes, example)
        for name in {example.forest.names[code] for code in example.forest.symbols[example.forest.roots].tolist()}:
            if name not in circuits[name].roots:
                raise ModelError(f"A root has the class {name}, but no class SPN is called just {name}. Add one.")
        return Grounding(circuits, evidence, maximise=maximise)
