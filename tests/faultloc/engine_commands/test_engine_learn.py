"""`faultloc engine learn` with every method, and `infer` on what it wrote."""

import json
from pathlib import Path

import pytest

from faultloc.cli.engine.learn import Method
from faultloc.cli.main import main
from support.learning import MACHINE_DECLARATIONS, MACHINES, PARTS

ROWS = {"yes,yes": 36, "yes,no": 4, "no,yes": 12, "no,no": 48}
PEOPLE = "".join(
    f"Smokes(S{n})\nIll(S{n})\nPays(S{n}, 9)\n!Smokes(N{n})\n!Ill(N{n})\nPays(N{n}, 4)\n" for n in range(15)
)
FILES = {
    "net.txt": "rain = {no, yes}\nwet | rain\n",
    "all.csv": "rain,wet\n" + "".join(f"{row}\n" * count for row, count in ROWS.items()),
    "gaps.csv": "rain,wet\n" + "yes,?\n" * 4 + "no,\n" * 6,
    "rain.txt": "rain = yes",
    "people.mln": "Smokes(person)\nIll(person)\nSmokes(x) => Ill(x)\nIll(x)\n",
    "pays.mln": "Smokes(person)\nIll(person)\nPays(person, amount!)\n",
    "people.db": "".join(line + "\n" for line in PEOPLE.splitlines() if "Pays" not in line),
    "pays.db": PEOPLE,
    "new.db": "Smokes(Ana)\n!Smokes(Bo)\n",
    "machines.mln": MACHINE_DECLARATIONS,
    "machines.db": MACHINES,
    "machine.db": PARTS + "Worn(Gear)\n",
}
COMPLETE = [Method.MLE, Method.HILL_CLIMB, Method.CLOSED_FORM, Method.IPF, Method.IPF_JT]
INCOMPLETE = [Method.EM, Method.STRUCTURAL_EM, Method.EM_IPF]
RELATIONAL = sorted(set(Method) - {*COMPLETE, *INCOMPLETE, Method.REGRESSION_TREE})


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    for name, text in FILES.items():
        Path(name).write_text(text)

    def run(command, status=0):
        monkeypatch.setattr("sys.argv", ["faultloc", "engine", *command.split()])
        with pytest.raises(SystemExit) as stopped:
            main()
        out, err = capsys.readouterr()
        assert stopped.value.code == status, err
        return err if status else json.loads(out) if "--format json" in command else out

    return run


@pytest.mark.parametrize("method", COMPLETE + INCOMPLETE)
def test_networks(run, method):
    run(f"learn net.txt --data all.csv{' gaps.csv' * (method in INCOMPLETE)} --method {method} --output m.json")
    marginals = run("infer m.json --evidence rain.txt --query wet --format json")["marginals"]
    assert marginals["wet(yes)"] == pytest.approx(0.9, abs=0.025)


@pytest.mark.parametrize("method", RELATIONAL)
def test_relational_methods(run, method):
    learned = run(f"learn people.mln --data people.db --target Ill --method {method} --output model --format json")
    assert any("Smokes(x)" in line for line in learned["model"]) and learned["converged"]
    marginals = run("infer model --evidence new.db --query Ill --format json")["marginals"]
    assert marginals["Ill(Ana)"] > 0.75 and marginals["Ill(Bo)"] < 0.25


def test_regression(run):
    assert "Pays(x, 9)" in run("learn pays.mln --data pays.db --target Pays --method regression-tree --output m.json")
    Path("new.db").write_text("Smokes(Ana)\nIll(Ana)\n!Smokes(Bo)")
    assert run("infer m.json --evidence new.db --format json")["marginals"] == {"Pays(Ana,9)": 1, "Pays(Bo,4)": 1}


def test_the_name_of_the_output_chooses_its_format(run):
    run("learn all.csv --data all.csv --method hill-climb --set smoothing=0 --output m.bif")
    assert run("infer m.bif --evidence rain.txt --format json")["marginals"]["wet(yes)"] == pytest.approx(0.9)
    run("learn m.bif --data all.csv --method ipf --output m.uai")
    assert run("infer m.uai --format json")["marginals"]["X0(1)"] == pytest.approx(0.4)
    run("learn machines.mln --data machines.db --target Class --method decision-tree --output m.mln")
    assert "EXIST" in Path("m.mln").read_text()
    assert run("infer m.mln --evidence machine.db --query Class --format json")["marginals"]["Class(Fix)"] > 0.999


def test_srlearns_files_and_the_combined_tree(run):
    Path("train").mkdir()
    Path("modes.txt").write_text("smokes(+person).\nill(+person).\n")
    for role, facts in {"facts": "smokes(s{}).", "pos": "ill(s{}).", "neg": "ill(n{})."}.items():
        Path("train", f"train_{role}.txt").write_text(" ".join(map(facts.format, range(10))))
    shown = run("learn modes.txt --data train --method rdn-boost --set n_trees=5 --combined --output m.json")
    assert shown.startswith("smokes(x) => 0.8") and shown.count("ill(x)") == 2
    files = " ".join(f"train/train_{role}.txt" for role in ("facts", "pos", "neg"))
    run(f"learn modes.txt --data {files} --method rdn-boost --set n_trees=5 --output same.json")
    assert Path("same.json").read_text() == Path("m.json").read_text()
    assert run("infer m.json --evidence train/train_facts.txt --format json")["marginals"]["ill(s3)"] > 0.8


def test_several_targets_are_inferred_jointly(run):
    run("learn people.mln --data people.db --target Ill,Smokes --method rdn-boost --set n_trees=3 --output m.json")
    Path("new.db").write_text("Smokes(Ana)\n?Smokes(Bo)")
    answer = run("infer m.json --evidence new.db --format json")
    assert answer["method"] == "gibbs" and answer["marginals"]["Ill(Ana)"] > 0.7
    assert answer["marginals"]["Ill(Bo)"] == pytest.approx(0.5, abs=0.03)


def test_a_model_that_cannot_be_exported_is_kept(run):
    error = run("learn pays.mln --data pays.db --target Pays --method regression-tree --output m.mln", 2)
    assert "m.mln.json" in error and Path("m.mln.json").exists() and not Path("m.mln").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("net.txt --data all.csv gaps.csv --method mle", "use --method em"),
        ("net.txt --data all.csv --method mle --set smothing=1", "Did you mean smoothing?"),
        ("net.txt --data all.csv --method mle --set smoothing=lots", "smoothing is 'lots'"),
        ("net.txt --data all.csv --method mle --target rain", "--target does not apply"),
        ("people.mln --data all.csv --method mle", "people.mln:1"),
        ("people.mln --data people.db --method foil", "Give --target with one of: Smokes, Ill"),
        ("people.mln --data people.db --method foil --target ill", "Did you mean Ill?"),
        ("people.mln --data people.db --method foil --target Ill --set negation=3", "Give true or false"),
        ("people.mln --data people.db --method regression-tree --target Ill", "marked !"),
        ("people.mln --data pays.db --method likelihood", "pays.db:3"),
        ("people.mln --data nowhere.db --method likelihood", "nowhere.db"),
        ("people.mln --data people.db --method likelihood --output people.mln", "is one of the inputs"),
        ("people.mln --data people.db --method likelihood --output m.bif", "cannot write a .bif"),
        ("people.mln --data people.db --method likelihood --output no/m.mln", "folder that exists"),
    ],
)
def test_mistakes_get_a_message(run, words, message):
    assert message in run(f"learn {words}{' --output m.json' * ('--output' not in words)}", 2)
    assert not Path("m.json").exists() and Path("people.mln").read_text() == FILES["people.mln"]
