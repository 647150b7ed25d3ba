"""The `faultloc/ranking` notification, which feeds the lists of our own two clients."""

from __future__ import annotations

import math
from itertools import groupby, islice
from typing import Any

from ..ranking import Suspect
from ..reports.caveats import all_warnings, is_green, no_suspects, notes, outcome
from ..reports.changes import base_note, diff_lines, origin, proof
from ..reports.failures import remarks, symptom
from ..reports.findings import heat, reasons
from ..reports.text import brief, counted, printable, score_text
from .views import LISTED, LISTED_GROUPS, LISTED_IN_GROUP, Change, View, short_name

_LISTED_FAILURES = 100
_DIFF_LINES = 6
_NEGLIGIBLE = 0.001
_EXTENTS = {"sampled": " (a sample)", "interrupted": " (stopped early)", "provisional": " so far"}

EMPTY: dict[str, Any] = {"state": "idle", "summary": "", "failed": 0, "ruledOut": 0}
EMPTY |= {key: [] for key in ("warnings", "notes", "causes", "suspects", "groups", "failures")}


def listing(view: View) -> dict[str, Any]:
    """The state is "partial" if nothing failed, but not all tests are known to have run."""
    ranking = view.ranking
    state = "failing" if ranking.failures else "passing" if is_green(ranking) else "partial"
    remarked = [base_note(ranking), *notes(ranking, view.project.left_over)]
    remarked += [no_suspects(ranking)] * (state != "passing" and not ranking.lines and not ranking.changes)
    return {
        "state": state,
        "summary": outcome(ranking) + _EXTENTS.get(ranking.extent, ""),
        "failed": len(ranking.failures),
        "ruledOut": len(view.project.facts),
        "warnings": [brief(warning, 500) for warning in all_warnings(ranking)],
        "notes": [brief(note, 500) for note in remarked if note],
        "causes": [
            {"proof": proof(ranking, cause), "edits": [_edit(view, change) for change in changes]}
            for cause, changes in groupby(view.changes[:LISTED], lambda change: change.cause)
        ],
        "suspects": _suspects(view, ranking.lines, LISTED),
        "groups": [
            {
                "summary": f"{counted(len(group.tests), 'test')}: "
                + ", ".join(short_name(ranking.failures[position]) for position in group.tests[:3]),
                "suspects": _suspects(view, group.lines, LISTED_IN_GROUP),
            }
            for group in ranking.groups[:LISTED_GROUPS]
        ],
        "failures": [
            {
                "id": brief(test.id),
                "name": f"{short_name(test)} {remarks(test)}".rstrip(),
                "message": symptom(test),
                "location": view.location_of(test),
            }
            for test in ranking.failures[:_LISTED_FAILURES]
        ],
    }


def _edit(view: View, change: Change) -> dict[str, Any]:
    return {
        "location": change.place and view.location(change.place),
        "path": printable(change.edit.path),
        "origin": origin(change.edit),
        "diff": [printable(line) for line in diff_lines(change.edit, _DIFF_LINES)],
    }


def _suspects(view: View, suspects: tuple[Suspect, ...], count: int) -> list[dict[str, Any]]:
    marks = enumerate(islice(view.project.marks(suspects), count))
    least = _NEGLIGIBLE if view.ranking.calibrated else -math.inf
    return [
        {
            "location": view.location(place),
            "path": printable(suspect.path),
            "function": printable(suspect.function),
            "text": brief(" ".join(line.strip() for line in place.lines[place.span.first : place.span.last + 1])),
            "rank": suspect.rank,
            "score": score_text(view.ranking, suspect),
            "heat": heat(view.ranking, suspect.score, suspects[0].score),
            "why": reasons(suspect),
        }
        for position, (suspect, place) in marks
        if position < LISTED_IN_GROUP or suspect.score >= least
    ]
