"""The environments and commands of tox, nox, Hatch, PDM and uv; workspaces and monorepos."""

import os
import subprocess
from pathlib import Path

import pytest

from faultloc_instrument.project.workspace import workspace_root
from faultloc_instrument.python.interpreter import choose_interpreter
from faultloc_instrument.python.recipes import DJANGO, PYTEST, UNITTEST, Recipe, recipe_for
from faultloc_instrument.python.suites import suites_for
from faultloc_instrument.request import Request
from support.pyprojects import FOUND, collect, interpreter, make_environment, site_packages, summary, write

WORKSPACE = {
    "pyproject.toml": '[tool.uv.workspace]\nmembers = ["packages/*"]\n',
    "packages/core/pyproject.toml": '[project]\nname = "core"\n',
    "packages/core/src/core/__init__.py": "def add(a, b):\n    return a - b  #: add\n",
    "packages/core/docs/conf.py": "",
    "packages/core/tests/test_it.py": "import core\ndef test_zero(): assert core.add(1, 0) == 1\n",
    "packages/app/pyproject.toml": '[project]\nname = "app"\n[tool.pytest.ini_options]\naddopts = "-k total"\n',
    "packages/app/app/__init__.py": "from core import add\ndef total():\n    return add(1, 2)  #: total\n",
    "packages/app/docs/conf.py": "",
    "packages/app/tests/test_it.py": "import app\ndef test_total(): assert app.total() == 3\ndef test_off(): 1 / 0\n",
}


def environment(folder, *installed, version="3.12.1"):
    """Just the files by which an environment is judged."""
    write(folder, {"bin/python": "", "pyvenv.cfg": f"version = {version}\n"})
    for name in installed:
        write(folder / "lib/python3/site-packages", {f"{name}/__init__.py": "", f"{name}-1.0.dist-info/RECORD": ""})
    return folder / "bin" / "python"


TOX_INI = """
    [base]
    options = -q
    [testenv]
    setenv =
        PYTHONPATH = {toxinidir}/lib
        COVERAGE_FILE = .coverage.{envname}
        py{311,312}-!pg: DB = {env:FAULTLOC_UNSET:sqlite}
        pg: DB = postgres
    changedir = checks
    commands =
        pip list
        - coverage run --source shop -m pytest {[base]options} --basetemp {envtmpdir} \\
            -m "not slow" {posargs:unit}
    [testenv:{lint,docs}]
    commands = ruff check
"""
TOX_TOML = """
    [env_run_base]
    set_env = { DB = "sqlite" }
    commands = [["python", "-m", "unittest", { replace = "posargs", default = ["qa"], extend = true }]]
"""
NOX = """
    import nox
    @nox.session(name="unit_tests", python=["3.12"])
    def go(session):
        session.env["A"] = "1"
        session.run("pytest", "-q", f"--x={session.name}", *(session.posargs or ["qa"]), env={"B": "2"})
"""
HATCH = """
    [tool.hatch.envs.default]
    env-vars = { DJANGO_SETTINGS_MODULE = "qa.settings" }
    scripts = { lint = "ruff check", test = "django-admin test {args:qa}" }
    [tool.hatch.envs.hatch-test]
    extra-args = ["-q"]
    [tool.pdm.scripts]
    test = { cmd = "python manage.py test --settings=qa", env = { A = "1" } }
"""


