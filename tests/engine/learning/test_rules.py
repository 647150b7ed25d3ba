"""FOIL, and the readers of srlearn's files."""

import gzip
import random

import numpy as np
import pytest

from faultloc_engine import Database, EngineError, infer, parse_db
from faultloc_engine.learning.graphical import Samples, read_structure
from faultloc_engine.learning.relational import FOIL, DecisionTree, RDNBoost, read_srlearn
from support.learning import (
    DATA,
    GRANDPARENTS,
    PARENTS,
    family,
    labelled,
    machines,
    needs_data,
    related,
    solutions,
    town,
    true_atoms,
)


def clauses(model):
    return [line.split("  //")[0] for line in str(model).split("\n")]


def is_perfect(model, database):
    truth, predicted = model.evaluate(database)
    return np.array_equal(truth, predicted if predicted.ndim == 1 else predicted.argmax(axis=1)) and truth.any()


def test_grandparent_with_the_background_knowledge_of_parent():
    assert clauses(FOIL("Grand").fit(family(Grand=GRANDPARENTS))) == ["Parent(x, a) ^ Parent(a, y) => Grand(x, y)"]


@pytest.mark.slow
def test_grandparent_without_it_takes_four_clauses():
    model = FOIL("Grand").fit(family(with_parent=False, Grand=GRANDPARENTS))
    bodies = {frozenset(clause.split(" => ")[0].split(" ^ ")) for clause in clauses(model)}
    kin = ("Father", "Mother")
    assert bodies == {frozenset((f"{first}(x, a)", f"{second}(a, y)")) for first in kin for second in kin}


def test_a_recursive_definition_works_on_a_deeper_family():
    ancestors = set(PARENTS)
    for _ in range(3):
        ancestors |= {(a, c) for a, b in PARENTS for other, c in ancestors if other == b}
    model = FOIL("Anc").fit(family(Anc=ancestors))
    assert len(model.clauses_) == 2 and "Anc(" in clauses(model)[1].split("=>")[0]
    answer = model.infer([f"Parent(P{at}, P{at + 1})" for at in range(9)])
    assert {atom for atom, p in answer.marginals.items() if p} == {
        f"Anc(P{a},P{b})" for b in range(10) for a in range(b)
    }


def test_recursion_may_not_go_round_in_a_circle():
    # `Likes(y, x) => Likes(x, y)` covers every example, and proves none.
    database = Database()
    database.declare("Likes", "p", "p")
    database.declare("Wed", "p", "p")
    pairs = [(f"A{at}", f"B{at}") for at in range(8)]
    database.add_all("Likes", pairs + [pair[::-1] for pair in pairs])
    database.add_all("Wed", pairs[:4])
    model = FOIL("Likes").fit(database)
    truth, predicted = model.evaluate(database)
    assert predicted[truth == 1].sum() == sum(clause.positives for clause in model.clauses_) == 8


@pytest.mark.parametrize(
    ("holds", "clause"),
    [
        (lambda p, a: ("Smokes", (p,)) not in a and related(a, "Job", p) == ["Pilot"], {"!Smokes(x)", "Job(x, Pilot)"}),
        (lambda p, a: not related(a, "Friends", p), {"!Friends(x, _)"}),
        (lambda p, a: int(related(a, "Age", p)[0]) > 44, {"Age(x, a)", "a > 4"}),
    ],
)
def test_negation_constants_and_thresholds(holds, clause):
    database = labelled(town(0, 24, 2), "Odd", holds)
    model = FOIL("Odd").fit(database)
    (learned,) = clauses(model)
    literals = learned.split(" => ")[0].split(" ^ ")
    assert is_perfect(model, database) and len(literals) == len(clause)
    assert all(any(literal.startswith(start) for literal in literals) for start in clause)


def test_inequality_and_comparison_of_variables():
    siblings = {(b, c) for a, b in PARENTS for other, c in PARENTS if a == other and b != c}
    assert "x != y" in str(model := FOIL("Sib").fit(family(Sib=siblings))) and is_perfect(model, family(Sib=siblings))
    database = town(0, 12)
    ages = {person: int(related(true_atoms(database), "Age", person)[0]) for person in database.domains["person"]}
    database.declare("Older", "person", "person")
    database.add_all("Older", [(a, b) for a in ages for b in ages if ages[a] > ages[b]])
    assert clauses(FOIL("Older").fit(database)) == ["Age(x, a) ^ Age(y, b) ^ a > b => Older(x, y)"]


def test_modes_restrict_the_clauses():
    modes = ["Mother(+person, -person)", "Parent(+person, +person)"]
    assert clauses(FOIL("Grand", modes=modes).fit(family(Grand=GRANDPARENTS))) == [
        "Mother(x, a) ^ Parent(a, y) => Grand(x, y)"
    ]


def test_the_length_cut_off_refuses_to_memorise():
    # One thing in sixteen has none of four properties, and saying so takes longer than naming it.
    facts = [f"Bit{bit}(N{n})" for n in range(16) for bit in range(4) if n >> bit & 1]
    database = parse_db("\n".join(["thing = {N0, N15}", "Odd(N0)", *facts]))
    assert not FOIL("Odd").fit(database).clauses_
    assert [len(clause.body) for clause in FOIL("Odd", length_cutoff=False).fit(database).clauses_] == [4]


