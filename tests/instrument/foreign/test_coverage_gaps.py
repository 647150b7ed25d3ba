"""What coverage.py counts for the wrong test or for none, on data that it wrote."""

import os
import subprocess
import sys

import pytest
from coverage import CoverageData

from faultloc_instrument.foreign import read_foreign
from support.cprojects import lines, outcomes, result
from support.repos import write

SHIP = """
    def rates():
        return {"kg": 2}
    def fee(weight):
        base = 5
        if weight > 10:
            base += weight - 9
        return base
    def note():
        return "x"
    """


def measure(root, files, **variables):
    write(root, files)
    env = {**os.environ, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "COVERAGE_CORE": "ctrace", **variables}
    arguments = ("pytest", "-p", "pytest_cov.plugin", "--cov=ship", "--cov-context=test")
    subprocess.run([sys.executable, "-m", *arguments, "--junitxml=report.xml"], cwd=root, env=env, capture_output=True)
    return read_foreign([*root.glob(".coverage"), root / "report.xml"], root)


def spots(run):
    return [(spot.kind, *spot.tests) for spot in run.blind_spots]


@pytest.mark.slow
def test_a_static_context_a_shared_fixture_and_an_installed_copy(tmp_path):
    files = {
        ".coveragerc": "[run]\ncontext = py313",
        "src/ship/__init__.py": SHIP,
        "env/site-packages/ship/__init__.py": SHIP,
        "tests/conftest.py": """
            import pytest, ship
            @pytest.fixture(scope="session")
            def table(): return ship.rates()
            @pytest.fixture
            def rate(table): return table["kg"]
            """,
        "tests/test_ship.py": """
            import pytest, ship
            def test_first(table): assert ship.fee(1)
            @pytest.mark.parametrize("text", ["a|b"])
            def test_later(rate, text): assert ship.fee(1) == rate
            def test_apart(): assert ship.fee(11)
            """,
    }
    run = measure(tmp_path, files, PYTHONPATH="env/site-packages")

    assert [lines(run, test, "src/ship/__init__.py") for test in outcomes(run)] == [{2, 4, 5, 7}] * 2 + [{4, 5, 6, 7}]
    later = result(run, "tests.test_ship.test_later[a|b]")
    assert (later.outcome, later.path, later.line) == ("failed", "tests/test_ship.py", 4)
    assert run.by_path(run.startup)["src/ship/__init__.py"].tolist() == [1, 3, 8]
    assert (run.warnings, run.blind_spots) == ((), ())

    write(tmp_path, {"src/ship/__init__.py": "# edited since\n"})
    run = read_foreign([tmp_path / ".coverage"], tmp_path)
    assert "differs from src/ship/__init__.py" in run.warnings[0] and run.sources[0].lines[0] == "def rates():"


@pytest.mark.slow
def test_a_subprocess_and_a_fixture_without_a_context(tmp_path):
    tests = """
        import subprocess, sys, pytest, ship
        def run(script): return subprocess.check_output([sys.executable, "-m", "coverage", "run", script])
        @pytest.fixture
        def table(): return ship.rates()
        def test_outside(): assert run("main.py") == 7
        def test_fixture(table): assert not table
        def test_inside(): assert not ship.note()
        """
    rc = "[run]\ndynamic_context = test_function\nparallel = true\nsource = ."
    write(tmp_path, {".coveragerc": rc, "ship.py": SHIP, "test_ship.py": tests, "main.py": "import ship; ship.fee(12)"})
    script = '"$0" -m coverage run -m pytest --junitxml=report.xml; "$0" -m coverage combine'
    env = {**os.environ, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "COVERAGE_CORE": "ctrace"}
    subprocess.run(["sh", "-c", script, sys.executable], cwd=tmp_path, env=env, capture_output=True)

    run = read_foreign([tmp_path / ".coverage"], tmp_path)

    assert spots(run) == [("subprocess", "test_ship.test_outside"), ("fixtures", "test_ship.test_fixture")]
    assert 6 in lines(run, "test_ship.test_outside", "ship.py") and 2 in lines(run, "test_ship.test_fixture", "ship.py")
    assert lines(run, "test_ship.test_inside", "ship.py") == {9}


@pytest.mark.slow
@pytest.mark.parametrize(("fault", "error"), [("x = {}['b']", "KeyError: 'b'"), ("x = = 1", "SyntaxError: invalid")])
def test_an_import_error_that_stops_pytest_before_any_test(tmp_path, fault, error):
    run = measure(tmp_path, {"ship.py": f"y = 1\n{fault}\n", "test_ship.py": "import ship\ndef test_a(): pass\n"})

    (test,) = run.tests
    assert (test.kind, test.frames[-1].path, test.frames[-1].line) == ("import", "ship.py", 2)
    assert test.message.startswith(error) and 2 in lines(run, test.id, "ship.py") and not run.blind_spots


@pytest.mark.parametrize(
    ("call", "ran", "noticed"),
    [
        ("fee(12)", [], True),  # the earlier test took all its lines
        ("getattr(ship, 'fee')(12)", [6], True),  # a function's later line without its first
        ("note()", [9], False),  # the two tests really have nothing in common
        ("fee(12)", [4, 5, 6, 7], False),
    ],
)
def test_one_context_for_each_line(tmp_path, call, ran, noticed):
    tests = f"import ship\ndef test_a(): ship.fee(1)\ndef test_b(): assert not ship.{call}\n"
    cases = '<testcase classname="test_ship" name="test_a"/><testcase classname="test_ship" name="test_b"><failure/>'
    write(
        tmp_path, {"ship.py": SHIP, "test_ship.py": tests, "report.xml": f"<testsuite>{cases}</testcase></testsuite>"}
    )
    data = CoverageData(tmp_path / ".coverage")
    for name, numbers in (("test_a", [4, 5, 7]), ("test_b", ran)):
        data.set_context(f"test_ship.py::{name}|run")
        data.add_lines({str(tmp_path / "ship.py"): numbers})

    run = read_foreign([tmp_path / ".coverage"], tmp_path)

    assert spots(run) == [("contexts",)] * noticed
    assert not noticed or lines(run, "test_ship.test_b", "ship.py") >= {4, 5, 7}
