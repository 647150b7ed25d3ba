"""Isolation: find the base, and the fewest edits since then whose undoing makes the failing tests pass."""

from .investigation import with_changes

__all__ = ["with_changes"]
