"""Running tests on a mixture of old and new code, in the project's private copy."""

from __future__ import annotations

import os
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from ...errors import CollectionError, InputError
from ...project.copy import Blob, Overlay, PrivateCopy, open_copy
from ...project.layout import is_foreign_folder
from ...python.redirect import Redirection
from ...request import Request, no_progress
from ...runs.run import Run, TestResult
from ...system.git import git
from ..bench import RepairBench
from ..python_bench import Forks, open_bench

if TYPE_CHECKING:
    from ...c.build import Build

MAX_IGNORED_BYTES = 100 * 2**20
_PYTEST_SETTINGS = re.compile(rb"(?ms)^\[(?:tool[.:])?pytest.*?(?=^\[(?!tool\.pytest)|\Z)")
Results = dict[str, TestResult]


class OutOfTime(Exception):
    """The budget ended before an experiment did."""


class Mixtures(Protocol):
    """What a language must offer so that edits can be undone."""

    def run(self, overlay: Overlay, originals: Overlay, tests: Mapping[str, float], deadline: float) -> Results | None:
        """Run tests, each with a limit in seconds, on the project with other content in some files.

        `originals` has the project's own content of those files. Tests that do not exist are left out of the answer.
        `None` means that the mixture does not build.
        """

    def suits(self, run: Run) -> bool:
        """Whether this serves the whole run, of which it was opened for a part. Not if files have changed since."""

    def bench(self, originals: Overlay) -> RepairBench | None:
        """For small changes to today's code, if those can be tried quickly and kept from doing harm."""

    def be_exact(self) -> bool:
        """Give up any short cut, since a failure did not come back. False if none was taken."""


@contextmanager
def open_mixtures(request: Request, run: Run) -> Iterator[Mixtures]:
    """The user's own files are only read."""
    request = replace(request, progress=no_progress, trace=False, recheck=False)
    with ExitStack() as stack:
        copy = stack.enter_context(open_copy(request.root, request.env))
        yield (_C if run.setup.get("language") == "c" else _Python)(request, run, copy, stack)


class _Overdue:
    """A progress callback that stops a collector at the deadline."""

    def __init__(self, deadline: float) -> None:
        self._deadline = deadline

    def __call__(self, phase: str, done: int, total: int) -> None:
        if time.monotonic() > self._deadline:
            raise OutOfTime


def _asking(request: Request, tests: Mapping[str, float], deadline: float) -> Request:
    limit = min(2 + 4 * max(tests.values()), max(deadline - time.monotonic(), 0.1))  # the machine may be busy
    return replace(request, only=tuple(tests), timeout=limit, progress=_Overdue(deadline))


class _C:
    """The copy is the one in which the run's own build stands, so only what a mixture changes is compiled.

    The programs of other tests are left out, or a change to a header would rebuild them all for each experiment.
    """

    def __init__(self, request: Request, run: Run, copy: PrivateCopy, stack: ExitStack) -> None:
        self._request, self._run, self._copy, self._stack = request, run, copy, stack
        self._today: Build | None = None
        self._last: Build | None = None

    def run(self, overlay: Overlay, originals: Overlay, tests: Mapping[str, float], deadline: float) -> Results | None:
        from ...c.build import Build
        from ...c.collect import run_suite, select

        is_as_before, self._copy.overlay = overlay == self._copy.overlay, overlay
        request = _asking(self._request, tests, deadline)
        try:
            spared = self._today.unused_by(select(self._today.tests, list(tests))) if self._today else set()
            if not (is_as_before and self._last and spared.issuperset(self._last.spared)):
                self._last = Build(self._request, self._copy, spared)
            build = self._last
            build.update()
            self._today = self._today if overlay else build
            return {test.id: test for test in run_suite(build, request).tests}
        except CollectionError:
            return None

    def suits(self, run: Run) -> bool:
        return False

    def bench(self, originals: Overlay) -> RepairBench | None:
        from ..c_repair_bench import open_repair_bench

        return self._stack.enter_context(open_repair_bench(self._today, self._run)) if self._today else None

    def be_exact(self) -> bool:
        return False


class _Python:
    """Experiments are forks of one pytest that has not yet imported the project; or else each starts its own."""

    def __init__(self, request: Request, run: Run, copy: PrivateCopy, stack: ExitStack) -> None:
        copy.left_out = set(_bulky(request.root))
        copy.sync("python")
        copy.commit()
        self._copy = copy
        python = Path(run.setup["python"]) if "python" in run.setup else request.python
        self._redirection = Redirection(replace(request, python=python), copy.tree, copy.originals, copy.folder)
        self._request = self._redirection.request
        self._forks: Forks | None = None
        self._stack = stack.enter_context(ExitStack())
        with suppress(CollectionError):
            self._forks = self._stack.enter_context(open_bench(self._request, run, self._redirection))

    def run(self, overlay: Overlay, originals: Overlay, tests: Mapping[str, float], deadline: float) -> Results | None:
        from ...python.collect import collect_python

        self._copy.lay(overlay, originals)
        results = None
        if self._forks and all(_settings(overlay[path]) == _settings(originals.get(path)) for path in overlay):
            results = self._forks.run_afresh([str(self._copy.tree / path) for path in overlay], tests, deadline)
        if results is None and time.monotonic() < deadline:
            with suppress(CollectionError):
                ids = {own: test for test in tests for own in (self._redirection.test_id(test), test)}
                run = collect_python(_asking(self._request, {own: tests[test] for own, test in ids.items()}, deadline))
                results = [replace(test, id=ids.get(test.id, test.id)) for test in run.tests]
        if path := min(self._redirection.read_from_original().intersection(overlay), default=""):
            raise CollectionError(f"the tests read {path} by its full path, so a copy of it has no effect", "not-copy")
        if results is None:
            return None
        return {test.id: test for test in results if overlay.get(test.id.partition("::")[0], b"") is not None}

    def suits(self, run: Run) -> bool:
        changed = self._copy.sync("python")
        self._copy.commit()
        is_alike = changed == [] and run.setup.get("python") == str(self._request.python)
        return is_alike and self._forks is not None and self._forks.turn_to(run)

    def bench(self, originals: Overlay) -> RepairBench | None:
        self._copy.lay({}, originals)
        return self._forks

    def be_exact(self) -> bool:
        forks, self._forks = self._forks, None
        self._stack.close()
        return forks is not None


def _settings(content: Blob | bytes | None) -> list[bytes]:
    """pytest's own sections of a file, which a pytest that is already running would not read again."""
    return _PYTEST_SETTINGS.findall(content.data if isinstance(content, Blob) else content or b"")


def _bulky(root: Path) -> Iterator[str]:
    """The files and folders that git ignores and that are too big to copy, such as data sets."""
    listed = b""
    with suppress(InputError):
        listed = git(root, "ls-files", "-z", "--others", "--ignored", "--exclude-standard", "--directory", timeout=10)
    for path in filter(None, (os.fsdecode(name).rstrip("/") for name in listed.split(b"\0"))):
        total = 0
        for file in _files(root, path):
            with suppress(OSError):
                total += max(os.lstat(file).st_size, 2**13)  # many small files take as long as a big one
            if total > MAX_IGNORED_BYTES:
                yield path
                break


def _files(root: Path, path: str) -> Iterator[str]:
    if not (root / path).is_dir() or (root / path).is_symlink():
        yield str(root / path)
    elif not is_foreign_folder(root, path):
        yield from (os.path.join(folder, name) for folder, _, names in os.walk(root / path) for name in names)
