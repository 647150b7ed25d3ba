"""Experiments on real test processes."""

import time
from dataclasses import replace

import pytest

from faultloc_instrument.collect import run_tests
from faultloc_instrument.errors import InputError
from faultloc_instrument.experiments import try_changes
from support.deep import c_project, marked, project
from support.pyprojects import OWN_VERSION, interpreter, snapshot

pytestmark = pytest.mark.slow

SHAPES = {
    "shapes.py": """
        from __future__ import annotations
        import functools

        LIMIT = 4  # constant
        DOUBLE = 2 * LIMIT

        def logged(function):
            @functools.wraps(function)
            def wrapper(*arguments):
                return function(*arguments)
            return wrapper

        @logged
        @functools.lru_cache(maxsize=None)
        def adult(age: Unknown):
            return age > 18  # decorated

        class Base:
            def __init__(self):
                self.tag = "base"

        class Box(Base):
            strict = True  # attribute
            tag = "box"

            def __init__(self):
                self.__size = 1
                super().__init__()  # super

            if LIMIT:
                pass
            else:
                pass

            @property
            def size(self):
                return self.__size + 1  # private

        def scaler(factor):
            def scale(x):
                x *= factor  # closure
                return x
            return scale

        keep = scaler(3)

        def outer(items):
            def inner(item: Unknown):
                if (item and  # nested
                        item != "é"):
                    return 1
                return 0
            return sum(map(inner, items))

        def forget(table, key):
            del table[key]  # guard

        def register(name):
            return name.upper()  # importing

        NAME = register("a")

        def pad(text, width=3):  # default
            return text.ljust(width)

        def late():
            import lazy
            return lazy.sign(0)

        try:
            import no_such_module
        except ImportError:
            def fallback(x):
                return x < 1  # fallback
        """,
    "lazy.py": """
        def sign(x):
            return x > 0  # lazy
        """,
    "test_shapes.py": """
        from shapes import *
        def test_constant(): assert DOUBLE == 10
        def test_decorated(): assert adult(18)
        def test_attribute(): assert not Box.strict
        def test_super(): assert Box().tag == "box"
        def test_private(): assert Box().size == 1
        def test_closure(): assert keep(2) == 2
        def test_nested(): assert outer(["", "a"]) == 2
        def test_guard(): forget({}, 1)
        def test_importing(): assert NAME == "a"
        def test_default(): assert pad("") == "    "
        def test_lazy(): assert late()
        def test_fallback(): assert fallback(1)
        """,
    "test_sound.py": """
        from shapes import *
        def test_child(): assert not adult(3)
        def test_forget():
            table = {1: 2}
            forget(table, 1)
            assert not table
        """,
}
REPAIRS = {
    "constant": "LIMIT = 5",
    "decorated": "return age >= 18",
    "attribute": "strict = False",
    "super": "pass",
    "private": "return self.__size",
    "closure": "pass",
    "nested": "if True:",
    "guard": "with __import__('contextlib').suppress(Exception): del table[key]",
    "importing": "return name",
    "default": "def pad(text, width=4):",
    "lazy": "return True",
    "fallback": "return True",
}

IMPORTED = ("constant", "attribute", "importing", "default")


def only_failing(run, name):
    return run.keeping([n for n, test in enumerate(run.tests) if test.outcome == "passed" or test.id.endswith(name)])


def experiment(root, files, budget=60, **options):
    request = project(root, files, **options)
    run = run_tests(request)
    return try_changes(request, run, marked(run, "here"), budget)


def repairs(trials):
    return [t.code.split("  #")[0] for t in trials if t.fixed == t.failing and t.complete and not t.broken]


@pytest.mark.parametrize("version", ["3.9", "3.11", "3.13"])
def test_changes_reach_every_kind_of_function_and_constant(tmp_path, version):
    request = project(tmp_path, SHAPES, interpreter(version))
    run, before = run_tests(replace(request, recheck=False)), snapshot(tmp_path)
    trials = try_changes(request, run, [marked(run, mark)[0] for mark in REPAIRS if mark not in IMPORTED], 300)
    imported = IMPORTED if version == OWN_VERSION else IMPORTED[:1]
    for mark in imported:
        trials += try_changes(request, only_failing(run, f"test_{mark}"), marked(run, mark), 300)
    for mark in REPAIRS.keys() - IMPORTED | set(imported):
        mended = [t for t in trials if (t.path, t.line) in marked(run, mark) and t.fixed and not t.broken]
        assert REPAIRS[mark] in [trial.code.split("  #")[0] for trial in mended], mark
    assert snapshot(tmp_path) == before


GRADE = {
    "grade.py": """
        def grade(score):
            if score > 50:  # here
                return "pass"
            return "fail"  # here
        """,
    "test_grade.py": """
        from grade import grade
        def test_edge(): assert grade(50) == "pass"
        """,
    "test_others.py": """
        import pytest
        from grade import grade
        @pytest.mark.parametrize("score", range(30))
        def test_low(score): assert grade(score) == "fail"
        def test_high(): assert grade(90) == "pass"
        """,
}


def test_counts_are_those_of_the_changed_program(tmp_path):
    trials = {(trial.line, trial.change): trial for trial in experiment(tmp_path, GRADE)}
    counts = {key: (t.failing, t.fixed, t.altered, t.passing, t.broken, t.complete) for key, t in trials.items()}
    assert counts[2, "make the condition false"] == (1, 0, 0, 0, 0, False)
    assert counts[2, "make the condition true"] == (1, 1, 0, 3, 3, False)
    assert counts[2, "use `>=` for `>`"] == (1, 1, 0, 31, 0, True)
    assert counts[4, "delete the statement"] == (1, 0, 1, 0, 0, False)


