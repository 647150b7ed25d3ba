"""Small projects for `blind_spots.py`. Each has a part that a line tracer cannot see, behind a little visible Python.

All of them work out a shipping fee, so they share their visible code and their tests. A fault is one replacement in
one file. The visible code has a branch that only heavy parcels take, as do most of the faults: coverage alone would
blame that branch.
"""

from __future__ import annotations

from dataclasses import dataclass, field

FRONT = """\
from .fees import fee


def quote(weight):
    kg = int(weight)
    if kg > 10:
        kg = min(kg, 100)
    return fee(kg)
"""
TESTS = """\
import pytest
from shop.front import quote


@pytest.mark.parametrize(("weight", "price"), [(1, 5), (4, 5), (10, 5), (12, 7), (30, 25)])
def test_quote(weight, price):
    assert quote(weight) == price
"""
VISIBLE_FAULT = ("shop/front.py", "min(kg, 100)", "max(kg, 100)")

_PYTHON = """\
def fee(weight):
    base = 5
    if weight > 10:
        base += weight - 10
    return base
"""
_C = """\
static long compute(long weight) {
    long base = 5;
    if (weight > 10)
        base += weight - 10;
    return base;
}
"""
_MODULE = """\
static PyObject *fee(PyObject *self, PyObject *weight) { return PyLong_FromLong(compute(PyLong_AsLong(weight))); }
static PyMethodDef methods[] = {{"fee", fee, METH_O}, {NULL}};
static PyModuleDef module = {PyModuleDef_HEAD_INIT, "_fees", NULL, -1, methods};
PyMODINIT_FUNC PyInit__fees(void) { return PyModule_Create(&module); }
"""
_HERE = "from pathlib import Path\n\nHERE = Path(__file__).parent\n"
_RUNS = "import subprocess, sys\n" + _HERE + "\n\ndef fee(kg):\n    return int(subprocess.check_output({}))\n"
_SLIPS = (("weight - 10", "weight - 9"), ("weight > 10", "weight > 20"), ("base = 5", "base = 6"))


@dataclass(frozen=True)
class Project:
    """`faults` are replacements in the file `faulty`. `build` is a shell command, and `needs` a module or a program."""

    files: dict[str, str]
    faulty: str
    faults: tuple[tuple[str, str], ...] = _SLIPS
    build: str = ""
    needs: str = ""
    env: dict[str, str] = field(default_factory=dict)


