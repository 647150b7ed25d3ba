"""What speaks for each changed line as the cause of failures. A *cure* is the edits whose undoing makes them pass."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Collection, Sequence

import numpy as np

from faultloc_instrument.runs.run import is_exchange, is_recalled, switches_off

from .change_links import HEADERS, enclosing, follow, function_of, moved_to
from .changed_lines import Changed, is_compiled_away, repairs_of
from .changed_rows import Row
from .compiler_signs import WARNINGS
from .forgotten import FORGOTTEN
from .formulas import Floats, ochiai
from .slip_signs import SIGNS, set_by, words_of
from .statements import Place, Program

ELSEWHERE = (  # for the chance that the fault is in none of these lines, as when an edit was left out
    "elsewhere",
    "elsewhere_if_cured",  # by undoing more than tests
    "elsewhere_if_repaired",
    "elsewhere_among",  # the log of how many statements of the product were changed
)
FEATURES = (
    "model",  # the log of its share of what the ranking model gives to all changed statements
    "cure",  # the tests pass once it is undone
    "cure_alone",  # ... and nothing else had to be undone, and it leads to no other changed code
    "cure_rewritten",  # ... and undoing it puts back a line much like it
    "cure_deleted",  # ... or puts back deleted lines
    "cure_of_all",  # ... and every failing test that was tried passes then, the new ones too
    "cure_partial",  # some failing tests that were tried still fail without it
    "cure_restores",  # it is the whole cure, and puts back lines that were deleted, whatever runs after them
    "cure_rivalled",  # it is the whole cure and puts old code back, which is as good as another line's repair
    "cure_size",  # the log of the number of statements in the cure, for each of them
    "cure_leads_on",  # it is in the cure, but calls, reads, encloses or bypasses other changed code
    "cure_of_test",  # it is in a cure that lies wholly in the tests, though they ran changed code
    "cure_of_new_check",  # ... and that only takes new lines away
    "other_cure",  # other tests pass without it, and these do not need that
    "support",  # an import, a definition or a bracket that the rest of the cure needs
    "reached",  # changed code that the cure leads to
    "reached_among",  # ... the log of how many statements that is
    "called",  # ... in a new function, which undoing the call switches off whole
    "read",  # ... in no function: a constant or table that the cure reads
    "guard",  # a changed condition around the cure
    "beside",  # in the same function as the cure
    "raised",  # an error other than a failed assertion arose here
    "raises",  # ... because it is a `raise`, which only reports what went wrong before it
    "guards_raised",  # a condition around that line
    "feeds_raised",  # or it should have set a name that the line of that error reads
    "feeds_lacking",  # ... and that name's value lacks the attribute that the error is about
    "inert",  # a print, logging, a comment or layout; unless undoing only such lines is the cure
    "familiar",  # it was only moved, indented or touched by a rename, and is not the whole cure
    "routine",  # it was edited only as several others were
    "untouched",  # it was not edited, but has a sign that it should have been
    "copied",  # ... and it stands in a new place, where what was right before may be wrong
    "moved",  # the cure puts lines back here, which were written anew elsewhere, and a little differently
    "moved_here",  # ... and this is one of those
    "rewritten",
    "deleted",
    "data",  # unless other edits to the product are the cure
    "data_among",  # ... in a cure that has code too
    "test",
    "test_among",  # ... of code, in a cure that has the product's code too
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
    "repaired_partly",  # ... but some of the failing tests do not run it
    "repaired_widely",  # the log of how many tests such an exchange was tried on
    "repaired_in_cure",  # it was undone, and a repair does much the same: it switches it off, or puts old words back
    *SIGNS,
    *FORGOTTEN,
    *WARNINGS,
    *ELSEWHERE,
)
_BARE = frozenset({"try", "else", "except", "finally", "continue", "break", "pass"})
_CONDITIONS = frozenset({"if", "elif", "while"})
_CHAINED = ("caused by", "while handling")
_PLAIN = r"\s*(True|False|true|false|-?[\d.]+)\s*($|[;#])"
_CONSTANT, _SETTING = re.compile(rf"\s*return\b{_PLAIN}"), re.compile(rf"[^(]*={_PLAIN}")
_DEFINES = re.compile(r"^\s*(import |from \S+ import |def |class |@|#\s*include)", re.M)
_NO_ATTRIBUTE = re.compile(r"has no attribute '(\w+)'")
_LEAST_SHARE = 1e-6
_MOST_MOVES, _LOOKED_AT = 20, 50


def features_of(program: Program, changed: Sequence[Changed], tests: Collection[str], failing: Sequence[int]) -> Floats:
    """(changed + 1, `FEATURES`), whose last row stands for all other lines.

    `tests` are the ids of those that one cure makes pass, or none. `failing` has the positions of those, and
    of the failing tests that no cure explains.
    """
    cure = [one for one in changed if one.cures(tests)]
    main = [one for one in cure if not one.inert and not _is_support(one, one.cures(tests))] or cure
    follow(program, changed, main, tests)
    leading_on = {
        id(one.reached_from) for one in changed if one.reached_from and not one.inert and not one.cures(tests)
    }
    functions = set(map(function_of, main)) - {None}
    headers = (one for one in changed if one.statement and one.statement.symbol == "function")
    new_functions = {function_of(one) for one in headers if all(row.old is None for row in one.rows)} - {None}
    guards = {place for one in main if one.place for place in enclosing(program, one.place)}
    raised = _raising(program, failing)
    around_raised = {place for inner in raised for place in enclosing(program, inner)}
    read = {word for place in raised for word in words_of(program, place)}
    lacking = _lacking(program, failing, raised)
    reached = sum(one.reached_from is not None and not one.inert for one in changed)
    tried = sum(program.run.tests[test].at_base != "unknown" for test in failing)
    scores = [one.nearest.score for one in changed if one.nearest]
    total = sum(scores) or 1.0
    counts = np.array([(one.nearest.failed, one.nearest.passed) if one.nearest else (0, 0) for one in changed], float)
    likeness = ochiai(counts[:, 0], counts[:, 1], max(len(failing), 1), 0)
    repairs: dict[tuple[str, int], dict[str, int]] = defaultdict(dict)  # with the number of tests tried
    for trial in repairs_of(program.run, changed):
        repairs[trial.path, trial.line][trial.change] = trial.failing + trial.passing
    moves = {id(one): moved_to(one, one.cures(tests), changed) for one in main[:_MOST_MOVES]}
    arrivals = {id(other) for others in moves.values() for other in others}
    on_import = set(program.run.startup.tolist())
    written = [one for one in changed if one.is_touched and not one.inert and not one.is_test]
    is_of_tests = bool(written) and all(one.is_test for one in cure)
    result = np.zeros((len(changed) + 1, len(FEATURES)))
    is_repaired = any(is_exchange(change) for changes in repairs.values() for change in changes)
    result[-1, -len(ELSEWHERE) :] = 1, bool(cure) and not is_of_tests, is_repaired, math.log1p(len(written))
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
        sets = [name for row in telling for text in (row.old, row.new) for name in set_by(one.path, text)]
        is_familiar = all(row.familiar for row in telling) and not (is_main and len(main) == 1)
        values = {
            "model": math.log(max(suspect.score / total if suspect else 1 / (len(scores) + 1), _LEAST_SHARE)),
            "cure": bool(cured),
            "cure_alone": alone,
            "cure_rewritten": alone and rewritten,
            "cure_deleted": alone and deleted,
            "cure_of_all": alone and len(tests) >= tried,
            "cure_partial": bool(cured) and len(tests) < tried,
            "cure_restores": is_main and len(main) == 1 and deleted and not moves.get(id(one)),
            "cure_rivalled": alone and (deleted or rewritten) and is_repaired and not exchanges,
            "cure_size": math.log(len(main)) if cured else 0,
            "cure_leads_on": id(one) in leading_on,
            "cure_of_test": bool(cured) and is_of_tests,
            "cure_of_new_check": bool(cured) and is_of_tests and all(row.old is None for row in cured),
            "other_cure": bool(tests) and not cured and any(row.edit.tests for row in one.rows),
            "support": bool(cured) and not is_main,
            "reached": one.reached_from is not None and not cured,
            "reached_among": math.log(max(reached, 1)) if one.reached_from is not None and not cured else 0,
            "called": one.reached_from is not None and not cured and function_of(one) in new_functions,
            "read": one.reached_from is not None and is_outer and facts is not None and bool(facts.writes),
            "guard": one.place in guards and not cured,
            "beside": not cured and function_of(one) in functions,
            "raised": one.place in raised and not deleted,
            "raises": one.place in raised and statement is not None and statement.symbol == "raise" and not deleted,
            "guards_raised": is_condition and one.place in around_raised,
            "feeds_raised": one.place not in raised and not read.isdisjoint(sets),
            "feeds_lacking": one.place not in raised and not lacking.isdisjoint(sets),
            "inert": all(row.inert for row in rows) and not is_main,
            "familiar": is_familiar,
            "copied": is_familiar and all(row.old is None for row in telling) and function_of(one) in new_functions,
            "moved": bool(moves.get(id(one))),
            "moved_here": id(one) in arrivals,
            "rewritten": rewritten,
            "deleted": deleted,
            "data": not is_code and (bool(cured) or is_of_tests or not cure),
            "data_among": not is_code and bool(cured) and any(other.place for other in main),
            "test": one.is_test,
            "test_among": one.is_test and is_code and bool(cured) and any(not other.is_test for other in main),
            "header": statement is not None and statement.symbol in HEADERS and not deleted,
            "top_level": is_outer and not alone,
            "setting": is_outer and any(_SETTING.match(row.new or "") for row in telling),
            "condition": is_condition,
            "repaired": bool(repaired),
            "repaired_by_exchange": bool(exchanges),
            "repaired_by_both": bool(exchanges) and any(map(switches_off, repaired)),
            "repaired_partly": bool(exchanges) and suspect is not None and suspect.failed < len(failing),
            "repaired_widely": math.log(max((repaired[change] for change in exchanges), default=1)),
            "repaired_in_cure": bool(cured)
            and any(switches_off(c) or (is_main and len(main) == 1 and is_recalled(c)) for c in repaired),
            "routine": one.is_routine and not alone,
            "untouched": not one.is_touched,
            "unrun": not suspect and is_code and not one.is_test and not deleted and not alone,
            "bypassed": not alone and not one.is_test and _is_bypassed(program, one, on_import),
            "bare": statement is not None and (statement.symbol in _BARE or _is_bracket(telling)) and not deleted,
            "constant": any(_CONSTANT.match(row.new or "") for row in telling),
            "calls": math.log1p(len(facts.calls)) if facts else 0,
            "all_failing": suspect is not None and suspect.failed >= len(failing),
            "passing": math.log1p(suspect.passed) if suspect else 0,
            **{sign: sign in one.signs for sign in (*SIGNS, *FORGOTTEN, *WARNINGS)},
            "share": min(suspect.failed / max(len(failing), 1), 1) if suspect else 1,
            "ochiai": min(float(likeness[at]), 1) if suspect else 0.5,
        }
        result[at, : -len(ELSEWHERE)] = [values[name] for name in FEATURES[: -len(ELSEWHERE)]]
    return result


def _is_support(one: Changed, rows: Sequence[Row]) -> bool:
    if all(row.new is None for row in rows):
        return any(_DEFINES.search(row.old or "") for row in rows)
    return _is_bracket(rows) or (one.statement is not None and one.statement.symbol in HEADERS | {"else", "try"})


def _is_bracket(rows: Sequence[Row]) -> bool:
    return all(row.new and not row.new.strip("{}[]();, \t") for row in rows)


def _is_bypassed(program: Program, one: Changed, on_import: set[int]) -> bool:
    """Lines that were deleted may have run anywhere in their function."""
    if not one.place or not (statement := one.statement) or statement.scope in (0, one.place.position) or one.suspect:
        return False
    function, start = program.statement(Place(one.place.file, statement.scope)), program.run.offsets[one.place.file]
    ids = slice(start + function.end_line, start + function.last_line)
    has_code = statement.symbol not in _BARE | {"declaration", "label"} and not is_compiled_away(program, one.place)
    if has_code and any(row.new for row in one.rows):
        ids = program.ids(one.place)
    return not program.failed[ids].any() and on_import.isdisjoint(range(ids.start, ids.stop))


def _raising(program: Program, failing: Sequence[int]) -> set[Place]:
    """The project's innermost statement in the traceback of each error, and of the errors that led to it."""
    errors = (test for position in failing[:_LOOKED_AT] if (test := program.run.tests[position]).kind != "assertion")
    errors = (test for test in errors if not test.message.startswith("RecursionError"))  # that may strike anywhere
    chains = ([test.frames, *(stack.frames for stack in test.stacks if stack.label in _CHAINED)] for test in errors)
    stacks = ((program.locate(at.path, at.line) for at in reversed(frames)) for own in chains for frames in own)
    return {place for stack in stacks if (place := next(filter(None, stack), None))}


def _lacking(program: Program, failing: Sequence[int], raised: Collection[Place]) -> set[str]:
    """The names before the dot, where the statements that raised ask for an attribute that is not there."""
    headlines = (program.run.tests[test].message.partition("\n")[0] for test in failing[:_LOOKED_AT])
    missing = {name for line in headlines for name in _NO_ATTRIBUTE.findall(line)}
    lines = (words_of(program, place) for place in raised)
    triples = (triple for words in lines for triple in zip(words, words[1:], words[2:], strict=False))
    return {name for name, dot, attribute in triples if dot == "." and attribute in missing}
