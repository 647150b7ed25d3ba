import codecs
import gzip
import re
from pathlib import Path

import pytest

from faultloc_engine import Database, parse_db, parse_mln, read_db, read_dbs, read_mln, write_db
from faultloc_engine.core import text as text_format
from faultloc_engine.errors import EngineError, FormatError
from faultloc_engine.formats.db import format_db
from support.worlds import random_problem, seeded

FIXTURES = Path(__file__).parents[2] / "fixtures" / "formats"
MODEL = parse_mln("Smokes(person)\nFriends(person, person)\nLives(person, city!)")
FACTS = "Friends(Ana, Zoë)\n!Smokes(Ana)\n"


@seeded(30)
def test_a_written_database_reads_back_the_same(rng):
    model, database, _ = random_problem(rng, max_unknown=None, exclusive=False)
    assert format_db(parse_db(format_db(database), model)) == format_db(database)


def test_the_stored_fixture_opens(tmp_path):
    model = read_mln(FIXTURES / "engine-model.mln")
    first, second = read_dbs(FIXTURES / "engine-facts.db", model)
    assert str(first.dense("Smokes", -1).tolist()) == "[1.0, 0.0, nan, 0.25, -1.0]"
    assert second.true_rows("Friends").tolist() == [[0, 1]]
    write_db([first, second], tmp_path / "again.db")
    assert [len(database) for database in read_dbs(tmp_path / "again.db", model)] == [5, 1]


@pytest.mark.parametrize("constant", ['say "hi"', "a, b)", "back\\slash", "two\nlines", "// no comment", "", "1.5"])
def test_any_constant_survives_writing(constant):
    database = Database(MODEL)
    database.add("Smokes", constant)
    assert parse_db(format_db(database), MODEL).domains["person"].constants == [constant]


@pytest.mark.parametrize(
    "data",
    [
        FACTS.encode("utf-8-sig"),
        FACTS.encode("utf-16"),
        codecs.BOM_UTF16_BE + FACTS.encode("utf-16-be"),
        FACTS.encode("utf-16-le"),
        FACTS.encode("utf-32"),
        FACTS.replace("ë", "e\u0308").encode(),
        FACTS.replace("\n", "\r\n").encode(),
        FACTS.replace("\n", "\r").encode(),
        gzip.compress(FACTS.encode(), mtime=0),
        "\n \t\n  Friends ( Ana ,\u00a0Zoë ) . // why\n\n! Smokes(Ana)\n0 Smokes(Ana)".encode(),
    ],
    ids=range(10),
)
def test_encodings_line_ends_and_spaces_change_nothing(tmp_path, data):
    (tmp_path / "f.db").write_bytes(data)
    assert format_db(read_db(tmp_path / "f.db", MODEL)) == "!Smokes(Ana)\nFriends(Ana,Zoë)\n"


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (FACTS.encode("latin-1"), "f.db:1: the byte 0xeb is not UTF-8"),
        (b"PK\3\4\0\0 and so on", "binary file"),
        (gzip.compress(FACTS.encode(), mtime=0)[:-9], "cannot be read"),
        (gzip.compress(b" " * 5000, mtime=0), "too long to read"),
        (b"Smokes(A)\n---\nSmokes(B)", "divides it into 2 databases"),
    ],
    ids=range(5),
)
def test_unreadable_files_are_explained(tmp_path, monkeypatch, data, message):
    monkeypatch.setattr(text_format, "MAX_BYTES", 1000)
    (tmp_path / "f.db").write_bytes(data)
    with pytest.raises(FormatError, match=message):
        read_db(tmp_path / "f.db", MODEL)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("Smoke(Bo)", "Did you mean Smokes?"),
        ("Smokes(Ana, Bo)", "takes 1 argument but is given 2"),
        ("!Smokes(Ana)", "Smokes(Ana) is false here but true on line 1"),
        ("Lives(Ana, Rome)", "the fact on line 2 are both true"),
        ("1.5 Smokes(Bo)", "1.5 is no probability"),
        ("Smokes(Bo", "is not a fact"),
        ("Eve = mother(Ana)", "a function value"),
    ],
)
def test_mistakes_are_refused_with_their_place(line, message):
    with pytest.raises(EngineError, match=rf"^f\.db:3: .*{re.escape(message)}"):
        parse_db("Smokes(Ana)\nLives(Ana, Oslo)\n" + line, MODEL, "f.db")


def test_without_declarations_arguments_that_share_constants_share_a_type():
    database = parse_db("city = {Oslo, Rome}\nLives(Ana, Oslo)\nSmokes(Bo)\nFriends(Ana, Bo)\nFriends(Bo, Cy)")
    assert list(map(str, database.predicates.values())) == [
        "Lives(type1, city)",
        "Smokes(type1)",
        "Friends(type1, type1)",
    ]
