"""Seeded faults, against full runs of the faulty code."""

import shutil
from dataclasses import replace

import pytest

from faultloc_corpora.corpus import Corpus
from faultloc_corpora.mutations import Mutator
from faultloc_corpora.parallel import Workers
from faultloc_corpora.rebuild import rebuild, write_list
from faultloc_corpora.seeding import seed_faults
from faultloc_instrument.collect import run_tests
from faultloc_instrument.errors import CollectionError
from faultloc_instrument.runs.run import Source
from faultloc_instrument.trees import parse
from support.deep import c_project, committed, project
from support.pyprojects import snapshot

CART = """\
def total(cart, first_price, last_price):
    if cart.is_empty:
        return 0

    cart.add_item(first_price)

    cart.add_gift(last_price)
    return round_up(first_price, last_price) + round_down(1, 2)
"""
BANK = {
    "bank.py": """
        def withdraw(balance, amount):
            if amount > balance:
                return balance
            balance -= amount
            return balance

        def interest(balance, rate):
            gain = balance * rate
            gain //= 100
            return balance + gain

        def unused(x):
            return x + 1
        """,
    "test_bank.py": """
        from bank import *
        def test_withdraw():
            assert withdraw(10, 3) == 7
        def test_too_much():
            assert withdraw(10, 11) == 10
        def test_interest():
            assert interest(200, 5) == 210
        def test_broken_already():
            assert withdraw(1, 1) == interest(1, 1)
        """,
}


def faults(path, text, line):
    tree = parse(Source(path, text))
    kinds = Mutator(tree).mutants(tree.owner[line])
    return {kind: [mutant.applied(tree.source.lines).text for mutant in mutants] for kind, mutants in kinds.items()}


@pytest.mark.parametrize(
    ("line", "kind", "old", "new"),
    [
        (5, "variable", "add_item(first_price)", "add_item(last_price)"),
        (5, "member", "add_item(", "add_gift("),
        (8, "function", "round_up(", "round_down("),
        (8, "arguments", "up(first_price, last_price)", "up(last_price, first_price)"),
        (8, "expression", " + ", " - "),
        (5, "omission", "    cart.add_item(first_price)\n\n", ""),
        (2, "omission", "    if cart.is_empty:\n        return 0\n\n", ""),
    ],
)
def test_each_kind_of_slip_leaves_tidy_code(line, kind, old, new):
    assert CART.replace(old, new) in faults("cart.py", CART, line)[kind]


def test_no_fault_empties_a_block_or_looks_odd():
    assert "omission" not in faults("cart.py", CART, 3)
    made = faults("m.py", "def f(aa, ab):\n    return aa - 1 if aa == ab else ab\n", 2)
    texts = [text for texts in made.values() for text in texts]
    assert texts and not any(odd in text for text in texts for odd in ("- 0", "aa == aa", "ab == ab", "True"))


@pytest.mark.slow
def test_seeded_runs_equal_full_runs_and_seeding_resumes(tmp_path):
    request, corpus = committed(project(tmp_path / "bank", BANK)), Corpus(tmp_path / "corpus")
    before = snapshot(request.root)
    assert seed_faults(request, corpus, 2, Workers(1)).kept == 2
    first = {path: path.stat().st_mtime_ns for path in corpus.folder.glob("*.run")}
    assert seed_faults(request, corpus, 4, Workers(1)).kept == 4 == len(corpus.bugs())
    assert all(path.stat().st_mtime_ns == written for path, written in first.items())
    assert snapshot(request.root) == before
    assert {bug.omission for bug in corpus.bugs()} == {True, False}
    original = (request.root / "bank.py").read_text().split("\n")
    for bug in corpus.bugs():
        run = bug.load()
        source = run.sources[run.index["bank.py"]]
        changed = next(n for n, (a, b) in enumerate(zip(original, source.lines, strict=False), 1) if a != b)
        assert bug.origin == "seeded" and changed < 12
        assert set(bug.faults["bank.py"]) & ({changed - 1, changed} if bug.omission else {changed})
        assert set(run.history.age.tolist()) == {1}
        copy = shutil.copytree(request.root, tmp_path / bug.name)
        (copy / "bank.py").write_text(source.text)
        full = run_tests(replace(request, root=copy.resolve())).keeping(range(3))
        assert [(t.id, t.outcome, t.frames) for t in run.tests] == [(t.id, t.outcome, t.frames) for t in full.tests]
        assert [ids.tolist() for ids in run.covered] == [ids.tolist() for ids in full.covered]

    write_list(tmp_path / "bugs.tsv", corpus.bugs()[:1])
    summary = rebuild(tmp_path / "bugs.tsv", tmp_path, tmp_path / "again", request, Workers(1))["bank"]
    assert summary.kept == 1 and [bug.faults for bug in Corpus(tmp_path / "again/bank").bugs()] == [
        corpus.bugs()[0].faults
    ]


@pytest.mark.slow
def test_without_a_passing_test_the_cause_is_named(tmp_path):
    request = committed(
        project(tmp_path / "bank", {**BANK, "test_bank.py": "import bank\ndef test():\n    bank.unused()\n"})
    )
    with pytest.raises(CollectionError, match=r"No test passes.*TypeError"):
        seed_faults(request, Corpus(tmp_path / "corpus"), 1, Workers(1))


@pytest.mark.slow
def test_faults_are_seeded_in_c(tmp_path, monkeypatch):
    request, corpus = committed(c_project(tmp_path / "grade", monkeypatch)), Corpus(tmp_path / "corpus")
    assert seed_faults(request, corpus, 2, Workers(1)).kept == 2
    for bug in corpus.bugs():
        run = bug.load()
        assert list(bug.faults) == ["grade.c"] and run.having("failed") and len(run.tests) == 2
        assert run.sources[run.index["grade.c"]].text != (request.root / "grade.c").read_text()
