"""A failure of the set-up gets a cause and a remedy that works; a slip in the code is never mistaken for one."""

import os
import re
import shutil
import subprocess
import zipfile

import pytest

from faultloc.evidence.bystanders import bystanders
from faultloc_instrument.errors import CollectionError
from faultloc_instrument.runs.run import Frame, Source, TestResult, build_run
from support.pyprojects import DJANGO, FOUND, PYTEST, collect, interpreter_with, make_environment, summary, write
from support.repos import commit

SET_UP = {
    "import yaml": "the package pyyaml is missing. Run `.* pyyaml",
    "import left_pad": "the package python-left-pad is missing. Run `.* 'python-left-pad>=2'",
    "import zzyzx": r"the module zzyzx that shop/cases\.py:\d+ imports is missing. If a package",
    "try: import yaml\n    except ImportError as error: raise RuntimeError('no') from error": "pyyaml",
    "return pad.left('x')": "python-left-pad is missing",
    "from . import _fast": r"shop\._fast has not been built. Run `.* -e ",
    "import importlib.metadata as m; m.version('shop')": "shop is not installed.* -e ",
    "from pluggy import Future": r"pluggy \S+ is installed, and the project asks for pluggy>=99",
    "import winreg": "has no module winreg .* Name another interpreter",
    "import ledger": "the project's own ledger is not installed. Run `.* -e .*parts/ledger`",
}
EITHER = {
    "return os.environ['SHOP_TOKEN']": "SHOP_TOKEN is not set",
    "import subprocess; subprocess.run(['no-such-program'])": "the program no-such-program is missing",
    "import loose": "the project's own loose is not on the tests' path",
    "import factory": "the package factory-boy is missing",  # or the project's own, which it has deleted
    "raise RuntimeError('Working outside of application context.')": "Flask has no context set up",
    "__import__('zzy' + 'zx')": "the module zzyzx is missing",
}
CODE = [
    "import jsno",
    "import shpo",
    "import helpers",  # which the project had until its last commit
    "from . import nothing",
    "import os.nothing",
    "from iniconfig import Nothing",
    "return os.environ['SHOP_HOTS'] or 'SHOP_HOST'",
    "try: import yaml\n    except ImportError: return 1 / 0",
]


@pytest.mark.slow
def test_failures_of_the_set_up_are_told_from_slips_also_in_product_code(tmp_path):
    bodies = [*SET_UP, *EITHER, *CODE]
    optional = "import os\ntry:\n    import left_pad as pad\nexcept ImportError:\n    pad = None\n"
    files = {
        "pyproject.toml": '[project]\nname = "shop"\ndependencies = ["python-left-pad>=2", "pluggy>=99"]\n',
        "shop/__init__.py": "",
        "shop/_fast.c": "",
        "shop/cases.py": optional + "".join(f"def case{n}():\n    {body}\n" for n, body in enumerate(bodies)),
        "parts/ledger/setup.py": "",
        "parts/ledger/ledger.py": "",
        "tools/loose.py": "",
        "test_all.py": f"""
            import pytest, shop.cases
            @pytest.mark.parametrize("n", range({len(bodies)}))
            def test_case(n): getattr(shop.cases, f"case{{n}}")()
            def test_fixture(mocker): pass
            def test_fine(): pass
        """,
    }
    root = write(tmp_path, files)
    commit(root, "Begin", {"helpers.py": "", "factory.py": ""})
    (root / "factory.py").unlink()
    (root / "helpers.py").unlink()

    run = collect(root, recheck=False)

    doubts = {test: spot.what for spot in run.blind_spots for test in spot.tests}
    for body, test in zip(bodies, run.tests, strict=False):
        assert test.outcome == "failed"
        assert re.search(SET_UP.get(body, "^$"), test.obstacle), body
        assert re.search(EITHER.get(body, "^$"), doubts.get(test.id, "")), body
    assert "pytest-mock is missing" in run.tests[-2].obstacle
    assert len(bystanders(run)) == len(SET_UP) + 1


@pytest.mark.slow
def test_the_remedy_for_a_missing_package_works_in_an_environment_without_pip(tmp_path):
    with zipfile.ZipFile(tmp_path / "zzyzx-1-py3-none-any.whl", "w") as wheel:
        wheel.writestr("zzyzx.py", "N = 1")
        wheel.writestr("zzyzx-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: zzyzx\nVersion: 1\n")
        wheel.writestr("zzyzx-1.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
        wheel.writestr("zzyzx-1.dist-info/RECORD", "")
    test = "import unittest, cart\nclass T(unittest.TestCase):\n    def test_it(self): pass\n"
    root = write(tmp_path / "my shop", {"cart.py": "import zzyzx\n", "test_cart.py": test, "requirements.txt": "zzyzx"})
    make_environment(root / ".venv", packages=())

    with pytest.raises(CollectionError, match="1 test failed because the package zzyzx is missing") as caught:
        collect(root, FOUND)

    offline = {f"{tool}_FIND_LINKS": str(tmp_path) for tool in ("PIP", "UV")} | {"PIP_NO_INDEX": "1", "UV_OFFLINE": "1"}
    command = re.search("`(.*)`", str(caught.value))[1]
    assert ("uv pip" if shutil.which("uv") else "ensurepip") in command
    subprocess.run(command, shell=True, check=True, env={**os.environ, **offline}, capture_output=True)
    assert summary(collect(root, FOUND)) == {"test_it": "passed"}


@pytest.mark.slow
def test_the_remedy_for_a_django_without_settings_works(tmp_path):
    files = {
        "app/__init__.py": "",
        "app/labels.py": "from django.utils.translation import gettext\ndef label(): return gettext('a')\n",
        "app/tests.py": """
            import unittest, app.labels
            class T(unittest.TestCase):
                def test_a(self): app.labels.label()
        """,
        "site_/settings.py": "SECRET_KEY = 'x'\n",
    }
    root, python = write(tmp_path, files), interpreter_with(*DJANGO, *PYTEST)

    with pytest.raises(CollectionError, match="Django is not set up") as caught:
        collect(root, python)

    variable, value = re.search(r"`export (\w+)=(\S+)`", str(caught.value)).groups()
    assert summary(collect(root, python, env={variable: value})) == {"test_a": "passed"}


def test_a_plugin_that_pytests_settings_need_is_named(tmp_path):
    root = write(tmp_path, {"pytest.ini": "[pytest]\naddopts = -n4 --reruns=2\n"})

    with pytest.raises(CollectionError, match=r"Run `.* pytest-xdist pytest-rerunfailures`"):
        collect(root)


def test_without_the_collectors_word_only_plain_cases_are_left_out():
    sources = [Source("shop/cart.py", "import yaml\n"), Source("test_cart.py", "import yaml\n", is_test=True)]
    failures = [
        ("ModuleNotFoundError: No module named 'yaml'", "test_cart.py"),
        ("ImproperlyConfigured: Requested setting X, but settings are not configured.", "shop/cart.py"),
        ("ModuleNotFoundError: No module named 'yaml'", "shop/cart.py"),
        ("ModuleNotFoundError: No module named 'cart'", "test_cart.py"),
    ]
    tests = [TestResult(str(n), "failed", "error", text, (Frame(path, 1),)) for n, (text, path) in enumerate(failures)]

    assert list(bystanders(build_run(sources, ((test, {}) for test in tests)))) == [0, 1]
