"""What variables held in failed tests, and how passing tests differ, from the records of `guest/watch.py`."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from ..runs.run import Value
from .guest.display import HIDDEN
from .guest.watch import Visit
from .journals import Step

_NUMBERS, _TEXTS = ("int", "float"), ("str", "bytes")


class _Held(NamedTuple):
    shown: str
    type: str
    size: float | None  # a number's value, or a length


@dataclass
class _Passing:
    """What one name held at one line in passing tests. Only `tests` that were watched at every visit are counted."""

    tests: set[str] = field(default_factory=set)
    held: set[_Held] = field(default_factory=set)


def values_of(steps: Iterable[Step], failed: Collection[str], passed: Collection[str]) -> tuple[Value, ...]:
    """For each watched line of each `failed` test, the values of one visit.

    That is the visit which the failure ended; or else the one that differs most from `passed` tests; or else the last.
    """
    passing: defaultdict[tuple[str, int, str], _Passing] = defaultdict(_Passing)
    failing: dict[tuple[str, str, int, int], tuple[str, list[Visit]]] = {}
    for step in steps:
        result = step.result or {}
        for path, line, function, extent, visits in result.get("values", ()):
            if result["outcome"] == "failed" and step.id in failed:
                known, earlier = failing.setdefault((step.id, path, line, function), (extent, visits))
                if known == "last" and extent == "all":  # by the end of a failure, `except ... as e` has deleted `e`
                    failing[step.id, path, line, function] = (known, [{**visits[-1], **earlier[0]}])
            elif result["outcome"] == "passed" and step.id in passed:
                for name, held in (entry for visit in visits for entry in visit.items()):
                    passing[path, line, name].held.add(_Held(*held))
                    passing[path, line, name].tests.update([step.id] if extent == "all" else ())

    values = []
    above: dict[tuple[object, ...], str] = {}  # the last contrast of a value in a function, for lines further down
    for (test, path, line, function), (extent, visits) in sorted(failing.items(), key=lambda entry: entry[0][2]):
        contrasts: list[dict[str, str]] = [{} for _ in visits]
        for visit, found in zip(visits, contrasts, strict=True):
            for name, held in visit.items():
                key = (test, path, function, name, held)
                if others := passing.get((path, line, name)):
                    found[name] = _contrast(_Held(*held), others)
                    above[key] = found[name] and f"{found[name]}, at line {line}"
                else:  # the leading lines are often those that no passing test reaches
                    found[name] = above.get(key, "")
        chosen = max(range(len(visits)), key=lambda at: (sum(map(bool, contrasts[at].values())), len(visits[at]), at))
        for name, (shown, _, _) in visits[chosen].items():
            different = len({visit[name] for visit in visits if name in visit})
            if different > 1 and not contrasts[chosen][name]:
                is_last = extent == "all" and chosen == len(visits) - 1
                shown += f" (the last of {different} values)" if is_last else " (it varied)"
            values.append(Value(path, line, test, name, _printable(shown), _printable(contrasts[chosen][name])))
    return tuple(values)


def _contrast(held: _Held, passing: _Passing) -> str:
    """How the passing tests differ, in words, or nothing if they do not differ in any plain way."""
    if not passing.tests or held.shown == HIDDEN:
        return ""
    count = len(passing.tests)
    tests = f"in {count} passing tests" if count > 1 else "in one passing test"
    always = "always" if count > 1 else "it was"
    types = sorted({other.type for other in passing.held})
    if held.type not in types:
        if held.type == "NoneType":
            return f"never {tests}"
        names = " or ".join("None" if name == "NoneType" else name for name in types)
        return f"only {names} {tests}" if len(types) <= 2 else f"never of type {held.type} {tests}"
    alike = [other for other in passing.held if other.type == held.type]
    if len(passing.held) == 1 and _is_whole(held) and _is_whole(alike[0]):
        return "" if alike[0].shown == held.shown else f"{always} {alike[0].shown} {tests}"
    sizes = [other.size for other in alike if other.size is not None]
    if held.size is None or not sizes:
        is_new = held.size is None and _is_whole(held) and all(other.shown != held.shown for other in alike)
        return f"never {tests}" if is_new else ""
    is_number = held.type in _NUMBERS
    if held.size == 0 and 0 not in sizes:
        return f"never {'0' if is_number else 'empty'} {tests}"
    if held.size != held.size:  # NaN
        return f"never {tests}" if all(size == size for size in sizes) else ""
    sizes = [size for size in sizes if size == size] or [held.size]
    low, high = min(sizes), max(sizes)
    if held.size < 0 <= low:
        return f"never negative {tests}"
    if high == 0 and held.size and not is_number and len(types) == 1:
        return f"{always} empty {tests}"
    if low <= held.size <= high or len(types) > 1 or count < 2:
        return ""
    if is_number:
        return f"{low} to {high} {tests}"
    # A text or a list is often longer or shorter than a few others by chance.
    return f"length {low}{f' to {high}' * (high > low)} {tests}" if count >= 5 and held.type not in _TEXTS else ""


def _is_whole(held: _Held) -> bool:
    """Whether its text tells it from every other value. Passing tests' containers and objects are not opened."""
    if "…" in held.shown or held.shown.startswith("<"):
        return False
    return held.type in (*_NUMBERS, *_TEXTS, "bool") or held.shown.startswith(f"{held.type}.")  # a member of an enum


def _printable(text: str) -> str:
    return text.encode("utf-8", "backslashreplace").decode()
