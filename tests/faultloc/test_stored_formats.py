"""Files as released versions wrote them. They are never regenerated: a new format version adds files."""

import shutil
from pathlib import Path

import pytest

from faultloc.models import find_model
from faultloc.pipeline.localize import rank_run
from faultloc.state import load_ranking, ranking_file
from faultloc_corpora.corpus import Corpus
from faultloc_instrument.errors import InputError
from faultloc_instrument.runs.runfile import load_run

FORMATS = Path(__file__).parents[1] / "fixtures" / "formats"
EXPECTED = {
    "default": ("shop/pricing.py", 15, 0.511),
    "hedged": ("shop/cart.py", 24, 0.262),
    "corrected": ("shop/pricing.py", 15, 0.432),
    "paper": ("shop/pricing.py", 13, 0.526),
    "rspn": ("shop/cart.py", 23, 0.116),
}


def test_a_version_1_corpus_and_its_run_open_whole():
    corpus = Corpus(FORMATS / "corpus-1")
    (bug,) = corpus.bugs()
    run = bug.load()

    assert (bug.project, bug.origin, bug.version, bug.faults) == ("shop", "mined", "v1", {"shop/pricing.py": (15,)})
    assert corpus.skipped("other") == ("no test fails before the fix", "")
    assert (len(run.having("failed")), len(run.having("passed")), run.history.depth) == (2, 12, 1)
    assert run.tests[run.having("failed")[0]].frames[-1].path == "tests/test_checkout.py"
    assert any(trial.line == 15 and trial.fixed == 2 for trial in run.trials)
    assert 15 in run.by_path(run.covered[run.having("failed")[0]])["shop/pricing.py"]


@pytest.mark.parametrize("kind", EXPECTED)
def test_a_version_1_model_scores_as_it_did(kind):
    run = Corpus(FORMATS / "corpus-1").bugs()[0].load()

    best = rank_run(run, *find_model(str(FORMATS / f"model-{kind}-1.json"))).lines[0]

    assert (best.path, best.line, round(best.score, 3)) == EXPECTED[kind]


def test_a_version_1_ranking_opens(tmp_path):
    ranking_file(tmp_path).parent.mkdir()
    shutil.copy(FORMATS / "ranking-1.json", ranking_file(tmp_path))

    ranking = load_ranking(tmp_path)

    assert (ranking.model, len(ranking.failures), ranking.lines[0][:3]) == ("ochiai", 2, (1, "shop/cart.py", 24))


def test_a_version_2_run_and_its_ranking_open_whole(tmp_path):
    ranking_file(tmp_path).parent.mkdir()
    shutil.copy(FORMATS / "ranking-2.json", ranking_file(tmp_path))

    run, ranking = load_run(FORMATS / "run-2.run"), load_ranking(tmp_path)

    for stored in (run, ranking):
        assert (stored.base.chosen_by, stored.extent, stored.unrun) == ("merge base with main", "sampled", 3)
        assert [spot.kind for spot in stored.blind_spots] == ["extension"]
    (cure,) = (edit for edit in run.edits if edit.tests)
    assert (ranking.changes, cure.line, cure.subject) == ((cure,), 15, "Add a bulk tier from fifty")
    assert [(test.at_base, len(test.stacks)) for test in ranking.failures] == [("passed", 0), ("new", 1)]
    assert ranking.failures == tuple(run.tests[test] for test in run.having("failed"))
    assert (run.edited_texts, run.history.commits[0].subject) == ({"rates.json": "{}\n"}, "Charge tax in France")
    assert any((value.line, value.name, value.shown) == (15, "quantity", "10") for value in run.values)
    assert (ranking.lines[0].at, len(ranking.lines[0].values)) == (15, 2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[: len(text) // 2], "truncated"),
        (lambda text: text.replace('"version": 1', '"version": 2', 1), "format 2.*Upgrade"),
        (lambda text: text.replace("faultloc-model", "faultloc-bug"), "faultloc-bug file, not a faultloc model"),
        (lambda text: text.replace('"reach": 0', '"reach": 7'), "damaged"),
        (lambda text: text.replace('"reach"', '"hedge": {"share": 2}, "reach"'), "damaged"),
        (lambda text: text.replace('"reach"', '"hedge": {"other": 1}, "reach"'), "damaged"),
        (lambda text: "[" * 100_000, "damaged"),
    ],
)
def test_a_bad_model_file_is_refused_with_the_cause(tmp_path, change, message):
    (tmp_path / "m").write_text(change((FORMATS / "model-default-1.json").read_text()))
    with pytest.raises(InputError, match=message):
        find_model(str(tmp_path / "m"))
