"""Markov logic decision networks: actions, utilities, and the search for the best choice."""

from faultloc_engine.decisions.decision_network import Decision, DecisionNetwork, decide

__all__ = ["Decision", "DecisionNetwork", "decide"]
