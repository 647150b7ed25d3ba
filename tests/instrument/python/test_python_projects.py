"""Finding a project's interpreter, sources and tests; what is said when that fails; and what is left behind."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from faultloc_instrument.errors import CollectionError, InputError
from faultloc_instrument.python.collect import find_interpreter
from faultloc_instrument.system.processes import is_running
from support.pyprojects import base_python, collect, interpreter, make_environment, site_packages, summary, write

pytestmark = pytest.mark.slow

CART = "def total():\n    return 1  #: total\n"
TEST = "from shop import cart\ndef test_total(): assert cart.total() == 2\n"


def test_odd_sources_generic_names_and_tests_inside_the_package(tmp_path):
    root = write(
        tmp_path,
        {
            "engine/__init__.py": b"\xef\xbb\xbfdef f():\r\n    return 1  #: bom\r\n",
            "engine/latin.py": b"# coding: latin-1\n\x0c\ndef f():\n    return '\xe9'  #: latin\n",
            "engine/testing.py": "def f():\n    return 1  #: offered\n",
            "engine/t_test.py": "def f():\n    return 1\n",
            "engine/test_utils.py": """
                import engine, numpy, coverage
                from engine import latin, t_test, testing
                def test_all(): assert not (engine.f(), latin.f(), testing.f(), numpy.f(), coverage.f())
            """,
            "numpy.py": "def f():\n    return 1  #: numpy\n",
            "coverage.py": "def f():\n    return 1  #: coverage\n",
        },
    )

    run = collect(root, make_environment(root / "my-env"))

    assert summary(run) == {"test_all": "assertion bom coverage latin numpy offered"}
    assert [source.path for source in run.sources if source.is_test] == ["engine/test_utils.py"]
    assert len(run.sources) == 7


@pytest.mark.parametrize("settings", [{}, {"pytest.ini": "[pytest]\n"}])
def test_unittest_files_that_pytest_would_miss(tmp_path, settings):
    case = (
        "import unittest, cart\nclass Case(unittest.TestCase):\n    def test_{}(self): self.assertFalse(cart.total())\n"
    )
    files = {"tests.py": case.format("a"), "checks/testcart.py": case.format("b"), "testdata.py": "raise SystemError\n"}

    run = collect(write(tmp_path, {"cart.py": CART, **files, **settings}))

    assert summary(run) == {"test_a": "assertion total", "test_b": "assertion total"}
    assert [source.path for source in run.sources if not source.is_test] == ["cart.py"]


@pytest.mark.parametrize("folder", ["src", "packages/shop/src"])
@pytest.mark.parametrize("install", ["editable", "copy"])
def test_the_sources_run_however_the_project_is_installed(tmp_path, folder, install):
    files = {f"{folder}/shop/__init__.py": "", f"{folder}/shop/cart.py": CART, f"{folder}/../pyproject.toml": ""}
    root = write(tmp_path / "project", {**files, "tests/test_cart.py": TEST})
    python = make_environment(tmp_path / "env")
    if install == "editable":
        (site_packages(python) / "shop.pth").write_text(str(root / folder))
    else:
        shutil.copytree(root / folder / "shop", site_packages(python) / "shop")
        write(site_packages(python), {"shop/_version.py": "", "shop/cart.py": "def total(): return 2\n"})
        write(root / folder, {"shop/__init__.py": "from . import _version\n"})

    run = collect(root, python)

    assert summary(run) == {"test_total": "assertion total"}
    assert ["copy installed" in warning for warning in run.warnings] == [True] * (install == "copy")


def test_a_source_swapped_within_a_second_is_not_run_from_its_old_bytecode(tmp_path):
    root = write(tmp_path, {"shop/cart.py": CART, "test_cart.py": TEST})
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}
    subprocess.run([interpreter(), "-m", "pytest"], cwd=root, env=environment, capture_output=True)
    assert len(list(root.rglob("*.pyc"))) == 2
    assert summary(collect(root)) == {"test_total": "assertion total"}

    for name, text, outcome in [
        ("shop/cart.py", CART.replace("1", "2"), "passed total"),
        ("test_cart.py", TEST.replace("2", "3"), "assertion total"),
    ]:
        before = (root / name).stat()
        (root / name).write_text(text)
        os.utime(root / name, ns=(before.st_atime_ns, before.st_mtime_ns))
        assert summary(collect(root)) == {"test_total": outcome}


def test_the_environments_own_sitecustomize_still_runs(tmp_path):
    test = "import sitecustomize, cart\ndef test_it(): assert sitecustomize.MINE == cart.total()\n"
    root = write(tmp_path, {"site/sitecustomize.py": "MINE = 1\n", "cart.py": CART, "test_cart.py": test})

    assert summary(collect(root, env={"PYTHONPATH": str(root / "site")})) == {"test_it": "passed total"}


@pytest.mark.parametrize(
    ("files", "arguments", "slug", "words"),
    [
        ({"cart.py": CART}, (), "no-tests", "name the tests"),
        ({"test_a.py": "def test_a(): pass\n"}, ("-k", "other"), "no-tests", "-k other"),
        ({"test_a.py": "def test_a(): pass\n"}, ("--bogus",), "pytest-failed", "unrecognized arguments: --bogus"),
        ({"test_a.py": "def test_a(): assert 0\n", "setup.py": ""}, (), "no-coverage", "pip install.* -e"),
        ({"test_a.py": "import nowhere\n"}, (), "setup", "the module nowhere that test_a.py:1 imports"),
    ],
)
def test_nothing_to_rank_is_explained(tmp_path, files, arguments, slug, words):
    with pytest.raises(CollectionError, match=words) as caught:
        collect(write(tmp_path, files), test_args=arguments)
    assert caught.value.slug == slug


def test_an_interpreter_that_will_not_do_is_explained(tmp_path):
    root = write(tmp_path / "project", {"test_cart.py": TEST})
    with pytest.raises(CollectionError, match=r"pip install.* pytest`"):
        collect(root, make_environment(tmp_path / "bare", packages=()))
    with pytest.raises(CollectionError, match="does not run as Python"):
        collect(root, Path(shutil.which("false")))
    with pytest.raises(InputError, match="no Python at"):
        collect(root, tmp_path / "absent")
    with pytest.raises(CollectionError, match=r"Python 3\.8, and faultloc needs 3\.9"):
        collect(root, base_python("3.8"))


def test_which_interpreter_is_chosen(tmp_path, monkeypatch):
    def environment(name, with_pytest=True):
        write(tmp_path / name, {"bin/python": "", "pyvenv.cfg": ""})
        (tmp_path / name / "lib/python3/site-packages" / ("pytest" if with_pytest else "")).mkdir(parents=True)
        return tmp_path / name / "bin" / "python"

    root = write(tmp_path / "repo", {".git/HEAD": "", "part/cart.py": ""}) / "part"
    monkeypatch.delenv("VIRTUAL_ENV", raising=False)
    monkeypatch.delenv("CONDA_PREFIX", raising=False)
    monkeypatch.setenv("PATH", "")
    assert find_interpreter(root, None) == Path(sys.executable)
    monkeypatch.setenv("PATH", str(interpreter().parent))
    assert find_interpreter(root, None) == interpreter()
    bare = environment("repo/part/.venv", with_pytest=False)
    assert find_interpreter(root, None) == bare
    for name in ("repo/.venv", "repo/part/odd-name", "repo/part/venv"):
        assert environment(name) == find_interpreter(root, None)
    active = environment("elsewhere")
    monkeypatch.setenv("VIRTUAL_ENV", str(tmp_path / "elsewhere"))
    assert find_interpreter(root, None) == active
    assert find_interpreter(root, Path("../part/.venv")).samefile(bare)
    assert find_interpreter(root, Path("python")) == interpreter()


def test_a_thread_that_never_ends_does_not_hold_up_the_run(tmp_path):
    test = "import threading, cart\ndef test_it(): threading.Thread(target=threading.Event().wait).start()\n"

    assert summary(collect(write(tmp_path, {"cart.py": CART, "test_cart.py": test}))) == {"test_it": "passed"}


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_stopping_faultloc_leaves_no_process(tmp_path, number):
    test = """
        import os, subprocess, time
        def test_it():
            children = [subprocess.Popen(["sleep", "60"], start_new_session=new) for new in (False, True)]
            with open("draft", "w") as pids:
                print(os.getpid(), *(child.pid for child in children), file=pids)
            os.rename("draft", "pids")
            time.sleep(60)
    """
    root = write(tmp_path, {"test_it.py": test})
    script = """if True:
        import pathlib, signal, sys
        from faultloc_instrument.python.collect import Request, collect_python
        signal.signal(signal.SIGINT, signal.default_int_handler)
        collect_python(Request(*map(pathlib.Path, sys.argv[1:])))
    """
    environment = {**os.environ, "TMPDIR": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path)}
    with subprocess.Popen([sys.executable, "-c", script, root, interpreter()], env=environment) as host:
        wait_until((root / "pids").exists)
        host.send_signal(number)
    pids = [int(pid) for pid in (root / "pids").read_text().split()]

    wait_until(lambda: not any(map(is_running, pids)))
    assert len(pids) == 3


def test_a_process_that_lingers_keeps_its_sessions_status(tmp_path):
    conftest = "import threading\nthreading.Thread(target=threading.Event().wait).start()\n"

    assert collect(write(tmp_path, {"conftest.py": conftest}), only=("test_gone.py",)).tests == ()


def wait_until(condition):
    deadline = time.monotonic() + 40
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)
