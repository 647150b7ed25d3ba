"""Read and write Bayesian networks in the Bayesian Interchange Format (Cozman's version 0.15)."""

import functools
import graphlib
import itertools
import math
import re
from typing import Any

import numpy as np
from lark import Lark, Token, Tree, UnexpectedInput

from faultloc_engine.core.arrays import Floats
from faultloc_engine.core.factor_graph import FactorGraph
from faultloc_engine.core.formulas import quoted
from faultloc_engine.core.schema import suggestion
from faultloc_engine.core.text import (
    QUOTED,
    StrPath,
    excerpt,
    located,
    read_text,
    strip_comments,
    tidy,
    unquote,
    write_text,
)
from faultloc_engine.errors import FormatError, ModelError

MAX_TABLE = 50_000_000
_SUM_TOLERANCE = 0.02  # published tables are rounded
_WORD = r'[^\s,;|(){}\[\]"]+'
_GRAMMAR = rf"""
start: ("network" WORD* "{{" _PROPERTY* "}}" | variable | probability)*
variable: "variable" WORD "{{" _PROPERTY* "type" "discrete" "[" WORD "]" "{{" words "}}" ";" _PROPERTY* "}}"
probability: "probability" "(" WORD "|"? words ")" "{{" (row | table | default | _PROPERTY)* "}}"
row: "(" words ")" words ";"
table: "table" words ";"
default: "default" words ";"
words: (WORD ","?)*
_PROPERTY: /property\b(?:{QUOTED}|[^;"])*;/
WORD: /{QUOTED}|{_WORD}/
%ignore /\s+/
"""


@functools.cache
def _parser() -> Lark:
    return Lark(_GRAMMAR, parser="lalr")


def read_bif(path: StrPath) -> FactorGraph:
    """Read a network. Factor i is the table of variable i, and its scope is the parents followed by the variable."""
    return parse_bif(read_text(path), str(path))


def parse_bif(text: str, source: str = "<model>") -> FactorGraph:
    text = strip_comments(tidy(text), source)
    try:
        blocks: list[Any] = [block for block in _parser().parse(text).children if isinstance(block, Tree)]
    except UnexpectedInput as error:
        ended = getattr(getattr(error, "token", None), "type", "") == "$END"
        problem = "the file ends too soon" if ended else f"{excerpt(text[error.pos_in_stream :])} is not expected"
        raise FormatError(f"{source}:{error.line}: {problem}. Check that it is a whole BIF file.") from None

    states: dict[str, list[str]] = {}
    for word, count, listed in (block.children for block in blocks if block.data == "variable"):
        with located(f"{source}:{word.line}"):
            name, names = unquote(str(word)), _words(listed)
            if name in states:
                raise ModelError(f"The variable {name} is declared twice. Keep one declaration.")
            if not names or count != str(len(set(names))) or len(set(names)) != len(names):
                raise ModelError(f"{name} has {count} states but lists {', '.join(names)}. List each state once.")
            states[name] = names

    families: dict[str, tuple[list[str], Floats]] = {}
    for word, parents, *entries in (block.children for block in blocks if block.data == "probability"):
        scope = [*_words(parents), unquote(str(word))]
        with located(f"{source}:{word.line}"):
            for name in (name for name in scope if name not in states):
                raise ModelError(f"The variable {name} is not declared. {suggestion(name, states)}")
            if scope[-1] in families:
                raise ModelError(f"{scope[-1]} has two tables. Keep one.")
            families[scope[-1]] = scope, _table(scope, states, entries)

    with located(source):
        if not states:
            raise ModelError("No variable is declared. Check that it is a BIF file.")
        for name in (name for name in states if name not in families):
            raise ModelError(f"{name} has no probability block. Add one.")
        try:
            graphlib.TopologicalSorter({name: scope[:-1] for name, (scope, _) in families.items()}).prepare()
        except graphlib.CycleError as error:
            raise ModelError(f"The arcs form the cycle {' -> '.join(error.args[1])}. Remove one of them.") from None
        return FactorGraph.from_tables(states, [families[name] for name in states])


