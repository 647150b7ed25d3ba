"""Multiple hierarchical relational clustering (Nath 2015, chapter 6)."""

from faultloc_engine.learning.mhrc.model import MHRC
from faultloc_engine.learning.mhrc.report import Cluster, Combination, Hierarchy, Tree

__all__ = ["MHRC", "Cluster", "Combination", "Hierarchy", "Tree"]
