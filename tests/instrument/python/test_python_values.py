"""The values of variables: how they are read, compared with passing tests, and worded."""

import collections
import dataclasses
import datetime
import decimal
import enum
import pathlib

import numpy as np
import pytest

from faultloc.evidence.values import Values
from faultloc_instrument.python.guest.display import LIMIT, MISSING, attribute, facts
from faultloc_instrument.python.guest.watch import names_in
from faultloc_instrument.python.journals import Process, Step
from faultloc_instrument.python.values import values_of
from faultloc_instrument.runs.run import Value
from support.pyprojects import collect, interpreter, write
from support.reruns import UNHURRIED


class Colour(enum.Enum):
    RED = 1


@dataclasses.dataclass
class Login:
    user: str
    password: str


Point = collections.namedtuple("Point", "x y")
LOOP = []
LOOP.append(LOOP)


@pytest.mark.parametrize(
    ("value", "shown"),
    [
        (None, "None"),
        (-1.5, "-1.5"),
        ("a\n", "'a\\n'"),
        ((1,), "(1,)"),
        (set(), "set()"),
        (list(range(1000)), "[0, 1, 2, 3, … 996 more]"),
        ({"to": None, "api_key": "k"}, "{'to': None, 'api_key': <hidden>}"),
        (LOOP, "[[[…]]]"),
        (1 << 20000, "<int of 20001 bits>"),
        (Colour.RED, "Colour.RED"),
        (Login("ann", "pw"), "Login(user='ann', password=<hidden>)"),
        (Point(1, 2), "Point((1, 2))"),
        (collections.Counter("aa"), "Counter({'a': 2})"),
        (decimal.Decimal("1.10"), "Decimal('1.10')"),
        (datetime.datetime(2020, 1, 2, tzinfo=datetime.UTC), "datetime(2020-01-02 00:00:00, aware)"),
        (pathlib.PurePosixPath("a"), "PurePosixPath('a')"),
        (KeyError("x"), "KeyError('x')"),
        (np.zeros((2, 30)), "<float64 array of shape (2, 30)>"),
        (np.int64(3), "3"),
        (int, "int"),
        (iter([1]), "<list_iterator>"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_values_as_text(value, shown):
    assert facts(value)[0] == shown


def test_text_is_bounded():
    for value in ("x" * 10**6, b"\0" * 10**6, [["y" * 100] * 100] * 100, {"k" * 100: 1}, 10**200):
        assert len(facts(value)[0]) <= LIMIT and "…" in facts(value)[0]


@pytest.mark.parametrize("base", [object, str, bytes, int, float, list, dict, tuple, set, Exception])
def test_no_code_of_the_project_runs(base):
    called = []
    names = [
        "repr",
        "str",
        "len",
        "iter",
        "getattribute",
        "getattr",
        "getitem",
        "eq",
        "hash",
        "bool",
        "format",
        "add",
        "index",
        "instancecheck",
    ]
    spies = {f"__{name}__": lambda *_, name=name: called.append(name) for name in names}
    spies |= {name: property(lambda _, name=name: called.append(name)) for name in ("__class__", "total", "args")}
    kind = type("Meta", (type,), {f"__{name}__": spies[f"__{name}__"] for name in names})("Spy", (base,), spies)
    spy = type.__call__(kind)
    called.clear()

    shown = [facts(value) for value in (spy, [spy], {1: spy}, kind, Login(spy, ""))]
    found = [attribute(owner, name) for owner in (spy, kind) for name in ("total", "absent")]

    assert called == []
    assert all("Spy" in text for text, _, _ in shown) or base is float
    assert all(value is MISSING for value in found)


def test_only_stored_attributes_are_read():
    class Slotted:
        __slots__ = ("set", "unset")
        rate = 3
        __private = 4

    slotted = Slotted()
    slotted.set = 1

    assert [attribute(slotted, name) for name in ("set", "unset", "rate", "__init__")] == [1, MISSING, 3, MISSING]
    assert attribute(type("Derived", (Slotted,), {})(), "__private") == 4
    assert (attribute(Point(1, 2), "y"), attribute(Login("a", "b"), "user"), attribute(np, "pi")) == (2, "a", np.pi)


@pytest.mark.parametrize(
    ("line", "names"),
    [
        ("x = order.to + n  # m", "order.to n"),
        ("self.x, y = f(a, key=b)", "f a b"),
        ("total += price", "total price"),
        ("size: int = len(items)", "len items"),
        ("seen[key] = value", "seen key value"),
        ("if a == b and not c >= 1e5:", "a b c"),
        ("for item in cart.items:", "cart.items"),
        ("with open(path) as stream:", "open path"),
        ("raise Bad(f'{name!r} is #{rank}', 'word')", "Bad name rank"),
        ("key: low <= high,", "key low high"),
        ("def f(a=b):", ""),
    ],
)
def test_the_names_that_a_line_reads(line, names):
    assert " ".join(".".join(name) for name in names_in(line)) == names


def contrast(failing, passing, extent="all"):
    def step(test, outcome, value, extent, depth):
        result = {"outcome": outcome, "values": [("a.py", 2, 1, extent, [{"x": facts(value, depth)}])]}
        return Step(("", 0), "alone", test, "", 0, Process(pathlib.Path()), result)

    others = [step(str(number), "passed", value, extent, 0) for number, value in enumerate(passing)]
    [value] = values_of([step("f", "failed", failing, "all", 2), *others], {"f"}, {other.id for other in others})
    return value.contrast


@pytest.mark.parametrize(
    ("failing", "passing", "words"),
    [
        (None, ["a", "b"], "never in 2 passing tests"),
        (None, ["a", None], ""),
        ("3", [1, 2, None], "only None or int in 3 passing tests"),
        (True, [False, False], "always False in 2 passing tests"),
        (7, [5], "it was 5 in one passing test"),
        (5, [5, 5], ""),
        (12, [1, 10, 3], "1 to 10 in 3 passing tests"),
        (4, [1, 10], ""),
        (0, [-1, 10], "never 0 in 2 passing tests"),
        (-2, [0, 10], "never negative in 2 passing tests"),
        (float("nan"), [1.0, 2.0], "never in 2 passing tests"),
        ([], [[1], [2]], "never empty in 2 passing tests"),
        ([1], [[2], [3]], ""),
        ([1], [[], []], "always empty in 2 passing tests"),
        ([1, 2, 3], [[1]] * 5, "length 1 in 5 passing tests"),
        ("c", ["a", "b"], ""),
        (Login("a", ""), [Login("b", "")], ""),
        (1, [], ""),
    ],
)
def test_how_passing_tests_differ(failing, passing, words):
    assert contrast(failing, passing) == words


def test_a_passing_test_that_was_watched_only_in_part_proves_no_never():
    assert contrast(None, [1, 2], extent="first") == ""


@pytest.mark.parametrize(("extent", "shown"), [("all", "3 (the last of 2 values)"), ("first", "3 (it varied)")])
def test_a_variable_that_changed_between_visits_says_so(extent, shown):
    result = {"outcome": "failed", "values": [("a.py", 2, 1, extent, [{"x": facts(1)}, {"x": facts(3)}])]}

    [value] = values_of([Step(("", 0), "alone", "f", "", 0, Process(pathlib.Path()), result)], {"f"}, ())

    assert value.shown == shown


def test_a_statement_shows_one_tests_values_and_the_differences_first():
    values = Values(
        [
            Value("a.py", 3, "dull", "n", "1"),
            Value("a.py", 3, "odd", "n", "2"),
            Value("a.py", 3, "odd", "order", "<Order>"),
            Value("a.py", 4, "odd", "order.to", "None", "never in 37 passing tests"),
            Value("a.py", 4, "odd", "width", "20"),
            Value("a.py", 5, "odd", "later", "0"),
        ]
    )

    assert values.of("a.py", 3, 4, focus=4) == (
        "`order.to` was None here; never in 37 passing tests",
        "`width` = 20",
        "`n` = 2",
    )
    assert values.of("b.py", 3, 4) == ()


@pytest.mark.slow
@pytest.mark.parametrize("version", ["3.11", "3.12"])
def test_values_of_a_real_run(tmp_path, version):
    files = {
        "ship.py": """
            MINIMUM = 10

            class Order:
                def __init__(self, to, password):
                    self.to, self.key = to, password

                def __repr__(self):
                    return "Order"

            def label(order):
                return order.to.title()

            def discount(quantities):
                total = 0
                for quantity in quantities:
                    if quantity > MINIMUM:
                        total += 1
                return total

            def fee(weight):
                if weight > 10:
                    return weight - 9
                return 0
        """,
        "conftest.py": UNHURRIED,
        "test_ship.py": """
            import pytest, ship

            @pytest.mark.parametrize("to", ["a", "b", None])
            def test_label(to): ship.label(ship.Order(to, "hunter2"))
            @pytest.mark.parametrize("quantities", [[1, 2], [3]])
            def test_none(quantities): assert ship.discount(quantities) == 0
            def test_bulk(): assert ship.discount([2, 10, 3]) == 1
            @pytest.mark.parametrize("weight", [1, 10, 12])
            def test_fee(weight): assert ship.fee(weight) % 2 == 0
        """,
    }

    values = Values(collect(write(tmp_path, files), interpreter(version)).values)

    assert values.of("ship.py", 11, 11) == ("`order.to` was None here; never in 2 passing tests",)
    assert values.of("ship.py", 16, 16) == ("`quantity` was 10 here; 1 to 3 in 2 passing tests", "`MINIMUM` = 10")
    assert values.of("ship.py", 18, 18) == ("`total` = 0",)
    assert values.of("ship.py", 22, 22) == ("`weight` was 12 here; 1 to 10 in 2 passing tests, at line 21",)
    assert values.of("ship.py", 5, 5)[1:] == ("`password` = <hidden>",)
