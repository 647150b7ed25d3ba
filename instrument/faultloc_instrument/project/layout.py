"""Which of a project's files are tests, and which are not its own source at all. Paths are relative, with `/`."""

from __future__ import annotations

import re
from pathlib import Path

_TEST_FOLDER = re.compile(r"(unit|integration|functional|regression)?[-_]?tests?|test[-_]?suite|__tests__|.+[-_]tests")
# Further down these are often part of the product, as numpy/testing is.
_TOP_TEST_FOLDER = re.compile(r"testing|t|tests?[-_].+")
_TEST_FILE = re.compile(r"conftest|(unit_?|run_?)?tests?|tests?[-_].+|.+[-_](unit)?tests?")
# What a package offers to its users' tests. A collector that finds tests in such a file knows better.
_OFFERED_HELPER = re.compile(r"test|test_?(utils?|tools|helpers?|support|client|case)")

_FOREIGN_FOLDERS = frozenset(
    {
        *(".git", ".hg", ".svn", ".faultloc", ".tox", ".nox", ".eggs", ".venv", ".direnv", ".pixi"),
        *("site-packages", "dist-packages", "__pypackages__", "__pycache__", "node_modules", "CMakeFiles"),
    }
)
_ENVIRONMENT_MARKS = ("pyvenv.cfg", "conda-meta")
_BUILD_MARKS = ("CMakeCache.txt", "meson-private")
_SOURCE_MARKS = ("CMakeLists.txt", "meson.build")
_SETUPTOOLS_COPY = re.compile(r"build/(lib|lib\..+|bdist\..+|temp\..+)")


def is_test_path(relative_path: str) -> bool:
    """Whether a file is test code, going by its path alone.

    >>> [is_test_path(path) for path in ("tests/util.py", "pkg/cart_test.c", "click/testing.py", "pkg/test_utils.py")]
    [True, True, False, False]
    """
    *folders, name = relative_path.lower().split("/")
    if any(_TEST_FOLDER.fullmatch(folder) for folder in folders):
        return True
    if folders and _TOP_TEST_FOLDER.fullmatch(folders[0]):
        return True
    stem = name.partition(".")[0]
    if folders and name.endswith(".py") and _OFFERED_HELPER.fullmatch(stem):
        return False
    return _TEST_FILE.fullmatch(stem) is not None


def is_foreign_folder(root: Path, relative_path: str) -> bool:
    """Whether this very folder holds an environment, a build tree or a tool's state. Use it to prune a walk."""
    folder = root / relative_path
    if folder.name in _FOREIGN_FOLDERS or _SETUPTOOLS_COPY.fullmatch(relative_path):
        return True

    def has(marks: tuple[str, ...]) -> bool:
        try:
            return any((folder / mark).exists() for mark in marks)
        except OSError:
            return False

    return has(_ENVIRONMENT_MARKS) or (has(_BUILD_MARKS) and not has(_SOURCE_MARKS))


def is_project_source(root: Path, relative_path: str) -> bool:
    """Whether a file under `root` is the project's own: in no foreign folder. Tests are its own too."""
    parts = relative_path.split("/")
    if parts[0] in ("", ".."):
        return False
    return not any(is_foreign_folder(root, "/".join(parts[:depth])) for depth in range(1, len(parts)))
