"""Whether a project's tests are Python's or C's."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Literal

from ..errors import InputError
from ..request import Request
from ..system.files import read_text
from .layout import is_foreign_folder

_SOURCES = (".c", ".cc", ".cpp", ".cxx", ".c++")
_BUILD_FILES = ("CMakeLists.txt", "meson.build", "configure.ac", "configure.in", "configure")
_PYTHON_FILES = ("setup.py", "setup.cfg", "pytest.ini", "conftest.py", "tox.ini")
_PYTHON_TABLE = re.compile(r"^\s*\[(project|build-system|tool\.(pytest|poetry))\b", re.MULTILINE)
_PYTHON_TEST = re.compile(r"(test.*|.*_tests?)\.py")
_DEFINES_TESTS = re.compile(r"^\s*(async )?def test|\b(unittest|pytest|doctest)\b", re.MULTILINE)
_BUILDS_TESTS = re.compile(r"^(test|check)\b.*:.*\n(\t.*\n)*?\t[@-]?(\./|\$\((CC|CXX)\))", re.MULTILINE)
_DECLARES_TESTS = re.compile(
    r"^[^#\n]*(\badd_test\s*\(|\benable_testing\b|\(CTest\)|\btest\s*\(|\bTESTS\s*\+?=)", re.M | re.I
)


def language_of(request: Request) -> Literal["python", "c"]:
    """`--build` or `--test-list` means C. Otherwise the project's files decide.

    A project with Python tests is C only if its C build declares tests, it is not packaged for Python, and no
    interpreter is named.
    """
    if request.build or request.test_list:
        return "c"
    root = request.root
    built = any((root / name).is_file() for name in _BUILD_FILES)
    packaged = any((root / name).is_file() for name in _PYTHON_FILES) or _says(root / "pyproject.toml", _PYTHON_TABLE)
    if packaged and not built:
        return "python"
    files = list(_files(root))
    if not any(file.suffix in _SOURCES for file in files):
        return "python"
    scripts = (
        file for file in files if file.name in ("CMakeLists.txt", "meson.build") or file.suffix in (".am", ".cmake")
    )
    declared = built and any(_says(script, _DECLARES_TESTS) for script in scripts)
    declared = declared or _says(root / "Makefile", _BUILDS_TESTS)
    # A script such as `run_tests.py` that defines no test is more likely a C project's runner.
    python_tests = [file for file in files if _PYTHON_TEST.fullmatch(file.name)]
    if any(file.name.startswith("test_") or _says(file, _DEFINES_TESTS) for file in python_tests):
        return "c" if declared and not packaged and not request.python else "python"
    return "c" if declared or not packaged else "python"


def _says(file: Path, pattern: re.Pattern[str]) -> bool:
    with suppress(InputError):
        return bool(pattern.search(read_text(file)))
    return False


def _files(root: Path) -> Iterator[Path]:
    for folder, inner, names in os.walk(root):
        prefix = Path(folder).relative_to(root)
        inner[:] = [name for name in inner if not is_foreign_folder(root, (prefix / name).as_posix())]
        yield from (Path(folder, name) for name in names if not name.startswith("."))
