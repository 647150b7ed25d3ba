"""All the evidence for one line of a ranking."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path

from rich.text import Text

from faultloc_instrument.runs.run import Frame, Stack, TestResult
from faultloc_instrument.system.files import read_text

from ..ranking import Ranking, Suspect
from . import caveats
from .changes import Cause, base_note, causes, proof, touches
from .failures import failing_tests, frame_text, is_inside, remarks, stacks_of, symptom
from .findings import leading, span
from .rows import Screen
from .text import counted, printable, score_text

_CONTEXT = 4
_STATEMENT_LINES = 15
_DIFF_LINES = 30
_TESTS = 5
_MESSAGE_LINES = 8
_FRAMES = 12


def render(ranking: Ranking, path: str, line: int, root: Path, width: int, colour: bool) -> str:
    """The explanation as text."""
    screen = Screen(root if colour else None, width, colour)
    holding = [each for each in ranking.lines if each.path == path and each.line <= line <= each.end_line]
    suspect = max(holding, key=lambda each: (each.at == line, each.line), default=None)
    here = suspect or Suspect(0, path, line, line, "", 0, 0, 0, ())
    found = [cause for cause in causes(ranking) if any(touches(edit, here) for edit in cause.edits)]
    parts = [list(_cause(ranking, cause, screen)) for cause in found]
    if suspect:
        parts += [list(_source(ranking, suspect, screen)), *_evidence(ranking, suspect, screen)]
    elif not found and ranking.lines:
        parts.append(screen.wrapped(f"{path}:{line} is no suspect: no failing test ran a statement there or uses one."))
    elif not found:
        parts.append(screen.wrapped(f"No line is a suspect. {caveats.no_suspects(ranking)}"))
    cured = [test for cause in found for test in cause.tests]
    if tests := cured or failing_tests(ranking, here):
        parts += _failures(ranking, tests, max(len(tests), 0 if cured else here.failed), here, screen)
    if suspect or found:
        notes = [base_note(ranking), *caveats.notes(ranking), *caveats.blind_spot_notes(ranking)]
        parts.append([row for note in notes for row in screen.wrapped(note, "dim")])
    if path in ranking.sources and (root / path).is_file() and read_text(root / path) != ranking.sources[path]:
        parts.append(screen.wrapped(f"{path} has changed since; these are its lines as they were.", "yellow"))
    return screen.printed([row for part in parts if part for row in (Text(), *part)][1:])


def _cause(ranking: Ranking, cause: Cause, screen: Screen) -> Iterator[Text]:
    yield from screen.wrapped(f"{proof(ranking, cause)}:", "bold")
    for edit in cause.edits:
        yield from screen.edit(edit, _DIFF_LINES)


def _source(ranking: Ranking, suspect: Suspect, screen: Screen) -> Iterator[Text]:
    """The statement among its neighbours, with the scores of the leading suspects in the margin."""
    yield screen.place(suspect.path, suspect.at) + Text(f"  in {printable(suspect.function)}" * bool(suspect.function))
    first, last = span(suspect)
    last = min(last, first + _STATEMENT_LINES)
    numbers = sorted({suspect.line, *range(first - _CONTEXT, last + _CONTEXT + 1)})
    scored = (*reversed(leading(ranking, None)), suspect)
    scores = {each.at: score_text(ranking, each) for each in scored if each.path == suspect.path}
    code = screen.code(ranking, suspect.path, numbers)
    written = [number for number, text in code.items() if text or number == suspect.at]
    for number in (number for number in code if written[0] <= number <= written[-1]):
        mark = ">" if number == suspect.at else " "
        margin = Text.assemble((scores.get(number, "").rjust(6), "yellow"), (f" {mark}", "bold"))
        row = margin + Text(f" {number:{len(str(numbers[-1]))}}  ", "dim") + code[number]
        row.rstrip()
        yield row if first <= number <= last else screen.fitted(row)


def _evidence(ranking: Ranking, suspect: Suspect, screen: Screen) -> Iterator[list[Text]]:
    tied = sum(other.rank == suspect.rank for other in ranking.lines) - 1
    yield screen.wrapped(
        f"Rank {suspect.rank:,} of {len(ranking.lines):,}{f', tied with {tied:,} more' * (tied > 0)}; "
        f"{'chance of being the fault' if ranking.calibrated else 'score'} {score_text(ranking, suspect)} "
        f"({ranking.model} model)."
    )
    counts = f"run by {suspect.failed:,} failing and {counted(suspect.passed, 'passing test')}"
    sections = {
        "Values when a failing test got here": suspect.values,
        "Why": suspect.why or (counts,),
        "Hint, not a fix": (suspect.hint,) * bool(suspect.hint),
    }
    for title, items in sections.items():
        if items:
            yield [Text(title, "bold"), *(row for item in items for row in _item(item, screen))]


def _item(text: str, screen: Screen) -> list[Text]:
    rows = screen.wrapped(text, indent=4)
    return [Text("  - ") + row[4:] for row in rows[:1]] + rows[1:]


def _failures(
    ranking: Ranking, tests: Sequence[TestResult], count: int, suspect: Suspect, screen: Screen
) -> Iterator[list[Text]]:
    """One failure in full, the others in short, and how to run the one again."""

    def passes_through(test: TestResult) -> bool:
        return any(_is_in(frame, suspect) for stack in stacks_of(test) for frame in stack.frames)

    first, *others = sorted(tests, key=lambda test: (test.at_base == "failed", not passes_through(test)))
    rows = [_name(first)]
    message = first.message.strip().split("\n") if first.message.strip() else []
    rows += [Text(f"  {printable(line[:400])}".rstrip()) for line in message[:_MESSAGE_LINES]]
    rows += [Text("  …", "dim")] * (len(message) > _MESSAGE_LINES)
    for stack in stacks_of(first):
        # Programs catch exceptions all the time. One matters here only if it came through the suspect.
        if stack.label != "swallowed" or any(_is_in(frame, suspect) for frame in stack.frames):
            rows += _stack(ranking, stack, suspect, screen)
    yield rows
    rows = []
    for test in others[: _TESTS - 1]:
        rows += [_name(test), *screen.wrapped(symptom(test), "dim", 2, 1)]
    yield rows + [Text(f"and {count - _TESTS:,} more", "dim")] * (count > _TESTS)
    if first.command:
        yield [Text("To run it again, from the project's folder", "bold"), Text(f"  {printable(first.command)}")]


def _name(test: TestResult) -> Text:
    return Text.assemble(("FAILED ", "red"), (printable(test.id), "bold"), (f" {remarks(test)}".rstrip(), "yellow"))


def _stack(ranking: Ranking, stack: Stack, suspect: Suspect, screen: Screen) -> Iterator[Text]:
    """Innermost frame first, as gdb has it. Of a stretch of frames outside the project, only the innermost is named."""
    label = stack.label[:1].upper() + stack.label[1:]
    yield from screen.wrapped(f"{label}: {stack.message.strip()}".partition("\n")[0], "bold", 2, 2)
    frames = stack.frames[::-1]
    kept = [f for at, f in enumerate(frames) if is_inside(f.path) or at == 0 or is_inside(frames[at - 1].path)]
    kept = [frame for at, frame in enumerate(kept) if at == 0 or frame != kept[at - 1]]  # a recursion
    kept = kept if len(kept) <= _FRAMES else [*kept[: _FRAMES - 2], *kept[-2:]]
    for frame in kept:
        mark = ">" if _is_in(frame, suspect) else " "
        yield Text.assemble((f"  {mark} ", "bold"), (frame_text(frame), "cyan" if is_inside(frame.path) else "dim"))
        for code in screen.code(ranking, frame.path, [frame.line]).values():
            yield screen.fitted(Text(" " * 8) + code)
    if hidden := len(frames) - len(kept):
        yield Text(f"    ({counted(hidden, 'frame')} left out)", "dim")


def _is_in(frame: Frame, suspect: Suspect) -> bool:
    return frame.path == suspect.path and suspect.line <= frame.line <= suspect.end_line
