"""Rankings built by hand, for the tests of reports and editors."""

from dataclasses import replace

from faultloc import state
from faultloc.ranking import Group, Ranking, Suspect
from faultloc_instrument.runs.run import Frame, TestResult

CART_PATH = "my shop/cärt #1.py"
CART = """\
RATE = 0.2
\x0c
def total(prices):
    label = "🛒 größe"
    net = sum(prices)
    # the tax
    return net * (
        1 - RATE)

def count(items):
    return len(items)
"""
TESTS = "def test_total():\n    assert total([10]) == 12\n\ndef test_count():\n    assert count([]) == 1\n"

ATTACKS = (
    "</script><script>window.hacked=1</script><img src=x onerror=window.hacked=1><!--",
    "\x1b[31m\x1b]0;title\x07\x9b2J\u202e\u2028\0\udc80",
    "\n::error file=x::forged\r::stop-commands::x\n  ::add-mask::y ##[error]forged %0A::debug::z",
    "` `` ``` \n```\n# head | cell \\| [link](command:run) ![i](http://a.test/i.png) <b>b</b> **b** _i_ ~~s~~ $x$",
    "[other](1) {0} www.a.test me@a.test @someone #12 :smile: &lt; $data \\",
)


def failure(name, line, message):
    frames = (Frame("test_cart.py", line + 1, name), Frame("/usr/lib/other.py", 3, "helper"))
    return TestResult(f"test_cart.py::{name}", "failed", "assertion", message, frames, "test_cart.py", line)


def cart_ranking(**changes):
    lines = (
        Suspect(1, CART_PATH, 7, 8, "total", 0.5, 1, 0, ("run by the failing test", "changes `RATE`"), (0,), "use +"),
        Suspect(2, CART_PATH, 4, 4, "total", 0.2, 1, 3, ("named like the test",), (0,)),
        Suspect(3, CART_PATH, 11, 11, "count", 0.09, 1, 7, ("in the traceback",), (1,)),
        Suspect(4, CART_PATH, 5, 5, "total", 0.06, 1, 3, ("run by 3 passing tests",), (0,)),
        Suspect(5, CART_PATH, 1, 1, "", 0.01, 2, 40, ("read by the failing tests",), (0, 1)),
    )
    failures = failure("test_total", 1, "assert 8.0 == 12\nmore detail"), failure("test_count", 4, "assert 0 == 1")
    return replace(Ranking("default", True, 40, 1, failures, lines, sources={CART_PATH: CART}), **changes)


def grouped_ranking():
    lines = cart_ranking().lines
    return cart_ranking(groups=(Group((0,), lines[:2]), Group((1,), (lines[2]._replace(rank=1, score=0.8),))))


def passing_ranking():
    return Ranking("default", True, 42, 0, (), ())


def hostile_ranking(text):
    """`text` stands wherever a project's author could put it."""
    path = f"src/{text}.py"
    test = TestResult(f"t.py::t[{text}]", "failed", "error", text, (Frame(path, 1, text),), path, 1)
    suspect = Suspect(1, path, 1, text.count("\n") + 1, text, 0.5, 1, 0, (text, f"names `{text}`"), (0,), text)
    return Ranking(text, True, 1, 0, (test,), (suspect,), (Group((0,), (suspect,)),), (text,), {path: text})


def write_cart(root, ranking=None, newline="\n"):
    """Lay out the project of `cart_ranking`, and give the path of its source."""
    (root / CART_PATH).parent.mkdir(parents=True, exist_ok=True)
    (root / CART_PATH).write_text(CART, "utf-8", newline=newline)
    (root / "test_cart.py").write_text(TESTS)
    state.save_ranking(root, ranking or cart_ranking())
    return root / CART_PATH


def write_failing_project(root):
    """A project that really runs. Its fault is on line 3 of `sign.py`, which no passing test reaches."""
    root.mkdir(parents=True, exist_ok=True)
    (root / "sign.py").write_text("def sign(x):\n    if x < 0:\n        return 0\n    return 1\n")
    (root / "test_sign.py").write_text(
        "from sign import sign\ndef test_up():\n    assert sign(2) == 1\ndef test_down():\n    assert sign(-2) == -1\n"
    )
    return root / "sign.py"