def _words(tree: Tree[Token]) -> list[str]:
    return [unquote(str(word)) for word in tree.children]


def _table(scope: list[str], states: dict[str, list[str]], entries: list[Any]) -> Floats:
    *parents, child = scope
    shape = [len(states[name]) for name in scope]
    if math.prod(shape) > MAX_TABLE or len(shape) > 60:
        raise ModelError(f"The table of {child} has over {MAX_TABLE:,} entries, the limit. Give it fewer parents.")
    table = np.full(shape, np.nan)
    for entry in sorted(entries, key=lambda entry: entry.data != "default"):
        try:
            numbers = np.array([float(word) for word in entry.children[-1].children])
        except ValueError as error:
            raise ModelError(f"In the table of {child}, {error}. Give numbers.") from None
        if len(numbers) != (needed := table.size if entry.data == "table" else shape[-1]):
            raise ModelError(f"An entry in the table of {child} has {len(numbers)} numbers. Give {needed}.")
        if entry.data == "row":
            given = _words(entry.children[0])
            if len(given) != len(parents) or any(s not in states[p] for s, p in zip(given, parents, strict=True)):
                raise ModelError(f"({', '.join(given)}) are not states of ({', '.join(parents)}). Check their order.")
            table[tuple(states[parent].index(state) for state, parent in zip(given, parents, strict=True))] = numbers
        elif entry.data == "table":  # the child varies slowest
            table[...] = np.moveaxis(numbers.reshape(shape[-1], *shape[:-1]), 0, -1)
        else:
            table[...] = numbers
    for row in np.argwhere(~(np.abs(np.atleast_1d(table.sum(axis=-1)) - 1) <= _SUM_TOLERANCE))[:1]:
        given = [f"{parent} = {states[parent][at]}" for parent, at in zip(parents, row, strict=False)]
        raise ModelError(
            f"The probabilities of {child}{' given ' * bool(given)}{', '.join(given)} are missing or do not add up "
            "to 1. Correct them."
        )
    return table


def format_bif(graph: FactorGraph) -> str:
    """The text of a graph that has one conditional table for each variable, with the variable last in its scope."""
    scopes = [graph.scope(factor).tolist() for factor in range(graph.n_factors)]
    tables = [np.exp(graph.log_table(factor)) for factor in range(graph.n_factors)]
    if (
        sorted(scope[-1] for scope in scopes) != list(range(graph.n_variables))
        or graph.field.any()
        or any(np.abs(table.sum(axis=-1) - 1).max() > _SUM_TOLERANCE for table in tables)
    ):
        raise ModelError("BIF needs one conditional table for each variable, and no evidence. Write UAI instead.")
    names = [_spell(graph.name(variable)) for variable in range(graph.n_variables)]
    states = [list(map(_spell, graph.states(variable))) for variable in range(graph.n_variables)]
    lines = ["network unknown {", "}"]
    for name, own in zip(names, states, strict=True):
        lines += [f"variable {name} {{", f"  type discrete [ {len(own)} ] {{ {', '.join(own)} }};", "}"]
    for (*parents, child), table in zip(scopes, tables, strict=True):
        lines.append(f"probability ( {names[child]}{' | ' * bool(parents)}{', '.join(names[p] for p in parents)} ) {{")
        rows = table.reshape(-1, table.shape[-1]).tolist()
        for given, row in zip(itertools.product(*(states[parent] for parent in parents)), rows, strict=True):
            label = f"({', '.join(given)})" if parents else "table"
            lines.append(f"  {label} {', '.join(f'{value:.15g}' for value in row)};")
        lines.append("}")
    return "\n".join(lines) + "\n"


def write_bif(graph: FactorGraph, path: StrPath) -> None:
    write_text(path, format_bif(graph))


def _spell(name: str) -> str:
    return name if re.fullmatch(_WORD, name) and "//" not in name and "/*" not in name else quoted(name)
