"""The weights of a Markov logic network, by pseudo-likelihood or by exact likelihood."""

from faultloc_engine.learning.weights.learner import WeightLearner

__all__ = ["WeightLearner"]
