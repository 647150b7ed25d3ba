"""The timer that the benchmarks share: wall time, CPU time and peak memory, of processes and of calls.

A machine's load drifts, so the things to compare take turns, and each ratio is formed within one round:

    rounds = interleaved({"pytest": process(["pytest"], cwd=root), "rank": process(["faultloc", "rank"], cwd=root)})
    print(ratio(rounds["rank"], rounds["pytest"]), median(rounds["rank"], "cpu"))
"""

from __future__ import annotations

import ctypes
import os
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Container, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, Literal

Measure = Literal["wall", "cpu", "megabytes"]
_PR_SET_CHILD_SUBREAPER = 36
_MAXRSS_PER_MEGABYTE = 2**20 if sys.platform == "darwin" else 2**10


@dataclass(frozen=True)
class Timing:
    """Seconds, and the peak memory of the largest process. `result` is a process's output, or what a call returned."""

    wall: float
    cpu: float
    megabytes: float
    result: Any = None


Timed = Callable[[], Timing]


def process(
    command: Sequence[str | Path],
    cwd: Path | None = None,
    env: Mapping[str, str] | None = None,
    statuses: Container[int] = (0,),
) -> Timed:
    """Something that runs and times a command, with `env` added to its environment. Other `statuses` end the benchmark.

    The CPU time includes the command's descendants; on Linux, also those that it did not wait for. Linux never reports
    a peak below the size of the benchmark's own process, so make large inputs in another.
    """

    def run() -> Timing:
        if sys.platform == "linux":
            ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1)
        environment = {**os.environ, **(env or {})}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)  # users have their bytecode caches
        with TemporaryFile() as output, TemporaryFile() as errors:
            before, started = _cpu(resource.RUSAGE_CHILDREN), time.perf_counter()
            child = subprocess.Popen(
                command, cwd=cwd, env=environment, stdin=subprocess.DEVNULL, stdout=output, stderr=errors
            )
            _, status, usage = os.wait4(child.pid, 0)
            wall = time.perf_counter() - started
            child.returncode = os.waitstatus_to_exitcode(status)
            with suppress(ChildProcessError):
                while os.waitpid(-1, os.WNOHANG)[0]:
                    pass
            output.seek(0)
            errors.seek(0)
            text, complaints = (stream.read().decode(errors="replace") for stream in (output, errors))
        if child.returncode not in statuses:
            words = " ".join(map(str, command))
            sys.exit(f"{words} ended with status {child.returncode}:\n{text[-2000:]}{complaints[-2000:]}")
        return Timing(wall, _cpu(resource.RUSAGE_CHILDREN) - before, usage.ru_maxrss / _MAXRSS_PER_MEGABYTE, text)

    return run


def call(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Timed:
    """Something that makes and times a call. CPU time includes child processes; the peak is this process's so far."""

    def run() -> Timing:
        before, started = _cpu(resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN), time.perf_counter()
        result = function(*arguments, **keywords)
        wall, cpu = time.perf_counter() - started, _cpu(resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN) - before
        return Timing(wall, cpu, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / _MAXRSS_PER_MEGABYTE, result)

    return run


def interleaved(contenders: Mapping[str, Timed], rounds: int = 3, warm_up: bool = False) -> dict[str, list[Timing]]:
    """Each contender's timings, one for each round. With `warm_up`, a round that is not counted comes first."""
    timings = [{name: run() for name, run in contenders.items()} for _ in range(rounds + warm_up)]
    return {name: [timing[name] for timing in timings[warm_up:]] for name in contenders}


def median(timings: Sequence[Timing], measure: Measure = "wall") -> float:
    """The median of one measure."""
    return float(statistics.median(getattr(timing, measure) for timing in timings))


def ratio(timings: Sequence[Timing], baseline: Sequence[Timing], measure: Measure = "wall") -> float:
    """The median, over the rounds, of one contender's measure divided by another's."""
    pairs = zip(timings, baseline, strict=True)
    return float(statistics.median(getattr(one, measure) / getattr(other, measure) for one, other in pairs))


def _cpu(*whose: int) -> float:
    return sum(usage.ru_utime + usage.ru_stime for usage in map(resource.getrusage, whose))
