"""Tells failures of the set-up, such as a missing package, from faults in the code, and says how to mend them.

A failure that can only be the set-up's gets an `obstacle`, and takes no part in the ranking. One that the code could
have caused too, as by asking for the wrong environment variable, becomes a blind spot: it is ranked, with less belief.
"""

from __future__ import annotations

import difflib
import linecache
import re
import shlex
import sys
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from ..errors import InputError
from ..project.workspace import files_under, text_of
from ..runs.run import BlindSpot, Frame, Run, TestResult
from ..system.git import git
from .distributions import PLUGIN_OF, distribution_of
from .remedies import install_command, packaged_folder, shown
from .requirements import Environment, Needs, allows, canonical
from .suites import DJANGO_SETTINGS, Suite

_NO_MODULE = re.compile(r"ModuleNotFoundError: No module named '([\w.]+)'")
_NO_NAME = re.compile(r"ImportError: cannot import name '(\w+)' from (?:partially initialized module )?'([\w.]+)'")
_NO_DJANGO = re.compile(r"ImproperlyConfigured: Requested .* settings are not configured")
_NOT_LOADED = re.compile(r"AppRegistryNotReady: ")
_NO_LIBRARY = re.compile(r"(?:Import|OS)Error: (\S+\.so[.\d]*): cannot open shared object file")
_NO_VARIABLE = re.compile(
    r"(?:KeyError: '|ImproperlyConfigured: Set the |UndefinedValueError: )([A-Z][A-Z\d_]+)(?:'$| env| not found)"
)
_NO_SERVER = re.compile(r"(?i)connection refused|could not connect to server|can't connect to \w+ server|Errno 111\b")
_NO_PROGRAM = re.compile(r"FileNotFoundError: \[Errno 2\] No such file or directory: '([\w.+-]+)'")
_GONE_FROM_PYTHON = frozenset(("distutils", "imp", "asyncore", "asynchat", "smtpd", "cgi", "imghdr", "pipes", "crypt"))
_BUILT_FROM = (".c", ".cc", ".cpp", ".pyx", ".rs", ".f90")


@dataclass(frozen=True)
class _Finding:
    """`cause` completes "failed because"; `remedy` is a sentence without its full stop."""

    cause: str
    remedy: str
    is_sure: bool = True


_BY_MESSAGE = {
    r"TclError: (no display name|couldn't connect to display)": _Finding(
        "there is no display to draw on", "Run faultloc under xvfb-run"
    ),
    r"ValueError: Missing staticfiles manifest entry": _Finding(
        "Django's static files may not be collected", "Run its collectstatic command", is_sure=False
    ),
    r"ImproperlyConfigured: (settings\.DATABASES is improperly|The SECRET_KEY setting must not)": _Finding(
        "Django's settings lack a database or a secret key", "Set the variables that they read", is_sure=False
    ),
    r"RuntimeError: Working outside of (application|request) context": _Finding(
        "Flask has no context set up", "Give the tests an app_context or a test_request_context", is_sure=False
    ),
    r"UnboundExecutionError": _Finding(
        "SQLAlchemy has no engine set up", "Bind the session to one in the tests", is_sure=False
    ),
    r"No(Credentials|Region)Error": _Finding(
        "AWS is not configured", "Set its region and credentials, or mock it in the tests", is_sure=False
    ),
    r"ValidationError: \d+ validation errors? for \w*Settings": _Finding(
        "Pydantic's settings are not complete", "Set the variables that they read", is_sure=False
    ),
}


def with_obstacles(run: Run, suite: Suite) -> Run:
    """The run, with the failures of its set-up marked."""
    doctor, tests = _Doctor(run, suite), list(run.tests)
    doubtful: defaultdict[_Finding, list[str]] = defaultdict(list)
    for position in run.having("failed"):
        finding = next(filter(None, doctor.findings(tests[position])), None)
        if finding and finding.is_sure:
            tests[position] = replace(tests[position], obstacle=f"{finding.cause}. {finding.remedy}")
        elif finding:
            doubtful[finding].append(tests[position].id)
    spots = (
        BlindSpot("setup", f"the set-up, where {finding.cause}", f"{finding.remedy}.", tuple(ids), in_traceback=True)
        for finding, ids in doubtful.items()
    )
    return replace(run, tests=tuple(tests), blind_spots=(*run.blind_spots, *spots))


