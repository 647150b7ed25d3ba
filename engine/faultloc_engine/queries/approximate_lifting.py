"""Answer a question by approximate lifted BP, with an interval on each marginal if asked."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from faultloc_engine.approximate.construction import CubedNetwork, cubed_networks
from faultloc_engine.approximate.cubed_evidence import CubedEvidence
from faultloc_engine.approximate.early_stopping import Propagate, lifted_beliefs, solve_at
from faultloc_engine.core.arrays import Floats, Ints
from faultloc_engine.core.factor_graph import FactorGraph
from faultloc_engine.errors import ContradictionError, EngineError, NotLiftableError, TooLargeError
from faultloc_engine.inference.bounds import bound_marginals
from faultloc_engine.inference.bp import Beliefs
from faultloc_engine.mln.changeable import reopened, values_in, with_values
from faultloc_engine.mln.ground_network import GroundNetwork
from faultloc_engine.mln.grounding import ground
from faultloc_engine.queries.algorithms import Settings, propagate, summary
from faultloc_engine.queries.questions import GraphQuestion, MarkovQuestion, read_atoms, reader
from faultloc_engine.queries.result import AtomMarginals, Probability, Result


def approximate_result(
    question: MarkovQuestion | GraphQuestion, settings: Settings, levels: int | None, noise: int | None, bounds: bool
) -> Result:
    approximation = Approximation(
        levels,
        noise,
        bounds,
        settings.potential_tolerance,
        settings.max_groundings,
        partial(propagate, settings=settings),
    )
    answer = approximation.answer(question)
    result = summary(answer.beliefs, "lifted-bp")
    warnings = (*answer.warnings, *result.warnings)
    return replace(result, marginals=answer.marginals, lower=answer.lower, upper=answer.upper, warnings=warnings)


class Answer(NamedTuple):
    beliefs: Beliefs
    marginals: Mapping[str, float]
    lower: Mapping[str, float] | None = None
    upper: Mapping[str, float] | None = None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Approximation:
    """`levels` stops refinement early, `noise` forms hypercubes, and `bounds` asks for Theorems 5 and 6."""

    levels: int | None
    noise: int | None
    bounds: bool
    potential_tolerance: float
    max_groundings: int | None
    propagate: Propagate

    def answer(self, question: MarkovQuestion | GraphQuestion) -> Answer:
        if self.noise is None:
            return self._by_colours(question)
        if not isinstance(question, MarkovQuestion):
            raise EngineError("Hypercubes are formed from relations, and a factor graph has none. Leave out the noise.")
        try:
            cubed = CubedEvidence(question.evidence, self.noise)
        except TooLargeError:
            if self.noise:
                raise
            return self._by_colours(question)
        try:
            return self._by_cubes(question, cubed)
        except ContradictionError as error:
            if not cubed.flipped:
                raise
            raise ContradictionError(f"With a noise of {self.noise}, which may be the cause: {error}") from None

    def _lift(self, graph: FactorGraph, messages: bool) -> Beliefs:
        return lifted_beliefs(graph, self.levels, self.potential_tolerance, self.propagate, messages=messages)

    def _by_colours(self, question: MarkovQuestion | GraphQuestion) -> Answer:
        graph, naming, _ = question.graph(hypercubes=True, limit=self.max_groundings)
        beliefs = self._lift(graph, self.bounds)
        answer = Answer(beliefs, naming(beliefs.marginals))
        if not self.bounds:
            return answer
        lower, upper, _ = bound_marginals(graph, beliefs.messages)
        estimate = beliefs.marginals
        return answer._replace(lower=naming(np.minimum(lower, estimate)), upper=naming(np.maximum(upper, estimate)))

    def _by_cubes(self, question: MarkovQuestion, cubed: CubedEvidence) -> Answer:
        beliefs, probability = self._solve_noisy(question, cubed)
        estimate = AtomMarginals(cubed.noisy, (), probability).of
        flips = sum(map(len, cubed.flipped.values()))
        warnings = (f"The noise changed the evidence on {flips:,} atom{'s' * (flips != 1)}.",) * bool(flips)
        answer = Answer(beliefs, question.marginals(estimate), warnings=warnings)
        if not self.bounds:
            return answer

        # One graph serves for the true and the noisy evidence if the flipped atoms stay variables in it.
        opened = reopened(question.evidence, cubed.flipped)
        network = ground(question.model, opened, max_groundings=self.max_groundings)
        true, noisy = (
            replace(network.graph, field=with_values(network.graph.field, *values_in(network, evidence, cubed.flipped)))
            for evidence in (question.evidence, cubed.noisy)
        )
        low, high = (_reader(network, side) for side in bound_marginals(true, self._lift(noisy, True).messages)[:2])
        return answer._replace(
            lower=question.marginals(partial(_extreme, np.minimum, low, estimate)),
            upper=question.marginals(partial(_extreme, np.maximum, high, estimate)),
        )

    def _solve_noisy(self, question: MarkovQuestion, cubed: CubedEvidence) -> tuple[Beliefs, Probability]:
        def solve(network: CubedNetwork) -> tuple[Beliefs, Probability]:
            beliefs = self.propagate(network.graph)
            return beliefs, _reader(network, beliefs.marginals)

        if not self.potential_tolerance:
            with suppress(NotLiftableError, TooLargeError):
                return solve_at(cubed_networks(question.model, cubed), self.levels, solve)
        network = ground(question.model, cubed.noisy, hypercubes=True, max_groundings=self.max_groundings)
        beliefs = self._lift(network.graph, False)
        return beliefs, _reader(network, beliefs.marginals)


def _reader(network: GroundNetwork | CubedNetwork, states: Floats) -> Probability:
    if isinstance(network, GroundNetwork):
        return reader(network, states)
    return partial(read_atoms, network.variables, np.append(states[1::2], 0.5))  # 0.5: nothing depends on the atom


def _extreme(choose: np.ufunc, first: Probability, second: Probability, predicate: str, rows: Ints) -> Floats:
    return np.asarray(choose(first(predicate, rows), second(predicate, rows)))
