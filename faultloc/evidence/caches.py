"""Code whose result a test got from a cache, and so depends on without having run it.

Only the first test to ask runs such code. If that test passed, coverage hides the code from the failing ones; if it
failed, coverage makes the code look like its own. So every test that found the cache filled counts as using it.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from faultloc_instrument.runs.run import Ids
from faultloc_instrument.trees import Statement, Tree

from .statements import Place, Program, name_parts

_MOST_CACHES = 40
_MOST_FILLERS = 20
_CALL_STEPS = 3
_CACHE_WORD = re.compile("cache|memo(?!ry)", re.IGNORECASE)
_DECORATED = re.compile(r"@([\w.]*(?:cache|memoi[sz])\w*).*\n(?:[ \t]*@.*\n)*[ \t]*def (\w+)")
_BUILT_IN_METHODS = frozenset(name for kind in (dict, list, set, str) for name in dir(kind))
_LOOKUP = r"(?:\b(?:in|not|if)\s+|!)(?:\w+\.)*{0}\b|\b{0}\s*(?:\.get\(|\[|is\s|[=!]=\s*(?:NULL|nullptr))"


class Cache(NamedTuple):
    """A test that ran one of `askers` and none of `fill` found the cache of the function `name` filled.

    `body` and `callees` are what the tests that filled it ran, of that function and of those that it calls.
    """

    name: str
    askers: list[Place]
    fill: list[Place]
    body: list[Place]
    callees: list[Place]


def find_caches(program: Program, executed: Sequence[Place]) -> list[Cache]:
    """The caches that the `executed` statements ask, and that something in this run filled."""
    found = [*_decorated(program, executed), *_written_out(program, executed)][:_MOST_CACHES]
    caches = []
    for askers, fill in found:
        header = Place(fill[0].file, program.statement(fill[0]).scope)
        ran = _run_by_fillers(program, fill)
        start = askers[0] if len(askers) == 1 and askers[0] in _body(program, header) else header
        between = (place for place in _body(program, header) if start < place <= fill[-1])
        if body := [place for place in between if ran[program.ids(place)].any()]:
            name = name_parts(program.statement(header))[-1]
            caches.append(Cache(name, askers, fill, body, _callees(program, header, body, ran)))
    return caches


def _body(program: Program, header: Place) -> list[Place]:
    statements, body = program.tree(header.file).statements, []
    for position in range(header.position + 1, len(statements)):
        if statements[position].line > statements[header.position].last_line:
            break
        body.append(Place(header.file, position))
    return body


def _decorated(program: Program, executed: Sequence[Place]) -> Iterator[tuple[list[Place], list[Place]]]:
    """The callers and the body of each function under a decorator such as `lru_cache`."""
    sources = program.run.sources
    marked = {
        match[2]: (file, source.text.count("\n", 0, match.end()) + 1, "property" in match[1])
        for file, source in enumerate(sources)
        if program.is_ranked[file] and "@" in source.text
        for match in _DECORATED.finditer(source.text)
        if match[2] not in _BUILT_IN_METHODS
    }
    askers = defaultdict(list)
    for place in executed if marked else ():
        facts = program.facts(place)
        for name in marked.keys() & facts.names:
            file, _, is_property = marked[name]
            if (place.file == file and f"self.{name}" in program.text(place)) if is_property else name in facts.calls:
                askers[name].append(place)
    for name in sorted(askers):
        file, line, _ = marked[name]
        is_unique = sum(source.text.count(f"def {name}(") for source in sources) == 1
        if is_unique and (header := program.locate(sources[file].path, line)):
            body = _body(program, header)
            if body and program.statement(body[0]).scope == header.position:
                yield askers[name], body


def _written_out(program: Program, executed: Sequence[Place]) -> Iterator[tuple[list[Place], list[Place]]]:
    """The look-up and the store of each cache such as `if key not in _seen: _seen[key] = compute(key)`."""
    outer: dict[int, set[str]] = {}
    done = set()
    for place in executed:
        statement, tree = program.statement(place), program.tree(place.file)
        if not statement.scope or statement.symbol not in ("if", "return", "assign") or tree.source.is_test:
            continue
        if place.file not in outer:
            outer[place.file] = {
                name for at, s in enumerate(tree.statements) if at and not s.scope for name in tree.facts(at).writes
            }
        facts = program.facts(place)
        for name in dict.fromkeys(facts.names):
            key = place.file, statement.scope, name
            if (name in outer[place.file] or _CACHE_WORD.search(name)) and name not in facts.writes and key not in done:
                if not re.search(_LOOKUP.format(re.escape(name)), program.text(place)) or _refuses(tree, place):
                    continue
                done.add(key)
                later = (other for other in _body(program, Place(place.file, statement.scope)) if other > place)
                if stores := [other for other in later if _stores(program, other, name)]:
                    yield [place], stores


def _refuses(tree: Tree, place: Place) -> bool:
    """`if name in registry: raise ...` asks no cache."""
    following = tree.statements[place.position + 1 : place.position + 2]
    return any(other.parent == place.position and other.symbol == "raise" for other in following)


def _stores(program: Program, place: Place, name: str) -> bool:
    """Whether a statement puts something into `name` that outlasts the call."""
    statement = program.statement(place)
    if statement.symbol not in ("assign", "if") or name not in program.facts(place).writes:
        return False
    text, source = program.text(place), program.run.sources[place.file]
    if re.search(rf"\.{name}\b", text):  # most attributes belong to an object that the test made itself
        return bool(_CACHE_WORD.search(name))
    if not source.path.endswith(".py"):  # C sets globals for many other reasons
        return bool(_CACHE_WORD.search(name))
    function = "\n".join(_lines_of(program.tree(place.file), statement))
    is_local = re.search(rf"^\s*{name}\s*=", function, re.MULTILINE)
    return not is_local or bool(re.search(rf"\bglobal\b.*\b{name}\b", function))


def _lines_of(tree: Tree, statement: Statement) -> list[str]:
    function = tree.statements[statement.scope]
    return tree.source.lines[function.line - 1 : function.last_line]


def _run_by_fillers(program: Program, fill: list[Place]) -> np.ndarray:
    """For each line id, whether it was run by the imports or by one of the first tests that filled the cache."""
    wanted = np.concatenate([np.arange(span.start, span.stop, dtype=np.int32) for span in map(program.ids, fill)])
    ran, count = np.zeros(len(program.executed), bool), 0
    for ids in (program.run.startup, *program.run.covered) if program.executed[wanted].any() else ():
        if _holds_any(ids, wanted):
            ran[ids] = True
            if (count := count + 1) == _MOST_FILLERS:
                break
    return ran


def _holds_any(ids: Ids, wanted: Ids) -> bool:
    return bool(len(ids) and (ids.take(ids.searchsorted(wanted), mode="clip") == wanted).any())


def _callees(program: Program, header: Place, callers: list[Place], ran: np.ndarray) -> list[Place]:
    """The statements that `ran` of the functions of this file that `callers` call, and that those call."""
    statements = program.tree(header.file).statements
    functions = defaultdict(list)
    for position, statement in enumerate(statements):
        if statement.symbol == "function" and position != header.position:
            functions[name_parts(statement)[-1]].append(Place(header.file, position))
    found: list[Place] = []
    for _ in range(_CALL_STEPS):
        names = sorted({name for place in callers for name in program.facts(place).calls} - _BUILT_IN_METHODS)
        bodies = (_body(program, called) for name in names for called in functions.pop(name, ()))
        callers = [place for body in bodies for place in body if ran[program.ids(place)].any()]
        found += callers
    return found
