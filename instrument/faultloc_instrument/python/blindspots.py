"""Names what the failing tests used and no tracer can see: compiled code, data, other programs and other folders."""

from __future__ import annotations

import json
import os
import re
import shlex
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path
from urllib.parse import unquote, urlparse

from ..project.layout import is_project_source, is_test_path
from ..project.workspace import files_under, source_folders, text_of
from ..runs.run import BlindSpot, Run, TestResult
from ..runs.wording import listing
from .journals import Journals, Scope
from .mentions import Mentions, Trail
from .remedies import install_command, packaged_folder, shown
from .requirements import Environment
from .suites import Suite

NUMBA = r"(?<!np\.)(?<!numpy\.)(?<!jax\.)\b(n?jit|vectorize|guvectorize|stencil|cfunc|jitclass)\b"
_TEMPLATES = ("html", "htm", "j2", "jinja", "jinja2", "mako", "tmpl", "tpl", "template", "pt", "mustache", "xsl")
_DATA = ("json", "yaml", "yml", "toml", "ini", "cfg", "conf", "csv", "tsv", "sql", "xml", "txt", "lark", "graphql")
_FILE_NAME = re.compile(rf"""["'/]([\w{{}}%*.-]+\.(?:{"|".join((*_TEMPLATES, *_DATA))}))["']""")
_NOT_DATA = re.compile(r"pyproject\.toml|setup\.cfg|(tox|pytest)\.ini|.*requirements.*\.txt|(?i:readme|licen|change).*")
_NATIVE = (".c", ".cc", ".cpp", ".pyx", ".rs", ".f90", ".go", ".zig")
_LOADS_LIBRARY = r"""\b(CDLL|PyDLL|LoadLibrary|load_library|dlopen)\((?!None|.*find_library|["']lib[cm]\b)"""
_SCRIPTS = (".sh", ".bash", ".js", ".mjs", ".ts", ".rb", ".pl", ".lua", ".R", ".awk", ".jar", ".php", ".sql")
_FIELD = re.compile(r"\{.*?\}|%\w")
_BUILD_TOOLS = ("make", "npm", "cargo", "go")


def with_blind_spots(run: Run, journals: Journals, suite: Suite, started: float) -> Run:
    """The run, with what its failing tests depend on unseen. The tests began at the time `started`."""
    if not (failing := [test for test in run.having("failed") if not run.tests[test].obstacle]):
        return run
    search = _Search(run, journals, suite, failing)
    found = [*search.modules(started), *search.libraries(), *search.numba(), *search.files(), *search.programs()]
    return replace(run, blind_spots=(*run.blind_spots, *found))


