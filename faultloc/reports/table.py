"""The terminal report: the edits that did it, the failing tests and the leading suspects, on one screen."""

from __future__ import annotations

import shlex
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from rich.cells import cell_len
from rich.text import Text

from faultloc_instrument.runs.run import TestResult

from ..ranking import Ranking, Suspect
from . import caveats, excerpts
from .changes import Cause, base_sentences, causes, hidden_slip, proof
from .failures import crash_site, frame_text, is_inside, remarks, stacks_of, symptom
from .findings import leading
from .rows import Screen, packed, shortened
from .text import counted, printable, score_text


class _Detail(NamedTuple):
    """The most to show of each thing. `spacious` allows blank rows.

    With `in_group` 0 the failures are not grouped. `prose_rows` is for a suspect's reasons, and a failure with its
    message; with 0 a suspect is a single row.
    """

    tests: int
    causes: int
    edits: int
    diff_lines: int
    in_group: int
    prose_rows: int
    spacious: bool


_UNLIMITED = _Detail(5, 1000, 1000, 12, 3, 3, True)
_DETAILS = (  # the first that fits the screen is taken
    _Detail(3, 5, 5, 10, 3, 2, True),
    _Detail(2, 3, 3, 6, 2, 2, True),
    _Detail(1, 3, 3, 4, 1, 2, True),
    _Detail(1, 3, 3, 4, 1, 2, False),
    _Detail(1, 3, 3, 4, 1, 1, False),
    _Detail(1, 2, 2, 2, 1, 1, False),
    _Detail(1, 2, 2, 2, 0, 1, False),
    _Detail(1, 2, 1, 2, 0, 0, False),
    _Detail(1, 1, 1, 2, 0, 0, False),
)
_WANTED_EXCERPTS = 2
_LEAST_NAME = 28
_FAILED = "  FAILED "


def render(
    ranking: Ranking,
    top: int | None,
    root: Path | None = None,
    width: int = 120,
    colour: bool = False,
    height: int = 24,
) -> str:
    """The report as text. With `colour` it is highlighted, and with a `root` each place is a link.

    If `top` is None, the report fits `height` rows together with the ranking's warnings, which the caller prints above
    it, and the shell's prompt. Otherwise it has an entry for each of the first `top` suspects, however long that is.
    """
    screen = Screen(root, max(width, 20), colour)
    if top is None:
        warnings = (Text(f"warning: {line}") for warning in ranking.warnings for line in warning.split("\n"))
        return screen.printed(_one_screen(ranking, screen, height - 1 - screen.height(warnings)))
    shown, sharing = ranking.top(top), Counter(suspect.rank for suspect in ranking.lines)
    detail = _UNLIMITED._replace(in_group=min(top or 3, 3))
    rows = list(_opening(ranking, screen, detail))
    for suspect in shown:
        rows += _entry(ranking, [suspect], sharing, screen, detail.prose_rows)
    return screen.printed([*rows, *_ties(shown, sharing), *_closing(ranking, screen, detail)])


def _one_screen(ranking: Ranking, screen: Screen, room: int) -> list[Text]:
    """The report in the most detail that leaves room for a second excerpt, or else fits at all."""
    suspects = leading(ranking, None)
    groups = excerpts.neighbourhoods(suspects)
    sharing = Counter(suspect.rank for suspect in ranking.lines)
    wanted = min(len(groups), 1 if ranking.changes or ranking.groups else _WANTED_EXCERPTS)
    for detail in _DETAILS:
        opening, closing = list(_opening(ranking, screen, detail)), list(_closing(ranking, screen, detail))
        middle = _Suspects(ranking, sharing, screen, room - screen.height([*opening, *closing]))
        excerpted = 0
        for group in groups if detail.prose_rows else ():
            prose_rows = 1 if excerpted else detail.prose_rows
            if not (middle.add(group, prose_rows) or middle.add(group[:1], prose_rows)):
                break
            excerpted += 1
        for suspect in suspects:  # the rows that are left take one suspect each
            if suspect not in middle.shown and not middle.add([suspect], 0):
                break
        rows = [*opening, *middle.rows, *_ties(middle.shown, sharing), *closing]
        if screen.height(rows) <= room and (excerpted >= wanted or not detail.spacious):
            break
    return rows


