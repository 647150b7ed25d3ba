"""Read and write the model and evidence files of the UAI inference competitions."""

import math
import re
from collections.abc import Iterator

import numpy as np

from faultloc_engine.core.arrays import Floats
from faultloc_engine.core.factor_graph import TABLE, FactorGraph
from faultloc_engine.core.text import StrPath, excerpt, located, read_text, tidy, write_text
from faultloc_engine.errors import FormatError, TooLargeError

MAX_STATES = 10_000_000  # over all variables
_MAX_WRITTEN_CLAUSE = 20


class _Tokens:
    """The words of a file, taken in order. A complaint finds the line of the word that it is about."""

    def __init__(self, text: str, source: str) -> None:
        self._text, self._source = re.sub(r"#.*", "", tidy(text)), source
        self.words, self.at = self._text.split(), 0

    def take(self, count: int, what: str) -> list[str]:
        self.at += count
        if self.at > len(self.words):
            raise FormatError(f"{self.place()}: the file ends where {what} should be. Check that it is whole.")
        return self.words[self.at - count : self.at]

    def integer(self, what: str, lowest: int = 0, highest: int = 10**12) -> int:
        (word,) = self.take(1, what)
        if not (word.isascii() and word.isdigit() and len(word) < 15 and lowest <= int(word) <= highest):
            raise FormatError(
                f"{self.place()}: {excerpt(word)} is not {what}. Give a whole number, {lowest} to {highest}."
            )
        return int(word)

    def potentials(self, count: int) -> Floats:
        words = self.take(count, "a table")
        values = np.fromiter(map(_number, words), np.float64, count)
        for wrong in np.flatnonzero(~((values >= 0) & (values < np.inf)))[:1]:
            self.at += int(wrong) + 1 - count
            raise FormatError(f"{self.place()}: {excerpt(words[wrong])} is no potential. Give a number from 0 up.")
        return values

    def finish(self) -> None:
        if self.at < len(self.words):
            self.at += 1
            raise FormatError(
                f"{self.place()}: {excerpt(self.words[self.at - 1])} is left over. Check the counts above."
            )

    def place(self) -> str:
        seen = 0
        for number, line in enumerate(self._text.rstrip().split("\n"), 1):  # noqa: B007
            if (seen := seen + len(line.split())) >= self.at:
                break
        return f"{self._source}:{number}"


def _number(word: str) -> float:
    try:
        return float(word)
    except ValueError:
        return math.nan


def read_uai(path: StrPath) -> FactorGraph:
    """Read a MARKOV or BAYES network. Its variables are named X0, X1, ..., and their states 0, 1, ..."""
    return parse_uai(read_text(path), str(path))


def parse_uai(text: str, source: str = "<model>") -> FactorGraph:
    tokens = _Tokens(text, source)
    if (kind := tokens.take(1, "MARKOV or BAYES")[0].upper()) not in ("MARKOV", "BAYES"):
        raise FormatError(f"{tokens.place()}: a UAI model starts with MARKOV or BAYES. Check that this is one.")
    cardinality = [tokens.integer("a number of states", 1) for _ in range(tokens.integer("the number of variables"))]
    if sum(cardinality) > MAX_STATES:
        raise FormatError(f"{tokens.place()}: the variables have over {MAX_STATES:,} states. Split the model.")
    scopes = [
        [tokens.integer("a variable", 0, len(cardinality) - 1) for _ in range(tokens.integer("a scope's size", 0, 60))]
        for _ in range(tokens.integer("the number of factors"))
    ]
    tables = []
    for scope in scopes:
        shape = [cardinality[variable] for variable in scope]
        if (size := tokens.integer("a table's size")) != math.prod(shape):
            raise FormatError(f"{tokens.place()}: the table over {scope} needs {math.prod(shape)} entries, not {size}.")
        tables.append(tokens.potentials(size).reshape(shape))
    tokens.finish()
    with located(source):
        return FactorGraph.from_tables(cardinality, zip(scopes, tables, strict=True), directed=kind == "BAYES")


def parse_uai_evidence(text: str, graph: FactorGraph, source: str = "<evidence>") -> dict[int, int]:
    """`count variable state ...`, with or without the leading 1 of the older format."""
    tokens = _Tokens(text, source)
    if len(tokens.words) % 2 == 0 and tokens.words[:1] == ["1"]:
        tokens.at = 1
    observed: dict[int, int] = {}
    for _ in range(tokens.integer("the number of observed variables") if tokens.words else 0):
        variable = tokens.integer("a variable", 0, graph.n_variables - 1)
        state = tokens.integer(f"a state of variable {variable}", 0, graph.cardinality[variable] - 1)
        if observed.setdefault(variable, state) != state:
            raise FormatError(f"{tokens.place()}: variable {variable} is given two states. Keep one.")
    tokens.finish()
    return observed


def format_uai(graph: FactorGraph) -> str:
    """A MARKOV network with the same distribution and Z. The format has no place for names."""
    factors = list(_tables(graph))
    lines = ["MARKOV", str(graph.n_variables), " ".join(map(str, graph.cardinality)), str(len(factors))]
    lines += [" ".join(map(str, [len(scope), *scope])) for scope, _ in factors]
    for scope, logs in factors:
        if np.abs(logs[logs > -np.inf]).max(initial=0) > 700:
            raise TooLargeError(f"The potential over {scope} is beyond e^±700, which UAI cannot hold. Write a .mln.")
        lines += ["", str(logs.size), " ".join(map(repr, np.exp(logs).ravel().tolist()))]
    return "\n".join(lines) + "\n"


def write_uai(graph: FactorGraph, path: StrPath) -> None:
    write_text(path, format_uai(graph))


def _tables(graph: FactorGraph) -> Iterator[tuple[list[int], Floats]]:
    for factor in range(graph.n_factors):
        scope = graph.scope(factor).tolist()
        if graph.kind[factor] != TABLE and len(scope) > _MAX_WRITTEN_CLAUSE:
            raise TooLargeError(f"A clause of {len(scope)} literals is too long to write as a table. Write a .mln.")
        yield scope, graph.log_table(factor)
    for variable, field in enumerate(np.split(graph.field, graph.state_start[1:-1])):
        if field.any():
            yield [variable], field
    parts = math.ceil(abs(graph.constant) / 700)
    for _ in range(parts):
        yield [], np.array(graph.constant / parts)
