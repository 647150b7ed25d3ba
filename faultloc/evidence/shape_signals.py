"""Signals from the code alone: what a statement is made of, and where it stands.

None has a reason: whoever reads the statement sees that it is long, or a comparison.
"""

from __future__ import annotations

import re
from functools import partial

import numpy as np

from faultloc_instrument.trees import Facts

from .neighbours import Neighbours, at
from .reasons import Evidence, Signals
from .spectrum import Spectrum

_SYMBOLS = ("assign", "update", "call", "return", "raise", "if", "elif", "for", "while", "except", "function")
_OPERATORS = {
    "compares": frozenset({"<", "<=", ">", ">=", "==", "!="}),
    "tests_identity": frozenset({"is", "is not", "in", "not in"}),
    "combines": frozenset({"and", "or", "&&", "||"}),
    "negates": frozenset({"not", "!"}),
    "computes": frozenset({"+", "-", "*", "/", "//", "%", "**", "<<", ">>", "&", "|", "+=", "-=", "++", "--"}),
}
_PATTERN_CALLS = frozenset({"compile", "match", "search", "sub", "split", "findall", "fullmatch", "replace", "strip"})
_VENDORED = re.compile(r"(?:^|/)_?(?:vendor(?:ed)?|(?:third|3rd)[_-]?party|extern(?:als?)?)/")
_TABLE_SIZE, _TABLE_LINES = 120, 8
_TYPE_CALLS = frozenset({"isinstance", "hasattr", "getattr", "issubclass", "type", "callable"})


def shape_signals(spectrum: Spectrum, around: Neighbours) -> Evidence:
    """A longer statement has more that can be wrong. Past a point it is a table, and `table_*` make up for that."""
    statements, ones = spectrum.statements, np.ones(len(spectrum))
    size = np.log(around.of_facts(lambda facts: facts.size))
    length = np.log(spectrum.spans[:, 1] - spectrum.spans[:, 0])
    functions = [
        spectrum.program.tree(spectrum.places[at].file).statements[statements[at].scope] for at in around.first.tolist()
    ]
    function_length = np.log([function.last_line - function.line + 1 for function in functions])[around.unit]
    compound = np.array([s.last_line > s.end_line for s in statements])
    vendored = np.array([bool(_VENDORED.search(spectrum.run.sources[file].path)) for file in spectrum.by_file])
    is_python = np.array([spectrum.run.sources[file].path.endswith(".py") for file in spectrum.by_file])
    has_no_grammar = np.array([spectrum.program.tree(file).grammar is None for file in spectrum.by_file])
    signals: Signals = {
        **{f"is_{symbol}": around.symbol == symbol for symbol in _SYMBOLS},
        "size": size,
        "size_in_function": size - around.unit_max(size),
        "length": length,
        "table_size": np.maximum(size - np.log(_TABLE_SIZE), 0),
        "table_length": np.maximum(length - np.log(_TABLE_LINES), 0),
        **{name: around.of_facts(partial(_has_operator, kinds)) for name, kinds in _OPERATORS.items()},
        "calls": np.log1p(around.of_facts(lambda facts: len(facts.calls))),
        "has_string": around.of_facts(lambda facts: bool(facts.strings)),
        "has_number": around.of_facts(lambda facts: bool(facts.numbers)),
        "handles_text": around.of_facts(lambda facts: not _PATTERN_CALLS.isdisjoint(facts.calls)),
        "checks_type": around.of_facts(lambda facts: not _TYPE_CALLS.isdisjoint(facts.calls)),
        "pattern": around.of_facts(lambda f: any("\\" in text or "[^" in text or "(?" in text for text in f.strings)),
        "inherited": spectrum.inherited,
        "wiring": spectrum.valueless,  # stored models know it by this name
        "c_header": (around.symbol == "function") & ~is_python[around.file],  # it counts as run, but does nothing
        "unparsed": has_no_grammar[around.file],
        "outside_function": around.outside,
        "branch_not_taken": compound & (around.child_max(ones) == 0),
        "first_in_function": at(around.symbol == "function", around.previous),
        "last_in_function": around.next < 0,
        "nested": at(around.symbol != "function", around.parent, 1),
        "depth": np.log1p(_depths(around)),
        "function_branches": around.unit_max(np.isin(around.symbol, ("if", "for", "while"))),
        "function_run": np.log(around.unit_sum(ones)),
        "function_length": function_length * ~around.outside,
        "constructor": np.array([name in ("__init__", "__new__") for name in around.names])[around.unit],
        "private": np.array([name.startswith("_") and not name.endswith("__") for name in around.names])[around.unit],
        "file_run": np.log(np.bincount(around.file)[around.file]),
        "vendored": vendored[around.file],
    }
    return Evidence(signals)


def _has_operator(kinds: frozenset[str], facts: Facts) -> bool:
    return not kinds.isdisjoint(facts.operators)


def _depths(around: Neighbours) -> list[int]:
    """How many blocks of its function each candidate is in."""
    blocks = (~np.isin(around.symbol, ("function", "class"))).tolist()
    depths = [0] * len(blocks)
    for candidate, parent in enumerate(around.parent.tolist()):
        if parent >= 0 and blocks[parent]:
            depths[candidate] = depths[parent] + 1
    return depths