@dataclass
class _Suspects:
    """The entries that fit into `room` rows. The first is taken even if it does not."""

    ranking: Ranking
    sharing: Counter[int]
    screen: Screen
    room: int
    rows: list[Text] = field(default_factory=list)
    shown: list[Suspect] = field(default_factory=list)

    def add(self, group: Sequence[Suspect], prose_rows: int) -> bool:
        rows = self.rows + _entry(self.ranking, group, self.sharing, self.screen, prose_rows)
        shown = [*self.shown, *group]
        if self.shown and self.screen.height([*rows, *_ties(shown, self.sharing)]) > self.room:
            return False
        self.rows, self.shown = rows, shown
        return True


def _entry(
    ranking: Ranking, group: Sequence[Suspect], sharing: Counter[int], screen: Screen, prose_rows: int
) -> list[Text]:
    tied = sharing[group[0].rank] > 1
    if not prose_rows:
        return [excerpts.one_row(ranking, group[0], tied, screen)]
    return [excerpts.heading(ranking, group[0], tied, screen), *excerpts.excerpt(ranking, group, screen, prose_rows)]


def _opening(ranking: Ranking, screen: Screen, detail: _Detail) -> Iterator[Text]:
    """All that stands above the suspects."""
    gap = [Text()] * detail.spacious
    if not ranking.failures:
        yield from screen.wrapped(caveats.no_suspects(ranking), "green" if caveats.is_green(ranking) else "yellow")
    else:
        tally = f", {ranking.passed:,} passed" + f", {ranking.skipped:,} skipped" * (ranking.skipped > 0)
        yield Text.assemble((f"{counted(len(ranking.failures), 'test')} failed", "bold red"), tally)
        yield from screen.wrapped(caveats.extent_note(ranking), "yellow")
    if slip := hidden_slip(ranking):
        code = screen.code(ranking, slip.path, [slip.at]).values()
        lead = Text.assemble(
            (f"The likeliest slip ({score_text(ranking, slip)}): ", "bold"), screen.place(slip.path, slip.at)
        )
        yield from (*gap, screen.fitted(Text("  ").join([lead, *code])) if lead.cell_len < screen.width else lead)
    found = causes(ranking)
    for cause in found[: detail.causes]:
        yield from (*gap, *_cause(ranking, cause, screen, detail))
    if (hidden := len(found) - detail.causes) > 0:
        yield Text(f"And {counted(hidden, 'more cause')} among your edits, which --top 10 shows.", "dim")
    cured = {test.id for cause in found for test in cause.tests}
    groups = ranking.groups if detail.in_group else ()
    grouped = {ranking.failures[position].id for group in groups for position in group.tests} - cured
    if grouped:
        yield from _groups(ranking, cured, screen, detail)
    if others := [test for test in ranking.failures if test.id not in cured and test.id not in grouped]:
        untried = found and all(test.at_base == "unknown" and not test.flaky and not test.obstacle for test in others)
        heading = "Also failing, but not tried:" if untried else "Also failing:"
        yield from (*gap, Text(heading, "bold")) if found or grouped else ()
        yield from _failures(others, screen, detail)
    if ranking.lines:
        yield Text()
        if grouped:
            yield Text("All failures together", "bold")


def _cause(ranking: Ranking, cause: Cause, screen: Screen, detail: _Detail) -> Iterator[Text]:
    yield from screen.wrapped(f"{proof(ranking, cause)}:", "bold")
    for edit in cause.edits[: detail.edits]:
        yield from screen.edit(edit, detail.diff_lines)
    if rest := [f"{edit.path}:{edit.line}" for edit in cause.edits[detail.edits :]]:
        yield screen.fitted(Text(printable(f"  and {len(rest):,} more: {', '.join(rest[:10])}"), "dim"))
    yield from _failures(cause.tests, screen, detail)


def _groups(ranking: Ranking, cured: set[str], screen: Screen, detail: _Detail) -> Iterator[Text]:
    """The failures that no edit explains, by their likely cause."""
    groups = [
        (group.lines, tests)
        for group in ranking.groups
        if (tests := [test for at in group.tests if (test := ranking.failures[at]).id not in cured])
    ]
    for number, (lines, tests) in enumerate(groups[: detail.causes], 1):
        title = f"Likely cause {number} of {len(groups)}" if len(groups) > 1 else "Another cause"
        yield from [Text()] * detail.spacious
        yield Text(f"{title}: {counted(len(tests), 'test')}", "bold")
        yield from _failures(tests, screen, detail._replace(tests=min(detail.tests, detail.in_group, 2)), False)
        sharing = Counter(suspect.rank for suspect in lines)
        for suspect in lines[: detail.in_group]:
            yield excerpts.one_row(ranking, suspect, sharing[suspect.rank] > 1, screen)
        if not lines:
            yield Text("  None of the project's code ran.", "dim")
    if (hidden := len(groups) - detail.causes) > 0:
        yield Text(f"And {counted(hidden, 'more likely cause')}, which --top 10 shows.", "dim")


