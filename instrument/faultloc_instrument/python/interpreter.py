"""Finding the Python that a project's tests are meant to run on."""

from __future__ import annotations

import base64
import hashlib
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from ..errors import InputError
from ..project.workspace import declared_members, table_at, text_of, toml_at
from .recipes import hatch_environments, recipe_for
from .requirements import Environment, Needs
from .survey import Survey

_USUAL_NAMES = (".venv", "venv", "env", ".env")
_ASKED = (
    ("poetry.lock", ("poetry", "env", "info", "--path"), "Poetry's environment"),
    ("Pipfile", ("pipenv", "--venv"), "Pipenv's environment"),
)
_NOT_FOR_TESTS = ("lint", "doc", "type", "mypy", "pyright", "ruff", "flake8", "format", "fmt", "style", "pre-commit")


@dataclass(frozen=True)
class Interpreter:
    """`chosen_by` says why this one, and is empty if that is no guess. `is_fallback`: the project has none."""

    path: Path
    chosen_by: str = ""
    is_fallback: bool = False


def find_interpreter(root: Path, explicit: Path | None = None) -> Path:
    """The project's interpreter. `explicit` is an executable, a command's name, or an environment's folder."""
    return choose_interpreter(root, explicit, explicit is None and Survey(root).needs_pytest).path


def choose_interpreter(project: Path, explicit: Path | None = None, needs_pytest: bool = True) -> Interpreter:
    """The one named, or else the first of the project's environments that has all that the project needs.

    Failing that, the one that lacks least; with no environment, the Python on PATH, or the one that runs faultloc.
    Links are not resolved, because a virtual environment's `python` is one.
    """
    if explicit is not None:
        return Interpreter(_named(project, explicit.expanduser()))
    needs = Needs.of(project)
    found: dict[Path, tuple[tuple[bool, int, bool], Interpreter]] = {}
    for option in _options(project):
        if os.path.isfile(option.path) and option.path not in found:
            environment = Environment(option.path)
            no_pytest = needs_pytest and "pytest" not in environment.modules
            flaws = needs.refuses(environment.version), len(environment.lacks(needs)), no_pytest
            if option.is_fallback and found:  # it is only worth having for its pytest
                if not any(flaws) and all(lacks_pytest for (_, _, lacks_pytest), _ in found.values()):
                    return replace(option, chosen_by="the active environment; the project's has no pytest")
                continue
            found[option.path] = flaws, option
            if not any(flaws):
                break
    if not found:
        return _without_environment(project, needs_pytest)
    best = min(found.values(), key=lambda pair: pair[0])[1]
    if len(found) > 1 and not best.chosen_by:
        return replace(best, chosen_by="the environment that has most of what the project needs")
    return best


def tool_of(python: Path) -> tuple[str, str]:
    """The tool that made an interpreter's environment and its name for it, such as `("tox", "py312")`; or nothing."""
    folder = python.parent.parent
    if folder.parent.name == ".tox" or os.path.exists(folder / ".tox-info.json"):
        return "tox", folder.name
    if folder.parent.name == ".nox":
        return "nox", folder.name
    if folder.parent.parent.parent.parts[-2:] == ("env", "virtual") or folder.parent.name == ".hatch":
        return "Hatch", "default" if folder.name == folder.parent.parent.name else folder.name
    return "", ""


def can_import(python: Path, module: str, project: Path) -> bool:
    """Whether an interpreter has a top-level module. It is asked only if its folders do not show that it has."""
    if module in Environment(python).modules:
        return True
    try:
        _run(
            (python, "-B", "-c", f"import importlib.util as u; raise SystemExit(not u.find_spec({module!r}))"), project
        )
    except (OSError, subprocess.SubprocessError):
        return False
    return True


def _named(root: Path, explicit: Path) -> Path:
    for path in (explicit.absolute(), root / explicit):
        if os.path.isfile(_python_in(path)):
            return _python_in(path)
        if path.is_file() and os.access(path, os.X_OK):
            return path
    if found := shutil.which(explicit):
        return Path(found).absolute()
    raise InputError(
        f"There is no Python at {explicit}. Give --python an interpreter, or the folder of a virtual environment.",
        "no-python",
    )


