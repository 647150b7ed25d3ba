import re
from pathlib import Path

import numpy as np
import pytest
from scipy.special import logsumexp

from faultloc_engine import infer, read_model
from faultloc_engine.errors import FormatError, ModelError
from faultloc_engine.formats.bif import format_bif, parse_bif
from faultloc_engine.formats.uai import format_uai, parse_uai
from support.worlds import flat_marginals, joint_scores, random_graph, seeded

FIXTURES = Path(__file__).parents[2] / "fixtures" / "formats"
BIF, UAI = ((FIXTURES / f"engine-network.{kind}").read_text() for kind in ("bif", "uai"))


@pytest.mark.parametrize(
    ("kind", "evidence", "atom"),
    [
        ("bif", 'grass("very wet")', "rain(yes)"),
        ("bif", 'grass = "very wet"\n', "rain(yes)"),
        ("bif", {"grass": "very wet"}, "rain(yes)"),
        ("uai", "1 1 2", "X0(0)"),
        ("uai", "1\n1 1 2", "X0(0)"),
    ],
)
def test_the_stored_fixtures_answer_a_query(kind, evidence, atom):
    result = infer(FIXTURES / f"engine-network.{kind}", evidence)
    assert result[atom] == pytest.approx(0.6)
    assert result.log_z == pytest.approx(np.log(0.25))
    assert len(result.marginals) == 2


def test_bif_is_written_back_unchanged():
    assert format_bif(parse_bif(BIF)) == BIF


@pytest.mark.parametrize(
    "entries",
    [
        "table 0 0.5 0.25 0.375 0.75 0.125;",
        'property note = "a; b"; (no) 0.5, 0.375, 0.125; default 0, 0.25, 0.75; // comment\n',
    ],
)
def test_bif_tables_and_defaults(entries):
    assert format_bif(parse_bif(BIF[: BIF.index("(yes) 0,")] + entries + "}")) == BIF


@seeded(20)
def test_uai_keeps_the_distribution_of_any_graph(rng):
    graph, tables = random_graph(rng)
    scores = joint_scores(graph, tables)
    if scores.max() > -np.inf:
        result = infer(parse_uai(format_uai(graph)))
        np.testing.assert_allclose(list(result.marginals.values()), flat_marginals(scores), atol=1e-9)
        assert result.log_z == pytest.approx(logsumexp(scores))


def test_a_file_without_the_extension_is_known_by_its_first_word(tmp_path):
    for text in (BIF, UAI):
        (tmp_path / "model.txt").write_text(text)
        assert read_model(tmp_path / "model.txt").n_variables == 2


@pytest.mark.parametrize(
    ("parse", "text", "message"),
    [
        (parse_uai, UAI[:-7], "m:12: the file ends where a table should be"),
        (parse_uai, UAI.replace("0.8", "-1"), "m:9: `-1` is no potential"),
        (parse_uai, UAI.replace("2 0 1", "2 0 7"), "m:6: `7` is not a variable"),
        (parse_uai, UAI.replace("\n6\n", "\n5\n"), "m:11: the table over [0, 1] needs 6 entries"),
        (parse_uai, UAI + "3", "m:13: `3` is left over"),
        (parse_bif, BIF[:-3], "the file ends too soon"),
        (parse_bif, BIF.replace("| rain", "| rein"), "m:12: The variable rein is not declared. Did you mean rain?"),
        (parse_bif, BIF.replace("0.375", "0.9"), "m:12: The probabilities of grass given rain = no"),
        (parse_bif, BIF.replace("( rain ) {\n  table", "( rain | grass ) {\n default"), "cycle"),
    ],
    ids=range(9),
)
def test_mistakes_are_refused_with_their_place(parse, text, message):
    with pytest.raises(FormatError, match=re.escape(message)):
        parse(text, "m")


def test_a_wrong_state_in_the_evidence_is_named():
    with pytest.raises(ModelError, match=r"grass has no state dump\. Did you mean damp"):
        infer(parse_bif(BIF), {"grass": "dump"})
