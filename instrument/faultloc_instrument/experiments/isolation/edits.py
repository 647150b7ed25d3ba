"""Putting what an isolation found into the run."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ...errors import InputError
from ...project.changes import Changes, changes_since, commit_of
from ...project.hunks import Hunk, joined
from ...runs.run import Base, Edit, Run
from ...system.files import decode
from .cures import Cure
from .order import Order

MAX_DIFF_LINES = 400
_MOST_BLAMED = 50
_MOST_CHARACTERS = 2**20


def proven_edits(root: Path, base: Base, cures: Sequence[Cure]) -> list[Edit]:
    """The lines of each cure, with the commit that brought them."""
    pending = Changes(())
    with suppress(InputError):
        pending = changes_since(root, "HEAD") if cures else pending
    return [
        _edit(hunk, *commit_of(root, base.commit, hunk, pending, n < _MOST_BLAMED), cure.tests)
        for cure in cures
        for n, hunk in enumerate(joined(cure.lines))
    ]


def other_edits(run: Run, hunks: Sequence[Hunk], cures: Sequence[Cure], tests: Sequence[str]) -> list[Edit]:
    """The rest of the change, in files that may matter to the tests. Others, such as an `.env`, are not stored."""
    orders = [Order(run, test) for test in tests]
    narrowed = {hunk for cure in cures for hunk in cure.hunks}
    cured = [hunk for cure in cures for hunk in cure.lines]
    taken = {piece for hunk in cured for piece in (hunk, *hunk.split())}
    rewritten = {(hunk.file.path, hunk.start + n) for hunk in cured for n in range(len(hunk.new))}
    parts = [piece for hunk in hunks if hunk not in taken for piece in (hunk.split() if hunk in narrowed else [hunk])]
    return [
        _edit(hunk)
        for hunk in joined(
            part
            for part in parts
            if part not in taken and not (len(part.new) == 1 and (part.file.path, part.start) in rewritten)
        )
        if hunk.file.path in run.index
        or (Path(hunk.file.path).name[0] != "." and any(order.likelihood(hunk) > 0.25 for order in orders))
    ]


def texts_of(run: Run, hunks: Sequence[Hunk], edits: Sequence[Edit]) -> dict[str, str]:
    """Today's text of the edited files that are no source of the run."""
    paths = {edit.path for edit in edits} - run.index.keys()
    files = {hunk.file for hunk in hunks if hunk.file.path in paths and hunk.file.is_text}
    return {f.path: decode(f.after.data) for f in files if f.after and len(f.after.data) < _MOST_CHARACTERS}


def _edit(hunk: Hunk, commit: str = "", subject: str = "", tests: tuple[str, ...] = ()) -> Edit:
    shown = Hunk(hunk.file, hunk.old_start, hunk.start, hunk.old[:MAX_DIFF_LINES], hunk.new[:MAX_DIFF_LINES])
    return Edit(hunk.file.path, *hunk.span, shown.diff, commit, subject, tests)
