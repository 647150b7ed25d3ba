"""What the commands say beside their results: progress, warnings and errors, all on standard error."""

from __future__ import annotations

import json
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.text import Text

from faultloc_instrument.request import Progress

from ..reports.text import inert_in_logs, printable_lines

_LOG_SECONDS = 10


def say(message: str, label: str = "", style: str = "") -> None:
    """Print to standard error. The message is text, whatever it holds."""
    text = Text.assemble((f"{label}: " if label else "", style), inert_in_logs(printable_lines(message)))
    Console(stderr=True).print(text, soft_wrap=True)


def warn(message: str) -> None:
    """Print a warning."""
    say(message, "warning", "bold yellow")


@contextmanager
def progress_display() -> Iterator[Progress]:
    """A bar on a terminal, a line now and then in a log, and JSON lines for a program that asks for them."""
    if os.environ.get("FAULTLOC_PROGRESS") == "json":
        yield _throttled(lambda *step: json.dumps(dict(zip(("phase", "done", "total"), step, strict=True))), 0.1, 0)
    elif not sys.stderr.isatty():
        yield _throttled(
            lambda phase, done, total: phase + f": {done} of {total}" * (total > 0), _LOG_SECONDS, _LOG_SECONDS
        )
    else:
        from rich import progress as bars

        columns = bars.TextColumn("{task.description}", markup=False), bars.BarColumn(), bars.MofNCompleteColumn()
        with bars.Progress(*columns, bars.TimeElapsedColumn(), console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task("Starting", total=None)

            def update(phase: str, done: int, total: int) -> None:
                bar.tasks[0].total = total or None
                bar.update(task, description=phase, completed=done)

            yield update


def _throttled(describe: Callable[[str, int, int], str], seconds: float, delay: float) -> Progress:
    due = time.monotonic() + delay

    def report(phase: str, done: int, total: int) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + seconds
            print(describe(phase, done, total), file=sys.stderr, flush=True)

    return report
