"""Approximate marginals that come with a check, and with a warning where the check fails.

BP can converge and be far off, mostly because it settles in one of several modes. So it is run again from other starts,
and then compared with a short run of Gibbs chains, some of which begin in the modes that BP found. If they agree, BP's
answer stands. If not, slower samplers take over, and their own chains must agree with each other.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from faultloc_engine.core.arrays import Bools, Floats, Ints, runs
from faultloc_engine.core.factor_graph import FactorGraph
from faultloc_engine.errors import ContradictionError
from faultloc_engine.inference.bp import Beliefs
from faultloc_engine.inference.gibbs import CHAINS, Estimate, Gibbs
from faultloc_engine.queries import algorithms
from faultloc_engine.queries.algorithms import Settings
from faultloc_engine.queries.result import Result

TOLERANCE = 0.1  # an answer that may be further off than this gets a warning
_SIGMAS = 3.0  # standard errors that an estimate is taken to be off by
_CHECK_WORK, _SAMPLING_WORK = 2e8, 1.5e9  # in the units of `Gibbs.work`: about one second, and ten
_FEWEST_SWEEPS, _TEMPERATURES = 24, 16
_RESTART_WORK = 2e7  # message entries, over all iterations of one restart
_NEGLIGIBLE = 8.0  # by how much a mode's log weight must trail the best


def checked_marginals(graph: FactorGraph, wanted: Bools, settings: Settings) -> tuple[Floats, Result]:
    """The marginals of a ground graph's states, and a result without them. Only the `wanted` variables are checked."""
    beliefs = algorithms.lifted_beliefs(graph, settings)
    by_bp = algorithms.summary(beliefs, "lifted-bp")
    if beliefs.converged and not settings.potential_tolerance and algorithms.is_forest(graph):
        return beliefs.marginals, replace(by_bp, exact=True)
    effort, states = settings.samples / Settings.samples, np.repeat(wanted, graph.cardinality)
    if Gibbs.work(graph) * CHAINS * _FEWEST_SWEEPS > _SAMPLING_WORK * effort:
        return unchecked(graph, beliefs, settings, " To have it checked, raise `samples`.")

    modes, best = _modes(graph, beliefs, settings), None
    sweep = Gibbs.work(graph) * CHAINS
    # In a graph too large for long runs, neighbouring temperatures would never swap.
    ladder = _TEMPERATURES if sweep * _TEMPERATURES * 10 * _FEWEST_SWEEPS <= _SAMPLING_WORK else 1
    for stage, temperatures, work, most in (
        ("Checking BP", 1, _CHECK_WORK, 1200),
        ("Sampling", ladder, _SAMPLING_WORK, 4000),
    ):
        sweeps = max(int(effort * min(work / (sweep * temperatures), most)), _FEWEST_SWEEPS)
        sampler = Gibbs(graph, settings.seed + most, temperatures, modes)
        for estimate in _estimates(sampler, sweeps, stage, settings):
            best, margin = estimate, _SIGMAS * estimate.error[states]
            gap = np.abs(beliefs.marginals - estimate.marginals)[states]
            if beliefs.converged and (gap + margin).max() < TOLERANCE:
                return beliefs.marginals, by_bp
            if stage == "Sampling" and margin.max() < TOLERANCE / 4:
                break
    if best is None:
        return _by_mcsat(graph, beliefs, settings)
    error = float(best.error[states].max())
    trusted = _SIGMAS * error < TOLERANCE
    doubt = (
        f"No exact method is quick enough, and the sampler's chains disagree, so a probability may be off by "
        f"{min(_SIGMAS * error, 1):.1f} or more. Raise `samples` to run them longer, or `max_entries` to try "
        "harder for an exact answer."
    )
    return best.marginals, Result({}, None, "gibbs", False, trusted, best.sweeps, (doubt,) * (not trusted))


def unchecked(graph: FactorGraph, beliefs: Beliefs, settings: Settings, remedy: str = "") -> tuple[Floats, Result]:
    """BP's answer on a graph that is too large to sample."""
    result = algorithms.summary(beliefs, "lifted-bp")
    if beliefs.converged and not settings.potential_tolerance and algorithms.is_forest(graph):
        return beliefs.marginals, replace(result, exact=True)
    doubt = (
        "The ground network is too large to check BP's answer by sampling, and BP can converge and still be far off."
    )
    remedy = remedy or " Compare it with the answer for fewer constants."
    return beliefs.marginals, replace(result, warnings=result.warnings or (doubt + remedy,))


def _estimates(sampler: Gibbs, most: int, stage: str, settings: Settings) -> Iterator[Estimate]:
    """Ever longer runs, up to `most` sweeps of each chain."""
    done = 0
    while done < most:
        settings.progress(stage, done, most)
        sweeps = min(done or max(most // 8, _FEWEST_SWEEPS), most - done)
        if (estimate := sampler.sample(sweeps)) is None:
            return
        done += sweeps
        yield estimate


def _modes(graph: FactorGraph, beliefs: Beliefs, settings: Settings) -> list[Ints]:
    """The likeliest world of each weighty fixed point that BP reaches from starts that favour some states."""
    widths = graph.cardinality[graph.edge_variable]
    edge, state = runs(widths)
    iterations = int(min(_RESTART_WORK // len(edge), 300))
    quick = replace(settings, max_iterations=max(iterations, 5), tolerance=1e-3, damping=0.3)
    rng, found = np.random.default_rng(settings.seed), [beliefs]
    favoured = [np.zeros(graph.n_variables, np.int64), graph.cardinality - 1]
    favoured += [rng.integers(graph.cardinality) for _ in range(4 * (iterations > 50))]
    for leaning in favoured:
        with suppress(ContradictionError):
            found.append(algorithms.propagate(graph, quick, 5.0 * (state == leaning[graph.edge_variable[edge]])))
    found.sort(key=lambda mode: -(mode.log_z or 0.0) if mode.converged else np.inf)
    distinct: list[Beliefs] = []
    for mode in found:
        weighty = mode.converged and (mode.log_z or 0.0) > (found[0].log_z or 0.0) - _NEGLIGIBLE
        if weighty and all(np.abs(mode.marginals - other.marginals).max() > TOLERANCE for other in distinct):
            distinct.append(mode)
    return [graph.best_states(mode.marginals) for mode in distinct]


def _by_mcsat(graph: FactorGraph, beliefs: Beliefs, settings: Settings) -> tuple[Floats, Result]:
    """For hard constraints so tight that the Gibbs chains did not come to meet them."""
    from faultloc_engine.inference import integer_program
    from faultloc_engine.inference.mcsat import mc_sat

    samples = int(
        min(settings.samples, max(_SAMPLING_WORK * settings.samples / Settings.samples / 10 / Gibbs.work(graph), 100))
    )
    try:
        chains = mc_sat(graph, samples, settings.seed, lambda done: settings.progress("MC-SAT", done, samples))
    except ContradictionError:
        integer_program.solve(graph, settings.time_limit or 10.0, settings.progress, hard_only=True)  # may prove it
        doubt = (
            "The hard constraints are too tight to check BP's answer by sampling, so it may be far off. Soften some."
        )
        return beliefs.marginals, replace(algorithms.summary(beliefs, "lifted-bp"), warnings=(doubt,))
    trusted = chains.converged and _SIGMAS * chains.error < TOLERANCE
    doubt = f"MC-SAT's chains disagree: a probability has a standard error of {chains.error:.2f}. Raise `samples`."
    return chains.marginals, Result({}, None, "mcsat", False, trusted, chains.samples, (doubt,) * (not trusted))