def _options(project: Path) -> Iterator[Interpreter]:
    """Where the project's environment may be, the likeliest first. Other tools are asked only as they are reached."""
    active = [Path(value) for name in ("VIRTUAL_ENV", "CONDA_PREFIX") if (value := os.environ.get(name))]
    # Conda's base environment is active by default, and faultloc's own may be active just to run faultloc.
    incidental = [folder for folder in active if folder == Path(sys.prefix) or (folder / "condabin").is_dir()]
    yield from (Interpreter(_python_in(one)) for one in active if one not in incidental or one.is_relative_to(project))
    folders = _project_and_above(project)
    for folder in folders:
        if named := os.environ.get("UV_PROJECT_ENVIRONMENT"):
            yield Interpreter(_python_in(folder / named), "UV_PROJECT_ENVIRONMENT")
        if named := text_of(folder / ".pdm-python").strip():
            yield Interpreter(folder / named, "PDM's interpreter")
        own = sorted(mark.parent for mark in folder.glob("*/pyvenv.cfg")) if folder == project else []
        for place in [*(folder / name for name in _USUAL_NAMES), *own]:
            is_plain = own == [place] or (place.name == ".venv" and project in declared_members(folder))
            yield Interpreter(
                _python_in(place), "" if is_plain else f"the environment {os.path.relpath(place, project)}"
            )
    for mark, command, title in _ASKED:
        if (project / mark).is_file():
            with suppress(OSError, subprocess.SubprocessError):
                yield Interpreter(_python_in(Path(os.fsdecode(_run(command, project).stdout).strip())), title)
    for folder in folders:
        yield from _made_by_tools(folder)
    yield from (
        Interpreter(_python_in(one), "the active environment; the project has none", True) for one in incidental
    )


def _project_and_above(project: Path) -> list[Path]:
    """The project's folder, and those above it up to its repository or workspace."""
    lineage = [project, *project.parents]
    tops = [depth for depth, folder in enumerate(lineage) if (folder / ".git").exists()]
    tops = tops or [depth for depth, folder in enumerate(lineage) if depth and project in declared_members(folder)]
    return lineage[: min(tops, default=0) + 1]


def _made_by_tools(project: Path) -> Iterator[Interpreter]:
    """Environments whose commands run tests come first, and among them the one that was used last."""
    places = [*project.glob(".tox/[!.]*"), *project.glob(".nox/*"), *_hatch_folders(project)]
    ranked = []
    for python in filter(os.path.isfile, map(_python_in, places)):
        tool, name = tool_of(python)
        tool, name = tool or "Hatch", name or python.parents[1].name
        runs_tests = recipe_for(project, tool, name) is not None
        if runs_tests or not any(word in name for word in _NOT_FOR_TESTS):
            used = max(os.path.getmtime(place) for place in [python.parents[1], *python.parents[1].glob("log")])
            ranked.append((not runs_tests, -used, Interpreter(python, f"{tool}'s environment {name}")))
    yield from (entry[2] for entry in sorted(ranked, key=lambda entry: entry[:2]))
    for pattern, title in ((".pixi/envs/*", "Pixi's environment"), (".direnv/python*", "direnv's environment")):
        yield from (Interpreter(_python_in(place), title) for place in sorted(project.glob(pattern)))


def _hatch_folders(project: Path) -> list[Path]:
    """Hatch keeps a project's environments in its own data folder, under a hash of the project's path."""
    if not (project / "pyproject.toml").is_file() and not (project / "hatch.toml").is_file():
        return []
    home, mac = Path(os.path.expanduser("~")), sys.platform == "darwin"
    data = (
        home / "Library/Application Support" if mac else Path(os.environ.get("XDG_DATA_HOME") or home / ".local/share")
    )
    settings = data if mac else Path(os.environ.get("XDG_CONFIG_HOME") or home / ".config")
    dirs = toml_at(Path(os.environ.get("HATCH_CONFIG") or settings / "hatch/config.toml"), "dirs")
    default = Path(os.environ.get("HATCH_DATA_DIR") or str(dirs.get("data") or data / "hatch")) / "env/virtual"
    store = project / os.path.expanduser(os.path.expandvars(str(table_at(dirs, "env").get("virtual") or default)))
    key = base64.urlsafe_b64encode(
        hashlib.sha256(os.fsencode(str(project).casefold() if mac else project)).digest()
    ).decode()[:8]
    found = list(store.glob("*" if store.is_relative_to(project) else f"*/{key}/*"))
    if store == home / ".virtualenvs":  # where it keeps no folder for each project
        found += store.glob(Needs.of(project).name or "default")
    named = (table_at(hatch_environments(project), name).get("path") for name in hatch_environments(project))
    return found + [project / path for path in named if isinstance(path, str)]


def _without_environment(project: Path, needs_pytest: bool) -> Interpreter:
    own = Path(sys.executable)
    for python in (Path(found).absolute() for name in ("python", "python3") if (found := shutil.which(name))):
        if python == own or not needs_pytest or can_import(python, "pytest", project):
            return Interpreter(python, "the Python on PATH; the project has no environment", True)
    return Interpreter(own, "faultloc's own Python; the project has no environment", True)


def _python_in(environment: Path) -> Path:
    return (environment / "bin" / "python").absolute()


def _run(command: tuple[str | Path, ...], root: Path) -> subprocess.CompletedProcess[bytes]:
    return subprocess.run(command, cwd=root, stdin=subprocess.DEVNULL, capture_output=True, check=True, timeout=30)
