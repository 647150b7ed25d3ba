"""Hard and soft expectation maximisation for a TFLM (Nath 2015, section 8.3.1, "Learning")."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from faultloc_engine.core.arrays import Floats
from faultloc_engine.core.distributions import Distribution
from faultloc_engine.core.parts import Forest, Indices
from faultloc_engine.core.progress import Progress, silent
from faultloc_engine.tractable.grammar import Grammar, Layout
from faultloc_engine.tractable.subclasses import max_product, sum_product, tally


class Fit(NamedTuple):
    """Where EM ended."""

    grammar: Grammar
    posterior: Floats
    """(nodes, K), under `grammar`; zeros and ones after hard EM."""
    members: list[Indices]
    """The nodes of each symbol."""
    history: list[float]
    converged: bool


def initial_subclasses(columns: list[Floats], size: int, count: int, rng: np.random.Generator) -> Indices:
    """Cut the nodes into `count` equal groups along the attributes' first principal component, with some noise.

    A uniformly random start gives every subclass the same parameters, a saddle that EM leaves slowly on large data.
    This start also makes subclass k mean much the same for every symbol, which unseen symbols rely on.
    """
    score = rng.normal(scale=0.3, size=size)
    varying = [column for column in columns if np.nanmax(column, initial=-np.inf) > np.nanmin(column, initial=np.inf)]
    if varying:
        standard = np.nan_to_num([(column - np.nanmean(column)) / np.nanstd(column) for column in varying])
        direction = np.linalg.eigh(standard @ standard.T).eigenvectors[:, -1]
        score += np.copysign(1.0, direction[np.abs(direction) > 1e-9][0]) * direction @ standard
    return np.searchsorted(np.quantile(score, np.arange(1, count) / count), score)


def expectation_maximisation(
    forest: Forest,
    columns: Mapping[str, Floats],
    pooled: Mapping[str, Distribution],
    start: Indices,
    *,
    n_subclasses: int,
    hard: bool,
    smoothing: float,
    max_iter: int,
    tol: float,
    progress: Progress = silent,
) -> Fit:
    """Run EM from the subclasses `start` until the mean log-probability of a node moves by at most `tol`."""
    symbols = tuple(sorted(forest.names[code] for code in np.flatnonzero(np.bincount(forest.symbols))))
    codes, parts = forest.symbols_in(symbols), forest.parents >= 0
    keys = np.unique(codes[forest.parents[parts]] * len(symbols) + codes[parts])
    pairs = np.column_stack(np.divmod(keys, len(symbols)))
    layout = Layout(forest, symbols, pairs, pooled, columns)
    schedule, shape = layout.schedule, (n_subclasses, n_subclasses, len(pairs) + len(symbols) + 1)

    def maximise(weights: Floats, counts: Floats) -> Grammar:
        # Each estimate is shrunk towards a coarser one: a pair's to its child symbol's, and a symbol's to that of the
        # same subclass over all symbols. The coarse ones are also what unseen pairs and symbols get.
        sizes, totals = layout.totals(weights)
        overall = _normalised(sizes.sum(axis=0) + smoothing / n_subclasses)
        priors = _normalised(sizes + smoothing * overall)
        transitions = _normalised(counts.transpose(2, 0, 1)[: len(pairs)] + smoothing * priors[pairs[:, 1], None, :])
        leaves = {
            name: pooled[name].refit(total.sum(axis=0), smoothing).refit(total, smoothing)
            for name, total in totals.items()
        }
        return Grammar(symbols, priors, pairs, transitions, leaves)

    weights, counts = tally(schedule, start[schedule.order], layout.rules, shape)
    history: list[float] = []
    converged = False
    while len(history) < max_iter and not converged:
        progress("EM", len(history), max_iter)
        grammar = maximise(weights, counts)
        evidence, tables = layout.evidence(grammar), grammar.tables()
        if hard:
            subclasses, log_probability = max_product(schedule, evidence, tables, layout.rules)
            weights, counts = tally(schedule, subclasses, layout.rules, shape)
        else:
            weights, log_probability, expected = sum_product(schedule, evidence, tables, layout.rules, count=True)
            assert expected is not None
            counts = expected
        history.append(float(log_probability.sum()) / len(forest))
        converged = n_subclasses == 1 or (len(history) > 1 and abs(history[-1] - history[-2]) <= tol)
    return Fit(grammar, weights.take(schedule.position, axis=1).T, layout.members(), history, converged)


def _normalised(counts: Floats) -> Floats:
    return np.asarray(counts / counts.sum(axis=-1, keepdims=True))
