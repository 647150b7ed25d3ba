"""`infer`: one entry to every inference method, and the rule by which `auto` chooses among them."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np

from faultloc_engine.core.arrays import Floats, Ints
from faultloc_engine.core.factor_graph import FactorGraph
from faultloc_engine.core.schema import suggestion
from faultloc_engine.errors import EngineError, NotLiftableError, TooLargeError
from faultloc_engine.inference.junction_tree import MAX_ENTRIES, JunctionTree
from faultloc_engine.mln.model import MLN
from faultloc_engine.queries.questions import Facts, GraphQuestion, MarkovQuestion, Model, Query, as_model
from faultloc_engine.queries.result import Result

if TYPE_CHECKING:
    from faultloc_engine.inference.bp import Beliefs

# The methods that need Numba are imported when they run: a small exact query should not wait for it.

Method = Literal["auto", "exact", "bp", "lifted-bp", "count", "mcsat"]
Question = MarkovQuestion | GraphQuestion
Progress = Callable[[str, int, int], None]

# What `auto` will spend on each attempt: a second or two.
_TINY_GROUNDING, _EXACT_GROUNDING, _EXACT_FACTORS, _EXACT_ENTRIES = 500, 500_000, 30_000, 1 << 25
_COUNTING_EFFORT = 0.1
_SAMPLED_GROUNDING, _SAMPLED_FACTORS = 500_000, 20_000  # a minute or two


@dataclass(frozen=True)
class _Settings:
    most_probable: bool
    damping: float | None
    tolerance: float
    max_iterations: int
    potential_tolerance: float
    samples: int
    seed: int
    max_groundings: int | None
    progress: Progress | None
    frugal: bool = False  # give up on a method early, because there is another

    def capped(self, groundings: int) -> "_Settings":
        return replace(self, max_groundings=min(groundings, self.max_groundings or groundings), frugal=True)

    def reporter(self, stage: str, total: int) -> Callable[[int], None] | None:
        progress = self.progress
        return (lambda done: progress(stage, done, total)) if progress else None


def infer(
    model: Model,
    evidence: Facts = None,
    query: Query = None,
    *,
    method: Method = "auto",
    most_probable: bool = False,
    damping: float | None = None,
    tolerance: float = 1e-10,
    max_iterations: int = 1000,
    potential_tolerance: float = 0.0,
    levels: int | None = None,
    noise: int | None = None,
    bounds: bool = False,
    samples: int = 10_000,
    seed: int = 0,
    max_groundings: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """The probability of each queried atom given the evidence, or with `most_probable` the best single world.

    `model` and `evidence` are objects, file names or text; evidence may also be a mapping from atoms to True, False,
    None or a probability. `query` names predicates or atoms, and by default asks for everything that is unknown.

    >>> model = '''Smokes(person)
    ...            Cancer(person)
    ...            1.5 Smokes(x) => Cancer(x)'''
    >>> round(infer(model, {"Smokes(Ana)": True}, "Cancer")["Cancer(Ana)"], 3)
    0.818

    `auto` takes an exact method if one is quick, and otherwise lifted BP, then MC-SAT if BP does not converge.
    `damping`, `tolerance` and `max_iterations` are BP's; `potential_tolerance` lets lifting merge log potentials that
    are this close; `samples` and `seed` are MC-SAT's. `progress` is called with a stage, the steps done and their most.

    Three settings select approximate lifted BP. `levels` stops lifting after that many refinements, `noise` holds the
    evidence as hypercubes that may each be wrong about that many atoms, and `bounds` puts an interval on each answer.
    """
    if method not in get_args(Method):
        raise EngineError(f"There is no method {method!r}. {suggestion(str(method), get_args(Method))}")
    approximate = levels is not None or noise is not None or bounds
    if approximate:
        if method not in ("auto", "lifted-bp"):
            raise EngineError(
                f"Levels, noise and bounds belong to lifted-bp, not {method}. Leave out one or the other."
            )
        method = "lifted-bp"
    if most_probable and method not in ("auto", "exact", "bp"):
        raise EngineError(f"The method {method} gives marginals only. For the most probable world use exact or bp.")
    for name, value, least in (
        ("tolerance", tolerance, 0),
        ("max_iterations", max_iterations, 1),
        ("samples", samples, 1),
        ("seed", seed, 0),
    ):
        if not value >= least:
            raise EngineError(f"{name} is {value}. Give a number from {least} up.")
    model = as_model(model)
    if isinstance(model, MLN):
        question: Question = MarkovQuestion(model, evidence, query, most_probable)
    else:
        question = GraphQuestion(model, evidence, query)
    settings = _Settings(
        most_probable, damping, tolerance, max_iterations, potential_tolerance, samples, seed, max_groundings, progress
    )
    result = (
        _approximate(question, settings, levels, noise, bounds) if approximate else _METHODS[method](question, settings)
    )
    return replace(result, warnings=(*question.warnings, *result.warnings))


def _auto(question: Question, settings: _Settings) -> Result:
    attempts = [(_exact, settings.capped(_EXACT_GROUNDING))]
    if isinstance(question, MarkovQuestion) and not settings.most_probable:
        attempts[:0] = [(_exact, settings.capped(_TINY_GROUNDING)), (_count, replace(settings, frugal=True))]
    for method, frugal in attempts:
        with suppress(TooLargeError, NotLiftableError):
            return method(question, frugal)
    if settings.most_probable:
        return _bp(question, settings)
    result = _lifted_bp(question, settings)
    if not result.converged:
        with suppress(TooLargeError):
            sampled = _mcsat(question, settings.capped(_SAMPLED_GROUNDING))
            return replace(sampled, warnings=("BP did not converge, so MC-SAT was used.", *sampled.warnings))
    return result


def _exact(question: Question, settings: _Settings) -> Result:
    graph, naming = question.graph(hypercubes=False, limit=settings.max_groundings)
    if settings.frugal and graph.n_factors > _EXACT_FACTORS:
        raise TooLargeError("The network is too large for a quick exact answer.")
    tree = JunctionTree(graph, _EXACT_ENTRIES if settings.frugal else MAX_ENTRIES)
    if settings.most_probable:
        return Result(naming(_indicators(graph, tree.most_probable()[0])), None, "exact", exact=True, converged=True)
    calibration = tree.calibrate()
    return Result(naming(calibration.marginals), calibration.log_z, "exact", exact=True, converged=True)


def _count(question: Question, settings: _Settings) -> Result:
    from faultloc_engine.counting.count import count

    if not isinstance(question, MarkovQuestion):
        raise NotLiftableError("Counting works on formulas, and this model is a factor graph. Use exact or bp.")
    weighted = MLN(question.model, [rule for rule in question.model.rules if rule.weight])
    counted = count(weighted, question.evidence, effort=_COUNTING_EFFORT if settings.frugal else 1.0)
    return Result(question.marginals(counted.probability), counted.log_z, "count", exact=True, converged=True)


def _bp(question: Question, settings: _Settings) -> Result:
    graph, naming = question.graph(hypercubes=False, limit=settings.max_groundings)
    marginals, result = _propagate(graph, settings, "bp")
    return replace(result, marginals=naming(marginals), exact=result.converged and _is_forest(graph))


def _lifted_bp(question: Question, settings: _Settings) -> Result:
    from faultloc_engine.inference.colour_passing import colour_passing, compress, expand

    graph, naming = question.graph(hypercubes=True, limit=settings.max_groundings)
    colouring = colour_passing(graph, settings.potential_tolerance)
    lifted = compress(graph, colouring)
    marginals, result = _propagate(lifted, settings, "lifted-bp")
    exact = result.converged and not settings.potential_tolerance and _is_forest(graph)
    return replace(result, marginals=naming(expand(lifted, colouring, marginals)), exact=exact)


def _approximate(
    question: Question, settings: _Settings, levels: int | None, noise: int | None, bounds: bool
) -> Result:
    from faultloc_engine.queries.approximate_lifting import Approximation

    answer = Approximation(
        levels, noise, bounds, settings.potential_tolerance, settings.max_groundings, lambda g: _beliefs(g, settings)
    ).answer(question)
    result = _summary(answer.beliefs, "lifted-bp")
    warnings = (*answer.warnings, *result.warnings)
    return replace(result, marginals=answer.marginals, lower=answer.lower, upper=answer.upper, warnings=warnings)


def _mcsat(question: Question, settings: _Settings) -> Result:
    from faultloc_engine.inference.mcsat import mc_sat

    graph, naming = question.graph(hypercubes=False, limit=settings.max_groundings)
    if settings.frugal and max(graph.n_factors, graph.n_variables) > _SAMPLED_FACTORS:
        raise TooLargeError("The network is too large to sample unasked.")
    chains = mc_sat(graph, settings.samples, settings.seed, settings.reporter("MC-SAT", settings.samples))
    warning = (
        f"MC-SAT's chains still disagree: a probability has a standard error of {chains.error:.2f}. Draw more samples."
    )
    warnings = () if chains.converged else (warning,)
    return Result(naming(chains.marginals), None, "mcsat", False, chains.converged, chains.samples, warnings)


def _propagate(graph: FactorGraph, settings: _Settings, method: str) -> tuple[Floats, Result]:
    """BP's marginals for a graph's states, and its result without them."""
    from faultloc_engine.inference.bp import decode

    beliefs = _beliefs(graph, settings)
    result = _summary(beliefs, method)
    if not settings.most_probable:
        return beliefs.marginals, result
    states = decode(graph, beliefs)
    if graph.log_weight(states) == -np.inf:
        warning = "The world that max-product BP found breaks a hard constraint. Use the exact method."
        result = replace(result, warnings=(*result.warnings, warning))
    return _indicators(graph, states), result


def _beliefs(graph: FactorGraph, settings: _Settings) -> "Beliefs":
    from faultloc_engine.inference.bp import belief_propagation

    return belief_propagation(
        graph,
        maximize=settings.most_probable,
        damping=settings.damping,
        tolerance=settings.tolerance,
        max_iterations=settings.max_iterations,
        progress=settings.reporter("BP", settings.max_iterations),
    )


def _summary(beliefs: "Beliefs", method: str) -> Result:
    warning = (
        f"BP did not converge in {beliefs.iterations} iterations, so the answer may be far off. "
        "Raise the damping or the iterations, or use mcsat."
    )
    warnings = () if beliefs.converged else (warning,)
    return Result({}, beliefs.log_z, method, False, beliefs.converged, beliefs.iterations, warnings)


def _indicators(graph: FactorGraph, states: Ints) -> Floats:
    indicators = np.zeros(len(graph.field))
    indicators[graph.state_start[:-1] + states] = 1
    return indicators


def _is_forest(graph: FactorGraph) -> bool:
    """Whether a ground graph has no loop. A graph of hypercubes does not show that, and counts as loopy."""
    nodes, edges = graph.n_variables + graph.n_factors, len(graph.edge_variable)
    if not edges:
        return True
    if edges >= nodes or (graph.factor_count != 1).any() or (graph.variable_count[graph.edge_variable] != 1).any():
        return False
    from scipy.sparse import coo_array, csgraph

    links = coo_array((np.ones(edges), (graph.edge_variable, graph.n_variables + graph.edge_factor)), (nodes, nodes))
    return bool(csgraph.connected_components(links, directed=False)[0] == nodes - edges)


_METHODS: dict[str, Callable[[Question, _Settings], Result]] = {
    "auto": _auto,
    "exact": _exact,
    "bp": _bp,
    "lifted-bp": _lifted_bp,
    "count": _count,
    "mcsat": _mcsat,
}
