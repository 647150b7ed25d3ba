"""The edit that was not made: a call that should pass on a parameter which the change added."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import takewhile

from faultloc_instrument.runs.run import Edit

from ..ranking import Suspect
from .changed_lines import Changed
from .changed_rows import Row
from .reasons import code
from .slip_signs import parameters_of, words_of
from .statements import Place, Program, called_as

FORGOTTEN = NEVER_READ, NOT_PASSED_ON = "never_read", "not_passed_on"
"""Signs: the call's function does nothing with that parameter; or it does, but the callee has just gained it."""


def with_forgotten(program: Program, changed: Sequence[Changed], suspects: Sequence[Suspect]) -> list[Changed]:
    """Give such calls their sign, and add those that the change did not touch. C would not compile with one."""
    gained = {one.place: one.parameters for one in changed if one.parameters and one.path.endswith(".py")}
    files = {place.file for place in gained if place}
    functions: dict[str, list[Place]] = defaultdict(list)
    for file in files:
        for position, statement in enumerate(program.tree(file).statements):
            if statement.symbol == "function":
                functions[called_as(statement)].append(Place(file, position))

    def lost(place: Place) -> Iterator[tuple[str, str]]:
        caller, words = Place(place.file, program.statement(place).scope), words_of(program, place)
        for call in program.facts(place).calls if caller.position else ():
            for callee in (one for one in functions.get(call, ()) if caller in gained or one in gained):
                at_hand = set(parameters_of(program, caller)).difference(words)
                for name in filter(at_hand.__contains__, parameters_of(program, callee)[_given(words, call) :]):
                    text, is_new = f"it does not pass on {code(name)} to {code(call)}", name in gained.get(callee, ())
                    if (is_new or name in gained.get(caller, ())) and name in _unread(program, caller):
                        yield NEVER_READ, text
                    elif is_new:
                        yield NOT_PASSED_ON, text

    result = {(one.path, one.line): one for one in changed}
    for suspect in (one for one in suspects if one.failed and program.run.index.get(one.path) in files):
        if (place := program.locate(suspect.path, suspect.line)) and (sign := min(lost(place), default=None)):
            one = result.get(key := (suspect.path, suspect.line)) or _untouched(program, place, suspect)
            result[key] = replace(one, signs=dict([sign]) | one.signs)
    return list(result.values())


def _unread(program: Program, function: Place) -> set[str]:
    """The parameters that its code never mentions, whatever its docstring says."""
    statements, last = program.tree(function.file).statements, program.statement(function).last_line
    inner = takewhile(lambda at: statements[at].line <= last, range(function.position + 1, len(statements)))
    texts = (program.text(Place(function.file, at)) for at in inner if statements[at].symbol != "docstring")
    return set(parameters_of(program, function)).difference(*(re.findall(r"\w+", text) for text in texts))


def _untouched(program: Program, place: Place, suspect: Suspect) -> Changed:
    span = suspect.path, suspect.line, suspect.end_line
    rows = [Row(Edit(*span, diff=""), suspect.line, None, program.text(place))]
    return Changed(*span, place, program.statement(place), suspect, False, rows, suspect, is_touched=False)


def _given(words: Sequence[str], callee: str) -> int:
    """How many arguments the first call of a function has by position; very many if it unpacks some.

    >>> _given("f ( a , g ( b , c ) , d = 1 )".split(), "f"), _given("f ( )".split(), "f")
    (2, 0)
    """
    start = next((at + 1 for at in range(len(words) - 1) if words[at] == callee and words[at + 1] == "("), len(words))
    depth = count = 0
    for word, first, second in zip(words[start:], words[start + 1 :], [*words[start + 2 :], ""], strict=False):
        depth += (word in "([{") - (word in ")]}")
        if depth == 0:
            break
        if depth == 1 and word in "(," and first != ")" and second != "=" and first + second != "**":
            count += len(words) ** 2 if first == "*" else 1
    return count
