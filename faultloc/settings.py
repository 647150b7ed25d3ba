"""A project's settings, from `faultloc.toml` or `[tool.faultloc]`; flags override them."""

from __future__ import annotations

import difflib
import os
import re
import shlex
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, get_args

from faultloc_instrument.errors import InputError
from faultloc_instrument.project.workspace import table_at, text_of, workspace_root
from faultloc_instrument.request import Progress, Request, no_progress
from faultloc_instrument.system.files import decode, encoding_of, read_bytes

from .ranking import Level

OutputFormat = Literal["table", "json", "html", "sarif", "github", "markdown"]
MAX_SETTINGS_BYTES = 4 * 2**20
_NEAR_NAMES = (".faultloc.toml", ".faultlocrc", *(f"faultloc.{end}" for end in ("ini", "cfg", "yml", "yaml")))
_SECTION = re.compile(r"(?mi)^\[(tool[:.])?faultloc\]")
_MARKERS = ("faultloc.toml", "pyproject.toml", "setup.py", "setup.cfg", "manage.py", "tox.ini", ".git")


@dataclass(frozen=True)
class Settings:
    """The flags of `faultloc rank`, where `None` leaves the choice to faultloc.

    `folder` is as in `Request`. `warnings` tell of settings that were written where faultloc does not read them.
    """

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
    warnings: tuple[str, ...] = field(default=(), compare=False)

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
    documents = {path: _document(path) for path in (root / "faultloc.toml", root / "pyproject.toml") if path.is_file()}
    tables = {path: table for path, document in documents.items() if (table := _table(path, document)) is not None}
    warnings = [warning for path, document in documents.items() for warning in _near_misses(path, document)]
    if len(tables) > 1:
        warnings.append(f"{root / 'pyproject.toml'}: [tool.faultloc] is not read, because there is a faultloc.toml.")
    for path, table in tables.items():
        if not str(table).isascii() and encoding_of(read_bytes(path)) == "latin-1":
            warnings.append(f"{path} is not UTF-8, so it was read as Latin-1. If that garbles it, save it as UTF-8.")
        values = dict(_setting(path, key, value) for key, value in table.items())
        return Settings(root, **values, warnings=tuple(warnings))
    return Settings(root, warnings=(*warnings, *_misplaced(root)))


def workspace_settings(project: Path) -> Settings:
    """A project's settings. If it imports the code of projects beside it, the root is the folder that holds all."""
    own, top = load_settings(project), workspace_root(project)
    if top == project:
        return own
    if own == Settings(project):
        shared = load_settings(top)
        own = replace(shared, test_args=(), warnings=own.warnings + shared.warnings)
    return replace(own, root=top, folder=project.relative_to(top).as_posix())


def _document(path: Path) -> dict[str, Any]:
    text = decode(read_bytes(path, MAX_SETTINGS_BYTES))
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        if path.name != "faultloc.toml" and "faultloc" not in text:
            return {}  # no concern of ours
        raise InputError(f"{path} is not valid TOML: {error}. Mend that line.", "bad-settings") from error


def _table(path: Path, document: dict[str, Any]) -> dict[str, Any] | None:
    table = table_at(document, "tool").get("faultloc")
    if table is None and path.name == "faultloc.toml":
        missed = {heading[0] for heading in _headings_like_ours(document)}
        table = document.get("faultloc", {key: value for key, value in document.items() if key not in missed})
    if table is not None and not isinstance(table, dict):
        raise InputError(f"{path}: faultloc's settings must be a table. Write [tool.faultloc].", "bad-settings")
    return table


def _headings_like_ours(document: dict[str, Any]) -> Iterator[tuple[str, ...]]:
    def resembles(word: str, wanted: str) -> bool:
        return difflib.SequenceMatcher(None, word.lower(), wanted).ratio() >= 0.75

    for key in document:
        if table_at(document, key) and (resembles(key, "faultloc") or resembles(key, "tool.faultloc")):
            yield (key,)
        elif resembles(key, "tool"):
            yield from ((key, inner) for inner in table_at(document, key) if resembles(inner, "faultloc"))


def _near_misses(path: Path, document: dict[str, Any]) -> Iterator[str]:
    is_own, headings = path.name == "faultloc.toml", list(_headings_like_ours(document))
    read = next((one for one in [("tool", "faultloc"), *[("faultloc",)] * is_own] if one in headings), None)
    for heading in headings:
        if heading != read:
            yield f"{path}: [{'.'.join(heading)}] is not read. Did you mean [tool.faultloc]?"
    if is_own and read and (above := [key for key in document if key.replace("_", "-") in _EXPECTED]):
        yield f"{path}: {above[0]} is not read, because it stands above [{'.'.join(read)}]. Move it below."


def _misplaced(root: Path) -> Iterator[str]:
    files = [root / name for name in _NEAR_NAMES if os.path.isfile(root / name)]
    files += [root / name for name in ("setup.cfg", "tox.ini", "pytest.ini") if _SECTION.search(text_of(root / name))]
    for path in files:
        yield f"{path}: faultloc reads no settings here. Put them in faultloc.toml, or in pyproject.toml."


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
