"""What a learned Bayesian network and a learned Markov network share."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar, Self

import numpy as np

from faultloc_engine.core.arrays import Floats
from faultloc_engine.core.display import Shown
from faultloc_engine.core.factor_graph import FactorGraph
from faultloc_engine.core.inputs import is_path
from faultloc_engine.core.settings import check_count, check_number, fitted
from faultloc_engine.errors import ModelError
from faultloc_engine.learning.estimator import settings_of
from faultloc_engine.learning.graphical.expectation import CliqueTree, Scope
from faultloc_engine.learning.graphical.samples import Samples, States, state_names
from faultloc_engine.learning.graphical.structure import Structure, as_structure
from faultloc_engine.storage import Storable

Data = Any
"""`Samples`, a DataFrame, a dict of columns, an array of rows, or the name or text of a CSV file."""


@dataclass(eq=False, repr=False)
class TableNetwork(Storable, Shown):
    """A product of tables over discrete variables.

    `states` declares variables ahead of the data; one that the data lack is hidden. Iterations stop at `tol` or at
    `max_iter`, and `history_` holds the objective, for each sample, at each of them.
    """

    DIRECTED: ClassVar[bool] = False

    _: KW_ONLY
    states: States | None = None
    max_iter: int = 500
    tol: float = 1e-6
    seed: int = 0
    states_: dict[str, tuple[str, ...]] = field(default_factory=dict, init=False)
    scopes_: list[Scope] = field(default_factory=list, init=False)
    tables_: list[Floats] | None = field(default=None, init=False)
    history_: list[float] = field(default_factory=list, init=False)
    converged_: bool = field(default=False, init=False)

    def __post_init__(self) -> None:
        check_count("max_iter", self.max_iter)
        check_number("tol", self.tol, 0)
        check_count("seed", self.seed, 0)
        self.states = state_names(self.states or {})

    @property
    def n_iter_(self) -> int:
        return len(self.history_)

    def to_graph(self) -> FactorGraph:
        """The network as `infer` and the BIF and UAI writers take it."""
        names, tables = list(self.states_), fitted(self.tables_, self)
        scopes = ([names[variable] for variable in scope] for scope in self.scopes_)
        return FactorGraph.from_tables(self.states_, zip(scopes, tables, strict=True), directed=self.DIRECTED)

    def to_networkx(self) -> Any:
        """The variables with their `states`, and the arcs or the edges among them."""
        return self.to_graph().to_networkx()

    def _declared(self, given: Any) -> Structure | None:
        """The structure in a file, a text, a network or a networkx graph. Its states serve where none were given."""
        if (structure := as_structure(given, self.DIRECTED)) is not None:
            self.states = structure.states | dict(self.states or {})
        return structure

    def log_likelihood(self, data: Data) -> Floats:
        """log P of what each row shows."""
        tables = fitted(self.tables_, self)
        samples = as_samples(data, self.states_)
        for name in list(samples.states)[len(self.states_) :]:
            raise ModelError(f"The network has no variable {name}. Leave that column out.")
        tree = CliqueTree(self.scopes_, samples.cardinality)
        return tree.log_mass(tables, samples.codes) - tree.log_z(tables)

    def to_dict(self) -> dict[str, Any]:
        names = list(self.states_)
        factors = [
            {"scope": [names[variable] for variable in scope], "table": table}
            for scope, table in zip(self.scopes_, fitted(self.tables_, self), strict=True)
        ]
        return {"settings": settings_of(self), "states": self.states_, "factors": factors}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        model = cls(**data["settings"])
        model.states_ = state_names(data["states"])
        model.scopes_ = [tuple(map(list(model.states_).index, factor["scope"])) for factor in data["factors"]]
        model.tables_ = [np.array(factor["table"], np.float64) for factor in data["factors"]]
        if not model.states_ or not all(model.scopes_):
            raise ValueError("it needs variables, and each table a scope")
        model.to_graph()  # checks the tables
        return model

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self.states_)} variables, {len(self.scopes_)} tables)"


def as_samples(data: Data, states: States | None) -> Samples:
    if isinstance(data, Samples):
        return data.recoded(states or {})
    if isinstance(data, str) or is_path(data):
        return Samples.read(data, states=states)
    if isinstance(data, list | tuple) and data and all(map(is_path, data)):
        return Samples.read(*data, states=states)
    return Samples.of(data, states)
