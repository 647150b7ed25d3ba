"""How a project's tests are run: by which interpreter and runner, from which folder, and with which arguments."""

from __future__ import annotations

import os
import re
import shlex
import sys
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ..project.workspace import PACKAGING_FILES, declared_members, members, subfolders, text_of, toml_at
from ..request import Request
from ..runs.run import Run
from .arguments import arguments_for, choosing, discovery, names_a_path, top_folder
from .interpreter import Interpreter, can_import, choose_interpreter, tool_of
from .recipes import DJANGO, PYTEST, UNITTEST, Recipe, all_recipes, recipe_for
from .requirements import Environment
from .survey import Survey

DJANGO_SETTINGS = "DJANGO_SETTINGS_MODULE"


@dataclass(frozen=True)
class Suite:
    """Tests that one command runs: the interpreter, then `runner`, then `request.test_args`, in `cwd`.

    `request` is the caller's, with what the project's own set-up adds. `survey` is of the project or member that the
    tests belong to. `left_out` are the test modules that this runner cannot run. `variables` are the shell's
    assignments for what the set-up adds to the environment.
    """

    request: Request
    interpreter: Interpreter
    runner: tuple[str, ...]
    cwd: Path
    survey: Survey
    left_out: tuple[Path, ...] = ()
    variables: tuple[str, ...] = ()

    @property
    def python(self) -> Path:
        return self.interpreter.path

    @property
    def is_pytest(self) -> bool:
        return self.runner == PYTEST

    @property
    def name(self) -> str:
        """The runner, as a user would say it: `pytest`, `unittest` or `manage.py test`."""
        return " ".join(word for word in self.runner if word != "-m")

    @property
    def script(self) -> str:
        """The path from the root of the project's script that starts the tests, if one does."""
        return "" if self.runner[0] == "-m" else os.path.relpath(self.cwd / self.runner[0], self.request.root)

    def qualified(self, test: str) -> str:
        """A test's id with its file's path from the root. pytest's own begins at the member that it runs in."""
        file, separator, rest = test.partition("::")
        if not self.is_pytest or self.cwd == self.request.root or not file:
            return test
        bases = [self.cwd, *self.cwd.parents[: len(self.cwd.relative_to(self.request.root).parts)]]
        base = next((base for base in bases if os.path.exists(base / file)), self.request.root)
        return Path(os.path.relpath(base / file, self.request.root)).as_posix() + separator + rest

    def local(self, test: str) -> str:
        """The runner's own id for a test, given its qualified one."""
        return test.removeprefix(f"{self._pytest_root.relative_to(self.request.root).as_posix()}/")

    @property
    def _pytest_root(self) -> Path:
        """pytest's `rootdir`: the nearest folder with its settings, or else with a packaging file, or else `cwd`."""
        root = self.request.root
        if not self.is_pytest or self.cwd == root:
            return root
        folders = [folder for folder in (self.cwd, *self.cwd.parents) if folder.is_relative_to(root)]
        marked = [folder for folder in folders if Survey(folder).pytest_settings is not None]
        marked += [folder for name in ("pyproject.toml", "setup.py") for folder in folders if (folder / name).exists()]
        return marked[0] if marked else self.cwd

    def command_for(self, test: str) -> str:
        """A shell command that runs one test with unittest or Django, from `cwd`. `test` is its id."""
        file, *names = test.partition("[")[0].split("::")
        arguments, path = self.request.test_args, self.request.root / file
        if file.endswith(".py") and file != self.script and "." not in "".join(names):
            arguments = choosing(self.runner, arguments, self.cwd, path, names)
        return shlex.join([str(self.python), *self.runner, *arguments])


