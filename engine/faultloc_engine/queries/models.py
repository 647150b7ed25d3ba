"""A model in any form: an object, the name of a file, or the text of one."""

import importlib
import os
from typing import Any, Protocol, runtime_checkable

from faultloc_engine.core.factor_graph import FactorGraph
from faultloc_engine.core.inputs import is_graph, is_path, refused
from faultloc_engine.core.progress import Progress
from faultloc_engine.core.text import StrPath, read_text
from faultloc_engine.errors import ModelError
from faultloc_engine.formats.models import parse_model
from faultloc_engine.mln.model import MLN
from faultloc_engine.queries.result import Result
from faultloc_engine.storage import Storable, parse_document, reporting_damage

# Where the class of each kind of saved model is. Only the one that a file names is imported.
SAVED_KINDS = {
    "spn": "tractable.SPN",
    "rspn": "tractable.RSPN",
    "tflm": "tractable.TFLM",
    "mhrc": "learning.mhrc.MHRC",
    "bayesian-network": "learning.graphical.BayesianNetwork",
    "markov-network": "learning.graphical.MarkovNetwork",
    "foil": "learning.relational.FOIL",
    "decision-tree": "learning.relational.DecisionTree",
    "regression-tree": "learning.relational.RegressionTree",
    "probability-tree": "learning.relational.ProbabilityTree",
    "rdn-boost": "learning.relational.RDNBoost",
    "dependency-network": "learning.relational.DependencyNetwork",
}


@runtime_checkable
class Predictor(Protocol):
    """A learned model of relations that has one way of inference, its own."""

    KIND: str

    def infer(
        self, evidence: Any, query: Any, *, samples: int = ..., seed: int = ..., progress: Progress | None = ...
    ) -> Result: ...


class Learner(Protocol):
    def fit(self, data: Any) -> Any: ...


Model = MLN | FactorGraph | Storable | Learner | str | os.PathLike[str]


def read_model(path: StrPath) -> MLN | FactorGraph | Storable:
    """Read a `.mln`, `.uai` or `.bif` file, or what a model's `save` wrote.

    With another extension, the text decides.
    """
    return _parsed(read_text(path), str(path))


def as_model(model: Model) -> MLN | FactorGraph | Storable:
    """The model as inference takes it. A learned network becomes its graph, and a weight learner its formulas."""
    loaded: Any = model
    if is_path(loaded):
        loaded = read_model(loaded)
    elif isinstance(loaded, str):
        loaded = _parsed(loaded, "<model>")
    if hasattr(type(loaded), "to_graph") or hasattr(type(loaded), "model_"):
        loaded = loaded.to_graph() if hasattr(type(loaded), "to_graph") else loaded.model_
    if isinstance(loaded, MLN | FactorGraph | Storable):
        return loaded
    if is_graph(loaded):
        raise refused(loaded, "The model", "it to BayesianNetwork or MarkovNetwork, whose `fit` learns its tables")
    if hasattr(loaded, "build"):
        raise refused(loaded, "The model", "what its `build()` returns")
    raise refused(loaded, "The model", "a model of the engine, the name of its file, or the text of that file")


def as_mln(model: Model, purpose: str) -> MLN:
    """A model for something that only formulas can serve."""
    loaded = as_model(model)
    if not isinstance(loaded, MLN):
        kind = "a factor graph" if isinstance(loaded, FactorGraph) else f"of the kind {loaded.KIND}"
        raise ModelError(f"{purpose} needs formulas, and this model is {kind}. Give a .mln model.")
    return loaded


def _parsed(text: str, source: str) -> MLN | FactorGraph | Storable:
    if not text.lstrip().startswith("{"):
        return parse_model(text, source)
    document = parse_document(text, source, SAVED_KINDS, lambda kind: _class_of(kind).VERSION)
    with reporting_damage(source):
        return _class_of(document.kind).from_dict(document.model)


def _class_of(kind: str) -> type[Storable]:
    module, _, name = SAVED_KINDS[kind].rpartition(".")
    found: type[Storable] = getattr(importlib.import_module(f"faultloc_engine.{module}"), name)
    return found
