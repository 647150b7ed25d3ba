"""The `faultloc` command: its subcommands, and how errors become messages and exit statuses."""

from __future__ import annotations

import gc
import importlib
import io
import os
import signal
import sys
import warnings
from typing import Annotated

import typer

from faultloc_engine.errors import EngineError
from faultloc_instrument.errors import FaultlocError

from .late import load_numpy_on_first_use

_COMMANDS = {  # the module and the function of each
    "rank": ("rank", "rank"),
    "explain": ("explain", "explain"),
    "collect": ("rank", "collect"),
    "demo": ("demo", "demo"),
    "mine": ("mine", "mine"),
    "train": ("train", "train"),
    "eval": ("evaluate", "evaluate"),
    "patterns": ("patterns", "patterns"),
    "lsp": ("main", "lsp"),
    "engine": ("engine", "app"),
}
_NOT_ON_WINDOWS = (
    "error: faultloc does not run on Windows, because it steers tests with fork and POSIX signals. "
    "Install it in WSL or a Linux container, and run it there."
)


def _app(wanted: str) -> typer.Typer:
    """The command line. If `wanted` names a command, only that one is imported: the tests should start soon."""
    app = typer.Typer(
        name="faultloc",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_about)
    if wanted in ("rank", "collect", "explain"):
        load_numpy_on_first_use()
    for name in [wanted] if wanted in _COMMANDS else _COMMANDS:
        module, function = _COMMANDS[name]
        command = getattr(importlib.import_module(f"faultloc.cli.{module}"), function)
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    return app


def lsp(stdio: Annotated[bool, typer.Option("--stdio", hidden=True)] = True) -> None:
    """Serve the last ranking to an editor, over standard input and output."""
    from ..lsp.server import serve

    serve()


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"faultloc {version('faultloc')}")
        raise typer.Exit


def _about(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Your tests fail: which line to look at first, and why."""


def main() -> None:
    """Run the command line. Exit status: 0 done, 2 bad usage or input, 3 the tests could not be run, 130 Ctrl-C."""
    if sys.platform == "win32" or os.name == "nt":  # before any module that needs POSIX is imported
        print(_NOT_ON_WINDOWS, file=sys.stderr)
        sys.exit(2)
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
            _app(words[0] if words else "")(words[:cut], prog_name="faultloc", obj=tuple(words[cut + 1 :]))
        finally:
            sys.stdout.flush()
            gc.freeze()  # spares the sweep at exit
    except KeyboardInterrupt:  # during the imports; later, Typer does the same
        sys.exit(128 + signal.SIGINT)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (FaultlocError, EngineError, OSError) as error:
        from faultloc_instrument.system.masking import Secrets

        from .terminal import say

        say(Secrets().mask(str(error)), "error", "bold red")
        sys.exit(error.exit_status if isinstance(error, FaultlocError) else 2)