def test_commands_are_read_from_each_tools_settings(tmp_path):
    root = write(tmp_path / "a b", {"tox.ini": TOX_INI, "noxfile.py": NOX, "pyproject.toml": HATCH})
    env = {"PYTHONPATH": f"{root}/lib", "DB": "sqlite"}

    assert recipe_for(root, "tox", "py312") == Recipe(PYTEST, ("-q", "-m", "not slow"), ("unit",), env, "checks")
    assert recipe_for(root, "tox", "py312-pg").env["DB"] == "postgres"
    assert recipe_for(root, "tox", "docs") is None
    assert recipe_for(root, "nox", "unit_tests-3-12") == Recipe(PYTEST, ("-q",), ("qa",), {"A": "1", "B": "2"})
    assert recipe_for(root, "nox", "lint") is None
    assert recipe_for(root, "Hatch", "default") == Recipe(
        DJANGO, (), ("qa",), {"DJANGO_SETTINGS_MODULE": "qa.settings"}
    )
    assert recipe_for(root, "Hatch", "hatch-test.py3.12") == Recipe(PYTEST, ("-q",))
    assert recipe_for(root, "PDM", "") == Recipe(("manage.py", "test"), ("--settings=qa",), (), {"A": "1"})
    other = write(tmp_path / "other", {"tox.toml": TOX_TOML})
    assert recipe_for(other, "tox", "3.12") == Recipe(UNITTEST, (), ("qa",), {"DB": "sqlite"})


@pytest.mark.parametrize("text", ["[testenv\n", "\0\xff", "[testenv]\ncommands = 'pytest", "tool = 1", "def f(:"])
def test_settings_that_cannot_be_read_are_left_to_their_tool(tmp_path, text):
    names = ("tox.ini", "tox.toml", "noxfile.py", "pyproject.toml", "hatch.toml", "setup.cfg", "requirements.txt")
    root = write(tmp_path, dict.fromkeys(names, text))
    python = environment(root / ".tox/py", "pytest")

    (suite,) = suites_for(Request(root))

    assert (suite.python, suite.runner, suite.request.test_args) == (python, PYTEST, ())


def test_the_environment_that_has_what_the_project_needs_is_chosen_and_named(tmp_path, monkeypatch):
    about = (
        '[project]\nname = "shop"\nrequires-python = ">=3.10"\ndependencies = ["Attrs>=1", "old; python_version<\'3\'"]'
    )
    root = write(tmp_path, {"pyproject.toml": about, "tox.ini": TOX_INI, "noxfile.py": NOX})

    def choice():
        found = choose_interpreter(root)
        return found.path.parents[1].relative_to(root).as_posix(), found.chosen_by

    environment(root / ".venv", "tox")
    environment(root / ".tox/lint", "pytest", "attrs")
    environment(root / ".tox/.pkg", "pytest", "attrs")
    assert choice() == (".venv", "")
    environment(root / ".tox/py39", "pytest", "attrs", version="3.9.1")
    assert choice()[0] == ".venv"
    environment(root / ".nox/unit_tests-3-12", "pytest", "attrs")
    os.utime(root / ".nox/unit_tests-3-12", (1, 1))
    assert choice() == (".nox/unit_tests-3-12", "nox's environment unit_tests-3-12")
    environment(root / ".tox/py312", "pytest", "attrs")
    assert choice() == (".tox/py312", "tox's environment py312")
    (root / ".pdm-python").write_text(str(environment(root / "far/pdm", "pytest", "attrs")))
    assert choice() == ("far/pdm", "PDM's interpreter")
    environment(root / "far/uv", "pytest", "attrs")
    monkeypatch.setenv("UV_PROJECT_ENVIRONMENT", "far/uv")
    assert choice() == ("far/uv", "UV_PROJECT_ENVIRONMENT")


def test_hatchs_environment_is_found_in_its_data_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HATCH_DATA_DIR", str(tmp_path))
    monkeypatch.setattr(Path, "is_file", lambda path: path == Path("/srv/shop/pyproject.toml"))
    python = environment(tmp_path / "env/virtual/shop/58fqC6Q1/hatch-test.py3.12", "pytest")  # as Hatch 1.18 names it

    found = choose_interpreter(Path("/srv/shop"))

    assert (found.path, found.chosen_by) == (python, "Hatch's environment hatch-test.py3.12")


