"""Outcomes, messages and tracebacks of Python tests, and the fields of a request."""

import pytest

from faultloc_instrument.python import limits
from faultloc_instrument.python.postmortem import _last_stack
from faultloc_instrument.runs.run import Frame
from support.pyprojects import collect, interpreter, result, summary, tags, write

pytestmark = pytest.mark.slow

CART = '''
    def total(prices):
        """
        >>> total([1, 2])
        4
        """
        return sum(prices)  #: total

    def parse(text):
        try:
            return number(text)  #: parse
        except ValueError as error:
            raise KeyError(text) from error

    def number(text):
        return int(text)  #: number
'''


@pytest.mark.parametrize("version", ["3.9", "3.11"])  # with pytest 7, and the newest
def test_every_kind_of_test(tmp_path, version):
    root = write(
        tmp_path,
        {
            "cart.py": CART,
            "usage.txt": ">>> import cart\n>>> cart.number('x')\n1\n",
            "test_skipped.py": "import pytest\npytest.importorskip('nowhere')\n",
            "test_cart.py": """
                import unittest
                import cart, pytest

                def test_wrong():
                    assert cart.total([1, 2]) == 4

                def test_chained(): cart.parse("x")
                def test_long(): raise ValueError("x" * 10_000 + "\\udc80")
                def test_surrogate(): raise ValueError("\\udc80")
                def test_system_exit(): raise SystemExit(1)
                def test_no_raise():
                    with pytest.raises(ValueError): cart.number("1")

                @pytest.mark.parametrize("text", ["1", "a b|[/]\\n é"])
                def test_ids(text): cart.number(text)

                @pytest.mark.skip
                def test_skip(): pass
                @pytest.mark.xfail
                def test_xfail(): cart.number("x")
                @pytest.mark.xfail
                def test_xpass(): pass
                @pytest.mark.xfail(strict=True)
                def test_xpass_strict(): pass

                @pytest.fixture(scope="module")
                def broken(): cart.number("x")
                @pytest.fixture
                def untidy():
                    yield
                    cart.number("x")
                def test_setup(broken): pass
                def test_setup_again(broken): pass
                def test_teardown(untidy): pass
                def test_no_fixture(absent): pass

                class Case(unittest.IsolatedAsyncioTestCase):
                    async def test_async(self): self.assertEqual(cart.total([]), 1)

                class Subtests(unittest.TestCase):
                    def test_subtests(self):
                        for text in ("1", "x", "y", "2"):
                            with self.subTest(text): cart.number(text)
            """,
        },
    )

    run = collect(root, interpreter(version), test_args=("--doctest-modules", "--doctest-glob=*.txt"), recheck=False)

    assert summary(run) == {
        "test_skipped.py": "skipped",
        "cart.total": "assertion total",
        "usage.txt": "error number",
        "test_wrong": "assertion total",
        "test_chained": "error number parse",
        "test_long": "error",
        "test_surrogate": "error",
        "test_system_exit": "error",
        "test_no_raise": "assertion number",
        "test_ids[1]": "passed number",
        "test_ids[a b|[/]\\n \\xe9]": "error number",
        "test_skip": "skipped",
        "test_xfail": "skipped number",
        "test_xpass": "passed",
        "test_xpass_strict": "assertion",
        "test_setup": "error number",
        "test_setup_again": "error number",
        "test_teardown": "error number",
        "test_no_fixture": "error",
        "test_async": "assertion total",
        "test_subtests": "error number",
    }
    wrong, chained = result(run, "test_wrong"), result(run, "test_chained")
    assert (wrong.id, wrong.path, wrong.line) == ("test_cart.py::test_wrong", "test_cart.py", 4)
    assert wrong.message.startswith("AssertionError: assert 3 == 4\n")
    assert wrong.frames == (Frame("test_cart.py", 5, "test_wrong"),)
    assert [frame.line for frame in chained.frames] == [7, 12]
    assert chained.message.startswith("KeyError: 'x'\nCaused by ValueError: invalid literal")
    assert len(result(run, "test_long").message) == 4000
    assert result(run, "test_surrogate").message == "ValueError: \\udc80"
    assert result(run, "test_subtests").message.endswith("'x'")
    assert result(run, "test_subtests").frames[-1] == Frame("cart.py", 15, "number")
    assert "'absent' not found" in result(run, "test_no_fixture").message
    assert result(run, "cart.total").message == "DocTestFailure: total([1, 2])\nExpected: 4\nGot: 3"
    assert result(run, "cart.total").frames == (Frame("<doctest cart.py>", 3, "cart.total"),)
    assert (result(run, "cart.total").path, result(run, "cart.total").line) == ("cart.py", 3)
    assert result(run, "usage.txt").message.startswith("ValueError: invalid literal")
    assert result(run, "usage.txt").frames[-1] == Frame("cart.py", 15, "number")
    assert [source.path for source in run.sources if not source.is_test] == ["cart.py"]
    assert run.warnings == ()


