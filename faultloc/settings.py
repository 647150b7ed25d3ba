"""A project's settings, from `faultloc.toml` or `[tool.faultloc]`; flags override them."""

from __future__ import annotations

import difflib
import os
import shlex
import tomllib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, get_args

from faultloc_instrument.errors import InputError
from faultloc_instrument.project.workspace import workspace_root
from faultloc_instrument.request import Progress, Request, no_progress
from faultloc_instrument.system.files import decode, read_bytes

from .ranking import Level

OutputFormat = Literal["table", "json", "html", "sarif", "github", "markdown"]
MAX_SETTINGS_BYTES = 4 * 2**20
_MARKERS = ("faultloc.toml", "pyproject.toml", "setup.py", "setup.cfg", "manage.py", "tox.ini", ".git")


@dataclass(frozen=True)
class Settings:
    """Each field but `folder` (see `Request`) is a flag of `faultloc rank`. `None` leaves the choice open."""

    root: Path
    python: Path | None = None
    test_args: tuple[str, ...] = ()
    timeout: float | None = None
    build: str | None = None
    test_list: Path | None = None
    jobs: int | None = None
    reuse: bool = False
    quick: bool = False
    isolate: bool = True
    since: str | None = None
    values: bool = False
    model: str | None = None
    deep: bool = False
    budget: float | None = None
    failing: str | None = None
    anyway: bool = False
    top: int | None = None
    by: Level = "line"
    format: OutputFormat = "table"
    folder: str = ""

    def overridden(self, **flags: Any) -> Settings:
        """These settings, with the flags that were given."""
        return replace(self, **{name: value for name, value in flags.items() if value is not None and value != ()})

    def request(self, progress: Progress = no_progress) -> Request:
        """What to ask of the collector."""
        return Request(
            self.root,
            python=self.python,
            test_args=self.test_args,
            timeout=self.timeout,
            build=self.build,
            test_list=self.test_list,
            jobs=self.jobs,
            progress=progress,
            folder=self.folder,
        )


def find_root(path: Path | None) -> Path:
    """The folder named; or else the current one, unless that is a package or the tests of a project above it."""
    if path is not None:
        if not path.is_dir():
            hint = f" To run only some tests, write `faultloc rank -- {path}`." if path.exists() else ""
            raise InputError(f"{path} is not a folder. Give the project's folder.{hint}", "no-project")
        return path.resolve()
    here = Path.cwd().resolve()
    for folder in (here, *here.parents):
        if any((folder / marker).exists() for marker in _MARKERS):
            return folder
        if folder.name not in ("src", "test", "tests") and not (folder / "__init__.py").exists():
            break
    return here


def load_settings(root: Path) -> Settings:
    """Read a project's settings. Paths in them are relative to the project."""
    for path in (root / "faultloc.toml", root / "pyproject.toml"):
        if path.is_file() and (table := _table(path)) is not None:
            return Settings(root, **dict(_setting(path, key, value) for key, value in table.items()))
    return Settings(root)


def workspace_settings(project: Path) -> Settings:
    """A project's settings. If it imports the code of projects beside it, the root is the folder that holds all."""
    own, top = load_settings(project), workspace_root(project)
    if top == project:
        return own
    if own == Settings(project):
        own = replace(load_settings(top), test_args=())
    return replace(own, root=top, folder=project.relative_to(top).as_posix())


def _table(path: Path) -> dict[str, Any] | None:
    text, own = decode(read_bytes(path, MAX_SETTINGS_BYTES)), path.name == "faultloc.toml"
    if not own and "faultloc" not in text:
        return None
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}. Mend that line.", "bad-settings") from error
    tools = document.get("tool")
    table = tools.get("faultloc") if isinstance(tools, dict) else None
    if table is None and own:
        table = document.get("faultloc", document)
    if table is not None and not isinstance(table, dict):
        raise InputError(f"{path}: faultloc's settings must be a table. Write [tool.faultloc].", "bad-settings")
    return table


_EXPECTED = {
    **dict.fromkeys(("python", "build", "test-list", "model", "failing", "since"), "text in quotes"),
    **dict.fromkeys(("reuse", "deep", "anyway", "quick", "isolate", "values"), "true or false"),
    **dict.fromkeys(("timeout", "budget"), "a number of seconds above 0"),
    "test-args": "a list of texts",
    "jobs": "a whole number from 1",
    "top": "a whole number from 0",
    "by": "one of " + ", ".join(get_args(Level)),
    "format": "one of " + ", ".join(get_args(OutputFormat)),
}


def _setting(path: Path, written: str, value: Any) -> tuple[str, Any]:
    key = written.replace("_", "-")
    if key not in _EXPECTED:
        near = difflib.get_close_matches(key, _EXPECTED, 1)
        remedy = f"Did you mean {near[0]!r}?" if near else f"The settings are: {', '.join(sorted(_EXPECTED))}."
        raise InputError(f"{path}: there is no setting {written!r}. {remedy}", "bad-settings")
    try:
        return key.replace("-", "_"), _converted(path.parent, key, value)
    except ValueError:
        raise InputError(f"{path}: {written} is {value!r}; make it {_EXPECTED[key]}.", "bad-settings") from None


def _converted(root: Path, key: str, value: Any) -> Any:
    match key, value:
        case "reuse" | "deep" | "anyway" | "quick" | "isolate" | "values", bool():
            return value
        case _, bool():
            pass
        case _, str() if "\0" in value:
            pass
        case "python", str():
            return root / Path(value).expanduser() if "/" in value or "\\" in value else Path(value)
        case "test-list", str():
            return root / value
        case "model", str():
            return str(root / value) if os.path.isfile(root / value) else value
        case "build" | "failing" | "since", str():
            return value
        case "timeout" | "budget", int() | float() if 0 < value < 1e9:
            return float(value)
        case "jobs" | "top", int() if value >= (key == "jobs"):
            return value
        case "test-args", str():
            return tuple(shlex.split(value))
        case "test-args", list() if all(isinstance(word, str) for word in value):
            return tuple(value)
        case "by" | "format", str() if value in get_args(Level if key == "by" else OutputFormat):
            return value
    raise ValueError(value)
