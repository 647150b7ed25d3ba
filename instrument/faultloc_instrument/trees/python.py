"""Python's grammar table."""

from __future__ import annotations

import re

import tree_sitter_python
from tree_sitter import Language, Node

from .grammar import Grammar, text_of
from .repair import blank, unmatched_brackets, without

_PROSE = re.compile(
    rb"""#[^\n]*|(\"{3}|'{3})(?:\\.|[^\\])*?\1|"(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*'""",
    re.DOTALL,
)
_DEFINITION = re.compile(rb"^(?:def |async def |class |@)", re.MULTILINE)
_HEADER = re.compile(rb"[ \t]*(?:def|async def|class) +\w+(\(.+:) *$", re.MULTILINE)
_SYMBOLS = {
    "assert_statement": "assert",
    "break_statement": "break",
    "case_clause": "case",
    "class_definition": "class",
    "continue_statement": "continue",
    "decorator": "decorator",
    "delete_statement": "delete",
    "elif_clause": "elif",
    "else_clause": "else",
    "except_clause": "except",
    "except_group_clause": "except",
    "exec_statement": "call",
    "expression_statement": "expression",
    "finally_clause": "finally",
    "for_statement": "for",
    "function_definition": "function",
    "future_import_statement": "import",
    "global_statement": "declaration",
    "if_statement": "if",
    "import_from_statement": "import",
    "import_statement": "import",
    "match_statement": "switch",
    "nonlocal_statement": "declaration",
    "pass_statement": "pass",
    "print_statement": "call",
    "raise_statement": "raise",
    "return_statement": "return",
    "try_statement": "try",
    "type_alias_statement": "declaration",
    "while_statement": "while",
    "with_statement": "with",
}
_EXPRESSIONS = {
    "assignment": "assign",
    "augmented_assignment": "update",
    "await": "call",
    "call": "call",
    "concatenated_string": "docstring",
    "ellipsis": "pass",
    "string": "docstring",
    "yield": "yield",
}


def _symbol(node: Node) -> str:
    if node.type == "expression_statement" and (inner := node.named_child(0)):
        return _EXPRESSIONS.get(inner.type, "expression")
    return _SYMBOLS[node.type]


def _mend(source: bytes) -> tuple[bytes, list[int]]:
    text, code = bytearray(source), without(_PROSE, source)
    for at in unmatched_brackets(code):
        blank(text, at, at + 1)
        if header := _HEADER.match(code, code.rfind(b"\n", 0, at) + 1):  # its body must stay a body
            blank(text, *header.span(1))
            text[header.start(1) : header.start(1) + 3] = b"():"
    starts = list(_DEFINITION.finditer(code))
    return bytes(text), [start.start() for n, start in enumerate(starts) if not n or starts[n - 1][0] != b"@"]


PYTHON = Grammar(
    language=lambda: Language(tree_sitter_python.language()),
    suffixes=(".py", ".pyw"),
    statements=frozenset(_SYMBOLS),
    symbol=_symbol,
    containers=frozenset({"block", "decorated_definition"}),
    name=lambda node: text_of(node.child_by_field_name("name")),
    identifiers=frozenset({"identifier"}),
    strings=frozenset({"string_content"}),
    numbers=frozenset({"integer", "float"}),
    calls={"call": "function"},
    assignments={
        "aliased_import": "alias",
        "assignment": "left",
        "as_pattern": "alias",
        "augmented_assignment": "left",
        "for_statement": "left",
        "named_expression": "name",
    },
    accessors={"attribute": "attribute", "subscript": "value"},
    mend=_mend,
)