def suites_for(request: Request) -> list[Suite]:
    """The project's one suite; or one for each member of a workspace whose tests cannot run together."""
    survey = Survey(request.root / request.folder)
    parts = [] if request.folder else _members_apart(request.root, survey)
    if not parts:
        return [_suite(request, survey)]
    named = {word: request.root / word for word in request.test_args if names_a_path(request.root, word)}
    suites = []
    for part in [*parts, request.root]:
        folder = part.relative_to(request.root).as_posix()
        own = {word: path for word, path in named.items() if _holder(path, parts, request.root) == part}
        whole = any(part.is_relative_to(Path(os.path.normpath(path))) for path in named.values())
        wanted = [request.root / test for test in request.only] if request.only is not None else survey.tests
        if (own or whole or not named) and any(_holder(path, parts, request.root) == part for path in wanted):
            kept = (word for word in request.test_args if word not in named or (word in own and not whole))
            words = tuple(os.path.relpath(own[word], part) if word in own else word for word in kept)
            suite = _suite(replace(request, folder=folder.removeprefix("."), test_args=words), Survey(part))
            if part == request.root and suite.is_pytest:
                words = (*suite.request.test_args, *(f"--ignore={other}" for other in parts))
                suite = replace(suite, request=replace(suite.request, test_args=words))
            suites.append(suite)
    return suites or [_suite(request, survey)]


def own_suite(root: Path) -> Suite:
    """The tests of the pytest that this process is."""
    python = Path(sys.executable)
    return Suite(Request(root, python), Interpreter(python), PYTEST, root, Survey(root))


def suite_for(request: Request, run: Run) -> Suite:
    """The suite that most of a run's failing tests are in."""
    suites = suites_for(request)
    folders = [suite.survey.project for suite in suites]
    failing = Counter(_holder(request.root / run.tests[t].id, folders, request.root) for t in run.having("failed"))
    return max(suites, key=lambda suite: failing[suite.survey.project])


def _holder(path: Path, folders: Sequence[Path], otherwise: Path) -> Path:
    return max((f for f in folders if path.is_relative_to(f)), key=lambda f: len(f.parts), default=otherwise)


def _members_apart(root: Path, survey: Survey) -> list[Path]:
    """The members with tests, if one pytest at the root would not do for them.

    It would not if one has settings or an environment of its own, or if their test modules share a name.
    """
    if survey.pytest_settings is not None or (root / "manage.py").exists():
        return []
    parts = declared_members(root)
    is_project = any((root / name).exists() for name in PACKAGING_FILES[1:]) or any(
        toml_at(root / "pyproject.toml", *keys) for keys in (["project"], ["tool", "poetry"])
    )
    if not parts and not is_project:
        parts = sorted({*members(root), *(part for part in subfolders(root, root) if (part / "manage.py").exists())})
    holders = {file: _holder(file, parts, root) for file in survey.tests} if parts else {}
    parts = [part for part in parts if part in holders.values()]
    names = Counter(name for _, name in {(holder, _import_name(file)) for file, holder in holders.items()})
    marks = ("manage.py", "*/pyvenv.cfg", ".tox", ".nox", "poetry.lock", "Pipfile", ".pdm-python")
    has_own = (Survey(part).pytest_settings is not None or any(any(part.glob(m)) for m in marks) for part in parts)
    return parts if max(names.values(), default=0) > 1 or any(has_own) else []


def _import_name(file: Path) -> str:
    return file.relative_to(top_folder(file)).parts[0]


def _suite(request: Request, survey: Survey) -> Suite:
    project = survey.project
    interpreter = choose_interpreter(project, request.python, request.python is None and survey.needs_pytest)
    tool, name = tool_of(interpreter.path)
    recipe = recipe_for(project, tool, name) if tool else None
    if recipe is None or not (project / recipe.folder).is_dir() or not _can_run(recipe, interpreter.path, project):
        recipe = _inferred(request, survey, interpreter.path)
    cwd = Path(os.path.normpath(project / recipe.folder))
    cwd = cwd if cwd.is_relative_to(request.root) else project
    env = {**recipe.env, **request.env}
    if paths := _search_path(request, recipe, project, interpreter.path):
        env["PYTHONPATH"] = os.pathsep.join(paths)
    adapted = replace(request, python=interpreter.path, test_args=arguments_for(recipe, request, project, cwd), env=env)
    left_out = () if recipe.runner == PYTEST or request.test_args else tuple(survey.pytest_files)
    added = (name for name in env if env[name] != request.env.get(name, os.environ.get(name)))
    variables = tuple(f"{name}={shlex.quote(env[name])}" for name in added)
    return Suite(adapted, interpreter, recipe.runner, cwd, survey, left_out, variables)