class _Doctor:
    """Files are looked at only when a message calls for it."""

    def __init__(self, run: Run, suite: Suite) -> None:
        self._run, self._suite, self._root = run, suite, suite.request.root
        self._environment = Environment(suite.python)
        self._known: dict[tuple[str, tuple[Frame, ...]], _Finding | None] = {}

    def findings(self, test: TestResult) -> Iterator[_Finding | None]:
        """For the exception that ended a test, then for those that it only passes on."""
        relayed = (s for s in test.stacks if s.label == "caused by" or (s.label != "swallowed" and _asks_for(test)))
        for message, frames in [(test.message, test.frames), *((stack.message, stack.frames) for stack in relayed)]:
            key = message.partition("\n")[0], frames[-2:]
            if key not in self._known:
                self._known[key] = self._of_imports(*key) or self._of_frameworks(key[0])
            yield self._known[key] or self._of_surroundings(key[0], frames, test)
        if test.kind == "import" and self._needs.refuses(version := self._run.setup.get("version", "")):
            yield self._other_python(f"the project needs Python {self._needs.python}, and this is {version}")
        if test.kind == "assertion" and (found := _NO_MODULE.search(test.message)):  # as a subprocess printed it
            finding = self._missing_module(found[1], ())
            yield finding and replace(finding, is_sure=False)

    def _of_imports(self, message: str, frames: tuple[Frame, ...]) -> _Finding | None:
        if found := _NO_MODULE.match(message):
            return self._missing_module(found[1], frames)
        if found := _NO_NAME.match(message):
            return self._unbuilt(f"{found[2]}.{found[1]}") or self._wrong_version(found[2])
        if found := re.match(r"PackageNotFoundError: (?:No package metadata was found for )?([\w.-]+)$", message):
            if (name := canonical(found[1])) == self._needs.name:
                return self._install(
                    f"{name} is not installed, and asks for its own version", self._suite.survey.project
                )
            return self._missing_package(name) if name in self._needs.declared else None
        if found := _NO_LIBRARY.match(message):
            is_sure = message.startswith("ImportError")  # the linker's own word, not a name that the code made up
            return _Finding(f"the library {found[1]} is missing", "Build it, or install it on this system", is_sure)
        if re.match(r"(AttributeError|TypeError): 'NoneType' object|NameError", message) and frames:
            return self._missing_option(frames[-1])
        if found := re.match(r"AttributeError: module '([\w.]+)' has no attribute", message):
            return self._wrong_version(found[1])
        return None

    def _missing_module(self, module: str, frames: tuple[Frame, ...]) -> _Finding | None:
        top = module.partition(".")[0]
        if finding := self._unbuilt(module):
            return finding
        if top != module or top in self._environment.modules:
            return self._wrong_version(top)
        if top in sys.stdlib_module_names or top in _GONE_FROM_PYTHON:
            return self._other_python(f"Python {self._run.setup.get('version', 'here')} has no module {top}")
        folders = self._folders_with(top)
        for folder in folders:
            if (home := packaged_folder(folder / "_", self._root)) and folder in (home, home / "src"):
                return self._install(f"the project's own {top} is not installed", home)
        own = {name for file in self._files if file.suffix == ".py" for name in (file.stem, file.parent.name)}
        if name := distribution_of(top, self._needs.declared):
            is_sure = name in self._needs.declared or not (top in own or self._was_ours(top))
            return replace(self._missing_package(name), is_sure=is_sure)
        if folders:  # or the file has been moved, and the import not
            remedy = f"Run `export PYTHONPATH={shlex.quote(str(folders[0]))}`"
            return _Finding(f"the project's own {top} is not on the tests' path", remedy, is_sure=False)
        names = sorted({*own, *sys.stdlib_module_names, *self._environment.modules})
        if any(_is_slip_for(top, name) for name in names) or self._was_ours(top):
            return None
        is_import = bool(frames) and bool(re.search(rf"\b(import|from) .*\b{top}\b", self._text_at(frames[-1])))
        place = f" that {frames[-1].path}:{frames[-1].line} imports" if is_import else ""
        command = install_command(self._suite, canonical(top))
        remedy = f"If a package of that name has it, run `{command}`; or name the right interpreter with --python"
        return _Finding(f"the module {top}{place} is missing", remedy, is_sure=is_import)

    def _missing_package(self, name: str) -> _Finding:
        wanted = dict.fromkeys([self._needs.declared.get(name, name), *self._environment.lacks(self._needs)])
        return self._install(f"the package {name.partition('<')[0]} is missing", *wanted)

    def _missing_option(self, frame: Frame) -> _Finding | None:
        """A name that is `None`, or unset, because `try: import x` failed."""
        if frame.path not in self._run.index:
            return None
        text = self._run.sources[self._run.index[frame.path]].text
        tried = r"try:\s+(?:import|from) (\w+)(.*)\s+except \(?(?:Import|ModuleNotFound)Error"
        for module, rest in re.findall(tried, text):
            bound = set(re.findall(r"\w+", rest)) or {module}
            is_absent = module not in self._environment.modules and module not in sys.stdlib_module_names
            if is_absent and bound & set(re.findall(r"\w+", self._text_at(frame))) and self._environment.sites:
                name = distribution_of(module, self._needs.declared) or canonical(module)
                return replace(self._missing_package(name), is_sure=name in self._needs.always)
        return None

    def _wrong_version(self, module: str) -> _Finding | None:
        name = distribution_of(module.partition(".")[0], self._needs.always) or ""
        line, version = self._needs.always.get(name, ""), self._environment.distributions.get(name, "")
        if allows("".join(re.findall(r"[<>=!~][^)]*", line)), version):
            return None
        return self._install(f"{name} {version} is installed, and the project asks for {line}", line)

    def _unbuilt(self, module: str) -> _Finding | None:
        """An extension module or a version file, which only installing the project makes."""
        *packages, name = module.split(".")
        if any(file.name.partition(".")[0] == name and file.suffix in (".py", ".so") for file in self._files):
            return None
        sources = [file for file in self._files if file.suffix in _BUILT_FROM]
        is_version = name in ("_version", "version") and bool(packages)
        mention = f"{packages[-1]}/{name}.py" if is_version else module
        builds = (file for file in self._files if file.name in ("setup.py", "pyproject.toml", "meson.build"))
        pattern = rf"""["'/]{re.escape(mention)}["']"""
        told = (file for file in builds if (is_version or (sources and packages)) and re.search(pattern, text_of(file)))
        near = (file for file in sources if name[0] == "_" or packages[-1:] in ([], [file.parent.name]))
        named = (file for file in near if file.stem.strip("_").removesuffix("module") == name.strip("_"))
        source = next(told, None) or next(named, None)
        if source is None or not (home := packaged_folder(source, self._root)) or self._was_ours(name):
            return None
        return self._install(f"{module} has not been built", home)

    def _folders_with(self, name: str) -> list[Path]:
        """The project's folders, other than the one that the tests run in, from which this name could be imported."""
        tops = (file.parent if file.name == "__init__.py" else file for file in self._files if file.suffix == ".py")
        folders = (top.parent for top in tops if top.stem == name)
        return [folder for folder in folders if folder != self._suite.cwd and not (folder / "__init__.py").exists()]

    def _was_ours(self, name: str) -> bool:
        """Whether the project once had such a module. Then a change took it away, or forgot one of its users."""
        with suppress(InputError):
            patterns = (f":(glob)**/{name}.py", f":(glob)**/{name}/__init__.py")
            was_there = git(self._root, "ls-files", "--", *patterns, timeout=5)
            return bool(was_there or git(self._root, "log", "-1", "--format=%h", "--", *patterns, timeout=2))
        return False

    def _of_frameworks(self, message: str) -> _Finding | None:
        modules, suite = self._environment.modules, self._suite
        is_set_up = not suite.is_pytest and suite.name != "unittest"
        is_set_up = is_set_up or "pytest_django" in modules or "django" in suite.survey.conftests
        if (_NO_DJANGO.match(message) and suite.name in ("pytest", "unittest")) or (
            _NOT_LOADED.match(message) and not is_set_up
        ):
            settings = suite.survey.likely_settings
            steps = [f"export {DJANGO_SETTINGS}={shlex.quote(settings)}"] * bool(settings)
            if suite.is_pytest and suite.survey.pytest_files and "pytest_django" not in modules:
                steps.insert(0, install_command(suite, "pytest-django"))
            remedies = [f"Run `{' && '.join(steps)}`"] * bool(steps)
            remedies += [f"Set {DJANGO_SETTINGS} to the module that has the tests' settings"] * (not settings)
            return _Finding("Django is not set up", ". ".join(remedies))
        fixture = re.match(r"FixtureLookupError: fixture '(\w+)' not found", message)
        plugin = PLUGIN_OF.get(fixture[1]) if fixture else None
        if "async def functions are not natively supported" in message:
            plugin = "pytest-asyncio"
        if plugin and plugin not in self._environment.distributions:
            is_sure = (
                plugin in self._needs.declared or not fixture or fixture[1] not in ("db", "fs", "rf", "admin_user")
            )
            return replace(self._missing_package(plugin), is_sure=is_sure)
        if "import file mismatch" in message or message.startswith("ImportPathMismatchError"):
            return _Finding("two test modules have the same name", "Add `-- --import-mode=importlib` to the command")
        if message.startswith("LookupError: There are no tests named"):
            return _Finding(f"t{message.partition(': T')[2]}", "Check the names after `--`")
        return None

    def _of_surroundings(self, message: str, frames: tuple[Frame, ...], test: TestResult) -> _Finding | None:
        innermost = Path(frames[-1].path).name if frames else ""
        found = _NO_VARIABLE.match(message)
        if found and (innermost in ("os.py", "<frozen os>") or "KeyError" not in message):
            words = {word for source in self._run.sources for word in re.findall(r"\b[A-Z][A-Z\d_]+\b", source.text)}
            in_tests = any(found[1] in source.text for source in self._run.sources if source.is_test)
            if not in_tests and not any(_is_slip_for(found[1], word) for word in words - {found[1]}):
                cause = f"the environment variable {found[1]} is not set"
                return _Finding(cause, "Set it to what the tests need", is_sure=test.kind == "import")
        if _NO_SERVER.search(message) and test.kind != "assertion":
            is_database = "OperationalError" in message and test.kind == "import"
            return _Finding(
                "a server that the tests use does not answer", "Start it, or check its address", is_database
            )
        if (found := _NO_PROGRAM.match(message)) and innermost == "subprocess.py":
            return _Finding(f"the program {found[1]} is missing", "Install it, or put it on PATH", is_sure=False)
        return next((finding for pattern, finding in _BY_MESSAGE.items() if re.match(pattern, message)), None)

    def _install(self, cause: str, *packages: str | Path) -> _Finding:
        return _Finding(cause, f"Run `{install_command(self._suite, *packages)}`")

    def _other_python(self, cause: str) -> _Finding:
        return _Finding(f"{cause} ({shown(self._suite.python)})", "Name another interpreter with --python")

    def _text_at(self, frame: Frame) -> str:
        if frame.path in self._run.index:
            return "".join(self._run.sources[self._run.index[frame.path]].lines[frame.line - 1 : frame.line])
        return linecache.getline(frame.path, frame.line)

    @cached_property
    def _needs(self) -> Needs:
        own, whole = Needs.of(self._suite.survey.project), Needs.of(self._root)
        siblings = {Needs.of(file.parent).name for file in self._files if file.name == "pyproject.toml"}
        always = {name: line for name, line in own.always.items() if name not in siblings}  # those are not downloaded
        return replace(own, always=always, declared=whole.declared | own.declared)

    @cached_property
    def _files(self) -> list[Path]:
        return list(files_under(self._root))


def _asks_for(test: TestResult) -> bool:
    """Whether an exception that was raised while handling another only puts that one in other words."""
    return bool(re.match(r"(Import|ModuleNotFound)Error|ImproperlyConfigured|.*\binstall", test.message))


def _is_slip_for(written: str, name: str) -> bool:
    """Whether a name may be a slip of the fingers for another, or is that name in the wrong place."""
    if abs(len(written) - len(name)) > 2:
        return False
    is_swap = len(name) > 2 and sorted(written) == sorted(name) and sum(map(str.__ne__, written, name)) <= 2
    return is_swap or difflib.SequenceMatcher(None, written.lower(), name.lower()).ratio() >= 0.85
