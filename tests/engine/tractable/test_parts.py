import numpy as np
import pytest

from faultloc_engine.core.parts import Forest
from faultloc_engine.errors import EngineError


def test_concatenation_merges_symbols_by_name():
    joined = Forest.concatenate([Forest([1, -1], ["a", "b"]), Forest([-1, 0], [1, 0], ["c", "b"])])
    assert joined.parents.tolist() == [1, -1, -1, 2]
    assert [joined.names[code] for code in joined.symbols] == ["a", "b", "b", "c"]
    assert joined.symbols_in(["c", "a"]).tolist() == [1, 2, 2, 0]


def test_depths_and_roots_match_walking_up():
    rng = np.random.default_rng(0)
    parents = [rng.integers(node + 1, min(node + 5, 200)) if node % 50 < 49 else -1 for node in range(200)]
    forest = Forest(parents, ["s"] * 200)
    for node in range(200):
        path = [node]
        while parents[path[-1]] >= 0:
            path.append(parents[path[-1]])
        assert (forest.depths[node], forest.root_of[node]) == (len(path) - 1, path[-1])


@pytest.mark.parametrize(
    ("parents", "symbols", "message"),
    [
        ([-1, 2, 1], "abc", "own ancestor"),
        ([0], "a", "own ancestor"),
        ([-1, 2], "ab", "Node 1 has parent 2"),
        ([-1, 0], "a", "2 parents but 1 symbols"),
        ([-1, 0.5], "ab", "integers"),
        ([-1], [3], "must be strings"),
    ],
)
def test_what_is_not_a_forest_is_refused(parents, symbols, message):
    with pytest.raises(EngineError, match=message):
        Forest(parents, list(symbols))
