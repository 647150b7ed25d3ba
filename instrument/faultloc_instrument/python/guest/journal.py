"""What one process tells the host. Nothing is buffered in the process, so a crash or a kill loses nothing.

`NAME.journal` is a sequence of records, each a 4-byte length and a marshalled tuple:

    ("owner", name)                       scopes are numbered by that runner, whose test started this process
    ("file", number, path)                a project file, relative to the root
    ("lines", scope, hits)                lines that ran in a scope; scope 0 is outside any test
    ("import",), ("imported", succeeded)  bracket the import of a project module
    ("begin", scope, kind, id, path, line), ("end", scope, result)     bracket a test, a rerun or a collector
    ("uses", scope, scopes)               those scopes, of shared fixtures, count for this one
    ("unseen", scope, *facts)             code ran whose lines cannot be recorded
    ("tally", passed, failed)             the tests in pytest's own summary: ids, and results by id
    ("note", key, value)                  anything else

`NAME.live` is mapped into memory: the current scope, then the hits that are not yet in the journal, up to a zero.
A hit is 8 bytes: a line and a file number.
"""

from __future__ import annotations

import marshal
import mmap
import os
import posix
import struct
import time
from types import SimpleNamespace

HIT = struct.Struct("<II")
SCOPE = struct.Struct("<Q")
LIVE_BYTES = 4 * 2**20

# Tests patch `os` and `time`, and fake file systems replace such functions even in other modules' globals.
real = SimpleNamespace(
    open=posix.open,
    read=posix.read,
    write=posix.write,
    close=posix.close,
    ftruncate=posix.ftruncate,
    stat=posix.stat,
    getpid=posix.getpid,
    getcwd=posix.getcwd,
    clock=time.monotonic,
    cpu=time.process_time,
    sleep=time.sleep,
    dumps=marshal.dumps,
    mmap=mmap.mmap,
    environ=os.environ,
)


class Journal:
    """The two files of this process. `role` is "runner" if it may run tests, and "child" if a test started it."""

    def __init__(self, folder: str, role: str) -> None:
        self.name = f"{role}-{real.getpid()}-{int(real.clock() * 1e6)}"
        self.stem = f"{folder}/{role}/{self.name}"
        self.size = 0  # of the journal
        try:
            handle = real.open(f"{self.stem}.live", posix.O_RDWR | posix.O_CREAT, 0o600)
            try:
                real.ftruncate(handle, LIVE_BYTES)
                self.live = real.mmap(handle, LIVE_BYTES)
            finally:
                real.close(handle)
        except OSError:  # as after dropping privileges: the process must go on, if unrecorded
            self.live = real.mmap(-1, LIVE_BYTES)
        self.live.seek(SCOPE.size)

    def write(self, *records: tuple[object, ...]) -> None:
        """Append records. The file is opened each time, because tests close descriptors that are not theirs."""
        data = b""
        for record in records:
            body = real.dumps(record, 4)
            data += len(body).to_bytes(4, "little") + body
        self.size += len(data)
        try:
            handle = real.open(f"{self.stem}.journal", posix.O_WRONLY | posix.O_CREAT | posix.O_APPEND, 0o600)
            try:
                while data:
                    data = data[real.write(handle, data) :]
            finally:
                real.close(handle)
        except OSError:
            pass

    def take_hits(self) -> bytes:
        """Empty the live file, and return what it held."""
        live = self.live
        end = live.tell()
        hits: bytes = live[SCOPE.size : end]
        live[SCOPE.size : end] = bytes(end - SCOPE.size)
        live.seek(SCOPE.size)
        return hits


def watch_scope(folder: str, runner: str) -> mmap.mmap | bytes:
    """A view of a runner's scope that stays current."""
    try:
        handle = real.open(f"{folder}/runner/{runner}.live", posix.O_RDONLY)
        try:
            view: mmap.mmap = real.mmap(handle, SCOPE.size, access=mmap.ACCESS_READ)
            return view
        finally:
            real.close(handle)
    except (OSError, ValueError):
        return bytes(SCOPE.size)
