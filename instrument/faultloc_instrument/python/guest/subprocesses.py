"""Keeps Python subprocesses recorded when a test gives them an environment of its own."""

from __future__ import annotations

import os
import sys

from .recorder import OWNER

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .recorder import Recorder


def install(boot: str, recorder: Recorder) -> None:
    """Nothing yet."""
