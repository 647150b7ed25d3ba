"""MC-SAT: slice sampling that moves between modes where hard or heavy constraints trap Gibbs sampling.

Each step draws a level under every factor's current value, which turns the factor into a constraint, and then moves
to another world that meets all the constraints (Poon and Domingos 2006). The paper moves with SampleSAT, which is
only roughly uniform and so biases the answer. The moves here (see `slice_moves`) are of the same kind, but each
leaves the distribution on the slice exactly as it is.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from faultloc_engine.core.arrays import Floats
from faultloc_engine.core.factor_graph import FactorGraph
from faultloc_engine.errors import ContradictionError
from faultloc_engine.inference import slice_moves
from faultloc_engine.inference.definitions import definitions

CHAINS = 4
MAX_ERROR = 0.05
_STEP_WORK = 2_000_000  # edges visited between two reports of progress


@dataclass(frozen=True, eq=False)
class Samples:
    marginals: Floats  # (states,), laid out like the graph's field
    samples: int
    error: float  # the largest standard error of a marginal, from the spread among the chains' halves
    converged: bool  # that error is under `MAX_ERROR`


def mc_sat(
    graph: FactorGraph, samples: int = 10_000, seed: int = 0, progress: Callable[[int], None] | None = None
) -> Samples:
    """Estimate a ground graph's marginals from four chains that start apart and each discard a tenth more.

    A sample takes time about linear in the edges. Raises `ContradictionError` if WalkSAT finds no world that meets
    the hard constraints.
    """
    half = -(-samples // (2 * CHAINS))
    stride = max(1, _STEP_WORK // (len(graph.edge_variable) + graph.n_variables + 1))
    graph, heads = definitions(graph)
    network = slice_moves.network_of(graph, heads)
    counts = np.zeros((CHAINS, 3, len(graph.field)))  # the burn-in, and each half
    done = 0
    for number, generator in enumerate(np.random.default_rng(seed).spawn(CHAINS)):
        chain = slice_moves.start(graph, network, generator)
        if chain is None:
            raise ContradictionError(
                "MC-SAT found no world that satisfies both the evidence and the hard constraints. There may be none: "
                "ask for the most probable world, whose search is complete, or soften a constraint."
            )
        for part, steps in enumerate((max(half // 5, 20), half, half)):
            for first in range(0, steps, stride):
                slice_moves.run(network, chain, min(stride, steps - first), counts[number, part])
                done += min(stride, steps - first) * (part > 0)
                if progress:
                    progress(min(done, samples))
    estimates = counts[:, 1:].reshape(2 * CHAINS, len(graph.field)) / half
    error = float(estimates.std(axis=0, ddof=1).max(initial=0) / np.sqrt(len(estimates)))
    return Samples(estimates.mean(axis=0), done, error, error < MAX_ERROR and half > 1)
