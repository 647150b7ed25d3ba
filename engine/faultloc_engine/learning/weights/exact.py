"""The exact likelihood of a Markov logic network, on complete or incomplete data.

    log P(data | evidence) = log Z(data) - log Z(evidence)

Each Z sums over the worlds that agree with what it is given, and the derivative of log Z by a weight is that formula's
expected count. On complete data the first Z has one world. On incomplete data its derivative is the E step of EM, so
climbing the gradient has the fixed points of EM, without an inner loop of M steps.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

import numpy as np

from faultloc_engine.core.arrays import Floats
from faultloc_engine.core.database import Database
from faultloc_engine.counting.count import count_worlds
from faultloc_engine.errors import NotLiftableError, TooLargeError
from faultloc_engine.inference.junction_tree import JunctionTree
from faultloc_engine.learning.weights.worlds import fingerprint, opened
from faultloc_engine.mln.evidence import Evidence
from faultloc_engine.mln.features import NO_RULE
from faultloc_engine.mln.grounding import ground
from faultloc_engine.mln.model import MLN

Partition = Callable[[Floats], tuple[float, Floats]]
"""From the weights to log Z and the expected counts."""

_QUICK = (200, 1 << 14)  # groundings and table entries up to which a junction tree beats counting
_AFFORDABLE = (100_000, 1 << 24)  # the search calibrates it some dozens of times
PLANS: dict[str, list[tuple[int, int] | None]] = {  # what each kind of inference tries in turn; None is counting
    "auto": [_QUICK, None, _AFFORDABLE],
    "exact": [_AFFORDABLE],
    "count": [None],
}


class Likelihood:
    """The objective over some weighted databases. Those with the same evidence share one Z."""

    def __init__(
        self,
        model: MLN,
        databases: Sequence[tuple[Database, int]],
        targets: Sequence[str],
        hidden: Sequence[str],
        inference: str,
    ) -> None:
        self.counts = np.zeros(len(model.rules))  # of the complete databases
        self.terms: list[tuple[int, Partition]] = []
        self.methods: set[str] = set()
        copies: Counter[Hashable] = Counter()
        free: dict[Hashable, Partition] = {}
        for database, number in databases:
            view, facts = opened(model, database, hidden)
            evidence = Evidence(view, facts, hidden)
            if evidence.first_id:
                self.terms.append((number, self._partition(view, evidence, inference)))
            else:
                self.counts += number * ground(view, evidence, fold_units=False).true_groundings
            view, facts = opened(model, database, [*targets, *hidden])
            if (key := fingerprint(facts)) not in free:
                free[key] = self._partition(view, Evidence(view, facts, [*targets, *hidden]), inference)
            copies[key] += number
        self.terms += [(-copies[key], partition) for key, partition in free.items()]

    def __call__(self, weights: Floats) -> tuple[float, Floats]:
        """The value and its gradient."""
        value, gradient = float(self.counts @ weights), self.counts.copy()
        for number, partition in self.terms:
            log_z, expected = partition(weights)
            value += number * log_z
            gradient += number * expected
        return value, gradient

    def _partition(self, model: MLN, evidence: Evidence, inference: str) -> Partition:
        for limits in PLANS[inference]:
            try:
                partition = _on_junction_tree(model, evidence, *limits) if limits else _by_counting(model, evidence)
            except (NotLiftableError, TooLargeError) as error:
                cause = str(error).split(". ")[0]
                continue
            self.methods.add("exact" if limits else "count")
            return partition
        raise TooLargeError(
            f"The exact likelihood is out of reach. {cause}. Use pseudo-likelihood, or name fewer targets so that the "
            "other predicates are evidence."
        )


def _on_junction_tree(model: MLN, evidence: Evidence, max_groundings: int, max_entries: int) -> Partition:
    unweighted = [rule if rule.hard else replace(rule, weight=0.0) for rule in model.rules]
    network = ground(MLN(model, unweighted), evidence, fold_units=False, max_groundings=max_groundings)
    graph, tree = network.graph, JunctionTree(network.graph, max_entries)
    soft = np.flatnonzero((network.factor_rule != NO_RULE) & (graph.weight < np.inf))
    rule = network.factor_rule[soft]

    def partition(weights: Floats) -> tuple[float, Floats]:
        weight = graph.weight.copy()
        weight[soft] = weights[rule]
        result = tree.calibrate(replace(graph, weight=weight), factors=True)
        expected = np.bincount(rule, result.expected_features[soft], len(weights))
        return result.log_z + float(weights @ network.true_groundings), expected + network.true_groundings

    return partition


def _by_counting(model: MLN, evidence: Evidence) -> Partition:
    def partition(weights: Floats) -> tuple[float, Floats]:
        # A formula of weight 0 might be dropped, and its expected count is needed too.
        rules = [r if r.hard else replace(r, weight=w or 1e-300) for r, w in zip(model.rules, weights, strict=True)]
        counted = count_worlds(MLN(model, rules), evidence, 0.02)
        return counted.log_z, counted.expected_counts

    partition(np.ones(len(model.rules)))  # to be refused now, if at all
    return partition
