"""General BP against NumPy code that is written for one kind of graph.

    python benchmarks/engine_bp.py [--side 100] [--iterations 60]

Both run the same damped parallel updates in double precision, test for convergence in each iteration, and must end
with the same marginals. The engine's time includes preparing its arrays and its estimate of log Z. CPU times, medians
of alternating rounds.
"""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from engine_shared import models
from timing import call, interleaved, median, ratio

from faultloc_engine import FactorGraph, GraphBuilder
from faultloc_engine.core.arrays import Floats, Ints
from faultloc_engine.core.factor_graph import ANY
from faultloc_engine.inference.bp import belief_propagation

DAMPING = 0.5


def ising_only(field: Floats, across: Floats, down: Floats, iterations: int) -> Floats:
    """P(spin up), with each message as half its log odds:  atanh(tanh(J) · tanh(cavity))."""
    couplings = np.tanh(across), np.tanh(across), np.tanh(down), np.tanh(down)
    left, right, upper, lower = np.s_[:, :-1], np.s_[:, 1:], np.s_[:-1, :], np.s_[1:, :]
    targets = right, left, lower, upper
    messages = [np.zeros_like(coupling) for coupling in couplings]
    belief = field
    for _ in range(iterations):
        cavities = [belief[targets[way ^ 1]] - messages[way ^ 1] for way in range(4)]
        belief, residual = field.copy(), 0.0
        for message, change, coupling, target in zip(messages, cavities, couplings, targets, strict=True):
            np.tanh(change, out=change)
            change *= coupling
            np.arctanh(change, out=change)
            change -= message
            residual = max(residual, change.max(), -change.min())
            change *= 1 - DAMPING
            message += change
            belief[target] += message
        if residual == 0:
            break
    return np.asarray((1 + np.tanh(belief.ravel())) / 2)


def labels_only(field: Floats, table: Floats, iterations: int) -> Floats:
    """A grid whose neighbours share one symmetric table.

    `field` is (labels, side, side), and messages are logarithms.
    """
    targets = np.s_[:, :, 1:], np.s_[:, :, :-1], np.s_[:, 1:], np.s_[:, :-1]
    messages, belief, potentials = [np.zeros_like(field[target]) for target in targets], field, np.exp(table)
    for _ in range(iterations):
        cavities = [belief[targets[way ^ 1]] - messages[way ^ 1] for way in range(4)]
        belief, residual = field.copy(), 0.0
        for message, cavity, target in zip(messages, cavities, targets, strict=True):
            change = np.log(np.tensordot(potentials, np.exp(cavity, out=cavity), 1))
            change -= change[0].copy()
            change -= message
            residual = max(residual, change.max(), -change.min())
            change *= 1 - DAMPING
            message += change
            belief[target] += message
        if residual == 0:
            break
    weights = np.exp(belief - belief.max(axis=0))
    return np.asarray((weights / weights.sum(axis=0)).reshape(len(field), -1).T.ravel())


def clauses_only(field: Floats, scopes: Ints, signs: Floats, weights: Floats, iterations: int) -> Floats:
    """P(true). `scopes` and `signs` are (3, clauses), and a message is the log odds that its literal holds."""
    messages, belief, loss = np.zeros(scopes.shape), field, -np.expm1(-weights)
    for _ in range(iterations):
        fails = 1 / (1 + np.exp(signs * belief[scopes] - messages))
        change = -np.log1p(-loss * fails[[1, 0, 0]] * fails[[2, 2, 1]]) - messages
        messages += (1 - DAMPING) * change
        belief = field + np.bincount(scopes.ravel(), (signs * messages).ravel(), len(field))
        if max(change.max(), -change.min()) == 0:
            break
    return np.asarray(1 / (1 + np.exp(-belief)))


def contests(side: int, iterations: int) -> Iterator[tuple[str, FactorGraph, Callable[[], Floats]]]:
    rng, pairs, size = np.random.default_rng(0), models.grid_pairs(side), side * side
    grid = rng.normal(0, 0.5, (side, side)), rng.normal(0, 0.8, (side, side - 1)), rng.normal(0, 0.8, (side - 1, side))
    builder = GraphBuilder(np.full(size, 2))
    builder.field[:] = np.outer(grid[0], [-1, 1]).ravel()
    builder.add_tables(pairs, [[1, -1], [-1, 1]], np.append(grid[1], grid[2]))
    yield "Ising grid", builder.build(), partial(ising_only, *grid, iterations)
    for labels in (4, 16):
        field, table = (
            rng.normal(0, 1, (labels, side, side)),
            -0.4 * np.abs(np.subtract.outer(*[np.arange(labels)] * 2)),
        )
        builder = GraphBuilder(np.full(size, labels))
        builder.field[:] = field.reshape(labels, -1).T.ravel()
        builder.add_tables(pairs, table)
        yield f"Grid of {labels} labels", builder.build(), partial(labels_only, field, table, iterations)
    scopes = (rng.integers(size, size=2 * size) + np.cumsum(rng.integers(1, size // 3, (3, 2 * size)), axis=0)) % size
    states, weights, field = rng.integers(2, size=scopes.shape), 2 * rng.random(2 * size), rng.normal(0, 1, size)
    builder = GraphBuilder(np.full(size, 2))
    builder.field[1::2] = field
    builder.add_literals(ANY, scopes.T, states.T, weights)
    yield (
        "Clauses of 3 variables",
        builder.build(),
        partial(clauses_only, field, scopes, 2.0 * states - 1, weights, iterations),
    )


def general(graph: FactorGraph, iterations: int) -> Floats:
    marginals = belief_propagation(replace(graph), damping=DAMPING, tolerance=0, max_iterations=iterations).marginals
    return marginals[1::2] if graph.cardinality[0] == 2 else marginals


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=100)
    parser.add_argument("--iterations", type=int, default=60)
    options = parser.parse_args()
    print("| Graph | The engine (ms an iteration) | NumPy | Ratio |\n|---|---|---|---|")
    for name, graph, special in contests(options.side, options.iterations):
        rounds = interleaved(
            {"engine": call(general, graph, options.iterations), "numpy": call(special)}, 5, warm_up=True
        )
        ours, theirs = rounds.values()
        np.testing.assert_allclose(ours[0].result, theirs[0].result, atol=1e-8)
        times = " | ".join(f"{median(own, 'cpu') / options.iterations * 1e3:.2f}" for own in (ours, theirs))
        print(f"| {name} | {times} | {ratio(ours, theirs, 'cpu'):.2f} |", flush=True)


if __name__ == "__main__":
    main()
