"""Signals from where the failures surfaced, and from what flows into those places."""

from __future__ import annotations

import re
from collections import Counter
from functools import partial

import numpy as np

from faultloc_instrument.runs.run import TestResult

from .formulas import Floats
from .neighbours import Neighbours
from .reasons import Evidence, Reason, code
from .spectrum import Spectrum

_STACKS = 30
_NAMES = ("in_traceback", "innermost", "raised_here", "traceback_closeness", "guards_raise", "feeds_traceback")
_SELF = frozenset({"self", "cls", "this"})
_EXCEPTION = re.compile(r"(?:\w+\.)*([A-Za-z_]\w*)(?::|$)")
Stacks = dict[tuple[int, ...], TestResult]
"""The commonest stacks of candidates, innermost first, each with one of the tests that failed so."""


def traceback_signals(spectrum: Spectrum, around: Neighbours) -> Evidence:
    """Each is averaged over the failing tests."""
    found = {name: np.zeros(len(spectrum)) for name in _NAMES}
    each = [(spectrum.stack(test), spectrum.run.tests[test]) for test in spectrum.failing]
    tests, stacks = dict(reversed(each)), {}
    for stack, count in Counter(stack for stack, _ in each).most_common(_STACKS):
        if not stack:
            continue
        stacks[stack], share = tests[stack], count / len(spectrum.failing)
        raised = around.symbol[stack[0]] in ("raise", "assert")
        innermost = next((at for at in stack if around.symbol[at] not in ("raise", "assert")), stack[0])
        found["in_traceback"][list(stack)] += share
        found["traceback_closeness"][list(stack)] += share / np.arange(1, len(stack) + 1)
        found["innermost"][innermost] += share
        if raised:
            found["raised_here"][stack[0]] += share
            if (guard := around.parent[stack[0]]) >= 0 and around.symbol[guard] != "function":
                found["guards_raise"][guard] += share
        feeds = [_feeding(spectrum, around, frame) / depth for depth, frame in enumerate(stack[:3], 1)]
        found["feeds_traceback"] += share * np.max(feeds, axis=0)
    closeness = found["traceback_closeness"]
    signals = {
        **found,
        "function_in_traceback": around.unit_max(found["in_traceback"]),
        "function_closeness": around.unit_max(closeness),
        "reader_closeness": around.or_users(closeness) - closeness,
        "just_before_traceback": np.where(around.next >= 0, closeness[around.next], 0),
    }
    return Evidence(dict(signals), [Reason(" ".join(signals), partial(_part_in_failure, around, stacks))])


def _feeding(spectrum: Spectrum, around: Neighbours, start: int) -> Floats:
    """A backward slice by names: 1 for what sets a name that `start` reads, 1/2 for what feeds that, and so on."""
    result = np.zeros(len(spectrum))
    wanted = dict.fromkeys(_read_at(around, start), 1.0)
    earlier = around.previous[start]
    while earlier >= 0:
        facts = spectrum.facts[earlier]
        if weight := max((wanted.get(name, 0.0) for name in facts.writes), default=0.0):
            result[earlier] = weight
            for name in set(facts.names) - _SELF:
                wanted[name] = max(wanted.get(name, 0.0), weight / 2)
        earlier = around.previous[earlier]
    for candidate in spectrum.studied:  # attributes are set in other methods
        facts = spectrum.facts[candidate]
        if facts.writes and not _SELF.isdisjoint(facts.names[:1]) and around.unit[candidate] != around.unit[start]:
            result[candidate] = max(wanted.get(name, 0.0) for name in facts.writes) / 2
    return result


def _read_at(around: Neighbours, candidate: int) -> set[str]:
    """The names in a statement; for a `raise`, those in its condition too."""
    names = set(around.spectrum.facts[candidate].names)
    if (guard := around.parent[candidate]) >= 0 and around.symbol[candidate] == "raise":
        names.update(around.spectrum.facts[guard].names)
    return names - _SELF


def exception_in(message: str) -> str:
    """The name of the exception that a Python failure's message begins with, if it does."""
    return match[1] if (match := _EXCEPTION.match(message.partition("\n")[0])) else ""


def failure_noun(test: TestResult, path: str) -> str:
    """What to call a failure in a file of this language: "the `KeyError`", "the crash"."""
    if test.kind in ("crash", "timeout"):
        return "the crash" if test.kind == "crash" else "the hang"
    name = exception_in(test.message) if path.endswith(".py") else ""
    return f"the {code(name)}" if name else "the failure"


def _part_in_failure(around: Neighbours, stacks: Stacks, candidate: int) -> str:
    """The closest tie that a statement has to the place where a test failed."""
    ways = (_on_stack, _guarding, _setting, _preceding)
    said = (way(around, stack, test, candidate) for way in ways for stack, test in stacks.items())
    return next(filter(None, said), "")


def _on_stack(around: Neighbours, stack: tuple[int, ...], test: TestResult, candidate: int) -> str:
    if candidate not in stack:
        return ""
    spectrum = around.spectrum
    noun = failure_noun(test, spectrum.path(candidate))
    depth = max(at for at, frame in enumerate(test.frames) if spectrum.find(frame.path, frame.line) == candidate)
    if depth + 1 < len(test.frames):
        callee = test.frames[depth + 1].function
        if callee and not callee.startswith("<"):
            return f"its call to {code(callee)} led to {noun}"
        return f"{noun} arose in something that it called"
    if test.kind == "timeout":
        return "the test was here when its time ran out"
    return f"{noun} {'was raised' if '`' in noun else 'happened'} here"


def _guarding(around: Neighbours, stack: tuple[int, ...], test: TestResult, candidate: int) -> str:
    if around.parent[stack[0]] != candidate or around.symbol[candidate] not in (
        "if",
        "elif",
        "while",
        "except",
        "case",
    ):
        return ""
    return f"it lets the test reach {_scene(around, stack, test, stack[0], candidate)}"


def _setting(around: Neighbours, stack: tuple[int, ...], test: TestResult, candidate: int) -> str:
    spectrum = around.spectrum
    facts, is_outside = spectrum.facts[candidate], not spectrum.statements[candidate].scope
    for frame in stack[:3]:
        if around.unit[frame] == around.unit[candidate]:
            reaches = candidate < frame
        elif is_outside:
            reaches = bool(((spectrum.users == frame) & (spectrum.definitions == candidate)).any())
        else:
            reaches = not _SELF.isdisjoint(facts.names[:1])
        if reaches and (names := [name for name in facts.writes if name in _read_at(around, frame)]):
            return f"it sets {code(names[0])} for {_scene(around, stack, test, frame, candidate)}"
    return ""


def _preceding(around: Neighbours, stack: tuple[int, ...], test: TestResult, candidate: int) -> str:
    if (following := int(around.next[candidate])) not in stack[:2] or around.symbol[candidate] == "function":
        return ""
    return f"it runs just before {_scene(around, stack, test, following, candidate)}"


def _scene(around: Neighbours, stack: tuple[int, ...], test: TestResult, frame: int, seen_from: int) -> str:
    """Such as: line 12, where the `KeyError` arose."""
    noun, place = failure_noun(test, around.spectrum.path(frame)), around.where(frame, seen_from)
    return f"{place}, where {noun} arose" if frame == stack[0] else f"{place}, whose call led to {noun}"
