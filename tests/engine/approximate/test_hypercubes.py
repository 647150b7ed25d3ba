"""Hypercubes against plain sets of tuples."""

import itertools
from collections import Counter

import numpy as np
import pytest

from faultloc_engine.approximate import Hypercubes, cubes
from faultloc_engine.errors import EngineError, ModelError
from support.worlds import seeded


def random_rows(rng, arity):
    rows = set()
    for _ in range(rng.randint(0, 4)):
        rows ^= set(itertools.product(*(rng.sample(range(6), rng.randint(1, 4)) for _ in range(arity))))
    return rows


def listed(relation):
    return sorted(map(tuple, relation.rows().tolist()))


@seeded(60)
def test_forming_joining_and_projecting_match_the_tuples(rng):
    left, right = random_rows(rng, 3), random_rows(rng, 2)
    first, second = Hypercubes.form(list(left), "xyz"), Hypercubes.form(list(right), "wy")
    assert listed(first) == sorted(left)
    joined = sorted((x, y, z, w) for x, y, z in left for w, other in right if other == y)
    assert listed(first.join(second)) == joined
    projected = first.join(second).project("wx")
    found = sorted((row, count) for count, part in projected.items() for row in listed(part))
    assert found == sorted(Counter((w, x) for x, _, _, w in joined).items())


@seeded(60)
def test_counts_leave_out_tuples_that_repeat_a_constant(rng):
    sets = [rng.sample(range(5), rng.randint(1, 5)) for _ in range(4)]
    kinds, axes = [rng.choice("aab") for _ in sets], rng.sample(range(4), rng.randint(0, 3))
    rows = [row for row in itertools.product(*sets) if len(set(zip(row, kinds, strict=True))) == 4]
    cube = tuple(cubes.bits(np.array(constants)) for constants in sets)
    assert cubes.size(cube, kinds) == len(rows)
    kept = [kinds[axis] for axis in axes]
    found = [
        (tuple(row), n) for part, n in cubes.project(cube, axes, kinds) for row in cubes.tuples(part, kept).tolist()
    ]
    assert sorted(found) == sorted(Counter(tuple(row[axis] for axis in axes) for row in rows).items())


def test_blocks_of_one_size_are_found_though_no_constant_has_more_than_its_share():
    rows = [(x, y) for x in range(12) for y in range(12) if x % 3 == y % 3]
    assert sorted(Hypercubes.form(rows, "xy").sets()) == [([*range(at, 12, 3)],) * 2 for at in range(3)]


def test_noise_fills_holes_and_drops_strays():
    block = set(itertools.product(range(10), range(10)))
    rows = list(block - {(1, 2), (5, 7)} | {(15, 18), (19, 12)})
    assert len(Hypercubes.form(rows, "xy").sets()) > 3
    assert listed(Hypercubes.form(rows, "xy", noise=2)) == sorted(block)


def test_misuse_is_explained():
    with pytest.raises(ModelError, match="one column for each"):
        Hypercubes.form([[0, 1]], "xyz")
    with pytest.raises(ModelError, match="Number the constants"):
        Hypercubes.form([["Ana", "Bo"]], "xy")
    with pytest.raises(EngineError, match="noise is -1"):
        Hypercubes.form([[0, 1]], "xy", noise=-1)
    with pytest.raises(ModelError, match="Cannot project"):
        Hypercubes.form([[0, 1]], "xy").project("z")
