"""The two replaceable steps of LearnSPN and LearnRSPN: testing columns for independence, and clustering rows.

Both take `data` (rows, columns), with NaN where a value is missing, and `discrete` (columns,), true for a column of
categories numbered from 0.
"""

import warnings
from collections.abc import Callable

import numpy as np

from faultloc_engine.core.arrays import Bools, Floats, Ints
from faultloc_engine.core.distributions import Categorical, Distribution, Gaussian

IndependenceTest = Callable[[Floats, Bools], Floats]
"""Gives the p-value of independence for each pair of columns, as (columns, columns)."""

Clusterer = Callable[[Floats, Bools, np.random.Generator], Ints]
"""Gives a cluster for each row."""

_RESTARTS = 3
_ITERATIONS = 30


def g_test(data: Floats, discrete: Bools) -> Floats:
    """The p-values of G = 2 · N · mutual information, over the N rows in which both columns are known.

    Two discrete columns use their joint counts. Any other pair is taken to be Gaussian (Nath 2015, section 7.4.1).
    """
    from scipy.special import chdtrc, xlogy

    known = (~np.isnan(data)).astype(np.float64)
    pairs = known.T @ known
    statistic, freedom = np.zeros_like(pairs), np.ones_like(pairs)
    if not discrete.all():
        filled = np.nan_to_num(data)
        centred = (filled - filled.sum(axis=0) / np.maximum(known.sum(axis=0), 1)) * known
        centred[:, np.fmax.reduce(data) == np.fmin.reduce(data)] = 0  # Exactly, whatever the rounding of the mean.
        sums, counts = centred.T @ known, np.maximum(pairs, 1)
        spread = np.sqrt(np.maximum((centred**2).T @ known - sums**2 / counts, 0))
        covariance, scale = centred.T @ centred - sums * sums.T / counts, spread * spread.T
        correlation = np.divide(covariance, scale, out=np.zeros_like(scale), where=(scale > 0) & (pairs > 2))
        statistic = -pairs * np.log1p(-np.minimum(correlation**2, 1 - 1e-12))
    if discrete.any():
        blocks = [column[:, None] == np.unique(np.nan_to_num(column)) for column in data.T[discrete]]
        starts = np.cumsum([0, *(block.shape[1] for block in blocks[:-1])])
        indicators = np.hstack(blocks).astype(np.float64)
        joint = indicators.T @ indicators
        margins = np.add.reduceat(joint, starts, axis=1)  # Of each value, where each other column is known.
        cells = np.add.reduceat(np.add.reduceat(xlogy(joint, joint), starts), starts, axis=1)
        edges = np.add.reduceat(xlogy(margins, margins), starts)
        levels = np.add.reduceat(margins > 0, starts, dtype=np.intp) - 1
        block = np.ix_(discrete, discrete)
        statistic[block] = 2 * (cells - edges - edges.T + xlogy(pairs[block], pairs[block]))
        freedom[block] = np.maximum(levels * levels.T, 1)
    return np.asarray(chdtrc(freedom, np.maximum(statistic, 0)))


def naive_bayes_mixture(data: Floats, discrete: Bools, rng: np.random.Generator) -> Ints:
    """Two clusters by EM, with the columns independent in each; the best of a few random starts.

    scikit-learn's mixtures take neither categories nor missing values.
    """
    priors: list[Distribution] = [
        Categorical.pooled(column) if is_discrete else Gaussian.pooled(column)
        for column, is_discrete in zip(data.T, discrete, strict=True)
    ]
    rows, index, repeats = _distinct_rows(data)
    blocks = [prior.statistics(column) for prior, column in zip(priors, rows.T, strict=True)]
    statistics, cuts = np.concatenate(blocks), np.cumsum([len(block) for block in blocks])[:-1]

    # The restarts run side by side: arrays are (restarts, 2, rows).
    weights = rng.dirichlet([0.5, 0.5], (_RESTARTS, len(rows))).transpose(0, 2, 1) * repeats
    likelihood = np.full(_RESTARTS, -np.inf)
    for _ in range(_ITERATIONS):
        totals = np.split(weights @ statistics.T, cuts, axis=-1)
        tables = [prior.refit(total, 0.5).coefficients() for prior, total in zip(priors, totals, strict=True)]
        scores = np.concatenate(tables, axis=-1) @ statistics + np.log(weights.sum(axis=-1, keepdims=True) + 0.5)
        evidence = np.logaddexp(scores[:, 0], scores[:, 1])
        weights = np.exp(scores - evidence[:, None]) * repeats
        previous, likelihood = likelihood, evidence @ repeats
        if np.all(np.abs(likelihood - previous) < 1e-4 * len(data)):
            break
    return np.asarray(weights[likelihood.argmax()].argmax(axis=0)[index])


def gaussian_mixture(data: Floats, discrete: Bools, rng: np.random.Generator) -> Ints:
    """Two clusters by scikit-learn's EM, as in the RSPN paper. A missing value is replaced by its column's mean."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import GaussianMixture

    means = np.nansum(data, axis=0) / np.maximum(np.sum(~np.isnan(data), axis=0), 1)
    mixture = GaussianMixture(2, covariance_type="diag", reg_covar=1e-3, random_state=int(rng.integers(2**31)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # Any division of the rows gives a valid network.
        return np.asarray(mixture.fit_predict(np.where(np.isnan(data), means, data)))


def _distinct_rows(data: Floats) -> tuple[Floats, Ints, Ints]:
    """Discrete data repeats itself, so EM runs on each distinct row once."""
    packed = np.ascontiguousarray(data).view(np.dtype((np.void, data.itemsize * data.shape[1]))).ravel()
    _, first, index, repeats = np.unique(packed, return_index=True, return_inverse=True, return_counts=True)
    return data[first], index, repeats
