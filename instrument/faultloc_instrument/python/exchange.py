"""The temporary folder through which the host and the guest talk, and the environment that leads the guest to it."""

from __future__ import annotations

import marshal
import os
import shutil
import time
import zlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

from ..project.workspace import SOURCE_FOLDERS, source_folders
from .recipes import PYTEST

DEFAULT_TIMEOUT = 60.0
_GUEST = Path(__file__).with_name("guest")
_CACHE_DAYS = 14


class Exchange:
    """`boot/` holds the guest, `runner/` and `child/` the journals, and `settings` what the guest is to do.

    `managed` says that faultloc starts the tests and may steer them; otherwise the guest only watches. `runner` is what
    follows `python` in the command that runs them, from `cwd` or else the root.
    """

    def __init__(
        self,
        folder: Path,
        root: Path,
        *,
        managed: bool,
        runner: tuple[str, ...] = PYTEST,
        cwd: Path | None = None,
        **settings: object,
    ) -> None:
        self.folder = folder
        self.root = root
        self.cwd = cwd or root
        self.is_pytest = runner == PYTEST
        self._runner = runner
        package = folder / "boot" / "faultloc_guest"
        for path in (package, folder / "runner", folder / "child"):
            path.mkdir(parents=True)
        for module in _GUEST.glob("*.py"):
            shutil.copy2(module, package / module.name)  # with its time, by which Python knows its `.pyc`
        if cache := _bytecode_cache():  # compiling the guest anew would cost every run 25 ms
            with suppress(OSError):
                compiled = cache / f"guest-{zlib.crc32(bytes(_GUEST)):x}"
                compiled.mkdir(exist_ok=True)
                (package / "__pycache__").symlink_to(compiled)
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
            member = self.cwd.relative_to(root).as_posix()
            self._settings.update(
                bytecode=str(cache or folder),
                search_path={str(place.resolve()): names for place, names in source_folders(root, member).items()},
                own_sources=[str((base / name).resolve()) for base in (root, self.cwd) for name in SOURCE_FOLDERS],
                unittest=not self.is_pytest,
            )
        self.configure(**settings)

    def configure(self, **settings: object) -> None:
        """Change settings for the processes that start from now on."""
        self._settings.update(settings)
        (self.folder / "settings").write_bytes(marshal.dumps(self._settings, 4))

    def command(self, python: Path, test_args: Sequence[str], plugins: Sequence[str] = ()) -> list[str | Path]:
        """The command that runs the tests, from `cwd`. pytest is to load these `plugins` after the guest's own."""
        if not self.is_pytest:
            self.configure(plugins=list(plugins))
            return [python, *self._runner, *test_args]
        loaded = (word for plugin in ("faultloc_guest.plugin", *plugins) for word in ("-p", plugin))
        return [python, *PYTEST, *loaded, *test_args]

    def python_path(self, environment: Mapping[str, str]) -> str:
        """The value of PYTHONPATH under which a process records."""
        return os.pathsep.join(filter(None, (str(self.folder / "boot"), environment.get("PYTHONPATH"))))

    def environment(self, python: Path, extra: Mapping[str, str]) -> dict[str, str]:
        """The environment for a pytest that records, and writes no caches into the project.

        Tests that start a command find it beside `python` first, as they would once its environment is activated.
        """
        environment = {**os.environ, **extra}
        folders = environment.get("PATH", os.defpath).split(os.pathsep)
        is_own = any((python.parent.parent / mark).exists() for mark in ("pyvenv.cfg", "conda-meta"))
        if is_own and str(python.parent) not in folders:
            environment["PATH"] = os.pathsep.join([str(python.parent), *folders])
        environment["PYTHONPATH"] = self.python_path(environment)
        for name in ("FAULTLOC_OWNER", "PYTEST_CURRENT_TEST", "PYTEST_XDIST_WORKER", "COVERAGE_PROCESS_START"):
            environment.pop(name, None)
        if "HYPOTHESIS_STORAGE_DIRECTORY" not in environment:
            storage = self.folder / "hypothesis"
            environment["HYPOTHESIS_STORAGE_DIRECTORY"] = str(storage)
            with suppress(OSError):  # its saved examples are what makes a rare failure happen again
                shutil.copytree(self.cwd / ".hypothesis", storage)
        return environment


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
