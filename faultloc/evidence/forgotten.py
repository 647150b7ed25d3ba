"""The edit that was not made: a line that the change should have touched too, or touched further."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice, takewhile

from faultloc_instrument.project.inert import tokens
from faultloc_instrument.project.rewrites import Rewrites
from faultloc_instrument.runs.run import Edit, is_exchange

from ..ranking import Suspect
from .changed_lines import Changed, repairs_of
from .changed_rows import Row
from .reasons import code
from .slip_signs import parameters_of, targets, words_of
from .statements import Place, Program, called_as

FORGOTTEN = NEVER_READ, NOT_PASSED_ON, OUTDATED, NOT_UPDATED = "never_read", "not_passed_on", "outdated", "not_updated"
"""Signs. A call does not pass on a new parameter, and its function does nothing with that; or it does, but the callee
has just gained it. A line fails on a name or signature that the change took away. A line lacks an edit that others got.
"""
_GONE = re.compile(
    r"(?:has no attribute|unexpected keyword argument|^KeyError:|cannot import name) '(\w+)'"
    r"|name '(\w+)' is not defined"
)
_MISCALLED = re.compile(r"^TypeError: (?:[\w.<>]*\.)?(\w+)\(\) (?:missing|takes|got)")
_LOOKED_AT, _MOST_SUSPECTS, _MOST_NOT_UPDATED = 20, 2000, 8
Sign = tuple[Place, str, str]


def with_forgotten(
    program: Program, changed: Sequence[Changed], suspects: Sequence[Suspect], rewrites: Rewrites
) -> list[Changed]:
    """Give such lines their signs. Add those that the change did not touch, if they have a sign or a repair."""
    result = {one.place or at: one for at, one in enumerate(changed)}
    ran = {
        place: one for one in suspects[:_MOST_SUSPECTS] if one.failed and (place := program.locate(one.path, one.line))
    }
    signs = (*_not_passed_on(program, changed, ran), *_outdated(program, changed, rewrites))
    for place, sign, text in (*signs, *islice(_not_updated(program, ran, rewrites), _MOST_NOT_UPDATED)):
        if one := result.get(place) or (_untouched(program, place, ran[place]) if changed and place in ran else None):
            result[place] = replace(one, signs={sign: text} | one.signs)
    for trial in (trial for trial in repairs_of(program.run, changed) if changed and is_exchange(trial.change)):
        if (repaired := program.locate(trial.path, trial.line)) and repaired in ran and repaired not in result:
            result[repaired] = _untouched(program, repaired, ran[repaired])
    return list(result.values())


def _outdated(program: Program, changed: Sequence[Changed], rewrites: Rewrites) -> Iterator[Sign]:
    headers = (one.statement for one in changed if one.statement and one.statement.symbol == "function")
    redefined = {header.function.rpartition(".")[2]: called_as(header) for header in headers}
    for test in (program.run.tests[test] for test in program.run.having("failed")[:_LOOKED_AT]):
        headline = test.message.partition("\n")[0]
        if not test.frames or not (place := program.locate(test.frames[-1].path, test.frames[-1].line)):
            continue
        names = {found[1] or found[2] for found in _GONE.finditer(headline)}
        rows = (row for one in changed if one.place == place for row in one.rows if not row.familiar)
        written = {word for row in rows for word in tokens(row.edit.path, row.new or "")}
        for word in words_of(program, place):
            if word.strip('"') in names and word in rewrites.lost_words and word not in written:
                yield place, OUTDATED, f"it still uses {code(word)}, which your change took away"
        yield from _not_updated(program, [place], rewrites, is_suspect=True)
        if (found := _MISCALLED.match(headline)) and (name := redefined.get(found[1])):
            yield place, OUTDATED, f"it calls {code(name)}, whose parameters you changed"


def _not_updated(
    program: Program, ran: Iterable[Place], rewrites: Rewrites, is_suspect: bool = False
) -> Iterator[Sign]:
    for place in ran:
        path = program.run.sources[place.file].path
        swaps = (
            (line, swap)
            for line in program.text(place).split("\n")[:_LOOKED_AT]
            for swap in rewrites.omissions(path, line, is_suspect=is_suspect)
        )
        for line, swap in islice(swaps, 1):
            yield (
                place,
                NOT_UPDATED,
                f"it has {code(line[swap.start : swap.end])}, which elsewhere became {code(swap.text)}",
            )


def _not_passed_on(program: Program, changed: Sequence[Changed], ran: Iterable[Place]) -> Iterator[Sign]:
    """C would not compile with such a call."""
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
                at_hand = {*parameters_of(program, caller), *_assigned(program, caller, place)}.difference(words)
                for name in filter(at_hand.__contains__, parameters_of(program, callee)[_given(words, call) :]):
                    text, is_new = f"it does not pass on {code(name)} to {code(call)}", name in gained.get(callee, ())
                    if (is_new or name in gained.get(caller, ())) and name in _unread(program, caller):
                        yield NEVER_READ, text
                    elif is_new:
                        yield NOT_PASSED_ON, text

    for place in (place for place in ran if place.file in files):
        if sign := min(lost(place), default=None):
            yield place, *sign


def _assigned(program: Program, function: Place, place: Place) -> set[str]:
    """The variables that a function has set before one of its statements."""
    earlier = (Place(place.file, at) for at in range(function.position + 1, place.position))
    return {name for other in earlier for name in targets(words_of(program, other))}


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
