"""Keeping changed code from doing harm. It stops accidents in Python code, and is no sandbox."""

from __future__ import annotations

import errno
import os
import stat
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from os.path import realpath
from typing import Any

from .. import startup
from .forks import Channel, Message, refuse
from .swap import ChangedImport

_WRITING = os.O_WRONLY | os.O_RDWR | os.O_TRUNC
# For each audit event, the position of each path among its arguments, and of the folder that it is relative to.
_PATHS = {
    "open": ((0, None),),
    "os.truncate": ((0, None),),
    "shutil.rmtree": ((0, None),),
    "os.remove": ((0, 1),),
    "os.rename": ((0, 2), (1, 3)),
}
_MORE_PATHS = {
    **_PATHS,
    "os.rmdir": ((0, 1),),
    "os.chmod": ((0, 2),),
    "os.chown": ((0, 3),),
    "os.link": ((0, 2), (1, 3)),
    "os.symlink": ((1, 2),),
    "sqlite3.connect": ((0, None),),
}
_REACHING_OUT = frozenset(
    {"subprocess.Popen", "os.system", "os.exec", "os.spawn", "os.posix_spawn", "os.kill", "os.killpg"}
    | {"socket.connect", "socket.sendto", "socket.sendmsg", "webbrowser.open"}
)
# These open connections in compiled code, of which no audit event tells.
_NATIVE_CLIENTS = frozenset(
    {"psycopg", "psycopg2", "MySQLdb", "_mysql_connector", "mariadb", "pymssql", "pyodbc", "cx_Oracle", "oracledb"}
    | {"pycurl", "curl_cffi", "grpc", "zmq", "confluent_kafka", "uvloop", "ldap", "pylibmc", "duckdb", "pygit2"}
)


def with_folders(root: str, paths: list[str]) -> frozenset[str]:
    """The files at these relative paths, and every folder from `root` down to them."""
    found = {root}
    for path in paths:
        while path and (whole := os.path.join(root, path)) not in found:
            found.add(whole)
            path = os.path.dirname(path)
    return frozenset(found)


def guard(
    settings: Message, order: Message, protected: frozenset[str], parent: Channel, change: Message | None
) -> ChangedImport | None:
    """Begin an experiment: keep it from the `protected` paths, and fence it in if it tries a repair in a copy.

    A `change` is yet to be imported. The fence waits for that, since plugins may start programs as pytest starts.
    """

    def fence() -> None:
        assert startup.recorder
        if settings["fenced"] and "changed" not in order:
            own = [startup.recorder.folder, startup.recorder.settings["bytecode"]]
            _fence([settings["root"], *own], lambda: refuse(parent))

    _protect(protected)
    if change:
        return ChangedImport(change["path"], change["text"], fence)
    fence()
    return None


def _protect(paths: frozenset[str]) -> None:
    """From now on, writing, moving or removing any of these raises `PermissionError`."""

    def audit(event: str, arguments: tuple[Any, ...]) -> None:
        for path in _written(event, arguments) if event in _PATHS else ():
            if realpath(path) in paths:
                raise PermissionError(errno.EACCES, "faultloc keeps experiments from changing this file", path)

    sys.addaudithook(audit)


def _fence(folders: list[str], stop: Callable[[], object]) -> None:
    """Call `stop`, which must not return, before this process has an effect outside these folders.

    That is a write, a program, a signal or a connection; or at once, if it could do those unseen.
    """
    inside = tuple(realpath(folder) + "/" for folder in folders)
    if not _NATIVE_CLIENTS.isdisjoint(sys.modules) or _is_connected():
        stop()

    def audit(event: str, arguments: tuple[Any, ...]) -> None:
        if event in _REACHING_OUT or (event == "import" and arguments[0].partition(".")[0] in _NATIVE_CLIENTS):
            stop()
        for path in _written(event, arguments) if event in _MORE_PATHS else ():
            real = realpath(path[5:] if event == "sqlite3.connect" and path.startswith("file:") else path)
            if not real.startswith(inside) and real != os.devnull and "/__pycache__/" not in real:
                stop()

    sys.addaudithook(audit)


def _written(event: str, arguments: tuple[Any, ...]) -> Iterator[str]:
    for position, folder in _MORE_PATHS[event] if event != "open" or arguments[2] & _WRITING else ():
        path = arguments[position]
        if not isinstance(path, int) and not (folder and arguments[folder] not in (None, -1)):
            yield os.fsdecode(path)


def _is_connected() -> bool:
    """Whether an import has left a connection open. The link to the host has no address."""
    sockets = sys.modules.get("_socket")
    for descriptor in map(int, os.listdir("/dev/fd")) if sockets else ():
        with suppress(OSError):
            if sockets and stat.S_ISSOCK(os.fstat(descriptor).st_mode):
                link = sockets.socket(fileno=descriptor)
                try:
                    if link.getpeername():
                        return True
                finally:
                    link.detach()
    return False
