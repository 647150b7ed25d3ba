"""Experiments: try small changes to suspect statements, and see which tests change their outcome."""
