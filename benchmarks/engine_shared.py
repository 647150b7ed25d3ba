"""What the engine's benchmarks share: the models of its tests, and the least CPU time of a call."""

import sys
from collections.abc import Callable
from pathlib import Path

from timing import call

from faultloc_engine.core import compiled

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support import models

compiled.PYTHON_SECONDS = 0  # so that a small call beforehand loads the compiled code

__all__ = ["cpu_seconds", "models"]


def cpu_seconds(work: Callable[[], object], runs: int = 1) -> float:
    return min(call(work)().cpu for _ in range(runs))
