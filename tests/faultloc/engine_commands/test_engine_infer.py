import json
import math
import os
from pathlib import Path

import pytest

from faultloc.cli.main import main

FIXTURES = Path(__file__).parents[2] / "fixtures" / "formats"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    Path("m.mln").write_text("Smokes(person)\nFriends(person, person)\n2 Friends(x, y) => (Smokes(x) <=> Smokes(y))\n")
    Path("f.db").write_text("Friends(Ana, Bo)\nSmokes(Ana)\n")

    def run(*words):
        monkeypatch.setattr("sys.argv", ["faultloc", "engine", "infer", *map(str, words)])
        with pytest.raises(SystemExit) as exit:
            main()
        return exit.value.code, *capsys.readouterr()

    return run


@pytest.mark.parametrize("method", ["auto", "exact", "bp", "lifted-bp", "count", "mcsat"])
def test_json_has_the_same_keys_for_every_method(run, method):
    status, out, _ = run("m.mln", "--evidence", "f.db", "--query", "Smokes", "--method", method, "--format", "json")
    answer = json.loads(out)
    assert (status, answer["converged"], answer["method"]) == (0, True, method.replace("auto", "exact"))
    assert answer["marginals"] == pytest.approx({"Smokes(Bo)": 1 / (1 + math.exp(-2))}, abs=0.02)
    assert answer["log_z"] == (None if method == "mcsat" else pytest.approx(6 + math.log(1 + math.e**2)))


def test_the_table_says_the_method_and_that_it_is_exact(run):
    assert run("m.mln", "-e", "f.db", "-q", "Smokes")[1].splitlines() == [
        "Atom        Probability",
        "Smokes(Bo)  0.880797",
        "",
        "Method: exact; the answer is exact; log Z = 8.126928011",
    ]


def test_split_weights_and_a_query_file(run):
    Path("query.db").write_text("Smokes(x)\n// Friends\n")
    out = run("m.mln", "-e", "f.db", "--query-file", "query.db", "--split-weights", "--format", "json")[1]
    assert json.loads(out)["marginals"] == pytest.approx({"Smokes(Bo)": 1 / (1 + math.exp(-1))})


def test_the_most_probable_world_of_a_network(run):
    Path("seen.txt").write_text('grass("very wet")')
    out = run(FIXTURES / "engine-network.bif", "-e", "seen.txt", "--map", "--format", "json")[1]
    assert json.loads(out)["map"] == ["rain(yes)"]


def test_constants_cannot_control_the_terminal(run):
    Path("f.db").write_text('Friends(Ana, "\x1b[2J[bold]")')
    out = run("m.mln", "-e", "f.db", "-q", "Smokes")[1]
    assert "[2J[bold]" in out
    assert "\x1b" not in out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["absent.mln"], "absent.mln: cannot be read"),
        (["m.mln", "-e", "m.mln"], "m.mln:3: "),
        (["m.mln", "-q", "Smoke"], "Did you mean Smokes?"),
        (
            ["m.mln", "-e", "f.db", "-q", "Friends,Smokes", "--method", "bp", "--max-groundings", "1"],
            "(m.mln:3) has 4 groundings",
        ),
    ],
)
def test_mistakes_end_with_a_message_and_status_2(run, words, message):
    status, out, err = run(*words)
    assert (status, out) == (2, "")
    assert message in err


def test_a_saved_model_may_come_through_a_pipe(run):
    reading, writing = os.pipe()
    os.write(writing, (FIXTURES / "engine-bayesian-network-v1.json").read_bytes())
    os.close(writing)
    status, out, _ = run(f"/dev/fd/{reading}", "-q", "rain ^ wet", "--format", "json")
    os.close(reading)
    assert status == 0 and sum(json.loads(out)["marginals"].values()) == pytest.approx(1)