def test_modules_that_fail_on_import(tmp_path):
    root = write(
        tmp_path,
        {
            "fine.py": "X = 1  #: fine\n",
            "raises.py": "import fine\nY = fine.X / 0  #: raises\nZ = 2  #: unreached\n",
            "typo.py": "X = 1\ndef f(:  #: typo\n",
            "tests/test_a.py": "import raises\n",
            "tests/test_b.py": "import typo\n",
            "tests/test_c.py": "from fine import Y\n",
            "tests/test_exit.py": "raise SystemExit(1)\n",
            "tests/test_d.py": "def test_runs(): pass\n",
            "tests/deep/conftest.py": "import typo\n",
            "tests/deep/test_e.py": "def test_cannot_run(): pass\n",
        },
    )

    run = collect(root)

    assert summary(run) == {
        "tests/test_a.py": "import fine raises",
        "tests/test_b.py": "import typo",
        "tests/test_c.py": "import fine",
        "tests/deep/conftest.py": "import typo",
        "tests/test_exit.py": "import",
        "test_runs": "passed",
    }
    assert result(run, "test_a.py").message == "ZeroDivisionError: division by zero"
    assert result(run, "test_b.py").frames == (Frame("tests/test_b.py", 1, "<module>"), Frame("typo.py", 2, "<module>"))


@pytest.mark.parametrize(
    ("files", "name"),
    [
        ({"conftest.py": "import cart\n"}, "conftest.py"),
        ({"pytest.ini": "[pytest]\naddopts = -p cart\n"}, "cart.py"),
        ({"pytest.ini": "[pytest]\nfilterwarnings = ignore::cart.Notice\n"}, "cart.py"),
    ],
)
def test_an_import_that_stops_pytest_from_starting(tmp_path, files, name):
    cart = "X = 1  #: before\nY = Z  #: error\n"
    root = write(tmp_path, {"cart.py": cart, "test_cart.py": "def test_it(): pass\n", **files})

    run = collect(root)

    assert summary(run) == {name: "import before error"}
    assert run.tests[0].frames[-1] == Frame("cart.py", 2, "<module>")


@pytest.mark.parametrize("recheck", [True, False])
def test_flaky_and_order_dependent_failures_are_told_apart(tmp_path, recheck):
    root = write(
        tmp_path / "project",
        {
            "cart.py": "items = []\ndef add():\n    items.append(1)\n    return len(items)\n",
            "test_cart.py": """
                import os, pathlib, cart

                def test_first(): assert cart.add() == 1
                def test_dependent(): assert cart.add() == 1
                def test_steady(tmp_path): assert cart.add() == 0
                def test_no_stray_children():
                    try: os.waitpid(-1, os.WNOHANG)
                    except ChildProcessError: return
                    assert False
                def test_flaky():
                    mark = pathlib.Path(os.environ["MARK"])
                    seen = mark.exists()
                    mark.touch()
                    assert seen
            """,
        },
    )

    run = collect(root, env={"MARK": str(tmp_path / "mark")}, recheck=recheck)

    assert [test.outcome for test in run.tests] == ["passed", "failed", "failed", "passed", "failed"]
    assert [test.id for test in run.tests if test.flaky] == ["test_cart.py::test_flaky"] * recheck
    if recheck:
        flaky, dependent = run.warnings
        assert flaky.startswith("Flaky") and flaky.endswith(": test_cart.py::test_flaky.")
        assert dependent.startswith("Order-dependent") and ": test_cart.py::test_dependent." in dependent
    else:
        assert run.warnings == ()


