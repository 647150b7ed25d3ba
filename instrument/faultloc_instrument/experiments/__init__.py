"""Experiments: try small changes to suspect statements, and see which tests change their outcome."""

from .schedule import try_changes

__all__ = ["try_changes"]
