"""Starting a command so that it, and everything that it starts, can be stopped."""

from __future__ import annotations

import os
import secrets
import select
import signal
import subprocess
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryFile
from types import TracebackType
from typing import IO, Self

from ..errors import CollectionError

Command = Sequence[str | Path]

_MARK = "FAULTLOC_TREE"
_INTERRUPT_GRACE = 2.0
# If faultloc itself is killed, its end of the pipe closes, and this shell takes the tree down: group $0, and mark $1.
_KEEPER = """read _; kill -s KILL -- "-$0"
for file in $(grep -ls "$1" /proc/[0-9]*/environ); do pid=${file#/proc/}; kill -s KILL "${pid%/environ}"; done"""


class ProcessTree:
    """A command in a session of its own. Leaving the `with` block kills whatever is left of it.

    Standard input is empty unless `stdin` is given; standard output and error both go to `output`, or nowhere.
    `env` is the whole environment. Descendants that leave the session, as daemons do, are known by a mark in their
    environment, where the system has `/proc`.
    """

    def __init__(
        self,
        command: Command,
        *,
        cwd: Path,
        env: Mapping[str, str] | None = None,
        output: IO[bytes] | None = None,
        stdin: IO[bytes] | None = None,
    ) -> None:
        self._mark = secrets.token_hex(8)
        environment = dict(os.environ if env is None else env)
        environment[_MARK] = os.environ.get(_MARK, "") + self._mark  # an enclosing tree still knows its own
        try:
            self._process = subprocess.Popen(
                command,
                cwd=cwd,
                env=environment,
                stdin=stdin or subprocess.DEVNULL,
                stdout=output or subprocess.DEVNULL,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        except OSError as error:
            raise CollectionError(
                f"Cannot start {command[0]} in {cwd}: {error.strerror}. Check that both exist, and that it may be run.",
                "cannot-start",
            ) from error
        self.pid = self._process.pid
        self._killed = False
        self._keeper: subprocess.Popen[bytes] | None = None
        with suppress(OSError):
            self._keeper = subprocess.Popen(
                ["/bin/sh", "-c", _KEEPER, str(self.pid), self._mark],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )

    def wait(self, seconds: float | None = None) -> int | None:
        """The command's exit status (minus the signal that ended it), or `None` if it still runs after `seconds`."""
        if seconds is not None and self._process.poll() is None and hasattr(os, "pidfd_open"):
            with suppress(OSError):  # `Popen.wait` polls, and notices an exit up to 50 ms late
                handle = os.pidfd_open(self.pid)
                try:
                    waiter = select.poll()
                    waiter.register(handle, select.POLLIN)
                    waiter.poll(min(max(seconds, 0) * 1000, 2**31 - 1))
                finally:
                    os.close(handle)
                return self._process.poll()
        try:
            return self._process.wait(seconds)
        except subprocess.TimeoutExpired:
            return None

    def send(self, number: int) -> None:
        """Send a signal to the command's process group."""
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self.pid, number)

    def kill(self) -> None:
        """End every process of the tree at once."""
        if self._killed:
            return
        self.send(signal.SIGKILL)
        self._process.wait()
        for _ in range(20):  # a stray may fork between being found and being killed
            strays = self._strays()
            if not strays:
                break
            for pid in strays:
                send_signal(pid, signal.SIGKILL)
            time.sleep(0.005)
        if self._keeper:
            self._keeper.kill()
            self._keeper.communicate()
        self._killed = True

    def _strays(self) -> list[int]:
        found, mark = [], self._mark.encode()
        with suppress(OSError):
            for pid in (int(name) for name in os.listdir("/proc") if name.isdigit()):
                with suppress(OSError):
                    ours = os.getsid(pid) == self.pid or mark in Path(f"/proc/{pid}/environ").read_bytes()
                    if ours and is_running(pid):
                        found.append(pid)
        return found

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        try:
            if isinstance(error, KeyboardInterrupt) and not self._killed:  # let the tests clean up after themselves
                self.send(signal.SIGINT)
                self.wait(_INTERRUPT_GRACE)
        finally:
            self.kill()


@dataclass(frozen=True)
class Finished:
    """How a command ended. `status` is minus the signal, if one ended it; `output` is the end of what it wrote."""

    status: int
    timed_out: bool
    output: str
    seconds: float


def run_command(
    command: Command,
    *,
    cwd: Path,
    env: Mapping[str, str] | None = None,
    timeout: float | None = None,
    grace: float = 1.0,
    output_limit: int = 2**20,
) -> Finished:
    """Run a command to its end and leave no process behind.

    After `timeout` seconds the tree gets SIGTERM, so that it can save what it has, and SIGKILL `grace` seconds later.
    """
    started = time.monotonic()
    with TemporaryFile() as output:
        with ProcessTree(command, cwd=cwd, env=env, output=output) as tree:
            timed_out = tree.wait(timeout) is None
            if timed_out:
                tree.send(signal.SIGTERM)
                tree.wait(grace)
            seconds = time.monotonic() - started
        return Finished(tree.wait() or 0, timed_out, tail(output, output_limit), seconds)


def tail(stream: IO[bytes], limit: int) -> str:
    """The last `limit` bytes of an open file, as text."""
    stream.seek(max(0, stream.seek(0, os.SEEK_END) - limit))
    return stream.read().decode("utf-8", "replace")


def is_running(pid: int) -> bool:
    """Whether a process is there, and is not merely waiting for its parent to notice that it has ended."""
    try:
        os.kill(pid, 0)
    except OSError:
        return False
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_bytes().rpartition(b") ")[2][:1] not in b"ZX"
    return True


def send_signal(pid: int, number: int) -> None:
    """Signal one process, which may have ended already."""
    with suppress(ProcessLookupError, PermissionError):
        os.kill(pid, number)


def describe_status(status: int) -> str:
    """Words for an exit status, to follow "the process": "was killed by SIGSEGV", "exited with status 3"."""
    if status >= 0:
        return f"exited with status {status}"
    try:
        return f"was killed by {signal.Signals(-status).name}"
    except ValueError:
        return f"was killed by signal {-status}"
