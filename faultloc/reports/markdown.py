"""A summary in Markdown, for a CI job's page or a comment on a pull request."""

from __future__ import annotations

from collections.abc import Sequence
from textwrap import dedent

from faultloc_instrument.runs.run import TestResult

from ..ranking import Ranking, Suspect
from .findings import brief, outcome, reasons, statement
from .quoting import block, code, prose
from .text import counted, score_text

# GitHub drops a job summary of more than 1 MiB whole. The rest of that is for the parts other than the main table.
_MAX_TABLE_BYTES = 700_000
_LISTED_TESTS = 20
_LISTED_WARNINGS = 20
_LISTED_GROUPS = 10
_GROUP_SUSPECTS = 3
_CONTEXT_LINES = 3
_EXCERPT_LINES = 20


def render(ranking: Ranking, top: int) -> str:
    """The best suspect in its context, a table of the first `top`, the groups and the failing tests."""
    parts = [f"## faultloc: {outcome(ranking)}"]
    if ranking.lines:
        parts += [*_lead(ranking), _table(ranking, ranking.top(top))]
    else:
        parts.append("No statement could be ranked." if ranking.failures else "Nothing failed.")
    parts += _groups(ranking)
    if ranking.failures:
        summary = f"<details><summary>{counted(len(ranking.failures), 'failing test')}</summary>"
        parts += [summary, _tests(ranking.failures, _LISTED_TESTS), "</details>"]
    parts += [f"> **Warning:** {prose(warning[:1000])}" for warning in ranking.warnings[:_LISTED_WARNINGS]]
    return "\n\n".join(parts) + "\n"


def _lead(ranking: Ranking) -> list[str]:
    best = ranking.lines[0]
    others = sum(suspect.rank == best.rank for suspect in ranking.lines) - 1
    sentence = f"Look first at {_place(best)}" + (f", which ties with {counted(others, 'other')}." if others else ".")
    first = max(1, best.line - _CONTEXT_LINES)
    last = min(best.end_line + _CONTEXT_LINES, first + _EXCERPT_LINES)
    if not (lines := statement(ranking, best._replace(line=first, end_line=last))):
        return [sentence]
    excerpt = (
        f"{'>' if best.line <= number <= best.end_line else ' '} {number:{len(str(last))}} | {line[:200]}".rstrip()
        for number, line in enumerate(dedent("\n".join(lines).expandtabs(4)).rstrip().split("\n"), first)
    )
    return [sentence, block(excerpt)]


def _table(ranking: Ranking, suspects: Sequence[Suspect]) -> str:
    rows = [
        f"| Rank | {'Chance' if ranking.calibrated else 'Score'} | Where | Statement | Why |",
        "|--:|--:|---|---|---|",
    ]
    size = 0
    for position, suspect in enumerate(suspects):
        cells = (
            str(suspect.rank),
            score_text(ranking, suspect).replace("<", "&lt;"),
            _place(suspect),
            code(brief(" ".join(line.strip() for line in statement(ranking, suspect)), 80)),
            prose(reasons(suspect)[:1000]),
        )
        row = "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"
        if (size := size + len(row.encode()) + 1) > _MAX_TABLE_BYTES:
            rows.append(f"\nAnd {len(suspects) - position:,} more, which the HTML report shows.")
            break
        rows.append(row)
    return "\n".join(rows)


def _groups(ranking: Ranking) -> list[str]:
    if not ranking.groups:
        return []
    parts = [f"### The failures seem to have {counted(len(ranking.groups), 'cause')}"]
    for number, group in enumerate(ranking.groups[:_LISTED_GROUPS], 1):
        parts.append(f"**Group {number}**, {counted(len(group.tests), 'test')}:")
        parts.append(_tests([ranking.failures[position] for position in group.tests], 3))
        if group.lines:
            parts.append(_table(ranking, group.lines[:_GROUP_SUSPECTS]))
    return parts


def _tests(tests: Sequence[TestResult], limit: int) -> str:
    items = [f"- {code(brief(test.id))} {code(brief(test.message))}".rstrip() for test in tests[:limit]]
    return "\n".join(items + [f"- and {len(tests) - limit:,} more"] * (len(tests) > limit))


def _place(suspect: Suspect) -> str:
    return code(f"{suspect.path}:{suspect.line}") + (f" in {code(brief(suspect.function))}" if suspect.function else "")
