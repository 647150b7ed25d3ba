"""How long work reports on itself."""

from collections.abc import Callable

Progress = Callable[[str, int, int], None]
"""Called with a stage, the steps done, and their most (0 if that is not known)."""


def silent(stage: str, done: int, total: int) -> None:
    """The `Progress` of a caller who gave none."""
