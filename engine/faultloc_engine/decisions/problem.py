"""A decision network, grounded: the model's graph, the utility circuit and the action variables."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from faultloc_engine.core.arrays import Floats, Ints, find
from faultloc_engine.core.database import Database
from faultloc_engine.core.factor_graph import FactorGraph
from faultloc_engine.core.formulas import atoms
from faultloc_engine.decisions.choices import Choices, action_ids
from faultloc_engine.decisions.circuit import build_circuit, evaluate, evaluate_hosted, find_hosts
from faultloc_engine.decisions.per_grounding import Numbers, by_position
from faultloc_engine.errors import ModelError
from faultloc_engine.inference import messages as passing
from faultloc_engine.inference.bounds import bound_marginals
from faultloc_engine.mln.evidence import Evidence
from faultloc_engine.mln.ground_network import GroundNetwork
from faultloc_engine.mln.grounding import default_limit, ground
from faultloc_engine.mln.model import MLN

NO_ERROR: Floats = np.empty(0)


class Problem:
    """The variables of `graph` are the atoms of `atom_ids`, then the model's helpers. No action is held in it yet."""

    def __init__(
        self,
        model: MLN,
        database: Database | None,
        query: list[str] | None,
        weights: Numbers | None,
        utilities: Numbers | None,
        max_groundings: int | None,
    ) -> None:
        actions = [name for name, predicate in model.predicates.items() if predicate.action]
        if not model.utilities:
            raise ModelError("The model has no utilities, so no choice is better. Add one, like `utility 20 Buys(x)`.")
        if query is None:
            query = [atom.predicate for rule in model.utilities for atom in atoms(rule.formula)]
        self.evidence = evidence = Evidence(model, database, [*query, *actions])
        evidence.query = []  # an atom needs a variable only if some formula mentions it

        # The search keeps exclusive actions exclusive, so they need no factors.
        plain = MLN(model, model.rules)
        plain.predicates |= {name: replace(model.predicates[name], exclusive=()) for name in actions}
        limit, worth = max_groundings or default_limit(), by_position(model.utilities, utilities, evidence)
        states = ground(plain, evidence, weights=by_position(model.rules, weights, evidence), max_groundings=limit)
        terms = ground(plain, evidence, rules=model.utilities, weights=worth, fold_units=False, max_groundings=limit)
        self.constant = float(terms.true_groundings @ [rule.weight or 0.0 for rule in model.utilities])
        self.constant += sum(own.settled_surplus(limit) for own in worth.values())

        mentioned = np.union1d(states.atom_ids, terms.atom_ids)
        free, blocks = action_ids(evidence, mentioned)
        self.atom_ids: Ints = np.union1d(mentioned, np.concatenate([free, *blocks]))
        self.choices = Choices(find(self.atom_ids, free), [find(self.atom_ids, block) for block in blocks])
        self.graph = self._renumbered(states, len(self.atom_ids))
        self._terms, self._roots = self._renumbered(terms, self.graph.n_variables), terms.factor_rule >= 0
        self.circuit = build_circuit(self._terms, self._roots)
        self.is_action = np.zeros(self._terms.n_variables, np.bool_)
        self.is_action[self.choices.variables] = True
        hosts = find_hosts(self.circuit, self.graph, self.is_action)
        self.hosts = hosts if (hosts >= 0).any() else None

        # A gain must stand out from the rounding of the sum and from what BP leaves unconverged.
        sizes = np.abs(self.circuit.utility[self.circuit.utility != 0])
        self.least_gain = 1e-7 * float(sizes.min()) + 1e-12 * float(sizes.sum()) if len(sizes) else 0.0

    @cached_property
    def arrays(self) -> passing.Arrays:
        return passing.arrays_of(self.graph)

    @cached_property
    def joint(self) -> tuple[FactorGraph, Ints]:
        """The model's graph with the utility factors added, their utilities as weights; and where the roots stand."""
        field = np.append(self.graph.field, np.zeros(len(self._terms.field) - len(self.graph.field)))
        widened = replace(
            self.graph, cardinality=self._terms.cardinality, variable_count=self._terms.variable_count, field=field
        )
        return widened.with_factors(self._terms), self.graph.n_factors + np.flatnonzero(self._roots)

    def holding(self, graph: FactorGraph, states: Ints) -> FactorGraph:
        """A copy of the model's or the joint graph with each action held in its entry of `states`."""
        field, variables = graph.field.copy(), self.choices.variables
        field[2 * variables + 1 - states[variables]] = -np.inf
        return replace(graph, field=field)

    def probabilities(self, marginals: Floats) -> Floats:
        """P(true) for the graph's variables, from the probabilities of its states, with room for the helpers."""
        return np.append(marginals[1::2], np.zeros(len(self.is_action) - self.graph.n_variables))

    def term_probabilities(
        self, graph: FactorGraph, lower: Floats, upper: Floats, messages: Floats | None, cavity_error: Floats = NO_ERROR
    ) -> Floats:
        """Bounds on every term's probability, as two rows. Without the graph's messages, no term uses its host."""
        terms, ends = np.arange(len(self.circuit.utility)), np.empty((2, len(self.circuit.utility)))
        true = self.probabilities(lower)
        evaluate(self.circuit, terms, true, self.probabilities(upper), *ends)
        if self.hosts is not None and messages is not None:
            g = self.arrays
            total, zeros = passing.beliefs_after(g, graph.field, messages)
            room = (passing.scratch(g), passing.scratch(g))
            evaluate_hosted(
                self.circuit, terms, self.hosts, g, messages, total, zeros, cavity_error, true, *room, *ends
            )
        return ends

    def utility(self, graph: FactorGraph, marginals: Floats, messages: Floats | None) -> float:
        return self.constant + float(
            self.circuit.utility @ self.term_probabilities(graph, marginals, marginals, messages)[0]
        )

    def utility_bounds(self, graph: FactorGraph, messages: Floats) -> tuple[float, float]:
        """Lemma 1: an interval that holds the expected utility of converged BP, from any messages."""
        lower, upper, cavity_error = bound_marginals(graph, messages)
        worth = self.circuit.utility * self.term_probabilities(graph, lower, upper, messages, cavity_error)
        return self.constant + float(worth.min(axis=0).sum()), self.constant + float(worth.max(axis=0).sum())

    def _renumbered(self, network: GroundNetwork, first_helper: int) -> FactorGraph:
        graph, n_helpers = network.graph, network.graph.n_variables - len(network.atom_ids)
        number = np.append(find(self.atom_ids, network.atom_ids), first_helper + np.arange(n_helpers))
        field = np.zeros((first_helper + n_helpers, 2))
        field[number] = graph.field.reshape(-1, 2)
        return replace(
            graph,
            cardinality=np.full(len(field), 2, np.int32),
            field=field.ravel(),
            edge_variable=number[graph.edge_variable].astype(np.int32),
            variable_count=np.ones(len(field)),
        )