def test_the_project_s_own_settings_do_not_get_in_the_way(tmp_path):
    settings = "[pytest]\naddopts = -p no:asyncio -x -n 2 --cov=. --junitxml=out.xml\nfilterwarnings = error\n"
    named = ("test_grade.py::test_edge", "test_others.py")
    trials = experiment(tmp_path, {**GRADE, "pytest.ini": settings}, python=interpreter(plugins=True), test_args=named)
    assert repairs(trials) == ["if score >= 50:"]
    assert {path.name for path in tmp_path.iterdir()} == {*GRADE, "pytest.ini"}


def test_a_failure_that_needs_an_earlier_test_credits_no_change(tmp_path):
    files = {
        "state.py": "seen = []\ndef count():\n    return len(seen) + 0  # here\n",
        "test_state.py": """
            import state
            def test_first(): state.seen.append(1)
            def test_second(): assert state.count() == 0
            """,
    }
    assert experiment(tmp_path, files) == ()


def test_a_passing_test_that_needs_an_earlier_one_counts_against_no_change(tmp_path):
    needy = """
        from grade import grade
        seen = []
        def test_first(): seen.append(1)
        def test_second(): assert grade(1) == "fail" and seen
        """
    assert repairs(experiment(tmp_path, {**GRADE, "test_needy.py": needy})) == ["if score >= 50:"]


def test_a_message_that_differs_every_time_is_not_altered_by_a_change(tmp_path):
    files = {
        "work.py": "def work():\n    print(1)  # here\n",
        "test_work.py": "import os, work\ndef test_work():\n    work.work()\n    assert os.getpid() == 0\n",
    }
    trials = experiment(tmp_path, files)
    assert trials and not any(trial.altered for trial in trials)


def test_changes_that_hang_hoard_exit_or_destroy_are_contained(tmp_path):
    files = {
        "risky.py": """
            import os, shutil
            def work(asked=False):
                if asked:  # here
                    while True:
                        pass
                if asked:  # here
                    bytearray(2**32)
                if asked:  # here
                    os._exit(0)
                if asked:  # here
                    open(__file__, "w")
                if asked:  # here
                    shutil.rmtree(os.path.dirname(__file__))
                return 1  # here
            """,
        "test_risky.py": "import risky\ndef test_work(): assert risky.work() == 2\n",
    }
    request = project(tmp_path, files)
    run, before = run_tests(request), snapshot(tmp_path)
    trials = try_changes(request, run, marked(run, "here"), 60)
    assert [(t.fixed, t.altered) for t in trials if t.change == "make the condition true"] == [(0, 1)] * 5
    assert repairs(trials) == ["return 2"]
    assert snapshot(tmp_path) == before


def test_a_hang_can_be_fixed(tmp_path):
    files = {
        "spin.py": "def spin(n):\n    while n >= 0:  # here\n        n //= 2\n    return n\n",
        "test_spin.py": "import spin\ndef test_spin(): assert spin.spin(9) == 0\n",
    }
    assert repairs(experiment(tmp_path, files, timeout=0.3)) == ["while n > 0:"]


@pytest.mark.parametrize("importer", ["test_table.py", "conftest.py"])
def test_a_failure_on_import_can_be_fixed(tmp_path, importer):
    files = {"table.py": "ROW = [1, 2]\nLAST = ROW[2]  # here\n", "test_table.py": "def test_nothing(): pass\n"}
    files[importer] = "import table\n" + files.get(importer, "")
    assert [(trial.code.split("  #")[0], trial.fixed) for trial in experiment(tmp_path, files)] == [
        ("LAST = ROW[3]", 0),
        ("LAST = ROW[1]", 1),
    ]


def test_when_the_time_is_up_every_statement_has_had_its_turn(tmp_path, monkeypatch):
    request = project(tmp_path, GRADE)
    run, clock, late = run_tests(request), time.monotonic, []
    monkeypatch.setattr(time, "monotonic", lambda: clock() + 1000 * len(late))
    request = replace(request, progress=lambda _, done, total: done == 2 and late.append(1))
    assert [trial.line for trial in try_changes(request, run, marked(run, "here"), 60)] == [2, 4]


def test_targets_that_are_no_statements_are_passed_over_and_stale_ones_refused(tmp_path):
    request = project(tmp_path, GRADE)
    run = run_tests(request)
    assert try_changes(request, run, [("gone.py", 1), ("grade.py", 0), ("grade.py", 99)], 60) == ()
    project(tmp_path, {"grade.py": "grade = None"})
    with pytest.raises(InputError, match=r"grade\.py has changed"):
        try_changes(request, run, [("grade.py", 2)], 60)


def test_c_is_changed_in_a_copy(tmp_path, monkeypatch):
    request = c_project(tmp_path / "grade", monkeypatch)
    run, before = run_tests(request), snapshot(request.root)
    trials = try_changes(request, run, marked(run, "here"), 300)
    assert [(t.code.split("  //")[0], t.fixed, t.broken, t.complete) for t in trials] == [
        ("if (0)", 0, 0, False),
        ("if (1)", 1, 1, True),
        ("if (score >= 50)", 1, 0, True),
    ]
    assert snapshot(request.root) == before
