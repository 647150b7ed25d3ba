"""A slip among many edits that only work together."""

import pytest

from faultloc.pipeline.localize import rivals
from faultloc.reports.table import render
from support.changes import edit, places, rank, start
from support.pyprojects import make_environment, site_packages
from support.repos import write

pytestmark = pytest.mark.slow

KINDS = """\
def kind(code, name, length):
    return {"code": code, "name": name, "length": length}


KINDS = [
    kind(1, "on", 3),
    kind(2, "off", 3),
    kind(3, "song", 2),
    kind(4, "stop", 1),
]


def find(name):
    return next(one for one in KINDS if one["name"] == name)


def encode(name):
    spec = find(name)
    padding = [0] * (spec["length"] - 1)
    return [spec["code"], *padding]
"""
AS_TUPLES = (
    *('def kind(code, name, length):\n    return {"code": code, "name": name, "length": length}\n', ""),
    *(
        "\n\nKINDS = [",
        'from collections import namedtuple\n\nKind = namedtuple("Kind", "code name length")\nKINDS = [',
    ),
    *(
        "    kind(",
        "    Kind(",
        'one["name"]',
        "one.name",
        'spec["length"]',
        "spec.length",
        'spec["code"]',
        "spec.code",
    ),
)
KIND_TESTS = """\
from kinds import encode
def test_on(): assert encode("on") == [1, 0, 0]
def test_song(): assert encode("song") == [3, 0]
def test_stop(): assert encode("stop") == [4]
"""


@pytest.mark.parametrize("plugin", ["", "import subprocess\ndef pytest_configure(): subprocess.run(['true'])\n"])
def test_one_entry_of_a_table_that_was_typed_anew(tmp_path, plugin):
    """The table runs on import. A plugin may start a program before that, which the repairs themselves may not."""
    python = make_environment(tmp_path / "env")
    write(site_packages(python), {"busy.py": plugin})
    files = {"kinds.py": KINDS, "test_kinds.py": KIND_TESTS, "pytest.ini": "[pytest]\naddopts = -p busy\n"}
    root = start(tmp_path / "p", files)
    edit(root, "kinds.py", *AS_TUPLES, '"song", 2', '"song", 7')
    ranking = rank(root, rivals=rivals, python=python)
    assert places(ranking) == ["kinds.py:7"]
    assert ranking.lines[0].hint.endswith('use `2` for `7`, as before: Kind(3, "song", 2),')
    assert [*filter(None, render(ranking, None).split("\n"))][1].endswith('kinds.py:7  Kind(3, "song", 7),')


SCREEN = """\
class Size:
    def __init__(self, columns):
        self.columns = columns


def rule(size, sign):
    return sign * size.columns


def centred(size, text):
    return text.center(size.columns)


def rows(size, text):
    count = len(text) // size.columns
    return count + 1


def banner(size):
    return rule(size, "=")
"""
SCREEN_TESTS = """\
from screen import *
def test_rule(): assert rule(Size(2), "-") == "--"
def test_centred(): assert centred(Size(3), "a") == " a "
def test_rows(): assert rows(Size(3), "abcd") == 2
def test_banner(): assert banner(Size(1)) == "="
"""


@pytest.mark.parametrize(
    ("pairs", "line", "reason"),
    [
        (
            (
                "self.columns = columns",
                "self.width = columns",
                "* size.columns",
                "* size.width",
                "(size.columns",
                "(size.width",
            ),
            15,
            "it still uses `columns`, which your change took away",
        ),
        (
            ("sign):\n    return sign * size.columns", "sign, gap):\n    return sign * (size.columns - gap)"),
            20,
            "it calls `rule`, whose parameters you changed",
        ),
    ],
)
def test_the_one_use_that_was_not_updated_comes_first(tmp_path, pairs, line, reason):
    root = start(tmp_path, {"screen.py": SCREEN, "test_screen.py": SCREEN_TESTS})
    edit(root, "screen.py", *pairs)
    if "gap" in pairs[1]:
        edit(root, "test_screen.py", '"-")', '"-", 0)')
    ranking = rank(root, rivals=rivals)
    assert places(ranking) == [f"screen.py:{line}"]
    assert reason in ranking.lines[0].why


def test_a_statement_that_was_lost_in_a_rewrite_is_put_back(tmp_path):
    old = """
        def words(text):
            found, word = [], ""
            for letter in text + " ":
                if letter == " ":
                    found += [word]
                    word = ""
                else:
                    word += letter
            return found
    """
    new = """
        def words(text, gap=" "):
            pieces, word = [], ""
            for sign in text + gap:
                if sign != gap:
                    word += sign
                    continue
                pieces.append(word)
            return pieces
    """
    tests = "from split import words\ndef test_one(): assert words('a') == ['a']\n"
    root = start(
        tmp_path, {"split.py": old, "test_split.py": tests + "def test_two(): assert words('a bc')[1] == 'bc'\n"}
    )
    write(root, {"split.py": new})
    first = rank(root, rivals=rivals).lines[0]
    assert (first.line, first.hint) == (7, 'all its tests pass if you put back `word = ""` after it')


def test_new_cases_in_a_test_s_data_are_not_blamed_for_the_new_code_that_they_show_up(tmp_path):
    tests = """
        from sign import sign
        def test_all():
            for row in open("tests/cases.txt"):
                assert sign(int(row.split()[0])) == int(row.split()[1])
    """
    code = "def sign(n):\n    return 1\n"
    root = start(tmp_path, {"sign.py": code, "conftest.py": "", "tests/test_s.py": tests, "tests/cases.txt": "5 1\n"})
    write(root, {"tests/cases.txt": "5 1\n-5 -1\n0 0\n"})
    edit(root, "sign.py", "    return 1", "    if n <= 0:\n        return -1\n    return min(n, 1)")
    assert places(rank(root, rivals=rivals)) == ["sign.py:2"]


def test_a_plugin_s_fixtures_serve_the_experiments_even_if_they_come_late(tmp_path):
    python = make_environment(tmp_path / "env")
    late = "import pytest\ndef pytest_configure():\n    globals()['two'] = pytest.fixture(name='two')(lambda: 2)\n"
    write(site_packages(python), {"early.py": "import pytest\n@pytest.fixture\ndef one(): return 1\n", "late.py": late})
    tests = "import add\ndef test_it(one, two): assert add.add(one, two) == 3\n"
    files = {"add.py": "def add(a, b):\n    return a + b\n", "pytest.ini": "[pytest]\naddopts = -p early -p late\n"}
    root = start(tmp_path / "p", {**files, "test_add.py": tests})
    edit(root, "add.py", "+", "-")
    ranking = rank(root, python=python)
    assert ([change.line for change in ranking.changes], ranking.setup["experiments"]) == ([2], "3")


def test_old_failures_take_no_room_from_the_one_that_matters(tmp_path):
    tests = "import add\n" + "".join(f"def test_old{n}(): assert not add\n" for n in range(6))
    root = start(tmp_path, {"add.py": "X = 1\n", "test_add.py": tests})
    write(
        root,
        {
            "add.py": "def add(a, b):\n    return a\n",
            "test_new.py": "import add\ndef test_it(): assert add.add(0, 1)\n",
        },
    )
    shown = render(rank(root), None)
    assert (shown.count("FAILED"), "test_it (new)" in shown) == (1, True)
    assert "\n  and 6 more, which already failed\n" in shown
