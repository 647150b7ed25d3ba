"""Rules, trees, boosting and dependency networks, learned from relational data."""

from faultloc_engine.learning.relational.boosting import RDNBoost
from faultloc_engine.learning.relational.dependency_network import DependencyNetwork
from faultloc_engine.learning.relational.foil import FOIL
from faultloc_engine.learning.relational.model import Evaluation, RelationalModel
from faultloc_engine.learning.relational.prolog import Dataset, read_facts, read_srlearn
from faultloc_engine.learning.relational.trees import DecisionTree, ProbabilityTree, RegressionTree

__all__ = [
    "FOIL",
    "Dataset",
    "DecisionTree",
    "DependencyNetwork",
    "Evaluation",
    "ProbabilityTree",
    "RDNBoost",
    "RegressionTree",
    "RelationalModel",
    "read_facts",
    "read_srlearn",
]
