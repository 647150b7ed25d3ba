"""The parameters and structure of Bayesian and Markov networks, from complete or incomplete samples."""

from faultloc_engine.learning.graphical.directed import BayesianNetwork
from faultloc_engine.learning.graphical.samples import Samples
from faultloc_engine.learning.graphical.structure import Structure, read_structure
from faultloc_engine.learning.graphical.undirected import MarkovNetwork

__all__ = ["BayesianNetwork", "MarkovNetwork", "Samples", "Structure", "read_structure"]
