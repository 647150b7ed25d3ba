"""C's grammar table."""

from __future__ import annotations

import tree_sitter_c
from tree_sitter import Language, Node

from .c_text import mend, prepare
from .grammar import Grammar, text_of

_SYMBOLS = {
    "break_statement": "break",
    "case_statement": "case",
    "continue_statement": "continue",
    "declaration": "declaration",
    "do_statement": "do",
    "else_clause": "else",
    "expression_statement": "expression",
    "for_statement": "for",
    "function_definition": "function",
    "goto_statement": "goto",
    "if_statement": "if",
    "labeled_statement": "label",
    "preproc_def": "assign",
    "preproc_function_def": "macro",
    "preproc_include": "import",
    "return_statement": "return",
    "switch_statement": "switch",
    "type_definition": "declaration",
    "while_statement": "while",
}
_LEAVING = frozenset({"abort", "exit", "_exit", "_Exit", "longjmp", "siglongjmp"})


def _symbol(node: Node) -> str:
    symbol, parent = _SYMBOLS[node.type], node.parent
    if symbol == "expression":
        return _expression(node.named_child(0) if node.named_child_count else None)
    if symbol == "declaration" and any(child.type == "init_declarator" for child in node.children):
        return "assign"
    if symbol == "if" and parent and parent.type == "else_clause":
        return "elif"
    if symbol == "function" and parent and parent.type != "translation_unit" and _is_macro_header(node):
        return "for" if parent.type in ("compound_statement", "case_statement") else symbol  # FOREACH(item) { ... }
    return symbol


def _expression(node: Node | None) -> str:
    if node is None:
        return "pass"
    if node.type == "cast_expression":
        return _expression(node.child_by_field_name("value"))
    if node.type == "assignment_expression":
        return "assign" if text_of(node.child_by_field_name("operator")) == "=" else "update"
    if node.type == "call_expression":
        callee = text_of(node.child_by_field_name("function"))
        return "raise" if callee in _LEAVING else "assert" if "assert" in callee.lower() else "call"
    return "update" if node.type == "update_expression" else "expression"


def _is_macro_header(function: Node) -> bool:
    """Whether the header is `NAME(word)`, which reads as a type and a declarator in brackets."""
    declarator = function.child_by_field_name("declarator")
    return declarator is not None and declarator.type == "parenthesized_declarator"


def _name(function: Node) -> str:
    node = function.child_by_field_name("declarator")
    outer = text_of(function.child_by_field_name("type"))
    kind = function.child_by_field_name("type")
    if kind and kind.type == "macro_type_specifier" and _is_macro_header(function):  # the same, with no return type
        return "".join(outer.split())
    if text_of(node) == "_" or (_is_macro_header(function) and not outer.isupper() and outer != "Test"):
        return outer  # an old definition without a return type
    while node and node.type not in ("identifier", "type_identifier"):
        inner = node.child_by_field_name("declarator")
        if inner and node.type == inner.type == "function_declarator":  # a macro makes the name: int API(open)(void)
            return "".join(text_of(inner).split())
        node = node.child_by_field_name("declarator") or next(iter(node.named_children), None)
    return text_of(node)


C = Grammar(
    language=lambda: Language(tree_sitter_c.language()),
    suffixes=(".c", ".h", ".inc", ".inl"),
    statements=frozenset(_SYMBOLS),
    symbol=_symbol,
    containers=frozenset({"compound_statement", "attributed_statement"}),
    name=_name,
    identifiers=frozenset({"identifier", "field_identifier", "type_identifier", "statement_identifier"}),
    strings=frozenset({"string_content", "character"}),
    numbers=frozenset({"number_literal"}),
    calls={"call_expression": "function"},
    assignments={
        "assignment_expression": "left",
        "init_declarator": "declarator",
        "preproc_def": "name",
        "preproc_function_def": "name",
        "update_expression": "argument",
    },
    accessors={"array_declarator": "declarator", "field_expression": "field", "subscript_expression": "argument"},
    mend=mend,
    prepare=prepare,
    raw=frozenset({"preproc_arg"}),
)
