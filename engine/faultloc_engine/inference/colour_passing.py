"""Lifted network construction by colour passing: merge the variables and factors that BP cannot tell apart.

Variables start with one colour for each field, and factors with one for each potential. Then, in turns, a factor's
colour is split by its variables' colours, and a variable's by how many messages it gets from each colour of factor.
The colours that remain are the supernodes and superfeatures of Singla and Domingos (2008; Nath 2015, Algorithm 1);
Kersting, Ahmadi and Natarajan (2009) state the same refinement for any factor graph.

A round takes time linear in the edges. Signatures are compared by their 64-bit hashes.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from faultloc_engine.core.arrays import Floats, Ints, offsets, runs, scramble
from faultloc_engine.core.compiled import small_kernel
from faultloc_engine.core.factor_graph import GATE, TABLE, FactorGraph
from faultloc_engine.errors import EngineError

Hashes = NDArray[np.uint64]
_MAX_REFINEMENTS = 200
_ROUNDING = 1e-13  # sums of the same weights in another order differ by about this much, relatively


class Colouring(NamedTuple):
    """The supernode of each variable and the superfeature of each factor, both numbered from 0 by first member."""

    variables: Ints
    factors: Ints


def colour_passing(graph: FactorGraph, tolerance: float = 0.0) -> Colouring:
    """The coarsest colouring under which BP's messages are the same within each colour.

    Log potentials that differ by no more than `tolerance` may count as equal, which gives fewer colours and an
    approximate answer. A graph that still splits after `_MAX_REFINEMENTS` rounds gets a colour for each member.
    """
    for rounds, colouring in enumerate(refinements(graph, tolerance)):  # noqa: B007
        if rounds == _MAX_REFINEMENTS:  # a long chain takes a round for each link, and merges next to nothing
            return Colouring(np.arange(graph.n_variables), np.arange(graph.n_factors))
    return colouring


def refinements(graph: FactorGraph, tolerance: float = 0.0) -> Iterator[Colouring]:
    """The colouring after 0, 1, 2, ... rounds, up to the stable one. The graph may itself be a lifted one."""
    if not tolerance >= 0:
        raise EngineError(f"The tolerance on the potentials is {tolerance}. Give a number from 0 up.")
    variables, n_colours = _number(_hash_runs(_snap(graph.field, tolerance), graph.cardinality))
    potentials, roles = potentials_and_roles(graph, tolerance)
    factor_hashes, variable_hashes = np.empty(graph.n_factors, np.uint64), np.empty(graph.n_variables, np.uint64)
    edge_variable = np.require(graph.edge_variable, np.int32)
    while True:
        _sign(
            graph.edge_start,
            edge_variable,
            roles,
            graph.edge_count,
            potentials,
            variables,
            factor_hashes,
            variable_hashes,
        )
        yield Colouring(variables, _number(factor_hashes)[0])
        before = n_colours
        variables, n_colours = _number(variable_hashes)
        if n_colours == before:
            return


def compress(graph: FactorGraph, colouring: Colouring) -> FactorGraph:
    """The lifted graph: the first variable and the first factor of each colour, counted for all of it."""
    variables, factors = (np.flatnonzero(np.diff(np.maximum.accumulate(c), prepend=-1)) for c in colouring)
    return merge(
        graph,
        (variables, np.bincount(colouring.variables, graph.variable_count)),
        (factors, np.bincount(colouring.factors, graph.factor_count)),
        colouring.variables.take,
    )


def merge(
    graph: FactorGraph,
    supernodes: tuple[Ints, Ints | Floats],
    superfeatures: tuple[Ints, Ints | Floats],
    supernode_of: Callable[[Ints], Ints],
) -> FactorGraph:
    """The lifted graph from one member of each supernode and superfeature, each with the count that it stands for."""
    variables, kept = supernodes[0], graph.select_factors(superfeatures[0])
    variable, state = runs(graph.cardinality[variables])
    return replace(
        kept,
        cardinality=graph.cardinality[variables],
        field=graph.field[graph.state_start[variables][variable] + state],
        edge_variable=supernode_of(kept.edge_variable).astype(np.int32),
        variable_count=supernodes[1].astype(np.float64),
        factor_count=superfeatures[1].astype(np.float64),
        names=None,
        state_names=None,
    )


def checked_levels(levels: int | None) -> int | None:
    """A number of refinements, or None for as many as it takes."""
    if levels is not None and (not isinstance(levels, int | np.integer) or levels < 0):
        raise EngineError(f"The number of levels is {levels}. Give a whole number from 0 up.")
    return levels


def expand(lifted: FactorGraph, colouring: Colouring, values: Floats) -> Floats:
    """Values for the states of a lifted graph, repeated for the graph that was compressed."""
    if (lifted.cardinality == 2).all():
        return values.reshape(-1, 2).take(colouring.variables, axis=0).ravel()
    variable, state = runs(lifted.cardinality[colouring.variables])
    return np.asarray(values[lifted.state_start[colouring.variables][variable] + state])


def potentials_and_roles(graph: FactorGraph, tolerance: float) -> tuple[Hashes, Ints]:
    """A hash of each factor's potential, and each edge's role. Edges of one role may swap without changing it."""
    is_table, lengths = graph.kind == TABLE, np.diff(graph.edge_start)
    source = np.where(is_table, graph.table_start, -graph.kind.astype(np.int64))
    same, _ = _number(scramble(source) + graph.weight.view(np.uint64))
    first = np.flatnonzero(np.diff(np.maximum.accumulate(same), prepend=-1))

    examples = graph.select_factors(first)
    entries = np.multiply.reduceat(graph.cardinality[examples.edge_variable], examples.edge_start[:-1], dtype=np.int64)
    sizes = np.where(examples.kind == TABLE, entries, 1)
    example, entry = runs(sizes)
    at = np.where(examples.kind[example] == TABLE, examples.table_start[example] + entry, len(graph.tables))
    features, weights = np.append(graph.tables, 1.0)[at], examples.weight[example]
    with np.errstate(invalid="ignore"):
        logs = np.where(weights == 0, 0.0, weights * features)
    logs = np.where((weights == np.inf) & (at < len(graph.tables)), np.where(features > 0, 0.0, -np.inf), logs)
    levels = _snap(logs, tolerance)
    hashes = scramble(_hash_runs(levels, sizes) + examples.kind.astype(np.uint64))

    # A square table on two variables is symmetric if each entry equals its mirror image.
    width = graph.cardinality[examples.edge_variable[examples.edge_start[:-1]]].astype(np.int64)
    square = (np.diff(examples.edge_start) == 2) & (sizes == width**2) & (examples.kind == TABLE)
    mirror = np.where(square[example], entry % width[example] * width[example] + entry // width[example], entry)
    differences = np.bincount(example, levels != levels[offsets(sizes)[example] + mirror], len(first))
    ordered = is_table & ~(square & (differences == 0))[same]

    position = np.arange(len(graph.edge_variable)) - np.repeat(graph.edge_start[:-1], lengths)
    roles = np.where(np.repeat(ordered, lengths), position, graph.edge_state)
    roles[graph.edge_start[:-1][graph.kind == GATE]] += 2
    return hashes[same], roles


def _snap(values: Floats, tolerance: float) -> Ints:
    """Number the values so that those with one number lie within the tolerance of each other."""
    same, _ = _number(scramble(values + 0.0))
    unique = values[np.flatnonzero(np.diff(np.maximum.accumulate(same), prepend=-1))]
    order = np.argsort(unique)
    levels = np.empty(len(unique), np.int64)
    _levels(unique, order, float(tolerance), levels)
    return levels[same]


def _hash_runs(values: Ints, lengths: Ints) -> Hashes:
    """A hash of each of some consecutive, non-empty runs of values."""
    hashes = np.empty(len(lengths), np.uint64)
    _hash_each(values, offsets(lengths), hashes)
    return hashes


def _number(hashes: Hashes) -> tuple[Ints, int]:
    """Number the distinct hashes in order of appearance."""
    numbers = np.empty(len(hashes), np.int64)
    size = 1 << 12  # few colours are the rule, and a small table stays in the cache
    while (count := _fill(hashes, np.full(size, -1), numbers)) < 0:
        size = min(size << 5, 4 << len(hashes).bit_length())
    return numbers, count


@small_kernel
def _fill(hashes: Hashes, slots: Ints, numbers: Ints) -> int:
    count, mask = 0, len(slots) - 1
    for at in range(len(hashes)):
        slot = np.int64(mix(hashes[at]) >> np.uint64(1)) & mask
        while slots[slot] >= 0 and hashes[slots[slot]] != hashes[at]:
            slot = (slot + 1) & mask
        if slots[slot] >= 0:
            numbers[at] = numbers[slots[slot]]
        elif 2 * count > mask:
            return -1
        else:
            slots[slot], numbers[at] = at, count
            count += 1
    return count


@small_kernel
def _levels(values: Floats, order: Ints, tolerance: float, levels: Ints) -> None:
    level, lowest = 0, -np.inf
    for at in order:
        value = values[at]
        if value != lowest and (value == np.inf or value - lowest > max(tolerance, _ROUNDING * abs(value))):
            level, lowest = level + 1, value
        levels[at] = level


@small_kernel
def _hash_each(values: Ints, start: Ints, hashes: Hashes) -> None:
    for run in range(len(hashes)):
        hashes[run] = 0
        for at in range(start[run], start[run + 1]):
            hashes[run] = mix(mix(hashes[run]) + np.uint64(values[at]))


@small_kernel
def mix(value: np.uint64) -> np.uint64:
    value += np.uint64(0x9E3779B97F4A7C15)
    value = (value ^ (value >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
    value = (value ^ (value >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
    return value ^ (value >> np.uint64(32))


@small_kernel
def _sign(
    edge_start: Ints,
    edge_variable: Ints,
    roles: Ints,
    edge_count: Floats,
    potentials: Hashes,
    colours: Ints,
    factor_hashes: Hashes,
    variable_hashes: Hashes,
) -> None:
    """One round: the factors' signatures from the colours, then the variables' from the factors'."""
    for variable in range(len(colours)):
        variable_hashes[variable] = mix(np.uint64(colours[variable]))
    for factor in range(len(potentials)):
        signature = potentials[factor]
        for edge in range(edge_start[factor], edge_start[factor + 1]):
            signature += mix(np.uint64((roles[edge] << 40) + colours[edge_variable[edge]]))
        factor_hashes[factor] = signature = mix(signature)
        for edge in range(edge_start[factor], edge_start[factor + 1]):
            message, count = mix(signature + np.uint64(roles[edge])), edge_count[edge]
            if count == math.floor(count) and count < 2.0**53:
                variable_hashes[edge_variable[edge]] += message * np.uint64(count)
            else:  # Fractions match only their like. That can keep equal variables apart, and never merges others.
                fraction, exponent = math.frexp(count)
                variable_hashes[edge_variable[edge]] += mix(
                    mix(message + np.uint64(fraction * 2.0**53)) + np.uint64(exponent + 2000)
                )
