"""Open whichever model `faultloc engine learn` saved."""

from faultloc_engine.core.factor_graph import FactorGraph
from faultloc_engine.learning import graphical, relational
from faultloc_engine.learning.graphical.table_network import TableNetwork
from faultloc_engine.storage import StrPath, read_document, reporting_damage

_CLASSES: tuple[type[TableNetwork | relational.RelationalModel], ...] = (
    graphical.BayesianNetwork,
    graphical.MarkovNetwork,
    relational.FOIL,
    relational.DecisionTree,
    relational.RegressionTree,
    relational.ProbabilityTree,
    relational.RDNBoost,
    relational.DependencyNetwork,
)


def load_learned(path: StrPath) -> FactorGraph | relational.RelationalModel:
    """A network of tables as a graph for `infer`, or a relational model, which has an `infer` of its own."""
    by_kind = {kind.KIND: kind for kind in _CLASSES}
    document = read_document(path, {name: kind.VERSION for name, kind in by_kind.items()})
    with reporting_damage(str(path)):
        model = by_kind[document.kind].from_dict(document.model)
    return model.to_graph() if isinstance(model, TableNetwork) else model
