"""Other systems' own files. They are not part of the project, so these tests skip without them."""

import math
import os
from pathlib import Path

import numpy as np
import pytest

from faultloc_engine import infer, parse_mln, read_db, read_mln
from faultloc_engine.errors import FormatError

DATA = Path(os.environ.get("FAULTLOC_DATA", Path(__file__).parents[4] / "shared" / "data"))
pytestmark = pytest.mark.skipif(not (DATA / "mln").is_dir(), reason="FAULTLOC_DATA names no folder of public data")


def test_every_model_loads_but_the_fuzzy_one():
    models = {path.name: path for path in DATA.rglob("*.mln")}
    with pytest.raises(FormatError, match=r"senses_and_roles\.mln:2: The directive #fuzzy"):
        read_mln(models["senses_and_roles.mln"])
    assert all(read_mln(path).rules for path in DATA.rglob("*.mln") if path.name != "senses_and_roles.mln")


@pytest.mark.parametrize(
    ("model", "facts", "query"),
    [
        ("mln/alchemy/smoking/smoking-out.mln", "mln/alchemy/smoking/smoking-test.db", "Smokes,Cancer"),
        ("mln/alchemy/seinfeld/model.mln", "mln/alchemy/seinfeld/evidence.db", "Smokes,Friends"),
        ("mln/alchemy/univ/univ.mln", "mln/alchemy/univ/univ-test.db", "advisedBy"),
        ("mln/tuffy/smoke/prog.mln", "mln/tuffy/smoke/evidence.db", "Cancer(x)"),
        ("mln/pracmln/alarm/alarm-kreator.mln", "mln/pracmln/alarm/query1.db", "alarm"),
        ("mln/pracmln/vegetarians/vegetarian-motivation.mln", "mln/pracmln/vegetarians/vegetarian-2-2.db", "orders"),
    ],
)
def test_examples_run_on_their_evidence(model, facts, query):
    result = infer(DATA / model, DATA / facts, query)
    assert result.exact
    assert len(result.marginals) > 0


def test_uw_cse():
    model = parse_mln(
        "\n".join((DATA / "uw-cse" / name).read_text() for name in ("predicates.txt", "rules-unit-weights.txt"))
    )
    areas = [
        read_db(DATA / "uw-cse" / f"{area}.db", model) for area in ("ai", "graphics", "language", "systems", "theory")
    ]
    assert (len(model.rules), sum(map(len, areas))) == (66, 2673)
    assert len(read_db(DATA / "uw-cse" / "tuffy-cse-evidence.db", read_mln(DATA / "uw-cse" / "tuffy-cse.mln"))) == 731


@pytest.mark.parametrize("method", ["exact", "count"])
def test_forclifts_published_marginals(method):
    result = infer(DATA / "mln/forclift/friendsmoker.mln", method=method)
    assert result["friends(Guy,Nima)"] == pytest.approx(0.4580488556024473, abs=1e-12)
    # Five people each have 2^6 - 1 worlds in which p holds, and one in which it does not.
    skolem = infer(DATA / "mln/forclift/skolemization_worksfor2.mln", method=method)
    assert skolem.log_z == pytest.approx(5 * math.log(63 * 3.6692966676192444 + 1))
    assert infer(DATA / "mln/forclift/bug1.mln", method=method).log_z == pytest.approx(10 * math.log(2))


def test_pracmlns_hidden_markov_model_tags_the_sentence():
    folder = DATA / "mln/pracmln/hmm"
    best = infer(folder / "alternative.mln", folder / "obs_test.db", "state", most_probable=True)
    tags = sorted(atom for atom, true in best.marginals.items() if true)
    # "flies like a flower": as a preposition, "like" scores 0.44 · 0.8 · 0.74; as a verb, 0.43 · 0.49 · 0.65.
    assert tags == ["state(t0,N)", "state(t1,P)", "state(t2,ART)", "state(t3,N)"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Promedus_24", "CSP_12", "Grids_12"])
def test_the_published_marginals_of_the_uai_competition(name):
    path = DATA / "uai" / f"{name}.uai"
    _, size, *numbers = Path(f"{path}.MAR").read_text().split()
    words = iter(numbers)
    published = [float(next(words)) for count in words for _ in range(int(count))]
    result = infer(path, f"{path}.evid", range(int(size)), method="exact")
    np.testing.assert_allclose(list(result.marginals.values()), published, atol=1e-6)


def test_bayesian_networks():
    assert infer(DATA / "bif/asia.bif", query="dysp")["dysp(yes)"] == pytest.approx(0.4359706)
    assert infer(DATA / "bif/alarm.bif").log_z == pytest.approx(0, abs=1e-6)
