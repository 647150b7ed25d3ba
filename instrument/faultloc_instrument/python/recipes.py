"""How a project says that its tests are run, in the settings of tox, nox, Hatch or PDM, or in a Makefile.

These files are only read. What cannot be understood without running them is left out.
"""

from __future__ import annotations

import ast
import re
import shlex
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from os import environ
from pathlib import Path
from typing import Any

from ..project.workspace import table_at, text_of, texts_in, toml_at
from .requirements import ini_of

PYTEST = ("-m", "pytest")
UNITTEST = ("-m", "unittest")
DJANGO = ("-m", "django", "test")
_LAUNCHER = re.compile(r"(python[\d.]*|coverage\d?|uv|poetry|pdm|pipenv|run|env|exec|\$[({]\w+[)}])")
_LAUNCHER_VALUES = ("-W", "-X", "--source", "--rcfile", "--omit", "--include", "--context", "--data-file", "--with")
_TEST_SCRIPT = re.compile(r"(.*/)?(run_?tests?|tests?|quicktest)\.py")
_UNKNOWN = "\0"  # stands for what a file leaves to its tool
_GIVEN = "\1"  # precedes the words that a user's own arguments would replace
_FACTORS = re.compile(r"([\w{}.,!-]+):\s+(.*)")
_PLACEHOLDER = re.compile(r"\{([^{}]*)\}")


@dataclass(frozen=True)
class Recipe:
    """A command that runs tests: `python`, then `runner`, `arguments`, and the user's arguments or else `defaults`.

    It runs in `folder`, relative to the project, with the variables of `env` added.
    """

    runner: tuple[str, ...]
    arguments: tuple[str, ...] = ()
    defaults: tuple[str, ...] = ()
    env: Mapping[str, str] = field(default_factory=dict)
    folder: str = ""


def recipe_for(project: Path, tool: str, name: str) -> Recipe | None:
    """What `tool` runs in its environment of this name, if that is tests."""
    return next(_READERS[tool](project, name), None)


def all_recipes(project: Path) -> Iterator[Recipe]:
    """Every command for tests that the project's files give."""
    for reader in _READERS.values():
        yield from reader(project, "")


def _recipes(commands: Iterable[list[str]], env: Mapping[str, str], folder: str = "") -> Iterator[Recipe]:
    for words in commands:
        variables = dict(env)
        while words and (words[0].startswith("-") or _is_preamble(words[0])) and words[0] != "-m":
            if "=" in words[0] and not words[0].startswith("-"):
                variables.update([tuple(words[0].split("=", 1))])  # type: ignore[list-item]
            words = words[2 if words[0] in _LAUNCHER_VALUES else 1 :]
            if words[:2] == ["-m", "coverage"]:
                words = words[2:]
        runner, rest = _runner(words[1:] if words[:1] == ["-m"] else words)
        if runner and _UNKNOWN not in folder:
            known = _without_unknown(rest)
            yield Recipe(
                runner,
                tuple(word for word in known if not word.startswith(_GIVEN)),
                tuple(word[1:] for word in known if word.startswith(_GIVEN)),
                {name: value for name, value in variables.items() if _UNKNOWN not in value and _is_ours(name)},
                folder,
            )


def _is_preamble(word: str) -> bool:
    return bool(_LAUNCHER.fullmatch(word.rpartition("/")[2]) or re.match(r"\w+=", word))


def _is_ours(variable: str) -> bool:
    """Whether a variable is for the tests, and not for a coverage tool or an installer."""
    return variable.isidentifier() and not variable.startswith(("COVERAGE_", "COV_CORE_", "PIP_", "UV_"))


def _runner(words: list[str]) -> tuple[tuple[str, ...], list[str]]:
    program, rest = (words[0], words[1:]) if words else ("", [])
    name = program.rpartition("/")[2]
    if name in ("pytest", "py.test"):
        return PYTEST, rest
    if name == "unittest":
        return UNITTEST, rest
    if name in ("django", "django-admin", "django-admin.py") and rest[:1] == ["test"]:
        return DJANGO, rest[1:]
    if _UNKNOWN not in program and name == "manage.py" and rest[:1] == ["test"]:
        return (program, "test"), rest[1:]
    return (program,) if _UNKNOWN not in program and _TEST_SCRIPT.fullmatch(program) else (), rest


def _without_unknown(words: list[str]) -> list[str]:
    """Drop each word that could not be worked out, with the option whose value it may be."""
    kept: list[str] = []
    for word in words:
        if word in ("&&", "||", "|", ";", ">", "2>&1"):
            break
        if _UNKNOWN not in word and "$" not in word:
            kept.append(word)
        elif kept and word.lstrip(_GIVEN)[:1] != "-" and re.fullmatch(r"-[\w-]+", kept[-1].lstrip(_GIVEN)):
            kept.pop()
    return kept


