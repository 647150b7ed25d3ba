"""Puts the lines that run under the right scope: a test, a shared fixture, a collector, or none."""

from __future__ import annotations

import os
import posix
import sys
from _thread import RLock, get_ident
from importlib.machinery import ModuleSpec

from . import tracers
from .journal import HIT, SCOPE, Journal, real, watch_scope
from .project import Project

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, Callable

OWNER = "FAULTLOC_OWNER"  # in the environment: the runner whose tests started this process
NOBODY = "nobody"  # the owner of processes that are not to be traced
_fork = posix.fork  # gevent replaces `os.fork`


class Recorder:
    """One for each process.

    A runner numbers its own scopes. A child (a subprocess or a fork, at any depth) watches its runner's current scope,
    so a server or a pool that outlives one test credits each later test with the work that it does for it.
    """

    def __init__(self, folder: str, settings: dict[str, Any]) -> None:
        self.folder, self.settings = folder, settings
        self.project = Project(settings["root"], folder)
        self.numbers: dict[str, int] = {}  # by `co_filename`; 0 for files that are not traced
        self.tracer = tracers.Tracer(self)
        self.is_starting = True
        self.failed_import: BaseException | None = None
        self.on_import: list[Callable[[ModuleSpec], None]] = []  # each is called when any module has been imported
        self.scope = 0
        self.paths: list[str] = []
        self.kept_hits: set[bytes] = set()
        self._keeping = -1
        self._scopes = 0
        self._stopped = False
        self._open(real.environ.get(OWNER))

    def _open(self, owner: str | None) -> None:
        self._lock, self._thread = RLock(), get_ident()
        self.owner = owner  # the runner for the processes that this one starts
        self.journal = Journal(self.folder, "child" if owner else "runner")
        self._watched = watch_scope(self.folder, owner) if owner else None
        files = [("file", number, path) for number, path in enumerate(self.paths, 1)]
        self.journal.write(("owner", owner or self.journal.name), *files)
        self.scope = 0
        self.tracer.reopen()
        self.catch_up()

    def start(self) -> None:
        """Begin tracing, here and in forks."""
        ModuleSpec._initializing = _ImportWatcher(self)  # type: ignore[attr-defined]
        if self.settings["trace"] and self.owner != NOBODY:
            self.tracer = tracers.choose(self, None if self.is_child else self.settings["coverage"])
            if self.is_child:
                self.tracer.follow()
            self.tracer.start()
            os.register_at_fork(after_in_child=self._forked)

    def resume(self) -> None:
        """Make sure that the tracer is in place, and still suits the code."""
        if "greenlet" in sys.modules and not self.tracer.survives_crash:
            self.flush()  # coverage.py's tracer keeps one stack for each thread, which greenlets would confuse
            self.use_python_tracer()
        self.tracer.start()

    def stop(self) -> None:
        """Write what is left, and trace no more."""
        self.flush()
        self.tracer.stop()
        self.tracer = tracers.Tracer(self)
        self._stopped = True

    def stop_with_children(self) -> None:
        """Trace no more, neither here nor in the processes that start from now on."""
        self.stop()
        self.owner = real.environ[OWNER] = NOBODY

    @property
    def is_child(self) -> bool:
        return self._watched is not None

    def claim_children(self) -> None:
        """Processes started from now on record under this runner's scopes."""
        self.owner = real.environ[OWNER] = self.journal.name

    def fork_runner(self, *, crash_proof: bool = False) -> int:
        """Like `os.fork`, but the new process runs tests of its own."""
        self.flush()
        stopped, self._stopped = self._stopped, True
        pid = _fork()
        self._stopped = stopped
        if pid == 0:
            self._open(None)
            self.claim_children()
            if crash_proof:
                self.use_python_tracer()
        return pid

    def _forked(self) -> None:
        if not self._stopped:
            self._open(self.owner or self.journal.name)
            self.use_python_tracer()  # pools end their workers with a signal or with `os._exit`
            self.tracer.rearm()
            self.tracer.follow()

    def use_python_tracer(self) -> None:
        """Replace a tracer that holds lines back in memory, and can report nothing else."""
        if not self.tracer.survives_crash:
            self.tracer.stop()
            self.tracer = tracers.PythonTracer(self)
            self.tracer.start()

    def number_of(self, filename: str) -> int:
        """The number of a project file, and 0 for any other."""
        number = self.numbers.get(filename)
        if number is None:
            name = filename.rpartition("/")[2]
            # Template engines compile Python under a template's name, with lines that are not the template's.
            path = self.project.relative(filename) if name.endswith((".py", ".pyw")) or "." not in name else None
            number = self.numbers[filename] = self.number_for(path) if path else 0
        return number

    def number_for(self, path: str) -> int:
        """A new number for the file at this path from the root, whatever kind of file it is."""
        with self._lock:
            self.paths.append(path)
            self.journal.write(("file", len(self.paths), path))
            return len(self.paths)

    def hit(self, packed: bytes) -> None:
        """Keep one hit."""
        if self._watched is not None:
            self.catch_up()
        try:
            self.journal.live.write(packed)
        except ValueError:  # full
            self.journal.write(("lines", self.scope, self.journal.take_hits() + packed))

    def flush(self, *records: tuple[object, ...], keep: bool = True) -> None:
        """Move the hits so far to the journal, or drop them; then add `records`."""
        with self._lock:
            hits = self.journal.take_hits() + self.tracer.rearm()
            if hits and keep:
                records = (("lines", self.scope, hits), *records)
                if self.scope == self._keeping:
                    self.kept_hits.update(hits[at : at + HIT.size] for at in range(0, len(hits), HIT.size))
            if records:
                self.journal.write(*records)

    def keep_hits_of(self, scope: int) -> None:
        """Gather this scope's hits in `kept_hits` too."""
        self._keeping, self.kept_hits = scope, set()

    def new_scope(self) -> int:
        """A number that this runner has not used."""
        self._scopes += 1
        return self._scopes

    def switch(self, scope: int, *records: tuple[object, ...]) -> int:
        """Record under another scope from now on. Returns the one that was left."""
        with self._lock:
            self.flush(*records)
            left, self.scope = self.scope, scope
            SCOPE.pack_into(self.journal.live, 0, scope)
        return left

    def catch_up(self) -> None:
        """In a child, move on to the scope that the runner is in."""
        if self._watched is not None:
            (scope,) = SCOPE.unpack_from(self._watched)
            if scope != self.scope:
                self.switch(scope)

    def importing(self, spec: ModuleSpec, begins: bool) -> None:
        """Mark where the import of a project module begins or ends."""
        if spec.name == "greenlet" and not begins and get_ident() == self._thread:
            self.resume()
        for listener in () if begins else self.on_import:
            listener(spec)
        if self._stopped or not isinstance(spec.origin, str) or not self.number_of(spec.origin):
            return
        if begins:
            self.flush(("import",))
            return
        succeeded = spec.name in sys.modules
        if self.is_starting and not self.owner:  # pytest may die of it
            self.failed_import = None if succeeded else sys.exc_info()[1]
        self.flush(("imported", succeeded))


class _ImportWatcher:
    """Sees importlib set `spec._initializing` before and after it runs a module.

    A wrapped loader would add frames, and so misplace the warnings that a module issues with a `stacklevel`.
    Having no `__get__`, this descriptor leaves reads to the instance's dictionary, and to its own falsity.
    """

    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder

    def __set__(self, spec: ModuleSpec, value: bool) -> None:
        spec.__dict__["_initializing"] = value
        self._recorder.importing(spec, value)

    def __bool__(self) -> bool:
        return False
