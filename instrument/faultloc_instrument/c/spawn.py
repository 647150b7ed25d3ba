"""Starting a process in a folder, quickly.

`subprocess` costs a third as much as a whole short test, and `os.posix_spawn` cannot change the folder. So this calls
the C library's `posix_spawn` itself.
"""

from __future__ import annotations

import ctypes
import errno
import os
import shutil
import signal
from collections.abc import Mapping, Sequence
from pathlib import Path

_LIBC = ctypes.CDLL(None)
_OPAQUE_BYTES = 1024  # more than any C library's spawn attributes, file actions or signal set
_DEFAULT_SIGNALS, _NEW_SESSION = 0x04, 0x80
_VIA_SHELL = ("/bin/sh", "-c", 'cd "$0" && exec "$@"')


class Environment:
    """Variables, in the form in which a process takes them."""

    def __init__(self, variables: Mapping[str, str | None]) -> None:
        self.variables = variables
        self.array = _array([f"{name}={value}" for name, value in variables.items() if value is not None])


def _array(words: Sequence[str]) -> ctypes.Array[ctypes.c_char_p]:
    return (ctypes.c_char_p * (len(words) + 1))(*map(os.fsencode, words), None)


def _attributes() -> ctypes.Array[ctypes.c_char]:
    attributes, ignored = ctypes.create_string_buffer(_OPAQUE_BYTES), ctypes.create_string_buffer(_OPAQUE_BYTES)
    _LIBC.posix_spawnattr_init(attributes)
    for number in (signal.SIGPIPE, signal.SIGXFSZ):  # Python ignores these, and its children must not
        _LIBC.sigaddset(ignored, int(number))
    _LIBC.posix_spawnattr_setsigdefault(attributes, ignored)
    _LIBC.posix_spawnattr_setflags(attributes, ctypes.c_short(_DEFAULT_SIGNALS | _NEW_SESSION))
    return attributes


_ATTRIBUTES = _attributes()
_CHANGE_FOLDER = getattr(_LIBC, "posix_spawn_file_actions_addchdir_np", None)  # glibc has it from 2.29


def spawn(argv: Sequence[str], cwd: Path, env: Environment, output: int) -> int:
    """Start a command in a session of its own, with no input and both outputs to `output`, and give its pid."""
    if _CHANGE_FOLDER is None:
        argv = (*_VIA_SHELL, str(cwd), *argv)
    program = argv[0] if "/" in argv[0] else shutil.which(argv[0], path=env.variables.get("PATH"))
    if program is None:
        raise OSError(errno.ENOENT, os.strerror(errno.ENOENT))
    pid, actions = ctypes.c_int(), ctypes.create_string_buffer(_OPAQUE_BYTES)
    _LIBC.posix_spawn_file_actions_init(actions)
    try:
        _LIBC.posix_spawn_file_actions_adddup2(actions, output, 1)
        _LIBC.posix_spawn_file_actions_adddup2(actions, output, 2)
        _LIBC.posix_spawn_file_actions_addopen(actions, 0, b"/dev/null", os.O_RDONLY, 0)
        if _CHANGE_FOLDER:
            _CHANGE_FOLDER(actions, os.fsencode(cwd))
        error = _LIBC.posix_spawn(
            ctypes.byref(pid), os.fsencode(program), actions, _ATTRIBUTES, _array(argv), env.array
        )
    finally:
        _LIBC.posix_spawn_file_actions_destroy(actions)
    if error:
        raise OSError(error, os.strerror(error))
    return pid.value
