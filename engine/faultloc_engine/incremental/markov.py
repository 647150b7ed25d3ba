"""A Markov logic network as a graph that `EFBP` and `LiftedNetwork` can keep up to date."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from faultloc_engine.core.arrays import Ints
from faultloc_engine.core.database import Database, all_rows
from faultloc_engine.core.factor_graph import FactorGraph
from faultloc_engine.core.names import suggestion
from faultloc_engine.core.text import excerpt
from faultloc_engine.errors import ModelError, TooLargeError
from faultloc_engine.formats.db import parse_atom
from faultloc_engine.formats.evidence import Facts
from faultloc_engine.mln.changeable import reopened, values_in, with_values
from faultloc_engine.mln.evidence import is_known
from faultloc_engine.mln.grounding import default_limit, ground
from faultloc_engine.queries.models import Model, as_mln
from faultloc_engine.queries.parsing import Query
from faultloc_engine.queries.questions import MarkovQuestion


class Changeable(NamedTuple):
    graph: FactorGraph  # its variables are named like `Friends(Ana,Bo)`, with the states false and true
    evidence: dict[str, bool]  # the present values of the atoms that may change
    factor_rule: Ints  # (factors,): the position of the rule that each factor grounds, or -1


def ground_changeable(
    model: Model, evidence: Facts = None, query: Query = None, *, changing: str | Iterable[str] = ()
) -> Changeable:
    """Ground a model, keeping a variable for each atom of `changing` (predicates or ground atoms) even if it is known.

    Grounding drops what the evidence settles, so evidence that is to change must be named beforehand. Atoms that are
    unknown can be observed later in any case. Every grounding stays a factor, so that any weight can change too.
    """
    network_model = as_mln(model, "Grounding")
    known = MarkovQuestion(network_model, evidence, query).evidence
    atoms = _rows(known.database, [changing] if isinstance(changing, str) else changing)
    network = ground(network_model, reopened(known, atoms), fold_units=False)
    names = [name for p in network.evidence.first_id for name in known.database.atom_names(p, network.atoms(p)[1])]
    names += [f"#{at}" for at in range(len(names), network.graph.n_variables)]
    variables, values = values_in(network, known, atoms)
    hard = is_known(values)
    field = with_values(network.graph.field, variables[~hard], values[~hard])
    graph = replace(network.graph, field=field, names=tuple(names), state_names=(("false", "true"),) * len(names))
    observed = {names[variable]: bool(value) for variable, value in zip(variables[hard], values[hard], strict=True)}
    return Changeable(graph, observed, network.factor_rule)


def atom_row(database: Database, atom: str) -> tuple[str, list[int]]:
    """A ground atom's predicate, and the indices of its constants."""
    if not (parsed := parse_atom(atom)):
        raise ModelError(f"{excerpt(atom)} is no ground atom. Write it like Friends(Ana, Bo).")
    predicate = database.predicate(parsed[0])
    predicate.check_arity(len(parsed[1]))
    row = []
    for constant, kind in zip(parsed[1], predicate.types, strict=True):
        if constant not in (domain := database.domains[kind]):
            raise ModelError(f"{atom} names {constant}, which is no {kind}. {suggestion(constant, domain)}")
        row.append(domain.index[constant])
    return predicate.name, row


def _rows(database: Database, changing: Iterable[str]) -> dict[str, Ints]:
    listed: dict[str, set[tuple[int, ...]]] = {}
    whole = {}
    for item in map(str, changing):
        name, row = atom_row(database, item) if "(" in item else (item, None)
        if row is not None and not database.predicate(name).exclusive:  # one atom of a block cannot change alone
            listed.setdefault(name, set()).add(tuple(row))
        elif (size := math.prod(database.shape(name))) > default_limit():
            raise TooLargeError(f"{name} has {size:,} atoms, too many to keep open. Name those that may change.")
        else:
            whole[name] = all_rows(database.shape(name))
    return {name: np.array(sorted(rows), np.int64) for name, rows in listed.items()} | whole
