"""Rankings built by hand, for the tests of reports and editors."""

from dataclasses import replace

from faultloc import state
from faultloc.ranking import Group, Ranking, Suspect, ranked
from faultloc_instrument.runs.run import Base, BlindSpot, Edit, Frame, Stack, TestResult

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


RATES = '{\n  "tax": 2\n}\n'
SLIP = "-        1 + RATE)\n+        1 - RATE)\n"


def changed_ranking(**changes):
    """One test passes without an edit of the cart and one of its data; the other failed before them."""
    total, count = cart_ranking().failures
    cured = (total.id,)
    best, *rest = cart_ranking().lines
    data = Suspect(2, "rates.json", 2, 2, "", 0.3, 0, 0, ("the failing test passes without this edit",))
    fields = {
        "failures": (
            replace(total, at_base="passed", command="pytest test_cart.py::test_total"),
            replace(count, at_base="failed"),
        ),
        "lines": ranked((best._replace(focus=8, values=("`net` = 10", "`RATE` = 0.2")), data, *rest[1:])),
        "sources": {CART_PATH: CART, "rates.json": RATES, "test_cart.py": TESTS},
        "base": Base("1a2b3c4" + "0" * 33, "merge base with origin/main"),
        "changes": (
            Edit(CART_PATH, 8, 8, SLIP, "9f8e7d6" + "0" * 33, "Add the tax", cured),
            Edit("rates.json", 2, 2, '-  "tax": 20\n+  "tax": 2\n', tests=cured),
        ),
    }
    return cart_ranking(**fields | changes)


def crashed_ranking():
    """A use after free in C, with a sanitizer's stacks."""
    text = "int get(int *p) {\n    return *p;\n}\nvoid drop(int *p) {\n    free(p);\n}\n"
    main = Frame("tests/t.c", 3, "main")
    freed = Stack("freed here", (main, Frame("lib.c", 5, "drop"), Frame("/lib/libasan.so", 0, "free")))
    frames = (main, Frame("lib.c", 2, "get"))
    test = TestResult("crash", "failed", "crash", "Crashed with SIGSEGV", frames, stacks=(freed,), command="./t crash")
    lines = (
        Suspect(1, "lib.c", 5, 5, "drop", 0.5, 1, 0, ("the memory was freed here",), (0,)),
        Suspect(2, "lib.c", 2, 2, "get", 0.3, 1, 0, ("the crash happened here",), (0,)),
    )
    return Ranking("default", True, 1, 0, (test,), lines, sources={"lib.c": text}, setup={"language": "c"})


def doubtful_ranking():
    """A sampled run with a blind spot, a guessed interpreter, and little probability on any line."""
    return cart_ranking(
        lines=ranked(cart_ranking().lines, 0.4),
        blind_spots=(BlindSpot("numba", "`kernel`, which Numba compiles", "Set NUMBA_DISABLE_JIT=1."),),
        extent="sampled",
        unrun=357,
        setup={"python": "/envs/py312/bin/python", "python_chosen_by": "tox's newest environment"},
    )


def passing_ranking():
    return Ranking("default", True, 42, 0, (), ())


def hostile_ranking(text):
    """`text` stands wherever a project's author could put it."""
    path = f"src/{text}.py"
    frames = (Frame(path, 1, text),)
    test = TestResult(f"t.py::t[{text}]", "failed", "error", text, frames, path, 1)
    suspect = Suspect(1, path, 1, text.count("\n") + 1, text, 0.5, 1, 0, (text, f"names `{text}`"), (0,), text)
    return Ranking(text, True, 1, 0, (test,), (suspect,), (Group((0,), (suspect,)),), (text,), {path: text})


def hostile_changes(text):
    """Likewise for commits, diffs, values, stacks and the set-up."""
    ranking = hostile_ranking(text)
    [test], [suspect] = ranking.failures, ranking.lines
    test = replace(test, kind="crash", stacks=(Stack(text, test.frames, text),), command=text, at_base="new")
    diff = "".join(f"{sign}{line}\n" for sign in "-+" for line in text.split("\n"))
    edits = (Edit(suspect.path, 1, 2, diff, text, text, (test.id,)), Edit(text, 0, 0, text, tests=(test.id,)))
    return replace(
        ranking,
        failures=(test,),
        lines=(suspect._replace(values=(text,)),),
        base=Base(text, text),
        changes=edits,
        blind_spots=(BlindSpot(text, text, text),),
        setup=dict.fromkeys(("python", "python_chosen_by", "project", "commit", "date"), text),
    )


def write_cart(root, ranking=None, newline="\n"):
    """Lay out the project of `cart_ranking`, and give the path of its source."""
    (root / CART_PATH).parent.mkdir(parents=True, exist_ok=True)
    (root / CART_PATH).write_text(CART, "utf-8", newline=newline)
    (root / "test_cart.py").write_text(TESTS)
    (root / "rates.json").write_text(RATES)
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
