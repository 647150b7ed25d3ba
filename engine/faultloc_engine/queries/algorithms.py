"""Each method of inference that `infer` can be told to use, from a question to its `Result`."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from faultloc_engine.core.arrays import Bools, Floats
from faultloc_engine.core.factor_graph import FactorGraph
from faultloc_engine.core.progress import Progress, silent
from faultloc_engine.errors import NotLiftableError
from faultloc_engine.inference.bp import Beliefs, belief_propagation
from faultloc_engine.inference.colour_passing import colour_passing, compress, expand
from faultloc_engine.inference.elimination import TooWideError
from faultloc_engine.inference.junction_tree import MAX_ENTRIES, JunctionTree
from faultloc_engine.inference.mcsat import mc_sat
from faultloc_engine.inference.piecewise import Partial, Piecewise
from faultloc_engine.mln.model import MLN
from faultloc_engine.queries.questions import GraphQuestion, MarkovQuestion
from faultloc_engine.queries.result import Result

Question = MarkovQuestion | GraphQuestion


@dataclass(frozen=True)
class Settings:
    """The arguments of `infer` that the methods need."""

    most_probable: bool = False
    damping: float | None = None
    tolerance: float = 1e-10
    max_iterations: int = 1000
    potential_tolerance: float = 0.0
    samples: int = 10_000
    seed: int = 0
    max_groundings: int | None = None
    max_entries: int | None = None
    time_limit: float | None = None
    progress: Progress = silent

    def groundings(self, most: int) -> int:
        """How many groundings an attempt may list that is not worth more than `most`."""
        return min(most, self.max_groundings or most)


def exact(question: Question, settings: Settings) -> Result:
    graph, naming, wanted = question.graph(hypercubes=False, limit=settings.max_groundings)
    entries = settings.max_entries or MAX_ENTRIES
    settings.progress("Exact inference", 0, 0)
    try:
        calibration = JunctionTree(graph, entries).calibrate()
        solved = Partial(calibration.marginals, calibration.log_z)
    except TooWideError:
        solved = Piecewise(entries, settings.progress).solve(graph, wanted())
        if unanswered(graph, solved.marginals, wanted()).any():
            raise
    return Result(naming(solved.marginals), solved.log_z, "exact", exact=True, converged=True)


def count(question: Question, settings: Settings, effort: float = 1.0) -> Result:
    from faultloc_engine.counting.count import count_worlds

    if not isinstance(question, MarkovQuestion):
        raise NotLiftableError("Counting works on formulas, and this model is a factor graph.")
    weighted = MLN(question.model, [rule for rule in question.model.rules if rule.weight])
    counted = count_worlds(weighted, question.evidence, effort, settings.progress)
    return Result(question.marginals(counted.probability), counted.log_z, "count", exact=True, converged=True)


def bp(question: Question, settings: Settings) -> Result:
    graph, naming, _ = question.graph(hypercubes=False, limit=settings.max_groundings)
    beliefs = propagate(graph, settings)
    result = summary(beliefs, "bp")
    return replace(result, marginals=naming(beliefs.marginals), exact=beliefs.converged and is_forest(graph))


def lifted_bp(question: Question, settings: Settings) -> Result:
    graph, naming, _ = question.graph(hypercubes=True, limit=settings.max_groundings)
    beliefs = lifted_beliefs(graph, settings)
    is_exact = beliefs.converged and not settings.potential_tolerance and is_forest(graph)
    return replace(summary(beliefs, "lifted-bp"), marginals=naming(beliefs.marginals), exact=is_exact)


def mcsat(question: Question, settings: Settings) -> Result:
    graph, naming, _ = question.graph(hypercubes=False, limit=settings.max_groundings)
    chains = mc_sat(graph, settings.samples, settings.seed, partial(_report, settings, "MC-SAT", settings.samples))
    warning = (
        f"MC-SAT's chains still disagree: a probability has a standard error of {chains.error:.2f}. Draw more samples."
    )
    warnings = () if chains.converged else (warning,)
    return Result(naming(chains.marginals), None, "mcsat", False, chains.converged, chains.samples, warnings)


def propagate(graph: FactorGraph, settings: Settings, messages: Floats | None = None) -> Beliefs:
    return belief_propagation(
        graph,
        maximize=settings.most_probable,
        damping=settings.damping,
        tolerance=settings.tolerance,
        max_iterations=settings.max_iterations,
        messages=messages,
        progress=partial(_report, settings, "BP", settings.max_iterations),
    )


def lifted_beliefs(graph: FactorGraph, settings: Settings) -> Beliefs:
    """BP on the graph's lifting, with marginals for the graph itself."""
    colouring = colour_passing(graph, settings.potential_tolerance)
    lifted = compress(graph, colouring)
    beliefs = propagate(lifted, settings)
    return replace(beliefs, marginals=expand(lifted, colouring, beliefs.marginals))


def summary(beliefs: Beliefs, method: str) -> Result:
    """BP's result, without the marginals."""
    warning = (
        f"BP did not converge in {beliefs.iterations} iterations, so the answer may be far off. "
        "Raise the damping or max_iterations."
    )
    return Result(
        {}, beliefs.log_z, method, False, beliefs.converged, beliefs.iterations, (warning,) * (not beliefs.converged)
    )


def unanswered(graph: FactorGraph, marginals: Floats, wanted: Bools) -> Bools:
    return np.asarray(wanted & np.isnan(marginals[graph.state_start[:-1]]))


def is_ground(graph: FactorGraph) -> bool:
    return bool((graph.factor_count == 1).all() and (graph.variable_count == 1).all())


def is_forest(graph: FactorGraph) -> bool:
    """Whether a ground graph has no loop. A graph of hypercubes does not show that, and counts as loopy."""
    nodes, edges = graph.n_variables + graph.n_factors, len(graph.edge_variable)
    if not edges:
        return True
    if edges >= nodes or (graph.factor_count != 1).any() or (graph.variable_count[graph.edge_variable] != 1).any():
        return False
    from scipy.sparse import coo_array, csgraph

    links = coo_array((np.ones(edges), (graph.edge_variable, graph.n_variables + graph.edge_factor)), (nodes, nodes))
    return bool(csgraph.connected_components(links, directed=False)[0] == nodes - edges)


def _report(settings: Settings, stage: str, total: int, done: int) -> None:
    settings.progress(stage, done, total)
