"""What a line tracer cannot see is traced by other means, or named with the failing tests that used it."""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from support.pyprojects import PYTEST, collect, interpreter_with, result, summary, write

EXTENSION = """
    #include <Python.h>
    static PyObject *add(PyObject *self, PyObject *n) { return PyNumber_Index(n); }
    static PyMethodDef methods[] = {{"add", add, METH_O}, {NULL}};
    static PyModuleDef module = {PyModuleDef_HEAD_INIT, "_fast", NULL, -1, methods};
    PyMODINIT_FUNC PyInit__fast(void) { return PyModule_Create(&module); }
"""


def spots(run):
    """For each blind spot: the names of its tests, and a `!` if a failure arose inside it."""
    return {
        (spot.kind, spot.what): " ".join([*(test.rpartition("_")[2] for test in spot.tests), *"!" * spot.in_traceback])
        for spot in run.blind_spots
    }


def failing(**calls):
    return "".join(f"def test_{name}(): assert {call} is ...\n" for name, call in calls.items())


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_an_extension_is_named_for_the_tests_that_reach_it_under_any_name(tmp_path):
    calls = {"direct": "_fast.add(1)", "alias": "shop.twice(1)", "table": "shop.look_up(1)", "error": "shop.twice('')"}
    files = {
        "shop/_fast.c": EXTENSION,
        "shop/glue.py": "from ._fast import (\n    add as double,\n)\n",
        "shop/__init__.py": """
            from .glue import double as twice
            TABLE = {"a": twice}
            def look_up(n): return TABLE["a"](n)
            def add(n): return n
        """,
        "test_it.py": "import math, shop\nfrom shop import _fast\n" + failing(**calls, plain="math.sqrt(abs(1))"),
    }
    root = write(tmp_path, files)
    build = ["cc", "-shared", "-fPIC", f"-I{sysconfig.get_paths()['include']}", "shop/_fast.c", "-o", "shop/_fast.so"]
    subprocess.run(build, cwd=root, check=True)
    write(root, {"setup.py": ""})
    os.utime(root / "shop/_fast.so", (1, 1))

    run = collect(root, recheck=False)

    assert spots(run) == {
        ("extension", "the compiled extension shop._fast (shop/_fast.c)"): "direct alias table error !"
    }
    assert "_fast.c has changed since it was built" in run.blind_spots[0].remedy


@pytest.mark.slow
def test_files_programs_and_other_folders_are_named_for_the_tests_that_use_them(tmp_path):
    write(tmp_path / "library", {"tariff/__init__.py": "def rate(n): return 1 / n\n"})
    product = """
        import json, os, subprocess, sys
        from tariff import rate
        def _load():
            with open("rates.json") as stream:
                return json.load(stream)
        RATES = _load()
        def data(): return RATES
        def page(name): return open(f"pages/{name}.mako").read()
        def python(*flags): return subprocess.call([sys.executable, *flags, "tool.py"])
        def shell(): return os.system("sh tool.sh")
        def other(): return subprocess.call(["cat", "tests/given.json"]), open("tests/given.json").read()
        def outside(n): return rate(n)
    """
    calls = {
        "data": "data()",
        "page": "page('a')",
        "traced": "python()",
        "isolated": "python('-I')",
        "shell": "shell()",
    }
    calls |= {"other": "other()", "outside": "outside(1)", "raises": "outside(0)"}
    files = {"rates.json": "{}", "pages/a.mako": "", "tool.py": "1\n", "tool.sh": "", "tests/given.json": ""}
    root = write(
        tmp_path / "shop", {**files, "shop.py": product, "test_it.py": "from shop import *\n" + failing(**calls)}
    )

    run = collect(root, recheck=False, env={"PYTHONPATH": str(tmp_path / "library")})

    assert spots(run) == {
        ("outside", f"tariff, which is outside the project, in {tmp_path}/library"): "outside raises !",
        ("template", "the template pages/a.mako"): "page",
        ("data", "the data file rates.json"): "data",
        ("subprocess", "tool.py, run in a Python that does not record"): "isolated",
        ("subprocess", "the program tool.sh"): "shell",
    }


def test_the_lines_of_a_jinja_template_count_for_each_test_that_renders_them(tmp_path):
    files = {
        "templates/base.html": "#: head\n{% block body %}{% endblock %}\n",
        "templates/page.html": """
            {% extends "base.html" %}
            {% block body %}{% for n in numbers %}
            {{ n }} #: item
            {% else %}
            #: empty
            {% endfor %}{% endblock %}
        """,
        "shop.py": """
            import jinja2.sandbox
            pages = jinja2.sandbox.SandboxedEnvironment(loader=jinja2.FileSystemLoader("templates"))
            def page(*numbers): return pages.get_template("page.html").render(numbers=numbers)
        """,
        "test_it.py": r"""
            from shop import page
            def test_some(): assert page(1) == "#: head\n\n1 #: item\n"
            def test_again(): assert page(1, 2)
            def test_none(): assert not page()
        """,
    }

    run = collect(write(tmp_path, files), interpreter_with(*PYTEST, "jinja2", "markupsafe"))

    assert summary(run) == {
        "test_some": "passed head item",
        "test_again": "passed head item",
        "test_none": "assertion empty head",
    }
    assert run.blind_spots == ()


@pytest.mark.slow
def test_numba_is_seen_into_unless_the_failure_needs_the_compiler(tmp_path):
    product = """
        from numba import njit
        @njit
        def fee(weight):
            if weight > 10:
                return weight * weight  #: heavy
            return 5  #: light
    """
    tests = """
        from ship import fee
        def test_light(): assert fee(1) == 5
        def test_heavy(): assert fee(11) == 6
        def test_overflow(): assert fee(2**40) == 2**80
    """

    run = collect(write(tmp_path, {"ship.py": product, "test_ship.py": tests}), Path(sys.executable), recheck=False)

    assert summary(run) == {"test_light": "passed light", "test_heavy": "assertion heavy", "test_overflow": "assertion"}
    assert spots(run) == {("numba", "code that Numba compiles"): "overflow !"}
    assert "only when compiled" in run.blind_spots[0].remedy
    assert "121" in result(run, "test_heavy").message
