"""Inference over the latent subclasses of a forest: pure functions of arrays (Nath 2015, section 8.3.1).

With K subclasses, and the nodes in `Schedule.order`:

- `evidence` (K, nodes): the log-probability of a node's own attributes in each subclass;
- `tables` (K, K, rules): P(child's subclass | parent's subclass), parent first, all positive;
- `rules` (nodes,): the table that leads to each node. A root's table has the same distribution in every row.

Time is O(nodes * K²).
"""

from typing import NamedTuple

import numpy as np

from faultloc_engine.core.arrays import Floats
from faultloc_engine.core.parts import Indices, Schedule
from faultloc_engine.tractable.passes import downward, upward


class Expectation(NamedTuple):
    """What an E-step finds."""

    weights: Floats
    """(K, nodes): the probability of each subclass."""
    log_probability: Floats
    """(trees,)"""
    counts: Floats | None
    """(K, K, rules): how often each entry of `tables` was used, if that was asked for."""


def sum_product(
    schedule: Schedule, evidence: Floats, tables: Floats, rules: Indices, *, count: bool = False
) -> Expectation:
    """Every node's subclass posterior and every tree's log-likelihood. Overwrites `evidence`.

        P(child = k | all) = Σ_j P(parent = j | all) · table[j, k] · inside[k] / Σ_k' table[j, k'] · inside[k']

    Dividing the parent's posterior by the child's own report leaves the full outside message. The recursion printed
    in the dissertation leaves out the siblings' evidence.
    """
    inside, reported = evidence, np.empty_like(evidence)

    def report(span: slice, below: Floats) -> Floats:
        peak = below.max(axis=0)
        below -= peak
        np.exp(below, out=below)  # From here on, `inside` holds probabilities, scaled to a maximum of 1.
        np.einsum("jkn,kn->jn", tables.take(rules[span], axis=2), below, out=reported[:, span])
        reports: Floats = np.log(reported[:, span])
        reports += peak
        return reports

    def descend(span: slice, above: Floats) -> Floats:
        outside = np.divide(above, reported[:, span], out=reported[:, span])
        posterior: Floats = np.einsum("jkn,jn->kn", tables.take(rules[span], axis=2), outside)
        posterior *= inside[:, span]
        return posterior

    at_roots = upward(schedule, inside, report)
    weights = downward(schedule, np.full_like(at_roots, 1 / len(tables)), descend)
    counts = None
    if count:
        counts = tables * [[np.bincount(rules, j * k, tables.shape[2]) for k in inside] for j in reported]
    return Expectation(weights, at_roots[0], counts)


def max_product(schedule: Schedule, evidence: Floats, tables: Floats, rules: Indices) -> tuple[Indices, Floats]:
    """The most probable subclasses (nodes,) and each tree's log-probability with them. Overwrites `evidence`."""
    log_tables = np.log(tables)

    def report(span: slice, below: Floats) -> Floats:
        scores = log_tables.take(rules[span], axis=2)
        scores += below
        return np.asarray(scores.max(axis=1))

    def descend(span: slice, above: Indices) -> Indices:
        return np.asarray((log_tables[above, :, rules[span]] + evidence[:, span].T).argmax(axis=1))

    at_roots = upward(schedule, evidence, report)
    return downward(schedule, np.zeros(at_roots.shape[1], np.intp), descend), at_roots[0]


def tally(schedule: Schedule, subclasses: Indices, rules: Indices, shape: tuple[int, ...]) -> tuple[Floats, Floats]:
    """The `weights` and `counts` of an `Expectation` that is certain of `subclasses`, for tables of `shape`."""
    roots = np.zeros(schedule.levels[0].span.stop, np.intp)
    above = np.concatenate([roots, *(subclasses[level.parents] for level in schedule.levels[1:])])
    counts = np.bincount((above * shape[1] + subclasses) * shape[2] + rules, minlength=int(np.prod(shape)))
    weights = subclasses == np.arange(shape[0])[:, None]
    return weights.astype(np.float64), counts.reshape(shape).astype(np.float64)
