"""Repositories that hold several Python projects: which they are, and which of them one member's tests depend on."""

from __future__ import annotations

import os
import re
import tomllib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..system.files import read_text
from .layout import is_foreign_folder, is_test_path

SOURCE_FOLDERS = ("src", "lib", "python", "source")
PACKAGING_FILES = ("pyproject.toml", "setup.py", "setup.cfg")
_PYTHON_MARKS = (*PACKAGING_FILES, "manage.py", "test*.py", "test*/test*.py", "*/tests.py", "*/tests/test*.py")
_C_MARKS = ("CMakeLists.txt", "meson.build", "configure.ac", "*.c", "src/*.c")
_NEVER_IMPORTED = re.compile(r"docs?|examples?|samples?|benchmarks?|scripts|setup|noxfile|manage|__\w+__")
_PATH_ABOVE = re.compile(r"\.\.(?:/[\w.-]+)+")


def text_of(path: Path) -> str:
    """A project's file of settings; empty if it is missing or cannot be read, which its own tool will complain of."""
    try:
        return read_text(path) if path.is_file() else ""
    except (InputError, OSError):
        return ""


def toml_at(path: Path, *keys: str) -> dict[str, Any]:
    """The table under these keys of a TOML file; empty if there is none."""
    try:
        return table_at(tomllib.loads(text_of(path)), *keys)
    except (ValueError, RecursionError):
        return {}


def table_at(document: Any, *keys: str) -> dict[str, Any]:
    """The table under these keys; empty if there is none."""
    for key in keys:
        document = document.get(key) if isinstance(document, dict) else None
    return document if isinstance(document, dict) else {}


def texts_in(value: Any) -> list[str]:
    """A setting that is a text or a list of texts, as a list. Anything else in it is passed over."""
    return [item for item in (value if isinstance(value, list) else [value]) if isinstance(item, str)]


def declared_members(root: Path) -> list[Path]:
    """The members of the uv, PDM, Rye or Hatch workspace that this folder declares."""
    if "workspace" not in text_of(root / "pyproject.toml"):
        return []
    tools = toml_at(root / "pyproject.toml", "tool")
    owners = [table_at(tools, name) for name in ("uv", "pdm", "rye")] + list(table_at(tools, "hatch", "envs").values())
    found: set[Path] = set()
    for workspace in (table_at(owner, "workspace") for owner in owners):
        members = workspace.get("members")
        listed = [m.get("path") if isinstance(m, dict) else m for m in members] if isinstance(members, list) else []
        found |= _matching(root, texts_in(listed)) - _matching(root, texts_in(workspace.get("exclude")))
    return sorted(folder for folder in found if folder != root and _is_packaged(folder))


def _matching(root: Path, patterns: list[str]) -> set[Path]:
    found: set[Path] = set()
    for pattern in patterns:
        with suppress(ValueError, NotImplementedError, OSError, IndexError):  # an empty or absolute pattern
            found.update(Path(os.path.normpath(path)) for path in root.glob(pattern))
    return {path for path in found if path.is_relative_to(root)}


def members(root: Path) -> list[Path]:
    """The projects inside this folder: those that it declares, and any packaged one up to two folders down."""
    parts = [folder for folder in subfolders(root, root) if not is_test_path(f"{folder.name}/x")]
    parts += [folder for part in parts for folder in subfolders(root, part)]
    return sorted({*filter(_is_packaged, parts), *declared_members(root)})


def _is_packaged(folder: Path) -> bool:
    return any(os.path.isfile(folder / name) for name in PACKAGING_FILES)


def source_folders(root: Path, folder: str = "") -> dict[Path, list[str]]:
    """The folders that packages are imported from, in the project and its members, each with the names it offers.

    `folder` is the member whose tests are run, if any.
    """
    places = [base / name for base in dict.fromkeys((root / folder, root)) for name in SOURCE_FOLDERS]
    places += [part / "src" if os.path.isdir(part / "src") else part for part in members(root)]
    places.append(root)
    return {place: names for place in places if (names := importable_names(root, place))}


