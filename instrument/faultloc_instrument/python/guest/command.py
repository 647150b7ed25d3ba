"""The command with which a person can run one of the tests again."""

from __future__ import annotations

import os
import sys
from typing import Any

_CHOOSING = ("-k", "-m", "-n", "--numprocesses", "--splits", "--group", "--deselect")  # each takes a value
_DROPPED = ("--faultloc", "--testmon", "--picked", "--lf", "--last-failed")


def rerun_command(config: Any, settings: dict[str, Any]) -> dict[str, Any]:
    """`words` start pytest with this run's options, less those that choose tests. `folder` goes before a test's id.

    `path` has the folders of the project that must be on PYTHONPATH, because plain pytest would not search them.
    """
    given = [str(word) for word in config.invocation_params.args]
    for path in config.args:
        if path in given:  # an option's value may be spelled the same, and comes first
            del given[len(given) - 1 - given[::-1].index(path)]
    words = [sys.executable, "-m", "pytest"]
    while given:
        word = given.pop(0)
        if word in _CHOOSING or (word == "-p" and given and given[0].startswith(f"{__package__}.")):
            del given[:1]
        elif word.partition("=")[0] not in (*_CHOOSING, *_DROPPED) and word[:2] not in _CHOOSING:
            words.append(word)
    start = str(config.invocation_params.dir) if settings["managed"] else settings["root"]
    first = {entry: entry for entry in reversed(sys.path)}  # `searchpath` adds the very strings of the settings
    folders: list[str] = list(settings.get("search_path", ()))
    path = [os.path.relpath(folder, start) for folder in folders if id(first.get(folder)) == id(folder)]
    return {"words": words, "folder": os.path.relpath(config.rootpath, start), "path": path}
