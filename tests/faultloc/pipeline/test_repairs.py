"""Small repairs tell apart the lines of new code, and have no effect outside the private copy."""

import re
import socket

import pytest

from faultloc.models import find_model
from faultloc.pipeline.localize import rank_run, rivals
from faultloc.reports.table import render
from faultloc_instrument.collect import collect
from faultloc_instrument.experiments.isolation import with_changes
from faultloc_instrument.request import Request
from faultloc_instrument.runs.run import is_exchange
from support.changes import SHOP, TESTS, edit, places, rank, start
from support.pyprojects import interpreter, interpreter_with, make_environment, site_packages
from support.repos import faultloc, ranking_json, write

pytestmark = pytest.mark.slow

REBATE = """

def rebate(price, count):
    least = 10
    spare = count - least
    steps = min(spare + 1, 1)
    earned = max(steps, 0)
    return earned * RATE
"""
MORE = "def test_many(): assert total(7, 20) == 130\ndef test_few(): assert total(5, 9) == 45\n"


@pytest.fixture
def root(tmp_path):
    return start(tmp_path / "shop", {"shop.py": SHOP, "test_shop.py": TESTS + MORE})


def with_rebate(root, *pairs):
    """The discount moves to a new function with a slip. Undoing the call cures the tests, whichever line is wrong."""
    edit(root, "shop.py", "-= discount(count)", "-= rebate(price, count)", "name.upper()\n", f"name.upper()\n{REBATE}")
    edit(root, "shop.py", *pairs)


@pytest.mark.parametrize(
    ("old", "new", "line", "hint"),
    [
        ("least = 10", "least = 11", 21, "use 10 for 11: least = 10"),
        ("count - least", "count - price", 22, "use `least` for `price`: spare = count - least"),
        ("min(spare", "max(spare", 23, "use `min` for `max`: steps = min(spare + 1, 1)"),
        ("max(steps", "max(spare", 24, "use `steps` for `spare`: earned = max(steps, 0)"),
    ],
)
def test_the_new_line_that_one_word_repairs_comes_first(root, old, new, line, hint):
    with_rebate(root, old, new)
    ranking = rank(root, rivals=rivals)
    assert places(ranking) == [f"shop.py:{line}"]
    assert ranking.lines[0].hint.endswith(hint)


@pytest.mark.parametrize(
    ("old", "new", "hint"),
    [
        ("len(self.items) - 1", "len(self.items)", "use `len(self.items) - 1` for `len(self.items)`"),
        ("self.is_full()", "self.is_full", "use `is_full()` for `is_full`"),
        ("self.last = at", "last = at", "use `self.last` for `last`"),
    ],
)
def test_something_that_was_left_out_is_put_in(root, old, new, hint):
    cart = """
        class Cart:
            items, last = (), None

            def is_full(self):
                return len(self.items) > 2

            def add(self, item):
                if self.is_full():
                    return None
                self.items += (item,)
                at = len(self.items) - 1
                self.last = at
                return self.last
    """
    tests = "import cart\ndef test_add(): assert list(map(cart.Cart().add, 'abcd')) == [0, 1, 2, None]\n"
    write(root, {"cart.py": cart.replace(old, new), "test_cart.py": tests})
    assert hint in rank(root, rivals=rivals).lines[0].hint


def test_a_repair_that_only_switches_a_line_off_makes_no_clear_leader(root):
    code = """
        def fee(order, count):
            due = 3 if count > 1 else 5
            if order.is_rushed:
                due *= count
            return due - order.is_paid
    """
    tests = """
        import fees, types
        def test_fee(): assert fees.fee(types.SimpleNamespace(is_rushed=True, is_paid=False), 4) == 3
    """
    write(root, {"fees.py": code, "test_fees.py": tests})
    run = with_changes(request := Request(root, python=interpreter(), isolate=True), collect(request), 600, rivals)
    changes = {trial.change for trial in run.repairs if trial.line == 3}
    assert "make the condition false" in changes and any(map(is_exchange, changes))
    assert rank_run(run, *find_model("default", root)).lines[0].score < 0.7


def test_a_failed_try_at_mending_an_old_failure_is_blamed_only_if_a_repair_shows_it(tmp_path):
    """The test fails in the very same words with the change and without."""
    tests = "from shop import *\ndef test_ten(): assert total(5, 10) == 40\n" + MORE.split("\n")[1]
    root = start(tmp_path, {"shop.py": SHOP.replace("return RATE", "return 0"), "test_shop.py": tests})
    edit(root, "shop.py", "price * count", "count * price")
    request = Request(root, python=interpreter(), isolate=True)
    assert with_changes(request, collect(request), 600, rivals).edits == ()
    with_rebate(root, "count - least", "price - least")
    ranking = rank(root, rivals=rivals)
    assert (ranking.failures[0].at_base, places(ranking)) == ("failed", ["shop.py:22"])
    assert "use `count` for `price`" in ranking.lines[0].hint


