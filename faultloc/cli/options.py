"""The arguments and flags that several commands share."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from ..settings import Settings, find_root, workspace_settings
from .terminal import warn


def _seconds(value: float | None) -> float | None:
    if value is not None and not 0 < value < 1e9:
        raise typer.BadParameter("give a number of seconds above 0")
    return value


def _absolute(path: Path | None) -> Path | None:
    # Links stay unresolved: a virtual environment's interpreter is a link to one that lacks its packages.
    return Path(os.path.abspath(path)) if path and (len(path.parts) > 1 or path.is_file()) else path


def _running(flag: str, metavar: str | None, text: str, **more: Any) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel="Running the tests", **more)


Project = Annotated[Path | None, typer.Argument(help="The project's folder; the current one if left out.")]
Python = Annotated[Path | None, _running("--python", "EXE", "The project's interpreter.", callback=_absolute)]
Timeout = Annotated[float | None, _running("--timeout", "SECONDS", "The limit for each test.", callback=_seconds)]
Build = Annotated[str | None, _running("--build", "CMD", "The command that builds a C project's tests.")]
TestList = Annotated[
    Path | None, _running("--test-list", "FILE", "One shell command a line; exit 0 passes.", callback=_absolute)
]
Jobs = Annotated[int | None, typer.Option(min=1, metavar="N", help="Processes at once; one a core if left out.")]
DEFAULT_LIMIT = 200
Limit = Annotated[int, typer.Option(min=0, metavar="N", help="Try the newest N fixes; 0 for all.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Spread the work over this Dask cluster.")]
ModelName = Annotated[
    str | None,
    typer.Option(
        "--model", metavar="NAME|FILE", help="default, paper, ochiai, tarantula, dstar, op2, jaccard, sbi, or a file."
    ),
]
Deep = Annotated[
    bool | None,
    typer.Option(
        "--deep/--no-deep",
        help="Try small changes on the top statements. Off unless asked for, because it runs altered code, which can "
        "do anything that your tests can. Your files are not edited.",
    ),
]
Budget = Annotated[
    float | None, typer.Option(metavar="SECONDS", callback=_seconds, help="The time for isolation, and for --deep.")
]


_GATHERING = {
    "quick": Annotated[
        bool | None,
        _running("--quick/--no-quick", None, "Run the tests that failed last time, and a sample of the others."),
    ],
    "since": Annotated[
        str | None, _running("--since", "REF", "The commit that your changes start from; found by itself if left out.")
    ],
    "isolate": Annotated[
        bool | None,
        _running(
            "--isolate/--no-isolate",
            None,
            "Undo parts of your changes, in a copy, to find the edit that makes tests fail. On unless switched off.",
        ),
    ],
    "budget": Budget,
    "python": Python,
    "timeout": Timeout,
    "build": Build,
    "test_list": TestList,
    "jobs": Annotated[
        int | None, _running("--jobs", "N", "Tests at once. If left out: one in Python, one a core in C.", min=1)
    ],
    "values": Annotated[
        bool | None,
        typer.Option("--values/--no-values", help="Put variables' values in saved runs and the formats for CI too."),
    ],
    "reuse": Annotated[bool | None, typer.Option("--reuse/--no-reuse", hidden=True)],
}


def gathers(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the flags that `rank` and `collect` share. They arrive in its `**` parameter."""
    signature = inspect.signature(command, eval_str=True)
    own = [parameter for parameter in signature.parameters.values() if parameter.kind != parameter.VAR_KEYWORD]
    shared = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        for name, annotation in _GATHERING.items()
    ]
    vars(command)["__signature__"] = signature.replace(parameters=[*own, *shared])  # which is what Typer reads
    return command


def settings_for(context: typer.Context, path: Path | None, **flags: Any) -> Settings:
    """The project's settings, under the flags given and whatever stood after `--`."""
    settings = workspace_settings(find_root(path))
    for warning in settings.warnings:
        warn(warning)
    return settings.overridden(test_args=context.obj or (), **flags)