def _split(line: str) -> list[str]:
    try:
        return shlex.split(line.lstrip("-!@ \t"), comments=True)
    except ValueError:
        return []


def _filled(text: str, known: Mapping[str, str]) -> str:
    """Fill in tox's, Hatch's and PDM's placeholders, such as `{toxinidir}`, `{env:HOME}` and `{posargs:tests}`."""

    def value(found: re.Match[str]) -> str:
        name, _, rest = found[1].partition(":")
        if name in ("posargs", "args"):
            return " ".join(_GIVEN + shlex.quote(word) for word in _split(f"x {rest}")[1:])
        if name == "env":
            variable, has_default, default = rest.partition(":")
            return environ.get(variable, default if has_default else "")
        return known.get(found[1], _UNKNOWN)

    for _ in range(5):  # they nest
        text = _PLACEHOLDER.sub(value, text)
    return text


def _commands(lines: Iterable[str | list[str]], known: Mapping[str, str]) -> Iterator[list[str]]:
    """Commands as words. Placeholders are filled word by word, because a project's path may hold spaces."""
    for line in lines:
        if isinstance(line, str):
            marks = {name: f"\2{position}\2" for position, name in enumerate(known)}
            words = _split(_filled(line, marks))
            for name, mark in marks.items():
                words = [word.replace(mark, known[name]) for word in words]
            yield words
        else:
            yield [part for word in line for part in _filled_word(word, known)]


def _filled_word(word: str, known: Mapping[str, str]) -> list[str]:
    return _split(f"x {_filled(word, known)}")[1:] if word.startswith("{posargs") else [_filled(word, known)]


def _places(project: Path) -> dict[str, str]:
    known = dict.fromkeys(("toxinidir", "tox_root", "toxroot", "root", "root:real"), str(project))
    known |= dict.fromkeys(("envpython", "env_python"), "python") | dict.fromkeys(("envbindir", "env_bin_dir"), "bin")
    return known | {"/": "/", ":": ":"}


def _tox(project: Path, name: str) -> Iterator[Recipe]:
    table = toml_at(project / "tox.toml") or toml_at(project / "pyproject.toml", "tool", "tox")
    text = text_of(project / "tox.ini") or str(table.get("legacy_tox_ini", "")) or text_of(project / "setup.cfg")
    known = _places(project) | dict.fromkeys(("envname", "env_name"), name)
    if "[testenv" in text:
        yield from _tox_ini(text, name, known)
        return
    settings = table_at(table, "env_run_base") | table_at(table, "env", name)
    commands = settings.get("commands")
    listed = [line for line in commands if isinstance(line, list)] if isinstance(commands, list) else []
    lines = [[part for word in line for part in _toml_word(word)] for line in listed]
    env = {key: _filled(value, known) for key, value in table_at(settings, "set_env").items() if isinstance(value, str)}
    yield from _recipes(_commands(lines, known), env, _filled(str(settings.get("change_dir", "")), known))


def _toml_word(word: Any) -> list[str]:
    if isinstance(word, dict) and word.get("replace") == "posargs":
        return [_GIVEN + part for part in texts_in(word.get("default"))]
    return [word if isinstance(word, str) else _UNKNOWN]


def _tox_ini(text: str, name: str, known: Mapping[str, str]) -> Iterator[Recipe]:
    ini = ini_of(text)
    own = [title for title in ini.sections() if title.startswith("testenv:") and name in _expanded(title[8:])]

    def lines(*keys: str) -> list[str]:
        values = (ini[title][key] for title in (*own, "testenv") for key in keys if ini.has_option(title, key))
        value = re.sub(r"\{\[(.+?)\](\w+)\}", lambda f: ini.get(f[1], f[2], fallback=""), next(values, ""))
        return list(_for_factors(value.replace("\\\n", " ").split("\n"), set(name.split("-"))))

    pairs = (line.partition("=") for line in lines("setenv", "set_env"))
    env = {key.strip(): _filled(value.strip(), known) for key, _, value in pairs}
    folder = _filled("".join(lines("changedir", "change_dir")), known)
    yield from _recipes(_commands(lines("commands"), known), env, folder)


def _for_factors(lines: list[str], factors: set[str]) -> Iterator[str]:
    """The lines that hold for an environment: `py312-!lint: text` is for one with `py312` and no `lint` in its name."""
    for line in filter(None, map(str.strip, lines)):
        if not (found := _FACTORS.fullmatch(line)):
            yield line
        elif any(all((f.lstrip("!") in factors) != ("!" in f) for f in way.split("-")) for way in _expanded(found[1])):
            yield found[2]


