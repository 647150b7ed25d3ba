"""The same checks on every kind of model, as scikit-learn's estimator checks do."""

import copy
import json
import pickle
from typing import Any, NamedTuple

import numpy as np
import pytest

from faultloc_engine import EngineError, Result, infer, parse_db, parse_mln, read_model
from faultloc_engine.learning import relational
from faultloc_engine.learning.graphical import BayesianNetwork, MarkovNetwork
from faultloc_engine.learning.mhrc import MHRC
from faultloc_engine.learning.weights import WeightLearner
from faultloc_engine.queries.models import SAVED_KINDS
from faultloc_engine.tractable import RSPN, SPN, TFLM, Example, Forest


class Case(NamedTuple):
    learner: Any
    data: tuple
    evidence: Any
    atoms: tuple  # two that the evidence leaves open


TABLE = {"a": list("yyyynnnn") * 10, "b": list("yyynnnny") * 10, "<c>": list("yynynnyn") * 10}
ROWS = (TABLE,), {"<c>": "y"}, ("a(y)", "b(y)")
PEOPLE = "\n".join(f"Knows(P{n}, P{n ^ 1})\nOld(P{n})\n" + f"Ill(P{n})" * (n != 3) for n in range(12))
PEOPLE += "\n" + "\n".join(f"Knows(P{n}, P{n ^ 1})" for n in range(12, 24))
FACTS = (PEOPLE,), "Old(Ana)\nKnows(Ana, Bo)\nKnows(Bo, Ana)", ("Ill(Ana)", "Ill(Bo)")
FORMULAS = "Ill(person)\nOld(person)\nKnows(person, person)\n1 Old(x) => Ill(x)\n0.5 Knows(x, y) ^ Ill(x) => Ill(y)"
CLUB = Forest([-1, 0, 0, 0], ["Club", "Person", "Person", "Person"])
CLUBS = Forest.concatenate([CLUB] * 20), {"Ill": np.repeat(np.arange(20) % 2, 4)}
CLUB_CASE = (
    Example(CLUB, ["C", "Ana", "Bo", "Cy"], values={"Ill": [np.nan, np.nan, np.nan, 1]}),
    ("Ill(Ana)", "Ill(Bo)"),
)
CLASSES = "class Club:\n exchangeable part Person\nclass Person:\n attribute Ill"
PAYS = parse_db("Old(A)\nPays(A, 9)\nPays(B, 3)", parse_mln("Old(person)\nPays(person, amount!)"))
CASES = {
    "mln": Case(WeightLearner(FORMULAS, targets="Ill"), *FACTS),
    "bayesian-network": Case(BayesianNetwork(search=True), *ROWS),
    "markov-network": Case(MarkovNetwork([["a", "b"], ["b", "<c>"], ["<c>", "a"]]), *ROWS),
    "spn": Case(SPN(min_instances=10), *ROWS),
    "rspn": Case(RSPN(CLASSES), (Example(CLUBS[0], values=CLUBS[1]),), *CLUB_CASE),
    "tflm": Case(TFLM({"Ill": "bernoulli"}), CLUBS, *CLUB_CASE),
    "mhrc": Case(MHRC(n_samples=1), (PEOPLE,), "?Ill(P0)\n?Ill(P20)", ("Ill(P0)", "Ill(P20)")),
    "foil": Case(relational.FOIL("Ill"), *FACTS),
    "decision-tree": Case(relational.DecisionTree("Ill"), *FACTS),
    "probability-tree": Case(relational.ProbabilityTree("Ill"), *FACTS),
    "rdn-boost": Case(relational.RDNBoost("Ill", n_trees=2), *FACTS),
    "dependency-network": Case(relational.DependencyNetwork(["Ill"]), *FACTS),
    "regression-tree": Case(relational.RegressionTree("Pays"), (PAYS,), "Old(Ana)", ()),
}


@pytest.fixture(scope="module", params=CASES)
def fitted(request):
    case, steps = CASES[request.param], []
    model = copy.deepcopy(case.learner)
    assert model.fit(*case.data, progress=lambda stage, done, total: steps.append(stage)) is model
    return model, case, steps


def test_every_kind_of_saved_model_is_checked():
    assert set(SAVED_KINDS) | {"mln"} == set(CASES)


@pytest.mark.parametrize("kind", CASES)
def test_a_model_that_is_not_fitted_says_so(kind):
    assert repr(CASES[kind].learner)
    with pytest.raises(EngineError, match="not been fitted"):
        infer(CASES[kind].learner, CASES[kind].evidence)


def test_fitting_reports_progress(fitted):
    assert fitted[2] and all(isinstance(stage, str) for stage in fitted[2])


def test_the_answer_survives_files_and_pickles(fitted, tmp_path):
    model, case, _ = fitted
    result = infer(model, case.evidence)
    assert isinstance(result, Result) and result.marginals
    assert all(0 <= result[atom] == value <= 1 for atom, value in result.marginals.items())
    model.save(path := tmp_path / "model")
    for other in (path, path.read_text(), read_model(path), pickle.loads(pickle.dumps(model))):
        assert dict(infer(other, case.evidence).marginals) == pytest.approx(dict(result.marginals))
    assert pickle.loads(pickle.dumps(result)).to_dict() == json.loads(json.dumps(result.to_dict()))
    assert result.to_pandas()["probability"].to_dict() == dict(result.marginals)


def test_formulas_obey_the_laws_of_probability(fitted):
    model, case, _ = fitted
    if not case.atoms:
        with pytest.raises(EngineError, match="predicts numbers"):
            infer(model, case.evidence, "Pays(Ana, y) ^ Old(Ana)")
        return
    a, b = case.atoms
    asked = [a, b, f"{a} ^ {b}", f"{a} v {b}", f"{a} ^ !{b}", f"{a} <=> {b}"]
    result = infer(model, case.evidence, asked)
    assert list(result.marginals) == asked
    first, second, both, either, only, same = (result[item] for item in asked)
    assert first == pytest.approx(infer(model, case.evidence)[a], abs=0.03)
    assert [either, only, same] == pytest.approx([first + second - both, first - both, 1 - either + both], abs=0.03)


def test_mistakes_raise_the_engines_errors(fitted):
    model, case, _ = fitted
    for evidence, query in ((3.5, None), (case.evidence, "Nothing"), (case.evidence, 3.5)):
        with pytest.raises(EngineError):
            infer(model, evidence, query)


def test_models_and_results_show_themselves(fitted):
    model, case, _ = fitted
    result = infer(model, case.evidence)
    assert next(iter(result.marginals)) in repr(result) and result.method in repr(result)
    for shown in (model, result):
        assert " at 0x" not in repr(shown) + str(shown)
        assert shown._repr_html_().startswith("<div>") and "<c>" not in shown._repr_html_()


@pytest.mark.parametrize(
    "settings", [{"method": "count"}, {"method": "lifted-bp"}, {"noise": 1, "bounds": True}, {"max_groundings": 900}]
)
def test_a_lifted_result_is_pickled_and_shown_without_listing_its_atoms(settings):
    size = 10 if "noise" in settings else 30_000
    result = infer(f"t = {{1, ..., {size}}}\nF(t, t)\n1 F(x, y)", **settings)
    assert pickle.loads(pickle.dumps(result))["F(2,3)"] == pytest.approx(1 / (1 + np.exp(-1)))
    assert f"and {size * size - 20:,} more" in repr(result)
