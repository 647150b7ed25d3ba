import pytest

from faultloc_instrument.experiments.isolation.budget import Budget


@pytest.mark.parametrize(
    ("given", "run", "experiments", "seconds"),
    [(None, 1, [], 30), (None, 50, [0.1], 50), (None, 1, [0.1, 5, 6], 80), (None, 1, [60], 120), (7, 50, [5], 7)],
)
def test_the_default_grows_with_the_run_and_with_slow_builds(given, run, experiments, seconds):
    budget = Budget(given, run)
    for took in experiments:
        budget.note(took)
    assert budget.seconds == seconds


def test_the_search_leaves_time_for_the_repairs_and_their_builds():
    budget = Budget(40, 0)
    budget.note(2)
    assert budget.deadline - budget.search_deadline == pytest.approx(8 + 3 * 2)
    budget.note(30)
    assert budget.deadline - budget.search_deadline == pytest.approx(8 + 8)
