"""The method `auto` for marginals: exact wherever that takes seconds, and checked where it is not."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from faultloc_engine.core.arrays import Floats, Ints
from faultloc_engine.core.progress import silent
from faultloc_engine.errors import NotLiftableError, TooLargeError
from faultloc_engine.inference.junction_tree import JunctionTree
from faultloc_engine.inference.piecewise import Piecewise
from faultloc_engine.inference.relevance import Relevance
from faultloc_engine.queries import algorithms
from faultloc_engine.queries.algorithms import Question, Settings
from faultloc_engine.queries.checking import checked_marginals, unchecked
from faultloc_engine.queries.questions import Grounded, MarkovQuestion
from faultloc_engine.queries.result import AtomMarginals, Result

# What each attempt may cost, which comes to a second or two.
TINY_GROUNDING, TINY_ENTRIES = 500, 1 << 18
GROUNDING, ENTRIES = 1_000_000, 1 << 26
_COUNTING_EFFORT = 0.1


def auto(question: Question, settings: Settings) -> Result:
    with suppress(TooLargeError):
        graph, naming, _ = question.graph(hypercubes=False, limit=settings.groundings(TINY_GROUNDING))
        if graph.n_factors <= TINY_GROUNDING and algorithms.is_ground(graph):
            found = JunctionTree(graph, min(TINY_ENTRIES, settings.max_entries or TINY_ENTRIES)).calibrate()
            return Result(naming(found.marginals), found.log_z, "exact", exact=True, converged=True)
    with suppress(TooLargeError, NotLiftableError):
        return algorithms.count(question, settings, _COUNTING_EFFORT)
    settings.progress("Grounding", 0, 0)
    try:
        grounded = question.graph(hypercubes=False, limit=settings.groundings(GROUNDING))
    except TooLargeError:
        if isinstance(question, MarkovQuestion) and (narrow := question.narrowed()):
            return replace(auto(narrow, settings), log_z=None)
        grounded = question.graph(hypercubes=True, limit=settings.max_groundings)
    if algorithms.is_ground(grounded.graph):
        return _on_ground_graph(grounded, settings)
    marginals, result = unchecked(grounded.graph, algorithms.lifted_beliefs(grounded.graph, settings), settings)
    return replace(result, marginals=grounded.naming(marginals))


def completed(result: Result, question: Question, settings: Settings) -> Result:
    """Let a result answer for atoms outside the query too, whose part of the model may have been left out."""
    if isinstance(result.marginals, AtomMarginals) and isinstance(question, MarkovQuestion):
        result.marginals.fallback = _Later(question, replace(settings, progress=silent))
    return result


def _on_ground_graph(grounded: Grounded, settings: Settings) -> Result:
    graph, wanted = grounded.graph, grounded.wanted()
    exactly = Piecewise(settings.max_entries or ENTRIES, settings.progress)
    marginals, log_z = exactly.solve(graph, wanted)
    if not (rest := algorithms.unanswered(graph, marginals, wanted)).any():
        return Result(grounded.naming(marginals), log_z, "exact", exact=True, converged=True)

    relevance = Relevance(graph)
    linked, others, dropped = relevance.reaching(rest)
    part = relevance.part(linked)
    estimates, result = checked_marginals(part.graph, rest[part.variables], settings)
    marginals[part.states] = np.where(np.isnan(marginals[part.states]), estimates, marginals[part.states])
    if log_z is None and result.log_z is not None:
        apart = relevance.part(others).graph
        if (rest_of_z := exactly.solve(apart, np.zeros(apart.n_variables, np.bool_)).log_z) is not None:
            log_z = relevance.outside(np.append(linked, others), dropped)[0] + result.log_z + rest_of_z
    return replace(result, marginals=grounded.naming(marginals), log_z=log_z)


@dataclass
class _Later:
    """Answers for a predicate when one of its atoms is first looked up. Doubts become Python warnings."""

    question: MarkovQuestion
    settings: Settings
    results: dict[str, Result] = field(default_factory=dict)

    def __call__(self, predicate: str, rows: Ints) -> Floats:
        if predicate not in self.results:
            self.results[predicate] = result = auto(self.question.about(predicate), self.settings)
            if not result.exact:
                doubt = (
                    f"{predicate} was not all in the query, and its other answers are approximate ({result.method})."
                )
                warnings.warn(" ".join([doubt, *result.warnings]), RuntimeWarning, stacklevel=5)
        marginals = self.results[predicate].marginals
        assert isinstance(marginals, AtomMarginals)
        return marginals.of(predicate, rows)