@pytest.mark.slow
def test_a_project_with_only_tox_runs_as_tox_would(tmp_path):
    test = "import os, cart, pytest\ndef test_it(): assert cart.total() == os.environ['DB']\n"
    files = {"lib/cart.py": "def total():\n    return 1  #: total\n", "checks/unit/test_a.py": test}
    root = write(tmp_path, {**files, "tox.ini": TOX_INI, "checks/test_elsewhere.py": "1 / 0\n"})
    make_environment(root / ".tox/py312")

    run = collect(root, FOUND)

    assert summary(run) == {"test_it": "assertion total"}
    assert run.tests[0].id == "checks/unit/test_a.py::test_it"
    again = subprocess.run(run.tests[0].command, shell=True, cwd=root, capture_output=True, text=True)
    assert "assert 1 == 'sqlite'" in again.stdout
    assert run.setup["python_chosen_by"] == "tox's environment py312"


@pytest.mark.parametrize(
    ("changes", "widens"),
    [
        ({}, True),
        ({"pyproject.toml": '[tool.pdm.workspace]\nmembers = ["packages/*"]\n'}, True),
        ({"pyproject.toml": "", ".git/HEAD": ""}, True),
        ({"pyproject.toml": ""}, False),
        ({"packages/app/.git/HEAD": ""}, False),
        ({"packages/app/app/__init__.py": "import docs, tests, corelib\n"}, False),
    ],
)
def test_a_member_stands_alone_unless_it_imports_a_sibling(tmp_path, changes, widens):
    root = write(tmp_path, {**WORKSPACE, **changes})

    assert workspace_root(root / "packages/app") == (root if widens else root / "packages/app")
    assert workspace_root(root / "packages/core") == root / "packages/core"


def test_a_path_in_a_members_settings_leads_to_its_sibling(tmp_path):
    root = write(tmp_path, {**WORKSPACE, "pyproject.toml": "", "packages/app/requirements.txt": "-e ../core\n"})

    assert workspace_root(root / "packages/app") == root / "packages"


@pytest.mark.slow
def test_a_workspace_is_run_from_its_root_or_from_a_member(tmp_path):
    root = write(tmp_path, WORKSPACE)
    (site_packages(make_environment(root / ".venv")) / "core.pth").write_text(str(root / "packages/core/src"))
    failing = "packages/app/tests/test_it.py::test_total"

    whole, member = collect(root, FOUND), collect(root, FOUND, folder="packages/app")

    assert summary(whole) == {"test_total": "assertion add total", "test_zero": "passed add"}
    assert [test.id for test in whole.tests] == [failing, "packages/core/tests/test_it.py::test_zero"]
    assert summary(member) == {"test_total": "assertion add total"}
    assert (member.tests[0].id, member.warnings, member.blind_spots) == (failing, (), ())
    assert "python_chosen_by" not in member.setup
    assert [test.id for test in collect(root, FOUND, only=(failing,), trace=False).tests] == [failing]


def test_arguments_at_the_root_go_to_the_members_that_they_name(tmp_path):
    root = write(tmp_path, WORKSPACE)

    def plan(*arguments):
        suites = suites_for(Request(root, interpreter(), arguments))
        return {suite.request.folder: suite.request.test_args for suite in suites}

    assert plan("-q") == {"packages/app": ("-q",), "packages/core": ("-q",)}
    assert plan("packages/core/tests/test_it.py::test_zero") == {"packages/core": ("tests/test_it.py::test_zero",)}
    assert plan("packages") == {"packages/app": (), "packages/core": ()}
    (root / "pytest.ini").touch()
    assert plan("-q") == {"": ("-q",)}


def test_a_command_that_tests_start_is_the_one_in_the_projects_environment(tmp_path, monkeypatch):
    python = make_environment(tmp_path / "shop" / ".venv")
    for folder, word in ((python.parent, "own"), (tmp_path / "elsewhere", "other")):
        write(folder, {"shop-cli": f"#!/bin/sh\necho {word}\n"})
        (folder / "shop-cli").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path / 'elsewhere'}:{os.environ['PATH']}")
    test = "import subprocess\ndef test_cli(): assert subprocess.check_output('shop-cli') == b'own\\n'\n"
    assert summary(collect(write(tmp_path / "shop", {"test_cli.py": test}), FOUND)) == {"test_cli": "passed"}
