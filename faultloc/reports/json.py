"""The JSON report. Its keys are a promise: later releases only add to them."""

from __future__ import annotations

import json
from typing import Any

from ..ranking import Ranking, Suspect

VERSION = 1


def render(ranking: Ranking, top: int) -> str:
    """One JSON document, in ASCII."""
    document = {
        "version": VERSION,
        "model": ranking.model,
        "calibrated": ranking.calibrated,
        "tests": {"passed": ranking.passed, "failed": len(ranking.failures), "skipped": ranking.skipped},
        "lines": [entry(suspect) for suspect in ranking.top(top)],
        "failures": [
            {"test": test.id, "kind": test.kind, "message": test.message, "flaky": test.flaky}
            for test in ranking.failures
        ],
        "groups": [
            {"tests": [ranking.failures[test].id for test in group.tests], "lines": list(map(entry, group.lines))}
            for group in ranking.groups
        ],
        "warnings": ranking.warnings,
    }
    return json.dumps(document).replace("##", "#\\u0023") + "\n"  # the same JSON, but no command to a CI runner


def entry(suspect: Suspect) -> dict[str, Any]:
    """One element of `lines`."""
    fields = suspect._asdict()
    del fields["tests"]
    if not suspect.hint:
        del fields["hint"]
    return fields
