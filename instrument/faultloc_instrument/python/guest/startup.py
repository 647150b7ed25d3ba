"""What happens in each Python process of a test run, before any of the project's code."""

from __future__ import annotations

import marshal
import os

from . import bytecode, searchpath, subprocesses
from .recorder import Recorder

recorder: Recorder | None = None


def start(folder: str, *, take_over: bool = True) -> Recorder:
    """Begin recording into the work folder. Unless faultloc started pytest, leave the import system as it is."""
    global recorder
    with open(os.path.join(folder, "settings"), "rb") as stream:
        settings = marshal.load(stream)
    recorder = Recorder(folder, settings)
    if take_over and settings["managed"]:
        bytecode.install(settings["bytecode"], recorder.project)
        searchpath.install(settings["search_path"], recorder.journal)
    if settings["trace"]:
        subprocesses.install(os.path.join(folder, "boot"), recorder)
    recorder.start()
    return recorder
