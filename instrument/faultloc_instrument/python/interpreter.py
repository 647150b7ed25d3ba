"""Finding the Python that a project's tests are meant to run on."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from ..errors import InputError

_USUAL_NAMES = (".venv", "venv", "env", ".env")
_MANAGERS = (
    ("poetry.lock", ("poetry", "env", "info", "--path")),
    ("Pipfile", ("pipenv", "--venv")),
)


def find_interpreter(root: Path, explicit: Path | None = None) -> Path:
    """The project's interpreter. Links are not resolved, because a virtual environment's `python` is one.

    `explicit` is an executable, a command's name, or an environment's folder. Without it, the first of these that has
    pytest: the active environment, one in the project's folder or above it in the repository, Poetry's or Pipenv's.
    If none has, the first that exists; if none exists, the Python on PATH, or else the one that runs faultloc.
    """
    if explicit is not None:
        return _named(root, explicit.expanduser())
    first = None
    for environment in _environments(root):
        if python := _python_in(environment):
            if any(environment.glob("lib*/*/site-packages/pytest")):
                return python
            first = first or python
    if first:
        return first
    own = Path(sys.executable)
    on_path = [Path(found).absolute() for name in ("python", "python3") if (found := shutil.which(name))]
    return next((python for python in on_path if python == own or _has_pytest(python, root)), own)


def _named(root: Path, explicit: Path) -> Path:
    for path in (explicit.absolute(), root / explicit):
        if python := _python_in(path):
            return python
        if path.is_file() and os.access(path, os.X_OK):
            return path
    if found := shutil.which(explicit):
        return Path(found).absolute()
    raise InputError(
        f"There is no Python at {explicit}. Give --python an interpreter, or the folder of a virtual environment.",
        "no-python",
    )


def _environments(root: Path) -> Iterator[Path]:
    active = [Path(folder) for name in ("VIRTUAL_ENV", "CONDA_PREFIX") if (folder := os.environ.get(name))]
    # Conda's base environment is active by default, and faultloc's own may be active just to run faultloc.
    incidental = [folder for folder in active if folder == Path(sys.prefix) or (folder / "condabin").is_dir()]
    yield from (folder for folder in active if folder not in incidental or folder.is_relative_to(root))
    yield from (root / name for name in _USUAL_NAMES)
    yield from sorted(mark.parent for mark in root.glob("*/pyvenv.cfg"))
    lineage = [root, *root.parents]
    top = next((depth for depth, folder in enumerate(lineage) if (folder / ".git").exists()), 0)
    yield from (folder / name for folder in lineage[1 : top + 1] for name in _USUAL_NAMES)
    for mark, command in _MANAGERS:
        if (root / mark).is_file():
            with suppress(OSError, subprocess.SubprocessError):
                yield Path(os.fsdecode(_run(command, root).stdout).strip())
    yield from incidental


def _python_in(environment: Path) -> Path | None:
    python = environment / "bin" / "python"
    return python.absolute() if os.path.isfile(python) else None


def _has_pytest(python: Path, root: Path) -> bool:
    try:
        _run((python, "-B", "-c", "import importlib.util as u; assert u.find_spec('pytest')"), root)
    except (OSError, subprocess.SubprocessError):
        return False
    return True


def _run(command: tuple[str | Path, ...], root: Path) -> subprocess.CompletedProcess[bytes]:
    return subprocess.run(command, cwd=root, stdin=subprocess.DEVNULL, capture_output=True, check=True, timeout=30)
