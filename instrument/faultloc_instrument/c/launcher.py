"""Starting one test after another, each with its own counters, at little more than the cost of the test itself.

`ProcessTree` starts a keeper and searches all processes for every command, which takes longer than a short C test.
A `Launcher` does each once for all its tests.
"""

from __future__ import annotations

import io
import os
import select
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from ..project.copy import remove
from ..system.processes import send_signal
from .journal import MARK_START, Event, Growth, growth_of, read_events, without_marks
from .spawn import Environment, spawn
from .suite import TestCommand

_GRACE = 4.0  # the runtime gives up on a held lock after 3 s
_PATIENCE_MS = 10
_GATHERING = 0.003  # seconds in which output may pile up; to wake for every mark would cost more than the test
_PEEK = os.WEXITED | os.WNOHANG | os.WNOWAIT
_OUTPUT_BYTES = 2**23
_KEEPER = 'read _; read group <"$0"; [ -z "$group" ] || kill -s KILL -- "-$group"; rm -rf "${0%/group}"'
_MEMORY_FOLDER = "/dev/shm"
_ROOM = 2**29


@dataclass
class Execution:
    """How one command ended, and what its processes left behind.

    `counters` maps the path of each `.gcda` file to its content. `stacks` and `cases` are as the runtime wrote them.
    A stretch of a run has its `growth` in place of counters, and so has a run whose end may have lost them.
    """

    status: int = 0
    timed_out: bool = False
    output: str = ""
    seconds: float = 0.0
    counters: dict[str, bytes] = field(default_factory=dict)
    stacks: list[str] = field(default_factory=list)
    cases: str | None = None
    events: list[Event] = field(default_factory=list)
    growth: Growth | None = None


class Launcher:
    """Runs one test at a time, of programs built in `tree`. Launchers share `contents`, to hold equal files once."""

    def __init__(self, env: Mapping[str, str], tree: Path, contents: dict[bytes, bytes]) -> None:
        self._contents = contents
        self._folder = tempfile.mkdtemp(prefix="faultloc-", dir=_scratch())
        self._output = f"{self._folder}/out"
        self._usual = f"{self._output}{tree}".rstrip("/")
        os.makedirs(self._usual)
        self._env = Environment({**env, "GCOV_PREFIX": self._output, "FAULTLOC_OUTPUT": self._output})
        self._journals: dict[int, bytes] = {}
        self._running = 0
        self._cancelled = False
        self._record = os.open(f"{self._folder}/group", os.O_CREAT | os.O_WRONLY)
        self._keeper = subprocess.Popen(
            ["/bin/sh", "-c", _KEEPER, f"{self._folder}/group"],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )

    def run(self, test: TestCommand, timeout: float, patient: bool = False) -> Execution:
        """Run a command. What it leaves running, such as a fixture's server, lives until `close`.

        If `patient`, the time starts anew at each boundary between stretches, up to ten times `timeout` in all.
        """
        started, execution = time.monotonic(), Execution()
        self._journals.clear()
        os.mkfifo(pipe := f"{self._output}/pipe")  # it has a name, so that processes can add their marks to it
        reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
        writer = os.open(pipe, os.O_WRONLY)
        try:
            try:
                env = Environment({**self._env.variables, **test.env}) if test.env else self._env
                pid = spawn(test.argv, test.cwd, env, writer)
            finally:
                os.close(writer)
            self._watch(pid, reader, timeout, patient, execution)
        except (OSError, ValueError) as error:
            execution.status, execution.output = 127, f"Cannot start {test.argv[0]}: {error}"
        finally:
            os.close(reader)
            os.unlink(pipe)
        execution.seconds = time.monotonic() - started
        self._gather(self._output, execution, deep=False)
        self._gather(self._usual, execution)
        if not execution.counters:
            self._gather(self._output, execution)
        execution.output, marks = without_marks(execution.output)
        execution.events = read_events(self._journals, marks)
        crashed = any(text.startswith(("signal", "stop", "caught")) for text in execution.stacks)
        if execution.events and (crashed or not execution.counters):
            execution.growth = growth_of(execution.events)
        return execution

    def _watch(self, pid: int, reader: int, timeout: float, patient: bool, execution: Execution) -> None:
        self._note(pid)
        output, ended = bytearray(), False
        try:
            ended = not self._cancelled and _follow(pid, reader, timeout, patient, output)
            if not ended:
                execution.timed_out = True
                self._stop(pid, reader, output)
        finally:
            if not ended:
                with suppress(ProcessLookupError):
                    os.killpg(pid, signal.SIGKILL)
            self._note(0)
            execution.status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        execution.output = output.decode("utf-8", "replace")

    def _note(self, pid: int) -> None:
        """Tell the keeper which test to kill if faultloc itself is killed."""
        self._running = pid
        os.pwrite(self._record, b"%d\n" % pid if pid else b"\n", 0)

    def _stop(self, session: int, reader: int, output: bytearray) -> None:
        """Ask each process of a test to save its counters and die, and then see to it that they all do."""
        for number in (signal.SIGRTMAX - 3, signal.SIGKILL):
            for pid in _members(session):
                send_signal(pid, number)
            deadline = time.monotonic() + _GRACE
            while any(_members(session)) and time.monotonic() < deadline:
                output += _read(reader) or b""  # the last mark must find room
                time.sleep(0.01)
        output += _read(reader) or b""

    def _gather(self, folder: str, execution: Execution, deep: bool = True) -> None:
        """Take the files that a test wrote. The folders stay, since the next test will want the same."""
        for entry in os.scandir(folder):
            if entry.is_dir(follow_symlinks=False):
                if deep:
                    self._gather(entry.path, execution)
                continue
            with io.FileIO(entry.path) as stream:
                content = stream.readall()
            os.unlink(entry.path)
            if entry.name.endswith(".gcda"):
                execution.counters[entry.path[len(self._output) :]] = self._contents.setdefault(content, content)
            elif entry.name == "cases":
                execution.cases = content.decode("utf-8", "replace")
            elif entry.name.startswith("journal."):
                self._journals[int(entry.name.partition(".")[2])] = content
            else:
                execution.stacks.append(os.fsdecode(content))

    def cancel(self) -> None:
        """From another thread: end the running test, and any later one at once."""
        self._cancelled = True
        if pid := self._running:
            with suppress(ProcessLookupError):
                os.killpg(pid, signal.SIGKILL)

    def close(self) -> None:
        """End whatever the tests left running."""
        for _ in range(20):  # a stray may fork between being found and being killed
            if not (strays := list(_members(-1, os.fsencode(f"FAULTLOC_OUTPUT={self._output}\0")))):
                break
            for pid in strays:
                send_signal(pid, signal.SIGKILL)
        self._keeper.kill()
        self._keeper.communicate()
        os.close(self._record)
        remove(Path(self._folder))


