"""The temporary folder through which the host and the guest talk, and the environment that leads the guest to it."""

from __future__ import annotations

import marshal
import os
import shutil
import time
from collections.abc import Mapping
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

from ..project.layout import is_foreign_folder, is_test_path
from .guest.searchpath import SOURCE_FOLDERS

DEFAULT_TIMEOUT = 60.0
_GUEST = Path(__file__).with_name("guest")
_CACHE_DAYS = 14


class Exchange:
    """`boot/` holds the guest, `runner/` and `child/` the journals, and `settings` what the guest is to do.

    `managed` says that faultloc starts pytest and may steer it; otherwise the guest only watches.
    """

    def __init__(self, folder: Path, root: Path, *, managed: bool, **settings: object) -> None:
        self.folder = folder
        self.root = root
        package = folder / "boot" / "faultloc_guest"
        for path in (package, folder / "runner", folder / "child"):
            path.mkdir(parents=True)
        for module in _GUEST.glob("*.py"):
            shutil.copyfile(module, package / module.name)
        (package / "_sitecustomize.py").rename(folder / "boot" / "sitecustomize.py")
        coverage = find_spec("coverage")
        self._settings: dict[str, object] = {
            "root": str(root),
            "managed": managed,
            "trace": True,
            "recheck": True,
            "timeout": DEFAULT_TIMEOUT,
            "coverage": list(coverage.submodule_search_locations or ()) if coverage else [],
        }
        if managed:
            self._settings.update(bytecode=str(_bytecode_cache() or folder), search_path=_source_folders(root))
        self.configure(**settings)

    def configure(self, **settings: object) -> None:
        """Change settings for the processes that start from now on."""
        self._settings.update(settings)
        (self.folder / "settings").write_bytes(marshal.dumps(self._settings, 4))

    def python_path(self, environment: Mapping[str, str]) -> str:
        """The value of PYTHONPATH under which a process records."""
        return os.pathsep.join(filter(None, (str(self.folder / "boot"), environment.get("PYTHONPATH"))))

    def environment(self, extra: Mapping[str, str]) -> dict[str, str]:
        """The environment for a pytest that records, and writes no caches into the project."""
        environment = {**os.environ, **extra, "PYTHONDONTWRITEBYTECODE": "1"}
        environment["PYTHONPATH"] = self.python_path(environment)
        for name in ("FAULTLOC_OWNER", "PYTEST_CURRENT_TEST", "PYTEST_XDIST_WORKER", "COVERAGE_PROCESS_START"):
            environment.pop(name, None)
        if "HYPOTHESIS_STORAGE_DIRECTORY" not in environment:
            storage = self.folder / "hypothesis"
            environment["HYPOTHESIS_STORAGE_DIRECTORY"] = str(storage)
            with suppress(OSError):  # its saved examples are what makes a rare failure happen again
                shutil.copytree(self.root / ".hypothesis", storage)
        return environment


def _source_folders(root: Path) -> dict[str, list[str]]:
    """The folders that packages are imported from, here and in the parts of a larger repository, with their names."""
    parts = [folder for folder in _subfolders(root, root) if not is_test_path(f"{folder.name}/x")]
    parts += [folder for part in parts for folder in _subfolders(root, part)]
    parts = [part for part in parts if any(os.path.isfile(part / name) for name in ("pyproject.toml", "setup.py"))]
    main = [root / name for name in SOURCE_FOLDERS]
    found = {}
    for folder in [*main, *(part / "src" if os.path.isdir(part / "src") else part for part in parts)]:
        if os.path.isdir(folder) and not os.path.exists(folder / "__init__.py"):
            names = [path.name for path in _subfolders(root, folder) if any(path.glob("**/*.py"))]
            names += [path.stem for path in sorted(folder.glob("*.py"))]
            if names := [name for name in names if name.isidentifier() and not is_test_path(f"{name}.py")]:
                found[str(folder.resolve())] = names
    return found


def _subfolders(root: Path, folder: Path) -> list[Path]:
    try:
        inside = sorted(Path(entry.path) for entry in os.scandir(folder) if entry.is_dir() and entry.name[0] != ".")
    except OSError:
        return []
    return [path for path in inside if not is_foreign_folder(root, path.relative_to(root).as_posix())]


def _bytecode_cache() -> Path | None:
    """The user's cache of compiled modules, rid of old entries once a day; `None` if it cannot be written."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute() / "faultloc" / "bytecode"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        swept, now = folder / "swept", time.time()
        if not swept.exists() or swept.stat().st_mtime < now - 86400:
            swept.touch()
            for entry in folder.iterdir():
                with suppress(OSError):
                    if max(entry.stat().st_atime, entry.stat().st_mtime) < now - _CACHE_DAYS * 86400:
                        entry.unlink()
    except (OSError, RuntimeError):
        return None
    return folder
