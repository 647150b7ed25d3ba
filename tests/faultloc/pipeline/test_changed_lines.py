"""Which of the changed lines leads, where undoing edits cannot tell them apart."""

import textwrap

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


def test_an_old_return_that_is_put_back_does_not_clear_the_new_lines_after_it(root):
    new = "    loud = name.upper()\n    if not loud:\n        return '?'\n    return name"
    edit(root, "shop.py", "    return name.upper()", new)
    ranking = rank(root)
    assert list(cures(ranking)) == ["shop.py:17"]
    assert next(suspect.score for suspect in ranking.lines if suspect.line == 20) > 0.05


def test_the_line_that_gave_a_name_the_wrong_kind_of_value_comes_before_the_line_that_raises(root):
    edit(root, "shop.py", "    return name.upper()", "    word = name.split()\n    return word.upper()")
    assert places(rank(root)) == ["shop.py:17"]


BOX = """\
class Box:
    def __init__(self, width, height):
        self.area = width * height
        self.width = width
        self.height = height

    def describe(self):
        text = f"{self.width}x{self.height}"
        text += f" {self.area}"
        return text
"""
BOX_TEST = "import box\ndef test_box(): assert box.Box(2, 3).describe() == '2x3 6'\n"


def test_an_attribute_that_is_given_another_parameter_is_named(root):
    write(root, {"box.py": BOX.replace("self.height = height", "self.height = width"), "test_box.py": BOX_TEST})
    first = rank(root).lines[0]
    assert first.line == 5
    assert "it sets `height` to `width`, though there is a parameter `height`" in first.why


@pytest.mark.parametrize(
    ("lost", "sign"),
    [
        ("        self.height = height\n", "`height` used to be set here"),
        ("        return text\n", "its function now ends without a `return`"),
    ],
)
def test_what_a_lost_line_did_is_named_even_without_experiments(root, lost, sign):
    commit(root, "box", {"box.py": BOX, "test_box.py": BOX_TEST})
    edit(root, "box.py", lost, "", "width * height", "height * width", 'f"{self.width}x', 'f"{self.width:d}x')
    assert sign in rank(root, isolate=False).lines[0].why


@pytest.mark.parametrize(
    ("check", "leads"),
    [("show(capsys)\n    assert capsys.readouterr().out == '1'", True), ("assert show(0) == 2", False)],
)
def test_a_print_is_suspect_only_if_the_test_reads_what_is_printed(root, check, leads):
    test = f"from show import show\ndef test_show({'capsys' * leads}):\n    {check}\n"
    write(root, {"show.py": "def show(x):\n    y = 1\n    print(y)\n    return y\n", "test_show.py": test})
    assert (next(suspect.score for suspect in rank(root).lines if suspect.line == 3) > 0.1) == leads


@pytest.mark.parametrize(
    ("call", "is_named"),
    [("discount(count)", True), ("discount(count, 1)", False), ("discount(*[count])", False)],
)
def test_a_call_that_the_change_forgot_to_give_a_new_parameter(root, call, is_named):
    edit(
        root, "shop.py", "-= discount(count)", f"-= {call}", "discount(count):", "discount(count, *more):", subject="x"
    )
    edit(root, "shop.py", "*more", "times=1", "return RATE", "return RATE * times")
    edit(root, "shop.py", "total(price, count)", "total(price, count, times=1)")
    write(root, {"test_more.py": "import shop\ndef test_twice(): assert shop.total(5, 10, times=2) == 30\n"})
    first = rank(root).lines[0]
    assert ((first.line, first.why[0]) == (12, "it does not pass on `times` to `discount`")) == is_named


def test_a_line_of_a_moved_block_that_was_indented_otherwise_is_named(root):
    loop = "for n in range(count):\n    gross += price\n    gross -= n // 9 * RATE\n"
    old = "    gross = price * count\n    gross -= discount(count)\n"
    edit(root, "shop.py", old, "    gross = 0\n    if count:\n" + textwrap.indent(loop, " " * 8), subject="loop")
    moved = textwrap.indent(loop, " " * 4).replace("        gross -=", "    gross -=")
    edit(root, "shop.py", "    if count:\n" + textwrap.indent(loop, " " * 8), moved, "RATE = 10", "RATE = 5 * 2")
    write(root, {"test_more.py": "import shop\ndef test_more(): assert shop.total(5, 11) == 35\n"})
    first = rank(root, isolate=False).lines[0]
    assert (first.line, first.why[1]) == (14, "it follows the same line as before, but is indented otherwise")
