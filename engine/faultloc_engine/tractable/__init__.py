"""Models with exact inference in linear time. Importing them, and inference, need NumPy alone."""

from faultloc_engine.core.distributions import Bernoulli, Categorical, Gaussian, Poisson
from faultloc_engine.core.parts import Forest
from faultloc_engine.tractable.tflm import TFLM

__all__ = ["TFLM", "Bernoulli", "Categorical", "Forest", "Gaussian", "Poisson"]
