"""General BP against NumPy code that can only do Ising grids.

    python benchmarks/engine_bp.py [--side 100] [--iterations 200]

Both run the same damped parallel updates in double precision, test for convergence in each iteration, and must end
with the same marginals. The engine's time includes preparing its arrays and its estimate of log Z. CPU time, best of
several alternating runs.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from faultloc_engine import FactorGraph, GraphBuilder
from faultloc_engine.core.arrays import Floats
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


def as_graph(field: Floats, across: Floats, down: Floats) -> FactorGraph:
    cells = np.arange(field.size).reshape(field.shape)
    builder = GraphBuilder(np.full(field.size, 2))
    builder.field[:] = np.outer(field, [-1, 1]).ravel()
    for first, second, couplings in ((cells[:, :-1], cells[:, 1:], across), (cells[:-1], cells[1:], down)):
        builder.add_tables(np.stack([first.ravel(), second.ravel()], axis=1), [[1, -1], [-1, 1]], couplings.ravel())
    return builder.build()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=100)
    parser.add_argument("--iterations", type=int, default=200)
    options = parser.parse_args()
    side, iterations, rng = options.side, options.iterations, np.random.default_rng(0)
    grid = rng.normal(0, 0.5, (side, side)), rng.normal(0, 0.8, (side, side - 1)), rng.normal(0, 0.8, (side - 1, side))
    graph = as_graph(*grid)

    def general() -> Floats:
        beliefs = belief_propagation(replace(graph), damping=DAMPING, tolerance=0, max_iterations=iterations)
        return beliefs.marginals[1::2]

    runs: dict[str, Callable[[], Floats]] = {
        "Ising-only NumPy": lambda: ising_only(*grid, iterations),
        "engine": general,
    }
    np.testing.assert_allclose(general(), ising_only(*grid, iterations), atol=1e-8)
    best = dict.fromkeys(runs, np.inf)
    for _ in range(9):
        for name, run in runs.items():
            start = time.process_time()
            run()
            best[name] = min(best[name], time.process_time() - start)
    for name, seconds in best.items():
        rate = len(graph.edge_variable) * iterations / seconds
        print(f"{name:18} {seconds * 1e3:6.1f} ms  {rate / 1e6:5.0f} M messages/s")
    print(f"The engine runs at {best['Ising-only NumPy'] / best['engine']:.2f} times the speed (target: 1).")


if __name__ == "__main__":
    main()
