"""Shell commands that mend a project's environment, each of which works as it is printed."""

from __future__ import annotations

import os
import shlex
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path

from ..project.workspace import PACKAGING_FILES, declared_members, text_of, texts_in, toml_at
from .recipes import hatch_environments, recipe_for
from .requirements import Environment, Needs, name_of
from .suites import Suite


def install_command(suite: Suite, *packages: str | Path) -> str:
    """A command that gives the tests these requirements, or these projects' folders as editable installs.

    Where the project has no environment it makes one, with the project's own tool if that is at hand.
    """
    words = [word for one in packages for word in (["-e", shown(one)] if isinstance(one, Path) else [one])]
    environment = Environment(suite.python)
    if suite.interpreter.is_fallback:
        if command := _with_own_tool(suite, words):
            return command
        if _is_not_for(Needs.of(suite.survey.project), environment):
            return _with_new_environment(suite, words)
    python = shown(suite.python)
    if "pip" in environment.modules or not environment.is_virtual:
        return shlex.join([python, "-m", "pip", "install", *words])
    if shutil.which("uv"):
        return shlex.join(["uv", "pip", "install", "--python", python, *words])
    return f"{shlex.join([python, '-m', 'ensurepip'])} && {shlex.join([python, '-m', 'pip', 'install', *words])}"


def shown(path: Path) -> str:
    """A path for a shell in the current folder: relative if it is inside, and never a bare word."""
    here = Path.cwd()
    if not path.is_relative_to(here):
        return str(path)
    return relative if "/" in (relative := os.path.relpath(path, here)) or relative == "." else f"./{relative}"


def _is_not_for(needs: Needs, environment: Environment) -> bool:
    """Whether a Python shows no sign of being the project's, is faultloc's own, or is closed to pip by the system."""
    if needs.always and len(environment.lacks(needs)) == len(needs.always):
        return True
    if environment.is_virtual:
        return environment.folder == Path(sys.prefix)
    return any(environment.python.resolve().parent.parent.glob("lib*/python*/EXTERNALLY-MANAGED"))


def _with_own_tool(suite: Suite, words: Sequence[str]) -> str:
    project, root = suite.survey.project, suite.request.root
    for folder in dict.fromkeys((root, project) if project in declared_members(root) else (project, root)):
        ways = (
            ("poetry install --all-extras", (folder / "poetry.lock").exists()),
            ("pdm install --group :all", (folder / "pdm.lock").exists() or _has_table(folder, "pdm.scripts")),
            ("pipenv install --dev", (folder / "Pipfile").exists()),
            (_uv_sync(folder, suite, words), (folder / "uv.lock").exists() or _has_table(folder, "uv")),
            ("tox -e py --notest", recipe_for(folder, "tox", "py") is not None),
            ("nox --install-only", recipe_for(folder, "nox", "") is not None),
            *(_hatch(name) for name in hatch_environments(folder) if recipe_for(folder, "Hatch", name)),
        )
        for command, applies in ways:
            if applies and shutil.which(command.split()[0]):
                return _in(folder, command)
    return ""


def _has_table(folder: Path, name: str) -> bool:
    return f"[tool.{name}" in text_of(folder / "pyproject.toml")


def _uv_sync(folder: Path, suite: Suite, words: Sequence[str]) -> str:
    """`uv sync`, with the group or the extra that has each package. One that none has is added afterwards."""
    flags = ["--all-packages"] * bool(declared_members(folder))
    others: list[str] = []
    lists = {
        f"--{kind}={name}": {name_of(line) for line in texts_in(lines)}
        for place in (folder, suite.survey.project)
        for kind, keys in (("group", ["dependency-groups"]), ("extra", ["project", "optional-dependencies"]))
        for name, lines in toml_at(place / "pyproject.toml", *keys).items()
    }
    for word in [*([] if "-e" in words else words), *["pytest"] * suite.is_pytest]:
        if name_of(word) not in Needs.of(suite.survey.project).always:
            flag = next((flag for flag, names in lists.items() if name_of(word) in names), None)
            (flags if flag else others).append(flag or word)
    added = f" && uv pip install {shlex.join(dict.fromkeys(others))}" * bool(others)
    return shlex.join(["uv", "sync", *dict.fromkeys(flags)]) + added


def _hatch(name: str) -> tuple[str, bool]:
    return "hatch test --collect-only" if name == "hatch-test" else f"hatch run {shlex.quote(name + ':true')}", True


def _with_new_environment(suite: Suite, words: Sequence[str]) -> str:
    project = suite.survey.project
    wanted = list(words)
    if (project / "requirements.txt").is_file():
        wanted = [word for word in words if word not in text_of(project / "requirements.txt").split()]
        wanted += ["-r", shown(project / "requirements.txt")]
    elif "-e" not in wanted:
        wanted += [line for line in Needs.of(project).always.values() if line not in wanted]
    if suite.is_pytest and "pytest" not in map(name_of, wanted):
        wanted.append("pytest")
    make = shlex.join([shown(suite.python), "-m", "venv", shown(project / ".venv")])
    return f"{make} && {shlex.join([shown(project / '.venv/bin/python'), '-m', 'pip', 'install', *wanted])}"


def _in(folder: Path, command: str) -> str:
    return command if folder == Path.cwd() else f"(cd {shlex.quote(shown(folder))} && {command})"


def packaged_folder(path: Path, root: Path) -> Path | None:
    """The nearest folder above a file that pip can install."""
    folders = (folder for folder in path.parents if folder.is_relative_to(root))
    return next((f for f in folders if any((f / name).is_file() for name in PACKAGING_FILES[:2])), None)
