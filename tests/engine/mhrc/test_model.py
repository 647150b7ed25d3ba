import numpy as np
import pytest

from faultloc_engine.core.database import Database
from faultloc_engine.errors import EngineError
from faultloc_engine.formats.db import parse_db
from faultloc_engine.learning.mhrc import MHRC


def cross_cutting():
    """Work follows one partition of 36 people, and play another that cuts across it."""
    rng, people, database, truth = np.random.default_rng(0), np.arange(36), Database(), {}
    database.domain("person", (f"P{person}" for person in people))
    for name, groups in {"Works": people // 6, "Mails": people // 6, "Plays": people % 6, "Dines": people % 6}.items():
        database.declare(name, "person", "person")
        true = rng.random((36, 36)) < np.where(groups[:, None] == groups, 0.9, 0.02)
        hidden = rng.random(true.shape) < 0.1
        database.add_rows(name, np.argwhere(true | hidden), np.where(hidden, np.nan, 1)[true | hidden])
        names = database.atom_names(name, np.argwhere(hidden))
        truth.update(zip(names, (groups[:, None] == groups)[hidden], strict=True))
    return database, truth


def finest(cluster):
    return [leaf for child in cluster.children for leaf in finest(child)] if cluster.children else [cluster]


@pytest.mark.slow
def test_cross_cutting_partitions_get_a_clustering_each():
    database, truth = cross_cutting()
    model = MHRC(n_samples=6, max_cuts=1).fit(database)

    found = {}
    for hierarchy in model.hierarchies():
        trees = {tree.title: tree.root for tree in hierarchy.trees}
        found[trees["predicates(person, person)"].members] = {leaf.members for leaf in finest(trees["person"])}

    assert found == {
        ("Works", "Mails"): {tuple(f"P{6 * group + i}" for i in range(6)) for group in range(6)},
        ("Plays", "Dines"): {tuple(f"P{group + 6 * i}" for i in range(6)) for group in range(6)},
    }
    assert model.scores_[0] > MHRC(n_samples=2, max_cuts=0).fit(database).scores_[0]
    predicted = model.predict_unknown(database)
    assert np.mean([(predicted[atom] > 0.5) == expected for atom, expected in truth.items()]) > 0.98


def test_a_seed_fixes_the_result_and_saving_keeps_it(tmp_path):
    database, steps = cross_cutting()[0], []
    first = MHRC(n_samples=2, max_cuts=2).fit(database, progress=lambda *step: steps.append(step))
    MHRC(n_samples=2, max_cuts=2).fit(database).save(tmp_path / "model.json")
    second = MHRC.load(tmp_path / "model.json")
    assert second.predict_unknown(database) == first.predict_unknown(database)
    assert second.hierarchies() == first.hierarchies()
    assert steps == [(0, 2), (1, 2), (2, 2)]


@pytest.mark.parametrize(
    "text",
    ["?A(X)", "?A()\nB()", "A(X)\n?A(Y)", "!A(X, Y)\n?A(Y, X)", "A(X, Y, Z, X)\n?A(X, Y, Z, Y)\nB(X)\nC()\n?D(Q)"],
)
def test_tiny_and_odd_databases_give_probabilities(text):
    database = parse_db(text)
    found = MHRC(n_samples=2).fit(database).predict_unknown(database)
    assert len(found) == text.count("?")
    assert all(0 < value < 1 for value in found.values())


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: MHRC().fit(parse_db("")), "no facts"),
        (lambda: MHRC().fit(parse_db("0.3 A(X)")), r"A\(X\) has soft evidence"),
        (lambda: MHRC().fit(parse_db("A(B, C, D, E, F, G, H)")), "up to 6 arguments"),
        (lambda: MHRC(l1=-1), "l1 is -1"),
        (lambda: MHRC().hierarchies(), "not been fitted"),
        (lambda: MHRC(n_samples=1).fit(parse_db("A(X)")).predict_unknown(parse_db("?A(Y)")), "was not clustered"),
        (lambda: MHRC(n_samples=1).fit(parse_db("A(X)")).predict_proba("A", [[1]]), "indices below"),
    ],
)
def test_mistakes_are_explained(act, message):
    with pytest.raises(EngineError, match=message):
        act()
