"""What the commands say beside their results: progress, warnings and errors, all on standard error."""

from __future__ import annotations

import json
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from ..ranking import Ranking
from ..reports.text import inert_in_logs, printable_lines

if TYPE_CHECKING:  # Rich is imported when there is something to show, which is after the tests have started
    from rich.live import Live
    from rich.text import Text

_LOG_SECONDS, _LOG_WIDTH = 10, 120
_HOLD_IN_SUITE, _HOLD_AFTER_SUITE = 1.5, 10  # seconds for which a log waits whether the result comes first
_PROVISIONAL_ROWS = 3


def say(message: str, label: str = "", style: str = "") -> None:
    """Print to standard error. The message is text, whatever it holds."""
    from rich.console import Console
    from rich.text import Text

    text = Text.assemble((f"{label}: " if label else "", style), inert_in_logs(printable_lines(message)))
    Console(stderr=True).print(text, soft_wrap=True)


def warn(message: str) -> None:
    """Print a warning."""
    say(message, "warning", "bold yellow")


class Display:
    """For a log: a line of progress now and then, and the first provisional answer unless the result follows at once.

    Call it as a `Progress`.
    """

    def __init__(self, seconds: float = _LOG_SECONDS, delay: float = _LOG_SECONDS) -> None:
        self._seconds, self._due = seconds, time.monotonic() + delay
        self._held: Ranking | None = None
        self._held_since: float | None = None

    def __call__(self, phase: str, done: int, total: int) -> None:
        in_suite = phase.startswith("Running") and (done < total or not total)
        hold = _HOLD_IN_SUITE if in_suite else _HOLD_AFTER_SUITE
        if self._held and time.monotonic() >= (self._held_since or 0) + hold and phase != "Ranking":
            say("\n".join(row.plain for row in _provisional_rows(self._held, _LOG_WIDTH, colour=False)))
            self._held = None
        if time.monotonic() >= self._due:
            self._due = time.monotonic() + self._seconds
            self._print(phase, done, total)

    def _print(self, phase: str, done: int, total: int) -> None:
        print(phase + f": {done} of {total}" * (total > 0), file=sys.stderr, flush=True)

    def show(self, ranking: Ranking) -> None:
        """Show a provisional ranking."""
        if self._held_since is None:
            self._held, self._held_since = ranking, time.monotonic()


class _ForProgram(Display):
    def _print(self, phase: str, done: int, total: int) -> None:
        print(json.dumps({"phase": phase, "done": done, "total": total}), file=sys.stderr, flush=True)

    def show(self, ranking: Ranking) -> None:
        done = len(ranking.failures) + ranking.passed + ranking.skipped
        self._print("Provisional ranking", done, done + ranking.unrun)


class _OnTerminal(Display):
    """A bar, below the latest provisional answer. Both make way for the result."""

    live: Live | None = None

    def __call__(self, phase: str, done: int, total: int) -> None:
        if self.live is None:
            self._start()
        self._bar.tasks[0].total = total or None
        self._bar.update(self._bar.tasks[0].id, description=phase, completed=done)

    def _start(self) -> None:
        from rich import progress as bars
        from rich.console import Console
        from rich.live import Live

        console = Console(stderr=True)
        columns = bars.TextColumn("{task.description}", markup=False), bars.BarColumn(), bars.MofNCompleteColumn()
        self._bar = bars.Progress(*columns, bars.TimeElapsedColumn(), console=console)
        self._bar.add_task("Starting", total=None)
        self.live = Live(self._bar, console=console, transient=True, refresh_per_second=8)
        self.live.start()

    def show(self, ranking: Ranking) -> None:
        from rich.console import Group
        from rich.text import Text

        if self.live:
            rows = _provisional_rows(ranking, self.live.console.width, colour=True)
            self.live.update(Group(*rows, Text("Ctrl-C ranks what has run so far.", "dim"), self._bar), refresh=True)


def _provisional_rows(ranking: Ranking, width: int, colour: bool) -> list[Text]:
    from rich.text import Text

    from ..reports import caveats, excerpts, rows

    screen, first = rows.Screen(None, width, colour), ranking.top(_PROVISIONAL_ROWS)
    heading = Text(f"{caveats.extent_note(ranking)} {len(ranking.failures):,} failed so far.", "bold")
    return [heading, *(excerpts.one_row(ranking, suspect, False, screen) for suspect in first)]


@contextmanager
def progress_display() -> Iterator[Display]:
    """A bar on a terminal, a line now and then in a log, and JSON lines for a program that asks for them."""
    if os.environ.get("FAULTLOC_PROGRESS") == "json":
        yield _ForProgram(0.1, 0)
    elif not sys.stderr.isatty():
        yield Display()
    else:
        display = _OnTerminal()
        try:
            yield display
        finally:
            if display.live:
                display.live.stop()
