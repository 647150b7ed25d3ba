import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from faultloc.models import LEARNERS, find_model, load_model, save_model
from faultloc.models.tempering import Tempering
from faultloc.training.adaptation import adapt_to, luck_of
from faultloc.training.evaluation.validation import cross_validate
from faultloc.training.examples import examples_of, label_bugs, part_for_training, read_bugs
from faultloc.training.fitting import TRAINERS, retrain
from faultloc_corpora.corpus import Bug, Corpus
from faultloc_corpora.parallel import Workers
from faultloc_instrument.runs.runfile import save_run
from support.pyprojects import interpreter
from support.repos import commit, faultloc, make_run, ranking_json

KINDS = {"update": "x += 1", "call": "log(x)", "raise": "raise x"}


def planted(rng, kind):
    """Coverage cannot tell the statements apart; the fault is the only one of its kind."""
    body = ["x = step(x, 1)"] * 8
    body[fault := int(rng.integers(8))] = KINDS[kind]
    text = "def f(x):\n" + "".join(f"    {line}\n" for line in body)
    return make_run({"a.py": text}, {name: {"a.py": range(2, 10)} for name in ("fail", "ok")}), fault + 2


def corpus(folder, kinds, count):
    rng = np.random.default_rng(0)
    for project, kind in kinds.items():
        for number in range(count):
            run, line = planted(rng, kind)
            Corpus(folder).add(Bug(f"{project}-{number}", project, {"a.py": (line,)}, time=number), run)
    return folder


@pytest.fixture(scope="module")
def alike(tmp_path_factory):
    return corpus(tmp_path_factory.mktemp("alike"), dict.fromkeys("pqrs", "update"), 11)


@pytest.mark.slow
def test_eval_shows_what_was_learned_beside_the_formulas(alike):
    words = ("eval", ".", "--model", "default", "--jobs", 1)
    summary = json.loads(faultloc(alike, *words, "--format", "json").stdout)
    default, ochiai = summary["models"]["default"], summary["models"]["ochiai"]

    assert (summary["bugs"], summary["left_out"]) == (44, "project")
    assert (default["top_1"]["mean"], ochiai["top_1"]["mean"]) == pytest.approx((1, 1 / 8))
    assert default["gain"]["top_5"] == pytest.approx(dict.fromkeys(("mean", "low", "high"), 3 / 8))
    assert sum(band["bugs"] for band in default["calibration"]["bands"]) == 44


def test_a_left_out_project_teaches_nothing_about_itself(tmp_path):
    bugs = label_bugs(read_bugs([corpus(tmp_path, {"p": "update", "q": "raise"}, 6)]), Workers(1))
    seen = []

    def fit(examples):
        seen.append({example.group for example in examples})
        return find_model("ochiai")[1]

    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(TRAINERS, "paper", fit)
        results = cross_validate(["paper"], bugs, bugs, "project", False, Workers(1))

    assert (seen, len(results["paper"])) == ([{"q"}, {"p"}], 12)


@pytest.mark.slow
@pytest.mark.parametrize("kind", LEARNERS)
def test_a_saved_model_scores_as_before(alike, tmp_path, kind):
    examples = [bug.example for bug in label_bugs(read_bugs([alike]), Workers(1))]
    model = TRAINERS[kind](examples)
    save_model(tmp_path / "m", model, {})

    case = examples[0].case
    np.testing.assert_allclose(load_model(tmp_path / "m").scores(case), model.scores(case), rtol=1e-3)
    assert np.isfinite(find_model(kind)[1].scores(case)).all()


def test_contributions_are_the_gradient_of_the_log_odds(alike):
    case = label_bugs(read_bugs([alike])[:1], Workers(1))[0].example.case
    model = find_model("default")[1]

    moved, logged = sum(model.contributions(case, range(len(case))).values()), np.log(model.scores(case))

    assert np.corrcoef(moved, logged)[0, 1] > 0.95


@pytest.mark.slow
def test_a_corpus_given_by_hand_trains_a_model_that_ranks(tmp_path):
    rng = np.random.default_rng(1)
    for number in range(12):
        run, line = planted(rng, "call")
        save_run(run, tmp_path / "bugs" / f"{number}.run")
        (tmp_path / "bugs" / f"{number}.faults").write_text(f"# found by reading\r\n./a.py:{line}\r\n", "utf-16")
    faultloc(tmp_path, "train", "bugs", "--output", "model.json", "--jobs", 1)
    run, line = planted(rng, "call")
    save_run(run, tmp_path / "new.run")

    assert ranking_json(tmp_path, "--from", "new.run", "--model", "model.json")["lines"][0]["line"] == line
    (tmp_path / "bugs" / "0.faults").write_text("b.py:3")
    assert "b.py:3" in faultloc(tmp_path, "train", "bugs", "--output", "m", "--jobs", 1, status=2).stderr


