"""What speaks for each changed line as the cause of failures. A *cure* is the edits whose undoing makes them pass."""

from __future__ import annotations

import math
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from faultloc_instrument.project.inert import COMPILED, tokens
from faultloc_instrument.runs.run import is_exchange, switches_off

from .changed_lines import Changed, Row
from .formulas import Floats, ochiai
from .slip_signs import SIGNS, added_parameters, targets, words_of
from .statements import Place, Program, name_parts

FEATURES = (
    "model",  # the log of its share of what the ranking model gives to all changed statements
    "cure",  # the tests pass once it is undone
    "cure_alone",  # ... and nothing else had to be undone, and it leads to no other changed code
    "cure_rewritten",  # ... and undoing it puts back a line much like it
    "cure_deleted",  # ... or puts back deleted lines
    "cure_of_all",  # ... and every failing test that was tried passes then, the new ones too
    "cure_partial",  # some failing tests that were tried still fail without it
    "cure_size",  # the log of the number of statements in the cure, for each of them
    "cure_leads_on",  # it is in the cure, but calls, reads, encloses or bypasses other changed code
    "other_cure",  # other tests pass without it, and these do not need that
    "support",  # an import or a definition that the rest of the cure needs
    "reached",  # changed code that the cure leads to
    "called",  # ... in a new function, which undoing the call switches off whole
    "read",  # ... in no function: a constant or table that the cure reads
    "guard",  # a changed condition around the cure
    "beside",  # in the same function as the cure
    "raised",  # an error other than a failed assertion arose here
    "raises",  # ... because it is a `raise`, which only reports what went wrong before it
    "guards_raised",  # a condition around that line
    "feeds_raised",  # or it should have set a name that the line of that error reads
    "inert",  # a print, logging, a comment or layout; unless undoing only such lines is the cure
    "familiar",  # it was only moved, indented or touched by a rename, and is not the whole cure
    "moved",  # the cure puts lines back here, which were written anew elsewhere, and a little differently
    "moved_here",  # ... and this is one of those
    "rewritten",
    "deleted",
    "data",
    "data_among",  # ... in a cure that has code too
    "test",
    "header",  # an import, or the first line of a function or class
    "top_level",  # in no function, and not the whole cure
    "unrun",  # code that none of the tests ran, and not the whole cure
    "bypassed",  # ... and it would have had to run to matter, unlike a declaration or a constant
    "setting",  # in no function, it sets a plain number or truth value
    "condition",
    "bare",  # a keyword and little else, such as `continue`, which is hard to get wrong
    "constant",  # it returns a plain number or truth value
    "calls",  # the log of how many it makes; the model thinks more of those than slips bear out
    "share",  # of the failing tests that ran it
    "all_failing",
    "passing",  # the log of how many passing tests ran it
    "ochiai",
    "repaired",  # the tests pass after a small change to it
    "repaired_by_exchange",  # ... which puts one word for another, and switches nothing off
    "repaired_by_both",  # ... but switching the line off does as well
    *SIGNS,
)
_HEADERS = frozenset({"import", "function", "class", "decorator", "docstring"})
_BARE = frozenset({"try", "else", "except", "finally", "continue", "break", "pass"})
_CONDITIONS = frozenset({"if", "elif", "while"})
_CHAINED = ("caused by", "while handling")
_PLAIN = r"\s*(True|False|true|false|-?[\d.]+)\s*($|[;#])"
_CONSTANT, _SETTING = re.compile(rf"\s*return\b{_PLAIN}"), re.compile(rf"[^(]*={_PLAIN}")
_DEFINES = re.compile(r"^\s*(import |from \S+ import |def |class |@|#\s*include)", re.M)
_DIVERTS = re.compile(r"^\s*(return|continue|break|goto|elif|else)\b", re.M)
_LEAST_SHARE = 1e-6
_MOST_COMPARED, _ALIKE = 20, 0.75


