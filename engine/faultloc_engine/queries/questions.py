"""A model, evidence and a query, put in the form that the methods work on: a factor graph and a way back to names."""

import os
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from faultloc_engine.core.arrays import Floats, Ints
from faultloc_engine.core.database import Database
from faultloc_engine.core.factor_graph import FactorGraph
from faultloc_engine.core.formulas import Atom, Term, Var, atom_name
from faultloc_engine.core.schema import Predicate, suggestion
from faultloc_engine.core.text import QUOTED, excerpt
from faultloc_engine.errors import EngineError, ModelError
from faultloc_engine.formats.db import parse_atom, parse_db
from faultloc_engine.formats.mln import parse_mln
from faultloc_engine.formats.models import is_path, parse_observations, read_evidence, read_model, read_observations
from faultloc_engine.mln.evidence import Evidence
from faultloc_engine.mln.grounding import ground
from faultloc_engine.mln.model import MLN
from faultloc_engine.queries.result import AtomMarginals

Model = MLN | FactorGraph | str | os.PathLike[str]
Facts = Database | Mapping[Any, Any] | str | os.PathLike[str] | Iterable[str | Atom] | None
Query = str | Atom | Predicate | Iterable[str | Atom | Predicate | int] | None
Naming = Callable[[Floats], Mapping[str, float]]  # from the probabilities of a graph's states to named marginals


class MarkovQuestion:
    def __init__(self, model: MLN, facts: Facts, query: Query, one_world: bool = False) -> None:
        self.model = model
        self._untouched = 0.0 if one_world else 0.5  # for an atom that nothing depends on
        database = as_database(model, facts)
        asked = _split(query)
        names = [item.predicate if isinstance(item, Atom) else item.partition("(")[0].strip() for item in asked]
        self.evidence = Evidence(model, database, names)
        self.queries = [self._pattern(item) for item in asked or model.predicates]
        self.warnings = []
        if unweighted := sum(rule.weight is None for rule in model.rules):
            self.warnings.append(f"Formulas without a weight count as 0 ({unweighted} of them). Learn or give weights.")
        for name in self.evidence.query:
            if not self.evidence.n_unknown(name):
                cause = (
                    "has an empty domain" if 0 in self.evidence.database.shape(name) else "is settled by the evidence"
                )
                self.warnings.append(f"{name} {cause}, so it has no atom to report.")

    def graph(self, *, hypercubes: bool, limit: int | None) -> tuple[FactorGraph, Naming]:
        network = ground(self.model, self.evidence, hypercubes=hypercubes, max_groundings=limit)

        def naming(marginals: Floats) -> Mapping[str, float]:
            true = np.append(marginals[1::2], self._untouched)
            return self.marginals(lambda predicate, rows: true[network.variables(predicate, rows)])

        return network.graph, naming

    def marginals(self, probability: Callable[[str, Ints], Floats]) -> AtomMarginals:
        return AtomMarginals(self.evidence, self.queries, probability)

    def _pattern(self, item: str | Atom) -> Atom:
        """`P` asks for all atoms; in `P(Ana, y)` a lower-case word is a variable unless it is a constant."""
        database = self.evidence.database
        if isinstance(item, Atom):
            name, args = item.predicate, item.args
        elif "(" not in item:
            return Atom(item, tuple(Var(f"x{at}") for at in range(database.predicate(item).arity)))
        elif parsed := parse_atom(item):
            name, args = parsed
        else:
            raise ModelError(f"Cannot read the query {excerpt(item)}. Give a predicate, or an atom like P(Ana, y).")
        predicate = database.predicate(name)
        predicate.check_arity(len(args))
        terms: list[Term] = []
        for arg, kind in zip(args, predicate.types, strict=True):
            if isinstance(arg, Var) or arg in database.domains[kind]:
                terms.append(arg)
            elif arg[:1].islower():
                terms.append(Var(arg))
            else:
                raise ModelError(
                    f"The query names {arg}, which is no {kind}. {suggestion(arg, database.domains[kind])}"
                )
        database.variable_types(Atom(name, tuple(terms)))
        return Atom(name, tuple(terms))


class GraphQuestion:
    """The atom `lung(yes)` says that the variable lung is in the state yes."""

    def __init__(self, model: FactorGraph, facts: Facts, query: Query) -> None:
        if facts is None or isinstance(facts, Mapping):
            observed = facts or {}
        elif is_path(facts):
            observed = read_observations(facts, model)  # type: ignore[arg-type]
        elif isinstance(facts, Database | os.PathLike):
            raise EngineError("A factor graph has no predicates. Give its evidence as {variable: state}.")
        else:
            observed = parse_observations(facts if isinstance(facts, str) else "\n".join(map(str, facts)), model)
        self._graph = model.observe(observed).fold_units()
        hidden = sorted(set(range(model.n_variables)) - set(map(model.variable, observed)))
        self._variables = list(dict.fromkeys(model.variable(str(name)) for name in _split(query))) or hidden
        self.warnings: list[str] = []

    def graph(self, *, hypercubes: bool, limit: int | None) -> tuple[FactorGraph, Naming]:
        graph = self._graph

        def naming(marginals: Floats) -> Mapping[str, float]:
            return {
                atom_name(graph.name(variable), [state]): float(marginals[graph.state_start[variable] + at])
                for variable in self._variables
                for at, state in enumerate(graph.states(variable))
            }

        return graph, naming


def as_model(model: Model) -> MLN | FactorGraph:
    """A model that is given as an object, a file name or the text of a `.mln` file."""
    if isinstance(model, MLN | FactorGraph):
        return model
    return read_model(model) if is_path(model) else parse_mln(str(model))


def as_database(model: MLN, facts: Facts) -> Database | None:
    """Evidence in any of the forms that `infer` takes."""
    if facts is None or isinstance(facts, Database):
        return facts
    if isinstance(facts, os.PathLike) or (isinstance(facts, str) and is_path(facts)):
        return read_evidence([facts], model)
    if isinstance(facts, str):
        return parse_db(facts, model)
    if not isinstance(facts, Mapping):
        return parse_db("\n".join(map(str, facts)), model)
    database = Database(model)
    for atom, value in facts.items():
        if not (parsed := parse_atom(str(atom))):
            raise ModelError(f"The evidence {excerpt(str(atom))} is no atom. Write it like Friends(Ana, Bo).")
        database.add(parsed[0], *parsed[1], value=value)
    return database


def _split(query: Query) -> list[str | Atom]:
    """The items of a query. In a string, commas outside brackets separate them."""
    items: list[str | Atom] = []
    for part in [query] if isinstance(query, str | Atom | Predicate) else query or ():
        if isinstance(part, Atom):
            items.append(part)
        else:
            text = part.name if isinstance(part, Predicate) else str(part)
            items += filter(None, map(str.strip, re.findall(rf"(?:\((?:{QUOTED}|[^()\"])*\)|[^,\n])+", text)))
    return items
