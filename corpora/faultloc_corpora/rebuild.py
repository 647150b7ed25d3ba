"""Making corpora again from a list of their bugs and a folder of clones, and writing such a list.

The list is a table with tabs: project, commit, origin, and the faulty lines as in `shop/cart.py:3,4`.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from faultloc_instrument.errors import FaultlocError, InputError
from faultloc_instrument.request import Request
from faultloc_instrument.system.files import read_text, write_text
from faultloc_instrument.system.git import GitError

from .corpus import Bug, Corpus, faults_as_text
from .fixes import Fix, fix_at
from .harvest import Skip, Summary
from .mining import label, name_of, try_fixes
from .parallel import Workers
from .seeding import seed_faults

_HEADER = ("project", "commit", "origin", "faulty lines")


class Row(NamedTuple):
    """One bug of a list. `origin` is "mined", "seeded", or "feature" for a mined commit that adds a feature."""

    project: str
    commit: str
    origin: str
    faults: str


def read_list(path: Path) -> list[Row]:
    """The rows of a list of bugs."""
    rows = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        cells = tuple(cell.strip() for cell in line.split("\t"))
        if any(cells) and cells != _HEADER:
            if len(cells) != len(_HEADER) or not all(re.fullmatch(r"\w[\w.-]*", cell) for cell in cells[:2]):
                raise InputError(f"{path}:{number}: cannot read {line[:80]!r}. Write {', '.join(_HEADER)}, with tabs.")
            rows.append(Row(*cells))
    return rows


def write_list(path: Path, bugs: Iterable[Bug]) -> None:
    """List bugs so that `rebuild` can make them again."""
    rows = [
        (bug.project, bug.commit, "feature" if bug.feature else bug.origin, faults_as_text(bug.faults)) for bug in bugs
    ]
    write_text(path, "".join("\t".join(row) + "\n" for row in (_HEADER, *rows)))


def rebuild(
    listing: Path, clones: Path, output: Path, request: Request, workers: Workers, projects: Collection[str] = ()
) -> dict[str, Summary]:
    """Make the corpus `output/PROJECT` from the clone `clones/PROJECT`, for each project listed or those named.

    `request` says how to run tests; its `root` is not used. Tests run only for the listed commits and faults, and only
    where `output` has no run yet. Fixes are labelled anew each time, so a change to the rules costs no test run.
    """
    listed: dict[str, list[Row]] = defaultdict(list)
    for row in read_list(listing):
        listed[row.project].append(row)
    if unknown := sorted(set(projects) - set(listed)):
        raise InputError(f"{listing} lists no project {unknown[0]}. It has {', '.join(listed)}.")
    summaries = {}
    for project in projects or listed:
        # A clone's folder gives its bugs their names, so a link to it is not followed.
        here = replace(request, root=clones.resolve() / project)
        summaries[project] = _rebuild_project(here, Corpus(output / project), listed[project], workers)
    return summaries


def _rebuild_project(request: Request, corpus: Corpus, rows: list[Row], workers: Workers) -> Summary:
    summary, fixes, seeded = Summary(), [], defaultdict(list)
    for row in rows:
        if not request.root.is_dir():
            summary.count(row.project, "has no clone", f"clone it to {request.root}")
        elif row.origin == "seeded":
            seeded[row.commit].append(row.faults)
        elif isinstance(fix := _labelled(request.root, corpus, row.commit), Skip):
            summary.count(row.commit[:12], fix.reason, fix.detail)
        else:
            fixes.append(fix)
    summary.absorb(try_fixes(request, corpus, fixes, workers))
    for commit, places in seeded.items():
        try:
            summary.absorb(seed_faults(request, corpus, len(places), workers, commit=commit, places=set(places)))
        except FaultlocError as error:
            for _ in places:
                summary.count(commit[:12], "its tests could not be run", str(error)[:500])
    return summary


def _labelled(root: Path, corpus: Corpus, commit: str) -> Fix | Skip:
    """The fix, if today's rules let it blame something. If its run is stored, its label is brought up to date."""
    try:
        fix = fix_at(root, commit)
    except GitError:
        return Skip("is not in the clone", "fetch the project's whole history")
    if isinstance(fix, str):
        return Skip(fix)
    bug = label(root, fix)
    if isinstance(bug, Skip):
        if bug.lasting:
            corpus.unlabel(name_of(root, fix))
        return bug
    if corpus.has_run(bug.name):
        corpus.label(bug)
    return fix
