"""Repeated inference: beliefs and lifted networks that follow changes to the evidence or the model."""

from faultloc_engine.incremental.efbp import EFBP
from faultloc_engine.incremental.lifting import LiftedNetwork
from faultloc_engine.incremental.markov import ground_changeable

__all__ = ["EFBP", "LiftedNetwork", "ground_changeable"]
