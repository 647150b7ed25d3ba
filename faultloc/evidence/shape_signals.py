"""Signals from the code alone: what a statement is made of, where it stands, and its history."""

from __future__ import annotations

import re

import numpy as np

from .neighbours import Neighbours, Signals, at, group_max, log_rank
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
_TYPE_CALLS = frozenset({"isinstance", "hasattr", "getattr", "issubclass", "type", "callable"})


def shape_signals(spectrum: Spectrum, around: Neighbours) -> Signals:
    """See `reasons.py` for what each one says."""
    facts, statements = spectrum.facts, spectrum.statements
    size = np.log([fact.size for fact in facts])
    ones = np.ones(len(facts))
    whole = [
        spectrum.program.tree(p.file).statements[s.scope] for p, s in zip(spectrum.places, statements, strict=True)
    ]
    compound = np.array([s.last_line > s.end_line for s in statements])
    vendored = [file for file, source in enumerate(spectrum.run.sources) if _VENDORED.search(source.path)]
    return {
        **{f"is_{symbol}": around.symbol == symbol for symbol in _SYMBOLS},
        "size": size,
        "size_in_function": size - around.unit_max(size),
        "length": np.log([s.end_line - s.line + 1 for s in statements]),
        **{name: [not kinds.isdisjoint(fact.operators) for fact in facts] for name, kinds in _OPERATORS.items()},
        "calls": np.log1p([len(fact.calls) for fact in facts]),
        "has_string": [bool(fact.strings) for fact in facts],
        "has_number": [bool(fact.numbers) for fact in facts],
        "handles_text": [not _PATTERN_CALLS.isdisjoint(fact.calls) for fact in facts],
        "checks_type": [not _TYPE_CALLS.isdisjoint(fact.calls) for fact in facts],
        "pattern": [any("\\" in text or "[^" in text or "(?" in text for text in fact.strings) for fact in facts],
        "inherited": spectrum.inherited,
        "wiring": spectrum.wiring,
        "outside_function": [not s.scope for s in statements],
        "branch_not_taken": compound & (around.child_max(ones) == 0),
        "first_in_function": at(around.symbol == "function", around.previous),
        "last_in_function": around.next < 0,
        "nested": at(around.symbol != "function", around.parent, 1),
        "depth": np.log1p(_depths(around)),
        "function_branches": around.unit_max(np.isin(around.symbol, ("if", "for", "while"))),
        "function_run": np.log(around.unit_sum(ones)),
        "function_length": np.log(
            [f.last_line - f.line + 1 if s.scope else 1 for f, s in zip(whole, statements, strict=True)]
        ),
        "constructor": [name in ("__init__", "__new__") for name in around.name],
        "private": [name.startswith("_") and not name.endswith("__") for name in around.name],
        "file_run": np.log(np.bincount(around.file)[around.file]),
        "vendored": np.isin([place.file for place in spectrum.places], vendored),
    }


def _depths(around: Neighbours) -> list[int]:
    """How many blocks of its function each candidate is in."""
    blocks = (~np.isin(around.symbol, ("function", "class"))).tolist()
    depths = [0] * len(blocks)
    for candidate, parent in enumerate(around.parent.tolist()):
        if parent >= 0 and blocks[parent]:
            depths[candidate] = depths[parent] + 1
    return depths


def history_signals(spectrum: Spectrum, around: Neighbours) -> Signals:
    """How lately and how often each statement changed. Without git, every statement is old and was never changed."""
    history, size = spectrum.run.history, len(spectrum)
    age, changes, fixes = np.ones(size), np.zeros(size), np.zeros(size)
    if history:
        age = np.maximum(over_lines(spectrum, history.age, np.minimum), 1) / (history.depth + 1)
        changes, fixes = (over_lines(spectrum, counts, np.maximum) for counts in (history.changes, history.fixes))
    recency = -np.log(age)
    return {
        "recency": recency,
        "recency_rank": log_rank(recency) - np.log((size + 1) / 2),
        "function_recency": around.unit_max(recency),
        "file_recency": group_max(around.file, recency),
        "changes": np.log1p(changes),
        "fixes": np.log1p(fixes),
        "function_changes": around.unit_max(np.log1p(changes)),
        "function_fixes": around.unit_max(np.log1p(fixes)),
    }


def over_lines(spectrum: Spectrum, values: np.ndarray, reduce: np.ufunc) -> np.ndarray:
    """Reduce a value for each line id to one for each candidate."""
    starts = spectrum.run.offsets[[place.file for place in spectrum.places]] - 1
    bounds = np.array([(s.line, s.end_line + 1) for s in spectrum.statements]) + starts[:, None]
    return np.asarray(reduce.reduceat(np.append(values, 0), bounds.ravel())[::2])
