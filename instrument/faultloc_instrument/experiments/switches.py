"""Many changes to C code in one build, of which a number chooses one as the program starts.

A build takes seconds and a test milliseconds. So each statement is written out once for each of its changes, in a
chain that asks for that number. These are known as mutant schemata.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from pathlib import PurePath
from typing import NamedTuple

from tree_sitter import Node

from ..trees.grammar import text_of
from .bench import Change

_SWITCH = "FAULTLOC_SWITCH"
# The variable is c/guest/fence.c's. A `constexpr` function may not read it while it is being compiled.
_PRELUDE = f"""\
#ifndef {_SWITCH}
extern int faultloc_change __asm__("faultloc_change") __attribute__((visibility("hidden")));
extern int faultloc_value(int, ...);
#if defined __cplusplus && (__GNUC__ >= 9 || __clang_major__ >= 9)
#define {_SWITCH} (__builtin_is_constant_evaluated() ? 0 : faultloc_change)
#else
#define {_SWITCH} faultloc_change
#endif
#endif
#line 1
"""
_SIMPLE = frozenset(f"{kind}_statement" for kind in ("expression", "return", "break", "continue", "goto"))
_TESTING = frozenset(f"{kind}_statement" for kind in ("if", "while", "do", "for"))
_BRACKETS = ("parenthesized_expression", "condition_clause")
_DIAGNOSTIC = re.compile(r"^(?=\S.*: (?:fatal error: |error: |warning: |undefined reference))", re.MULTILINE)
_IS_ERROR = re.compile(r".*: (fatal error: |error: |undefined reference)")
_ILL_TYPED = re.compile(r".*(int-conversion|pointer-types|implicit-function-declaration|between pointer and integer)")
_UNDECLARED = re.compile(r".*error: .(\w+). (?:undeclared|was not declared)")
_IMPLICIT = re.compile(r".*implicit declaration of function .(\w+)")
_PLACE = re.compile(r"([^\s:/]+):(\d+)[:,]")


class _Form(NamedTuple):
    """How a chain is written: each `option` has a `{test}` and its `{code}`, and the `last` has the code as it is."""

    opening: str
    option: str
    last: str


_STATEMENT = _Form("{", "if ({test}) {{ {code} }} else", "{{ {code} }} }}")
_TRUTH = _Form("(", "{test} ? !!({code}) :", "!!({code}))")
# A change that has no value would be an error of the whole chain, and so `sizeof` makes it one of its own line.
_VALUE = _Form("(", "{test} && sizeof(faultloc_value(0, ({code}))) ? ({code}) :", "({code}))")
_EFFECT = _Form("(", "{test} ? (void)({code}) :", "(void)({code}))")


def can_switch(change: Change) -> bool:
    """Whether a change is to code that runs in a function, and not to what the compiler has to know."""
    return bool(_options(change))


def _options(change: Change) -> dict[tuple[Node, _Form], str]:
    """The code that a change makes of the statement or whole expression around it.

    If it spans two statements, the first takes all of the code, and the second none.
    """
    node = change.statement.node if change.statement.scope else None
    if node and (second := node.next_named_sibling) and (node.start_byte, second.end_byte) == change.key[1:3]:
        is_simple = all(one.type in _SIMPLE and _is_plain(one) for one in (node, second))
        return {(node, _STATEMENT): change.replacement, (second, _STATEMENT): ""} if is_simple else {}
    while node and node.parent:
        node = node.parent
    node = node.descendant_for_byte_range(change.start, change.end) if node else None
    while node and node.type not in ("compound_statement", "case_statement"):
        if form := _form_of(node):
            data = _bytes(change.tree.source.text)
            before, after = data[node.start_byte : change.start].decode(), data[change.end : node.end_byte].decode()
            return {(node, form): before + change.replacement + after} if _is_plain(node) else {}
        node = node.parent
    return {}


def _is_plain(node: Node) -> bool:
    return not node.has_error and not re.search(r"\n\s*#", text_of(node))


@lru_cache(maxsize=4)
def _bytes(text: str) -> bytes:
    return text.encode("utf-8", "replace")


def _form_of(node: Node) -> _Form | None:
    if node.type in _SIMPLE:
        return _STATEMENT
    if not (parent := node.parent) or not parent.parent or not node.is_named or node.type == "declaration":
        return None
    if parent.type == "init_declarator" and parent.child_by_field_name("value") == node:
        head = (parent.parent.text or b"")[: node.start_byte - parent.parent.start_byte]
        is_fixed = node.type.endswith("_list") or re.search(rb"\b(static|constexpr)\b|\]\s*=\s*$", head)
        return None if is_fixed else _VALUE
    if parent.type in _BRACKETS and parent.parent.child_by_field_name("condition") == parent:
        if parent.parent.type == "switch_statement":
            return _VALUE
        return _TRUTH if parent.parent.type in _TESTING else None
    if parent.type == "for_statement" and node != parent.child_by_field_name("body"):
        return _TRUTH if parent.child_by_field_name("condition") == node else _EFFECT
    return None


class Switches:
    """The `texts`, by path, of files that hold the changes, for each of which `can_switch` must be true.

    Each change is said to stand on lines of its own past its file's end, so that a compiler's complaint names it.
    `numbers` are those that are in: of two changes that are nested, as in a lambda, the inner one is not.
    """

    def __init__(self, changes: Mapping[int, Change]) -> None:
        self._changes = changes
        self._at: dict[tuple[str, int], int] = {}
        self._line = max((len(change.tree.source.lines) for change in changes.values()), default=0) + 2
        files: dict[str, list[int]] = defaultdict(list)
        for number, change in changes.items():
            files[change.path].append(number)
        self.texts = {path: _PRELUDE + "".join(self._pieces(numbers)) for path, numbers in files.items()}
        self.numbers = set(self._at.values())

    def _pieces(self, numbers: list[int]) -> Iterator[str]:
        source = self._changes[numbers[0]].tree.source
        data, done = _bytes(source.text), 0
        chains: dict[tuple[Node, _Form], dict[int, str]] = defaultdict(dict)
        for number in numbers:
            for host, code in _options(self._changes[number]).items():
                chains[host][number] = code
        for node, form in sorted(chains, key=lambda host: host[0].start_byte):
            start, end = node.byte_range
            if start < done:
                continue
            yield data[done:start].decode() + form.opening
            for number, code in chains[node, form].items():
                option = form.option.format(test=f"{_SWITCH} == {number}", code=code)
                lines = range(self._line, self._line + option.count("\n") + 1)
                self._at |= {(PurePath(source.path).name, line): number for line in lines}
                self._line = lines.stop
                yield f"\n#line {lines.start}\n" + option
            yield f"\n#line {node.start_point[0] + 1}\n" + form.last.format(code=data[start:end].decode())
            done = end
        yield data[done:].decode()

    def refused(self, output: str) -> set[int]:
        """The changes that a build's output finds fault with.

        An error on another line may follow from theirs. Only if none has any does it count against its function.
        """
        found: set[int] = set()
        others: list[tuple[str, int]] = []
        has_errors = False
        for diagnostic in _DIAGNOSTIC.split(output):
            if not (is_error := bool(_IS_ERROR.match(diagnostic))) and not _ILL_TYPED.match(diagnostic):
                continue
            places = [(name, int(line)) for name, line in _PLACE.findall(diagnostic)]
            named = {self._at[place] for place in places if place in self._at}
            if unknown := _UNDECLARED.match(diagnostic):
                for one in map(self._changes.__getitem__, named):
                    found.update(self._bringing(unknown[1], self._beside(PurePath(one.path).name, one.statement.line)))
            elif (unknown := _IMPLICIT.match(diagnostic)) and named:
                found.update(self._bringing(unknown[1], self.numbers))
            found |= named
            has_errors |= is_error and bool(named)
            others += places if is_error and not named else ()
        return found if has_errors else found.union(*(self._beside(*place) for place in others))

    def _bringing(self, name: str, numbers: Iterable[int]) -> Iterator[int]:
        """Those of the changes that bring in a name. gcc says only once in a function or file that it lacks one."""
        use = re.compile(rf"(?<![\w.])(?<!->){name}\b")
        for number in numbers:
            change = self._changes[number]
            function = change.tree.statements[change.statement.scope]
            so_far = "\n".join(change.tree.source.lines[function.line - 1 : change.statement.end_line])
            if use.search(change.replacement) and not use.search(so_far):
                yield number

    def _beside(self, name: str, line: int) -> Iterator[int]:
        for number in self.numbers:
            change = self._changes[number]
            function = change.tree.statements[change.statement.scope]
            if PurePath(change.path).name == name and function.line <= line <= function.last_line:
                yield number
