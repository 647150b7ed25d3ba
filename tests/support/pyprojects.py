"""Small Python projects, and real interpreters with nothing but pytest to run them in."""

import atexit
import contextlib
import functools
import os
import re
import shutil
import subprocess
import sys
import tempfile
import textwrap
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from faultloc_instrument.python.collect import collect_python
from faultloc_instrument.request import Request

VERSIONS = ("3.9", "3.10", "3.11", "3.12", "3.13")
OWN_VERSION = f"{sys.version_info.major}.{sys.version_info.minor}"
_NEEDS = (Requirement(line) for line in metadata.requires("pytest"))  # they differ between its versions
PYTEST = ("pytest", *(need.name for need in _NEEDS if not need.marker or need.marker.evaluate({"extra": ""})))
DJANGO = ("django", "asgiref", "sqlparse")
FOUND = object()
_PLUGINS = ("pytest-xdist", "execnet", "pytest-cov", "coverage", "pytest-asyncio", "typing-extensions")


@functools.cache
def _scratch():
    folder = Path(tempfile.mkdtemp(prefix="faultloc-tests-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def base_python(version):
    if version == OWN_VERSION:
        return Path(os.path.realpath(sys.executable))
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    for python in [*sorted(pyenv.glob(f"versions/{version}.*/bin/python")), shutil.which(f"python{version}")]:
        if python and subprocess.run([python, "-V"], capture_output=True).returncode == 0:
            return Path(python)
    pytest.skip(f"Python {version} is neither in pyenv nor on PATH")


@functools.cache
def _old_pytest():
    """The pytest that runs these tests is too new for 3.9, and lacks the backports that 3.10 needs."""
    target = Path(__file__).parents[2] / ".pytest_cache" / "old-pytest"
    if not target.exists():
        draft = target.with_name(f"draft-{os.getpid()}")
        command = [base_python("3.9"), "-m", "pip", "install", "-q", "--no-compile", "--target", draft, "pytest<8"]
        if subprocess.run(command, capture_output=True).returncode:
            pytest.skip("pip could not install a pytest for Python 3.9")
        with contextlib.suppress(OSError):  # another worker was quicker
            draft.rename(target)
        shutil.rmtree(draft, ignore_errors=True)
    return list(target.iterdir())


def make_environment(folder, version=OWN_VERSION, packages=PYTEST):
    """A virtual environment into which this one's packages are linked. Returns its interpreter."""
    if packages and version in ("3.9", "3.10"):
        entries = _old_pytest()
    else:
        files = (file for name in packages for file in metadata.files(name))
        entries = {Path(file.locate()).parents[len(file.parts) - 1] / file.parts[0] for file in files}
    subprocess.run([base_python(version), "-m", "venv", "--without-pip", folder], check=True)
    for entry in entries:
        if entry.name not in ("..", "__pycache__") and entry.suffix != ".pth":
            (site_packages(folder / "bin" / "python") / entry.name).symlink_to(entry)
    return folder / "bin" / "python"


def site_packages(python):
    return next(python.parents[1].glob("lib/*/site-packages"))


def interpreter(version=OWN_VERSION, plugins=False):
    """An environment that all tests share, and must leave as it is."""
    folder = _scratch() / f"{version}-{plugins}"
    python = folder / "bin" / "python"
    return python if python.exists() else make_environment(folder, version, PYTEST + _PLUGINS * plugins)


def interpreter_with(*packages, version=OWN_VERSION):
    """A shared environment with just these packages; with none, it has neither pytest nor pip."""
    folder = _scratch() / "-".join([version, "with", *packages])
    python = folder / "bin" / "python"
    return python if python.exists() else make_environment(folder, version, packages)


def write(root, files):
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        data = content if isinstance(content, bytes) else textwrap.dedent(content).lstrip("\n").encode()
        (root / name).write_bytes(data)
    return root.resolve()


def snapshot(root):
    return {path: path.is_file() and path.read_bytes() for path in root.rglob("*")}


def collect(root, python=None, **options):
    """Collect from a project, and check that this left it as it was. With `python=FOUND`, faultloc finds one."""
    before = snapshot(root)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(_scratch()))
        for name in ("PYTHONDONTWRITEBYTECODE", "PYTHONPYCACHEPREFIX", "PYTHONPATH"):
            patch.delenv(name, raising=False)
        run = collect_python(Request(root.resolve(), None if python is FOUND else python or interpreter(), **options))
    assert snapshot(root) == before
    return run


def tags(run, ids):
    """The `#: tag` comments on these lines."""
    lines = (run.sources[run.index[path]].lines[n - 1] for path, numbers in run.by_path(ids).items() for n in numbers)
    return {found[1] for line in lines if (found := re.search(r"#: (\w+)", line))}


def summary(run):
    """For each test, by the last part of its id: the kind of failure or else the outcome, then its tags."""
    return {
        test.id.rpartition("::")[2]: " ".join([test.kind or test.outcome, *sorted(tags(run, ids))])
        for test, ids in zip(run.tests, run.covered, strict=True)
    }


def result(run, name):
    (found,) = (test for test in run.tests if test.id.endswith(name))
    return found
