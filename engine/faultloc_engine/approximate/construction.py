"""Lifted network construction on hypercubes (Nath 2015, Algorithm 1 with the join and project of section 4.5).

Superfeatures come from joining supernodes, and finer supernodes from projecting superfeatures back. No grounding is
ever listed, so the time follows the number of hypercubes and hardly the number of constants.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from faultloc_engine.approximate.cubed_evidence import CubedEvidence, Relation
from faultloc_engine.approximate.cubes import Budget, Cube, join, members, merged, overlay, project, size
from faultloc_engine.approximate.templates import Template, open_groundings
from faultloc_engine.core.arrays import Floats, Ints, offsets
from faultloc_engine.core.factor_graph import TABLE, FactorGraph
from faultloc_engine.mln.changeable import with_values
from faultloc_engine.mln.model import MLN

_STEPS = 300_000

Superfeature = tuple[int, tuple[int, ...]]  # a template, and the supernode at each of its places
Edge = tuple[Superfeature, int]


class Supernode(NamedTuple):
    relation: Relation
    value: float  # NaN, or soft evidence
    cubes: list[Cube]


class CubedNetwork(NamedTuple):
    """A lifted graph, with one variable for each supernode."""

    graph: FactorGraph
    supernodes: list[Supernode]

    def variables(self, predicate: str, rows: Ints) -> Ints:
        """The supernode of each row's atom, or -1 if it is known."""
        found = np.full(len(rows), -1)
        for relation in {node.relation for node in self.supernodes if node.relation.predicate == predicate}:
            fits, own = relation.select(rows)
            positions = np.flatnonzero(fits)
            for number, node in enumerate(self.supernodes):
                for cube in node.cubes if node.relation == relation else ():
                    inside = np.arange(len(own))
                    for axis, constants in enumerate(cube):
                        inside = inside[np.isin(own[inside, axis], members(constants))]
                    found[positions[inside]] = number
        return found


def cubed_networks(model: MLN, evidence: CubedEvidence) -> Iterator[CubedNetwork]:
    """The lifted network after 0, 1, 2, ... refinements, up to the exact one.

    Raises `NotLiftableError` for formulas that hypercubes do not express, and `TooLargeError` if they splinter.
    """
    budget = Budget(_STEPS)
    templates, constant = open_groundings(model, evidence, budget)
    first: dict[tuple[Relation, float], list[Cube]] = defaultdict(list)
    for relation, cubes in evidence.cubes.items():
        for cube, value in cubes:
            if value not in (0, 1):
                first[relation, math.nan if math.isnan(value) else value].append(cube)  # one NaN object: equal as a key
    supernodes = [Supernode(*key, cubes) for key, cubes in first.items()]
    while True:
        superfeatures = _join(templates, supernodes, budget)
        yield CubedNetwork(_graph(templates, supernodes, superfeatures, constant), supernodes)
        finer = _project(templates, supernodes, superfeatures, budget)
        if len(finer) == len(supernodes):
            return
        supernodes = finer


def _join(templates: list[Template], supernodes: list[Supernode], budget: Budget) -> dict[Superfeature, list[Cube]]:
    by_relation: defaultdict[object, list[tuple[Cube, int]]] = defaultdict(list)
    for number, node in enumerate(supernodes):
        by_relation[node.relation] += [(cube, number) for cube in node.cubes]
    superfeatures = defaultdict(list)
    for number, template in enumerate(templates):
        partial: list[tuple[Cube, tuple[int, ...]]] = [(cube, ()) for cube in template.cubes]
        for relation, axes in template.places:
            joined = join(partial, by_relation[relation], axes, budget)
            partial = [(cube, (*nodes, node)) for cube, nodes, node in joined if size(cube, template.kinds)]
        for cube, nodes in partial:
            superfeatures[number, nodes].append(cube)
    return {key: merged(cubes) for key, cubes in superfeatures.items()}


def _project(
    templates: list[Template],
    supernodes: list[Supernode],
    superfeatures: dict[Superfeature, list[Cube]],
    budget: Budget,
) -> list[Supernode]:
    pieces: list[dict[Cube, Counter[Edge]]] = [defaultdict(Counter) for _ in supernodes]
    for (number, nodes), cubes in superfeatures.items():
        template = templates[number]
        for position, (node, place) in enumerate(zip(nodes, template.places, strict=True)):
            budget.spend(2 * len(cubes))
            for piece, count in (part for cube in cubes for part in project(cube, place.axes, template.kinds)):
                pieces[node][piece][(number, nodes), position] += count
    finer = []
    for parent, own in zip(supernodes, pieces, strict=True):
        children = defaultdict(list)
        for cube in parent.cubes:
            for cell, counts in overlay(cube, own, parent.relation.kinds, budget):
                children[frozenset(counts.items())].append(cell)
        finer += [parent._replace(cubes=merged(cells)) for cells in children.values()]
    return finer


def _graph(
    templates: list[Template],
    supernodes: list[Supernode],
    superfeatures: dict[Superfeature, list[Cube]],
    constant: float,
) -> FactorGraph:
    def sizes(groups: Iterator[tuple[list[Cube], tuple[str, ...]]]) -> Floats:
        return np.array([sum(size(cube, kinds) for cube in cubes) for cubes, kinds in groups], np.float64)

    source = np.array([number for number, _ in superfeatures], np.int64)
    edge_variable = np.array([node for _, nodes in superfeatures for node in nodes], np.int32)
    values = np.array([node.value for node in supernodes])
    return FactorGraph(
        cardinality=np.full(len(supernodes), 2, np.int32),
        field=with_values(np.zeros(2 * len(values)), np.arange(len(values)), values),
        kind=np.full(len(source), TABLE, np.int8),
        weight=np.array([template.weight for template in templates])[source],
        table_start=offsets(np.array([template.truth.size for template in templates], np.int64))[source],
        tables=np.concatenate([np.empty(0), *(template.truth.ravel() for template in templates)]),
        edge_start=offsets(np.array([len(nodes) for _, nodes in superfeatures], np.int64)),
        edge_variable=edge_variable,
        edge_state=np.zeros(len(edge_variable), np.int8),
        variable_count=sizes((node.cubes, node.relation.kinds) for node in supernodes),
        factor_count=sizes((cubes, templates[number].kinds) for (number, _), cubes in superfeatures.items()),
        constant=constant,
    )