def test_a_repair_is_kept_in_the_saved_run(root):
    with_rebate(root, "count - least", "count - price")
    faultloc(root, "collect", "--python", interpreter(), "--budget", 600, "--output", "saved.run")
    first = ranking_json(root, "--from", "saved.run")["lines"][0]
    assert (first["line"], first["hint"]) == (
        22,
        "all its tests pass if you use `least` for `price`: spare = count - least",
    )


def test_without_pytest(tmp_path):
    tests = """
        import unittest, shop
        class Shop(unittest.TestCase):
            def test_ten(self): self.assertEqual(shop.total(5, 10), 40)
            def test_few(self): self.assertEqual(shop.total(5, 9), 45)
    """
    root = start(tmp_path, {"shop.py": SHOP, "test_shop.py": tests})
    with_rebate(root, "count - least", "count - price")
    assert "use `least` for `price`" in rank(root, rivals=rivals, python=interpreter_with()).lines[0].hint


def test_none_is_tried_where_undoing_has_named_the_line(root):
    edit(root, "shop.py", ">= 10", "> 10")
    ranking = rank(root, rivals=rivals)
    assert (places(ranking), ranking.lines[0].hint) == (["shop.py:5"], "")


@pytest.mark.parametrize(
    ("imports", "deed"),
    [
        ("import os", "os.remove(MARK)"),
        ("import os", "open(MARK, 'w').close()"),
        ("import subprocess", "subprocess.run(['rm', MARK])"),
        ("import socket", "socket.socket(socket.AF_UNIX).connect(MARK + '.socket')"),
        ("import socket; link = socket.socket(socket.AF_UNIX); link.connect(MARK + '.early')", "link.send(b'!')"),
        ("import psycopg2", "psycopg2.drop(MARK)"),
    ],
)
def test_a_change_that_would_act_outside_the_copy_is_given_up(root, tmp_path, tmp_path_factory, imports, deed):
    """Forcing the condition would do the deed, which no version that the user wrote does."""
    (mark := tmp_path_factory.mktemp("out") / "mark").write_text("kept")
    python = make_environment(tmp_path / "env")
    unheard = "import ctypes\ndef drop(path): ctypes.CDLL(None).unlink(path.encode())\n"
    write(site_packages(python), {"psycopg2.py": unheard})
    with_rebate(root, "RATE = 10", f"MARK = {str(mark)!r}; {imports}\nRATE = 10")
    edit(root, "shop.py", "    return earned * RATE", f"    if count < 0:\n        {deed}\n    return earned")
    with socket.socket(socket.AF_UNIX) as late, socket.socket(socket.AF_UNIX) as early:
        for server, name in ((late, "socket"), (early, "early")):
            server.bind(f"{mark}.{name}")
            server.listen(200)
            server.setblocking(False)
        lines = (root / "shop.py").read_text().split("\n")
        rank(root, rivals=lambda run: {("shop.py", lines.index("    if count < 0:") + 1): 1.0}, python=python)
        assert mark.read_text() == "kept"
        assert not list(accepted(late))
        assert not any(link.recv(1) for link in accepted(early))


def accepted(server):
    while True:
        try:
            link, _ = server.accept()
        except BlockingIOError:
            return
        with link:
            yield link


def test_a_parameter_that_was_not_passed_on(root):
    edit(root, "shop.py", "def discount(count)", "def discount(count, times=1)", "return RATE", "return RATE * times")
    edit(root, "shop.py", "total(price, count)", "total(price, count, times=1)")
    write(root, {"test_more.py": "import shop\ndef test_twice(): assert shop.total(5, 10, times=2) == 30\n"})
    ranking = rank(root, rivals=lambda run: {("shop.py", 12): 1.0})
    assert ranking.lines[0].hint.endswith("pass on `times`: gross -= discount(count, times=times)")


@pytest.mark.parametrize(
    "pairs",
    [
        ("def rebate", "@__import__('functools').cache\ndef rebate"),
        ("    return earned", "    while earned < 0:\n        pass\n    return earned"),
        ("    return earned", "    if earned < 0:\n        __import__('os')._exit(3)\n    return earned"),
    ],
    ids=["fills a cache", "hangs", "dies"],
)
def test_a_repair_is_found_though_a_change_that_is_screened_before_it(root, pairs):
    with_rebate(root, "count - least", "count - price", *pairs)
    lines = (root / "shop.py").read_text().split("\n")
    slip = lines.index("    spare = count - price") + 1
    later = {("shop.py", line): 1.0 for line in range(slip + 1, len(lines))}
    ranking = rank(root, rivals=lambda run: {**later, ("shop.py", slip): 0.3})
    assert "use `least` for `price`" in next(suspect.hint for suspect in ranking.lines if suspect.line == slip)


