"""A summary in Markdown, for a CI job's page or a comment on a pull request."""

from __future__ import annotations

from collections.abc import Sequence
from textwrap import dedent

from faultloc_instrument.runs.run import TestResult

from ..ranking import Ranking, Suspect
from .caveats import all_warnings, is_green, no_suspects, notes, outcome
from .changes import Cause, base_note, causes, diff_lines, origin, proof
from .failures import remarks, symptom
from .findings import leading, reasons, source, span, statement
from .quoting import block, code, prose
from .text import brief, counted, score_text

# GitHub drops a job summary of more than 1 MiB whole. The rest of that is for the parts other than the main table.
_MAX_TABLE_BYTES = 700_000
_LISTED_TESTS = 20
_LISTED_WARNINGS = 20
_LISTED_GROUPS = 10
_GROUP_SUSPECTS = 3
_LISTED_CAUSES = 5
_LISTED_EDITS = 5
_CURED_TESTS = 5
_DIFF_LINES = 20
_CONTEXT_LINES = 3
_EXCERPT_LINES = 20


def render(ranking: Ranking, top: int | None) -> str:
    """The edits that broke tests or else the best suspect, a table of the leading ones, and the failing tests."""
    parts = [f"## faultloc: {outcome(ranking)}"]
    found = causes(ranking)
    parts += [part for cause in found[:_LISTED_CAUSES] for part in _cause(ranking, cause)]
    if len(found) > _LISTED_CAUSES:
        parts.append(f"And {counted(len(found) - _LISTED_CAUSES, 'more cause')}, which the HTML report shows.")
    if ranking.lines:
        parts += [*([] if found else _lead(ranking)), _table(ranking, leading(ranking, top))]
    elif not found:
        parts.append("Nothing failed." if is_green(ranking) else no_suspects(ranking))
    parts += [prose(note[:1000]) for note in (base_note(ranking), *notes(ranking)) if note]
    parts += _groups(ranking)
    listed = {test.id for cause in found[:_LISTED_CAUSES] for test in cause.tests[:_CURED_TESTS]}
    if any(test.id not in listed for test in ranking.failures):
        summary = f"<details><summary>{counted(len(ranking.failures), 'failing test')}</summary>"
        parts += [summary, _tests(ranking.failures, _LISTED_TESTS), "</details>"]
    parts += [f"> **Warning:** {prose(warning[:1000])}" for warning in all_warnings(ranking)[:_LISTED_WARNINGS]]
    return "\n\n".join(parts) + "\n"


def _cause(ranking: Ranking, cause: Cause) -> list[str]:
    parts = [f"### {proof(ranking, cause)}"]
    for edit in cause.edits[:_LISTED_EDITS]:
        parts.append(f"{code(f'{edit.path}:{edit.line}')}, {prose(origin(edit))}")
        lines = [line if line.startswith(("-", "+")) else f"# {line.strip()}" for line in diff_lines(edit, _DIFF_LINES)]
        parts += [block(lines, "diff")] * bool(lines)
    if len(cause.edits) > _LISTED_EDITS:
        parts.append(f"And {counted(len(cause.edits) - _LISTED_EDITS, 'more edit')}, which the HTML report shows.")
    return [*parts, _tests(cause.tests, _CURED_TESTS)]


def _lead(ranking: Ranking) -> list[str]:
    best = ranking.lines[0]
    others = sum(suspect.rank == best.rank for suspect in ranking.lines) - 1
    sentence = f"Look first at {_place(best)}" + (f", which ties with {counted(others, 'other')}." if others else ".")
    start, end = span(best)
    first = max(1, start - _CONTEXT_LINES)
    last = min(end + _CONTEXT_LINES, first + _EXCERPT_LINES)
    if not (lines := source(ranking, best.path)[first - 1 : last]):
        return [sentence]
    excerpt = (
        f"{'>' if start <= number <= end else ' '} {number:{len(str(last))}} | {line[:200]}".rstrip()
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
    words = (("-", code(brief(test.id)), remarks(test), code(symptom(test))) for test in tests[:limit])
    items = [" ".join(filter(None, item)) for item in words]
    return "\n".join(items + [f"- and {len(tests) - limit:,} more"] * (len(tests) > limit))


def _place(suspect: Suspect) -> str:
    return code(f"{suspect.path}:{suspect.at}") + (f" in {code(brief(suspect.function))}" if suspect.function else "")