def features_of(program: Program, changed: Sequence[Changed], tests: Collection[str], failing: Sequence[int]) -> Floats:
    """(changed, `FEATURES`). `tests` are the ids of those that one cure makes pass, or none.

    `failing` has the positions of those, and of the failing tests that no cure explains.
    """
    cure = [one for one in changed if one.cures(tests)]
    main = [one for one in cure if not one.inert and not _is_support(one, one.cures(tests))] or cure
    _follow(program, changed, main, tests)
    leading_on = {
        id(one.reached_from) for one in changed if one.reached_from and not one.inert and not one.cures(tests)
    }
    functions = set(map(_function_of, main)) - {None}
    headers = (one for one in changed if one.statement and one.statement.symbol == "function")
    new_functions = {_function_of(one) for one in headers if all(row.old is None for row in one.rows)} - {None}
    guards = {place for one in main if one.place for place in _enclosing(program, one.place)}
    raised = _raising(program, failing)
    around_raised = {place for inner in raised for place in _enclosing(program, inner)}
    read = {word for place in raised for word in words_of(program, place)}
    tried = sum(program.run.tests[test].at_base != "unknown" for test in failing)
    scores = [one.nearest.score for one in changed if one.nearest]
    total = sum(scores) or 1.0
    counts = np.array([(one.nearest.failed, one.nearest.passed) if one.nearest else (0, 0) for one in changed], float)
    likeness = ochiai(counts[:, 0], counts[:, 1], max(len(failing), 1), 0)
    repairs: dict[tuple[str, int], list[str]] = defaultdict(list)
    for trial in (*program.run.repairs, *program.run.trials):
        repairs[trial.path, trial.line] += [trial.change] * trial.repairs
    moved_to = {id(one): _moved_to(one, one.cures(tests), changed) for one in main[:_MOST_COMPARED]}
    arrivals = {id(other) for others in moved_to.values() for other in others}
    on_import = set(program.run.startup.tolist())
    result = np.zeros((len(changed), len(FEATURES)))
    for at, one in enumerate(changed):
        cured, statement, suspect = one.cures(tests), one.statement, one.nearest
        rows = cured or one.rows
        telling = [row for row in rows if not row.inert] or rows
        rewritten = any(row.old and row.new and not row.familiar for row in telling)
        deleted = all(row.new is None for row in telling)
        is_main = any(one is other for other in main)
        alone = is_main and len(main) == 1 and id(one) not in leading_on
        is_code = one.path in program.run.index
        facts = program.facts(one.place) if one.place and not deleted else None
        is_condition = statement is not None and statement.symbol in _CONDITIONS and not deleted
        is_outer = statement is not None and not statement.scope
        exchanges = list(filter(is_exchange, repaired := repairs[one.path, one.line]))
        values = {
            "model": math.log(max(suspect.score / total if suspect else 1 / (len(scores) + 1), _LEAST_SHARE)),
            "cure": bool(cured),
            "cure_alone": alone,
            "cure_rewritten": alone and rewritten,
            "cure_deleted": alone and deleted,
            "cure_of_all": alone and len(tests) >= tried,
            "cure_partial": bool(cured) and len(tests) < tried,
            "cure_size": math.log(len(main)) if cured else 0,
            "cure_leads_on": id(one) in leading_on,
            "other_cure": bool(tests) and not cured and any(row.edit.tests for row in one.rows),
            "support": bool(cured) and not is_main,
            "reached": one.reached_from is not None and not cured,
            "called": one.reached_from is not None and not cured and _function_of(one) in new_functions,
            "read": one.reached_from is not None and is_outer and facts is not None and bool(facts.writes),
            "guard": one.place in guards and not cured,
            "beside": not cured and _function_of(one) in functions,
            "raised": one.place in raised and not deleted,
            "raises": one.place in raised and statement is not None and statement.symbol == "raise" and not deleted,
            "guards_raised": is_condition and one.place in around_raised,
            "feeds_raised": one.place not in raised and any(name in read for name in _set_before(one, telling)),
            "inert": all(row.inert for row in rows) and not is_main,
            "familiar": all(row.familiar for row in telling) and not (is_main and len(main) == 1),
            "moved": bool(moved_to.get(id(one))),
            "moved_here": id(one) in arrivals,
            "rewritten": rewritten,
            "deleted": deleted,
            "data": not is_code,
            "data_among": not is_code and bool(cured) and any(other.place for other in main),
            "test": one.is_test,
            "header": statement is not None and statement.symbol in _HEADERS and not deleted,
            "top_level": is_outer and not alone,
            "setting": is_outer and any(_SETTING.match(row.new or "") for row in telling),
            "condition": is_condition,
            "repaired": bool(repaired),
            "repaired_by_exchange": bool(exchanges),
            "repaired_by_both": bool(exchanges) and any(map(switches_off, repaired)),
            "unrun": not suspect and is_code and not one.is_test and not deleted and not alone,
            "bypassed": not alone and not one.is_test and _is_bypassed(program, one, on_import),
            "bare": statement is not None and statement.symbol in _BARE and not deleted,
            "constant": any(_CONSTANT.match(row.new or "") for row in telling),
            "calls": math.log1p(len(facts.calls)) if facts else 0,
            "all_failing": suspect is not None and suspect.failed >= len(failing),
            "passing": math.log1p(suspect.passed) if suspect else 0,
            **{sign: sign in one.signs for sign in SIGNS},
            "share": min(suspect.failed / max(len(failing), 1), 1) if suspect else 1,
            "ochiai": float(likeness[at]) if suspect else 0.5,
        }
        result[at] = [values[name] for name in FEATURES]
    return result


def _function_of(one: Changed) -> tuple[str, int] | None:
    return (one.path, one.statement.scope) if one.statement and one.statement.scope else None