class _Search:
    def __init__(self, run: Run, journals: Journals, suite: Suite, failing: list[int]) -> None:
        self._run, self._journals, self._suite, self._failing = run, journals, suite, failing
        self._root = suite.request.root
        self._mentions = Mentions(run)
        self._imported = {facts[1]: facts[2:] for _, *facts in journals.unseen if facts[0] == "module"}

    def modules(self, started: float) -> Iterator[BlindSpot]:
        """The project's extension modules, and the user's packages in other folders."""
        for name, (origin, offered) in self._imported.items():
            if spot := self._about_module(name, Path(origin), started):
                last = re.escape(name.rpartition(".")[2])
                trail = self._mentions.follow(rf"\b(import|from) .*\b{last}\b|\b{last}\.\w", offered)
                inside = origin if spot.kind == "extension" else origin.partition(f"/{name}")[0] + f"/{name}"
                yield from self._used(spot, trail, inside)

    def _about_module(self, name: str, origin: Path, started: float) -> BlindSpot | None:
        top = name.partition(".")[0]
        is_installed = "-packages/" in str(origin)
        if origin.suffix == ".so":
            is_here = origin.is_relative_to(self._root) and not is_installed
            is_ours = is_here or top in self._own_names or top in self._installed_from
            return self._about_extension(name, origin) if is_ours else None
        if is_installed:
            if (home := self._installed_from.get(top)) is None:
                return None
            can_mend = home.is_dir() and home.is_relative_to(self._root)
            remedy = f"Run `{install_command(self._suite, home)}`." if can_mend else ""
            return BlindSpot("outside", f"the installed copy of {top}", remedy)
        site = Path(str(origin).rpartition(f"/{top}")[0] or origin.parent)
        with suppress(OSError):  # the tests may have written the module themselves, and even deleted it
            if origin.stat().st_mtime < started and not any(site.glob("*.dist-info")):
                what = f"{top}, which is outside the project, in {site}"
                return BlindSpot("outside", what, "If it has tests of its own, run faultloc there.")
        return None

    def _about_extension(self, name: str, built: Path) -> BlindSpot:
        stem = name.rpartition(".")[2].strip("_")
        sources = [file for file in self._native if stem in file.stem] or self._native
        written = listing([file.relative_to(self._root).as_posix() for file in sources], 2)
        remedy = ""
        with suppress(OSError):
            newer = next((file for file in sources if file.stat().st_mtime > built.stat().st_mtime), None)
            if newer and (home := packaged_folder(newer, self._root)):
                remedy = f"{newer.name} has changed since it was built. Run `{install_command(self._suite, home)}`."
        return BlindSpot("extension", f"the compiled extension {name}" + f" ({written})" * bool(written), remedy)

    def libraries(self) -> Iterator[BlindSpot]:
        """The project's own shared libraries, loaded with ctypes or CFFI."""
        loaders = (source for source in self._run.sources if "ctypes" in source.text or "cffi" in source.text)
        if any(re.search(_LOADS_LIBRARY, source.text) for source in loaders) and self._native:
            written = listing([file.relative_to(self._root).as_posix() for file in self._native], 2)
            spot = BlindSpot("extension", f"a compiled library ({written})")
            yield from self._used(spot, self._mentions.follow(_LOADS_LIBRARY))

    def numba(self) -> Iterator[BlindSpot]:
        """Functions that Numba compiles."""
        is_off = {**os.environ, **self._suite.request.env}.get("NUMBA_DISABLE_JIT", "0") != "0"
        if "numba" in self._imported and not is_off:
            spot = BlindSpot("numba", "code that Numba compiles", "Set NUMBA_DISABLE_JIT=1 to run it as Python.")
            yield from self._used(spot, self._mentions.follow(NUMBA))

    def files(self) -> Iterator[BlindSpot]:
        """The templates and data files that the code names. Those of the tests, and traced templates, are left out."""
        ran = [self._mentions.run_by(self._failing), self._run.startup]
        named = {
            name
            for ids in ran
            for path, line in self._mentions.lines(ids)
            for name in _FILE_NAME.findall(line)
            if not (is_test_path(path) and _FIELD.match(name))  # a test's "{}.txt" means its own data, and fits any
        }
        by_kind: defaultdict[str, dict[str, list[str]]] = defaultdict(dict)
        for name in sorted(name for name in named if not _NOT_DATA.fullmatch(name)):
            pattern = _FIELD.sub("*", name)
            paths = [file.relative_to(self._root).as_posix() for file in self._files if fnmatchcase(file.name, pattern)]
            paths = [path for path in paths if not is_test_path(path) and not path.startswith(("doc/", "docs/"))]
            if paths and not any(path in self._run.index for path in paths):
                is_template = name.endswith(_TEMPLATES) or "template" in paths[0]
                by_kind["template" if is_template else "data"][name] = paths
        for kind, files in by_kind.items():
            trails = {name: self._mentions.follow(rf"""["'/]{re.escape(name)}["']""") for name in list(files)[:20]}
            if used := [name for name, trail in trails.items() if trail.users(self._failing)]:
                paths = [path for name in used for path in files[name]]
                noun = {"template": "template", "data": "data file"}[kind] + "s" * (len(paths) > 1)
                trail = self._mentions.follow(rf"""["'/]({"|".join(map(re.escape, used))})["']""")
                yield from self._used(BlindSpot(kind, f"the {noun} {listing(paths, 3)}"), trail)

    def programs(self) -> Iterator[BlindSpot]:
        """The project's programs that the tests started, and that did not record."""
        traced = Counter(scope for scope, kind, *_ in self._journals.unseen if kind == "traced")
        started = [(scope, *facts) for scope, kind, *facts in self._journals.unseen if kind == "subprocess"]
        pythons = Counter(scope for scope, _, _, is_python in started if is_python)
        scopes: defaultdict[BlindSpot, set[Scope]] = defaultdict(set)
        for scope, words, cwd, is_python in started:
            is_silent = is_python and pythons[scope] > traced[scope]
            if scope in self._failing_in and (spot := self._about_program(words, Path(cwd), is_silent)):
                scopes[spot].add(scope)
        for spot, used in scopes.items():
            tests = [self._run.tests[test] for test in sorted({t for scope in used for t in self._failing_in[scope]})]
            raised = any("CalledProcessError" in test.message for test in tests)
            yield replace(spot, tests=tuple(test.id for test in tests), in_traceback=raised)

    def _about_program(self, command: Sequence[str], cwd: Path, is_silent_python: bool) -> BlindSpot | None:
        words = [part for word in command for part in _shell_words(word)]
        for position, word in enumerate(words):
            path = Path(os.path.normpath(cwd / word))
            if not path.is_relative_to(self._root) or not os.path.isfile(path):
                continue
            relative = path.relative_to(self._root).as_posix()
            is_script = path.suffix == ".py" or (position == 0 and _is_python(path))
            is_program = position == 0 and "/" in word and not (path.parents[1] / "pyvenv.cfg").exists()
            if not is_script and (is_program or (path.suffix in _SCRIPTS and is_project_source(self._root, relative))):
                return BlindSpot("subprocess", f"the program {relative}")
            if is_script and is_silent_python:
                return BlindSpot("subprocess", f"{relative}, run in a Python that does not record", _TRACE_IT)
        if is_silent_python and (names := self._own_names & set(re.findall(r"\w+", " ".join(command[1:] or command)))):
            return BlindSpot("subprocess", f"{min(names)}, run in a Python that does not record", _TRACE_IT)
        if words and words[0] in _BUILD_TOOLS and cwd.is_relative_to(self._root):
            return BlindSpot("subprocess", f"what {words[0]} runs in {shown(cwd)}")
        return None

    def _used(self, spot: BlindSpot, trail: Trail, inside: str = "\0") -> Iterator[BlindSpot]:
        """The spot with the failing tests that used it, if any did. `inside` is how its own frames' paths begin."""
        tests = self._run.tests
        arose = {test for test in self._failing if _arose_in(tests[test], trail, inside, spot.kind)}
        users = {*trail.users([test for test in self._failing if tests[test].kind != "import"]), *arose}
        if users:
            yield replace(spot, tests=tuple(tests[test].id for test in sorted(users)), in_traceback=bool(arose))

    @cached_property
    def _failing_in(self) -> dict[Scope, set[int]]:
        """The failing tests that each scope counts for: their own, their reruns' and their shared fixtures'."""
        position = {self._run.tests[test].id: test for test in self._failing}
        found: defaultdict[Scope, set[int]] = defaultdict(set)
        for step in self._journals.steps:
            if step.id in position and step.kind != "untraced":
                for scope in (step.scope, *self._journals.uses.get(step.scope, ())):
                    found[scope].add(position[step.id])
        return dict(found)

    @cached_property
    def _files(self) -> list[Path]:
        return list(files_under(self._root))

    @cached_property
    def _native(self) -> list[Path]:
        """The sources in compiled languages, less what Cython has generated."""
        return [
            f for f in self._files if f.suffix in _NATIVE and (f.suffix == ".pyx" or not f.with_suffix(".pyx").exists())
        ]

    @cached_property
    def _own_names(self) -> set[str]:
        return {name for names in source_folders(self._root, self._suite.request.folder).values() for name in names}

    @cached_property
    def _installed_from(self) -> dict[str, Path]:
        """For the top-level modules that were installed from a folder or a file on this machine, that place."""
        found: dict[str, Path] = {}
        for site in Environment(self._suite.python).sites:
            for note in site.glob("*.dist-info/direct_url.json"):
                with suppress(ValueError, KeyError, TypeError):
                    url = urlparse(json.loads(text_of(note))["url"])
                    home = Path(unquote(url.path))
                    if url.scheme == "file" and (home.is_dir() or home.is_relative_to(self._root)):
                        found |= dict.fromkeys(re.findall(r"(?m)^(\w+)[/.]", text_of(note.with_name("RECORD"))), home)
        return found


_TRACE_IT = "Start that Python without -I, -E or -S, and let it inherit the environment."


def _arose_in(test: TestResult, trail: Trail, inside: str, kind: str) -> bool:
    """Compiled code leaves no frame, so its error or crash shows at the line that called it."""
    frames = [*test.frames, *(frame for stack in test.stacks for frame in stack.frames)]
    if any(frame.path.startswith(inside) or (kind == "extension" and frame.path.endswith(".pyx")) for frame in frames):
        return True
    is_compiled = kind in ("extension", "numba") and test.kind in ("error", "crash", "timeout")
    return is_compiled and bool(test.frames) and trail.is_at(test.frames[-1])


def _shell_words(word: str) -> list[str]:
    try:
        return [word] if os.path.exists(word) else shlex.split(word)
    except ValueError:
        return [word]


def _is_python(program: Path) -> bool:
    with suppress(OSError), program.open("rb") as stream:
        head = stream.read(300)
        return head.startswith(b"#!") and b"python" in head.partition(b"\n")[0]
    return False
