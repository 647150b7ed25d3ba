"""Make C readable without a preprocessor: settle `#if` groups, simplify K&R headers, and find the top-level parts."""

from __future__ import annotations

import re
from bisect import bisect_left
from collections.abc import Collection
from dataclasses import dataclass

from .repair import blank, unmatched_brackets, without

PROSE = re.compile(rb"""/\*.*?\*/|//(?:\\\n|[^\n])*|"(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*'""", re.DOTALL)
_DIRECTIVE = re.compile(rb"^[ \t\f]*#[ \t]*(\w*)((?:\\\n|[^\n])*)", re.MULTILINE)
_STATEMENTS = (b"define", b"include")
_NEVER = re.compile(rb"if\s+0\s*|if(def|\s+defined)[\s(]+__cplusplus[\s)]*")
_NEVER_IN_CPP = re.compile(rb"if\s+0\s*|if(ndef|\s+!\s*defined)[\s(]+__cplusplus[\s)]*")
_NAMED_BY_MACRO = re.compile(rb"(\w)[\s*]+(\w+\s*\([\w\s,]+\)\s*\((?:[^()]|\([^()]*\))*\))\s*\Z")
_HEADER = re.compile(rb"(?:(\w+)[\s*)]+)?\b(\w+)\s*(\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\))\s*\Z")
_MACRO_HEADER = re.compile(rb"\s*[A-Z_]+\s+[ \t]")
_MAX_HEADER = 2000
_BRACE = re.compile(rb"[{}]")
_OLD_HEADER = re.compile(
    rb"\b(?!(?:if|for|while|switch|return)\b)\w+\s*\((\s*\w+)((?:\s*,\s*\w+)*\s*)\)\s*"
    rb"((?:[A-Za-z_][\w\s*,\[\]()+-]{0,200};\s*){0,40})\{"
)
_WORD = re.compile(rb"\w+")
_ENDS_PART = re.compile(rb"[^\n{]*\n")
_MARGIN_BRACE = re.compile(rb"^\}[^\n{]*\n", re.MULTILINE)


@dataclass
class _Branch:
    start: int
    stop: int
    never: bool


def prepare(source: bytes, live: Collection[int]) -> bytes:
    """Blank comments, and what tree-sitter cannot follow. `live` holds lines that are known to have been compiled."""
    text, code = settle(source, live)
    _simplify_old_headers(text, bytes(code))
    return bytes(text)


def settle(source: bytes, live: Collection[int], cpp: bool = False) -> tuple[bytearray, bytearray]:
    """The text without comments and the branches of `#if` that were not compiled; and that without strings too."""
    never = _NEVER_IN_CPP if cpp else _NEVER
    text, code = bytearray(source), bytearray(without(PROSE, source))
    for prose in PROSE.finditer(source):
        if prose[0].startswith(b"/"):
            blank(text, *prose.span())
            for end in re.finditer(rb"\\\n", prose[0]):  # a comment within a macro must not end the macro
                text[prose.start() + end.start()] = code[prose.start() + end.start()] = ord("\\")
    starts = [0, *(match.end() for match in re.finditer(rb"\n", source))]
    compiled = sorted(starts[line - 1] for line in live if 0 < line <= len(starts))
    groups: list[list[_Branch]] = []
    for directive in list(_DIRECTIVE.finditer(bytes(code))):
        word, (start, stop) = directive[1], directive.span()
        blank(code, start, stop)
        if word not in _STATEMENTS:
            blank(text, start, stop)
        if word.startswith(b"if"):
            groups.append([])
        elif groups and (word.startswith(b"el") or word == b"endif"):
            groups[-1][-1].stop = start
        else:
            continue
        if word != b"endif":
            groups[-1].append(_Branch(stop, len(source), bool(never.fullmatch(word + directive[2]))))
            continue
        for branch in _dead(groups.pop(), code, compiled):
            blank(text, branch.start, branch.stop)
            blank(code, branch.start, branch.stop)
    return text, code


def _dead(branches: list[_Branch], code: bytearray, compiled: list[int]) -> list[_Branch]:
    """The branches to hide. All stay if each is whole by itself and none is known to be the compiled one."""
    known = [b for b in branches if bisect_left(compiled, b.start) < bisect_left(compiled, b.stop)]
    possible = known or [branch for branch in branches if not branch.never]
    if len(possible) > 1 and not all(_is_whole(bytes(code[b.start : b.stop])) for b in possible):
        possible = possible[:1]
    return [branch for branch in branches if branch not in possible]


def _is_whole(code: bytes) -> bool:
    return code.rstrip()[-1:] in b";}" and not unmatched_brackets(code)


def _simplify_old_headers(text: bytearray, code: bytes) -> None:
    """Turn `f(a, b) int a, b; {` into `f(a) {`, which parses with any return type or none."""
    for header in _OLD_HEADER.finditer(code):
        names = set(_WORD.findall(header[1] + header[2]))
        declarations = header[3].split(b";")[:-1]
        if all(names.intersection(_WORD.findall(declaration)) for declaration in declarations):
            blank(text, *header.span(2))
            blank(text, *header.span(3))


def mend(source: bytes) -> tuple[bytes, list[int]]:
    """Blank stray round and square brackets, simplify headers, and give the offsets at which top-level parts begin."""
    text, code = bytearray(source), without(PROSE, source)
    code = _DIRECTIVE.sub(lambda directive: b";" * len(directive[0]), code)
    stray = unmatched_brackets(code)
    for at in stray:
        if code[at] not in b"{}":
            blank(text, at, at + 1)
    if any(code[at] in b"{}" for at in stray):  # counting is no use, so trust the layout
        return bytes(text), [match.end() for match in _MARGIN_BRACE.finditer(code)]
    cuts, depth, previous = [], 0, 0
    for brace in _BRACE.finditer(code):
        if not depth:
            start = max(previous, code.rfind(b";", previous, brace.start()) + 1, brace.start() - _MAX_HEADER)
            _simplify_header(text, code, start, brace.start())
        depth += 1 if brace[0] == b"{" else -1
        previous = brace.end()
        if not depth and (rest := _ENDS_PART.match(code, previous)):
            cuts.append(rest.end())
    return bytes(text), cuts


def _simplify_header(text: bytearray, code: bytes, start: int, stop: int) -> None:
    """Leave `T name(parameters)` of a function's header, whatever macros adorn it, or else `NAME(last_word)`."""
    if named := _NAMED_BY_MACRO.search(code, start, stop):
        blank(text, start, named.start(2))
        text[named.start(1)] = ord("T")
        return
    if not (header := _HEADER.search(code, start, stop)):
        if _MACRO_HEADER.fullmatch(code, start, stop):
            text[stop - 1] = ord("_")
        return
    blank(text, start, header.start(2))
    first, last = header.span(3)
    if header[1] and not header[2].isupper() and header[2] != b"Test":
        text[header.start(1)] = ord("T")
    elif words := list(_WORD.finditer(code, first, last)):
        blank(text, first + 1, words[-1].start())
        blank(text, words[-1].end(), last - 1)
    else:
        text[first], text[last - 1] = b" _"
