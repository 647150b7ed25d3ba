"""Signals from a failure's further stacks: earlier exceptions, and where a sanitizer saw memory freed or allocated."""

from __future__ import annotations

from functools import partial

import numpy as np

from faultloc_instrument.runs.run import Stack, TestResult

from .neighbours import Neighbours, spread_out
from .reasons import Evidence, Reason, code
from .spectrum import Spectrum
from .statements import Place
from .traceback_signals import exception_in, failure_noun

_READ_TESTS = 30
_ROUTINE = 5  # an exception that more passing tests swallow too is not worth telling of
_SIGNAL_OF = {
    "caused by": "cause_closeness",
    "while handling": "cause_closeness",
    "swallowed": "swallowed_closeness",
    "freed here": "freed_here",
    "allocated here": "allocated_here",
}
_HANDLER = "handles_error"
Seen = dict[int, tuple[TestResult, Stack]]
"""For a candidate, a failure and the stack of it in which the candidate stands nearest to the end."""


def stack_signals(spectrum: Spectrum, around: Neighbours) -> Evidence:
    """1 for the innermost statement of such a stack, 1/2 for its caller, and so on; averaged over the failing tests."""
    tests = [spectrum.run.tests[spectrum.failing[row]] for row in spread_out(len(spectrum.failing), _READ_TESTS)]
    signals = {name: np.zeros(len(spectrum)) for name in (*_SIGNAL_OF.values(), _HANDLER)}
    seen: dict[str, Seen] = {name: {} for name in signals}
    for test in tests:
        closeness: dict[tuple[str, int], float] = {}
        for stack in (stack for stack in test.stacks if stack.label in _SIGNAL_OF):
            name = _SIGNAL_OF[stack.label]
            found = [(name, candidate, 1 / depth) for depth, candidate in enumerate(spectrum.among(stack.frames), 1)]
            handlers = _handlers(spectrum, stack)
            found += [(_HANDLER, candidate, 1.0) for candidate in handlers]
            is_routine = stack.label == "swallowed" and any(spectrum.passed[at] > _ROUTINE for at in handlers)
            for signal, candidate, value in found:
                if value > closeness.get((signal, candidate), 0.0):
                    closeness[signal, candidate] = value
                    if not is_routine:
                        seen[signal][candidate] = test, stack
        for (signal, candidate), value in closeness.items():
            signals[signal][candidate] += value / len(tests)
    errors = np.maximum(signals["cause_closeness"], signals["swallowed_closeness"])
    memory = np.maximum(signals["freed_here"], signals["allocated_here"])
    reasons = [
        Reason(f"{name} function_of_earlier_error", partial(_raised, spectrum, seen[name]), worth_knowing=True)
        for name in ("cause_closeness", "swallowed_closeness")
    ]
    reasons += [
        Reason(f"{name} function_of_memory", partial(_memory, spectrum, seen[name]), worth_knowing=True)
        for name in ("freed_here", "allocated_here")
    ]
    reasons.append(Reason(_HANDLER, partial(_caught, seen[_HANDLER]), worth_knowing=True))
    functions = {"function_of_earlier_error": around.unit_max(errors), "function_of_memory": around.unit_max(memory)}
    return Evidence({**signals, **functions}, reasons)


def _handlers(spectrum: Spectrum, stack: Stack) -> list[int]:
    """The `except` that caught an exception. Its stack begins inside the `try`."""
    if not stack.frames or not (place := spectrum.program.locate(stack.frames[0].path, stack.frames[0].line)):
        return []
    statements, position = spectrum.program.tree(place.file).statements, place.position
    while position and statements[position].symbol not in ("try", "function"):
        position = statements[position].parent
    clauses = [
        candidate
        for at in range(place.position, len(statements) if position else 0)
        if statements[at].parent == position and statements[at].symbol == "except"
        if (candidate := spectrum.index.get(Place(place.file, at))) is not None
    ]
    return clauses[-1:]  # those before it were tried, and did not match


def _exception(stack: Stack) -> str:
    return code(name) if (name := exception_in(stack.message)) else "an exception"


def _at(path: str, line: int) -> str:
    return f"{path.rpartition('/')[2]}:{line}"


def _raised(spectrum: Spectrum, seen: Seen, candidate: int) -> str:
    if candidate not in seen:
        return ""
    test, stack = seen[candidate]
    last, first = stack.frames[-1], stack.frames[0]
    how = "was raised here" if spectrum.find(last.path, last.line) == candidate else "came out of a call here"
    if stack.label != "swallowed":
        return f"{_exception(stack)} {how}, and led to {failure_noun(test, spectrum.path(candidate))}"
    caught = "" if spectrum.find(first.path, first.line) == candidate else f" around {_at(first.path, first.line)}"
    return f"{_exception(stack)} {how} in a failing test, and was swallowed{caught}"


def _caught(seen: Seen, candidate: int) -> str:
    if candidate not in seen:
        return ""
    stack = seen[candidate][1]
    verb = "swallowed" if stack.label == "swallowed" else "caught"
    return f"it {verb} {_exception(stack)} from {_at(stack.frames[-1].path, stack.frames[-1].line)} in a failing test"


def _memory(spectrum: Spectrum, seen: Seen, candidate: int) -> str:
    if candidate not in seen:
        return ""
    test, stack = seen[candidate]
    verb = stack.label.removesuffix(" here")
    where = "here" if spectrum.among(stack.frames)[0] == candidate else "in a call from here"
    uses = [frame for frame in test.frames if frame.path in spectrum.run.index]
    misuse = f", and then misused at {_at(uses[-1].path, uses[-1].line)}" if uses else ""
    return f"the memory was {verb} {where}{misuse}"
