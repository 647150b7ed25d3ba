"""Approximate lifting. `infer` selects it with `levels`, `noise` and `bounds`; these are its parts."""

from faultloc_engine.approximate.relation import Hypercubes
from faultloc_engine.inference.bounds import bound_marginals

__all__ = ["Hypercubes", "bound_marginals"]