@pytest.mark.slow
def test_the_adapted_model_is_used_only_if_it_is_better(tmp_path):
    corpus(tmp_path / "steady", {"p": "raise"}, 90)
    shifting = corpus(tmp_path / "shifting", {"p": "raise"}, 60)
    rng = np.random.default_rng(2)
    for number in range(60, 90):  # in the latest bugs the `raise` is innocent, and all else is at fault
        run, line = planted(rng, "raise")
        Corpus(shifting).add(Bug(f"p-{number}", "p", {"a.py": tuple({*range(2, 10)} - {line})}, time=number), run)

    assert "shipped model stays" in faultloc(tmp_path, "train", "shifting", "--jobs", 1).stdout
    assert ranking_json(tmp_path, "--from", "steady/p-0.run")["model"] == "default"
    assert "is better" in faultloc(tmp_path, "train", "steady", "--jobs", 1).stdout
    assert ranking_json(tmp_path, "--from", "steady/p-0.run")["model"] == "project"


def test_a_gain_on_four_bugs_is_not_enough(tmp_path):
    bugs = label_bugs(read_bugs([corpus(tmp_path, {"p": "raise"}, 60)]), Workers(1))
    nowhere = bugs[0].example._replace(faulty=np.zeros(len(bugs[0].example.case), bool))

    four, all_20 = (
        adapt_to(find_model("default")[1], bugs[:kept] + [replace(bug, example=nowhere) for bug in bugs[kept:]])
        for kept in (44, 60)
    )

    assert (four.rose, four.fell, four.luck, four.is_better) == (4, 0, 1 / 16, False)
    assert all_20.is_better


@pytest.mark.parametrize("count", [9, 16])
def test_luck_is_scipys_paired_permutation_test(count):
    from scipy.stats import permutation_test

    gains = np.random.default_rng(count).normal(0.3, 1, count)
    exact = permutation_test((gains,), np.sum, permutation_type="samples", alternative="greater", n_resamples=np.inf)

    assert luck_of(gains) == pytest.approx(exact.pvalue, abs=1e-9 if count < 15 else 0.01)


def test_retraining_learns_new_signals_keeps_the_rest_and_calibrates_parts_of_suites_apart(tmp_path):
    rng = np.random.default_rng(0)
    for number in range(24):
        run, line = planted(rng, "update")
        passing = tuple(replace(run.tests[1], id=f"t.py::ok{n}") for n in range(200))
        run = replace(run, tests=(run.tests[0], *passing), covered=run.covered[:1] * 201)
        Corpus(tmp_path).add(Bug(str(number), "pqrs"[number % 4], {"a.py": (line,)}), run)
    bugs = label_bugs(read_bugs([tmp_path]), Workers(1), sample=part_for_training)
    earlier = load_model(Path(__file__).parents[2] / "fixtures/formats/model-hedged-1.json")

    model = retrain(earlier, examples_of(bugs))

    before, after = (dict(zip(m.signals, m.weights.mean(axis=0) / m.scale, strict=True)) for m in (earlier, model))
    assert all(bug.part.example.case.sampled and bug.part.example.case.passing < 100 for bug in bugs)
    assert {bug.part.example.case.passing > 0 for bug in bugs} == {True, False}
    assert after["is_update"] > before["is_update"] + 0.1
    assert (after["pattern"], after["freed_here"]) == pytest.approx((before["pattern"], 2.5))
    sampled = bugs[0].part.example.case
    flat = replace(model, sampled_tempering=Tempering(0, 0, 0))
    assert np.ptp(flat.scores(sampled)) == 0 < np.ptp(flat.scores(replace(sampled, sampled=False)))


@pytest.mark.slow
def test_train_alone_mines_the_repository(tmp_path):
    commit(tmp_path, "Start", {"a.py": "def f():\n    return 1\n"})
    commit(
        tmp_path,
        "Fix f",
        {"a.py": "def f():\n    return 2\n", "test_a.py": "import a\ndef test(): assert a.f() == 2\n"},
    )

    done = faultloc(tmp_path, "train", "--python", interpreter())

    assert "1 bug in" in done.stderr
    assert "shipped model stays" in done.stdout
