"""Importing the libraries that tests use once, and not in every experiment. That is often most of an experiment's time.

The standard library is always safe to import early. An installed package may read the project's files or the
environment as it is imported, so that is first tried in a fork, which takes over only if nothing speaks against it.
"""

from __future__ import annotations

import importlib
import os
import sys
import warnings
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import Any

from ..project import Project
from .forks import Channel, leave, split

_STANDARD_LIBRARY = os.path.dirname(os.__file__)
_FEWEST = 20  # modules that are worth the trial
_PATCHING = ("gevent", "eventlet")  # what is imported after these is not what it would be before


def standard_modules() -> list[str]:
    """Those that are imported by now."""
    return [
        n for n in list(sys.modules) if (file := _file(n)).startswith(_STANDARD_LIBRARY) and "-packages" not in file
    ]


def installed_modules(known: Collection[str]) -> list[str]:
    """Those that have been imported besides the `known`, if they are worth importing early."""
    names = [name for name in list(sys.modules) if name not in known and "-packages/" in _file(name)]
    return names if len(names) >= _FEWEST and sys.modules.keys().isdisjoint(_PATCHING) else []


def _file(name: str) -> str:
    module = sys.modules.get(name)
    file = vars(module).get("__file__") if type(module) is type(sys) else None
    return file if isinstance(file, str) else ""


def environment() -> dict[str, str]:
    """The variables, but for those that pytest and faultloc set as they go."""
    return {name: value for name, value in os.environ.items() if not name.startswith(("PYTEST_", "FAULTLOC_"))}


def import_all(names: Iterable[str]) -> bool:
    """Import what can be imported. Returns whether that was everything."""
    is_whole = True
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name in names:
            if name not in sys.modules and not name.endswith("__main__"):
                with suppress(Exception, SystemExit):
                    importlib.import_module(name)
                is_whole = is_whole and name in sys.modules
    return is_whole


def fork_with(names: Iterable[str], variables: dict[str, str], project: Project) -> Channel | None:
    """Import modules in a fork, which gets a channel. If it sends a message there, it takes this process's place.

    This process gets `None` once the fork has given up. It does so by itself if an import fails, opens a file of the
    project or starts a thread, or if the environment is not then `variables`, as it was when the tests imported them.
    """
    import threading

    pid, link = split()
    if pid:
        has_taken_over = link.receive()
        os.waitpid(pid, 0)
        link.close()
        return leave() if has_taken_over else None
    opened: list[str] = []
    is_watching, threads = True, threading.active_count()

    def audit(event: str, arguments: tuple[Any, ...]) -> None:
        if is_watching and event == "open" and not isinstance(arguments[0], int):
            opened.append(os.fsdecode(arguments[0]))

    sys.addaudithook(audit)
    is_whole, is_watching = import_all(names), False
    is_apart = not any(project.relative(os.path.abspath(path)) for path in opened)
    return (
        link
        if is_whole and is_apart and threading.active_count() == threads and environment() == variables
        else leave()
    )