def _is_support(one: Changed, rows: Sequence[Row]) -> bool:
    if all(row.new is None for row in rows):
        return any(_DEFINES.search(row.old or "") for row in rows)
    return one.statement is not None and one.statement.symbol in _HEADERS | {"else", "try"}


def _moved_to(one: Changed, cured: Sequence[Row], changed: Sequence[Changed]) -> list[Changed]:
    """The new lines of its function that are much like lines deleted here. A lone bracket is like nothing."""
    if any(row.new is not None for row in cured):
        return []
    lines = (tokens(one.path, line) for row in cured for line in (row.old or "").split("\n")[:_MOST_COMPARED])
    gone = [Counter(words) for words in lines if len(words) > 3]

    def is_alike(row: Row) -> bool:
        new = Counter(tokens(one.path, row.new)) if row.new and not row.familiar and not row.old else Counter()
        return any((old & new).total() >= _ALIKE * max(old.total(), new.total()) for old in gone)

    beside = (other for other in changed if other.path == one.path and _function_of(other) == _function_of(one))
    return [other for other in beside if any(map(is_alike, other.rows))]


def _is_bypassed(program: Program, one: Changed, on_import: set[int]) -> bool:
    """Lines that were deleted may have run anywhere in their function."""
    if not one.place or not (statement := one.statement) or statement.scope in (0, one.place.position) or one.suspect:
        return False
    function, start = program.statement(Place(one.place.file, statement.scope)), program.run.offsets[one.place.file]
    ids = slice(start + function.end_line, start + function.last_line)
    if statement.symbol not in _BARE | {"declaration", "label"} and any(row.new for row in one.rows):
        ids = program.ids(one.place)
    return not program.failed[ids].any() and on_import.isdisjoint(range(ids.start, ids.stop))


def _raising(program: Program, failing: Sequence[int]) -> set[Place]:
    """The project's innermost statement in the traceback of each error, and of the errors that led to it."""
    errors = (test for position in failing[:50] if (test := program.run.tests[position]).kind != "assertion")
    chains = ([test.frames, *(stack.frames for stack in test.stacks if stack.label in _CHAINED)] for test in errors)
    stacks = ((program.locate(at.path, at.line) for at in reversed(frames)) for own in chains for frames in own)
    return {place for stack in stacks if (place := next(filter(None, stack), None))}


def _set_before(one: Changed, rows: Sequence[Row]) -> list[str]:
    """The names that these lines set now, or did before the change."""
    lines = (line for row in rows for text in (row.old, row.new) for line in (text or "").split("\n"))
    return [name.lstrip(".") for line in lines for name in targets(tokens(one.path, line))]


def _enclosing(program: Program, place: Place) -> Iterator[Place]:
    """The statements that this one is nested in, up to its function."""
    statement = program.statement(place)
    above = statement.parent
    while above > 0 and above != statement.scope:
        yield Place(place.file, above)
        above = program.statement(Place(place.file, above)).parent


def _suppliers(program: Program, changed: Sequence[Changed]) -> Iterator[tuple[tuple[str, int, str], list[Changed]]]:
    """Each parameter that the change added, by file, function and name, with the changed calls of that function."""
    calling: dict[str, list[Changed]] = defaultdict(list)
    for one in changed:
        for name in program.facts(one.place).calls if one.place and not one.is_test else ():
            calling[name].append(one)
    for one in changed:
        if one.statement and (added := added_parameters(program, one)):
            names = name_parts(one.statement)
            callers = calling.get(names[-2] if names[-1] == "__init__" and len(names) > 1 else names[-1], [])
            yield from (((one.path, one.statement.scope, name), callers) for name in added)


def _follow(program: Program, changed: Sequence[Changed], cure: Sequence[Changed], tests: Collection[str]) -> None:
    """Set `reached_from` on the changed code that the cure leads to, going by names and by nesting.

    A name that the cure's old lines used too leads nowhere, since that code runs without the edit as well.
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
        for place in _enclosing(program, one.place):
            nested[place].append(one)
    for key, callers in _suppliers(program, changed):
        named[key] += callers
    frontier = [(one, one) for one in cure]
    while frontier:
        one, origin = frontier.pop()
        if not one.place or not one.statement:
            continue
        rows, scope = one.cures(tests), one.statement.scope
        words = set(words_of(program, one.place)) if one.statement.symbol not in _HEADERS else set()
        if rows:
            words = {word for row in rows for word in tokens(one.path, row.new or "")}
            words -= {word for row in rows for word in tokens(one.path, row.old or "")}
        keys = (key for word in sorted(words) for key in (("", 0, word), (one.path, scope, word)))
        others = [other for key in keys for other in named.get(key, ())]
        others += nested.get(one.place, ()) if not rows or any(row.new for row in rows) else ()
        if scope and any(row.new is None and _DIVERTS.search(row.old or "") for row in rows):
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
