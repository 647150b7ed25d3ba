import numpy as np
import pytest

from faultloc_engine import MLN, Database
from faultloc_engine.errors import ContradictionError, ModelError


@pytest.fixture
def database():
    database = Database()
    database.declare("Friends", "person", "person")
    database.add("Friends", "Ana", "Bo")
    database.add("Friends", "Bo", "Ana", value=None)
    database.add("Friends", "Bo", "Bo", value=0.25)
    return database


def test_values_are_kept_and_unlisted_atoms_take_the_default(database):
    np.testing.assert_array_equal(database.dense("Friends", default=-1), [[-1, 1], [np.nan, 0.25]])
    np.testing.assert_array_equal(database.lookup("Friends", np.array([[1, 1], [0, 0]])), [0.25, 0])
    assert database.atom_names("Friends", database.true_rows("Friends")) == ["Friends(Ana,Bo)"]


@pytest.mark.parametrize("read_first", [False, True])
def test_a_second_value_is_a_contradiction_and_changes_nothing(database, read_first):
    if read_first:
        assert len(database) == 3
    database.add("Friends", "Bo", "Ana", value=None)
    with pytest.raises(ContradictionError, match=r"Friends\(Ana,Bo\) is given as both true and false"):
        database.add("Friends", "Ana", "Bo", value=False)
    assert (len(database), database.dense("Friends")[0, 1]) == (3, 1)


def test_overwriting_a_copy_leaves_the_original(database):
    copy = database.copy()
    copy.add_rows("Friends", [[0, 1]], 0, overwrite=True)
    assert (copy.dense("Friends")[0, 1], database.dense("Friends")[0, 1]) == (0, 1)


def test_update_matches_constants_by_name(database):
    other = Database()
    other.declare("Friends", "left", "right")
    other.add("Friends", "Cy", "Ana")
    database.update(other)
    assert database.atom_names("Friends", database.true_rows("Friends")) == ["Friends(Ana,Bo)", "Friends(Cy,Ana)"]


def test_new_constants_do_not_reach_the_model():
    model = MLN()
    model.declare("P", "t")
    Database(model).add("P", "A")
    assert len(model.domains["t"]) == 0


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda db: db.add("Frends", "Ana", "Bo"), "Did you mean Friends"),
        (lambda db: db.add("Friends", "Ana"), "takes 2 arguments but is given 1"),
        (lambda db: db.add("Friends", "Ana", "Ana", value=2), "from 0 to 1"),
        (lambda db: db.add_rows("Friends", [[0, 9]]), "outside the domains"),
        (lambda db: db.declare("Friends", "person"), "already declared"),
    ],
)
def test_mistakes_are_named(database, mistake, message):
    with pytest.raises(ModelError, match=message):
        mistake(database)
