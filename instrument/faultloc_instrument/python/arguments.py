"""The arguments that make pytest, unittest or Django's runner run the tests that are meant."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from ..request import Request
from .recipes import PYTEST, UNITTEST, Recipe
from .survey import Survey

# Options whose value is the next word.
_PYTEST_VALUES = (
    "-c",
    "-k",
    "-m",
    "-p",
    "--cov",
    "--cov-config",
    "--ignore",
    "--deselect",
    "--rootdir",
    "--confcutdir",
)
_DJANGO_VALUES = ("--settings", "--pythonpath", "--testrunner", "--configuration", "--pattern", "-p", "-t", "-v")


def arguments_for(recipe: Recipe, request: Request, project: Path, cwd: Path) -> tuple[str, ...]:
    """The recipe's arguments and the user's. Tests that the user names take the place of those that it names."""
    given = request.test_args
    paths = [word for word in given if names_a_path(project, word)]
    if recipe.runner == PYTEST:
        own = zip(("", *recipe.arguments), recipe.arguments, strict=False)
        kept = [w for before, w in own if not (paths and names_a_path(cwd, w) and before not in _PYTEST_VALUES)]
        moved = [os.path.relpath(project / word, cwd) if word in paths and cwd != project else word for word in given]
        return (*kept, *(() if paths else recipe.defaults), *moved)
    arguments = (*recipe.arguments, *recipe.defaults)
    if len(given) == 1 and paths:
        file, *names = given[0].split("::")
        return choosing(recipe.runner, arguments, cwd, project / file, names)
    labels = [_label(cwd, project, word) if word in paths and ".py" in word else word for word in given]
    if given and given[0][:1] != "-":
        arguments = () if recipe.runner == UNITTEST else tuple(_options_of(arguments))
    return (*arguments, *labels)


def _options_of(arguments: Sequence[str]) -> list[str]:
    """Arguments less the names of tests."""
    valued = (*_DJANGO_VALUES, "--verbosity", "--tag", "--exclude-tag", "--top-level-directory", "--parallel", "-k")
    pairs = zip(("", *arguments), arguments, strict=False)
    return [word for before, word in pairs if word.startswith("-") or before in valued]


def _label(cwd: Path, project: Path, test: str) -> str:
    file, *names = test.split("::")
    return _dotted(cwd, project / file, names)


def _dotted(cwd: Path, path: Path, names: Sequence[str]) -> str:
    top = cwd if path.is_relative_to(cwd) and not path.is_relative_to(cwd / "src") else top_folder(path)
    return ".".join([*path.relative_to(top).with_suffix("").parts, *names]).replace(".__init__", "")


def choosing(
    runner: tuple[str, ...], arguments: Sequence[str], cwd: Path, path: Path, names: Sequence[str]
) -> tuple[str, ...]:
    """The arguments that make unittest or Django run only this folder, file, class or test."""
    if runner != UNITTEST:
        beside = (cwd / runner[0]).parent  # a script's folder is on `sys.path`
        base = beside if path.is_relative_to(beside) and not (beside / "__init__.py").exists() else cwd
        return (*_options_of(arguments), os.path.relpath(path, cwd) if path.is_dir() else _dotted(base, path, names))
    folder = path if path.is_dir() else path.parent
    top = top_folder(folder / "_")
    if top == cwd and not path.is_dir():
        return (_dotted(cwd, path, names),)
    words = ["discover", "-s", os.path.relpath(folder, cwd), *["-t", os.path.relpath(top, cwd)] * (top != folder)]
    words += [] if path.is_dir() else ["-p", path.name]
    return (*words, *(["-k", f"*.{'.'.join(names)}{'.*' * (len(names) == 1)}"] if names else []))


def discovery(survey: Survey) -> tuple[str, ...]:
    """The arguments with which `python -m unittest` finds the tests. It does not enter a folder that is no package."""
    files, project = survey.unittest_files, survey.project
    usual = [file for file in files if file.name.startswith("test")]
    pattern = () if usual or not files else ("-p", "*_test*.py")
    tops = Counter(top_folder(file) for file in usual or files)
    if not tops or project in tops or any(project.is_relative_to(top) for top in tops):
        return ("discover", *pattern)
    tops = Counter({top: n for top, n in tops.items() if "test" in str(top.relative_to(project))}) or tops
    if len(tops) == 1:
        return ("discover", "-s", os.path.relpath(next(iter(tops)), project), *pattern)
    return tuple(os.path.relpath(file, project) for file in usual or files if top_folder(file) in tops)


def top_folder(file: Path) -> Path:
    """The folder that must be on `sys.path` for a module to be imported with its packages."""
    return next(folder for folder in file.parents if not (folder / "__init__.py").exists())


def names_a_path(folder: Path, word: str) -> bool:
    """Whether an argument is a file, a folder or a test's id in this folder."""
    return bool(word) and word[0] != "-" and os.path.exists(folder / word.partition("::")[0])
