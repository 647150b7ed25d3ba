"""How long one isolation may take."""

from __future__ import annotations

from statistics import median
from time import monotonic

LEAST_SECONDS, MOST_SECONDS = 30.0, 120.0
_REPAIR_SHARE = 0.2
_FEWEST_EXPERIMENTS, _REPAIR_BUILDS = 16, 3


class Budget:
    """From now: the seconds `given`, or else as long as the run or 16 experiments take, within limits."""

    def __init__(self, given: float | None, run_seconds: float) -> None:
        self._given, self._run_seconds, self._start = given, run_seconds, monotonic()
        self._took: list[float] = []

    def note(self, seconds: float) -> None:
        """Learn how long an experiment took."""
        self._took.append(seconds)

    @property
    def seconds(self) -> float:
        wanted = max(self._run_seconds, _FEWEST_EXPERIMENTS * median(self._took or [0]))
        return self._given or min(max(LEAST_SECONDS, wanted), MOST_SECONDS)

    @property
    def deadline(self) -> float:
        """By `time.monotonic`."""
        return self._start + self.seconds

    @property
    def repair_seconds(self) -> float:
        return self.seconds * _REPAIR_SHARE

    @property
    def search_deadline(self) -> float:
        """It leaves time for the small repairs, and for the builds that they may need."""
        builds = min(_REPAIR_BUILDS * median(self._took or [0]), self.repair_seconds)
        return self.deadline - self.repair_seconds - builds
