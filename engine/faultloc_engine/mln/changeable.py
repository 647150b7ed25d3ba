"""Ground a model so that part of its evidence can be changed afterwards."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from faultloc_engine.core.arrays import Floats, Ints
from faultloc_engine.core.database import UNKNOWN, Database
from faultloc_engine.core.schema import Schema
from faultloc_engine.mln.evidence import Evidence
from faultloc_engine.mln.ground_network import GroundNetwork


def overridden(evidence: Evidence, facts: Mapping[str, tuple[Ints, Floats | float]]) -> Evidence:
    """A copy in which some rows of each predicate have other values. Just the same predicates are closed-world."""
    database: Database = evidence.database.copy()
    for name, (rows, values) in facts.items():
        database.add_rows(name, rows, values, overwrite=True)
    schema = Schema(database)
    schema.predicates |= {name: replace(schema.predicates[name], closed=True) for name in evidence.closed}
    result = Evidence(schema, database, schema.predicates)
    result.query = list(evidence.query)
    return result


def reopened(evidence: Evidence, atoms: Mapping[str, Ints]) -> Evidence:
    """A copy in which some rows of each predicate are unknown, and are given a variable when it is grounded."""
    result = overridden(evidence, {name: (rows, UNKNOWN) for name, rows in atoms.items()})
    result.query = list(dict.fromkeys([*evidence.query, *atoms]))
    return result


def values_in(network: GroundNetwork, evidence: Evidence, atoms: Mapping[str, Ints]) -> tuple[Ints, Floats]:
    """The variables that a network has for the reopened atoms, and the values that some evidence gives them."""
    variables = [np.empty(0, np.int64), *(network.variables(name, rows) for name, rows in atoms.items())]
    values = [np.empty(0), *(evidence.values(name, rows) for name, rows in atoms.items())]
    return np.concatenate(variables), np.concatenate(values)


def with_values(field: Floats, variables: Ints, values: Floats) -> Floats:
    """A copy of a field over atoms with evidence added: 1, 0, a probability, or NaN for none."""
    result, given = field.reshape(-1, 2).copy(), ~np.isnan(values)
    with np.errstate(divide="ignore"):
        result[variables[given]] += np.log(np.stack([1 - values[given], values[given]], axis=1))
    return result.ravel()
