"""What a project's files say about the kind of its tests, before any is run."""

from __future__ import annotations

import re
from functools import cached_property
from pathlib import Path

from ..project.workspace import files_under, subfolders, text_of

_SETTINGS = {
    **dict.fromkeys(("pytest.ini", ".pytest.ini", "pytest.toml", ".pytest.toml"), ""),
    "pyproject.toml": "[tool.pytest",
    "tox.ini": "[pytest]",
    "setup.cfg": "[tool:pytest]",
}
_TEST_FILE = re.compile(r"(test\w*|\w+_tests?)\.py")
_UNITTEST = re.compile(
    r"^(class \w+\([^)]*(Test|Case)|def load_tests\(|(from|import) unittest\b(?!\.mock| import mock))", re.M
)
_PYTEST = re.compile(r"^((async )?def test|class Test\w*(\((object)?\))?:|(from|import) pytest\b)", re.M)
_IMPORTS_PYTEST = re.compile(r"^(from|import) pytest\b", re.M)
_SETTINGS_MODULE = re.compile(r"""DJANGO_SETTINGS_MODULE["']\s*(?:,|\]\s*=)\s*["']([\w.]+)["']""")


class Survey:
    """Each answer is worked out when it is first asked for, because most projects need only the first."""

    def __init__(self, project: Path) -> None:
        self.project = project

    @cached_property
    def pytest_settings(self) -> str | None:
        """The text of the file that holds pytest's settings, if there is one."""
        for name, heading in _SETTINGS.items():
            if (self.project / name).is_file() and heading in (text := text_of(self.project / name)):
                return text
        return None

    @cached_property
    def files(self) -> list[Path]:
        """The project's Python files."""
        return [file for file in files_under(self.project) if file.suffix == ".py"]

    @cached_property
    def tests(self) -> dict[Path, str]:
        """The text of each file that is named like a test module."""
        return {file: text_of(file) for file in self.files if _TEST_FILE.fullmatch(file.name)}

    @cached_property
    def unittest_files(self) -> list[Path]:
        """The test modules that unittest can run."""
        return [
            file for file, text in self.tests.items() if _UNITTEST.search(text) and not _IMPORTS_PYTEST.search(text)
        ]

    @cached_property
    def pytest_files(self) -> list[Path]:
        """The test modules that only pytest can run."""
        others = set(self.unittest_files)
        return [file for file, text in self.tests.items() if file not in others and _PYTEST.search(text)]

    @cached_property
    def conftests(self) -> str:
        """The text of every `conftest.py`."""
        return "\n".join(text_of(file) for file in self.files if file.name == "conftest.py")

    @property
    def sets_django_up(self) -> bool:
        """Whether the test modules, or their packages, set Django up by themselves."""
        packages = {file.with_name("__init__.py") for file in self.tests}
        return any("django.setup(" in text for text in [*self.tests.values(), *map(text_of, packages)])

    @property
    def needs_pytest(self) -> bool:
        """Whether the tests were written for pytest."""
        return self.pytest_settings is not None or bool(self.pytest_files) or not self.unittest_files

    @cached_property
    def manage(self) -> Path | None:
        """Django's `manage.py`: the project's own, or the only one a folder down."""
        for folders in ([self.project], subfolders(self.project, self.project)):
            found = [folder / "manage.py" for folder in folders if "django" in text_of(folder / "manage.py")]
            if len(found) == 1:
                return found[0]
        return None

    @property
    def managed_settings(self) -> str:
        """The module of settings that `manage.py` names."""
        found = _SETTINGS_MODULE.findall(text_of(self.manage)) if self.manage else []
        return min(found, key=lambda name: "test" not in name, default="")

    @property
    def likely_settings(self) -> str:
        """The module that looks most like Django's settings for the tests."""
        named = (file for file in self.files if "settings" in file.stem or file.parent.name == "settings")
        found = [file for file in named if re.search(r"(?m)^(INSTALLED_APPS|SECRET_KEY|DATABASES)\b", text_of(file))]
        paths = [file.relative_to(self.project).with_suffix("").parts for file in found]
        names = [".".join(parts[parts[0] == "src" :]).removesuffix(".__init__") for parts in paths]
        return self.managed_settings or min(names, key=lambda name: ("test" not in name, len(name)), default="")
