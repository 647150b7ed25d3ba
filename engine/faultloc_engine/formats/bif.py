"""Read and write Bayesian networks in the Bayesian Interchange Format (Cozman's version 0.15)."""

import graphlib
import itertools
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from faultloc_engine.core.arrays import Floats
from faultloc_engine.core.factor_graph import FactorGraph
from faultloc_engine.core.formulas import quoted
from faultloc_engine.core.names import suggestion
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
_NAME = rf"(?:{QUOTED}|{_WORD})"
_WORDS = rf'(?:[^;|(){{}}\[\]"]++|{QUOTED})*+'
_PROPERTIES = rf'(?:\s*+property\b(?:[^;"]++|{QUOTED})*+;)*+\s*+'
# Regular expressions, since the format has no nesting and files run to megabytes.
_BLOCK = re.compile(
    rf"network\b{_WORDS}\{{{_PROPERTIES}\}}"
    rf"|variable\s*(?P<variable>{_NAME})\s*\{{{_PROPERTIES}type\s+discrete\s*\[\s*(?P<count>{_WORD})\s*\]\s*"
    rf"\{{(?P<states>{_WORDS})\}}\s*;{_PROPERTIES}\}}"
    rf"|probability\s*\(\s*(?P<child>{_NAME})\s*\|?(?P<parents>{_WORDS})\)\s*\{{"
)
_ENTRY = re.compile(rf"{_PROPERTIES}(?:\(({_WORDS})\)|(table|default)\b)({_WORDS});")
_END = re.compile(rf"{_PROPERTIES}(\}})?")
_SPACE = re.compile(r"\s*")


class _Block(NamedTuple):
    head: re.Match[str]
    line: int
    entries: list[tuple[str, ...]]  # the parents' states, or `table` or `default`; and the numbers


def read_bif(path: StrPath) -> FactorGraph:
    """Read a network. Factor i is the table of variable i, and its scope is the parents followed by the variable."""
    return parse_bif(read_text(path), str(path))


def parse_bif(text: str, source: str = "<model>") -> FactorGraph:
    text = strip_comments(tidy(text), source)
    blocks = list(_blocks(text, source))
    states: dict[str, list[str]] = {}
    for head, line, _ in (block for block in blocks if block.head["variable"]):
        with located(f"{source}:{line}"):
            name, names, count = unquote(head["variable"]), _words(head["states"]), head["count"]
            if name in states:
                raise ModelError(f"The variable {name} is declared twice. Keep one declaration.")
            if not names or count != str(len(set(names))) or len(set(names)) != len(names):
                raise ModelError(f"{name} has {count} states but lists {', '.join(names)}. List each state once.")
            states[name] = names

    families: dict[str, tuple[list[str], Floats]] = {}
    for head, line, entries in (block for block in blocks if block.head["child"]):
        scope = [*_words(head["parents"]), unquote(head["child"])]
        with located(f"{source}:{line}"):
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
        return FactorGraph.from_tables(states, [families[name] for name in states], directed=True)


def _blocks(text: str, source: str) -> Iterator[_Block]:
    at, line, counted = 0, 1, 0
    while (at := _SPACE.match(text, at).end()) < len(text):  # type: ignore[union-attr]
        line, counted = line + text.count("\n", counted, at), at
        if not (head := _BLOCK.match(text, at)):
            raise _unexpected(text, at, source)
        at, entries = head.end(), []
        if head["child"]:
            while entry := _ENTRY.match(text, at):
                at = entry.end()
                entries.append(entry.groups(""))
            end = _END.match(text, at)
            assert end  # it may be empty
            if not end[1]:
                raise _unexpected(text, end.end(), source)
            at = end.end()
        yield _Block(head, line, entries)


def _unexpected(text: str, at: int, source: str) -> FormatError:
    rest = text[at:]
    ended = "}" not in rest or (
        rest.count("{") > rest.count("}") and not re.search(r"\}\s*(variable|probability)", rest)
    )
    line = text.count("\n", 0, len(text.rstrip()) if ended else at) + 1
    problem = "the file ends too soon" if ended else f"{excerpt(rest)} is not expected"
    return FormatError(f"{source}:{line}: {problem}. Check that it is a whole BIF file.")


def _words(text: str) -> list[str]:
    return list(map(unquote, re.findall(_NAME, text))) if '"' in text else text.replace(",", " ").split()


def _table(scope: list[str], states: dict[str, list[str]], entries: list[tuple[str, ...]]) -> Floats:
    *parents, child = scope
    shape = [len(states[name]) for name in scope]
    if math.prod(shape) > MAX_TABLE or len(shape) > 60:
        raise ModelError(f"The table of {child} has over {MAX_TABLE:,} entries. Give it fewer parents.")
    table = np.full(shape, np.nan)
    indices = [{state: at for at, state in enumerate(states[parent])} for parent in parents]
    rows: dict[tuple[int | None, ...], list[float]] = {}
    for given, keyword, listed in sorted(entries, key=lambda entry: entry[1] != "default"):
        try:
            numbers = list(map(float, listed.replace(",", " ").split()))
        except ValueError as error:
            raise ModelError(f"In the table of {child}, {error}. Give numbers.") from None
        if len(numbers) != (needed := table.size if keyword == "table" else shape[-1]):
            raise ModelError(f"An entry in the table of {child} has {len(numbers)} numbers. Give {needed}.")
        if keyword == "table":  # the child varies slowest
            table[...] = np.moveaxis(np.reshape(numbers, (shape[-1], *shape[:-1])), 0, -1)
        elif keyword:
            table[...] = numbers
        else:
            row = tuple(map(dict.get, indices, names := _words(given)))
            if len(names) != len(parents) or None in row:
                raise ModelError(f"({', '.join(names)}) are not states of ({', '.join(parents)}). Check their order.")
            rows[row] = numbers
    if rows:
        table[tuple(zip(*rows, strict=True))] = list(rows.values()) if parents else rows[()]
    for wrong in np.argwhere(~(np.abs(np.atleast_1d(table.sum(axis=-1)) - 1) <= _SUM_TOLERANCE))[:1]:
        names = [f"{parent} = {states[parent][at]}" for parent, at in zip(parents, wrong, strict=False)]
        raise ModelError(
            f"The probabilities of {child}{' given ' * bool(names)}{', '.join(names)} are missing or do not add up "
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
