"""How the lines of a cure are linked to other changed lines, where the slip may really be."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence

from faultloc_instrument.project.inert import COMPILED, tokens

from .changed_lines import Changed
from .changed_rows import Row
from .slip_signs import targets, words_of
from .statements import Place, Program, called_as

HEADERS = frozenset({"import", "function", "class", "decorator", "docstring"})
_DIVERTS = re.compile(r"^\s*(return|continue|break|goto|elif|else)\b", re.M)
_MOST_COMPARED, _ALIKE = 20, 0.75


def follow(program: Program, changed: Sequence[Changed], cure: Sequence[Changed], tests: Collection[str]) -> None:
    """Set `reached_from` on the changed code that the cure leads to, going by names and by nesting.

    A name that the cure's old lines read too leads nowhere, since that code runs without the edit as well.
    A new parameter leads back to the changed calls that give it its value.
    """
    named: dict[tuple[str, int, str], list[Changed]] = defaultdict(list)  # a variable has its file and function
    nested: dict[Place, list[Changed]] = defaultdict(list)
    for one in changed:
        unseen = one.path.endswith(COMPILED) and one.path not in program.run.index  # no experiment could rule it out
        one.reached_from = next((other for other in cure if other.place), None) if unseen else None
        if not one.place or not one.statement or one.is_test:
            continue
        scope, names = one.statement.scope, one.statement.function.split(".")
        for name in (names[-2:] if names[-1].startswith("__") else names[-1:]) if scope else ():
            named["", 0, name].append(one)
        for name in targets(words_of(program, one.place)):
            named[(one.path, scope, name) if scope and name[0] != "." else ("", 0, name.lstrip("."))].append(one)
        for place in enclosing(program, one.place):
            nested[place].append(one)
    for key, callers in _suppliers(program, changed):
        named[key] += callers
    frontier = [(one, one) for one in cure]
    while frontier:
        one, origin = frontier.pop()
        if not one.place or not one.statement:
            continue
        rows, scope = one.cures(tests), one.statement.scope
        words = set(words_of(program, one.place)) if one.statement.symbol not in HEADERS else set()
        if rows:
            words = {word for row in rows for word in tokens(one.path, row.new or "")}
            words -= {word for row in rows for line in (row.old or "").split("\n") for word in _read(one.path, line)}
        keys = (key for word in sorted(words) for key in (("", 0, word), (one.path, scope, word)))
        others = [other for key in keys for other in named.get(key, ())]
        others += nested.get(one.place, ()) if not rows or any(row.new for row in rows) else ()
        if scope and any(_DIVERTS.search(row.old or "") and not _DIVERTS.search(row.new or "") for row in rows):
            # An old `return` or branch that is put back keeps the new code after it from running.
            others += (
                o
                for o in changed
                if o.path == one.path and o.statement and o.statement.scope == scope and o.line > one.line
            )
        for other in others:
            if other.reached_from is None and other is not origin and other is not one:
                other.reached_from = origin
                frontier.append((other, origin))


def _read(path: str, line: str) -> list[str]:
    """The tokens of a line, but for a variable that it only sets."""
    words = tokens(path, line)
    return words[2:] if words[1:2] == ["="] else words


def _suppliers(program: Program, changed: Sequence[Changed]) -> Iterator[tuple[tuple[str, int, str], list[Changed]]]:
    """Each parameter that the change added, by file, function and name, with the changed calls of that function."""
    calling: dict[str, list[Changed]] = defaultdict(list)
    for one in changed:
        for name in program.facts(one.place).calls if one.place and not one.is_test else ():
            calling[name].append(one)
    for one in changed:
        if one.statement and one.parameters:
            callers = calling.get(called_as(one.statement), [])
            yield from (((one.path, one.statement.scope, name), callers) for name in one.parameters)


def moved_to(one: Changed, cured: Sequence[Row], changed: Sequence[Changed]) -> list[Changed]:
    """The new lines of its function that are much like lines deleted here. A lone bracket is like nothing."""
    if any(row.new is not None for row in cured):
        return []
    lines = (tokens(one.path, line) for row in cured for line in (row.old or "").split("\n")[:_MOST_COMPARED])
    gone = [Counter(words) for words in lines if len(words) > 3]

    def is_alike(row: Row) -> bool:
        new = Counter(tokens(one.path, row.new)) if row.new and not row.familiar and not row.old else Counter()
        return any((old & new).total() >= _ALIKE * max(old.total(), new.total()) for old in gone)

    beside = (other for other in changed if other.path == one.path and function_of(other) == function_of(one))
    return [other for other in beside if any(map(is_alike, other.rows))]


def enclosing(program: Program, place: Place) -> Iterator[Place]:
    """The statements that this one is nested in, up to its function."""
    statement = program.statement(place)
    above = statement.parent
    while above > 0 and above != statement.scope:
        yield Place(place.file, above)
        above = program.statement(Place(place.file, above)).parent


def function_of(one: Changed) -> tuple[str, int] | None:
    """Its file, and the position of the function that it stands in, if it does."""
    return (one.path, one.statement.scope) if one.statement and one.statement.scope else None
