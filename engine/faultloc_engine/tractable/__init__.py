"""SPNs, RSPNs and TFLMs: exact inference in linear time. Importing them, and inference, need NumPy alone."""

from faultloc_engine.core.distributions import Bernoulli, Categorical, Gaussian, Poisson
from faultloc_engine.core.parts import Forest
from faultloc_engine.tractable.classes import PartClass, parse_classes, read_classes
from faultloc_engine.tractable.edt import BernoulliEDT, PoissonEDT
from faultloc_engine.tractable.example import Example
from faultloc_engine.tractable.nodes import Leaf, Part, Product, Sum
from faultloc_engine.tractable.rspn import RSPN
from faultloc_engine.tractable.splits import g_test, gaussian_mixture, naive_bayes_mixture
from faultloc_engine.tractable.spn import SPN
from faultloc_engine.tractable.tflm import TFLM

__all__ = [
    "RSPN",
    "SPN",
    "TFLM",
    "Bernoulli",
    "BernoulliEDT",
    "Categorical",
    "Example",
    "Forest",
    "Gaussian",
    "Leaf",
    "Part",
    "PartClass",
    "Poisson",
    "PoissonEDT",
    "Product",
    "Sum",
    "g_test",
    "gaussian_mixture",
    "naive_bayes_mixture",
    "parse_classes",
    "read_classes",
]
