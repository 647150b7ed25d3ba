"""Evidence and data are read as their owner means them, or refused."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from faultloc_engine import Database, EngineError, FactorGraph, GraphBuilder, add_array, count, infer, parse_mln
from faultloc_engine.decisions import decide
from faultloc_engine.learning.graphical import BayesianNetwork, MarkovNetwork
from faultloc_engine.learning.relational import FOIL
from faultloc_engine.learning.weights import WeightLearner
from faultloc_engine.tractable import SPN, TFLM, Example, Forest
from support.models import MARKETING

SMOKERS = "Smokes(person)\nFriends(person, person)\n1 Friends(x, y) ^ Smokes(x) => Smokes(y)"
LIVES = "Lives(person, city)"


def observed(states, value):
    graph = FactorGraph.from_tables({"a": states}, [])
    return [states[at] for at, p in enumerate(infer(graph, {"a": value}, "a").marginals.values()) if p]


def listed(database):
    return {f"{atom.predicate}({','.join(atom.args)})": value for atom, value in database}


@pytest.mark.parametrize(
    ("states", "value", "meant"),
    [
        (["True", "False"], True, "True"),
        (["TRUE", "FALSE"], np.False_, "FALSE"),
        (["yes", "no"], True, "yes"),
        (["1", "0"], True, "1"),
        (["1", "2", "3"], 1, "1"),
        (["1", "2", "3"], np.float32(2), "2"),
        (["2.0", "1.0", "0.5"], 1, "1.0"),
        (["2.0", "1.0", "0.5"], 0.5, "0.5"),
        (["low", "high"], 1, "high"),
        (["low", "high"], "HIGH", "high"),
    ],
)
def test_a_value_names_a_state_and_only_failing_that_a_position(states, value, meant):
    assert observed(states, value) == [meant]


@pytest.mark.parametrize("value", [True, 0.8, 2, "mid", [1, 2, 3], [0, 0], [-1, 2], object()])
def test_a_value_that_names_no_state_is_refused(value):
    with pytest.raises(EngineError, match=r"no state|likelihood of a"):
        observed(["low", "high"], value)


def test_numbered_evidence_files_and_numeric_names_do_not_mix(tmp_path):
    graph = FactorGraph.from_tables({1: [1, 0], 0: [2, 1]}, [([0], [1, 3])])
    (tmp_path / "f.evid").write_text("1 0 0")
    assert infer(graph, tmp_path / "f.evid", [1, 0]).marginals == pytest.approx(
        {"1(1)": 1, "1(0)": 0, "0(2)": 0.25, "0(1)": 0.75}
    )


@pytest.mark.parametrize(
    "evidence",
    [
        {"wet": [0.2, 0.8]},
        {"wet": np.array([1, 4])},
        {"wet": {"yes": 0.8}},
        {"wet": pd.Series({"yes": 8, "no": 2})},
        {"wet(yes)": 0.8, "rain": None},
        "0.8 wet(yes)",
    ],
    ids=range(6),
)
def test_evidence_on_a_network_may_be_a_likelihood(evidence):
    lawn = FactorGraph.from_tables({"rain": ["no", "yes"], "wet": ["no", "yes"]}, [(["rain", "wet"], [[6, 2], [0, 2]])])
    assert infer(lawn, evidence).marginals == pytest.approx(
        {"rain(no)": 2.8 / 4.4, "rain(yes)": 1.6 / 4.4, "wet(no)": 1.2 / 4.4, "wet(yes)": 3.2 / 4.4}
    )


def test_a_row_of_a_frame_is_evidence_and_a_labelled_table_is_aligned():
    table = pd.DataFrame([[2, 0], [2, 6]], index=["yes", "no"], columns=["yes", "no"])
    lawn = FactorGraph.from_tables({"rain": ["no", "yes"], "wet": ["no", "yes"]}, [(["rain", "wet"], table)])
    frame = pd.DataFrame({"wet": ["no"], "rain": [pd.NA]})
    for evidence in (frame, frame.iloc[0]):
        assert infer(lawn, evidence).marginals == {"rain(no)": 1, "rain(yes)": 0}
    with pytest.raises(EngineError, match="2 rows"):
        infer(lawn, pd.concat([frame, frame]))


@pytest.mark.parametrize(
    "rows",
    [
        pd.DataFrame({"name": ["Ana"], "town": ["Rome"]}),
        pd.DataFrame({"city": ["Rome"], "person": ["Ana"], "age": [3]}),
        pd.DataFrame({"city": ["Rome"], "name": ["Ana"], "value": [True]}),
        np.array([("Rome", "Ana")], [("city", "U9"), ("person", "U9")]),
        np.array([["Ana", "Rome"]]),
        [{"city": "Rome", "person": "Ana"}],
        {("Ana", "Rome"): True},
        nx.DiGraph([("Ana", "Rome")]),
        nx.DiGraph([("Ana", "Rome")]).edges,
    ],
    ids=range(9),
)
def test_rows_are_read_by_their_columns_names(rows):
    database = Database(parse_mln(LIVES))
    database.add_all("Lives", rows)
    assert listed(database) == {"Lives(Ana,Rome)": 1}


@pytest.mark.parametrize(
    "rows", ["AB", b"AB", 7, nx.Graph([("Ana", "Rome")]), [("Ana", None)], pd.DataFrame({"a": [1], "b": [2], "c": [3]})]
)
def test_what_is_no_list_of_rows_is_refused(rows):
    with pytest.raises(EngineError):
        Database(parse_mln(LIVES)).add_all("Lives", rows)


def test_graphs_keep_their_edges_and_their_lonely_nodes():
    graph = nx.Graph([("Ana", "Bo")])
    graph.add_node("Cy", Smokes=False)
    graph.nodes["Ana"]["Smokes"] = True
    expected = dict(infer(SMOKERS, "Friends(Ana, Bo)\nFriends(Bo, Ana)\nSmokes(Ana)\n!Smokes(Cy)", "Smokes").marginals)
    for evidence in (graph, {"Friends": graph, "Smokes": pd.Series({"Ana": True, "Cy": False})}):
        assert dict(infer(SMOKERS, evidence, "Smokes").marginals) == expected
    assert count(SMOKERS, graph, "Smokes").log_z == pytest.approx(infer(SMOKERS, graph, "Smokes").log_z)
    assert decide(MARKETING, nx.DiGraph([("Bo", "Ana")])) == decide(MARKETING, "Trusts(Bo, Ana)")
    assert {"Ana", "Bo", "Cy"} <= set(Example.from_communities(graph, "Friends").objects)
    builder = GraphBuilder([2] * 3)
    builder.add_tables(nx.path_graph(3), np.eye(2))
    assert nx.utils.edges_equal(builder.build().to_networkx().edges, [("X0", "X1"), ("X1", "X2")])


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"name": ["Ana", "Bo"], "Smokes": [True, None]}),
        pd.DataFrame({"Smokes": [1, np.nan]}, index=["Ana", "Bo"]),
        pd.DataFrame({"person": ["Ana", "Bo"], "value": ["yes", "?"]}),
        pd.DataFrame({"who": ["Ana", "Bo"], "predicate": "Smokes", "value": [1, None]}),
        pd.DataFrame({"atom": ["Smokes(Ana)", "Smokes(Bo)"], "probability": [1, None]}),
    ],
    ids=range(5),
)
def test_a_frame_that_names_its_predicate_is_evidence(frame):
    assert infer(SMOKERS, frame, "Smokes").array("Smokes")[0] == 1
    assert list(infer(SMOKERS, frame, "Smokes").marginals) == ["Smokes(Bo)"]


def test_a_labelled_or_sparse_matrix_keeps_its_columns():
    database = Database(parse_mln("person = {Ana, Bo}\n" + SMOKERS))
    other = database.copy()
    add_array(database, "Friends", pd.DataFrame([[0, 0], [1, 0]], index=["Bo", "Ana"], columns=["Bo", "Ana"]))
    add_array(other, "Friends", sparse.csr_array([[0, 1], [0, 0]]))
    assert list(database.to_networkx("Friends").edges) == [("Ana", "Bo")]
    again = Database(database)
    again.add_all("Friends", database.to_pandas("Friends"))
    assert listed(again) == listed(database) == listed(other)


@pytest.mark.parametrize(
    "arguments",
    [
        (7,),
        (nx.Graph(),),
        (pd.DataFrame({"P(t)": []}),),
        (SMOKERS, 7),
        (SMOKERS, b"Smokes(Ana)"),
        (SMOKERS, [("Smokes", "Ana")]),
        (SMOKERS, np.eye(2)),
        (SMOKERS, None, pd.DataFrame({"Smokes": []})),
        (SMOKERS, None, [1.5]),
        (GraphBuilder([2]).build(), nx.Graph()),
    ],
    ids=range(10),
)
def test_anything_else_is_refused_by_its_type(arguments):
    with pytest.raises(EngineError, match="cannot be of the type"):
        infer(*arguments)


def test_networks_are_learned_from_graphs_frames_arrays_and_files(tmp_path):
    frame = pd.DataFrame({1: [0, 0, 1, 1] * 5, 0: [0, 0, 1, 0] * 5})
    frame.set_axis(["a", "b"], axis=1).to_csv(tmp_path / "d.csv", index=False)
    expected = BayesianNetwork({"b": ["a"]}).fit({"a": frame[1].tolist(), "b": frame[0].tolist()})
    for structure, data, child in (
        (nx.DiGraph([(1, 0)]), frame, "0"),
        (nx.DiGraph([("X0", "X1")]).edges, frame.to_numpy(), "X1"),
        ("b | a", tmp_path / "d.csv", "b"),
        (expected.to_networkx(), (tmp_path / "d.csv").read_text(), "b"),
    ):
        np.testing.assert_allclose(BayesianNetwork(structure).fit(data).table(child), expected.table("b"))
    assert list(MarkovNetwork(nx.Graph([(1, 0)])).fit(frame).to_networkx().edges) == [("1", "0")]
    with pytest.raises(EngineError, match="undirected"):
        BayesianNetwork(nx.Graph([(1, 0)]))


def test_tractable_models_match_columns_by_name(tmp_path):
    frame = pd.DataFrame({"a": [0, 1] * 40, "sky": ["sun", "sun", "rain", "fog"] * 20, "t": np.arange(80.0)})
    SPN().fit(frame).save(tmp_path / "m.json")
    spn = SPN.load(tmp_path / "m.json")
    assert spn.score(frame) == spn.score(frame[["t", "sky", "a"]]) == spn.score(frame.to_csv(index=False))
    with pytest.raises(EngineError, match="no column skies"):
        spn.score(frame.rename(columns={"sky": "skies"}))
    for odd in ("12,5", "#DIV/0!"):
        with pytest.raises(EngineError, match=f"mostly numbers, but also `{odd}`"):
            SPN().fit(f"a;t\n1;19\n0;20\n1;{odd}")
    forest, families = Forest([-1] + [0] * 79, ["n"] * 80), {"a": "bernoulli", "t": "gaussian"}
    fits = [TFLM(families, tol=0, max_iter=2).fit(forest, own) for own in (frame[["t", "a"]], dict(frame[["t", "a"]]))]
    assert fits[0].history_ == fits[1].history_


def test_learners_take_paths_text_and_objects(tmp_path):
    facts = "Friends(Ana, Bo)\nFriends(Cy, Di)\nSmokes(Ana)\nSmokes(Bo)\n"
    (tmp_path / "m.mln").write_text(SMOKERS)
    (tmp_path / "f.db").write_text(facts)
    objects = {"Friends": nx.DiGraph([("Ana", "Bo"), ("Cy", "Di")]), "Smokes": ["Ana", "Bo"]}
    forms = (facts, tmp_path / "f.db", [str(tmp_path / "f.db")], facts.splitlines(), objects)
    assert len({round(WeightLearner(tmp_path / "m.mln").fit(data).model_.rules[0].weight, 6) for data in forms}) == 1
    assert len({str(FOIL("Smokes").fit(data)) for data in forms}) == 1
