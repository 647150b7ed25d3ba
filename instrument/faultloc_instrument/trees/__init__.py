"""Statement trees: tree-sitter's parse trees, reduced to one small grammar that all languages share."""

from .facts import Facts
from .tree import Statement, Tree, grammar_for, parse, parsed, with_lines

__all__ = ["Facts", "Statement", "Tree", "grammar_for", "parse", "parsed", "with_lines"]