def _expanded(pattern: str) -> list[str]:
    """`py{39,310},lint` stands for `py39`, `py310` and `lint`."""
    names = []
    for part in re.split(r",(?![^{]*\})", pattern.replace(" ", "")):
        if found := _PLACEHOLDER.search(part):
            for choice in found[1].split(","):
                names += _expanded(part[: found.start()] + choice + part[found.end() :])
        else:
            names.append(part)
    return names


def _nox(project: Path, name: str) -> Iterator[Recipe]:
    try:
        tree = ast.parse(text_of(project / "noxfile.py"))
    except (SyntaxError, ValueError, RecursionError):
        return
    for function in (node for node in tree.body if isinstance(node, ast.FunctionDef) and node.decorator_list):
        renamed = (k.value for d in function.decorator_list for k in getattr(d, "keywords", ()) if k.arg == "name")
        title = _constant(next(renamed, ast.Constant(function.name))).replace("_", "-")
        if not name or f"{name.replace('_', '-')}-".startswith(f"{title}-"):
            yield from _nox_session(function)


def _nox_session(function: ast.FunctionDef) -> Iterator[Recipe]:
    env, folder = {}, ""
    for node in sorted(ast.walk(function), key=lambda node: getattr(node, "lineno", 0)):
        match node:
            case ast.Assign([ast.Subscript(ast.Attribute(attr="env"), key)], value):
                env[_constant(key)] = _constant(value)
            case ast.Call(ast.Attribute(attr="chdir" | "cd"), [place]):
                folder = _constant(place)
            case ast.Call(ast.Attribute(attr="run"), arguments, keywords):
                given = [k.value for k in keywords if k.arg == "env" and isinstance(k.value, ast.Dict)]
                pairs = (pair for table in given for pair in zip(table.keys, table.values, strict=True))
                words = [word for argument in arguments for word in _nox_words(argument)]
                yield from _recipes([words], env | {_constant(key): _constant(value) for key, value in pairs}, folder)


def _nox_words(node: ast.expr) -> list[str]:
    match node:
        case ast.Starred(ast.BoolOp(ast.Or(), [_, ast.List(defaults) | ast.Tuple(defaults)])):
            return [_GIVEN + _constant(default) for default in defaults]
        case ast.Starred():
            return []
    return [_constant(node)]


def _constant(node: ast.expr | None) -> str:
    if isinstance(node, ast.JoinedStr):
        return "".join(map(_constant, node.values))
    return node.value if isinstance(node, ast.Constant) and isinstance(node.value, str) else _UNKNOWN


def hatch_environments(project: Path) -> dict[str, Any]:
    """The settings of each of Hatch's environments, by name."""
    return toml_at(project / "pyproject.toml", "tool", "hatch", "envs") | toml_at(project / "hatch.toml", "envs")


def _hatch(project: Path, name: str) -> Iterator[Recipe]:
    environments, known = hatch_environments(project), _places(project)
    for title in [name.partition(".")[0]] if name else environments:
        own = table_at(environments, title)
        parent = {} if title == "hatch-test" else table_at(environments, str(own.get("template", "default")))
        variables = table_at(own, "env-vars") or table_at(parent, "env-vars")
        env = {key: _filled(str(value), known) for key, value in variables.items()}
        scripts = table_at(parent, "scripts") | table_at(own, "scripts")
        lines: list[str | list[str]] = [line for key in _tests_first(scripts) for line in texts_in(scripts[key])]
        if title == "hatch-test":
            defaults = texts_in(own.get("default-args", ["tests"] * (project / "tests").is_dir()))
            lines.append(["pytest", *texts_in(own.get("extra-args")), *(_GIVEN + word for word in defaults)])
        yield from _recipes(_commands(lines, known), env)


def _tests_first(scripts: Mapping[str, Any]) -> list[str]:
    return sorted(scripts, key=lambda name: name not in ("test", "tests", "run"))


def _pdm(project: Path, name: str) -> Iterator[Recipe]:
    scripts = toml_at(project / "pyproject.toml", "tool", "pdm", "scripts")
    for script in (scripts[key] for key in _tests_first(scripts)):
        command = script.get("cmd") or script.get("shell") if isinstance(script, dict) else script
        env = {key: str(value) for key, value in (table_at(scripts, "_", "env") | table_at(script, "env")).items()}
        yield from _recipes(_commands([command if isinstance(command, str) else texts_in(command)], {}), env)


def _make(project: Path, name: str) -> Iterator[Recipe]:
    text = text_of(project / "Makefile").replace("\\\n", " ")
    for body in re.findall(r"(?m)^tests?:.*\n((?:\t.*\n?)+)", text):
        yield from _recipes(map(_split, body.split("\n")), {})


_READERS = {"tox": _tox, "nox": _nox, "Hatch": _hatch, "PDM": _pdm, "make": _make}
