import math

import pytest

from faultloc_engine import MLN, Database, EngineError, Exists, GraphBuilder, infer, variables
from faultloc_engine.errors import NotLiftableError
from support.worlds import Worlds, random_problem, seeded

SMOKERS = "Smokes(person)\nFriends(person, person)\n-0.5 Smokes(x)\n0.1 Smokes(x) ^ Friends(x, y) => Smokes(y)\n"
TRANSITIVE = "Friends(person, person)\n0.1 Friends(x, y) ^ Friends(y, z) => Friends(x, z)\n"


def people(count):
    return f"person = {{1, ..., {count}}}\n"


@pytest.mark.parametrize(
    ("model", "method", "exact"),
    [
        (people(3) + SMOKERS, "exact", True),
        (people(500) + SMOKERS, "count", True),
        (people(30) + "Friends(person, person)\n1 EXIST y Friends(x, y)", "exact", True),
        (people(200) + TRANSITIVE, "lifted-bp", False),
    ],
    ids=range(4),
)
def test_auto_says_which_method_it_took_and_whether_that_is_exact(model, method, exact):
    result = infer(model)
    assert (result.method, result.exact, result.converged) == (method, exact, True)
    assert bool(result.warnings) != exact


@pytest.mark.parametrize(("friends", "exact"), [("Friends(1, 2)", True), ("Friends(1, 2)\nFriends(2, 1)", False)])
def test_bp_is_called_exact_only_without_loops(friends, exact):
    for method in ("bp", "lifted-bp"):
        assert infer(SMOKERS, friends, "Smokes", method=method).exact == exact


@seeded(24)
def test_the_most_probable_world_matches_enumeration(rng):
    problem = random_problem(rng, max_unknown=10)
    worlds = Worlds(*problem)
    if worlds.possible:
        best = infer(*problem, most_probable=True)
        (row,) = (worlds.states == [best[name] == 1 for name in worlds.names]).all(axis=1).nonzero()[0]
        assert worlds.scores[row] == pytest.approx(worlds.scores.max())


def test_objects_text_and_files_give_the_same_answer(tmp_path):
    model = MLN()
    smokes, friends = model.declare("Smokes", "person"), model.declare("Friends", "person", "person")
    x, y = variables("x y")
    model.add(Exists(y, friends(x, y) & smokes(y)) >> smokes(x), 2)
    database = Database(model)
    database.add(friends("Bo", "Ana"))
    database.add("Smokes", "Ana")
    text = "Smokes(person)\nFriends(person, person)\n2 (EXIST y Friends(x, y) ^ Smokes(y)) => Smokes(x)"
    (tmp_path / "m.mln").write_text(text)
    (tmp_path / "f.db").write_text("Friends(Bo, Ana)\nSmokes(Ana)")
    for question in (
        (model, database, smokes("Bo")),
        (model, [friends("Bo", "Ana"), "Smokes(Ana)"], [smokes]),
        (model, {friends("Bo", "Ana"): True, "Smokes(Ana)": 1}, smokes),
        (text, "Friends(Bo, Ana)\nSmokes(Ana)", "Smokes(x)"),
        (tmp_path / "m.mln", str(tmp_path / "f.db"), "Smokes"),
    ):
        assert dict(infer(*question).marginals) == pytest.approx({"Smokes(Bo)": 1 / (1 + math.exp(-2))})


def test_queries_select_atoms_and_lookups_reach_all():
    result = infer(people(3) + SMOKERS, "Friends(1, 2)", "Friends(1, y), Friends(x, x)")
    assert list(result.marginals) == ["Friends(1,1)", "Friends(1,3)", "Friends(2,2)", "Friends(3,3)"]
    assert result["Friends( 1, 2 )"] == 1
    assert result.array("Friends")[2, 0] == result["Friends(3,1)"] < 0.5
    assert result.constants("person") == ["1", "2", "3"]
    assert "Smokes(9)" not in result.marginals


def test_soft_evidence_multiplies_the_odds():
    assert infer("P(t)\n1 P(x)", {"P(A)": 0.8}, "P")["P(A)"] == pytest.approx(4 * math.e / (1 + 4 * math.e))


def test_progress_is_reported():
    steps = []
    result = infer(people(3) + SMOKERS, method="bp", progress=lambda *step: steps.append(step))
    assert steps[-1] == ("BP", result.iterations, 1000)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"query": "Smoke"}, "Did you mean Smokes"),
        ({"query": "Smokes(Zed)"}, "Zed, which is no person"),
        ({"evidence": {"Smokes": True}}, "is no atom"),
        ({"evidence": "missing.db"}, "missing.db: cannot be read"),
        ({"method": "lifted"}, "Did you mean lifted-bp"),
        ({"method": "count", "most_probable": True}, "marginals only"),
        ({"method": "bp", "damping": 1}, "damping is 1"),
        ({"samples": 0}, "samples is 0"),
    ],
)
def test_bad_requests_are_explained(options, message):
    with pytest.raises(EngineError, match=message):
        infer(people(2) + SMOKERS, **options)


def test_counting_needs_formulas():
    with pytest.raises(NotLiftableError, match="factor graph"):
        infer(GraphBuilder([2]).build(), method="count")
