"""The edits whose undoing makes failing tests pass, in the words that every report uses."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from faultloc_instrument.runs.run import Edit, TestResult

from ..ranking import Ranking, Suspect
from .text import brief, counted, short_commit

_LEAST_LEAD, _PLAIN_LINES = 0.25, 2


class Cause(NamedTuple):
    """Edits, the likeliest first, and the failing tests that pass once all of them are undone."""

    edits: tuple[Edit, ...]
    tests: tuple[TestResult, ...]


def causes(ranking: Ranking) -> list[Cause]:
    """The ranking's changes, with those that cure the same tests put together, since they only work together."""
    together: dict[frozenset[str], list[Edit]] = {}
    for edit in ranking.changes:
        together.setdefault(frozenset(edit.tests), []).append(edit)
    found = (
        Cause(tuple(edits), tuple(test for test in ranking.failures if test.id in ids))
        for ids, edits in together.items()
    )
    return [cause for cause in found if cause.tests]  # `--failing` may have left all of its tests out


def proof(ranking: Ranking, cause: Cause) -> str:
    """`Both failing tests pass without this edit`."""
    cured, failing = len(cause.tests), len(ranking.failures)
    if cured < failing:
        tests = f"{cured:,} of the {failing:,} failing tests"
    else:
        tests = {1: "The failing test", 2: "Both failing tests"}.get(failing, f"All {failing:,} failing tests")
    verb = "passes" if cured == 1 else "pass"
    if len(cause.edits) == 1:
        return f"{tests} {verb} without this edit"
    return f"{tests} {verb} once these {len(cause.edits):,} edits are undone together"


def proof_at(ranking: Ranking, cause: Cause, edit: Edit) -> str:
    """The proof for a place that shows one edit alone, such as an annotation. It names the edits that go with it."""
    others = [f"{other.path}:{other.line}" for other in cause.edits if other is not edit]
    alone = proof(ranking, cause._replace(edits=(edit,)))
    more = f" and {len(others) - 3:,} more" if len(others) > 3 else ""
    return brief(f"{alone} and {', '.join(others[:3])}{more}", 600) if others else alone


def origin(edit: Edit) -> str:
    """`commit 9f8e7d6 "Add bulk tiers"`, or `not committed`."""
    if not edit.commit:
        return "not committed"
    return f"commit {short_commit(edit.commit)}" + (f' "{brief(edit.subject)}"' if edit.subject.strip() else "")


def touches(edit: Edit, suspect: Suspect) -> bool:
    """Whether an edit lies in a suspect's statement."""
    return edit.path == suspect.path and edit.line <= suspect.end_line and suspect.line <= edit.end_line


def suspect_at(ranking: Ranking, edit: Edit) -> Suspect | None:
    """The best suspect whose statement an edit lies in."""
    return next((suspect for suspect in ranking.lines if touches(edit, suspect)), None)


def hidden_slip(ranking: Ranking) -> Suspect | None:
    """The first suspect, if the edits do not point it out: it is one of many lines, or in a function that one calls."""
    found, first = causes(ranking), next(iter(ranking.lines), None)
    if not found or not first or not ranking.calibrated or first.score < _LEAST_LEAD:
        return None
    own = (cause.edits for cause in found if any(touches(edit, first) for edit in cause.edits))
    is_plain = any(sum(edit.end_line - edit.line + 1 for edit in edits) <= _PLAIN_LINES for edits in own)
    return None if is_plain else first


def message_lines(ranking: Ranking, cause: Cause, edit: Edit) -> list[str]:
    """An edit as an annotation: the proof and the commit, the diff, and the values there if any are known."""
    values = suspect.values if (suspect := suspect_at(ranking, edit)) else ()
    lines = [f"{proof_at(ranking, cause, edit)} ({origin(edit)})", *diff_lines(edit, 10)]
    return lines + [f"Values: {'. '.join(values)}"] * bool(values)


def untouched(ranking: Ranking, suspects: Iterable[Suspect]) -> list[Suspect]:
    """The suspects that no edit marks already, for outputs that would put two marks on one line."""
    edits = [edit for cause in causes(ranking) for edit in cause.edits]
    return [
        suspect
        for suspect in suspects
        if not any(edit.path == suspect.path and edit.line == edit.end_line == suspect.at for edit in edits)
    ]


def diff_lines(edit: Edit, most: int, width: int = 200) -> list[str]:
    """About `most` lines of an edit's diff, from both its sides, without their common indent. Not yet printable.

    Where the first difference would lie beyond `width`, the start of each line gives way to `…`.
    """
    lines = edit.diff.rstrip("\n").expandtabs(4).split("\n") if edit.diff.strip() else []
    old, new = ([line[1:].rstrip("\r") for line in lines if line.startswith(sign)] for sign in "-+")
    if not old and not new:  # a note, as for a binary file
        return [line[:width] for line in lines[:most]]
    kept_old = min(len(old), max(most - len(new), most // 2))
    shown = [("-", line) for line in old[:kept_old]] + [("+", line) for line in new[: most - kept_old]]
    cut = min((len(line) - len(line.lstrip()) for _, line in shown if line.strip()), default=0)
    same = common_start(old[0], new[0]) if len(old) == len(new) == 1 else 0
    mark = "…" if same - cut > width - 16 else ""
    cut = same - width // 2 if mark else cut
    rows = [f"{sign} {mark}{line[cut : cut + width]}".rstrip() for sign, line in shown]
    hidden = len(old) + len(new) - len(shown)
    return rows + [f"  and {counted(hidden, 'more line')}"] * (hidden > 0)


def common_start(one: str, other: str) -> int:
    """How many characters two texts share at their start."""
    pairs = enumerate(zip(one, other, strict=False))
    return next((at for at, (left, right) in pairs if left != right), min(len(one), len(other)))


def base_note(ranking: Ranking) -> str:
    """Which base was taken, and which failures are not the changes' doing. Empty if there is no base."""
    return " ".join(base_sentences(ranking))


def base_sentences(ranking: Ranking) -> Iterator[str]:
    """The sentences of `base_note`."""
    if not ranking.base or not ranking.failures:
        return
    counts = Counter(test.at_base for test in ranking.failures)
    commit = short_commit(ranking.base.commit)
    yield f"Compared with {commit} ({brief(ranking.base.chosen_by)})."
    if counts["failed"]:
        yield f"{counted(counts['failed'], 'test')} already failed at {commit}."
    if new := counts["new"]:
        yield f"{counted(new, 'failing test')} {'is' if new == 1 else 'are'} new."