PROJECTS = {
    "Numba": Project({"shop/fees.py": "from numba import njit\n\n\n@njit\n" + _PYTHON}, "shop/fees.py", needs="numba"),
    "Numba, wrong only when compiled": Project(
        {"shop/fees.py": 'from numba import njit\n\n\n@njit(locals={"base": __import__("numba").int64})\n' + _PYTHON},
        "shop/fees.py",
        ((".int64", ".boolean"),),
        needs="numba",
    ),
    "C extension": Project(
        {"shop/_fees.c": "#include <Python.h>\n" + _C + _MODULE, "shop/fees.py": "from ._fees import fee\n"},
        "shop/_fees.c",
        (*_SLIPS, ("base += weight - 10;", "base += *(volatile long *)0;")),
        build='cc -shared -fPIC -I"$PYTHON_INCLUDE" shop/_fees.c -o shop/_fees.so',
        needs="cc",
    ),
    "ctypes": Project(
        {
            "shop/fees.c": _C.replace("static ", ""),
            "shop/fees.py": "import ctypes\n" + _HERE + 'LIBRARY = ctypes.CDLL(str(HERE / "libfees.so"))\n\n\n'
            "def fee(kg):\n    return LIBRARY.compute(kg)\n",
        },
        "shop/fees.c",
        build="cc -shared -fPIC shop/fees.c -o shop/libfees.so",
        needs="cc",
    ),
    "Jinja template": Project(
        {
            "shop/templates/fee.txt": "{% set base = 5 %}\n{% if weight > 10 %}\n{{ base + weight - 10 }}\n"
            "{% else %}\n{{ base }}\n{% endif %}\n",
            "shop/fees.py": "import jinja2\n" + _HERE + 'LOADER = jinja2.FileSystemLoader(HERE / "templates")\n\n\n'
            'def fee(kg):\n    page = jinja2.Environment(loader=LOADER).get_template("fee.txt")\n'
            "    return int(page.render(weight=kg))\n",
        },
        "shop/templates/fee.txt",
        needs="jinja2",
    ),
    "Django template": Project(
        {
            "shop/templates/fee.html": '{% if weight > 10 %}\n{{ weight|add:"-5" }}\n{% else %}\n5\n{% endif %}\n',
            "shop/fees.py": "from django.template import Context, Engine\n" + _HERE + "\n\ndef fee(kg):\n"
            '    page = Engine(dirs=[str(HERE / "templates")]).get_template("fee.html")\n'
            '    return int(page.render(Context({"weight": kg}, use_l10n=False, use_tz=False)))\n',
            "conftest.py": "from django.conf import settings\n\nsettings.configure()\n",
        },
        "shop/templates/fee.html",
        (('"-5"', '"-4"'), ("weight > 10", "weight > 20"), ("\n5\n", "\n6\n")),
        needs="django",
    ),
    "other template": Project(
        {
            "shop/fee.tmpl": "5 + ($weight - 10 if $weight > 10 else 0)\n",
            "shop/fees.py": "import string\n" + _HERE + '\n\ndef fee(kg):\n    text = (HERE / "fee.tmpl").read_text()\n'
            "    return eval(string.Template(text).substitute(weight=kg))\n",
        },
        "shop/fee.tmpl",
        (*_SLIPS[:2], ("$weight - 10", "$wieght - 10")),
    ),
    "data file": Project(
        {
            "shop/rates.json": '{"base": 5, "free": 10, "rate": 1}\n',
            "shop/fees.py": "import json\n" + _HERE + 'with open(HERE / "rates.json") as stream:\n'
            '    RATES = json.load(stream)\n\n\ndef fee(kg):\n    if kg > RATES["free"]:\n'
            '        return RATES["base"] + RATES["rate"] * (kg - RATES["free"])\n    return RATES["base"]\n',
        },
        "shop/rates.json",
        (('"rate": 1', '"rate": 2'), ('"free": 10', '"free": 20'), ('"rate"', '"rat"')),
    ),
    "shell script": Project(
        {
            "shop/fee.sh": "weight=$1\necho $((5 + (weight > 10 ? weight - 10 : 0)))\n",
            "shop/fees.py": _RUNS.format('["sh", HERE / "fee.sh", str(kg)]'),
        },
        "shop/fee.sh",
        (*_SLIPS[:2], ("echo", "ecko")),
    ),
    "python -I": Project(
        {
            "shop/tool.py": "import sys\n\n\n" + _PYTHON + "\n\nprint(fee(int(sys.argv[1])))\n",
            "shop/fees.py": _RUNS.format('[sys.executable, "-I", HERE / "tool.py", str(kg)]'),
        },
        "shop/tool.py",
    ),
    "outside the root": Project(
        {"../library/tariff.py": _PYTHON, "shop/fees.py": "from tariff import fee\n"},
        "../library/tariff.py",
        (*_SLIPS, ("weight - 10", "weigth - 10")),
        env={"PYTHONPATH": "../library"},
    ),
    "only test lines": Project(
        {
            "_fees.c": "#include <Python.h>\n" + _C + _MODULE,
            "pyproject.toml": '[project]\nname = "fees"\n',
            "test_quote.py": TESTS.replace("shop.front import quote", "_fees import fee as quote"),
        },
        "_fees.c",
        build='cc -shared -fPIC -I"$PYTHON_INCLUDE" _fees.c -o _fees.so',
        needs="cc",
    ),
    "a single candidate": Project(
        {
            "shop/_fees.c": "#include <Python.h>\n" + _C + _MODULE,
            "shop/front.py": "from . import _fees\n\n\ndef quote(weight):\n    return _fees.fee(weight)\n",
        },
        "shop/_fees.c",
        build='cc -shared -fPIC -I"$PYTHON_INCLUDE" shop/_fees.c -o shop/_fees.so',
        needs="cc",
    ),
}
