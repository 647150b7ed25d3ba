"""The JSON report. Its keys are a promise: later releases only add to them."""

from __future__ import annotations

import json
from dataclasses import asdict
from typing import Any

from faultloc_instrument.runs.run import TestResult

from ..ranking import Ranking, Suspect
from .caveats import all_warnings, left_over

VERSION = 1
_SETUP = ("language", "python", "python_chosen_by")


def render(ranking: Ranking, top: int | None) -> str:
    """One JSON document, in ASCII. Without a `top` it holds every suspect."""
    document = {
        "version": VERSION,
        "model": ranking.model,
        "calibrated": ranking.calibrated,
        "tests": {"passed": ranking.passed, "failed": len(ranking.failures), "skipped": ranking.skipped},
        "extent": ranking.extent,
        "unrun": ranking.unrun,
        "base": ranking.base and asdict(ranking.base),
        "changes": list(map(asdict, ranking.changes)),
        "lines": list(map(entry, ranking.top(top or 0))),
        "left_over": left_over(ranking),
        "blind_spots": list(map(asdict, ranking.blind_spots)),
        "failures": list(map(_failure, ranking.failures)),
        "groups": [
            {"tests": [ranking.failures[test].id for test in group.tests], "lines": list(map(entry, group.lines))}
            for group in ranking.groups
        ],
        "warnings": all_warnings(ranking),
        "setup": {key: ranking.setup[key] for key in _SETUP if key in ranking.setup},
    }
    text = json.dumps(document, check_circular=False)
    return text.replace("##", "#\\u0023") + "\n"  # the same JSON, but no command to a CI runner


def entry(suspect: Suspect) -> dict[str, Any]:
    """One element of `lines`."""
    fields = {
        "rank": suspect.rank,
        "path": suspect.path,
        "line": suspect.line,
        "end_line": suspect.end_line,
        "focus": suspect.at,
        "function": suspect.function,
        "score": suspect.score,
        "failed": suspect.failed,
        "passed": suspect.passed,
        "why": suspect.why,
    }
    if suspect.hint:
        fields["hint"] = suspect.hint
    if suspect.values:
        fields["values"] = suspect.values
    return fields


def _failure(test: TestResult) -> dict[str, Any]:
    fields = {"test": test.id, "kind": test.kind, "message": test.message, "flaky": test.flaky, "at_base": test.at_base}
    if test.kind == "crash":  # other failures say in their message what went wrong
        fields |= {"frames": list(map(asdict, test.frames)), "stacks": list(map(asdict, test.stacks))}
    return fields
