"""What happens in each Python process of a test run, before any of the project's code."""

from __future__ import annotations

import atexit
import marshal
import os
import sys

from . import bytecode, searchpath, subprocesses, unseen
from .recorder import Recorder

recorder: Recorder | None = None


def start(folder: str) -> Recorder:
    """Begin recording into the work folder. Unless faultloc started pytest, leave the import system as it is."""
    global recorder
    with open(os.path.join(folder, "settings"), "rb") as stream:
        settings = marshal.load(stream)
    recorder = Recorder(folder, settings)
    if settings["managed"]:
        bytecode.install(recorder)
        if original := os.environ.get("FAULTLOC_ORIGINAL"):
            from . import relocate

            relocate.install(original)
        searchpath.install(settings["search_path"], settings["own_sources"], recorder.journal)
        if "faultloc_guest.plugin" in sys.argv:
            atexit.register(_blame_failed_import, recorder)
    if settings["trace"]:
        subprocesses.install(os.path.join(folder, "boot"), recorder)
        unseen.install(recorder)
    recorder.start()
    if settings.get("unittest") and not recorder.is_child:
        _run_without_pytest(recorder)
    return recorder


def _run_without_pytest(recorder: Recorder) -> None:
    if any("experiments" in plugin for plugin in recorder.settings["plugins"]):
        from .experiments.unittests import serve as make_session
    else:
        from .unittests import Session as make_session
    make_session(recorder).install()


def _blame_failed_import(recorder: Recorder) -> None:
    """pytest imports the project before any hook is called if its settings name a plugin or a warning there."""
    if recorder.is_starting and recorder.failed_import is not None:
        from .failures import describe

        result = {**describe(recorder.failed_import, recorder.project), "outcome": "failed"}
        recorder.flush(("begin", recorder.scope, "startup", "", "", 0), ("end", recorder.scope, result))
