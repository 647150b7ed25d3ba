"""The ground network: a factor graph, and the way between its variables and the model's atoms."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from faultloc_engine.core.arrays import Floats, Ints, distinct, find, offsets
from faultloc_engine.core.factor_graph import FactorGraph
from faultloc_engine.errors import ContradictionError
from faultloc_engine.mln.evidence import Evidence, is_known
from faultloc_engine.mln.features import Batch, FeatureBuilder
from faultloc_engine.mln.symmetry import Symmetry


@dataclass(frozen=True, eq=False)
class GroundNetwork:
    """A model's groundings that the evidence leaves open. State 1 of a variable is true.

    The first `len(atom_ids)` variables are atoms, and any others are helpers. With a `symmetry`, each variable and
    factor stands for a whole hypercube of them, and the graph is a lifted one.
    """

    graph: FactorGraph
    evidence: Evidence
    atom_ids: Ints
    factor_rule: Ints  # (factors,): the rule that each factor grounds, or -1 for gates and exclusive arguments
    true_groundings: Floats  # (rules,): the groundings that the evidence alone makes true
    symmetry: Symmetry | None = None

    def variables(self, predicate: str, rows: Ints) -> Ints:
        """The variable of each row's atom, or -1 if it is known or nothing depends on it."""
        if predicate not in self.evidence.first_id:
            return np.full(len(rows), -1)
        if self.symmetry:
            rows = self.symmetry.canonical(self.evidence.database.predicates[predicate].types, rows)[0]
        return find(self.atom_ids, self.evidence.ids(predicate, rows))

    def atoms(self, predicate: str) -> tuple[Ints, Ints]:
        """A predicate's variables, and the rows of their atoms."""
        span, rows = self.evidence.decode(predicate, self.atom_ids)
        return np.arange(span.start, span.stop), rows

    def name(self, variable: int) -> str:
        for predicate in self.evidence.first_id:
            for name in self.evidence.database.atom_names(
                predicate, self.evidence.decode(predicate, self.atom_ids[variable : variable + 1])[1]
            ):
                return name
        return "a part of a quantified formula"


def assemble(
    features: FeatureBuilder, constant: float, true_groundings: Floats, symmetry: Symmetry | None, fold_units: bool
) -> GroundNetwork:
    """Number the atoms that the factors and the query need, and lay the factors out as a graph."""
    evidence = features.evidence
    batches = [batch for batch in features.batches if len(batch.lengths)]

    def column(parts: list[Any], dtype: type) -> Any:
        return np.concatenate([np.empty(0, dtype), *parts], dtype=dtype, casting="unsafe")

    def per_factor(values: Any, dtype: type) -> Any:
        return np.repeat(np.array(list(values), dtype), [len(batch.lengths) for batch in batches])

    soft_ids, soft_values = _soft_evidence(evidence)
    queried = [] if symmetry else [evidence.ids(name, evidence.unknown_rows(name)) for name in evidence.query]
    ids, variables = distinct(column([soft_ids, *(b.ids for b in batches), *queried], np.int64), features.n_ids)
    counts = np.ones(len(ids))
    if symmetry:
        ids, counts, merged = _merge_hypercubes(features, symmetry, ids)
        variables = merged[variables]
    atom_ids = ids[ids < evidence.n_ids]
    # An unknown atom that no factor mentions doubles the number of worlds.
    constant += math.log(2) * (sum(map(evidence.n_unknown, evidence.first_id)) - counts[: len(atom_ids)].sum())

    field = np.zeros((len(ids), 2))
    field[variables[: len(soft_ids)]] = np.log(np.stack([1 - soft_values, soft_values], axis=1))
    at, kept, scopes = len(soft_ids), [], []
    for batch in batches:
        scope, at = variables[at : at + len(batch.ids)], at + len(batch.ids)
        if fold_units:
            batch, scope = _fold_units(batch, scope, field, counts)
        kept.append(batch)
        scopes.append(scope)
    batches = kept

    tables = [np.empty(0) if batch.table is None else batch.table.ravel() for batch in batches]
    graph = FactorGraph(
        cardinality=np.full(len(ids), 2, np.int32),
        field=field.ravel(),
        kind=per_factor((batch.kind for batch in batches), np.int8),
        weight=column([batch.weights for batch in batches], np.float64),
        table_start=per_factor(offsets(np.array([len(table) for table in tables], np.int64))[:-1], np.int64),
        tables=column(tables, np.float64),
        edge_start=offsets(column([batch.lengths for batch in batches], np.int64)),
        edge_variable=column(scopes, np.int32),
        edge_state=column([batch.states for batch in batches], np.int8),
        variable_count=counts,
        factor_count=column([batch.counts for batch in batches], np.float64),
        constant=float(constant),
    )
    factor_rule = per_factor((batch.rule for batch in batches), np.int32)
    network = GroundNetwork(graph, evidence, atom_ids, factor_rule, true_groundings, symmetry)
    for variable in np.flatnonzero(np.maximum(field[:, 0], field[:, 1]) == -np.inf)[:1]:
        raise ContradictionError(
            f"Given the evidence, the hard formulas need {network.name(variable)} to be both true and false. "
            "Correct the evidence, or give one of the formulas a weight."
        )
    return network


def _soft_evidence(evidence: Evidence) -> tuple[Ints, Floats]:
    ids, probabilities = [np.empty(0, np.int64)], [np.empty(0)]
    for name in evidence.first_id:
        rows, values = evidence.database.facts(name)
        soft = ~is_known(values) & ~np.isnan(values)
        ids.append(evidence.ids(name, rows[soft]))
        probabilities.append(values[soft])
    return np.concatenate(ids), np.concatenate(probabilities)


def _merge_hypercubes(features: FeatureBuilder, symmetry: Symmetry, ids: Ints) -> tuple[Ints, Floats, Ints]:
    """The canonical ids, how many atoms each stands for, and the position of each old id among them."""
    evidence = features.evidence
    canonical, counts = ids.copy(), np.empty(len(ids))
    for name in evidence.first_id:
        span, rows = evidence.decode(name, ids)
        rows, counts[span] = symmetry.canonical(evidence.database.predicates[name].types, rows)
        canonical[span] = evidence.ids(name, rows)
    helpers = ids >= evidence.n_ids
    counts[helpers] = np.concatenate([np.empty(0), *features.helper_counts])[ids[helpers] - evidence.n_ids]
    merged_ids, position = distinct(canonical, features.n_ids)
    merged_counts = np.empty(len(merged_ids))
    merged_counts[position] = counts
    return merged_ids, merged_counts, position


def _fold_units(batch: Batch, scope: Ints, field: Floats, counts: Floats) -> tuple[Batch, Ints]:
    """Move the factors of one literal into the field, and give back the others."""
    unit = batch.lengths == 1
    if not unit.any():
        return batch, scope
    edges = np.repeat(unit, batch.lengths)
    variables, states, weights = scope[edges], batch.states[edges], batch.weights[unit]
    hard = weights == np.inf
    gain = np.where(hard, -np.inf, weights * (batch.counts[unit] / counts[variables]))
    np.add.at(field.reshape(-1), 2 * variables + (states ^ hard), gain)
    rest = batch._replace(
        lengths=batch.lengths[~unit],
        states=batch.states[~edges],
        weights=batch.weights[~unit],
        counts=batch.counts[~unit],
    )
    return rest, scope[~edges]
