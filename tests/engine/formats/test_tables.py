import numpy as np
import pytest

from faultloc_engine import Database, add_array, parse_mln, read_table
from faultloc_engine.errors import ContradictionError, FormatError, ModelError
from faultloc_engine.formats.db import format_db
from faultloc_engine.formats.evidence import read_evidence

MODEL = parse_mln("Smokes(person)\nFriends(person, person)")


def facts(database):
    return sorted(format_db(database).splitlines())


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("friends.csv", "Ana,Bo\nBo,Cy,0.5\n"),
        ("friends.csv", "person, person, value\r\n\r\n Ana , Bo , TRUE\r\n,,\r\nBo,Cy,50%"),
        ("Friends.csv", 'sep=;\n"Ana";"Bo";1;;\nBo;Cy;0,5\n'),
        ("friends.tsv", "# from\tto\nAna\tBo\nBo\tCy\t0.5\n"),
        ("facts.csv", "predicate,a,b\nFriends,Ana,Bo\nFriends,Bo,Cy,0.5\n"),
        ("facts.tsv", "head\trelation\ttail\nAna\tFriends\tBo\nBo\tFriends\tCy\t0.5\n"),
    ],
)
def test_the_layouts_of_a_table_agree(tmp_path, name, text):
    (tmp_path / name).write_bytes(text.encode())
    assert facts(read_table(tmp_path / name, MODEL)) == ["0.5 Friends(Bo,Cy)", "Friends(Ana,Bo)"]


def test_an_empty_cell_in_a_value_column_is_unknown(tmp_path):
    (tmp_path / "smokes.csv").write_text("person,value\nAna,no\nBo,\n")
    assert facts(read_table(tmp_path / "smokes.csv", MODEL)) == ["!Smokes(Ana)", "?Smokes(Bo)"]


def test_triples_need_no_declarations(tmp_path):
    (tmp_path / "t.tsv").write_text("Ana\tlikes\tBo\nBo\tfears\tAna\t?\n")
    assert facts(read_table(tmp_path / "t.tsv")) == ["?fears(Bo,Ana)", "likes(Ana,Bo)"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Ana,Bo\nCy\n", r"csv:2: Friends takes 2 arguments"),
        ("Ana,Bo\nAna,Bo,maybe\n", r"csv:2: `maybe` is no value"),
        ("from,to\nAna,Bo\nBo,Cy\n", r"csv:1: cannot tell whether `from, to` is a header or a fact"),
        ("person,value\nAna,1\n", "csv:1: the header has too few columns"),
        ("value,person,person\n1,2,3\n", "csv:1: the columns are not in the order"),
        ('Ana,"Bo\nBo,Cy"\n', "Check the quotes"),
    ],
)
def test_mistakes_are_refused_with_their_place(tmp_path, text, message):
    (tmp_path / "friends.csv").write_text(text)
    with pytest.raises(FormatError, match=message):
        read_table(tmp_path / "friends.csv", MODEL)


def test_an_array_lists_every_atom():
    database = Database(MODEL)
    add_array(database, "Smokes", [1, 0, np.nan, 0.5])
    assert facts(database) == ["!Smokes(1)", "0.5 Smokes(3)", "?Smokes(2)", "Smokes(0)"]
    with pytest.raises(ModelError, match=r"shape \(2, 2\), but its domains have the sizes \(4, 4\)"):
        add_array(database, "Friends", np.eye(2))


def test_files_of_several_formats_are_joined(tmp_path):
    np.savez(tmp_path / "a.npz", Smokes=[True, False], person=["Ana", "Bo"], Friends=[["Ana", "Bo"]])
    (tmp_path / "edges.txt").write_text("Bo\tCy\n")
    (tmp_path / "b.db").write_text("Smokes(Cy)")
    files = [tmp_path / "a.npz", f"Friends={tmp_path / 'edges.txt'}", tmp_path / "b.db"]
    expected = ["!Smokes(Bo)", "Friends(Ana,Bo)", "Friends(Bo,Cy)", "Smokes(Ana)", "Smokes(Cy)"]
    assert facts(read_evidence(files, MODEL)) == expected
    (tmp_path / "b.db").write_text("Smokes(Bo)")
    with pytest.raises(ContradictionError, match=r"b\.db: Smokes\(Bo\) is given as both false and true"):
        read_evidence(files, MODEL)


def test_pickled_arrays_are_not_loaded(tmp_path):
    np.save(tmp_path / "Smokes.npy", np.array([{}], object))
    with pytest.raises(FormatError, match="cannot be read as NumPy data"):
        read_evidence([tmp_path / "Smokes.npy"], MODEL)
