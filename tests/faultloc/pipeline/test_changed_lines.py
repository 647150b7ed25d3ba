"""Which of the changed lines leads, where undoing edits cannot tell them apart."""

import pytest

from support.changes import SHOP, TESTS, cures, edit, places, rank, start
from support.repos import commit, write

pytestmark = pytest.mark.slow


@pytest.fixture
def root(tmp_path):
    return start(tmp_path / "shop", {"shop.py": SHOP, "test_shop.py": TESTS})


def test_the_line_that_reads_a_new_parameter_leads_back_to_the_call_that_sets_it(root):
    edit(root, "shop.py", "def discount(count)", "def discount(count, times=1)", "return RATE", "return RATE * times")
    edit(
        root,
        "shop.py",
        "total(price, count)",
        "total(price, count, times=1)",
        "discount(count)",
        "discount(count, count)",
    )
    ranking = rank(root)
    assert list(cures(ranking)) == ["shop.py:6"]
    call = next(suspect for suspect in ranking.lines if suspect.line == 12)
    assert call.score > 0.1
    assert call.why[0].endswith("reached from the edit at shop.py:6")
    assert "its function never reads the new parameter `times`" in call.why


def test_the_error_that_was_caught_comes_before_the_raise_that_reports_it(root):
    new = """\
    try:
        word = name.split()[1]
    except IndexError:
        raise ValueError("no name")
    return word.upper()"""
    edit(root, "shop.py", "    return name.upper()", new)
    assert places(rank(root)) == ["shop.py:18"]


def test_a_line_that_was_moved_with_a_slip_comes_before_the_gap_that_it_left(root):
    edit(root, "shop.py", "        return RATE", "        off = RATE + count - 10\n        return off", subject="grow")
    edit(
        root,
        "shop.py",
        "        off = RATE + count - 10\n",
        "",
        "    if count",
        "    off = RATE + count + 10\n    if count",
    )
    ranking = rank(root)
    assert list(cures(ranking)) == ["shop.py:7"]
    assert places(ranking) == ["shop.py:5"]


def test_of_a_statements_lines_the_rewritten_one_is_pointed_at(root):
    edit(root, "shop.py", "if count >= 10:", "if (\n        count < 0\n        or count > 10\n    ):")
    assert places(rank(root)) == ["shop.py:7"]


def test_a_forgotten_self_is_named(root):
    cart = """
        class Cart:
            def __init__(self):
                self._paid = False

            def pay(self):
                before = self._paid
                _paid = True
                return before != self._paid
    """
    write(root, {"cart.py": cart, "test_cart.py": "import cart\ndef test_pay(): assert cart.Cart().pay()\n"})
    assert "it sets a local `_paid` that nothing reads, and not `self._paid`" in rank(root).lines[0].why


def test_a_file_that_an_editor_turned_to_other_line_endings_hides_nothing(tmp_path):
    root = start(tmp_path, {"test_shop.py": TESTS})
    (root / "shop.py").write_bytes(SHOP.replace("\n", "\r\n").encode())
    commit(root, "from Windows", {})
    write(root, {"shop.py": SHOP.replace("    gross -= discount(count)\n", "")})
    assert [change.diff for change in rank(root).changes] == ["-    gross -= discount(count)\n"]


def test_a_print_leads_if_undoing_it_is_the_cure(root):
    guarded = "    try:\n        print(count.real, price.unit)\n"
    edit(
        root,
        "shop.py",
        "    gross = price * count\n",
        "    try:\n        gross = price * count\n    except AttributeError:\n        return 0\n",
        subject="guard",
    )
    edit(root, "shop.py", "    try:\n", guarded, "price * count", "count * price")
    first = rank(root).lines[0]
    assert first.line == 12
    assert first.score > 0.8