def importable_names(root: Path, folder: Path) -> list[str]:
    """The packages and modules directly in a folder that is no package itself, less tests, manuals and scripts."""
    if not os.path.isdir(folder) or os.path.exists(folder / "__init__.py"):
        return []
    names = [path.name for path in subfolders(root, folder)] + [path.stem for path in sorted(folder.glob("*.py"))]
    return [
        name
        for name in names
        if name.isidentifier() and not is_test_path(f"{name}.py") and not _NEVER_IMPORTED.fullmatch(name)
        if os.path.isfile(folder / f"{name}.py") or _has(folder / name, ("*.py", "*/*.py", "*/*/*.py"))
    ]


def subfolders(root: Path, folder: Path) -> list[Path]:
    """The folders directly in one, less hidden ones, environments and build trees."""
    try:
        inside = sorted(Path(entry.path) for entry in os.scandir(folder) if entry.is_dir() and entry.name[0] != ".")
    except OSError:
        return []
    return [path for path in inside if not is_foreign_folder(root, path.relative_to(root).as_posix())]


def files_under(root: Path) -> Iterator[Path]:
    """The project's own files, less hidden ones."""
    for folder, inner, names in os.walk(root):
        prefix = Path(folder).relative_to(root)
        inner[:] = sorted(n for n in inner if n[0] != "." and not is_foreign_folder(root, (prefix / n).as_posix()))
        yield from (Path(folder, name) for name in sorted(names) if name[0] != ".")


def workspace_root(member: Path) -> Path:
    """The folder that holds both this project and the projects beside it whose code it imports; else `member`.

    That is the workspace that lists it, or else its repository. Outside both, it is the folder that also holds what
    the project's settings name by a path such as `../core`. A project that imports nothing from there stands alone.
    """
    if not _has(member, _PYTHON_MARKS) or (_has(member, _C_MARKS) and not _is_packaged(member)):
        return member
    named = _folders_named_above(member)
    for top in _enclosing(member, named):
        places = [top, member.parent, *named, *map(Path, os.environ.get("PYTHONPATH", "").split(os.pathsep))]
        offered = source_folders(top)
        for place in (place.resolve() for place in places):
            if place.is_relative_to(top):
                offered |= {inner: importable_names(top, inner) for inner in (place, place / "src")}
        theirs = {name for place, names in offered.items() if not place.is_relative_to(member) for name in names}
        ours = {name for place in (member, member / "src") for name in importable_names(top, place)}
        if _imports_any(member, theirs - ours - {member.relative_to(top).parts[0], member.name}):
            return top
    return member


def _has(folder: Path, patterns: tuple[str, ...]) -> bool:
    return any(any(folder.glob(pattern)) for pattern in patterns)


def _enclosing(member: Path, named: list[Path]) -> Iterator[Path]:
    """The folders that may stand for the project, nearest first. The home folder is never one, even under git."""
    home = Path(os.path.expanduser("~"))
    if (member / ".git").exists():
        return
    for folder in member.parents:
        if home.is_relative_to(folder):
            break
        if (folder / ".git").exists():
            yield folder
            return
        if any(member.is_relative_to(listed) for listed in declared_members(folder)):
            yield folder
    if named and not home.is_relative_to(common := Path(os.path.commonpath([member, *named]))) and common != member:
        yield common


def _folders_named_above(member: Path) -> list[Path]:
    files = [member / name for name in (*PACKAGING_FILES, "pytest.ini", "tox.ini", "Pipfile")]
    text = "\n".join(map(text_of, [*files, *member.glob("requirements*.txt")]))
    return [folder for path in _PATH_ABOVE.findall(text) if (folder := (member / path).resolve()).is_dir()]


def _imports_any(folder: Path, names: set[str]) -> bool:
    if not names:
        return False
    pattern = re.compile(rf"^[ \t]*(?:from|import)(?: +[\w.]+,)* +(?:{'|'.join(sorted(names))})\b", re.MULTILINE)
    return any(pattern.search(text_of(file)) for file in files_under(folder) if file.suffix == ".py")
