"""Isolation: find the base, and the fewest edits since then whose undoing makes the failing tests pass."""

from .isolator import Isolator, with_changes

__all__ = ["Isolator", "with_changes"]
