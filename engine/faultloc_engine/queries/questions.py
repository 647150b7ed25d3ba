"""A model, evidence and a query, put in the form that the methods work on: a factor graph and a way back to names."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from faultloc_engine.core.arrays import Bools, Floats, Ints
from faultloc_engine.core.database import all_rows
from faultloc_engine.core.factor_graph import FactorGraph, GraphBuilder
from faultloc_engine.core.formulas import Atom, Formula, Iff, Var, atom_name, atoms, free_variables
from faultloc_engine.core.inputs import is_missing, likelihood_of, truth_value
from faultloc_engine.core.text import located
from faultloc_engine.errors import ContradictionError
from faultloc_engine.formats.db import parse_atom
from faultloc_engine.formats.evidence import Facts, Observation, Positions, as_database, observations
from faultloc_engine.formats.uai import parse_uai_evidence
from faultloc_engine.mln.evidence import Evidence
from faultloc_engine.mln.ground_network import GroundNetwork
from faultloc_engine.mln.grounding import ground
from faultloc_engine.mln.model import HARD, MLN, Rule
from faultloc_engine.queries import parsing
from faultloc_engine.queries.events import with_indicators
from faultloc_engine.queries.parsing import Event, Item, Query
from faultloc_engine.queries.result import AtomMarginals, Probability

_NO_GRAPH = GraphBuilder([]).build()


class Grounded(NamedTuple):
    graph: FactorGraph
    naming: Callable[[Floats], Mapping[str, float]]  # from the probabilities of the graph's states
    wanted: Callable[[], Bools]  # the variables that the query is about


class MarkovQuestion:
    """Each formula of the query gets a predicate of its own, which a hard rule makes equivalent to it."""

    def __init__(self, model: MLN, facts: Facts, query: Query, one_world: bool = False) -> None:
        self._untouched = 0.5 * (not one_world)  # for an atom that nothing depends on
        self._left_out: frozenset[str] = frozenset()
        database, asked = as_database(model, facts), parsing.items(query)
        formulas = [(item, parsing.formula_of(item)) for item in asked if parsing.is_formula(item)]
        plain = [item for item in asked if not parsing.is_formula(item)]
        names = [item.predicate if isinstance(item, Atom) else str(item).partition("(")[0].strip() for item in plain]
        opened = [*names, *(atom.predicate for _, formula in formulas for atom in atoms(formula))]
        self.model, self.evidence = model, Evidence(model, database, opened)
        self.queries = [self._pattern(item) for item in (plain if asked else model.predicates)]
        self.events: dict[str, list[Event]] = {}
        if formulas:
            self.model = MLN(self.evidence.database, model.rules)
            for item, formula in formulas:
                self._define(item, parsing.resolved(formula, self.evidence.database))
            self.evidence = Evidence(self.model, database, [*opened, *self.events])
        self.warnings = []
        if unweighted := sum(rule.weight is None for rule in model.rules):
            self.warnings.append(f"Formulas without a weight count as 0 ({unweighted} of them). Learn or give weights.")
        for name in dict.fromkeys(names):
            if not self.evidence.n_unknown(name):
                cause = (
                    "has an empty domain" if 0 in self.evidence.database.shape(name) else "is settled by the evidence"
                )
                self.warnings.append(f"{name} {cause}, so it has no atom to report.")

    def graph(self, *, hypercubes: bool, limit: int | None) -> Grounded:
        network = ground(self.model, self.evidence, hypercubes=hypercubes, max_groundings=limit)

        def naming(marginals: Floats) -> Mapping[str, float]:
            return self.marginals(reader(network, marginals, self._untouched))

        def wanted() -> Bools:
            marked = np.zeros(network.graph.n_variables + 1, np.bool_)
            listing = AtomMarginals(self.evidence, self.queries, reader(network, network.graph.field))
            for name in [*(query.predicate for query in self.queries), *self.events]:
                whole = name in self.events or listing.covers(name)
                marked[network.atoms(name)[0] if whole else network.variables(name, listing.rows(name))] = True
            return marked[:-1]

        return Grounded(network.graph, naming, wanted)

    def marginals(self, probability: Probability) -> AtomMarginals:
        answers: dict[str, float] = {}
        for name, events in self.events.items():
            values = probability(name, all_rows(self.evidence.database.shape(name))).tolist()
            answers.update(zip((event.name for event in events), values, strict=True))
        if self._left_out:
            probability = partial(_unless, self._left_out, probability)
        return AtomMarginals(self.evidence, self.queries, probability, answers)

    def narrowed(self) -> MarkovQuestion | None:
        """The question without the rules that share no unknown predicate with it, if there are any."""
        uses = [{a.predicate for a in atoms(rule.formula)} & self.evidence.first_id.keys() for rule in self.model.rules]
        linked = {query.predicate for query in self.queries} | set(self.events)
        active = [own if rule.weight else set() for own, rule in zip(uses, self.model.rules, strict=True)]
        while not (reached := set().union(*(own for own in active if own & linked))) <= linked:
            linked |= reached
        rules = [rule for rule, own in zip(self.model.rules, active, strict=True) if own <= linked]
        if len(rules) == len(active):
            return None
        narrow = copy.copy(self)
        narrow.model, narrow._left_out = MLN(self.model, rules), frozenset(self.evidence.first_id.keys() - linked)
        return narrow

    def about(self, predicate: str) -> MarkovQuestion:
        """The same model and evidence, asked for all atoms of another predicate."""
        other = copy.copy(self)
        other.queries, other.events = [self._pattern(predicate)], {}
        return other

    def _define(self, item: Item, formula: Formula) -> None:
        name, variables = f"query-{len(self.events) + 1}", free_variables(formula)
        while name in self.model.predicates:
            name += "'"
        self.events[name] = parsing.groundings(item, formula, self.evidence.database)
        head = self.model.declare(name, *map(self.model.variable_types(formula).__getitem__, variables))(*variables)
        self.model.rules.append(Rule(Iff(head, formula), HARD, place="the query"))

    def _pattern(self, item: Item) -> Atom:
        """`P` asks for all atoms; in `P(Ana, y)` a lower-case word is a variable unless it is a constant."""
        database = self.evidence.database
        if isinstance(item, Atom):
            name, args = item.predicate, item.args
        elif parsed := parse_atom(str(item)):
            name, args = parsed
        else:
            return Atom(str(item), tuple(Var(f"x{at}") for at in range(database.predicate(str(item)).arity)))
        predicate = database.predicate(name)
        predicate.check_arity(len(args))
        terms = (
            Var(arg) if isinstance(arg, str) and arg[:1].islower() and arg not in database.domains[kind] else arg
            for arg, kind in zip(args, predicate.types, strict=True)
        )
        pattern = Atom(name, tuple(terms))
        parsing.resolved(pattern, database)
        return pattern


class GraphQuestion:
    """The atom `lung(yes)` says that the variable lung is in the state yes."""

    def __init__(self, model: FactorGraph, facts: Facts, query: Query) -> None:
        self._model, self.warnings = model, list[str]()
        weights: dict[int, Floats] = {}
        for observed in observations(facts):
            for variable, likelihood, place in self._likelihoods(observed):
                weights[variable] = weights.get(variable, 1.0) * likelihood
                if not weights[variable].any():
                    raise ContradictionError(
                        f"{place}{': ' * bool(place)}{model.name(variable)} is given two states. Keep one."
                    )
        graph = model.observe({model.name(variable): own for variable, own in weights.items()}).fold_units()

        asked = parsing.items(query, model.has_variable)
        single, compound = parsing.apart(asked, model.has_variable)
        hidden = (v for v in range(model.n_variables) if v not in weights or np.count_nonzero(weights[v]) > 1)
        self._variables = list(dict.fromkeys(map(model.variable, single)) if asked else hidden)
        events = [e for item in compound for e in parsing.network_events(item, self._variable_of)]
        self._graph, states = with_indicators(graph, [event.formula for event in events]) if events else (graph, [])
        self._events = dict(zip((event.name for event in events), states, strict=True))

    def graph(self, *, hypercubes: bool, limit: int | None) -> Grounded:
        graph, model = self._graph, self._model

        def naming(marginals: Floats) -> Mapping[str, float]:
            return {
                atom_name(model.name(variable), [state]): float(marginals[graph.state_start[variable] + at])
                for variable in self._variables
                for at, state in enumerate(model.states(variable))
            } | {name: float(marginals[state]) for name, state in self._events.items()}

        def wanted() -> Bools:
            owners = np.searchsorted(graph.state_start, list(self._events.values()), side="right") - 1
            return np.isin(np.arange(graph.n_variables), [*self._variables, *owners])

        return Grounded(graph, naming, wanted)

    def _variable_of(self, word: str) -> tuple[str, tuple[str, ...]]:
        variable = self._model.variable(word)
        return self._model.name(variable), self._model.states(variable)

    def _likelihoods(self, observed: Observation | Positions) -> list[tuple[int, Floats, str]]:
        model = self._model
        if isinstance(observed, Positions):
            states = parse_uai_evidence(observed.text, model, observed.source)
            return [(v, 1.0 * (np.arange(model.cardinality[v]) == at), observed.source) for v, at in states.items()]
        with located(observed.place):
            name, value = stated(observed, model.has_variable)
            variable = model.variable(name)
            weights = likelihood_of(value, model.name(variable), model.states(variable))
        return [] if weights is None else [(variable, weights, observed.place)]


def stated(observed: Observation, is_variable: Callable[[str], bool]) -> tuple[str, object]:
    """An observation's variable and value. `{"rain(yes)": 0.8}` gives that state's likelihood, as in Markov logic."""
    name = str(observed.variable)
    if is_variable(name) or not (parsed := parse_atom(name)) or len(parsed[1]) != 1:
        return name, observed.value
    weight = truth_value(observed.value, name)
    return parsed[0], None if is_missing(weight) else {parsed[1][0]: weight}


def reader(network: GroundNetwork, marginals: Floats, untouched: float = 0.5) -> Probability:
    """From atoms to their probabilities. It keeps no factors, so that a result is small and can be pickled."""
    atoms_only = replace(network, graph=_NO_GRAPH, factor_rule=network.factor_rule[:0].copy())
    return partial(read_atoms, atoms_only.variables, np.append(marginals[1::2], untouched))


def read_atoms(variables: Callable[[str, Ints], Ints], true: Floats, predicate: str, rows: Ints) -> Floats:
    return true[variables(predicate, rows)]


def _unless(left_out: frozenset[str], probability: Probability, predicate: str, rows: Ints) -> Floats:
    return np.full(len(rows), np.nan) if predicate in left_out else probability(predicate, rows)
