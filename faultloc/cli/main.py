"""The `faultloc` command: its subcommands, and how errors become messages and exit statuses."""

from __future__ import annotations

import gc
import io
import os
import signal
import sys
import warnings
from typing import Annotated

import typer

from faultloc_engine.errors import EngineError
from faultloc_instrument.errors import FaultlocError
from faultloc_instrument.system.masking import Secrets

from . import demo, engine, evaluate, explain, mine, patterns, rank, train
from .terminal import say

app = typer.Typer(
    name="faultloc",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (rank.rank, explain.explain, rank.collect, demo.demo, mine.mine, train.train):
    app.command()(command)
app.command("eval")(evaluate.evaluate)
app.command()(patterns.patterns)
app.add_typer(engine.app, name="engine")


@app.command()
def lsp(stdio: Annotated[bool, typer.Option("--stdio", hidden=True)] = True) -> None:
    """Serve the last ranking to an editor, over standard input and output."""
    from ..lsp.server import serve

    serve()


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"faultloc {version('faultloc')}")
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Your tests fail: which line to look at first, and why."""


def main() -> None:
    """Run the command line. Exit status: 0 done, 2 bad usage or input, 3 the tests could not be run."""
    gc.set_threshold(200_000)  # parse trees are many small objects that all stay alive; sweeping them is wasted
    warnings.filterwarnings("ignore", "A worker stopped")  # joblib renews workers that have grown, and loses nothing
    words = sys.argv[1:]
    # Typer would take the first word after `--` for the optional PATH.
    cut = words.index("--") if "--" in words and words[0] != "engine" else len(words)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))  # so that `finally` blocks tidy up
    try:
        try:
            app(words[:cut], prog_name="faultloc", obj=tuple(words[cut + 1 :]))
        finally:
            sys.stdout.flush()
            gc.freeze()  # spares the sweep at exit
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (FaultlocError, EngineError, OSError) as error:
        say(Secrets().mask(str(error)), "error", "bold red")
        sys.exit(error.exit_status if isinstance(error, FaultlocError) else 2)
