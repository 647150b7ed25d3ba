"""What a project says that it needs, and what an environment has. Both are read from files; nothing is run."""

from __future__ import annotations

import configparser
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from ..project.workspace import table_at, text_of, texts_in, toml_at

_NAME = re.compile(r"\s*([A-Za-z0-9][\w.-]*)\s*(?:\[.*?\])?\s*($|[<>=!~;@(].*)")


def canonical(name: str) -> str:
    """The one spelling of a distribution's name: `Foo_Bar` is `foo-bar`."""
    return re.sub(r"[-_.]+", "-", name).lower()


def name_of(requirement: str) -> str:
    """The canonical name in a requirement such as `Foo[bar]>=2`."""
    return canonical(re.split(r"[^\w.-]", requirement.strip())[0])


def ini_of(text: str) -> configparser.ConfigParser:
    """As much of an INI file as can be read."""
    parser = configparser.ConfigParser(interpolation=None, strict=False)
    with suppress(configparser.Error):
        parser.read_string(text)
    return parser


@dataclass(frozen=True)
class Needs:
    """A project's own name, the Pythons that it allows, and its requirements as written, by canonical name.

    `always` are those that every installation has. `declared` adds extras, groups and those with a condition.
    """

    name: str
    python: str
    always: dict[str, str]
    declared: dict[str, str]

    @classmethod
    def of(cls, project: Path) -> Needs:
        """Read `pyproject.toml`, `setup.cfg` and the requirements files."""
        document, setup = toml_at(project / "pyproject.toml"), ini_of(text_of(project / "setup.cfg"))
        about, poetry = table_at(document, "project"), table_at(document, "tool", "poetry")
        main = [
            *texts_in(about.get("dependencies")),
            *setup.get("options", "install_requires", fallback="").split("\n"),
        ]
        main += [name for name in table_at(poetry, "dependencies") if name != "python"]
        groups = [table_at(about, "optional-dependencies"), table_at(document, "dependency-groups")]
        groups.append(table_at(document, "tool", "pdm", "dev-dependencies"))
        others = [line for table in groups for group in table.values() for line in texts_in(group)]
        others += texts_in(table_at(document, "tool", "uv").get("dev-dependencies"))
        others += [name for group in table_at(poetry, "group").values() for name in table_at(group, "dependencies")]
        for file in sorted([*project.glob("*requirements*.txt"), *project.glob("requirements/*.txt")]):
            (main if file == project / "requirements.txt" else others).extend(text_of(file).split("\n"))
        name = about.get("name") or poetry.get("name") or setup.get("metadata", "name", fallback="")
        python = about.get("requires-python") or setup.get("options", "python_requires", fallback="")
        always = {key: line for key, line in _by_name(main) if ";" not in line}
        return cls(canonical(str(name)), str(python), always, dict(_by_name(others + main)))

    def refuses(self, version: str) -> bool:
        """Whether the project rules out this version of Python."""
        return not allows(self.python, version)


def _by_name(lines: list[str]) -> Iterator[tuple[str, str]]:
    for line in lines:
        line = re.sub(r"\s+(#|--hash|\\$).*", "", line).strip()
        if found := _NAME.fullmatch(line):
            yield canonical(found[1]), line


def allows(specifiers: str, version: str) -> bool:
    """Whether a version meets conditions such as `>=2,<3`. It does if either cannot be understood."""
    if not specifiers or not version:
        return True
    if least := re.fullmatch(r">=\s*(\d+(?:\.\d+)*)", specifiers):  # the usual form needs no slow import
        return [*map(int, re.findall(r"\d+", version)), 0, 0] >= [*map(int, least[1].split("."))]
    from packaging.specifiers import SpecifierSet

    try:
        return SpecifierSet(specifiers).contains(version, prereleases=True)
    except ValueError:
        return True


class Environment:
    """The packages of a virtual or Conda environment, given its interpreter."""

    def __init__(self, python: Path) -> None:
        self.python = python
        self.folder = python.parent.parent
        self._config = dict(re.findall(r"(?m)^([\w-]+) *= *(.*)$", text_of(self.folder / "pyvenv.cfg")))

    @property
    def is_virtual(self) -> bool:
        """Whether it is an environment at all, and not a Python of the whole system."""
        return any(os.path.exists(self.folder / mark) for mark in ("pyvenv.cfg", "conda-meta"))

    @property
    def version(self) -> str:
        """Python's version, if the environment's own record has it."""
        found = re.match(r"\d+\.\d+\.\d+", self._config.get("version") or self._config.get("version_info", ""))
        return found[0] if found else ""

    @cached_property
    def sites(self) -> list[Path]:
        """The folders that it imports packages from, with those that its `.pth` files add."""
        prefixes = [self.folder]
        if self._config.get("include-system-site-packages", "").lower() == "true":
            prefixes.append(Path(self._config.get("home", "")).parent)
        sites = [site for prefix in prefixes for site in sorted(prefix.glob("lib*/*/*-packages"))]
        lines = ((site, line) for site in sites for pth in site.glob("*.pth") for line in text_of(pth).split("\n"))
        return sites + [site / line for site, line in lines if line and os.path.isdir(site / line)]

    @cached_property
    def _entries(self) -> list[str]:
        entries = []
        for site in self.sites:
            with suppress(OSError):
                entries += os.listdir(site)
        return entries

    @cached_property
    def modules(self) -> set[str]:
        """The names that can be imported from it."""
        return {name for entry in self._entries if (name := entry.partition(".")[0]).isidentifier()}

    @cached_property
    def distributions(self) -> dict[str, str]:
        """The version of each, by canonical name."""
        found = (re.fullmatch(r"([^-]+)-?([^-]*).*\.(?:dist-info|egg-info|egg-link)", e) for e in self._entries)
        return {canonical(entry[1]): entry[2] for entry in found if entry}

    def lacks(self, needs: Needs) -> list[str]:
        """The requirements of every installation that are not installed here."""
        return [line for name, line in needs.always.items() if name not in self.distributions]