def _follow(pid: int, reader: int, timeout: float, patient: bool, output: bytearray) -> bool:
    """Read a process's output until it ends; false if the deadline came first. A flood loses its middle."""
    waiter, deadline, latest = select.poll(), time.monotonic() + timeout, time.monotonic() + 10 * timeout
    try:
        handle = os.pidfd_open(pid)
        waiter.register(handle, select.POLLIN)
        waiter.poll(_PATIENCE_MS)  # most tests end sooner, and their output fits the pipe
    except (AttributeError, OSError):
        handle = None
    waiter.register(reader, select.POLLIN)
    try:
        while (left := deadline - time.monotonic()) > 0:
            ready = dict(waiter.poll(min(left * 1000, 2 if handle is None else 10**6)))
            ended = handle in ready if handle is not None else bool(os.waitid(os.P_PID, pid, _PEEK))
            if ended and handle is None:
                ready = dict(waiter.poll(0))
            if reader in ready:
                if chunk := _read(reader):
                    output += chunk
                    if patient and MARK_START in chunk:
                        deadline = min(latest, time.monotonic() + timeout)
                    if len(output) > 2 * _OUTPUT_BYTES:
                        del output[_OUTPUT_BYTES // 2 : -_OUTPUT_BYTES // 2]
                    if handle is not None and not ended and len(chunk) < 2**12:
                        select.select([handle], [], [], _GATHERING)
                elif chunk is not None:
                    waiter.unregister(reader)
            if ended:
                return True
        return False
    finally:
        if handle is not None:
            os.close(handle)


def _read(reader: int) -> bytes | None:
    try:
        return os.read(reader, 2**16)
    except BlockingIOError:
        return None


def _members(session: int, mark: bytes = b"") -> Iterator[int]:
    """The living processes that are in a session, or else have `mark` in their environment."""
    for pid in (int(name) for name in os.listdir("/proc") if name.isdigit()):
        with suppress(OSError):
            belongs = mark in Path(f"/proc/{pid}/environ").read_bytes() if mark else os.getsid(pid) == session
            if belongs and Path(f"/proc/{pid}/cmdline").read_bytes():
                yield pid


def _scratch() -> str | None:
    """Counter files live for a millisecond, so keep them in memory where there is room."""
    with suppress(OSError):
        space = os.statvfs(_MEMORY_FOLDER)
        if space.f_bavail * space.f_frsize > _ROOM and os.access(_MEMORY_FOLDER, os.W_OK):
            return _MEMORY_FOLDER
    return None
