"""Markov logic networks: the model, its evidence, its symmetries and its grounding."""