def _can_run(recipe: Recipe, python: Path, project: Path) -> bool:
    if recipe.runner[0] != "-m":
        script = text_of(project / recipe.folder / recipe.runner[0])
        return bool(script) and "pytest" not in script
    return recipe.runner != PYTEST or can_import(python, "pytest", project)


def _inferred(request: Request, survey: Survey, python: Path) -> Recipe:
    """pytest, unless it is not installed or the tests need a Django that nothing sets up for it."""
    project, words = survey.project, " ".join(request.test_args)
    has_pytest = can_import(python, "pytest", project)
    modules = Environment(python).modules
    settings = request.env.get(DJANGO_SETTINGS) or os.environ.get(DJANGO_SETTINGS, "")
    if has_pytest and not ("django" in modules or survey.manage):
        return Recipe(PYTEST)
    is_told = re.search(rf"(?i){DJANGO_SETTINGS}|--d[sc]\b", f"{survey.pytest_settings} {words}")
    if has_pytest and (is_told or "django" in survey.conftests or (settings and "pytest_django" in modules)):
        return Recipe(PYTEST)
    recipes = list(all_recipes(project))
    settings = settings or next(
        (recipe.env[DJANGO_SETTINGS] for recipe in recipes if DJANGO_SETTINGS in recipe.env), ""
    )
    is_django = bool(settings) or (project / "manage.py" == survey.manage)
    is_django = is_django or any("django" in text for text in survey.tests.values())
    if has_pytest and (not is_django or survey.sets_django_up):
        return Recipe(PYTEST)
    if has_pytest and "pytest_django" in modules and survey.needs_pytest:
        settings = settings or survey.managed_settings
        env = {DJANGO_SETTINGS: settings} if settings else {}
        return Recipe(PYTEST, env=env | ({"PYTHONPATH": str(survey.manage.parent)} if survey.manage else {}))
    declared = (recipe for recipe in recipes if recipe.runner != PYTEST and _can_run(recipe, python, project))
    if recipe := next(declared, None):
        return recipe
    if len(survey.unittest_files) < max(len(survey.pytest_files), 1) and (survey.pytest_files or has_pytest):
        return Recipe(PYTEST)
    if is_django and (recipe := _for_django(survey, settings, python)):
        return recipe
    return Recipe(PYTEST) if has_pytest else Recipe(UNITTEST, defaults=discovery(survey))


def _for_django(survey: Survey, settings: str, python: Path) -> Recipe | None:
    project = survey.project
    scripts = (Recipe((name,)) for name in ("runtests.py", "run_tests.py", "tests/runtests.py"))
    script = next((recipe for recipe in scripts if _can_run(recipe, python, project)), None)
    if survey.manage and (survey.manage.parent == project or not script):
        home = survey.manage.parent
        holds_tests = all(file.is_relative_to(home) for file in survey.unittest_files)
        folder = home if holds_tests and not (home / "__init__.py").exists() else project
        runner = (survey.manage.relative_to(folder).as_posix(), "test")
        return Recipe(runner, folder=folder.relative_to(project).as_posix())
    return script or (Recipe(DJANGO, env={DJANGO_SETTINGS: settings}) if settings else None)


def _search_path(request: Request, recipe: Recipe, project: Path, python: Path) -> list[str]:
    """PYTHONPATH, if the set-up adds to it. PDM without an environment keeps packages in `__pypackages__`."""
    added = [str(project / recipe.folder / entry) for entry in recipe.env.get("PYTHONPATH", "").split(":") if entry]
    if not Environment(python).is_virtual:
        added += map(str, sorted(project.glob("__pypackages__/*/lib"))[-1:])
    given = request.env.get("PYTHONPATH", os.environ.get("PYTHONPATH", ""))
    return [*filter(None, [given]), *added] if added else []