TALLY = """\
def tally(rows):
    counts = []
    for row in rows:
        row = row.rstrip("!")
        size = 0
        for cell in row.split(","):
            if cell.isdigit():
                size += int(cell)
            else:
                size += 1
        size *= 2
        size -= 1
        counts.append(size)
    return counts


def total(rows):
    counts = tally(rows)
    return sum(counts)
"""


@pytest.mark.parametrize(
    ("old", "new", "hint"),
    [
        ("    return counts", "        return counts", "unindent the statement"),
        ("        counts.append", "    counts.append", "indent the statement"),
        ("    else:\n                size += 1", "else:\n            size += 1", "indent its `else`"),
        ("size *= 2\n        size -= 1", "size -= 1\n        size *= 2", "swap it and the next statement"),
        ("rstrip", "lstrip", "use `strip` for `lstrip`"),
        ("size += int", "size = int", "use `+=` for `=`"),
        ("row = row.rstrip", "row.rstrip", "use `row =` before it"),
        ("return sum", "sum", "use `return` before it"),
    ],
)
def test_a_slip_of_the_pen_in_a_new_file(root, old, new, hint):
    test = "import tally\ndef test_total(): assert tally.total(['a,3,b,c,7!', '5,5']) == 44\n"
    write(root, {"tally.py": TALLY.replace(old, new), "test_tally.py": test})
    assert f"if you {hint}" in rank(root, rivals=rivals).lines[0].hint


def test_a_line_that_was_right_where_it_came_from_may_be_wrong_in_a_new_function(root):
    spare = "\n\ndef rebate(spare):\n    count = spare + 11\n    if count >= 10:\n        return RATE\n    return 0\n"
    edit(root, "shop.py", SHOP[SHOP.index("\n\ndef discount") : SHOP.index("\n\ndef total")], "")
    edit(root, "shop.py", "discount(count)", "rebate(count - 10)", "name.upper()\n", "name.upper()\n" + spare)
    request = Request(root, python=interpreter())
    assert rivals(with_changes(request, collect(request)))["shop.py", 16] > 0.02


def test_a_pattern_in_a_new_constant(root):
    code = """
        import re
        PAIR = re.compile(r"(\\w+), +(\\w+)")
        def last(text):
            found = PAIR.search(text)
            return found[2] if found else ""
    """
    write(root, {"pairs.py": code, "test_pairs.py": "import pairs\ndef test_last(): assert pairs.last('a,b') == 'b'\n"})
    assert r"if you use `\w+), *` for `\w+), +`" in rank(root, rivals=rivals).lines[0].hint


def test_a_new_parameter_that_a_call_of_several_lines_leaves_out(root):
    edit(root, "shop.py", "def discount(count)", "def discount(count, times=1)", "return RATE", "return RATE * times")
    edit(root, "shop.py", "total(price, count):", "total(price, count, times=1, **more):\n    assert times")
    edit(root, "shop.py", "-= discount(count)", "-= discount(\n        count,\n        **more,\n    )")
    write(root, {"test_more.py": "import shop\ndef test_twice(): assert shop.total(5, 10, times=2) == 30\n"})
    first = rank(root, rivals=rivals).lines[0]
    assert "it does not pass on `times` to `discount`" in first.why
    assert "if you pass on `times`" in first.hint


def test_a_slip_behind_the_edit_that_cures_is_the_first_thing_on_the_screen(root):
    with_rebate(root, "count - least", "count - price")
    rows = list(filter(None, render(rank(root, rivals=rivals), None).split("\n")))
    assert re.fullmatch(r"The likeliest slip \(\d\d%\): shop.py:22  spare = count - price", rows[1])
    assert rows[2].endswith("without this edit:")


def test_a_line_that_should_have_been_edited_too_is_found_by_its_repair(tmp_path):
    """The new limit is set and tested, but the old number still stands where it was to be used."""
    code = "def fee(count):\n    is_free = count >= 10\n    return 0 if is_free else 5\n"
    tests = "from fees import fee\ndef test_ten(): assert fee(10) == 0\ndef test_one(): assert fee(1) == 5\n"
    root = start(tmp_path, {"fees.py": code, "test_fees.py": tests})
    more = "(count, is_member=False):\n    least = 10\n    if is_member:\n        least //= 2\n"
    edit(root, "fees.py", "(count):\n", more)
    edit(root, "test_fees.py", "def test_one", "def test_member(): assert fee(5, True) == 0\ndef test_one")
    first = rank(root, rivals=rivals).lines[0]
    assert (first.line, first.hint.partition(" if you ")[2]) == (5, "use `least` for `10`: is_free = count >= least")