def test_only_some_tests_without_tracing(tmp_path):
    root = write(
        tmp_path,
        {
            "cart.py": CART,
            "conftest.py": "",
            "test_cart.py": "import cart\ndef test_a(): cart.number('x')\ndef test_b(): pass\n",
            "test_mended.py": "def test_c(): pass\n",
            "test_unwanted.py": "raise SystemError\n",
        },
    )
    only = ("test_cart.py::test_a", "test_cart.py::test_gone", "test_gone.py::test", "test_mended.py", "conftest.py")
    steps = []

    run = collect(root, only=only, trace=False, progress=lambda *step: steps.append(step))

    assert summary(run) == {"test_a": "error", "test_mended.py": "passed", "conftest.py": "passed"}
    assert result(run, "test_a").frames[-1] == Frame("cart.py", 15, "number")
    assert not any(len(ids) for ids in run.covered) and not tags(run, run.startup)
    assert steps[-1] == ("Running tests", 1, 1)
    assert collect(root, only=("test_gone.py::test",)).tests == ()


def test_a_hang_shortens_the_default_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "DEFAULT_TIMEOUT", 3.0)
    monkeypatch.setattr(limits, "SHORTENED_TIMEOUT", 1.0)
    test = "import cart, time\ndef test_a(): time.sleep(60)\ndef test_b(): time.sleep(60)\n"

    run = collect(write(tmp_path, {"cart.py": CART, "test_cart.py": test}))

    assert [test.message for test in run.tests] == [f"Timeout: still running after {limit} s" for limit in (3, 1)]


def test_one_job_switches_xdist_off(tmp_path):
    test = "import cart\ndef test_serial(worker_id): assert worker_id == 'master'\n"
    root = write(tmp_path, {"cart.py": CART, "test_cart.py": test})

    run = collect(root, interpreter(plugins=True), test_args=("-n", "2"), jobs=1)

    assert summary(run) == {"test_serial": "passed"}


@pytest.mark.parametrize("version", ["3.11", "3.12"])
def test_a_test_that_only_tracing_breaks_has_passed(tmp_path, version):
    files = {
        "cart.py": """
            import sys
            def watched():
                if hasattr(sys, "monitoring"):
                    return any(sys.monitoring.get_events(tool) for tool in range(6) if sys.monitoring.get_tool(tool))
                return sys.gettrace() is not None
        """,
        "test_cart.py": """
            import subprocess, sys, cart
            CHECK = [sys.executable, "-c", "import cart; assert not cart.watched()"]
            def test_here(): assert not cart.watched()
            def test_child(): subprocess.run(CHECK, check=True)
            def test_child_with_no_environment(): subprocess.run(CHECK, check=True, env={})
            def test_real(): assert cart.watched() is None
        """,
    }

    run = collect(write(tmp_path, files), interpreter(version))

    assert [(test.outcome, test.flaky) for test in run.tests] == [("passed", False)] * 3 + [("failed", False)]
    [warning] = run.warnings
    assert warning.startswith("Failed only while traced") and warning.count("::") == 3


def test_the_c_stack_of_a_crash_does_not_hide_the_python_one(tmp_path):
    dump = f"""Fatal Python error: Segmentation fault

Stack (most recent call first):
  File "{tmp_path.resolve()}/cart.py", line 3 in total

Current thread's C stack trace (most recent call first):
  Binary file "python3.14", at _Py_DumpStack+0x4d [0x49c1a1]
"""
    assert _last_stack(dump, tmp_path.resolve()) == [("cart.py", 3, "total")]