def test_an_imprecise_clause_reports_what_it_covers():
    database = labelled(town(3, 30, 2), "Odd", lambda p, a: ("Smokes", (p,)) in a and p[-1] not in "27")
    model = FOIL("Odd", max_literals=1, max_clauses=1, min_precision=0.5).fit(database)
    (x,), (clause,), atoms = model.target_.types, model.clauses_, true_atoms(database)
    covered = [
        ("Odd", (p,)) in atoms for p in database.domains["person"] if solutions(database, atoms, clause.body, {x: p})
    ]
    assert (clause.positives, clause.negatives) == (sum(covered), covered.count(False)) and clause.negatives


def test_worn_parts_as_a_decision_list_and_as_formulas():
    model = FOIL("Class").fit(machines())
    for database in machines():
        truth, predicted = model.evaluate(database)
        assert predicted.argmax() == truth[0]
    assert infer(model.to_mln(), "Worn(Axle)\nNotReplaceable(Axle)", "Class")["Class(Sendback)"] > 0.9999


@needs_data
@pytest.mark.parametrize("learner", [FOIL, DecisionTree])
@pytest.mark.parametrize("use_modes", [True, False])
def test_michalskis_trains(learner, use_modes):
    database, (target,), modes = read_srlearn(DATA / "srlearn" / "trains" / "train")
    assert is_perfect(learner(target, modes=modes if use_modes else None).fit(database), database)


@needs_data
def test_toy_cancer():
    folder = DATA / "srlearn" / "toy_cancer"
    train, test = (read_srlearn(folder / part, folder / "background.txt") for part in ("train", "test"))
    truth, predicted = RDNBoost("cancer", modes=train.modes).fit(train.database).evaluate(test.database)
    assert (predicted.round() == truth).all() and len(truth) == 5


FILES = {
    "bk.txt": 'useStdLogicVariables: true.\nimport: "modes.txt".\n// a comment\nmode: ill(+person).\n',
    "modes.txt": "mode: knows(+person, -person) maxPerInputVars=1.\nage(+person,#years). % more\n",
    "facts.txt": "knows(ana, bo). knows(bo,'cy jones').\nperson(di).\nage(ana, 3.5).  % years\nowns(bo, \"a%b\").\n",
    "pos.txt": "ill(ana).\n",
    "neg.txt": "ill(bo).\n",
}


def write(folder, files):
    for name, text in files.items():
        (folder / name).write_text(text)


def test_srlearns_layout(tmp_path):
    write(tmp_path, FILES)
    (tmp_path / "neg.txt").unlink()
    (tmp_path / "train_neg.txt.gz").write_bytes(gzip.compress(b"ill(bo).\r\n"))
    database, targets, modes = read_srlearn(tmp_path)
    assert (targets, modes) == (["ill"], ["knows(+person, -person)", "age(+person,#years)", "ill(+person)"])
    assert set(database.domains["person"]) == {"ana", "bo", "cy jones", "di"}
    assert database.predicates["owns"].types[0] == "person"
    assert {(a.predicate, a.args, value) for a, value in database if a.predicate != "knows"} == {
        ("age", ("ana", "3.5"), 1),
        ("owns", ("bo", "a%b"), 1),
        ("ill", ("ana",), 1),
        ("ill", ("bo",), 0),
    }


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"facts.txt": "knows(ana, bo).\nknows(ana"}, r"facts.txt:2: `knows\(ana` is not a fact"),
        ({"facts.txt": "knows(ana)."}, "facts.txt:1: knows takes 2"),
        ({"neg.txt": "ill(ana)."}, "both true and false"),
        ({"modes.txt": "knows(person, -person)."}, "modes.txt:1: .* is not a mode"),
        ({"modes.txt": "a(X) :- b(X)."}, "is a rule"),
        ({"modes.txt": 'import: "bk.txt".'}, "nested over"),
    ],
)
def test_bad_files_are_named(tmp_path, changed, message):
    write(tmp_path, FILES | changed)
    with pytest.raises(EngineError, match=message):
        read_srlearn(tmp_path)


def test_mangled_files_raise_only_our_errors(tmp_path):
    files = FILES | {"net.txt": "rain = {no, yes}\nwet | rain, hose\nrain -- hose\n", "rows.csv": "a,b\n1,x\n?,y\n"}
    rng, outcomes = random.Random(0), set()
    for _ in range(150):
        name = rng.choice(list(files))
        text = list(files[name])
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(text))
            text[at : at + rng.randint(0, 2)] = rng.choice(["", *"(),.'\"%#+-|{}=\n:é"])
        write(tmp_path, files | {name: "".join(text)})
        try:
            {"net.txt": read_structure, "rows.csv": Samples.read}.get(name, lambda p: read_srlearn(p.parent))(
                tmp_path / name
            )
            outcomes.add("read")
        except EngineError:
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}


@pytest.mark.parametrize(
    ("model", "facts", "message"),
    [
        (FOIL("Q"), "P(A)", "not declared"),
        (FOIL("P"), "!P(A)", "no true atom"),
        (FOIL("P"), "P(A)", "negative examples"),
        (FOIL("P"), "P(A)\n!P(B)\n0.5 Q(A)", "soft evidence"),
        (FOIL("P", modes=["Q(+other)"]), "P(A)\nQ(B)\nQ(A)", "does not fit the declaration"),
    ],
)
def test_mistakes_are_named(model, facts, message):
    with pytest.raises(EngineError, match=message):
        model.fit(parse_db(facts))