def _failures(tests: Sequence[TestResult], screen: Screen, detail: _Detail, count: bool = True) -> Iterator[Text]:
    """The first few failures, and the stacks of the first one that crashed. Those that tell least come last."""
    ordered = sorted(tests, key=lambda test: test.at_base == "failed" or test.flaky or bool(test.obstacle))
    shown = ordered[: detail.tests + (count and len(tests) == detail.tests + 1)]  # as long as "and 1 more"
    if len(shown) < len(tests):
        shown = [test for test in shown if test.at_base != "failed"] or shown
    crashed = next((test for test in shown if crash_site(test)), None)
    whole = (cell_len(f"{_FAILED}{test.id} {remarks(test)}".rstrip() + f"  {symptom(test)}") for test in shown)
    with_files = max(whole, default=0) <= screen.width  # for all or for none, so that the names can be compared
    for test in shown:
        yield from _failure(test, screen, detail.prose_rows > 1, with_files)
        if test is crashed:
            yield from _stacks(test, screen, max(detail.prose_rows, 1))
    if count and len(tests) > len(shown):
        is_old = all(test.at_base == "failed" for test in tests if test not in shown)
        yield Text(f"  and {len(tests) - len(shown):,} more" + ", which already failed" * is_old, "dim")


def _failure(test: TestResult, screen: Screen, two_rows: bool, with_file: bool) -> Iterator[Text]:
    """The test's name gives way to its message, which is the part that the user does not know yet."""
    message, remark = symptom(test), f" {remarks(test)}".rstrip()
    room = screen.width - len(_FAILED) - len(remark)
    beside = room - 2 - cell_len(message)
    name = shortened(test.id, max(beside, _LEAST_NAME), with_file)
    apart = two_rows and message and (cell_len(name) > beside or "…" in name) and not crash_site(test)
    row = Text.assemble((_FAILED, "red"), shortened(test.id, room, False) if apart else name, (remark, "yellow"))
    if apart:
        yield from (row, screen.fitted(Text(" " * len(_FAILED) + message, "dim")))
    else:
        yield screen.fitted(row + Text(f"  {message}".rstrip(), "dim"))


def _stacks(test: TestResult, screen: Screen, most: int) -> Iterator[Text]:
    for position, stack in enumerate(stacks_of(test)[:3]):
        frames = [frame for frame in reversed(stack.frames) if is_inside(frame.path)][:8]
        if frames:
            text = f"{stack.label}: {', from '.join(dict.fromkeys(map(frame_text, frames)))}"
            yield from screen.wrapped(text, "dim", len(_FAILED), 1 if position else most)


def _ties(shown: Sequence[Suspect], sharing: Counter[int]) -> Iterator[Text]:
    last = max((suspect.rank for suspect in shown), default=0)
    if hidden := sharing[last] - sum(suspect.rank == last for suspect in shown):
        yield Text(f"{'':{excerpts.MARGIN}}and {hidden:,} more tied at rank {last}", "dim")


def _closing(ranking: Ranking, screen: Screen, detail: _Detail) -> Iterator[Text]:
    """All that stands below the suspects."""
    if ranking.failures or ranking.lines:
        yield from [Text()] * detail.spacious
    if ranking.failures and not ranking.lines and not ranking.changes:
        yield Text(caveats.no_suspects(ranking), "yellow")
    spots = caveats.blind_spot_notes(ranking)
    for note in (caveats.doubt_note(ranking), *spots[: detail.causes + 1]):
        yield from screen.wrapped(note, "yellow")
    if (more := len(spots) - detail.causes - 1) > 0:
        yield Text(f"And {counted(more, 'more blind spot')}, which --top 10 shows.", "yellow")
    sentences = [*base_sentences(ranking), caveats.interpreter_note(ranking)]
    if ranking.lines:
        best = ranking.lines[0]
        meaning = "% = chance of being the fault" if ranking.calibrated else "Scores are not probabilities"
        sentences.append(f"{meaning}." if ranking.model == "default" else f"{meaning} ({ranking.model}).")
        sentences.append(f"More: faultloc explain {shlex.quote(f'{best.path}:{best.at}')}")
    for row in packed([printable(sentence) for sentence in sentences if sentence], " ", screen.width):
        yield from [Text(row, "dim")] if "More: faultloc" in row else screen.wrapped(row, "dim")
