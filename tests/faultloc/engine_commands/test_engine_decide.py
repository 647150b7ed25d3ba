"""`faultloc engine decide`, and approximate lifting from `faultloc engine infer`."""

import json
import math
from pathlib import Path

import pytest

from faultloc.cli.main import main

pytestmark = pytest.mark.slow

MODEL = """Buys(person)
Rich(person)
action MarketTo(person)
-2 Buys(x)
2 Rich(x) ^ MarketTo(x) => Buys(x)
utility 20 Buys(x)
utility -1 MarketTo(x)
"""
BEST = 20 * 0.5 - 1 + 20 / (1 + math.e**2)


@pytest.fixture
def engine(tmp_path, monkeypatch, capsys):
    def engine(command, model=MODEL, encoding="utf-8"):
        Path("m.mln").write_bytes(model.encode(encoding))
        Path("f.db").write_text("Rich(Ana)\n!Rich(Bo)\n")
        monkeypatch.setattr("sys.argv", ["faultloc", "engine", *command.split()])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, *capsys.readouterr()

    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.chdir(tmp_path)
    return engine


@pytest.mark.parametrize("search", ["auto", "greedy", "lifted", "exhaustive"])
@pytest.mark.parametrize("inference", ["efbp", "efbp-star", "bp", "lifted-bp", "exact"])
def test_every_method_finds_the_best_choice(engine, search, inference):
    status, out, err = engine(f"decide m.mln --evidence f.db --search {search} --inference {inference} --format json")
    answer = json.loads(out)
    assert (status, answer["actions"], answer["converged"]) == (0, ["MarketTo(Ana)"], True)
    assert all(line.startswith(("Reading", "Search")) for line in err.splitlines())  # a slow run shows its progress
    assert answer["expected_utility"] == pytest.approx(BEST)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_table_is_the_same_however_the_model_was_saved(engine, encoding):
    assert engine("decide m.mln -e f.db", MODEL.replace("\n", " \r\n\r\n"), encoding)[1].splitlines() == [
        "Action",
        "MarketTo(Ana)",
        "",
        f"Expected utility: {BEST:.10g} (by BP)",
        "Search: exhaustive, 4 choices judged with bp",
    ]


def test_the_query_says_which_predicates_stay_open(engine):
    model = MODEL + "person = {Cy}\nutility 8 Rich(x)"
    default, closed = (json.loads(engine(f"decide m.mln -e f.db --format json {q}", model)[1]) for q in ("", "-q Buys"))
    assert closed["expected_utility"] == pytest.approx(BEST + 8 + 20 / (1 + math.e**2))
    assert default["expected_utility"] == pytest.approx(closed["expected_utility"] + 4)


@pytest.mark.parametrize(
    ("command", "model", "message"),
    [
        ("decide none.mln", MODEL, "none.mln"),
        ("decide m.mln", "Buys(person)", "no utilities"),
        ("decide m.mln", MODEL + "utility Buys(x)", "m.mln:8"),
        ("decide m.mln -e f.db -q Byus", MODEL, "Did you mean Buys"),
        ("decide m.mln -e f.db --threshold 0", MODEL, "threshold is 0"),
        ("decide m.mln -e f.db --max-groundings 1", MODEL, "--max-groundings"),
        ("infer m.mln -e f.db --levels 1 --method exact", MODEL, "belong to lifted-bp"),
    ],
)
def test_mistakes_are_named(engine, command, model, message):
    status, out, err = engine(command, model)
    assert (status, out) == (2, "") and message in err


def test_infer_gives_intervals_for_approximate_lifting(engine):
    model = MODEL + "1 Rich(x) ^ Buys(x) => Buys(y)"
    expected = json.loads(engine("infer m.mln -e f.db -q Buys --method bp --format json", model)[1])["marginals"]
    for flags in ("--levels 0", "--noise 1", "--noise 0 --levels 0"):
        answer = json.loads(engine(f"infer m.mln -e f.db -q Buys {flags} --bounds --format json", model)[1])
        assert answer["method"] == "lifted-bp" and answer["bounds"].keys() == expected.keys()
        assert all(low <= expected[atom] <= high < low + 0.2 for atom, (low, high) in answer["bounds"].items())
    assert "Probability  BP at least  BP at most" in engine("infer m.mln -e f.db -q Buys --bounds", model)[1]
