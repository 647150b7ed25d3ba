"""`faultloc explain`."""

from __future__ import annotations

import os
import shutil
import sys
from pathlib import Path
from typing import Annotated

import typer

from faultloc_instrument.errors import InputError

from .. import state
from ..ranking import Ranking
from ..reports import explanation


def explain(
    place: Annotated[
        str | None, typer.Argument(metavar="FILE:LINE", help="As the ranking shows it. By default, the best suspect.")
    ] = None,
) -> None:
    """Show one line of the last ranking in its source, with its values, its reasons and a failure's stack."""
    name, _, number = (place or "").rpartition(":")
    if place is not None and not (name and number.isdecimal() and 0 < len(number.lstrip("0")) < 10):
        raise InputError(f"Cannot read {place!r} as a place. Write FILE:LINE, as in src/cart.py:12.", "bad-place")
    file = Path(name).resolve()
    for root in (*(file.parents if name else ()), Path.cwd().resolve(), *Path.cwd().resolve().parents):
        if ranking := state.load_ranking(root):
            break
    else:
        raise InputError("There is no ranking here yet. Run `faultloc rank` first.", "no-ranking")
    if place:
        path, line = _known_path(ranking, os.path.relpath(file, root), name, root), int(number)
    else:
        path, line = next(((suspect.path, suspect.at) for suspect in ranking.lines), ("", 0))
    width = shutil.get_terminal_size((120, 24)).columns
    sys.stdout.write(explanation.render(ranking, path, line, root, width, sys.stdout.isatty()))


def _known_path(ranking: Ranking, relative: str, written: str, root: Path) -> str:
    """The ranking's name for a file, which may be given from here, from the project, or by its end alone."""
    known = dict.fromkeys([*ranking.sources, *(edit.path for edit in ranking.changes)])  # an edit may have deleted it
    if relative in known or (root / relative).is_file():
        return relative
    matches = [path for path in known if f"/{path}".endswith(f"/{written}")]
    if len(matches) == 1 or written in matches:
        return written if written in matches else matches[0]
    remedy = f"Choose one of: {', '.join(matches)}." if matches else "Give its path as the ranking shows it."
    raise InputError(f"{written} is {'ambiguous' if matches else 'no file of this project'}. {remedy}", "bad-place")
