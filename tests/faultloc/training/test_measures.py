import itertools

import numpy as np
import pytest

from faultloc.training.evaluation.measures import first_fault, fraction_skipped, within_lines


@pytest.mark.parametrize("seed", range(40))
def test_ties_count_as_the_mean_over_every_order(seed):
    rng = np.random.default_rng(seed)
    scores, lengths = rng.integers(0, 3, 6).astype(float), rng.choice([1, 1, 2, 3, 7], 6)
    faulty = (rng.random(6) < 0.25) | (np.arange(6) == 0)
    ranks, within, skipped = [], [], []
    for order in map(list, itertools.permutations(range(6))):
        if (np.diff(scores[order]) <= 0).all():
            first = next(position for position, at in enumerate(order) if faulty[at])
            before, own = lengths[order[:first]].sum(), lengths[order[first]]
            ranks.append(first + 1)
            within.append(np.mean([before + line <= 5 for line in range(1, own + 1)]))
            skipped.append(1 - (before + own) / 100)

    possible, chances = first_fault(scores, faulty)

    assert dict(zip(possible, chances, strict=True)) == pytest.approx({r: ranks.count(r) / len(ranks) for r in ranks})
    assert within_lines(scores, faulty, lengths, 5) == pytest.approx(np.mean(within))
    assert fraction_skipped(scores, faulty, lengths, 100) == pytest.approx(np.mean(skipped))


def test_a_fault_that_is_no_candidate_is_a_miss():
    scores, nowhere, lengths = np.ones(3), np.zeros(3, bool), np.ones(3, int)

    assert first_fault(scores, nowhere)[1].sum() == 0
    assert within_lines(scores, nowhere, lengths, 5) == fraction_skipped(scores, nowhere, lengths, 9) == 0
