"""Read the declarations of a network whose tables are still to be learned."""

import re
from typing import Any, NamedTuple

from faultloc_engine.core.factor_graph import FactorGraph
from faultloc_engine.core.inputs import is_graph, is_path
from faultloc_engine.core.text import StrPath, excerpt, located, read_text, strip_comments, suffix, tidy
from faultloc_engine.errors import FormatError, ModelError
from faultloc_engine.formats.models import model_format, parse_model
from faultloc_engine.learning.graphical.samples import Samples, state_names, states_of

_WORD = r"[^\s,|={}()]+(?: +[^\s,|={}()]+)*"
_LIST = rf"{_WORD}(?:\s*,\s*{_WORD})*"


class Structure(NamedTuple):
    """Variables and scopes. In a `directed` one, the last variable of each scope is the child of the others."""

    states: dict[str, tuple[str, ...]]
    scopes: list[list[str]]
    directed: bool

    @property
    def parents(self) -> dict[str, list[str]]:
        if not self.directed and any(len(scope) > 1 for scope in self.scopes):
            raise FormatError("The declarations are of an undirected network. Write `child | parent`, or use ipf-jt.")
        parents: dict[str, list[str]] = {}
        for *own, child in self.scopes:
            parents.setdefault(child, []).extend(own)
        return parents


def read_structure(path: StrPath) -> Structure:
    """Read a `.bif` or `.uai` file without its numbers, the variables of a `.csv` or `.tsv`, or else lines like these.

    rain = {no, yes}        a variable's states, which by default are those in the data
    wet | rain, sprinkler   a variable and its parents
    rain -- wet             an undirected factor
    """
    if suffix(path) in (".csv", ".tsv"):
        return Structure({}, [[name] for name in Samples.read(path).states], True)
    return _parsed(read_text(path), str(path))


def as_structure(given: Any, directed: bool) -> Structure | None:
    """A structure from its file, its text, a `FactorGraph` or a networkx graph. None for anything else."""
    if isinstance(given, Structure):
        return given
    if is_path(given) or isinstance(given, str):
        return read_structure(given) if is_path(given) else _parsed(tidy(given), "<structure>")
    if isinstance(given, FactorGraph):
        scopes = [list(map(given.name, given.scope(factor))) for factor in range(given.n_factors)]
        return Structure(states_of(given), list(filter(None, scopes)), given.directed)
    if not is_graph(given):
        return None
    states = state_names({node: own for node, own in given.nodes(data="states") if own})
    if directed and not given.is_directed():
        raise ModelError(
            "The graph is undirected, and a Bayesian network has arcs. Give a DiGraph, or use MarkovNetwork."
        )
    if directed:
        return Structure(states, [[*map(str, given.predecessors(node)), str(node)] for node in given], True)
    pairs = [[str(first), str(second)] for first, second in given.edges()]
    return Structure(states, pairs + [[str(node)] for node, degree in given.degree() if not degree], False)


def _parsed(text: str, path: str) -> Structure:
    if model_format(text, path) != ".mln" and (structure := as_structure(parse_model(text, path), True)):
        return structure
    states: dict[str, tuple[str, ...]] = {}
    scopes, directed = [], True
    for number, line in enumerate(map(str.strip, strip_comments(text, str(path)).split("\n")), 1):
        with located(f"{path}:{number}"):
            if found := re.fullmatch(rf"({_WORD})\s*=\s*\{{\s*({_LIST})\s*\}}", line):
                if found[1] in states:
                    raise FormatError(f"{found[1]} is declared twice. Keep one declaration.")
                states |= state_names({found[1]: _words(found[2], ",")})
            elif "--" in line and all(re.fullmatch(_WORD, word) for word in _words(line, "--")):
                scopes.append(_words(line, "--"))
                directed = False
            elif found := re.fullmatch(rf"({_WORD})(?:\s*\|\s*({_LIST}))?", line):
                scopes.append([*(_words(found[2], ",") if found[2] else ()), found[1]])
            elif line:
                raise FormatError(
                    f"Cannot read {excerpt(line)}. Write `rain = {{no, yes}}`, `wet | rain, sprinkler` or "
                    "`rain -- wet`. Predicates need a relational method."
                )
    if not states and not scopes:
        raise FormatError(f"{path}: no variable is declared. Name them one a line, or give the data's file here too.")
    return Structure(states, scopes, directed)


def _words(text: str, separator: str) -> list[str]:
    return [word.strip() for word in text.split(separator)]
