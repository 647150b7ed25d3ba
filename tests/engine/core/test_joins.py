import itertools

import numpy as np
import pytest

from faultloc_engine import Database, variables
from faultloc_engine.core.arrays import row_keys
from faultloc_engine.core.joins import Bindings, count_matches, join, match, solve
from faultloc_engine.errors import TooLargeError
from support.worlds import seeded

x, y, z = variables("x y z")


@seeded(36)
def test_a_conjunctive_query_matches_nested_loops(rng):
    database = Database()
    constants = database.domain("t", "ABCD").constants
    predicates = [database.declare(name, *["t"] * arity) for name, arity in (("P", 1), ("Q", 2), ("R", 3))]
    facts = {p(*row) for p in predicates for row in itertools.product(constants, repeat=p.arity) if rng.random() < 0.5}
    for fact in facts:
        database.add(fact)
    body = [p(*rng.choices([x, y, z, x, y, "A", "Absent"], k=p.arity)) for p in rng.choices(predicates, k=3)]
    used = [variable for variable in (x, y, z) if any(variable in atom.args for atom in body)]

    def holds(row):
        values = {variable: constants[at] for variable, at in zip(used, row, strict=True)}
        return all(database.predicate(a.predicate)(*(values.get(t, t) for t in a.args)) in facts for a in body)

    expected = [list(row) for row in itertools.product(range(4), repeat=len(used)) if holds(row)]
    assert sorted(solve(database, body).matrix(used).tolist()) == expected


def test_matches_are_counted_without_being_built():
    database = Database()
    friends = database.declare("Friends", "person", "person")
    database.add_all("Friends", [("A", "B"), ("A", "C"), ("C", "A")])
    people = Bindings.of(x, database.domains["person"].encode("ABC"))
    assert count_matches(people, match(database, friends(x, y))).tolist() == [2, 0, 1]


def test_a_join_over_the_limit_is_refused_with_its_size():
    with pytest.raises(TooLargeError, match="10,000,000,000 rows"):
        join(Bindings.of(x, np.arange(100_000)), Bindings.of(y, np.arange(100_000)))


def test_keys_of_wide_rows_do_not_overflow():
    rows = np.random.default_rng(0).choice([0, 7, 2**40], (200, 5))
    np.testing.assert_array_equal(np.argsort(row_keys(rows), kind="stable"), np.lexsort(rows.T[::-1]))
