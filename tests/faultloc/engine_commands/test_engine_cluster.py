import json

import pytest
from typer.testing import CliRunner

from faultloc.cli.engine import app
from faultloc_engine.errors import EngineError

pytestmark = pytest.mark.slow

TEAMS = [["Ana", "Bo", "Cy", "Di", "Ed"], ["Flo", "Gus", "Hal", "Ivy", '"[red]Jo\x1b"']]


@pytest.fixture
def database(tmp_path):
    pairs = [(a, b) for team in TEAMS for a in team for b in team if (a, b) != ("Ana", "Bo")]
    lines = [*(f"Knows({a}, {b})" for a, b in pairs), "?Knows(Ana, Bo)", "?Knows(Ana, Flo)"]
    (tmp_path / "teams.db").write_text("\n".join(lines))
    (tmp_path / "types.mln").write_text("Knows(person, person)")
    return tmp_path / "teams.db"


def cluster(*arguments):
    return CliRunner().invoke(app, ["cluster", "--samples", "4", *map(str, arguments)], catch_exceptions=False).stdout


def test_the_table_shows_trees_and_predictions(database):
    lines = cluster(database, "--declarations", database.with_name("types.mln")).splitlines()
    assert lines[:3] == ["Clustering 1 of 1, which explains 100 atoms", "", "person"]
    assert sorted(lines[3].removeprefix("├─ c1: ").split(", ")) == TEAMS[0]
    assert "[red]Jo" in lines[4]
    assert "\x1b" not in lines[4]
    assert [line.split()[0] for line in lines[-2:]] == ["Knows(Ana,Bo)", "Knows(Ana,Flo)"]


def test_json_has_the_marginals_and_a_saved_model_repeats_them(database):
    saved = database.with_name("model.json")
    result = json.loads(cluster(database, "--format", "json", "--output", saved))
    assert result["marginals"] == pytest.approx({"Knows(Ana,Bo)": 1, "Knows(Ana,Flo)": 0}, abs=0.05)
    assert {tuple(c["arguments"]) for c in result["clusterings"][0]["combinations"]} == {("c1", "c1"), ("c2", "c2")}
    assert json.loads(cluster(database, "--format", "json", "--model", saved)) == result


def test_the_model_never_replaces_its_database(database):
    with pytest.raises(EngineError, match="is an input"):
        cluster(database, "--output", database)
