"""Forked children with caps on time and memory, and the lines of JSON that processes exchange."""

from __future__ import annotations

import fcntl
import os
import random
import resource
import signal
from contextlib import suppress
from json import dumps, loads
from os import _exit, close, fork, getpid, killpg, pipe, read, setpgid, waitpid, write
from select import select
from signal import setitimer
from time import monotonic, process_time
from typing import Any, NoReturn

Message = dict[str, Any]
# Tests and conftest files patch the clock, even by searching modules for it. They do not look inside a tuple.
_CLOCKS = (monotonic, process_time)


def now() -> float:
    return _CLOCKS[0]()


def cpu_seconds() -> float:
    return _CLOCKS[1]()


class Channel:
    """Messages over a pair of file descriptors."""

    def __init__(self, incoming: int, outgoing: int) -> None:
        self.incoming, self.outgoing, self._buffer = incoming, outgoing, b""

    def send(self, message: Message) -> None:
        data = dumps(message).encode() + b"\n"
        while data:
            data = data[write(self.outgoing, data) :]

    def receive(self, seconds: float | None = None) -> Message | None:
        """The next message, or `None` if the other side has gone. Raises `TimeoutError`."""
        while b"\n" not in self._buffer:
            if seconds is not None and not select([self.incoming], [], [], max(seconds, 0))[0]:
                raise TimeoutError
            if not (data := read(self.incoming, 2**16)):
                return None
            self._buffer += data
        line, _, self._buffer = self._buffer.partition(b"\n")
        message: Message = loads(line)
        return message

    def close(self) -> None:
        close(self.incoming)
        close(self.outgoing)


def split() -> tuple[int, Channel]:
    """Fork. Each side gets the other's end of a channel; the pid is 0 in the child."""
    down, up = pipe(), pipe()
    state = random.getstate()
    pid = fork()
    ours, theirs = Channel(up[0], down[1]), Channel(down[0], up[1])
    if not pid:
        ours, theirs = theirs, ours
        random.setstate(state)  # a fork reseeds, which would undo the project's own seed
    theirs.close()
    return pid, ours


def confine(parent: Channel, memory: int) -> None:
    """Make this process an experiment: a process group of its own, with a cap on memory, that ends with its parent."""
    setpgid(0, 0)
    # Nothing is ever sent to an experiment, so SIGIO comes only when the parent's end closes.
    fcntl.fcntl(parent.incoming, fcntl.F_SETOWN, -getpid())
    fcntl.fcntl(parent.incoming, fcntl.F_SETFL, os.O_ASYNC)
    signal.signal(signal.SIGPROF, signal.SIG_DFL)
    _lower(resource.RLIMIT_CORE, 0)
    _lower(resource.RLIMIT_FSIZE, memory)
    with suppress(OSError), open("/proc/self/statm", "rb") as sizes:
        _lower(resource.RLIMIT_AS, int(sizes.read().split()[0]) * resource.getpagesize() + memory)


def _lower(kind: int, limit: int) -> None:
    soft, hard = resource.getrlimit(kind)
    if soft == resource.RLIM_INFINITY or soft > limit:
        resource.setrlimit(kind, (limit, hard))


def refuse(parent: Channel) -> NoReturn:
    """End an experiment that cannot be made."""
    parent.send({"refused": True})
    leave()


def allow(parent: Channel, test: str, seconds: float) -> None:
    """Begin a test. The kernel ends the process after `seconds` of CPU time, even inside a regular expression."""
    parent.send({"begin": test, "seconds": seconds})
    setitimer(signal.ITIMER_PROF, seconds)


def supervise(pid: int, child: Channel, seconds: float) -> Message:
    """Gather what an experiment reports within `seconds`, and end all that it started."""
    deadline = now() + seconds
    answer: Message = {"results": []}
    test, patience, hung = "", seconds, False
    try:
        while message := _next_message(pid, child, patience, deadline):
            if "begin" in message:  # a test that waits for ever uses no CPU time
                test, patience = message["begin"], 2 + 4 * message["seconds"]
            elif "outcome" in message:
                test = ""
                answer["results"].append(message)
            else:
                test = ""  # it was awaited, but is not there
                answer.update(message)
                break
    except TimeoutError:
        hung = True
    with suppress(OSError):
        setpgid(pid, pid)  # in case the child has not come that far
    with suppress(OSError):
        killpg(pid, signal.SIGKILL)
    status = waitpid(pid, 0)[1]
    child.close()
    if test and now() < deadline and not answer.get("refused"):
        hung = hung or (os.WIFSIGNALED(status) and os.WTERMSIG(status) == signal.SIGPROF)
        answer["results"].append({"id": test, "outcome": "failed", "kind": "timeout" if hung else "crash"})
    return answer


def _next_message(pid: int, child: Channel, patience: float, deadline: float) -> Message | None:
    """Wait longer for a child that is only short of a processor, as on a busy machine: its CPU time is capped."""
    while True:
        try:
            return child.receive(min(patience, deadline - now()))
        except TimeoutError:
            if now() >= deadline or not _is_runnable(pid):
                raise


def _is_runnable(pid: int) -> bool:
    with suppress(OSError), open(f"/proc/{pid}/stat", "rb") as status:
        return status.read().rpartition(b") ")[2].startswith(b"R")
    return False


def leave() -> NoReturn:
    """End this process without pytest's reports and caches, which would describe code that the user never wrote."""
    _exit(0)
