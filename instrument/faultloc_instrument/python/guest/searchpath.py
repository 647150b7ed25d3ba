"""Makes `import package` find the sources of a src layout, whether or not a copy of them is installed."""

from __future__ import annotations

import os
import sys
from importlib.machinery import EXTENSION_SUFFIXES, PathFinder

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence
    from importlib.machinery import ModuleSpec

    from .journal import Journal


def install(folders: dict[str, list[str]], own_sources: list[str], journal: Journal) -> None:
    """Put each folder on `sys.path`, just before any copy of a name that it offers.

    With no such copy, one of `own_sources`, such as the project's `src`, goes last, and any other is left out.
    """
    copies, displaced, here = {}, {}, os.getcwd()
    standard_library = os.path.realpath(os.path.dirname(os.__file__))
    for folder, names in folders.items():
        entries = [os.path.realpath(entry) for entry in sys.path]
        position = own = entries.index(folder) if folder in entries else len(entries)
        for index, entry in enumerate(entries[:own]):
            for name in names if entry != standard_library and entry not in folders else ():
                if _is_copy(f"{entry}/{name}", f"{folder}/{name}"):
                    copies[name] = f"{entry}/{name}"
                    position = min(position, index)
                    if folder != here:  # which comes first for plain `python -m pytest` too
                        displaced[f"{folder}/{name}"] = copies[name]
        if position < own or (own == len(entries) and folder in own_sources):
            sys.path.insert(position, folder)
    if displaced:
        journal.write(("note", "copies", displaced))
    if copies:
        sys.meta_path.append(_BuiltParts(copies))


def _is_copy(installed: str, source: str) -> bool:
    """Whether it is the same package, and not merely one of the same name."""
    try:
        if os.path.samefile(installed, source):
            return False
        ours = {name for name in os.listdir(source) if name.endswith(".py") or name.isidentifier()} - {"__pycache__"}
        return 2 * len(ours.intersection(os.listdir(installed))) > len(ours)
    except OSError:
        return os.path.isfile(f"{installed}.py") and os.path.isfile(f"{source}.py")


class _BuiltParts:
    """Finds in the installed copy what only a build makes: extension modules, and a version file."""

    def __init__(self, copies: dict[str, str]) -> None:
        self._copies = copies

    def find_spec(self, name: str, path: Sequence[str] | None = None, target: object = None) -> ModuleSpec | None:
        top, *parts = name.split(".")
        if top not in self._copies or not parts:
            return None
        spec = PathFinder.find_spec(name, [os.path.join(self._copies[top], *parts[:-1])])
        built = spec and ("version" in parts[-1] or (spec.origin or "").endswith(tuple(EXTENSION_SUFFIXES)))
        return spec if built else None
