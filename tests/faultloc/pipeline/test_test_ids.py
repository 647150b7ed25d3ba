"""Parametrized tests, whose ids may differ in the private copy or in old code."""

import pytest

from support.changes import SHOP, at_base, cures, edit, rank, start

pytestmark = pytest.mark.slow

TABLE = """\
import pytest, shop
@pytest.mark.parametrize(("count", "due"), [
    (1, 5),
    (11, 45),
])
def test_total(count, due): assert shop.total(5, count) == due
"""


@pytest.fixture
def root(tmp_path):
    return start(tmp_path, {"shop.py": SHOP, "test_shop.py": TABLE})


@pytest.mark.parametrize("settings", ["", "addopts = -ra\n"], ids=["in a fork", "in a pytest of its own"])
def test_an_id_that_holds_the_projects_full_path(tmp_path, settings):
    tests = """
        import glob, os, pytest, shop
        @pytest.mark.parametrize("path", glob.glob(os.path.dirname(__file__) + "/*.txt"))
        def test_file(path): assert shop.total(5, 10) == int(open(path).read())
    """
    files = {"shop.py": SHOP, "test_shop.py": tests, "ten.txt": "40\n", "pytest.ini": "[pytest]\n"}
    root = start(tmp_path / "café", files)
    edit(root, "shop.py", ">= 10", "> 10")
    edit(root, "pytest.ini", "\n", "\n" + settings)
    assert list(cures(rank(root))) == ["shop.py:5"]


def test_a_new_case_is_new_and_has_not_failed_before(root):
    edit(root, "test_shop.py", "(1, 5),", "(1, 5), (10, 41),")
    assert at_base(rank(root)) == {"test_total[10-41]": "new"}


def test_a_case_whose_id_shows_the_slip(root):
    edit(root, "test_shop.py", "45", "54")
    edit(root, "shop.py", "price * count", "count * price")
    assert cures(rank(root)) == {"test_shop.py:4": ["test_total[11-54]"]}


def test_a_case_that_took_the_place_of_a_later_one_is_not_taken_for_it(root):
    edit(root, "test_shop.py", "(1, 5),\n    (11, 45),", "(10, 41),\n    (1, 5),")
    assert at_base(rank(root)) == {"test_total[10-41]": "new"}


@pytest.mark.parametrize("settings", ["", "addopts = -ra\n"], ids=["in a fork", "in a pytest of its own"])
def test_an_id_that_holds_the_projects_path_written_out(tmp_path, settings):
    tests = f"""
        import pytest, shop
        @pytest.mark.parametrize("home", [{str(tmp_path.resolve())!r}, "elsewhere"])
        def test_file(home): assert home == "elsewhere" or shop.total(5, 10) == 40
    """
    root = start(tmp_path, {"shop.py": SHOP, "test_shop.py": tests, "pytest.ini": "[pytest]\n"})
    edit(root, "shop.py", ">= 10", "> 10")
    edit(root, "pytest.ini", "\n", "\n" + settings)
    ranking = rank(root)
    assert (list(cures(ranking)), ranking.failures[0].at_base) == (["shop.py:5"], "passed")
