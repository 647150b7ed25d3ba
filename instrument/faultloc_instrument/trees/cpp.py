"""The grammar table of C++, which extends C's."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import replace

from tree_sitter import Language, Node

from .c import C
from .c_text import PROSE, settle
from .grammar import text_of
from .repair import blank, without

_SYMBOLS = {
    "alias_declaration": "declaration",
    "catch_clause": "except",
    "class_specifier": "class",
    "co_return_statement": "return",
    "co_yield_statement": "expression",
    "field_declaration": "declaration",
    "for_range_loop": "for",
    "static_assert_declaration": "assert",
    "struct_specifier": "class",
    "throw_statement": "raise",
    "try_statement": "try",
    "union_specifier": "class",
    "using_declaration": "import",
}
_NAMES = frozenset({"qualified_identifier", "destructor_name", "operator_name", "field_identifier", "operator_cast"})
_MACRO = rb"[A-Z_][A-Z\d]*_[A-Z\d_]*"
_SPECIFIER = (
    rb"(?:static|inline|virtual|explicit|constexpr|friend|template|auto|void|class|struct|namespace|typename"
    rb"|const\s+[\w:]+[\s*&]+\w|[\w:]+(?:<[^;{}()]*>)?[\s*&]+[\w:~]+\s*\(|operator|~\w+\()"
)
# Macros that stand where the grammar has no place for a name: `class API Node`, `BEGIN_NAMESPACE`, `) NOEXCEPT {`.
_ADORNMENTS = re.compile(
    rb"\b(?:class|struct)\s+(%b|[A-Z]{3,})(?:\([^()]*\))?\s+(?!final\b)(?=\w+\s*(?:[:{]|final\b))" % _MACRO
    + rb"|(?:(?<=[;{}:>])|\A)\s*((?:%b(?:\([\w\s,]*\))?\s+)+)(?=%b)" % (_MACRO, _SPECIFIER)
    + rb"|\b(?:static|inline|virtual)\s+(%b)\s+(?=%b)" % (_MACRO, _SPECIFIER)
    + rb"|(?<=[;}])\s*\n[ \t]*(%b)[ \t]*(?=\n\s*(?:\}|\Z))" % _MACRO
    + rb"|\)\s*(?:const\s+)?(%b)(?=\s*(?:\{|:\s*\w+[({]|override|->))" % _MACRO
)
_TELLTALE = re.compile(
    r"^\s*(namespace\s+\w+\s*(\{|$)|template\s*<|class\s+\w[\w ]*(\{|:|$)|(public|private|protected)\s*:)", re.MULTILINE
)


def is_cpp(text: str) -> bool:
    """Whether a header whose name does not tell is written in C++."""
    return bool(_TELLTALE.search(text))


def _language() -> Language:
    import tree_sitter_cpp  # most projects have no C++

    return Language(tree_sitter_cpp.language())


def _prepare(source: bytes, live: Collection[int]) -> bytes:
    text, code = settle(source, live, cpp=True)
    for found in _ADORNMENTS.finditer(without(PROSE, bytes(code))):
        blank(text, *found.span(found.lastindex or 0))
    return bytes(text)


def _symbol(node: Node) -> str:
    if node.type == "field_declaration" and node.child_by_field_name("default_value"):
        return "assign"
    return _SYMBOLS.get(node.type) or C.symbol(node)


def _name(definition: Node) -> str:
    node = definition.child_by_field_name("name") or definition.child_by_field_name("declarator")
    while node and node.type.endswith("declarator") and node.type != "parenthesized_declarator":
        inner = node.child_by_field_name("declarator") or next(iter(node.named_children), None)
        if inner and node.type == inner.type == "function_declarator":
            break
        if inner and text_of(inner).isupper() and not definition.child_by_field_name("type"):  # TEST(Suite, Name)
            own = definition.parent and definition.parent.type != "field_declaration_list"
            return " ".join(text_of(node).split()) if own else text_of(inner)
        node = inner
    if node and (node.type in _NAMES or definition.type in _SYMBOLS):
        name = " ".join(text_of(node).split())
        return name.partition("(")[0] or name if "operator()" not in name else name
    return C.name(definition)


CPP = replace(
    C,
    language=_language,
    suffixes=(".cpp", ".cc", ".cxx", ".c++", ".hpp", ".hh", ".hxx", ".h++", ".ipp", ".tpp", ".tcc"),
    statements=C.statements | frozenset(_SYMBOLS),
    symbol=_symbol,
    containers=C.containers | {"field_declaration_list"},
    name=_name,
    identifiers=C.identifiers | {"namespace_identifier"},
    strings=C.strings | {"raw_string_content"},
    calls={**C.calls, "new_expression": "type"},
    accessors={**C.accessors, "qualified_identifier": "name", "template_function": "name", "template_method": "name"},
    mend=lambda source: (source, []),
    prepare=_prepare,
    definitions=frozenset({"class_specifier", "struct_specifier", "union_specifier"}),
    closures=frozenset({"lambda_expression"}),
    separator="::",
)
