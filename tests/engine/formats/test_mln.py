import math
import re
from pathlib import Path

import pytest

from faultloc_engine import infer, parse_mln, read_mln, write_mln
from faultloc_engine.errors import FormatError
from faultloc_engine.formats.mln import format_mln
from support.worlds import random_problem, seeded

FIXTURE = Path(__file__).parents[2] / "fixtures" / "formats" / "engine-model.mln"
HEAD = "Smokes(person)\nFriends(person, person)\n"


def rules(text):
    return [str(rule) for rule in parse_mln(HEAD + text).rules]


@seeded(36)
def test_a_written_model_reads_back_the_same(rng):
    model = random_problem(rng, max_unknown=None)[0]
    again = parse_mln(format_mln(model))
    assert (again.rules, again.predicates) == (model.rules, model.predicates)


def test_the_stored_fixture_opens_and_is_written_back_unchanged(tmp_path):
    model = read_mln(FIXTURE)
    assert (len(model.rules), len(model.utilities), model.predicates["Treat"].action) == (6, 1, True)
    assert model.domains["city"].constants == ["Oslo", "São Paulo", "bonn"]
    write_mln(model, tmp_path / "again.mln")
    assert (tmp_path / "again.mln").read_text(encoding="utf-8") == FIXTURE.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1e-2 Smokes(x) /* a\nb */ =>\n  Smokes(y) // c", ["0.01 Smokes(x) => Smokes(y)"]),
        ("-.5 (Smokes(x)\n v Smokes(y))\n ^ Smokes(z)", ["-0.5 (Smokes(x) v Smokes(y)) ^ Smokes(z)"]),
        ("Smokes(x)\nSmokes(Ana).", ["Smokes(x)", "Smokes(Ana)."]),
        ('2 Friends(1, "a // b")', ['2.0 Friends(1, "a // b")']),
        ("1 *Smokes(x) v Smokes(+y)", ["1.0 Smokes(x) v Smokes(+y)", "1.0 !Smokes(x) v Smokes(+y)"]),
        ("@5 Smokes(x)\n#fixweight\n1 Smokes(x)\n2 Smokes(x)", ["@5.0 Smokes(x)", "@1.0 Smokes(x)", "2.0 Smokes(x)"]),
        ("log(2/2) Friends(?x, bo) ^ ?x =/= bo", ['0.0 Friends(x, "bo") ^ !(x = "bo")']),
        ("logx(0) Smokes(x)", ["-100.0 Smokes(x)"]),
        ("Boss(person) 1 0\nRich(person) 2 1", ["Boss(x0).", f"{math.log(2)} Rich(x0)"]),
        ("Smokes(person)\n1 Smokes(person)", ["1.0 Smokes(person)"]),
    ],
)
def test_statements(text, expected):
    assert rules(text) == expected


def test_domains_ranges_and_constants_in_formulas():
    model = parse_mln("n = {-1, ..., 2, 7}\nn = {8...10}\nc = {A,\n B}\nP(n, c)\n1 P(x, C)")
    assert model.domains["n"].constants == ["-1", "0", "1", "2", "7", "8", "9", "10"]
    assert model.domains["c"].constants == ["A", "B", "C"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 Smokse(x)", "Smokse is not declared. Did you mean Smokes?"),
        ("1 Friends(x)", "Friends takes 2 arguments but is given 1"),
        ("Smokes(person, person)", "already declared as Smokes(person)"),
        ("1 Smokes(x).", "both a weight and the period"),
        ("1,5 Smokes(x)", "decimal comma"),
        ("1e99 Smokes(x)", "make the formula or its negation hard"),
        ("log(0) Smokes(x)", "not a finite number"),
        ("1 Smokes(x) ^", "it ends too soon"),
        ("1 Smokes(x) Smokes(y)", "`Smokes(y)` is not expected"),
        ("1 Smokes(mother(x))", "a function term"),
        ("person mother(person)", "a function declaration"),
        ("1 Friends(x, y) ^ x < y", "a comparison of numbers"),
        ("1 Friends(x, x + 1)", "arithmetic"),
        ("P(Smokes(x)) = 0.3", "a probability constraint"),
        ("Likes(person, food?)", "at-most-one"),
        ('#include "other.mln"', "directive #include"),
        ("1 Smokes(x) v y = z", "y has no type"),
        ("1 EXIST Ana Smokes(Ana)", "follows a quantifier"),
        ("utility Smokes(x)", "needs a number"),
        ("n = {1, ..., 99999999999}", "at most 10,000,000"),
        ("1 " + "!" * 5000 + "Smokes(x)", "nested more than 50 deep"),
        ("/* open", "never closed"),
    ],
    ids=lambda value: value[:24],
)
def test_mistakes_and_unsupported_constructs_are_refused_with_their_place(line, message):
    with pytest.raises(FormatError, match=rf"^m\.mln:4: .*{re.escape(message)}"):
        parse_mln(HEAD + "\n" + line, "m.mln")


def test_a_variable_of_two_types_is_refused():
    with pytest.raises(FormatError, match="x is both a t and a u"):
        parse_mln("P(t)\nQ(u)\n1 P(x) v Q(x)")


def test_formulas_without_a_weight_count_as_zero_and_say_so():
    result = infer(HEAD + "Smokes(Ana) => Smokes(Bo)", query="Smokes")
    assert result["Smokes(Bo)"] == 0.5
    assert "without a weight" in result.warnings[0]
