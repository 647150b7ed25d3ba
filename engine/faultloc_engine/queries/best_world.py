"""The most probable world. Whatever the method, it breaks no hard constraint if any world can keep them all."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from faultloc_engine.core.arrays import Ints
from faultloc_engine.core.factor_graph import TABLE, FactorGraph
from faultloc_engine.errors import TooLargeError
from faultloc_engine.inference import slice_moves
from faultloc_engine.inference.bp import decode
from faultloc_engine.inference.gibbs import Gibbs
from faultloc_engine.inference.junction_tree import MAX_ENTRIES, JunctionTree
from faultloc_engine.inference.piecewise import MAX_FACTORS
from faultloc_engine.queries import algorithms
from faultloc_engine.queries.algorithms import Question, Settings
from faultloc_engine.queries.auto import ENTRIES
from faultloc_engine.queries.result import Result

SECONDS = 5.0  # for the integer program to prove its world the best, unless `time_limit` says otherwise
_ANNEALING_WORK = 3e8  # in the units of `Gibbs.work`, for `SECONDS`
_CHAINS = 4

Found = tuple[Ints, Result]


def most_probable(question: Question, settings: Settings, method: str) -> Result:
    graph, naming, _ = question.graph(hypercubes=False, limit=settings.max_groundings)
    states, result = METHODS[method](graph, settings)
    indicators = np.zeros(len(graph.field))
    indicators[graph.state_start[:-1] + states] = 1
    return replace(result, marginals=naming(indicators))


def _auto(graph: FactorGraph, settings: Settings) -> Found:
    if graph.n_factors <= MAX_FACTORS:
        with suppress(TooLargeError):
            return _exact(graph, replace(settings, max_entries=settings.max_entries or ENTRIES))
    if algorithms.is_forest(graph) and (found := _max_product(graph, settings))[1].exact:
        return found
    return _search(graph, settings)


def _exact(graph: FactorGraph, settings: Settings) -> Found:
    settings.progress("Exact inference", 0, 0)
    states = JunctionTree(graph, settings.max_entries or MAX_ENTRIES).most_probable()[0]
    return states, Result({}, None, "exact", exact=True, converged=True)


def _bp(graph: FactorGraph, settings: Settings) -> Found:
    states, result = _max_product(graph, settings)
    if graph.log_weight(states) > -np.inf:
        return states, result
    states, result = _search(graph, settings)
    note = "The world that max-product BP found breaks a hard constraint, so the method search was used."
    return states, replace(result, warnings=(note, *result.warnings))


def _max_product(graph: FactorGraph, settings: Settings) -> Found:
    beliefs = algorithms.propagate(graph, settings)
    is_exact = beliefs.converged and algorithms.is_forest(graph)
    return decode(graph, beliefs), replace(algorithms.summary(beliefs, "bp"), exact=is_exact)


def _search(graph: FactorGraph, settings: Settings) -> Found:
    """An integer program; if that proves nothing in time, the best of its world, max-product's and annealing's."""
    from faultloc_engine.inference import integer_program

    seconds = settings.time_limit or SECONDS
    best, optimal = integer_program.solve(graph, seconds, settings.progress)
    if best is not None and optimal:
        return best, Result({}, None, "search", exact=True, converged=True)

    work = _ANNEALING_WORK * seconds / SECONDS
    sweeps = int(np.clip(work / (Gibbs.work(graph) * _CHAINS), 10, 100_000))
    worlds = [] if best is None else [best]
    if (graph.kind == TABLE).any():  # as in grids, where single changes are slow to move a border
        brief = replace(settings, max_iterations=min(settings.max_iterations, sweeps, 200), damping=0.5)
        worlds.append(_max_product(graph, brief)[0])
    settings.progress("Annealing", 0, 0)
    annealed = Gibbs(graph, settings.seed, starts=worlds, chains=_CHAINS).anneal(sweeps)
    states = max(worlds if annealed is None else [*worlds, annealed], key=graph.log_weight, default=None)
    if states is None or graph.log_weight(states) == -np.inf:
        allowed = _allowed_world(graph, settings)
        improved = Gibbs(graph, settings.seed, starts=[allowed], chains=1).anneal(sweeps)
        states = max([allowed] if improved is None else [allowed, improved], key=graph.log_weight)
    doubt = (
        "The search could not prove this world the most probable, though it breaks no hard "
        "constraint. Raise time_limit (--time-limit) to search longer."
    )
    return states, Result({}, None, "search", False, False, None, (doubt,))


def _allowed_world(graph: FactorGraph, settings: Settings) -> Ints:
    """WalkSAT is quick but may fail. The integer program finds a world, or shows that there is none."""
    from faultloc_engine.inference import integer_program

    network = slice_moves.network_of(graph, np.full(graph.n_factors, -1))
    if chain := slice_moves.start(graph, network, np.random.default_rng(settings.seed)):
        return chain.states
    states = integer_program.solve(graph, settings.time_limit or np.inf, settings.progress, hard_only=True).states
    if states is None:
        raise TooLargeError(
            f"In {settings.time_limit} seconds the search found no world that keeps the hard constraints, and no proof "
            "that there is none. Raise time_limit (--time-limit), or leave it out."
        )
    return states


METHODS: dict[str, Callable[[FactorGraph, Settings], Found]] = {
    "auto": _auto,
    "exact": _exact,
    "bp": _bp,
    "search": _search,
}
